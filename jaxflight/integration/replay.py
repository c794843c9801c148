"""One row of a tape, taken again as a function of the problem, so that it can be differentiated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxflight.core.numerics import is_double, roundoff, tiny
from jaxflight.integration import crossing, events, implicit
from jaxflight.integration.crossing import Arrival, Peaks, Point
from jaxflight.integration.equations import Equations, Vector, with_held
from jaxflight.integration.masks import select
from jaxflight.integration.stepping import step_to
from jaxflight.integration.system import Piece
from jaxflight.integration.tape import AT_START, BY_UPDATE, Node


class Row(NamedTuple):
    """The way from the point `start` to the node `end`: a step or the updates, and then the surfaces that it has `met`.

    Attributes:
        equations: The problem, with all of its arrays.
        start: The point before.
        end: The node after, as the search has found it.
        reached: How the search has reached that node.
        first_rate: The rate at the start of the solve, if the tape has a row for that.
        peaks: The peaks of the whole solve.
        order: The order to which the derivatives are to be right.
    """

    equations: Equations
    start: Point
    end: Node
    reached: Int[Array, ""]
    first_rate: Vector | None
    peaks: Peaks
    order: int

    def arrive(self) -> Point:
        """Give the point at the end of the row, before any surface is crossed."""
        if self.equations.due(self.start.t, self.start.y) is None:
            return self._step()
        return lax.cond(self.reached == BY_UPDATE, self._update, self._step)

    def _update(self) -> Point:
        return crossing.update(self.equations, self.start, self.peaks, self.order)

    @property
    def _has_length(self) -> Bool[Array, ""]:
        return self.end.t > self.start.t

    def _piece(self) -> Piece:
        """Give the piece of the step, or for the row of the start that of the moment before."""
        t, y = self.start.t, self.start.y
        if self.first_rate is None:
            return self.equations.piece(t, y)
        is_start = self.reached == AT_START
        rounding = lax.stop_gradient(4 * roundoff() * jnp.abs(t) + tiny())
        moment = 1e-7 if is_double() else 1e-2  # s; a step lands nearer to an edge than this
        y_before = with_held(y[: len(self.first_rate)] - moment * self.first_rate, y)
        return self.equations.piece(jnp.where(is_start, t - rounding, t), jnp.where(is_start, y_before, y))

    def _step(self) -> Point:
        start, (t, found) = self.start, lax.stop_gradient(self.end)
        y = step_to(self.equations, self._piece(), start.t, t, start.y)
        # Only the state that was found is sure to lie past the edges that it has crossed.
        end = Point.at(t, implicit.with_derivative(found, y), len(start.peak_times))
        return select(self._has_length, end, start)

    def surfaces_met(self) -> Bool[Array, " surfaces"]:
        met = crossing.surfaces_met(self.equations, self._piece(), *self.end, self.reached)
        return met & (self.reached != BY_UPDATE)

    def cross(self, point: Point, met: Bool[Array, " surfaces"], index: Int[Array, ""]) -> Point:
        arrival = Arrival(self._piece(), met, self._has_length, self.reached == AT_START)
        return crossing.cross(self.equations, arrival, point, index, self.peaks, self.order)

    def cross_until(self, point: Point, met: Bool[Array, " surfaces"], stop: Int[Array, ""] | int) -> Point:
        """Cross each surface that is met and whose index is below `stop`. It has no derivative in reverse mode."""

        def cross_one(carry: tuple[Array, Point]) -> tuple[Array, Point]:
            index, point = carry
            return events.first_after(met, index), self.cross(point, met, index)

        return lax.while_loop(lambda carry: carry[0] < stop, cross_one, (events.first_true(met), point))[1]

    def finish(self, is_live: Bool[Array, ""]) -> Point:
        """Give the point at the end of the row. One that is not live, as past the end of a tape, crosses nothing."""
        met = self.surfaces_met() & is_live
        return self.cross_until(self.arrive(), met, len(met))
