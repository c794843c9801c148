"""Ranges along the nominal track. A flight's own ranges begin at its start, and so hide the scatter of that.

The *nominal* flight is the one without dispersions. Where those move the start or turn the heading, the ranges of all
samples are measured along its great circle too.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflight import native
from jaxflight.environment.planet import Planet
from jaxflight.frames import Axes
from jaxflight.scenario.dispersions import resolve
from jaxflight.scenario.initial import Initial
from jaxflight.scenario.scenario import Scenario
from jaxflight.scenario.start import start_of
from jaxflight.uncertainties.space import angles_that_may_fold

# Each of a flight's own ranges, with the one along the nominal track that stands beside it.
NOMINAL_RANGES = {"final.downrange": "final.nominal_downrange", "final.crossrange": "final.nominal_crossrange"}
# These are how their names start, so "velocity" covers `velocity_ned` too.
_INPUTS_OF_TRACK = tuple(
    f"initial.{name}" for name in ("latitude", "longitude", "heading", "velocity", "q_A", "q_B", "position", "orbit")
)


def nominal_ranges_for(scenario: Scenario, outputs: Iterable[str]) -> list[str]:
    """Name the nominal ranges that go with these outputs, if the dispersions move the start or turn its heading."""
    dispersions = resolve(scenario)
    moves_track = any(dispersed.name.startswith(_INPUTS_OF_TRACK) for dispersed in dispersions)
    if not (moves_track or angles_that_may_fold(dispersions)):
        return []
    return [NOMINAL_RANGES[name] for name in outputs if name in NOMINAL_RANGES]


@native.kernel
def _track_axes(planet: Planet, initial: Initial) -> Axes:
    return start_of(planet, initial).track


class NominalTrack(NamedTuple):
    """The great circle on which the nominal flight starts. Its `axes` point outward, ahead and to the right."""

    axes: Float[np.ndarray, "3 3"]
    radius: float

    @classmethod
    def of(cls, scenario: Scenario) -> "NominalTrack":
        return cls(np.array(_track_axes(scenario.planet, scenario.initial), float), float(scenario.planet.radius))

    def ranges(
        self, position: Float[np.ndarray, "*samples 3"], own_downrange: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """Give the nominal ranges of some final positions. The flights' own downranges count the whole turns."""
        outward, ahead, right = np.moveaxis(np.asarray(position, float) @ self.axes.T, -1, 0)
        along = np.arctan2(ahead, outward)
        across = np.arctan2(right, np.hypot(outward, ahead))
        turns = 0 if own_downrange is None else np.round((own_downrange / self.radius - along) / (2 * np.pi))
        return {
            NOMINAL_RANGES["final.downrange"]: self.radius * (along + 2 * np.pi * turns),
            NOMINAL_RANGES["final.crossrange"]: self.radius * across,
        }
