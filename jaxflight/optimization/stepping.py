"""Fixed steps on the simulator's own equations, with derivatives that are taken for all steps at once."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxflight.inputs import changed
from jaxflight.integration.perturbed import Perturbed
from jaxflight.integration.system import Piece
from jaxflight.numerics import Scalar
from jaxflight.optimization.outline import Span
from jaxflight.simulation import names
from jaxflight.simulation.instant import Instant
from jaxflight.simulation.layout import components
from jaxflight.simulation.leg import Leg

# A step is described by its two times, then the controls at the first, then the controls at the second.
Step = Float[Array, " step"]
State = Float[Array, " state"]

_RK4 = np.array([[0, 0.5, 0.5, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]])


class Line(eqx.Module):
    """A control within one step."""

    start: Scalar
    value: Scalar
    slope: Scalar

    def __call__(self, now: Instant) -> Scalar:
        return self.value + self.slope * (now.t - self.start)


def slopes(step: Step) -> Array:
    first, second = jnp.split(step[2:], 2)
    length = step[1] - step[0]
    return (second - first) / jnp.where(length == 0, 1, length)


def _with_controls(leg: Leg, span: Span, lines: list[Line]) -> Leg:
    scenario = leg.scenario
    for inner, line in zip(span.inputs, lines, strict=True):
        scenario = names.put(scenario, inner, line, checked=False)
    return changed(leg, scenario=scenario)


def steered(leg: Leg, span: Span, step: Step) -> Leg:
    return _with_controls(leg, span, [Line(step[0], step[2 + i], slope) for i, slope in enumerate(slopes(step))])


def fuelled(leg: Leg, span: Span, y: Any) -> tuple[Scalar, ...]:
    """The state as the physics sees it. A tank that a constraint keeps from running dry never cuts its engine off."""
    coordinates, entries = leg.layout.unpack(tuple(y))
    return leg.layout.pack(coordinates, entries | dict.fromkeys(span.tanks, 1.0))


def _rates(leg: Leg, span: Span, piece: Piece, middle: Scalar, h: Scalar, t: Scalar, y: Any) -> tuple[Scalar, ...]:
    """Switches in time hold as `piece` has them. Those in the state are continuous, and are decided anew."""
    y = fuelled(leg, span, y)
    now = leg.at(middle, y)
    switches = piece.data["switches"] | {"patches": now.patches}
    if now.on_rail is not None:
        del switches["held"]
        switches["on_rail"] = jnp.where(now.rail_length > 0, switches["on_rail"], now.on_rail)
    rates = leg.rates(piece._replace(data=piece.data | {"switches": switches}), t, y)
    if "axis" not in leg.layout:
        return rates
    # At speed the body's axis settles far faster than a step, which would make the steps unstable. So slow it.
    settling = h * now.airspeed / jnp.maximum(leg.scenario.launch.attitude_lag, 1e-9)
    coordinates, entries = leg.layout.unpack(rates)
    slowed = {name: entries[name] * (1 + (settling / 2) ** 4) ** -0.25 for name in components("axis")}
    return leg.layout.pack(coordinates, entries | slowed)


def _time_to_switch(leg: Leg, span: Span, piece: Piece, t: Scalar, y: Any) -> Scalar:
    """Until a tank runs dry or the rail ends, as foreseen from the present rates."""
    now, waits = leg.at(t, y, piece), []
    for name, flow in now.flows.items():
        if (tank := f"{name}.propellant") in leg.layout and tank not in span.tanks:
            waits.append(jnp.where(flow > 0, now.entries[tank] / jnp.where(flow > 0, flow, 1), jnp.inf))
    if leg.scenario.launch.rail is not None:
        left, speed = jnp.maximum(now.rail_length - now.entries["rail"], 0), now.entries["rail_speed"]
        reach = speed + jnp.sqrt(speed**2 + 2 * jnp.maximum(now.acceleration.dot(leg.start.aim), 0) * left + 1e-12)
        waits.append(jnp.where(now.on_rail & (now.rail_length > 0), 2 * left / reach, jnp.inf))  # pyright: ignore
    return functools.reduce(jnp.minimum, waits, jnp.inf)


@eqx.filter_jit
def _advance(leg: Leg, span: Span, substeps: Scalar, y: State, step: Step) -> State:
    """One step, in `substeps` of the classical Runge-Kutta method, each cut short at a switch."""
    leg, end, length = steered(leg, span, step), step[1], step[1] - step[0]

    def substep(carry: Any) -> Any:
        t, y, _ = carry
        seen = fuelled(leg, span, y)
        piece = leg.piece(t, seen)
        stop = t + length / substeps
        for switch in (piece.until, t + _time_to_switch(leg, span, piece, t, seen) + 1e-8 * length):
            stop = jnp.where(switch < stop, switch, stop)
        goes_on = (stop > t) & (stop < end - 1e-9 * length)
        stop = jnp.where(goes_on, stop, end)
        h = stop - t

        def stage(carry: Any, tableau: Array) -> Any:
            (last, total), (c, b) = carry, tableau
            point = tuple(each + c * h * rate for each, rate in zip(y, last, strict=True))
            rates = tuple(jnp.asarray(each, float) for each in _rates(leg, span, piece, t + h / 2, h, t + c * h, point))
            return (rates, tuple(each + b * h * rate for each, rate in zip(total, rates, strict=True))), None

        (_, y), _ = lax.scan(stage, (tuple(map(jnp.zeros_like, y)), y), jnp.asarray(_RK4.T))
        return stop, y, goes_on

    return jnp.stack(lax.while_loop(lambda carry: carry[2], substep, (step[0], tuple(y), jnp.array(True)))[1])


def frozen(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def hamiltonian(leg: Leg, span: Span, states: Array, costates: Array, steps: Array) -> Scalar:
    """The costates times the changes of state by the midpoint rule, to second order in the states, times and controls.

    Each step's Hessian is small, and is taken once for any number of directions.
    """
    leg, width = frozen(leg), states.shape[-1]
    y, costates = (jnp.concatenate(each[:, :-1] + each[:, 1:]) / 2 for each in (states, costates))
    steps = jnp.concatenate(steps)
    points = jnp.column_stack([y, steps[:, :2], sum(jnp.split(steps[:, 2:], 2, axis=1)) / 2])

    def term(point: Array, costate: State) -> Scalar:
        y, (start, end), controls = tuple(point[:width]), point[width : width + 2], point[width + 2 :]
        own, middle = _with_controls(leg, span, [Line(0.0, each, 0.0) for each in controls]), (start + end) / 2
        rates = _rates(own, span, own.piece(middle, fuelled(own, span, y)), middle, end - start, middle, y)
        return (end - start) * sum(each * rate for each, rate in zip(costate, rates, strict=True))

    hessians = jax.vmap(jax.hessian(term))(frozen(points), costates)
    moves = points - frozen(points)
    return jnp.einsum("ki,kij,kj->", moves, hessians, moves) / 2


def _each_segment(function: Any, *arguments: Any) -> Any:
    if len(arguments[0]) > 1:
        return jax.vmap(function)(*arguments)
    return function(*jax.tree.map(lambda each: each[0], arguments))[None]


def _march(
    leg: Leg,
    substeps: Scalar,
    starts: Float[Array, "segments state"],
    steps: Float[Array, "segments steps step"],
    kicks: Float[Array, "segments steps state"],
    *,
    span: Span,
) -> Float[Array, "segments steps state"]:
    """The state after each step of each segment. `kicks` are added to those states, and are zero: their cotangents are
    the costates."""

    def after(y: State, given: Any) -> Any:
        y = _advance(leg, span, substeps, y, given[0]) + given[1]
        return y, y

    return _each_segment(lambda start, *given: lax.scan(after, start, given)[1], starts, steps, kicks)


march = eqx.filter_custom_jvp(_march)


@march.def_jvp
def _march_jvp(primals: Any, tangents: Any, *, span: Span) -> Any:
    """Each step's Jacobian needs only the state before it, so they are one batch. What is left is a linear chain."""
    leg, substeps, starts, steps, kicks = primals
    states = _march(*primals, span=span)
    perturbed = Perturbed(leg, tangents[0])
    # The empty array gives the others their type when there are none.
    shared, unravel = ravel_pytree((perturbed.values, jnp.zeros(0)))
    d_shared, _ = ravel_pytree((perturbed.tangents, jnp.zeros(0)))
    d_starts, d_steps, d_kicks = (
        jnp.zeros_like(primal) if tangent is None else tangent
        for primal, tangent in zip(primals[2:], tangents[2:], strict=True)
    )

    def advance(y: State, step: Step, shared: Array) -> State:
        return _advance(perturbed.tree(unravel(shared)[0]), span, substeps, y, step)

    before = jnp.concatenate([starts[:, None], states[:, :-1]], axis=1)
    flat = jax.vmap(jax.jacfwd(advance, (0, 1, 2)), (0, 0, None))(*map(jnp.concatenate, (before, steps)), shared)
    by_state, by_step, by_shared = (each.reshape(*states.shape, each.shape[-1]) for each in flat)
    forcing = jnp.einsum("skij,skj->ski", by_step, d_steps) + by_shared @ d_shared + d_kicks

    def chain(d_y: State, given: Any) -> Any:
        d_y = (given[0] * d_y).sum(-1) + given[1]
        return d_y, d_y

    return states, _each_segment(lambda start, *given: lax.scan(chain, start, given)[1], d_starts, by_state, forcing)
