"""Aerocapture corridors: the entry angles between which a vehicle can leave with a given apoapsis."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxflight.curves import Instant
from jaxflight.errors import InputError
from jaxflight.inputs import as_array, changed
from jaxflight.numerics import Scalar, is_double, is_traced
from jaxflight.simulation import names
from jaxflight.simulation.plan import has_heating, specialized
from jaxflight.simulation.printing import listing, shown
from jaxflight.simulation.scenario import Scenario
from jaxflight.simulation.simulate import prepare, require
from jaxflight.simulation.status import Status
from jaxflight.studies.corridor_flights import BOUNDS, Corridor, Trial, entering, exit_altitude, try_angle, unguided

UNITS = {
    **dict.fromkeys(("overshoot", "undershoot", "width"), "rad"),
    **{"load": "g0", "heat_rate": "W/m^2", "heat_load": "J/m^2"},
}
_LANES = 8
_SHALLOWEST, _STEEPEST = -1e-5, -np.pi / 2
_IS_UNDERSHOOT = np.array([False, True])
_APOAPSIS, _GROUND, _LOAD, _HEAT_RATE = range(len(BOUNDS))
_GRAZING = 1e-4  # of the planet's radius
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
    """Entry flight-path angles in the frame of `initial`, and what bounds the steep side: `limited_by`.

    `load`, `heat_rate` and `heat_load` are the higher of the two limiting flights'. Where a limit closes the corridor,
    `ok` is False and `width` is 0. Where there is no overshoot limit or a flight failed, the numbers are NaN.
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

    def __repr__(self) -> str:
        rows = [
            (name, shown(value, unit)) for name, unit in UNITS.items() if (value := getattr(self, name)) is not None
        ]
        if is_traced(self.ok) or np.ndim(self.ok):
            return listing(f"Corridors of shape {np.shape(self.ok)}", rows)
        rows = [] if np.isnan(self.overshoot) else [*rows, ("limited_by", str(self.limited_by))]
        return listing(f"Corridor: {self.status}", rows)


def _passes(trial: Trial) -> Array:
    return (trial.status.code == 0) & ~trial.grounded & (trial.margins > 0).all(-1)


def _search(scenario: Scenario, corridor: Corridor, undershoot: Array) -> tuple[Array, Trial, Trial]:
    """The last angle that passes, coming from the shallow end, and the trials on either side of the change.

    Lift-down flight is unstable, so the margin is all but a step, which defeats Newton's method. Only signs are used.
    """
    # The limits on load and heating bound only the steep side.
    corridor = changed(corridor, **{name: _only_if(undershoot, getattr(corridor, name)) for name in BOUNDS[2:]})

    def narrow(ends: Array, fractions: Array) -> tuple[Array, Any]:
        angles = ends[0] * (1 - fractions) + ends[1] * fractions
        trials = jax.vmap(lambda each: try_angle(scenario, corridor, each, undershoot))(angles)
        passed = jnp.cumprod(_passes(trials)).sum()
        return lax.dynamic_slice(jnp.concatenate([ends[:1], angles, ends[1:]]), (passed,), (2,)), (
            angles,
            trials,
            passed,
        )

    # The last round flies the ends of the bracket too, so that no flight is compiled for them alone.
    inside, whole = np.linspace(0, 1, _LANES + 2)[1:-1], np.linspace(0, 1, _LANES)
    rounds = jnp.array([*[inside] * (10 if is_double() else 6), whole])
    _, flown = lax.scan(narrow, jnp.array([_SHALLOWEST, _STEEPEST]), rounds)
    angles, trials, passed = jax.tree.map(lambda leaf: leaf[-1], flown)
    last = jnp.clip(passed - 1, 0, _LANES - 2)
    return (
        angles[last],
        jax.tree.map(lambda leaf: leaf[last], trials),
        jax.tree.map(lambda leaf: leaf[last + 1], trials),
    )


def _only_if(condition: Array, limit: Scalar | None) -> Scalar | None:
    return None if limit is None else jnp.where(condition, limit, jnp.inf)


def _bound(inside: Trial, outside: Trial) -> Array:
    """Which of the bounds lies between two neighbouring trials."""
    grazes = outside.grounded & (inside.margins[_GROUND] < _GRAZING)
    exceeds = (outside.margins <= 0) & (outside.margins[_APOAPSIS] > 0) & ~outside.grounded
    return jnp.select([grazes, exceeds[_LOAD], exceeds[_HEAT_RATE]], [_GROUND, _LOAD, _HEAT_RATE], _APOAPSIS)


@eqx.filter_custom_jvp
def _limits(scenario: Scenario, corridor: Corridor) -> tuple[tuple[Array, Array], tuple[Array, Array, Status]]:
    """For both limits: the angle and the demands there; then the bound, whether it was found, and a flight's status."""

    def limit(undershoot: Array) -> Any:
        angle, inside, outside = _search(scenario, corridor, undershoot)
        status = changed(inside.status, code=jnp.maximum(inside.status.code, outside.status.code))
        found = (status.code == 0) & (inside.margins[_APOAPSIS] > 0) & jnp.isfinite(inside.margins).all()
        return (angle, inside.demands), (_bound(inside, outside), found, status)

    return jax.vmap(limit)(jnp.asarray(_IS_UNDERSHOOT))


@_limits.def_jvp
def _limits_jvp(primals: tuple[Scenario, Corridor], tangents: Any) -> Any:
    """The implicit function theorem, on the margin that is zero at each limit."""
    (angles, _), (bounds, found, _) = limits = _limits(*primals)

    def at_limits(scenario: Scenario, corridor: Corridor, angles: Array) -> tuple[Array, Array]:
        trials = jax.vmap(functools.partial(try_angle, scenario, corridor))(angles, _IS_UNDERSHOOT)
        return trials.margins[np.arange(2), bounds], trials.demands

    # Where there is no limit, cut the tangents off, or its NaN would reach the inputs that other corridors share.
    tangents = jax.tree.map(lambda tangent: jnp.where(found.all(), tangent, 0), tangents)
    _, (slope, demands_slope) = jax.jvp(functools.partial(at_limits, *primals), (angles,), (jnp.ones(2),))
    _, (moved, demands_moved) = eqx.filter_jvp(functools.partial(at_limits, angles=angles), primals, tangents)
    usable = found & (slope != 0)
    shift = moved * jnp.where(usable, -1 / jnp.where(usable, slope, 1), 0)
    return limits, ((shift, demands_moved + demands_slope * shift[:, None]), jax.tree.map(lambda _: None, limits[1]))


def solve_corridor(scenario: Scenario, corridor: Corridor) -> CorridorResult:
    ((overshoot, undershoot), demands), (bounds, found, flown) = _limits(scenario, corridor)
    valid = corridor.apoapsis > exit_altitude(scenario, corridor)
    for _, value, spec in names.walk(corridor):
        valid &= True if value is None else spec.allows(value)
    # Without lift or a change of drag, the two limits are one angle, which the searches find to within their noise.
    crossed = undershoot - overshoot > (1e-9 if is_double() else 1e-5)

    def closed_by(bound: int, demand: Array) -> Array:
        limit = getattr(corridor, BOUNDS[bound])
        return jnp.array(False) if limit is None else (demand > limit) | (crossed & (bounds[1] == bound))

    causes = [
        ~valid,
        ~found.all(),
        bounds[0] == _GROUND,
        crossed & (bounds[1] == _GROUND),
        closed_by(_LOAD, demands[0, 0]),
        closed_by(_HEAT_RATE, demands[0, 1]),
        crossed,
    ]
    code = jnp.select(causes, list(range(1, len(_CAUSES) + 1)), 0)
    failure = flown.code.max()
    code = jnp.where(valid & (failure > 0), len(_CAUSES) + failure, code).astype(jnp.int32)
    exists = valid & found.all() & (bounds[0] != _GROUND)
    width = jnp.where((code == 0) & (overshoot > undershoot), overshoot - undershoot, 0)
    numbers = jnp.where(exists, jnp.array([overshoot, undershoot, width, *demands.max(0)]), jnp.nan)
    overshoot, undershoot, width, load, heat_rate, heat_load = numbers
    if not has_heating(scenario):
        heat_rate = heat_load = None
    status, limited_by = Status(code, ("ok", *_CAUSES, *flown.texts[1:])), Status(bounds[1], BOUNDS)
    return CorridorResult(code == 0, status, overshoot, undershoot, width, limited_by, load, heat_rate, heat_load)


_compiled = eqx.filter_jit(solve_corridor)


def check_corridor(scenario: Scenario, corridor: Any) -> None:
    if not isinstance(corridor, Corridor):
        raise InputError("the scenario needs a [corridor] table with an apoapsis; in Python, corridor=Corridor(...).")
    for name, value, spec in names.walk(corridor, "corridor"):
        names.check_value(name, value, spec)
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
        require(scenario, "heat_rate", "corridor.max_heat_rate")


def checked_entry(scenario: Scenario) -> tuple[Scenario, Corridor]:
    entry = unguided(scenario) if isinstance(scenario, Scenario) else scenario
    prepare(entry)
    check_corridor(entry, scenario.corridor)
    return specialized(entry)[0], scenario.corridor


def find_corridor(scenario: Scenario) -> CorridorResult:
    """The corridor that `scenario.corridor` asks for. It works under `jit`, `vmap`, `grad` and `jacfwd`.

    The overshoot limit is flown lift down, and the undershoot limit lift up, at `beta_ratio` times the ballistic
    coefficient. The scenario's own entry angle, steering, engines, later phases and stop conditions play no part.
    """
    return _compiled(*checked_entry(scenario))


def limiting_scenarios(scenario: Scenario, result: CorridorResult) -> dict[str, Scenario]:
    """The flights at the "overshoot" and "undershoot" limits of one corridor, if it has limits."""
    if np.isnan(result.overshoot):
        return {}
    entry, corridor = unguided(scenario), checked_entry(scenario)[1]
    sides = {"overshoot": False, "undershoot": True}
    return {name: entering(entry, corridor, getattr(result, name), np.array(side)) for name, side in sides.items()}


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
