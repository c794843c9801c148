"""Derivatives of a solve, in forward and in reverse mode, from its tape.

The steps are found with no derivative and then held fixed, except that a node on a boundary moves with that
boundary, and that the end of a nearly singular step moves with its start.

Only a window of steps is on tape at a time. A solve that needs several is searched again, from checkpoints, so memory
does not grow with its length. That search may round otherwise and take other steps, so it is used whole.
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
from jaxflight.integration.masks import repeat_most, select, when
from jaxflight.integration.replay import Row, piece_of_row
from jaxflight.integration.stepping import step_to
from jaxflight.integration.tape import AT_START, Node, Tape, get, put

_CHECKPOINTS = 32
_LAST = jnp.iinfo(jnp.int32).max


class SavePoints(NamedTuple):
    """Where derivatives are wanted: at a fixed `time`, or on the start (`side` -1) or the end (1) of its step."""

    time: Float[Array, " places"]
    side: Int[Array, " places"]


class Solved(eqx.Module):
    """A solve, with the last of its `windows` on `tape`. Derivatives are taken by the arrays that `moves` flags.

    They are right to the given `order`: with 2, `forward` and `backward` may themselves be differentiated.
    """

    equations: Equations
    tape: Tape
    windows: Int[Array, ""]
    peaks: SavePoints
    samples: SavePoints
    peak_values: Float[Array, " monitors"]
    first_rate: Float[Array, " integrated"] | None  # if the tape has a row for the start
    moves: tuple[bool, ...] = eqx.field(static=True, default=())
    order: int = eqx.field(static=True, default=1)

    def moving_by(self, moves: tuple[bool, ...]) -> "Solved":
        return replace(self, moves=moves)

    def about(self, tangent: Equations) -> "Solved":
        return self.moving_by(tuple(array is not None for array in tangent.arrays))

    @property
    def moving(self) -> Equations:
        pairs = zip(self.equations.arrays, self.moves, strict=True)
        return self.equations.with_arrays(array if flag else None for array, flag in pairs)

    def whole(self, moving: Equations) -> Equations:
        pairs = zip(moving.arrays, self.equations.arrays, strict=True)
        return moving.with_arrays(fixed if array is None else array for array, fixed in pairs)

    def to_second_order(self, moving: Equations) -> "Solved":
        return replace(self, equations=self.whole(moving), order=2)


class Tangents(NamedTuple):
    """The tangents of a solve's results, or their cotangents. In those, None stands for zeros."""

    end: Node
    peaks: Float[Array, " monitors"] | None
    samples: Float[Array, "samples entries"] | None


# From the equations, the point before a place and the point that times a peak there, to what is wanted at the place.
_Visit = Callable[[Equations, Point, Point], Array]
# The cotangents of points and of the problem; and before those, the window to come and the checkpoints.
_Pulled = tuple[Point, Equations]
_Backward = tuple[Array, search.Progress, Point, Equations]
_Tree = TypeVar("_Tree")


class _Window(NamedTuple):
    """A tape. For second derivatives, its nodes also stand as `points` that have first ones."""

    tape: Tape
    points: Point | None

    def point(self, row: Int[Array, ""], monitors: int) -> Point:
        return Point.at(*self.tape.node(row), monitors) if self.points is None else _get(self.points, row)


def _row(solved: Solved, tape: Tape, row: Int[Array, ""], moving: Equations, start: Point) -> Row:
    # Reverse mode follows no peaks unless they have cotangents.
    count = len(start.peak_times)
    peaks = Peaks(solved.peak_values[:count], solved.peaks.side[:count] > 0)
    equations = solved.whole(moving)
    reached = get(tape.reached, row + 1)
    solve_start = None if solved.first_rate is None else SolveStart(reached == AT_START, solved.first_rate)
    piece = piece_of_row(equations, start, solve_start)
    return Row(equations, piece, start, tape.node(row + 1), reached, solve_start, peaks, solved.order)


def _advance(solved: Solved, tape: Tape, row: Int[Array, ""], moving: Equations, start: Point) -> Point:
    """The point after `row`, as a function of the problem and of the point before."""
    return _row(solved, tape, row, moving, start).finish(is_live=row < tape.last)


def _next_window(solved: Solved, progress: search.Progress, monitors: int) -> tuple[search.Progress, _Window]:
    """Search the next window again."""
    equations, start = lax.stop_gradient((solved.equations, progress))
    end, tape = when(solved.windows > 1, lambda: search.next_window(equations, start)[:2], (start, solved.tape))
    if solved.order == 1:
        return end, _Window(tape, None)

    def follow(row: Array, carry: tuple[Point, Point]) -> tuple[Point, Point]:
        before, points = carry
        found = Point.at(*tape.node(row + 1), monitors)
        point = implicit.with_derivative(found, _advance(solved, tape, row, solved.moving, before))
        point = select(row < tape.last, point, before)
        return point, _put(points, row + 1, point)

    first = Point.at(progress.t, progress.y, monitors)
    last, points = repeat_most(tape.last, follow, (first, _put(_rows_like(tape, monitors), 0, first)))
    return end._replace(t=last.t, y=last.y), _Window(tape, points)


def _visit(
    solved: Solved, tape: Tape, is_last: Bool[Array, ""], monitored: bool, index: Int[Array, ""]
) -> tuple[Bool[Array, ""], tuple[Array, Array], _Visit]:
    """Whether a peak or a sample lies on this tape, the rows of the two points that it needs, and the way from them."""
    time, side = (get(each, index) for each in (solved.peaks if monitored else solved.samples))
    row = tape.row_before(time)
    timing_row = row
    if monitored:
        # A peak at the end of a step may be timed by an update, whose node comes after that of the step.
        step_end = get(tape.t, jnp.minimum(row + 1, tape.last))
        timing_row = jnp.where(side > 0, tape.row_before(step_end), row)

    def visit(moving: Equations, point: Point, timing: Point) -> Array:
        equations = solved.whole(moving)
        if monitored:
            end = jnp.where(side == 0, time, get(timing.peak_times, index))
        else:
            end = implicit.with_derivative(time, get(jnp.asarray(equations.problem.times), index))
        piece = equations.piece(*tape.node(row))
        y = step_to(equations, piece, point.t, end, point.y)
        if not monitored:
            return y
        after_peak = jnp.where(side == 0, 0, get(timing.after_peaks, index))
        return implicit.maximum(equations, piece, end, y, index, side == 0, solved.order) - after_peak

    is_here = (time >= tape.t[0]) & (is_last | (time < get(tape.t, tape.last)))
    return is_here, (row, timing_row), visit


def _rows_like(tape: Tape, monitors: int) -> Point:
    times = jnp.zeros_like(tape.t)
    of_monitors = jnp.zeros((len(times), monitors), times.dtype)
    return Point(times, jnp.zeros_like(tape.y), times, of_monitors, of_monitors)


def _start(solved: Solved, monitors: int, moving: Equations) -> Point:
    return Point.at(*solved.whole(moving).start(), monitors)


def _get(rows: _Tree, row: Int[Array, ""] | int) -> _Tree:
    return jax.tree.map(lambda each: get(each, row), rows)


def _put(rows: _Tree, row: Int[Array, ""] | int, values: _Tree) -> _Tree:
    return jax.tree.map(lambda each, value: put(each, row, value), rows, values)


def _add(a: _Tree, b: _Tree) -> _Tree:
    return jax.tree.map(jnp.add, a, b)


def _zeros_like(tree: _Tree) -> _Tree:
    return jax.tree.map(jnp.zeros_like, tree)


class _Forward(NamedTuple):
    """The tangents of the last point so far, and of the peaks and the samples."""

    goes_on: Bool[Array, ""]
    progress: search.Progress
    end: Point
    peaks: Float[Array, " monitors"]
    samples: Float[Array, "samples entries"]


def forward(solved: Solved, tangent: Equations) -> Tangents:
    moving, monitors = solved.moving, len(solved.peak_values)

    def through_window(so_far: _Forward) -> _Forward:
        progress, window = _next_window(solved, so_far.progress, monitors)
        tape = window.tape
        is_last = (solved.windows <= 1) | ~progress.running

        def push(row: Array, carry: tuple[Point, Point]) -> tuple[Point, Point]:
            before, points = carry
            advance = functools.partial(_advance, solved, tape, row)
            after = jax.jvp(advance, (moving, window.point(row, monitors)), (tangent, before))[1]
            after = select(row < tape.last, after, before)
            return after, _put(points, row + 1, after)

        end, points = repeat_most(tape.last, push, (so_far.end, _put(_rows_like(tape, monitors), 0, so_far.end)))

        def visited(monitored: bool, old: Array) -> Array:
            def one(index: Array, old: Array) -> Array:
                is_here, rows, visit = _visit(solved, tape, is_last, monitored, index)

                def pushed() -> Array:
                    primals = moving, *(window.point(row, monitors) for row in rows)
                    return jax.jvp(visit, primals, (tangent, *(_get(points, row) for row in rows)))[1]

                return when(is_here, pushed, old)

            return lax.map(lambda args: one(*args), (jnp.arange(len(old), dtype=jnp.int32), old)) if len(old) else old

        return _Forward(~is_last, progress, end, visited(True, so_far.peaks), visited(False, so_far.samples))

    start = jax.jvp(functools.partial(_start, solved, monitors), (moving,), (tangent,))[1]
    samples = jnp.zeros((len(solved.samples.time), len(start.y)))
    first = _Forward(jnp.array(True), search.begin(solved.equations), start, jnp.zeros(monitors), samples)
    last = lax.while_loop(lambda so_far: so_far.goes_on, through_window, first)
    return Tangents(Node(last.end.t, last.end.y), last.peaks, last.samples)


class _Recomputed(NamedTuple):
    """`window` is the one before number `upcoming`, which starts at `progress`."""

    upcoming: Int[Array, ""]
    progress: search.Progress
    window: _Window
    checkpoints: search.Progress


def _recomputed(solved: Solved, checkpoints: search.Progress, wanted: Int[Array, ""], monitors: int) -> _Recomputed:
    """The window of that number. The last must be asked for first, which sets the checkpoints."""
    stride = solved.windows // _CHECKPOINTS + 1

    def one_more(recomputed: _Recomputed) -> _Recomputed:
        slot = recomputed.upcoming // stride
        # The spare last row takes what is not kept.
        slot = jnp.where((recomputed.upcoming % stride == 0) & (slot < _CHECKPOINTS), slot, _CHECKPOINTS)
        progress, window = _next_window(solved, recomputed.progress, monitors)
        return _Recomputed(
            recomputed.upcoming + 1, progress, window, _put(recomputed.checkpoints, slot, recomputed.progress)
        )

    def falls_short(recomputed: _Recomputed) -> Bool[Array, ""]:
        unknown = (solved.windows > 1) & recomputed.progress.running
        return (unknown | ((solved.order == 2) & (recomputed.upcoming == 0))) & (recomputed.upcoming <= wanted)

    slot = jnp.where(wanted == _LAST, 0, jnp.minimum(wanted // stride, _CHECKPOINTS - 1))
    window = _Window(solved.tape, None if solved.order == 1 else _rows_like(solved.tape, monitors))
    return lax.while_loop(
        falls_short, one_more, _Recomputed(slot * stride, _get(checkpoints, slot), window, checkpoints)
    )


def _pull_row(solved: Solved, window: _Window, row: Int[Array, ""], is_live: Bool[Array, ""], of_end: Point) -> _Pulled:
    """The cotangents of the point before a row and of the problem, from that of the point after it."""
    moving, monitors = solved.moving, len(of_end.peak_times)
    start = window.point(row, monitors)
    row_of = functools.partial(_row, solved, window.tape, row)
    this = row_of(moving, start)
    met = this.surfaces_met(is_live)
    flags = met.flags

    def pull_surface(
        carry: tuple[Array, Point, tuple[Equations, Point]],
    ) -> tuple[Array, Point, tuple[Equations, Point]]:
        index, of_point, total = carry
        # The points between the surfaces differ only in their derivatives.
        point = Point.at(*this.end, monitors) if solved.order == 1 else this.cross_until(arrival, met, index)

        def cross(given: tuple[Equations, Point], point: Point) -> Point:
            return row_of(*given).cross(point, met, index)

        more, of_point = jax.vjp(cross, (moving, start), point)[1](of_point)
        return last_before(flags, index), of_point, _add(total, more)

    arrival, pull_arrival = jax.vjp(lambda given: row_of(*given).arrive(), (moving, start))
    first = last_before(flags, len(flags)), of_end, _zeros_like((moving, start))
    _, of_arrival, by_surfaces = lax.while_loop(lambda carry: carry[0] >= 0, pull_surface, first)
    of_moving, of_start = _add(by_surfaces, *pull_arrival(of_arrival))
    return of_start, of_moving


def backward(solved: Solved, cotangents: Tangents) -> Equations:
    moving = solved.moving
    monitors = 0 if cotangents.peaks is None else len(solved.peak_values)

    def through_window(carry: _Backward) -> _Backward:
        wanted, checkpoints, of_end, total = carry
        upcoming, _, window, checkpoints = _recomputed(solved, checkpoints, wanted, monitors)
        tape = window.tape

        def pull_place(monitored: bool, of_places: Array, index: Array, carry: _Pulled) -> _Pulled:
            seeds, total = carry
            is_here, rows, visit = _visit(solved, tape, wanted == _LAST, monitored, index)
            primals = moving, *(window.point(row, monitors) for row in rows)
            more, *of_points = when(
                is_here, lambda: jax.vjp(visit, *primals)[1](get(of_places, index)), _zeros_like(primals)
            )
            for row, of_point in zip(rows, of_points, strict=True):
                seeds = _put(seeds, row, _add(_get(seeds, row), of_point))
            return seeds, _add(total, more)

        seeds, kinds = _rows_like(tape, monitors), [(True, cotangents.peaks), (False, cotangents.samples)]
        kinds = [(monitored, of_places) for monitored, of_places in kinds if of_places is not None and len(of_places)]
        for monitored, of_places in kinds:
            pull = functools.partial(pull_place, monitored, of_places)
            seeds, total = lax.fori_loop(jnp.int32(0), jnp.int32(len(of_places)), pull, (seeds, total))

        def seeded(row: Array, of_point: Point) -> Point:
            return _add(of_point, _get(seeds, row)) if kinds else of_point

        def pull_step(back: Array, carry: _Pulled) -> _Pulled:
            row = tape.last - 1 - back
            of_start, more = _pull_row(solved, window, jnp.maximum(row, 0), row >= 0, carry[0])
            return select(row >= 0, (seeded(row, of_start), _add(carry[1], more)), carry)

        return upcoming - 2, checkpoints, *repeat_most(tape.last, pull_step, (seeded(tape.last, of_end), total))

    start = search.begin(solved.equations)
    checkpoints = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (_CHECKPOINTS + 1, *leaf.shape)), start)
    of_end = _zeros_like(Point.at(start.t, start.y, monitors))
    given = {name: cotangent for name, cotangent in cotangents.end._asdict().items() if cotangent is not None}
    first = jnp.int32(_LAST), checkpoints, of_end._replace(**given), _zeros_like(moving)
    *_, of_start, total = lax.while_loop(lambda carry: carry[0] >= 0, through_window, first)
    return _add(total, *jax.vjp(functools.partial(_start, solved, monitors), moving)[1](of_start))
