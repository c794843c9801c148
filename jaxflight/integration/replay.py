"""This module takes one recorded step again as a function of the problem, so that `adjoint.py` can differentiate it.

The record is the *tape*. Each of its *rows* leads to a *node*, a time and a state, by a step or by updates (scheduled
jumps of the state). `crossing.py` explains the *surfaces*, the events that lie at a node.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxflight.core.numerics import is_double, rounding_margin, tiny
from jaxflight.integration import crossing, events, implicit
from jaxflight.integration.crossing import Arrival, Peaks, Point, SolveStart, SurfacesMet
from jaxflight.integration.equations import Equations, with_held
from jaxflight.integration.masks import select
from jaxflight.integration.stepping import step_to
from jaxflight.integration.system import Piece
from jaxflight.integration.tape import BY_UPDATE, Node

# To find the smooth piece that came before a solve, its first state is moved back by this time. That is more than a
# step overshoots the edge of a piece.
_MOMENT_IN_DOUBLE = 1e-7  # s
_MOMENT_IN_SINGLE = 1e-2  # s


def piece_of_row(equations: Equations, start: Point, solve_start: SolveStart | None) -> Piece:
    """Give the piece of the step from a point, or for the row of the solve's start that of the moment before."""
    t, y = start.t, start.y
    if solve_start is None:
        return equations.piece(t, y)
    is_here, rate = solve_start
    t_before = t - lax.stop_gradient(rounding_margin(t) + tiny())
    moment = _MOMENT_IN_DOUBLE if is_double() else _MOMENT_IN_SINGLE
    y_before = with_held(y[: len(rate)] - moment * rate, y)
    return equations.piece(jnp.where(is_here, t_before, t), jnp.where(is_here, y_before, y))


class RowReplay(NamedTuple):
    """The way from the point `start` to the node `end`: a step or the updates, and then the surfaces that it has met.

    Attributes:
        equations: The problem, with all of its arrays.
        piece: What `piece_of_row` gives for it.
        start: The point before.
        end: The node after, as the search has found it.
        reached: How the search has reached that node.
        solve_start: None unless the tape has a row for the start of the solve.
        peaks: The peaks of the whole solve.
        order: The order to which the derivatives are to be right.
    """

    equations: Equations
    piece: Piece
    start: Point
    end: Node
    reached: Int[Array, ""]
    solve_start: SolveStart | None
    peaks: Peaks
    order: int

    def arrive(self) -> Point:
        """Give the point at the end of the row, before any surface is crossed."""
        if self.equations.due_updates(self.start.t, self.start.y) is None:
            return self.step()
        return lax.cond(self.reached == BY_UPDATE, self.update, self.step)

    def update(self) -> Point:
        """Do as `arrive` does, for a row of updates."""
        return crossing.update(self.equations, self.start, self.peaks, self.order)

    @property
    def _has_length(self) -> Bool[Array, ""]:
        return self.end.t > self.start.t

    def step(self) -> Point:
        """Do as `arrive` does, for any other row."""
        start = self.start
        t, found_y = lax.stop_gradient(self.end)
        is_nearly_singular = self.equations.problem.system.is_nearly_singular(start.t, tuple(start.y))
        if is_nearly_singular is not None:
            # The error of such a step is small, but its derivative by the step's length is not. So the length is kept.
            t = implicit.with_derivative(t, jnp.where(is_nearly_singular, start.t, 0))
        y = step_to(self.equations, self.piece, start.t, t, start.y)
        # Keep the search's value, with this step's derivatives. This step's own value may fall short of an edge.
        end = Point.at(t, implicit.with_derivative(found_y, y), len(start.peak_times))
        return select(self._has_length, end, start)

    def surfaces_met(self, is_live: Bool[Array, ""]) -> SurfacesMet:
        """Flag the surfaces at the end of the row. One that is not live, as past the end of a tape, meets none."""
        met = crossing.surfaces_met(self.equations, self.piece, *self.end, self.reached)
        return met.only_if(is_live & (self.reached != BY_UPDATE))

    def cross(self, point: Point, met: SurfacesMet, index: Int[Array, ""]) -> Point:
        arrival = Arrival(self.piece, met, self._has_length, self.solve_start)
        return crossing.cross(self.equations, arrival, point, index, self.peaks, self.order)

    def cross_until(self, point: Point, met: SurfacesMet, stop: Int[Array, ""] | int) -> Point:
        """Cross each surface that is met and whose index is below `stop`. It has no derivative in reverse mode."""
        flags = met.flags

        def cross_one(carry: tuple[Array, Point]) -> tuple[Array, Point]:
            index, point = carry
            return events.first_after(flags, index), self.cross(point, met, index)

        first = events.first_true(flags), point
        _, crossed = lax.while_loop(lambda carry: carry[0] < stop, cross_one, first)
        return crossed

    def finish(self, is_live: Bool[Array, ""]) -> Point:
        """Give the point at the end of the row, once all of its surfaces are crossed."""
        met = self.surfaces_met(is_live)
        return self.cross_until(self.arrive(), met, len(met.flags))
