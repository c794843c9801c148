"""A solve by `diffrax.diffeqsolve`, for any of Diffrax's adjoints.

Each smooth piece is solved twice. The first solve has no derivatives, and finds the event and the peaks. The second
runs to that end with no event, which every adjoint can differentiate.
"""

import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optimistix
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Structure, is_double
from jaxflight.integration import crossing, events, implicit
from jaxflight.integration.crossing import Point
from jaxflight.integration.equations import Equations, Real, Vector
from jaxflight.integration.masks import select, when
from jaxflight.integration.system import (
    RUNNING,
    SKIPPED,
    STALLED,
    STEP_LIMIT,
    EventFunction,
    InitialValueProblem,
    Integration,
    Piece,
)

# A piece that takes more steps than this goes on as another.
_STEPS, _SPARE_PIECES = 2048, 7


class _Stretch(NamedTuple):
    """The equations of a piece, over the fraction of its `length` that has passed, and in units of `scales`."""

    equations: Equations
    piece: Piece
    start: Real
    length: Real
    scales: Vector

    def at(self, fraction: Real, scaled: Vector) -> tuple[Piece, Real, Vector]:
        return self.piece, self.start + fraction * self.length, scaled * self.scales


def _field(structure: Structure, fraction: Real, scaled: Vector, leaves: list[Array]) -> Vector:
    stretch = structure.unflatten(leaves)
    rates = stretch.equations.rates(*stretch.at(fraction, scaled))
    return jnp.where(stretch.length > 0, rates * stretch.length / stretch.scales, 0)


def _diffeqsolve(stretch: _Stretch, y: Vector, **options: PyTree) -> diffrax.Solution:
    fixed = lax.stop_gradient(stretch)
    problem, per_length = fixed.equations.problem, 1 / jnp.where(fixed.length > 0, fixed.length, 1e-9)
    tolerance = problem.tolerance if is_double() else jnp.maximum(problem.tolerance, 1e-7)
    control = diffrax.PIDController(
        tolerance, tolerance, dtmax=problem.max_step * per_length, dtmin=1e-14, force_dtmin=False
    )
    first = jnp.minimum(jnp.minimum(problem.max_step, 0.1) * per_length, 1.0)
    # A backward solve takes no empty node among its arguments.
    leaves, structure = jax.tree.flatten(stretch)
    term = diffrax.ODETerm(functools.partial(_field, structure))  # pyright: ignore[reportArgumentType]
    return diffrax.diffeqsolve(
        term, problem.solver, 0.0, 1.0, first, y / stretch.scales, leaves, stepsize_controller=control, **options
    )


def _search(stretch: _Stretch, y: Vector, start: EventFunction) -> tuple[diffrax.Solution, Array]:
    """Solve to the first boundary, and say which. Diffrax would take the first in its list, so it is given only one."""
    precision = 1e-15 if is_double() else 1e-7

    def heights(fraction: Real, scaled: Vector) -> Vector:
        values = stretch.equations.event_functions(*stretch.at(fraction, scaled))[0]
        return (values - start.value + events.height(start)) / start.tolerance

    event = diffrax.Event(
        lambda t, y, args, **_: heights(t, y).min() * 2 * precision,
        optimistix.Bisection(0.0, precision, flip=True),
        direction=False,
    )
    saveat = diffrax.SaveAt(t1=True, dense=stretch.equations.problem.monitored > 0)
    options = {"event": event, "saveat": saveat, "max_steps": _STEPS, "throw": False}
    found: PyTree = _diffeqsolve(stretch, y, adjoint=diffrax.ForwardMode(), **options)
    return found, jnp.where(found.event_mask, jnp.argmin(heights(found.ts[0], found.ys[0])), -1)


def _peak_fractions(stretch: _Stretch, found: PyTree) -> Float[Array, " monitors"]:
    """Where the peaks lie in the part that was flown: from the ends and middles of steps, then from finer grids."""
    end, count = found.ts[0], stretch.equations.problem.monitored
    if not count:
        return jnp.zeros(0)
    monitors = jax.vmap(lambda at: stretch.equations.monitors(*stretch.at(at, found.evaluate(at)))[0])
    steps = jnp.minimum(found.interpolation.ts, end)
    grid = jnp.append(jnp.stack([steps[:-1], (steps[:-1] + steps[1:]) / 2], axis=1).ravel(), end)

    def around(grid: Array, values: Array) -> Array:
        return grid[jnp.clip(jnp.argmax(values) + jnp.array([-1, 0, 1]), 0, len(grid) - 1)]

    def narrowed(monitor: Array, bracket: Array) -> Array:
        grid = jnp.linspace(bracket[0], bracket[2], 17)
        return around(grid, monitors(grid)[:, monitor])

    brackets = jax.vmap(around, (None, 1))(grid, monitors(grid))
    brackets = lax.fori_loop(0, 7, lambda _, each: jax.vmap(narrowed)(jnp.arange(count), each), brackets)
    return brackets[:, 1] / jnp.where(end > 0, end, 1)


class _Progress(NamedTuple):
    point: Point
    peaks: Float[Array, " monitors"]
    samples: Float[Array, "samples entries"]
    sampled: Bool[Array, " samples"]
    code: Int[Array, ""]
    steps: Int[Array, ""]


def _cross_all(
    equations: Equations, piece: Piece, point: Point, ending: Int[Array, ""], follows_step: Bool[Array, ""]
) -> Point:
    """Cross each surface that is met, in a loop of fixed length, since any adjoint must differentiate it."""
    met = crossing.surfaces_met(equations, piece, point.t, point.y, ending)
    arrival = crossing.Arrival(piece, met, follows_step)
    no_peaks = crossing.Peaks(jnp.zeros(0), jnp.zeros(0, bool))

    def cross_if_met(point: Point, index: Int[Array, ""]) -> tuple[Point, None]:
        cross = functools.partial(crossing.cross, equations, arrival, point, index, no_peaks, order=1)
        return when(met.flags[index], cross, point), None

    return lax.scan(cross_if_met, point, jnp.arange(len(met.flags), dtype=jnp.int32))[0]


def _one_piece(equations: Equations, adjoint: diffrax.AbstractAdjoint, now: _Progress) -> _Progress:
    problem, t, y = equations.problem, now.point.t, now.point.y
    piece = equations.piece(t, y)
    fixed, here = lax.stop_gradient((equations, (piece, t, y)))
    rate = fixed.rates(*here)
    start, slope = fixed.event_functions_along(*here, rate)
    code = events.already_ended(piece, t, rate, start, slope)
    live = code == RUNNING
    horizon = jnp.where(live, jnp.where(piece.until < piece.deadline, piece.until, piece.deadline), t)
    whole = _Stretch(equations, piece, t, horizon - t, fixed.tolerances(*here[1:]) / fixed.problem.tolerance)

    frozen = lax.stop_gradient(whole)
    found: PyTree
    found, event = _search(frozen, here[2], start)
    on_time = (event < 0) & (found.ts[0] >= 1)
    _, found_t, found_y = frozen.at(found.ts[0], found.ys[0])
    end = lax.stop_gradient(jnp.where(on_time, horizon, found_t))

    stretch, times = whole._replace(length=end - t), jnp.asarray(problem.times)
    at_times = lax.stop_gradient(jnp.clip((times - t) / jnp.where(end > t, end - t, 1), 0, 1))
    fractions = jnp.concatenate([jnp.clip(_peak_fractions(frozen, found), 0, 1), at_times, jnp.ones(1)])
    # A backward solve that fails has no status in which to say so.
    options = {"max_steps": 2 * _STEPS, "throw": isinstance(adjoint, diffrax.BacksolveAdjoint), "adjoint": adjoint}
    flown: PyTree = _diffeqsolve(stretch, y, saveat=diffrax.SaveAt(ts=jnp.sort(fractions)), **options)
    _, ts, ys = jax.vmap(stretch.at)(fractions, flown.ys[jnp.argsort(jnp.argsort(fractions))])

    # The value is that of the search, which lies on the boundary.
    end_y = jnp.where(live, implicit.with_derivative(found_y, ys[-1]), y)
    event_code = events.entry(jnp.asarray(start.code), event)
    ending = events.how_step_ended(piece, end, event, event_code != RUNNING)
    ending = jnp.where(live, ending, events.how_already_ended(here[0], here[1], start, slope))
    point = _cross_all(equations, piece, select(live, Point.at(end, end_y, 0), now.point), ending, live)
    end, end_y = point.t, point.y

    # Each row is saved at a fixed fraction of the piece, and is wanted at a fixed time.
    count, peaks = problem.monitored, now.peaks
    wanted = jnp.concatenate([lax.stop_gradient(ts[:count]), times])
    rates = jax.vmap(fixed.rates, (None, 0, 0))(*lax.stop_gradient((piece, ts[:-1], ys[:-1])))
    rows, within = ys[:-1] + rates * (wanted - ts[:-1])[:, None], (times >= t) & (times <= end)
    samples = jnp.where(within[:, None], rows[count:], now.samples)
    if count:
        places = jnp.append(wanted[:count], jnp.stack([t, end])), jnp.vstack([rows[:count], y, end_y])
        values = jax.vmap(lambda t, y: equations.monitors(piece, t, y)[0])(*places)
        own = jnp.select([fractions[:count] < 1e-6, fractions[:count] > 1 - 1e-6], list(values[-2:]), values.diagonal())
        peaks = jnp.where(own > peaks, own, peaks)

    steps = now.steps + jnp.where(live, found.stats["num_steps"], 0).astype(jnp.int32)
    for happens, cause in [
        (event >= 0, event_code),
        (on_time & (end >= piece.deadline), piece.code),
        ((found.result == diffrax.RESULTS.dt_min_reached) | (flown.result != diffrax.RESULTS.successful), STALLED),
        (steps >= problem.max_steps, STEP_LIMIT),
    ]:
        code = jnp.where((code == RUNNING) & happens, cause, code)
    return _Progress(point, peaks, samples, now.sampled | within, code.astype(jnp.int32), steps)


def solve_by_diffrax(problem: InitialValueProblem, adjoint: diffrax.AbstractAdjoint, pieces: int) -> Integration:
    """Solve a system that has no updates, and about so many smooth `pieces`."""
    if not isinstance(problem.solver, diffrax.AbstractAdaptiveSolver):
        problem = replace(problem, solver=diffrax.HalfSolver(problem.solver))
    equations = Equations.of(problem)
    (t, y), rows = equations.start(), len(jnp.asarray(problem.times))
    code = jnp.where(problem.active, RUNNING, SKIPPED).astype(jnp.int32)
    peaks, samples = jnp.full(problem.monitored, -jnp.inf, y.dtype), jnp.broadcast_to(y, (rows, len(y)))
    first = _Progress(Point.at(t, y, 0), peaks, samples, jnp.zeros(rows, bool), code, jnp.zeros((), jnp.int32))

    def one_more(now: _Progress, _: None) -> tuple[_Progress, None]:
        return when(now.code == RUNNING, lambda: _one_piece(equations, adjoint, now), now), None

    end = lax.scan(one_more, first, length=pieces + _SPARE_PIECES)[0]
    code = jnp.where(end.code == RUNNING, STEP_LIMIT, end.code)
    return Integration(end.point.t, tuple(end.point.y), end.peaks, end.samples, end.sampled, code, end.steps)
