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

from jaxflight.core.numerics import Scalar
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.system import Decided, PhaseSystem
from jaxflight.integration.perturbed import Perturbed
from jaxflight.integration.system import Piece
from jaxflight.optimization.outline import Span

# A step is described by its two times, then the controls at the first, then the controls at the second.
Step = Float[Array, " step"]
State = Float[Array, " state"]

_RK4 = np.array([[0, 0.5, 0.5, 1], [1 / 6, 1 / 3, 1 / 3, 1 / 6]])


class Line(eqx.Module):
    """A control within one step. `place` is its own among the controls of the phase."""

    place: int = eqx.field(static=True)
    start: Scalar = 0.0
    value: Scalar = 1.0
    slope: Scalar = 0.0

    def __call__(self, now: Instant) -> Scalar:
        return self.value + self.slope * (now.t - self.start)


def slopes(step: Step) -> Array:
    first, second = jnp.split(step[2:], 2)
    length = step[1] - step[0]
    return (second - first) / jnp.where(length == 0, 1, length)


def _with_controls(system: PhaseSystem, lines: list[Line]) -> PhaseSystem:
    def is_line(node: object) -> bool:
        return isinstance(node, Line)

    return jax.tree.map(lambda node: lines[node.place] if is_line(node) else node, system, is_leaf=is_line)


def steered(system: PhaseSystem, step: Step) -> PhaseSystem:
    return _with_controls(system, [Line(i, step[0], step[2 + i], slope) for i, slope in enumerate(slopes(step))])


def fuelled(system: PhaseSystem, span: Span, y: Any) -> tuple[Scalar, ...]:
    """The state as the physics sees it. A tank that a constraint keeps from running dry never cuts its engine off."""
    coordinates, entries = system.layout.unpack(tuple(y))
    return system.layout.pack(coordinates, entries | dict.fromkeys(span.tanks, 1.0))


def _rates(
    system: PhaseSystem, span: Span, piece: Piece, middle: Scalar, h: Scalar, t: Scalar, y: Any
) -> tuple[Scalar, ...]:
    """Switches in time hold as `piece` has them. Those in the state are continuous, and are decided anew."""
    y = fuelled(system, span, y)
    now = system.at(middle, y)
    kept = {
        (name, switch): value
        for (name, switch), value in piece.data.switches.items()
        if switch not in system.components[name].continuous_switches
    }
    coordinates, rates = system.layout.unpack(system.rates(piece._replace(data=Decided(kept, now.patches)), t, y))
    # A state that settles far faster than a step would make the steps unstable. So slow it.
    for name, settling in now.answers("settling_rate").items():
        rates |= {key: rates[key] * (1 + (h * settling / 2) ** 4) ** -0.25 for key in system.layout.slot[name].entries}
    return system.layout.pack(coordinates, rates)


def _time_to_switch(system: PhaseSystem, span: Span, piece: Piece, t: Scalar, y: Any) -> Scalar:
    """Until the first boundary of a component. A tank that a constraint keeps from running dry has none."""
    waits = system.at(t, y, piece).answers("time_to_boundary")
    counted = (wait for name, wait in waits.items() if not set(system.layout.slot[name].entries) & set(span.tanks))
    return functools.reduce(jnp.minimum, counted, jnp.inf)


@eqx.filter_jit
def _advance(system: PhaseSystem, span: Span, substeps: Scalar, y: State, step: Step) -> State:
    """One step, in `substeps` of the classical Runge-Kutta method, each cut short at a switch."""
    system, end, length = steered(system, step), step[1], step[1] - step[0]

    def substep(carry: Any) -> Any:
        t, y, _ = carry
        seen = fuelled(system, span, y)
        piece = system.piece(t, seen)
        stop = t + length / substeps
        for switch in (piece.until, t + _time_to_switch(system, span, piece, t, seen) + 1e-8 * length):
            stop = jnp.where(switch < stop, switch, stop)
        goes_on = (stop > t) & (stop < end - 1e-9 * length)
        stop = jnp.where(goes_on, stop, end)
        h = stop - t

        def stage(carry: Any, tableau: Array) -> Any:
            (last, total), (c, b) = carry, tableau
            point = tuple(each + c * h * rate for each, rate in zip(y, last, strict=True))
            rates = tuple(
                jnp.asarray(each, float) for each in _rates(system, span, piece, t + h / 2, h, t + c * h, point)
            )
            return (rates, tuple(each + b * h * rate for each, rate in zip(total, rates, strict=True))), None

        (_, y), _ = lax.scan(stage, (tuple(map(jnp.zeros_like, y)), y), jnp.asarray(_RK4.T))
        return stop, y, goes_on

    return jnp.stack(lax.while_loop(lambda carry: carry[2], substep, (step[0], tuple(y), jnp.array(True)))[1])


def frozen(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def hamiltonian(system: PhaseSystem, span: Span, states: Array, costates: Array, steps: Array) -> Scalar:
    """The costates times the changes of state by the midpoint rule, to second order in the states, times and controls.

    Each step's Hessian is small, and is taken once for any number of directions.
    """
    system, width = frozen(system), states.shape[-1]
    y, costates = (jnp.concatenate(each[:, :-1] + each[:, 1:]) / 2 for each in (states, costates))
    steps = jnp.concatenate(steps)
    points = jnp.column_stack([y, steps[:, :2], sum(jnp.split(steps[:, 2:], 2, axis=1)) / 2])

    def term(point: Array, costate: State) -> Scalar:
        y, (start, end), controls = tuple(point[:width]), point[width : width + 2], point[width + 2 :]
        own, middle = (
            _with_controls(system, [Line(i, value=each) for i, each in enumerate(controls)]),
            (start + end) / 2,
        )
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
    system: PhaseSystem,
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
        y = _advance(system, span, substeps, y, given[0]) + given[1]
        return y, y

    return _each_segment(lambda start, *given: lax.scan(after, start, given)[1], starts, steps, kicks)


march = eqx.filter_custom_jvp(_march)


@march.def_jvp
def _march_jvp(primals: Any, tangents: Any, *, span: Span) -> Any:
    """Each step's Jacobian needs only the state before it, so they are one batch. What is left is a linear chain."""
    system, substeps, starts, steps, kicks = primals
    states = _march(*primals, span=span)
    perturbed = Perturbed(system, tangents[0])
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
