"""This module gives the derivatives of a solve, in forward and in reverse mode, by the discrete adjoint of its steps.

The *search* (`search.py`) has found the steps, and recorded them on a *tape*, with a row for each *node*: the time and
the state after a step or an update. A *point* is a node with the further times of `crossing.Point`. The arrays of the
problem that *move* are those by which derivatives are taken. `system.py` defines the other terms.

Each row of the tape is a map x' = F(p, x) from the point x before it to the point after, where p is the problem. A
peak or a sample is a function G(p, x) of a point. So these are the two sweeps, where a bar marks a cotangent:

    forward, from the first row:   dx' = ∂F/∂p dp + ∂F/∂x dx
    backward, from the last row:   p̄ += ∂F/∂pᵀ x̄',   x̄ = ∂F/∂xᵀ x̄' + ∂G/∂xᵀ Ḡ

The steps are found with no derivative and then held fixed, except that a node on a boundary moves with that
boundary, and that the end of a nearly singular step moves with its start.

Only a window of steps is on tape at a time. A solve that needs several is searched again, from checkpoints, so memory
does not grow with its length. That search may round differently and take other steps, so its windows are never mixed
with those of the first search.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxflight.core.inputs import replace
from jaxflight.integration import implicit, search
from jaxflight.integration.crossing import Peaks, Point, SolveStart
from jaxflight.integration.equations import Equations
from jaxflight.integration.events import last_before
from jaxflight.integration.masks import repeat_most, select, when, while_any
from jaxflight.integration.replay import RowReplay, piece_of_row
from jaxflight.integration.search import SearchState
from jaxflight.integration.stepping import step_to
from jaxflight.integration.tape import AT_START, BY_UPDATE, Node, Tape, get, put

_CHECKPOINTS = 32
# This stands for the number of the last window, which is not known until the search has been made again.
_LAST_WINDOW = jnp.iinfo(jnp.int32).max

_Tree = TypeVar("_Tree")


class SavePoints(NamedTuple):
    """The places where derivatives are wanted.

    Each lies at a fixed `time` if its `side` is 0, and otherwise on the start (-1) or the end (1) of that time's step.
    """

    time: Float[Array, " places"]
    side: Int[Array, " places"]


class TapedSolve(eqx.Module):
    """A finished solve, with all that its derivatives need.

    Attributes:
        equations: The problem.
        tape: The tape of the last window.
        windows: The number of windows.
        peaks: Where the peaks lie.
        samples: Where the samples lie.
        peak_values: The value of each peak.
        first_rate: The rate at the start of the solve if the tape has a row for that start, and otherwise None.
        moves: For each array of the equations, whether derivatives are taken by it.
        order: The order to which they are right. With 2, `forward` and `backward` may themselves be differentiated.
    """

    equations: Equations
    tape: Tape
    windows: Int[Array, ""]
    peaks: SavePoints
    samples: SavePoints
    peak_values: Float[Array, " monitors"]
    first_rate: Float[Array, " integrated"] | None
    moves: tuple[bool, ...] = eqx.field(static=True, default=())
    order: int = eqx.field(static=True, default=1)

    def moving_by(self, moves: tuple[bool, ...]) -> "TapedSolve":
        return replace(self, moves=moves)

    def moving_as(self, tangent: Equations) -> "TapedSolve":
        """Give the solve with its derivatives taken by the arrays that a tangent has."""
        return self.moving_by(tuple(array is not None for array in tangent.arrays))

    @property
    def moving(self) -> Equations:
        """The equations with only the arrays that move, and None for the others."""
        pairs = zip(self.equations.arrays, self.moves, strict=True)
        return self.equations.with_arrays(array if moves else None for array, moves in pairs)

    def equations_with(self, moving: Equations) -> Equations:
        """Give the whole equations, with these arrays in place of those that move."""
        pairs = zip(moving.arrays, self.equations.arrays, strict=True)
        return moving.with_arrays(fixed if array is None else array for array, fixed in pairs)

    def to_second_order(self, moving: Equations) -> "TapedSolve":
        return replace(self, equations=self.equations_with(moving), order=2)


class Tangents(NamedTuple):
    """The tangents of a solve's results, or their cotangents. In those, None stands for zeros."""

    end: Node
    peaks: Float[Array, " monitors"] | None
    samples: Float[Array, "samples entries"] | None


# Pytrees of arrays, and those that have a row for each node of a tape.


def _get(rows: _Tree, row: Int[Array, ""] | int) -> _Tree:
    return jax.tree.map(lambda leaf: get(leaf, row), rows)


def _put(rows: _Tree, row: Int[Array, ""] | int, values: _Tree) -> _Tree:
    return jax.tree.map(lambda leaf, value: put(leaf, row, value), rows, values)


def _add(a: _Tree, b: _Tree) -> _Tree:
    return jax.tree.map(jnp.add, a, b)


def _zeros_like(tree: _Tree) -> _Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def _zero_points(tape: Tape, monitors: int) -> Point:
    """Make a point of zeros for each row of a tape."""
    times = jnp.zeros_like(tape.t)
    for_monitors = jnp.zeros((len(times), monitors), times.dtype)
    return Point(times, jnp.zeros_like(tape.y), times, for_monitors, for_monitors)


# The functions that both sweeps differentiate.


def _first_point(solve: TapedSolve, monitors: int, moving: Equations) -> Point:
    t, y = solve.equations_with(moving).start()
    return Point.at(t, y, monitors)


def _replay(solve: TapedSolve, tape: Tape, row: Int[Array, ""], moving: Equations, start: Point) -> RowReplay:
    # Reverse mode follows no peaks unless they have cotangents.
    monitors = len(start.peak_times)
    peaks = Peaks(solve.peak_values[:monitors], solve.peaks.side[:monitors] > 0)
    equations = solve.equations_with(moving)
    reached = get(tape.reached, row + 1)
    solve_start = None if solve.first_rate is None else SolveStart(reached == AT_START, solve.first_rate)
    piece = piece_of_row(equations, start, solve_start)
    return RowReplay(equations, piece, start, tape.node(row + 1), reached, solve_start, peaks, solve.order)


def _advance(solve: TapedSolve, tape: Tape, row: Int[Array, ""], moving: Equations, start: Point) -> Point:
    """Give the point after `row` as a function of the problem and of the point before. This is F."""
    return _replay(solve, tape, row, moving, start).finish(is_live=row < tape.last)


class _Reading(NamedTuple):
    """How one peak or one sample follows from the points of a tape.

    Attributes:
        is_on_tape: Whether it lies on this tape at all.
        rows: The rows of the point before it, and of the point that gives a peak its time.
        read: The function G, of the moving arrays and of those two points.
    """

    is_on_tape: Bool[Array, ""]
    rows: tuple[Array, Array]
    read: Callable[[Equations, Point, Point], Array]


def _reading(
    solve: TapedSolve, tape: Tape, is_last_tape: Bool[Array, ""], is_peak: bool, index: Int[Array, ""]
) -> _Reading:
    """Say how to read the peak, or else the sample, that has this index."""
    time, side = _get(solve.peaks if is_peak else solve.samples, index)
    row = tape.row_before(time)
    timing_row = row
    if is_peak:
        # A peak at the end of a step may be timed by an update, whose node comes after that of the step.
        step_end = get(tape.t, jnp.minimum(row + 1, tape.last))
        timing_row = jnp.where(side > 0, tape.row_before(step_end), row)

    def read_sample(moving: Equations, point: Point, timing: Point) -> Array:
        equations = solve.equations_with(moving)
        t = implicit.with_derivative(time, get(jnp.asarray(equations.problem.times), index))
        piece = equations.piece(*tape.node(row))
        return step_to(equations, piece, point.t, t, point.y)

    def read_peak(moving: Equations, point: Point, timing: Point) -> Array:
        equations = solve.equations_with(moving)
        t = jnp.where(side == 0, time, get(timing.peak_times, index))
        piece = equations.piece(*tape.node(row))
        y = step_to(equations, piece, point.t, t, point.y)
        after_peak = jnp.where(side == 0, 0, get(timing.after_peaks, index))
        return implicit.maximum(equations, piece, t, y, index, side == 0, solve.order) - after_peak

    is_on_tape = (time >= tape.t[0]) & (is_last_tape | (time < get(tape.t, tape.last)))
    return _Reading(is_on_tape, (row, timing_row), read_peak if is_peak else read_sample)


# The search, made again.


class _RepeatedWindow(NamedTuple):
    """The tape of a window. For second derivatives, its nodes also stand as `points` that have first ones."""

    tape: Tape
    points: Point | None

    def point(self, row: Int[Array, ""], monitors: int) -> Point:
        if self.points is None:
            return Point.at(*self.tape.node(row), monitors)
        return _get(self.points, row)


def _repeat_window(solve: TapedSolve, state: SearchState, monitors: int) -> tuple[SearchState, _RepeatedWindow]:
    """Search the window that starts at a state again, and give the state at its end too.

    A solve of one window needs no search, since it still has its tape.
    """
    equations, start = lax.stop_gradient((solve.equations, state))

    def search_again() -> tuple[SearchState, Tape]:
        window = search.next_window(equations, start)
        return window.state, window.tape

    end, tape = when(solve.windows > 1, search_again, (start, solve.tape))
    if solve.order == 1:
        return end, _RepeatedWindow(tape, None)

    def follow_row(row: Array, carry: tuple[Point, Point]) -> tuple[Point, Point]:
        before, points = carry
        found = Point.at(*tape.node(row + 1), monitors)
        after = implicit.with_derivative(found, _advance(solve, tape, row, solve.moving, before))
        after = select(row < tape.last, after, before)
        return after, _put(points, row + 1, after)

    first = Point.at(state.t, state.y, monitors)
    points = _put(_zero_points(tape, monitors), 0, first)
    last, points = repeat_most(tape.last, follow_row, (first, points))
    return end._replace(t=last.t, y=last.y), _RepeatedWindow(tape, points)


class _Recomputation(NamedTuple):
    """A search on its way from a checkpoint. Its `window` ends at `state`, where the window `next_number` starts."""

    next_number: Int[Array, ""]
    state: SearchState
    window: _RepeatedWindow
    checkpoints: SearchState


def _recompute_window(
    solve: TapedSolve, checkpoints: SearchState, wanted: Int[Array, ""], monitors: int
) -> _Recomputation:
    """Search from the nearest checkpoint up to the window whose number is `wanted`.

    The last window must be asked for first. That search starts at the very beginning, and sets the checkpoints.
    """
    stride = solve.windows // _CHECKPOINTS + 1  # windows from one checkpoint to the next

    def search_window(so_far: _Recomputation) -> _Recomputation:
        slot = so_far.next_number // stride
        is_checkpoint = (so_far.next_number % stride == 0) & (slot < _CHECKPOINTS)
        # The spare last row takes what is not kept.
        slot = jnp.where(is_checkpoint, slot, _CHECKPOINTS)
        state, window = _repeat_window(solve, so_far.state, monitors)
        return _Recomputation(so_far.next_number + 1, state, window, _put(so_far.checkpoints, slot, so_far.state))

    def falls_short(so_far: _Recomputation) -> Bool[Array, ""]:
        has_more_windows = (solve.windows > 1) & so_far.state.running
        lacks_points = (solve.order == 2) & (so_far.next_number == 0)
        return (has_more_windows | lacks_points) & (so_far.next_number <= wanted)

    slot = jnp.where(wanted == _LAST_WINDOW, 0, jnp.minimum(wanted // stride, _CHECKPOINTS - 1))
    points = None if solve.order == 1 else _zero_points(solve.tape, monitors)
    first = _Recomputation(slot * stride, _get(checkpoints, slot), _RepeatedWindow(solve.tape, points), checkpoints)
    return lax.while_loop(falls_short, search_window, first)


# Forward mode.


class _ForwardSweep(NamedTuple):
    """The `state` at which the next window starts, and the tangents so far: of that point, the peaks and samples."""

    goes_on: Bool[Array, ""]
    state: SearchState
    end: Point
    peaks: Float[Array, " monitors"]
    samples: Float[Array, "samples entries"]


def forward(solve: TapedSolve, tangent: Equations) -> Tangents:
    """Give the tangents of a solve's results, from the tangent of its problem."""
    moving = solve.moving
    monitors = len(solve.peak_values)

    def push_window(sweep: _ForwardSweep) -> _ForwardSweep:
        state, window = _repeat_window(solve, sweep.state, monitors)
        tape = window.tape
        is_last_tape = (solve.windows <= 1) | ~state.running

        def push_row(row: Array, carry: tuple[Point, Point]) -> tuple[Point, Point]:
            before, point_tangents = carry
            advance = functools.partial(_advance, solve, tape, row)
            _, after = jax.jvp(advance, (moving, window.point(row, monitors)), (tangent, before))
            after = select(row < tape.last, after, before)
            return after, _put(point_tangents, row + 1, after)

        point_tangents = _put(_zero_points(tape, monitors), 0, sweep.end)
        end, point_tangents = repeat_most(tape.last, push_row, (sweep.end, point_tangents))

        def push_reading(is_peak: bool, index: Array, earlier: Array) -> Array:
            reading = _reading(solve, tape, is_last_tape, is_peak, index)

            def push() -> Array:
                points = [window.point(row, monitors) for row in reading.rows]
                tangents = [_get(point_tangents, row) for row in reading.rows]
                _, change = jax.jvp(reading.read, (moving, *points), (tangent, *tangents))
                return change

            return when(reading.is_on_tape, push, earlier)

        def push_readings(earlier: Array, *, is_peak: bool) -> Array:
            if not len(earlier):
                return earlier
            indices = jnp.arange(len(earlier), dtype=jnp.int32)
            return lax.map(lambda args: push_reading(is_peak, *args), (indices, earlier))

        return _ForwardSweep(
            goes_on=~is_last_tape,
            state=state,
            end=end,
            peaks=push_readings(sweep.peaks, is_peak=True),
            samples=push_readings(sweep.samples, is_peak=False),
        )

    _, start = jax.jvp(functools.partial(_first_point, solve, monitors), (moving,), (tangent,))
    samples = jnp.zeros((len(solve.samples.time), len(start.y)))
    first = _ForwardSweep(jnp.array(True), search.begin(solve.equations), start, jnp.zeros(monitors), samples)
    last = lax.while_loop(lambda sweep: sweep.goes_on, push_window, first)
    return Tangents(Node(last.end.t, last.end.y), last.peaks, last.samples)


# Reverse mode.


class _Cotangents(NamedTuple):
    """The cotangent of a `point`, or of each point of a tape, and the sum so far of those of the `problem`."""

    point: Point
    problem: Equations


class _SurfaceSweep(NamedTuple):
    """A sweep back over the surfaces at the end of a row. `surface` is the index of the next one, or -1.

    `point` is the cotangent of the point after that surface, and `row` sums those of the problem and the row's start.
    """

    surface: Int[Array, ""]
    point: Point
    row: tuple[Equations, Point]


class _BackwardSweep(NamedTuple):
    """The number of the `window` to pull back next, or -1, and the `cotangents` at its end."""

    window: Int[Array, ""]
    checkpoints: SearchState
    cotangents: _Cotangents


class _RowSweep(NamedTuple):
    """The `row` of a tape to pull back next, or -1, and the `cotangents` at its end."""

    row: Int[Array, ""]
    cotangents: _Cotangents


def _pull_update(
    solve: TapedSolve, window: _RepeatedWindow, row: Int[Array, ""], is_live: Bool[Array, ""], end_cotangent: Point
) -> _Cotangents:
    """Do as `_pull_step` does, for a row of updates. That meets no surfaces."""
    start = window.point(row, len(end_cotangent.peak_times))
    _, pull_back = jax.vjp(lambda *inputs: _replay(solve, window.tape, row, *inputs).update(), solve.moving, start)
    problem_cotangent, start_cotangent = pull_back(end_cotangent)
    return _Cotangents(start_cotangent, problem_cotangent)


def _pull_step(
    solve: TapedSolve, window: _RepeatedWindow, row: Int[Array, ""], is_live: Bool[Array, ""], end_cotangent: Point
) -> _Cotangents:
    """Give the cotangents of the point before a row and of the problem, from that of the point after it.

    The loop over the row's surfaces has no reverse mode, so they are pulled back one at a time, and then its step.
    """
    moving = solve.moving
    monitors = len(end_cotangent.peak_times)
    start = window.point(row, monitors)
    replay_from = functools.partial(_replay, solve, window.tape, row)
    replay = replay_from(moving, start)
    met = replay.surfaces_met(is_live)
    is_met = met.flags

    def pull_surface(sweep: _SurfaceSweep) -> _SurfaceSweep:
        # The points between the surfaces differ only in their derivatives, which only the second order needs.
        point = Point.at(*replay.end, monitors) if solve.order == 1 else replay.cross_until(arrival, met, sweep.surface)

        def cross(row_inputs: tuple[Equations, Point], point: Point) -> Point:
            return replay_from(*row_inputs).cross(point, met, sweep.surface)

        _, pull_crossing = jax.vjp(cross, (moving, start), point)
        row_cotangent, point_cotangent = pull_crossing(sweep.point)
        return _SurfaceSweep(last_before(is_met, sweep.surface), point_cotangent, _add(sweep.row, row_cotangent))

    arrival, pull_arrival = jax.vjp(lambda row_inputs: replay_from(*row_inputs).step(), (moving, start))
    first = _SurfaceSweep(last_before(is_met, len(is_met)), end_cotangent, _zeros_like((moving, start)))
    surfaces = lax.while_loop(lambda sweep: sweep.surface >= 0, pull_surface, first)
    (by_arrival,) = pull_arrival(surfaces.point)
    problem_cotangent, start_cotangent = _add(surfaces.row, by_arrival)
    return _Cotangents(start_cotangent, problem_cotangent)


def _pull_rows(
    solve: TapedSolve, window: _RepeatedWindow, add_seed: Callable[[Array, Point], Point], at_end: _Cotangents
) -> _Cotangents:
    """Carry the cotangents from the last point of a window to its first. `add_seed` adds a row's own to a point's."""
    tape = window.tape

    def pull_row(pull: Callable[..., _Cotangents], row: Array, is_live: Array, after: _Cotangents) -> _Cotangents:
        pulled = pull(solve, window, jnp.maximum(row, 0), is_live, after.point)
        point = select(is_live, add_seed(row, pulled.point), after.point)
        # The sum so far is only added to, and never chosen, so that a kernel can keep it in place.
        by_row = select(is_live, pulled.problem, _zeros_like(pulled.problem))
        return _Cotangents(point, _add(after.problem, by_row))

    def pull_next_step(rows_done: Array, after: _Cotangents) -> _Cotangents:
        row = tape.last - 1 - rows_done
        return pull_row(_pull_step, row, row >= 0, after)

    if solve.equations.due_updates(*solve.equations.start()) is None:
        return repeat_most(tape.last, pull_next_step, at_end)

    def pull_run(sweep: _RowSweep, *, of_updates: bool) -> _RowSweep:
        """Pull back rows for as long as they are of one kind."""

        def is_due(sweep: _RowSweep) -> Bool[Array, ""]:
            is_update = get(tape.reached, sweep.row + 1) == BY_UPDATE
            return (sweep.row >= 0) & (is_update == of_updates)

        def pull_next(sweep: _RowSweep) -> _RowSweep:
            is_live = is_due(sweep)
            before = pull_row(_pull_update if of_updates else _pull_step, sweep.row, is_live, sweep.cotangents)
            return _RowSweep(sweep.row - is_live, before)

        return while_any(is_due, pull_next, sweep)

    # An update may cost far more than a step. As in the search, the cases of a batch wait and take it together.
    def pull_steps_and_updates(sweep: _RowSweep) -> _RowSweep:
        return pull_run(pull_run(sweep, of_updates=False), of_updates=True)

    return while_any(lambda sweep: sweep.row >= 0, pull_steps_and_updates, _RowSweep(tape.last - 1, at_end)).cotangents


def backward(solve: TapedSolve, cotangents: Tangents) -> Equations:
    """Give the cotangent of a solve's problem, from the cotangents of its results."""
    moving = solve.moving
    monitors = 0 if cotangents.peaks is None else len(solve.peak_values)
    # The cotangents of the peaks and of the samples, if there are any, by whether they are those of the peaks.
    reading_cotangents = {
        is_peak: given
        for is_peak, given in [(True, cotangents.peaks), (False, cotangents.samples)]
        if given is not None and len(given)
    }

    def pull_window(sweep: _BackwardSweep) -> _BackwardSweep:
        recomputed = _recompute_window(solve, sweep.checkpoints, sweep.window, monitors)
        window = recomputed.window
        tape = window.tape

        def pull_reading(is_peak: bool, index: Array, so_far: _Cotangents) -> _Cotangents:
            reading = _reading(solve, tape, sweep.window == _LAST_WINDOW, is_peak, index)
            point, timing = (window.point(row, monitors) for row in reading.rows)

            def pull() -> tuple[Equations, Point, Point]:
                _, pull_back = jax.vjp(reading.read, moving, point, timing)
                return pull_back(get(reading_cotangents[is_peak], index))

            by_problem, *by_points = when(reading.is_on_tape, pull, _zeros_like((moving, point, timing)))
            seeds = so_far.point
            for row, by_point in zip(reading.rows, by_points, strict=True):
                seeds = _put(seeds, row, _add(_get(seeds, row), by_point))
            return _Cotangents(seeds, _add(so_far.problem, by_problem))

        # The peaks and the samples seed the points from which they are read.
        seeded = _Cotangents(_zero_points(tape, monitors), sweep.cotangents.problem)
        for is_peak, given in reading_cotangents.items():
            pull_one = functools.partial(pull_reading, is_peak)
            seeded = lax.fori_loop(jnp.int32(0), jnp.int32(len(given)), pull_one, seeded)

        def add_seed(row: Array, point_cotangent: Point) -> Point:
            return _add(point_cotangent, _get(seeded.point, row)) if reading_cotangents else point_cotangent

        # The window that has just been pulled back has the number next_number - 1.
        window_before = recomputed.next_number - 2
        at_end = _Cotangents(add_seed(tape.last, sweep.cotangents.point), seeded.problem)
        return _BackwardSweep(window_before, recomputed.checkpoints, _pull_rows(solve, window, add_seed, at_end))

    start = search.begin(solve.equations)
    checkpoints = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_CHECKPOINTS + 1, *leaf.shape)), start)
    given_at_end = {name: given for name, given in cotangents.end._asdict().items() if given is not None}
    end_cotangent = _zeros_like(Point.at(start.t, start.y, monitors))._replace(**given_at_end)
    first = _BackwardSweep(jnp.int32(_LAST_WINDOW), checkpoints, _Cotangents(end_cotangent, _zeros_like(moving)))
    at_start = lax.while_loop(lambda sweep: sweep.window >= 0, pull_window, first).cotangents

    _, pull_first_point = jax.vjp(functools.partial(_first_point, solve, monitors), moving)
    (by_first_point,) = pull_first_point(at_start.point)
    return _add(at_start.problem, by_first_point)
