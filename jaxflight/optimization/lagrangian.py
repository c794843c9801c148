"""An augmented Lagrangian around any Optax optimizer, in pure JAX.

Each round takes the Lagrangian's curvature, and hands the optimizer coordinates in which that is the identity and
Newton's step has unit length. Inequalities and bounds carry a logarithmic barrier that fades as the multipliers settle,
so that the function stays smooth where a constraint becomes active.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Scalar
from jaxflight.core.optimizers import check_optimizer

FEASIBLE = 1e-7
RUNNING, CONVERGED, STALLED, INFEASIBLE = range(4)
_FIRST_PENALTY, _LAST_PENALTY = 30.0, 1e9
_FIRST_BARRIER, _LAST_BARRIER = 1e-3, 1e-9
_RADIUS = 0.3  # the longest first step of a round, in the program's norm. A soft wall stands at twice this.
_SEARCHED_STEPS, _PLAIN_STEPS = 20, 100  # in a round, with and without a line search
_NOISE = 2e-8  # of the scaled objective, from rounding on the largest of planets
_PATIENCE = 8  # rounds on one set of multipliers
Optimizer = optax.GradientTransformation | None


class Solution(eqx.Module):
    """Where the solver stands. `objective` is in SI units, and `violation` is that of the worst scaled constraint.

    `multipliers` are those of the scaled constraints, then of the upper bounds, then of the lower bounds.
    """

    x: Float[Array, " unknowns"]
    objective: Scalar
    violation: Scalar
    multipliers: Float[Array, " rows"]
    status: Int[Array, ""]
    rounds: Int[Array, ""]
    steps: Int[Array, ""]
    penalty: Scalar
    barrier: Scalar
    radius: Scalar
    settled: Bool[Array, ""]  # whether x minimizes the Lagrangian of these multipliers
    age: Int[Array, ""]  # of the multipliers, in rounds
    last_violation: Scalar  # when they last changed
    gained: Scalar  # how far the Lagrangian has fallen since then

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.status == CONVERGED


def begin(program: Any, x: Any, multipliers: Any = None, barrier: Scalar = _FIRST_BARRIER) -> Solution:
    """With `multipliers`, a start near an optimum."""
    numerics: Any = np if isinstance(x, np.ndarray) else jnp

    def real(value: Any) -> Any:
        return numerics.asarray(value, float)

    zero = numerics.zeros((), np.int32)
    return Solution(
        x=real(x),
        objective=real(np.nan),
        violation=real(np.inf),
        multipliers=real(np.zeros(len(program.equal) + 2 * len(x)) if multipliers is None else multipliers),
        status=zero,
        rounds=zero,
        steps=zero,
        penalty=real(_FIRST_PENALTY if multipliers is None else 1e3),
        barrier=real(max(barrier, _LAST_BARRIER)),
        radius=real(_RADIUS),
        settled=numerics.zeros((), bool),
        age=zero,
        last_violation=real(np.inf),
        gained=real(0),
    )


def begin_gently(program: Any, x: Any) -> Solution:
    """A start that follows the objective at first, where heeding the constraints at once led nowhere."""
    return replace(begin(program, x), penalty=np.asarray(_FIRST_PENALTY / 300), radius=np.asarray(_RADIUS / 16))


class _Terms(NamedTuple):
    """What each constraint adds to the Lagrangian, and the first and second derivatives of that."""

    value: Array
    force: Array
    stiffness: Array


class _Rows:
    """The constraints of a program, with its bounds as further rows."""

    def __init__(self, program: Any):
        self.low, self.high = program.bounds
        self.free, count = self.low < self.high, len(program.equal)
        self.used = jnp.concatenate(
            [jnp.ones(count, bool), *(self.free & jnp.isfinite(b) for b in (self.high, self.low))]
        )
        self.equal = np.pad(program.equal, (0, 2 * len(self.low)))
        # A constraint along a path counts the same on any mesh.
        shares = program.outline.each_row([1 / row.size if row.side else 1.0 for row in program.outline.rows])
        self.shares = jnp.concatenate([shares, program.weights, program.weights])

    def gaps(self, x: Array, scaled: Array) -> Array:
        return jnp.where(self.used, jnp.concatenate([scaled[1:], x - self.high, self.low - x]), -1)

    def violation(self, gaps: Array) -> Scalar:
        return jnp.max(jnp.where(self.equal, abs(gaps), gaps), initial=0)

    def terms(self, gaps: Array, state: Solution) -> _Terms:
        penalty = state.penalty * jnp.minimum(1, 10 * self.shares)
        barrier, push = state.barrier * self.shares, state.multipliers + penalty * gaps
        spread = jnp.sqrt(push**2 + 4 * penalty * barrier)
        larger = (abs(push) + spread) / 2
        force = jnp.where(push > 0, larger, penalty * barrier / larger)
        one_sided = _Terms(
            (force**2 - state.multipliers**2) / (2 * penalty) + barrier * jnp.log(force),
            force,
            penalty * force / spread,
        )
        exact = _Terms(gaps * (state.multipliers + push) / 2, push, penalty)
        return _Terms(*(self.used * jnp.where(self.equal, *each) for each in zip(exact, one_sided, strict=True)))


def _whitening(hessian: Array, gradient: Array, weights: Array, free: Array, radius: Scalar) -> tuple[Array, Array]:
    """Coordinates in which a positive, damped likeness of the Hessian is the identity, and the damping."""
    unit = free / jnp.sqrt(weights)
    hessian = jnp.nan_to_num(hessian, posinf=0, neginf=0) * unit * unit[:, None]
    curvatures, axes = jnp.linalg.eigh(hessian + jnp.diag(~free * 1.0))
    axes, curvatures = axes * unit[:, None], abs(curvatures)
    dampings = np.logspace(-7, 12, 115)
    too_long = (((gradient @ axes) / (curvatures + dampings[:, None])) ** 2).sum(1) > radius**2
    damping = jnp.asarray(dampings)[jnp.minimum(too_long.sum(), len(dampings) - 1)]
    return axes / jnp.sqrt(curvatures + damping), damping


@functools.cache
def _lbfgs() -> optax.GradientTransformation:
    search = optax.scale_by_zoom_linesearch(max_linesearch_steps=15, initial_guess_strategy="one")
    return optax.lbfgs(memory_size=10, linesearch=search)


def check(optimizer: optax.GradientTransformation) -> None:
    check_optimizer(optimizer, point := np.ones(2), value=2.0, grad=point, value_fn=lambda z: z @ z)


def _descend(
    optimizer: optax.GradientTransformation,
    function: Callable[[Array], Scalar],
    value: Scalar,
    gradient: Array,
    enough: Scalar,
    noise: Scalar,
    active: Array,
) -> Any:
    """From the origin: the best point, its value, the square of its gradient, and the number of steps."""
    optimizer, origin = optax.with_extra_args_support(optimizer), jnp.zeros_like(gradient)
    memory = optimizer.init(origin)
    searches = optax.tree.get(memory, "grad") is not None

    def step(carry: Any) -> Any:
        z, value, gradient, memory, best, count, _ = carry
        update, memory = optimizer.update(gradient, memory, z, value=value, grad=gradient, value_fn=function)
        z = z + update
        if searches:
            value, gradient = optax.tree.get(memory, "value"), optax.tree.get(memory, "grad")
        else:
            value, gradient = jax.value_and_grad(function)(z)
        square = gradient @ gradient
        # A line search fails silently. Values that differ only by rounding are told apart by their gradients.
        better = jnp.isfinite(square) & (value <= best[1] + noise * (square < best[2]))
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), (z, value, square), best)
        return z, value, gradient, memory, best, count + 1, (square > enough) & (better | (not searches))

    limit = _SEARCHED_STEPS if searches else _PLAIN_STEPS
    first = origin, value, gradient, memory, (origin, value, gradient @ gradient), jnp.int32(0), active
    *_, best, count, _ = lax.while_loop(lambda carry: carry[-1] & (carry[-2] < limit), step, first)
    return *best, count


def _updated(state: Solution, rows: _Rows, gaps: Array) -> Solution:
    """New multipliers, a lighter barrier, and a heavier penalty if the constraints have closed too slowly."""
    violation = rows.violation(gaps)
    # While the iterate still runs down a curved valley, steeper walls would only slow it.
    travelling = ~state.settled & (violation < 0.02) & (state.gained > 1e-5 + 10 * state.barrier)
    slow = ~travelling & (violation > FEASIBLE) & (violation > 0.1 * state.last_violation)
    stuck = (state.penalty >= _LAST_PENALTY) | ((state.penalty >= 1e6) & (violation > 0.9 * state.last_violation))
    hopeless = slow & stuck & (violation > 1e-5)
    return replace(
        state,
        multipliers=rows.terms(gaps, state).force,
        penalty=jnp.minimum(state.penalty * jnp.where(slow, 10, 1), _LAST_PENALTY),
        barrier=jnp.maximum(state.barrier / jnp.where(travelling, 1, 10), _LAST_BARRIER),
        radius=jnp.maximum(state.radius, _RADIUS / 8),
        last_violation=violation,
        age=jnp.int32(0),
        gained=jnp.zeros(()),
        status=jnp.select([hopeless, slow & (state.penalty >= _LAST_PENALTY)], [INFEASIBLE, STALLED], state.status),
    )


def _round(program: Any, optimizer: optax.GradientTransformation, before: Solution) -> Solution:
    rows = _Rows(program)
    x = jnp.where(rows.free, before.x, rows.low)
    scaled, jacobian, curvature = program.local(x)
    gaps, count = rows.gaps(x, scaled), len(scaled) - 1
    due = before.settled | (before.age >= _PATIENCE)
    state = jax.tree.map(lambda new, old: jnp.where(due, new, old), _updated(before, rows, gaps), before)

    # A violation that is large and still growing shows a penalty too light to hold the objective back.
    violation = rows.violation(gaps)
    escapes = (violation > jnp.maximum(0.05, 1.2 * before.violation)) & (state.penalty < 1e4)
    state = replace(state, penalty=state.penalty * jnp.where(escapes, 5, 1))

    terms = rows.terms(gaps, state)
    (upper, lower), (high, low) = (jnp.split(each[count:], 2) for each in terms[1:])
    weights = jnp.append(1.0, terms.force[:count])
    gradient = weights @ jacobian + upper - lower
    hessian = (
        curvature(weights) + jacobian[1:].T @ (terms.stiffness[:count, None] * jacobian[1:]) + jnp.diag(high + low)
    )
    axes, damping = _whitening(hessian, gradient, program.weights, rows.free, state.radius)
    value, expected = scaled[0] + terms.value.sum(), jnp.sum((gradient @ axes) ** 2) + 1e-30

    slack = jnp.sum(terms.force * abs(gaps) * ~rows.equal)
    resting = before.settled | (due & (before.gained < 1e-5))
    finished = (before.barrier <= 1.01 * _LAST_BARRIER) & resting & (violation <= FEASIBLE) & (slack < 1e-6)
    status = jnp.where(finished, jnp.where(before.settled & (expected < 1e-6), CONVERGED, STALLED), state.status)
    status = jnp.where(jnp.isfinite(value + expected), status, STALLED).astype(jnp.int32)
    axes *= jnp.sqrt(expected)

    def lagrangian(z: Array) -> Scalar:
        point = x + axes @ z
        scaled = program.with_gradient(point)
        gaps = rows.gaps(point, scaled)
        beyond = jnp.maximum(program.weights @ (point - x) ** 2 / (2 * state.radius) ** 2 - 1, 0)
        own = (scaled[0] + rows.terms(gaps, state).value.sum()) / expected + beyond**2
        # Far outside the constraints the physics can break down, and promise anything.
        sane = (rows.violation(gaps) < 1.5 * violation + 0.5) & (own > (value - abs(value) - 10) / expected)
        return jnp.where(sane & jnp.isfinite(own), own, jnp.inf)

    enough = jnp.maximum(0.1 * state.barrier, 1e-9)
    z, reached, square, steps = _descend(
        optimizer,
        lagrangian,
        value / expected,
        gradient @ axes / expected,
        enough / expected,
        _NOISE / expected,
        status == RUNNING,
    )
    gain = value - reached * expected
    return Solution(
        x=jnp.where(status == RUNNING, x + axes @ z, x),
        objective=program.problem.sign * scaled[0] * program.scales[0],
        violation=jnp.where(jnp.isfinite(value), violation, jnp.inf),
        multipliers=state.multipliers,
        status=status,
        rounds=state.rounds + 1,
        steps=state.steps + steps,
        penalty=state.penalty,
        barrier=state.barrier,
        radius=jnp.where(gain < 0.1 * expected - _NOISE, state.radius / 4, jnp.minimum(2 * state.radius, _RADIUS)),
        settled=((gain < enough) & (expected < 10 * enough))
        | ((square * expected < enough) & (gain < 10 * enough + expected) & (damping < 1e-4)),
        age=state.age + 1,
        last_violation=state.last_violation,
        gained=state.gained + gain,
    )


@eqx.filter_jit
def _advance(
    program: Any, state: Solution, optimizer: optax.GradientTransformation, until: Array | np.ndarray
) -> Solution:
    def goes_on(state: Solution) -> Array:
        return (state.status == RUNNING) & (state.rounds < until)

    return lax.while_loop(goes_on, functools.partial(_round, program, optimizer), state)


def advance(program: Any, state: Solution, optimizer: Optimizer, until: int) -> Solution:
    """Go on to the end, or until this many rounds have been taken in all."""
    return _advance(program, state, _lbfgs() if optimizer is None else optimizer, np.asarray(until, np.int32))


def rounds(program: Any, state: Solution, max_rounds: int, optimizer: Optimizer) -> Iterator[Solution]:
    """The state after each round, on the host."""
    while state.status == RUNNING and state.rounds < max_rounds:
        yield (state := jax.device_get(advance(program, state, optimizer, int(state.rounds) + 1)))


def solve(program: Any, start: Any, optimizer: Optimizer, max_rounds: int) -> Solution:
    state = begin(program, start.x, start.multipliers, 1e-6) if isinstance(start, Solution) else begin(program, start)
    return advance(program, state, optimizer, max_rounds)
