"""Corridors over a grid of entry speeds and ratios of lift to drag."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxflight.core import compiled
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import as_array, replace
from jaxflight.core.numerics import Scalar, is_traced
from jaxflight.corridor.corridor import CorridorResult, checked_entry, solve_corridor
from jaxflight.dynamics.instant import Instant
from jaxflight.scenario.corridor import Corridor
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.model import Model


class _Trimmed(eqx.Module):
    """A vehicle's own drag, with lift in proportion."""

    aero: Callable[[Instant], tuple[Scalar, Scalar | None]]
    lift_to_drag: Scalar

    def __call__(self, now: Instant) -> tuple[Scalar, Scalar]:
        drag, _ = self.aero(now)
        return drag, drag * self.lift_to_drag


@compiled.jit
def _chart(model: Model, corridor: Corridor, speeds: Array, ratios: Array) -> CorridorResult:
    def point(speed: Array, ratio: Array) -> CorridorResult:
        aero = _Trimmed(model.scenario.vehicle.aero, ratio)
        scenario = model.scenario.replace({"initial.speed": speed, "vehicle.aero": aero})
        return solve_corridor(replace(model, scenario=scenario), corridor)

    return jax.vmap(jax.vmap(point, (None, 0)), (0, None))(speeds, ratios)


def corridor_chart(
    scenario: Scenario,
    speeds: Float[ArrayLike, " speeds"] | Sequence[float],
    lift_to_drag: Float[ArrayLike, " ratios"] | Sequence[float],
) -> CorridorResult:
    """Find the corridors over a grid of entry speeds and ratios of lift to drag.

    Args:
        scenario: A scenario with a `corridor`. The vehicle keeps its drag, and its lift is set in proportion.
        speeds: The entry speeds, in m/s and in the frame of `initial`.
        lift_to_drag: The ratios of lift to drag.

    Returns:
        A result like that of `find_corridor`, whose arrays have a row for each speed and a column for each ratio.

    Examples:
        >>> venus = jf.load_example("venus-corridor")
        >>> chart = jf.corridor_chart(venus, [10.5e3, 11.2e3], [0.2, 0.3])
        >>> print(np.degrees(chart.width).round(1))
        [[0.7 1.2]
         [0.9 1.2]]
    """
    grid = {"speeds": as_array(speeds), "lift_to_drag": as_array(lift_to_drag)}
    for name, values in grid.items():
        listed = eqx.is_array(values) and values.ndim == 1 and values.size > 0
        if not listed or not (is_traced(values) or (np.isfinite(values) & (values >= 0)).all()):
            raise InputError(f"{name} must be a list of finite numbers, none below 0.")
    return _chart(*checked_entry(scenario), *grid.values())
