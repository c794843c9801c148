"""Corridors over a grid of entry speeds and ratios of lift to drag."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxflight.curves import Instant
from jaxflight.errors import InputError
from jaxflight.inputs import as_array
from jaxflight.numerics import Scalar, is_traced
from jaxflight.simulation.scenario import Scenario
from jaxflight.studies.corridor import CorridorResult, checked_entry, solve_corridor
from jaxflight.studies.corridor_flights import Corridor


class _Trimmed(eqx.Module):
    """A vehicle's own drag, with lift in proportion."""

    aero: Callable[[Instant], tuple[Scalar, Any]]
    lift_to_drag: Scalar

    def __call__(self, now: Instant) -> tuple[Scalar, Scalar]:
        drag, _ = self.aero(now)
        return drag, drag * self.lift_to_drag


@eqx.filter_jit
def _chart(scenario: Scenario, corridor: Corridor, speeds: Array, ratios: Array) -> CorridorResult:
    def point(speed: Array, ratio: Array) -> CorridorResult:
        aero = _Trimmed(scenario.vehicle.aero, ratio)
        return solve_corridor(scenario.replace({"initial.speed": speed, "vehicle.aero": aero}), corridor)

    return jax.vmap(jax.vmap(point, (None, 0)), (0, None))(speeds, ratios)


def corridor_chart(
    scenario: Scenario,
    speeds: Float[ArrayLike, " speeds"] | Sequence[float],
    lift_to_drag: Float[ArrayLike, " ratios"] | Sequence[float],
) -> CorridorResult:
    """Corridors over a grid. Each array of the result has a row for each entry speed and a column for each L/D."""
    grid = {"speeds": as_array(speeds), "lift_to_drag": as_array(lift_to_drag)}
    for name, values in grid.items():
        listed = eqx.is_array(values) and values.ndim == 1 and values.size > 0
        if not listed or not (is_traced(values) or (np.isfinite(values) & (values >= 0)).all()):
            raise InputError(f"{name} must be a list of finite numbers, none below 0.")
    return _chart(*checked_entry(scenario), *grid.values())
