"""The search for the two limiting entry angles of a corridor, and their derivatives."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Scalar, is_double
from jaxflight.corridor.flights import (
    APOAPSIS,
    BOUNDS,
    GROUND,
    HEAT_RATE,
    LEAST_BRAKING,
    LOAD,
    MOST_BRAKING,
    Trial,
    try_angle,
)
from jaxflight.corridor.interior import LANES, Edge, first_breach
from jaxflight.dynamics.status import Status
from jaxflight.scenario.corridor import Corridor
from jaxflight.simulation.model import Model

_SHALLOWEST, _STEEPEST = -1e-5, -np.pi / 2
_GRAZING = 1e-4  # of the planet's radius


def _passes(trial: Trial) -> Array:
    return (trial.status.code == 0) & ~trial.grounded & (trial.margins > 0).all(-1)


def _search(model: Model, corridor: Corridor, switch: Array) -> tuple[Array, Trial, Trial]:
    """The last angle that passes, coming from the shallow end, and the trials on either side of the change.

    Lift-down flight is unstable, so the margin is all but a step, which defeats Newton's method. Only signs are used.
    """
    # The limits on load and heating bound only the steep side.
    is_undershoot = switch == LEAST_BRAKING
    corridor = replace(corridor, **{name: _only_if(is_undershoot, getattr(corridor, name)) for name in BOUNDS[2:]})

    def narrow(ends: Array, fractions: Array) -> tuple[Array, PyTree]:
        angles = ends[0] * (1 - fractions) + ends[1] * fractions
        trials = jax.vmap(lambda each: try_angle(model, corridor, each, switch))(angles)
        passed = jnp.cumprod(_passes(trials)).sum()
        bracket = lax.dynamic_slice(jnp.concatenate([ends[:1], angles, ends[1:]]), (passed,), (2,))
        return bracket, (angles, trials, passed)

    # The last round flies the ends of the bracket too, so that no flight is compiled for them alone.
    inside, whole = np.linspace(0, 1, LANES + 2)[1:-1], np.linspace(0, 1, LANES)
    rounds = jnp.array([*[inside] * (10 if is_double() else 6), whole])
    _, flown = lax.scan(narrow, jnp.array([_SHALLOWEST, _STEEPEST]), rounds)
    angles, trials, passed = jax.tree.map(lambda leaf: leaf[-1], flown)
    last = jnp.clip(passed - 1, 0, LANES - 2)
    return (
        angles[last],
        jax.tree.map(lambda leaf: leaf[last], trials),
        jax.tree.map(lambda leaf: leaf[last + 1], trials),
    )


def _only_if(condition: Array, limit: Scalar | None) -> Scalar | None:
    return None if limit is None else jnp.where(condition, limit, jnp.inf)


def _bound(inside: Trial, outside: Trial) -> Array:
    """Which of the bounds lies between two neighbouring trials."""
    grazes = outside.grounded & (inside.margins[GROUND] < _GRAZING)
    exceeds = (outside.margins <= 0) & (outside.margins[APOAPSIS] > 0) & ~outside.grounded
    return jnp.select([grazes, exceeds[LOAD], exceeds[HEAT_RATE]], [GROUND, LOAD, HEAT_RATE], APOAPSIS)


class Limits(NamedTuple):
    """How the overshoot and the undershoot limit were found. Each array has an entry for each of the two."""

    bounds: Array  # the place in `BOUNDS` of what sets it
    found: Array
    status: Status  # of the flights on either side of it
    switches: Array


@eqx.filter_custom_jvp
def limiting_angles(model: Model, corridor: Corridor) -> tuple[tuple[Array, Array], Limits]:
    """Find the angle of each limit with the demands there, which have derivatives, and how they were found."""

    def limit(switch: Array) -> tuple[tuple[Array, Array], Limits]:
        angle, inside, outside = _search(model, corridor, switch)
        status = replace(inside.status, code=jnp.maximum(inside.status.code, outside.status.code))
        found = (status.code == 0) & (inside.margins[APOAPSIS] > 0) & jnp.isfinite(inside.margins).all()
        return (angle, inside.demands), Limits(_bound(inside, outside), found, status, switch)

    (angles, demands), limits = jax.vmap(limit)(jnp.array([MOST_BRAKING, LEAST_BRAKING]))
    if corridor.max_load is None and corridor.max_heat_rate is None:
        return (angles, demands), limits

    overshoot = Edge(angles[0], limits.switches[0], demands[0])
    is_open = limits.found.all() & (angles[1] < angles[0])
    for demand, most in [(demands[0, 0], corridor.max_load), (demands[0, 1], corridor.max_heat_rate)]:
        is_open &= True if most is None else demand <= most
    survey = first_breach(model, corridor, overshoot, angles[1], is_open)

    def narrowed(both: Array, steep: Scalar) -> Array:
        return both.at[1].set(jnp.where(survey.is_breached, steep, both[1]))

    edge = survey.last_good
    limits = limits._replace(
        bounds=narrowed(limits.bounds, survey.bound), switches=narrowed(limits.switches, edge.switch)
    )
    return (narrowed(angles, edge.angle), narrowed(demands, edge.demands)), limits


@limiting_angles.def_jvp
def _limiting_angles_jvp(primals: tuple[Model, Corridor], tangents: PyTree) -> tuple[PyTree, PyTree]:
    """Apply the implicit function theorem to the margin that is zero at each limit.

    Where the limiting flight has a switch, that moves too, so as to keep the margin of the apoapsis at zero.
    """
    (angles, _), limits = answer = limiting_angles(*primals)
    switches = limits.switches

    def at_limits(model: Model, corridor: Corridor, angles: Array, switches: Array) -> Float[Array, "2 5"]:
        """For each limit: the margin of its bound, that of the apoapsis, and the three demands."""
        trials = jax.vmap(functools.partial(try_angle, model, corridor))(angles, switches)
        bounding = trials.margins[np.arange(2), limits.bounds]
        return jnp.column_stack([bounding, trials.margins[:, APOAPSIS], trials.demands])

    def along(angle_step: Array, switch_step: Array) -> Array:
        return jax.jvp(functools.partial(at_limits, *primals), (angles, switches), (angle_step, switch_step))[1]

    # Where there is no limit, cut the tangents off, or its NaN would reach the inputs that other corridors share.
    tangents = jax.tree.map(lambda tangent: jnp.where(limits.found.all(), tangent, 0), tangents)
    by_angle, by_switch = jax.vmap(along)(jnp.array([[1.0, 1.0], [0.0, 0.0]]), jnp.array([[0.0, 0.0], [1.0, 1.0]]))
    _, by_inputs = eqx.filter_jvp(functools.partial(at_limits, angles=angles, switches=switches), primals, tangents)

    # Take out of each column what the switch undoes, as in Gaussian elimination.
    is_switched = limits.found & jnp.isfinite(switches) & (by_switch[:, 1] != 0)
    per_apoapsis = by_switch / jnp.where(is_switched, by_switch[:, 1], 1)[:, None]
    per_apoapsis = jnp.where(is_switched[:, None], per_apoapsis, 0)
    by_angle -= per_apoapsis * by_angle[:, 1:2]
    by_inputs -= per_apoapsis * by_inputs[:, 1:2]

    slope = by_angle[:, 0]
    usable = limits.found & (slope != 0)
    shift = by_inputs[:, 0] * jnp.where(usable, -1 / jnp.where(usable, slope, 1), 0)
    demands_shift = by_inputs[:, 2:] + by_angle[:, 2:] * shift[:, None]
    return answer, ((shift, demands_shift), jax.tree.map(lambda _: None, limits))
