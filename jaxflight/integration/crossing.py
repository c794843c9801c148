"""The derivatives at a node where pieces end, updates are due or the solve ends, however many of those coincide.

A step is differentiated up to a fixed time. Each *surface* that lies there is then met in turn: the point slides along
the equations to that surface, and only what the surface decides is switched. A slide has no length, so it changes no
value. Its derivative is the jump condition of the surface g = 0,

    dt += s,  dy += f s,  with  s = -dg / (∂g/∂t + ∂g/∂y f),

where f is the rate with the surfaces before it switched and the others not yet. If the flight is differentiable there,
the order does not matter. If it is not, the result is the derivative for one of the orders.

The order is the edges of the piece, and then the ending or the updates. So whatever follows the node, in this solve or
in the next, finds each edge passed, as its own values do.

An edge may also lie at the start of a solve. If its clock starts there too, as for an ignition with no delay, it is
passed just after the start, since it can only come later. Otherwise the solve before has passed it. The point then
stays where it is, but the edge may still be the cause of a peak or of an ending, and so give that its time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxflight.core.numerics import roundoff
from jaxflight.integration import events, implicit
from jaxflight.integration.equations import Equations, Real, Vector
from jaxflight.integration.masks import select, when
from jaxflight.integration.system import RUNNING, Piece
from jaxflight.integration.tape import AT_DEADLINE, BY_JUMP


class Point(NamedTuple):
    """A node, with the times of two kinds of cause. All its times are equal, and differ only in their derivatives.

    Attributes:
        t: The time of the state.
        y: The state.
        ending_time: The time of the surface at which a condition has jumped past its level, if one has.
        peak_times: For each monitor, the time of the surface at which it has reached its peak, if it has here.
    """

    t: Real
    y: Vector
    ending_time: Real
    peak_times: Float[Array, " monitors"]

    @classmethod
    def at(cls, t: Real, y: Vector, monitors: int) -> "Point":
        return cls(t, y, t, jnp.broadcast_to(t, (monitors,)))


class Peaks(NamedTuple):
    """The highest value of each monitor, and whether that lies at the end of a step and not at the start of one."""

    value: Float[Array, " monitors"]
    ends_a_step: Bool[Array, " monitors"]


class _PieceSurface(NamedTuple):
    """One of the surfaces of a piece. They are its edges, its events, its deadline and the time of a jump."""

    equations: Equations
    piece: Piece
    jump_time: Real
    number: Int[Array, ""]

    def height(self, t: Real, y: Vector) -> Real:
        edges = self.equations.edges(self.piece, t, y)
        endings = self.equations.event_functions(self.piece, t, y)[0]
        waits = jnp.stack([self.piece.deadline - t, self.jump_time - t])
        return events.entry(jnp.concatenate([edges, endings, waits]), self.number)


class _TimeSurface(NamedTuple):
    time: Real

    def height(self, t: Real, y: Vector) -> Real:
        return self.time - t


def surfaces_met(
    equations: Equations, piece: Piece, t: Real, y: Vector, ending: Int[Array, ""]
) -> Bool[Array, " surfaces"]:
    """Flag the surfaces of a piece that a step has met at its end. `ending` is as the tape has it."""
    equations, piece, t, y = lax.stop_gradient((equations, piece, t, y))
    event_count = len(equations.event_functions(piece, t, y)[0])
    endings = jnp.array([*range(event_count), AT_DEADLINE, BY_JUMP], jnp.int32)
    return jnp.concatenate([equations.edges(piece, t, y) <= 0, endings == ending])


class Arrival(NamedTuple):
    """What a point has come to: the `piece` that it leaves, and which surfaces of that it has `met`.

    Attributes:
        follows_step: Whether a step has led here, and not another row at the same time.
        is_start: Whether this is the start of the solve, so that `piece` is that of the moment before.
    """

    piece: Piece
    met: Bool[Array, " surfaces"]
    follows_step: Bool[Array, ""]
    is_start: Bool[Array, ""]


def cross(
    equations: Equations, arrival: Arrival, point: Point, index: Int[Array, ""], peaks: Peaks, order: int
) -> Point:
    """Slide a point to one of the surfaces that it has met. Those with a lower index have been passed."""
    piece, met, follows_step, is_start = arrival
    places = lax.iota(jnp.int32, len(met))
    edge_count = len(equations.edges(piece, point.t, point.y))
    # Only a second derivative needs the derivatives of the rates.
    held, (before, t, y) = equations, (piece, point.t, point.y)
    if order == 1:
        held, (before, t, y) = lax.stop_gradient((held, (before, t, y)))
    unpassed, is_inherited = (met & (places >= index))[:edge_count], jnp.array(False)
    may_start_on_edge = edge_count > 0 and equations.problem.notes_start
    if may_start_on_edge:
        is_new = held.new_edges(before, t, y)
        is_inherited = is_start & ~(is_new & (places[:edge_count] == index)).any()
        # A new edge comes after all that the solve before has passed, whatever their order here.
        unpassed &= is_new | is_inherited | ~is_start
    current = held.piece_between(before, unpassed, t, y) if edge_count else before
    along = select(is_inherited, held.piece(t, y), current) if may_start_on_edge else current
    surface = _PieceSurface(equations, piece, point.ending_time, index)
    slid_t, slid_y = implicit.slide(equations, along, surface, point.t, point.y, order)

    # Nothing can have happened between a step and the first of its surfaces.
    is_first = follows_step & ~(met & (places < index)).any()
    may_be_settled = None if equations.problem.smooth else ~is_first
    slid = _with_causes(equations, current, point._replace(t=slid_t, y=slid_y), peaks, may_be_settled)
    return select(is_inherited, slid._replace(t=point.t, y=point.y), slid)


def update(equations: Equations, point: Point, peaks: Peaks, order: int) -> Point:
    """Make the updates that are due, each at its own time."""
    first = point
    times = equations.update_times(first.t, first.y)
    due = equations.due(first.t, first.y)
    assert due is not None

    def update_one(updater: int, point: Point) -> Point:
        # An update that is overdue is made when its phase starts, whatever its own time.
        is_on_time = times[updater] >= first.t - 4 * roundoff() * jnp.abs(first.t)
        surface = _TimeSurface(jnp.where(is_on_time, times[updater], point.t))
        piece = equations.piece(point.t, point.y)
        t, y = implicit.slide(equations, piece, surface, point.t, point.y, order)
        point = _with_causes(equations, piece, point._replace(t=t, y=y), peaks, jnp.array(True))
        return point._replace(y=equations.update(updater, t, y, first.y))

    if len(due) == 1:
        return update_one(0, point)
    for updater in range(len(due)):
        point = when(due[updater], lambda updater=updater, point=point: update_one(updater, point), point)
    return point


def _with_causes(
    equations: Equations, piece: Piece, point: Point, peaks: Peaks, may_be_settled: Bool[Array, ""] | None
) -> Point:
    """Take the surface that a point has slid to for the cause of whatever has not yet happened in `piece`."""
    nothing = jnp.array(False), jnp.zeros(len(point.peak_times), bool)
    has_ended, has_peaked = nothing
    if may_be_settled is not None:
        fixed = lax.stop_gradient((equations, piece, point.t, point.y, peaks))
        has_ended, has_peaked = when(may_be_settled, lambda: _settled(*fixed), nothing)
    return point._replace(
        ending_time=jnp.where(has_ended, point.ending_time, point.t),
        peak_times=jnp.where(has_peaked, point.peak_times, point.t),
    )


def _settled(
    equations: Equations, piece: Piece, t: Real, y: Vector, peaks: Peaks
) -> tuple[Bool[Array, ""], Bool[Array, " monitors"]]:
    """Say whether the solve has ended in this piece, and whether each monitor has passed its peak."""
    rate = equations.rates(piece, t, y)
    has_ended = events.already_ended(piece, t, rate, *equations.event_functions_along(piece, t, y, rate)) != RUNNING
    if not len(peaks.value):
        return has_ended, jnp.zeros(0, bool)
    value, slope = equations.monitors_along(piece, t, y, rate)
    is_at_peak = value >= peaks.value - events.resolution(equations.problem.tolerance) * jnp.abs(peaks.value)
    # A peak that starts a step is still to come while the monitor is lower. One that ends a step is over by then.
    return has_ended, jnp.where(is_at_peak, slope <= 0, peaks.ends_a_step)
