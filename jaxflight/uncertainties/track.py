"""Ranges along the nominal track. A flight's own ranges begin at its start, and so hide the scatter of that.

The *nominal* flight is the one without dispersions. Where those move the start or turn the heading, the ranges of all
samples are measured along its great circle too.
"""

from collections.abc import Container, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxflight import native
from jaxflight.core.numerics import Scalar, has_tracers, numerics_for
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


def nominal_ranges_for(scenario: Scenario, outputs: Iterable[str], asked: Container[str] = ()) -> list[str]:
    """Name the nominal ranges that go with these outputs, if the dispersions move the start or turn its heading.

    Whether a traced angle may pass the vertical is not known. It brings only the ranges that are `asked` for by name.
    """
    dispersions = resolve(scenario)
    known = [dispersed for dispersed in dispersions if not has_tracers((dispersed.nominal, dispersed.distribution))]
    names = [NOMINAL_RANGES[name] for name in outputs if name in NOMINAL_RANGES]
    if any(dispersed.name.startswith(_INPUTS_OF_TRACK) for dispersed in dispersions) or angles_that_may_fold(known):
        return names
    return [name for name in names if name in asked] if angles_that_may_fold(dispersions) else []


@native.kernel
def _track_axes(planet: Planet, initial: Initial) -> Axes:
    return start_of(planet, initial).track


class NominalTrack(NamedTuple):
    """The great circle on which the nominal flight starts. Its `axes` point outward, ahead and to the right."""

    axes: Float[np.ndarray | Array, "3 3"]
    radius: Scalar

    @classmethod
    def of(cls, scenario: Scenario) -> "NominalTrack":
        axes = _track_axes(scenario.planet, scenario.initial)
        radius = scenario.planet.radius
        numerics = numerics_for(*jax.tree.leaves(axes), radius)
        return cls(numerics.array(axes, float), numerics.asarray(radius, float))

    def ranges(
        self, position: Float[np.ndarray | Array, "*samples 3"], own_downrange: np.ndarray | Array | None
    ) -> dict[str, np.ndarray]:
        """Give the nominal ranges of some final positions. The flights' own downranges count the whole turns."""
        numerics = numerics_for(position, self.axes)
        outward, ahead, right = numerics.moveaxis(numerics.asarray(position, float) @ self.axes.T, -1, 0)
        along = numerics.arctan2(ahead, outward)
        across = numerics.arctan2(right, numerics.hypot(outward, ahead))
        turns = 0 if own_downrange is None else numerics.round((own_downrange / self.radius - along) / (2 * np.pi))
        return {
            NOMINAL_RANGES["final.downrange"]: self.radius * (along + 2 * np.pi * turns),
            NOMINAL_RANGES["final.crossrange"]: self.radius * across,
        }

    def gradients(self, position: Float[np.ndarray | Array, "3"]) -> dict[str, Float[np.ndarray | Array, "3"]]:
        """Give the derivatives of the `ranges` by one position, from d atan2(y, x) = (x dy - y dx) / (x² + y²)."""
        outward, ahead, right = self.axes @ position
        outward_axis, ahead_axis, right_axis = self.axes
        in_plane = (outward**2 + ahead**2) ** 0.5
        in_plane_axis = (outward * outward_axis + ahead * ahead_axis) / in_plane
        along = (outward * ahead_axis - ahead * outward_axis) / in_plane**2
        across = (in_plane * right_axis - right * in_plane_axis) / (in_plane**2 + right**2)
        return {
            NOMINAL_RANGES["final.downrange"]: self.radius * along,
            NOMINAL_RANGES["final.crossrange"]: self.radius * across,
        }
