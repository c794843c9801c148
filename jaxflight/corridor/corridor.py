"""Aerocapture corridors: the entry angles between which a vehicle can leave with a given apoapsis."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxflight.core import compiled
from jaxflight.core.errors import InputError
from jaxflight.core.numerics import is_double, is_traced
from jaxflight.corridor.flights import (
    BOUNDS,
    GROUND,
    HEAT_RATE,
    LEAST_BRAKING,
    LOAD,
    MOST_BRAKING,
    entering,
    exit_altitude,
    outputs_needed,
    unguided,
)
from jaxflight.corridor.search import limiting_angles
from jaxflight.dynamics.status import Status
from jaxflight.scenario import paths
from jaxflight.scenario.corridor import Corridor
from jaxflight.scenario.printing import listing, shown
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.model import Model

UNITS = {
    **dict.fromkeys(("overshoot", "undershoot", "width"), "rad"),
    **{"load": "g0", "heat_rate": "W/m^2", "heat_load": "J/m^2"},
}
_CAUSES = (
    "invalid_input: a number in corridor is out of range, or corridor.apoapsis is not above the exit altitude",
    "too_slow: there is no overshoot limit, since even a grazing entry leaves below corridor.apoapsis",
    "too_little_drag: there is no overshoot limit, since the vehicle meets the ground before it has slowed enough",
    "ground: the undershoot limit fails, since every entry that is steep enough to capture meets the ground",
    "max_load: the undershoot limit fails, since every entry that is steep enough to capture exceeds corridor.max_load",
    "max_heat_rate: the undershoot limit fails, since every entry that is steep enough to capture exceeds "
    "corridor.max_heat_rate",
    "crossed: the undershoot limit is shallower than the overshoot limit, so the lift or the drag works the wrong way",
)


class CorridorResult(eqx.Module):
    """The result of `find_corridor` or `corridor_chart`. Angles are in radians, in the frame of `initial`.

    Where there is no overshoot limit or a flight failed, the numbers are NaN.

    Attributes:
        ok: Whether there is a corridor.
        status: "ok", or the reason that there is none.
        overshoot: The shallowest entry flight-path angle that brakes enough.
        undershoot: The steepest entry flight-path angle down to which the flights reach the apoapsis and keep the
            limits.
        width: The angle between the two, which is 0 where a limit closes the corridor.
        limited_by: What bounds the steep side.
        load: The higher peak load of the two limiting flights, in units of 9.80665 m/s².
        heat_rate: The higher peak heat rate of the two, in W/m², or None if the vehicle has no heating.
        heat_load: The higher heat load of the two, in J/m², or None likewise.
    """

    ok: Bool[Array, "*cases"]
    status: Status
    overshoot: Float[Array, "*cases"]
    undershoot: Float[Array, "*cases"]
    width: Float[Array, "*cases"]
    limited_by: Status
    load: Float[Array, "*cases"]
    heat_rate: Float[Array, "*cases"] | None
    heat_load: Float[Array, "*cases"] | None
    _switch: Float[Array, "*cases"] | None = None  # of the flight at the undershoot limit, as `entering` takes it

    def __repr__(self) -> str:
        rows = [
            (name, shown(value, unit)) for name, unit in UNITS.items() if (value := getattr(self, name)) is not None
        ]
        if is_traced(self.ok) or np.ndim(self.ok):
            return listing(f"Corridors of shape {np.shape(self.ok)}", rows)
        rows = [] if np.isnan(self.overshoot) else [*rows, ("limited_by", str(self.limited_by))]
        return listing(f"Corridor: {self.status}", rows)


def solve_corridor(model: Model, corridor: Corridor) -> CorridorResult:
    scenario = model.scenario
    ((overshoot, undershoot), demands), (bounds, found, flown, switches) = limiting_angles(model, corridor)
    valid = corridor.apoapsis > exit_altitude(scenario, corridor)
    for _, value, spec in paths.walk(corridor):
        valid &= True if value is None else spec.allows(value)
    # Without lift or a change of drag, the two limits are one angle, which the searches find to within their noise.
    crossed = undershoot - overshoot > (1e-9 if is_double() else 1e-5)

    def closed_by(bound: int, demand: Array) -> Array:
        limit = getattr(corridor, BOUNDS[bound])
        return jnp.array(False) if limit is None else (demand > limit) | (crossed & (bounds[1] == bound))

    causes = [
        ~valid,
        ~found.all(),
        bounds[0] == GROUND,
        crossed & (bounds[1] == GROUND),
        closed_by(LOAD, demands[0, 0]),
        closed_by(HEAT_RATE, demands[0, 1]),
        crossed,
    ]
    code = jnp.select(causes, list(range(1, len(_CAUSES) + 1)), 0)
    failure = flown.code.max()
    code = jnp.where(valid & (failure > 0), len(_CAUSES) + failure, code).astype(jnp.int32)
    exists = valid & found.all() & (bounds[0] != GROUND)
    width = jnp.where((code == 0) & (overshoot > undershoot), overshoot - undershoot, 0)
    numbers = jnp.where(exists, jnp.array([overshoot, undershoot, width, *demands.max(0)]), jnp.nan)
    overshoot, undershoot, width, load, heat_rate, heat_load = numbers
    if not scenario.vehicle.is_heated:
        heat_rate = heat_load = None
    status, limited_by = Status(code, ("ok", *_CAUSES, *flown.texts[1:])), Status(bounds[1], BOUNDS)
    angles = overshoot, undershoot, width
    return CorridorResult(code == 0, status, *angles, limited_by, load, heat_rate, heat_load, switches[1])


_compiled = compiled.jit(solve_corridor)


def check_corridor(scenario: Scenario, corridor: object) -> None:
    if not isinstance(corridor, Corridor):
        raise InputError("the scenario needs a [corridor] table with an apoapsis; in Python, corridor=Corridor(...).")
    for name, value, spec in paths.walk(corridor, "corridor"):
        paths.check_value(name, value, spec)
        if np.ndim(value):
            raise InputError(f"{name} takes one number, not {np.size(value)}. For many, use jax.vmap.")
    top, ground = exit_altitude(scenario, corridor), scenario.stop.ground
    if not is_traced(low := corridor.apoapsis <= top) and low:
        raise InputError(
            f"corridor.apoapsis = {corridor.apoapsis:g} m must be above the exit altitude of {top:g} m. "
            "Raise it, or give a lower corridor.exit_altitude."
        )
    if not is_traced(low := top <= ground) and low:
        raise InputError(f"corridor.exit_altitude, or else initial.altitude, must be above stop.ground = {ground:g} m.")
    if corridor.max_heat_rate is not None:
        Resolved(scenario).require("heat_rate", "corridor.max_heat_rate")


def checked_entry(scenario: Scenario) -> tuple[Model, Corridor]:
    model = Model.of(unguided(scenario) if isinstance(scenario, Scenario) else scenario, outputs_needed)
    check_corridor(model.scenario, scenario.corridor)
    assert scenario.corridor is not None
    return model, scenario.corridor


def find_corridor(scenario: Scenario) -> CorridorResult:
    """Find the entry angles between which an aerocapture can reach its apoapsis.

    It works under `jit`, `vmap`, `grad` and `jacfwd`. The overshoot limit is flown lift down, and the undershoot limit
    lift up, at `beta_ratio` times the ballistic coefficient. The limits on load and heating hold for the flights
    between them too, which drop their drag skirt or roll over at the time that reaches the apoapsis.

    Args:
        scenario: A scenario with a `corridor`. Its own entry angle, steering, engines, later phases and stop conditions
            play no part.

    Returns:
        The two limits in radians, with the load and the heating of the flights along them.

    Examples:
        >>> venus = jf.load_example("venus-corridor")
        >>> corridor = jf.find_corridor(venus)
        >>> print(np.degrees([corridor.overshoot, corridor.undershoot]).round(2), corridor.limited_by)
        [-6.84 -7.89] max_load
    """
    return _compiled(*checked_entry(scenario))


def limiting_scenarios(scenario: Scenario, result: CorridorResult) -> dict[str, Scenario]:
    """The flights at the "overshoot" and "undershoot" limits of one corridor, if it has limits."""
    if np.isnan(result.overshoot):
        return {}
    entry, corridor = unguided(scenario), checked_entry(scenario)[1]
    return {
        "overshoot": entering(entry, corridor, result.overshoot, np.float64(MOST_BRAKING)),
        "undershoot": entering(entry, corridor, result.undershoot, np.float64(undershoot_switch(result))),
    }


def undershoot_switch(result: CorridorResult) -> float:
    """The switch of the flight at the undershoot limit of one corridor. It is infinite if that flight has none."""
    return LEAST_BRAKING if result._switch is None else float(result._switch)
