"""What the points of a sweep have in common, whether they are flights or optima."""

import abc
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxflight.scenario.outputs import LABEL, Output, default_outputs, parse_output
from jaxflight.scenario.requirements import parse_bounded_output
from jaxflight.scenario.resolved import Resolved
from jaxflight.simulation.results import Flight
from jaxflight.sweeps.grid import Grid

NOT_REACHED = "not_reached: the sweep was stopped before this point"


class Column(NamedTuple):
    """One figure at each point, in the SI `unit`. It is NaN where the point has failed."""

    values: Float[np.ndarray, " points"]
    unit: str


class AbstractPoints(abc.ABC):
    """The results at the points of a grid, which `run` fills in.

    Attributes:
        grid: The grid.
        resolved: The scenario of one sound point. All the points have its phases and its quantities.
        statuses: For each point, "ok" or the cause of its failure.
        endings: For each point, the condition that ended its flight, or "" if it has none.
        notes: What a reader should know of how the points were found.
        slack: The share of its size by which a figure may pass a bound, and still count as keeping it.
    """

    noun: str
    slack = 0.0

    def __init__(self, grid: Grid):
        self.grid = grid
        self.resolved: Resolved = grid.check_some_point()
        self.statuses = np.full(grid.size, NOT_REACHED, object)
        self.endings = np.full(grid.size, "", object)
        self.notes: list[str] = []

    @property
    def ok(self) -> Bool[np.ndarray, " points"]:
        return self.statuses == "ok"

    @abc.abstractmethod
    def run(self, wanted: Sequence[str]) -> Iterator[None]:
        """Work through the points, and yield whenever more are done. The `wanted` figures must then be known."""

    @abc.abstractmethod
    def column(self, name: str) -> Column:
        """Give a figure by its name, or raise InputError if there is no such figure."""

    @abc.abstractmethod
    def entries_of(self, point: int) -> dict[str, object]:
        """Give what `--json` prints of the flight or the optimum at a point, which is nothing if it has none."""

    def own_figures(self) -> list[str]:
        """Name the figures that are no outputs of a flight, with the most telling first."""
        return []

    def usual_outputs(self) -> list[str]:
        """Name the outputs that a table has without being asked."""
        outputs = {name: parse_output(name, self.resolved) for name in default_outputs(self.resolved)}
        return [name for name, output in outputs.items() if output.scope != LABEL and not output.shape]

    def parse(self, name: str) -> Output:
        """Parse the name of an output, which must be one number."""
        return parse_bounded_output(name, self.resolved, "outputs")


def read_output(flight: Flight, output: Output) -> Float[np.ndarray, "*points"]:
    """Read an output of one flight or of many. It is NaN in a phase that was not reached, or of a body that failed."""
    values = np.asarray(flight.read(output), float)
    if output.phase is None:
        return values
    is_flown = flight.read(output._replace(scope=LABEL, quantity="ok" if output.released else "reached"))
    return np.where(is_flown, values, np.nan)
