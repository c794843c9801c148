"""The static structure of a program: its phases, its unknowns and its rows. Programs that share it share their code."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxflight.scenario.outputs import Output
from jaxflight.simulation.plan import Plan


@dataclasses.dataclass(frozen=True)
class Span:
    """A phase. Its length is an unknown if it is `free`, and otherwise follows from its `ending`.

    Each of its `intervals` lies between two knots and has two steps. `controls` names its controls as the problem does,
    and `inputs` as the scenario in force does. `tanks` are kept from running dry by a row.
    """

    ending: str
    free: bool
    intervals: int
    controls: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    tanks: tuple[str, ...] = ()


class Row(NamedTuple):
    """`size` constraints of one kind: zero with a `side` of 0, at most a bound with 1, at least with -1.

    `name` is what a user is told. `key` finds the bound: a constraint, a control, a tank or an ending.
    """

    name: str
    kind: str
    key: str
    side: int
    size: int = 1
    phase: int = -1
    output: Output | None = None


# The kinds of row that a user wrote, and that the final check measures again.
STATED = ("point", "corner", "radius", "path")


class Parts(NamedTuple):
    """The unknowns. `ceiling` lies over a peak that is minimized; `knots` and `nodes` have an entry for each phase."""

    variables: Any
    lengths: Any
    ceiling: Any
    knots: list[Any]
    nodes: list[Any]


@dataclasses.dataclass(frozen=True)
class Outline:
    """Unless it is `stepped`, a program flies with the adaptive integrator. `ranges` are those of the variables."""

    plan: Plan
    stepped: bool
    spans: tuple[Span, ...]
    rows: tuple[Row, ...]
    implied: tuple[Row, ...]  # equalities that an event already holds, which only the final check measures
    objective: Output | None
    capped: bool
    ranges: tuple[tuple[float, float], ...]
    control_ranges: tuple[tuple[str, float, float], ...]
    segments: int = 1
    node_size: int = 0
    rolls: bool = False

    @functools.cached_property
    def shapes(self) -> list[tuple[int, ...]]:
        scalars = [(len(self.ranges),), (sum(span.free for span in self.spans),), (int(self.capped),)]
        knots = [(len(span.controls), span.intervals + 1) for span in self.spans]
        return scalars + knots + [(self.segments - 1, self.node_size)] * len(self.spans)

    def split(self, x: Any) -> Parts:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        parts = [x[start:end].reshape(shape) for start, end, shape in zip(ends, ends[1:], self.shapes, strict=False)]
        return Parts(*parts[:3], knots=parts[3 : -len(self.spans)], nodes=parts[-len(self.spans) :])

    def join(self, parts: Parts, numerics: Any = np) -> Any:
        """Each part is broadcast to its shape."""
        each = zip([*parts[:3], *parts.knots, *parts.nodes], self.shapes, strict=True)
        return numerics.concatenate([numerics.broadcast_to(numerics.asarray(a, float), b).ravel() for a, b in each])

    @functools.cached_property
    def slices(self) -> list[slice]:
        ends = np.cumsum([0, *(row.size for row in self.rows)]).tolist()
        return [slice(start, end) for start, end in zip(ends, ends[1:], strict=False)]

    def each_row(self, values: Any) -> np.ndarray:
        """One value for each `Row`, repeated for each of its constraints."""
        return np.repeat(np.asarray(values), np.array([row.size for row in self.rows], int))

    @functools.cached_property
    def equal(self) -> np.ndarray:
        return self.each_row([row.side == 0 for row in self.rows]).astype(bool)
