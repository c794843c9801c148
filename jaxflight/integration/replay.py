"""One row of a tape, taken again as a function of the problem, so that it can be differentiated."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxflight.integration import crossing, events, implicit
from jaxflight.integration.crossing import Peaks, Point
from jaxflight.integration.equations import Equations
from jaxflight.integration.masks import select
from jaxflight.integration.stepping import step_to
from jaxflight.integration.tape import BY_UPDATE, Node


class Row(NamedTuple):
    """The way from the point `start` to the node `end`: a step or the updates, and then the surfaces that it has `met`.

    Attributes:
        equations: The problem, with all of its arrays.
        start: The point before.
        end: The node after, as the search has found it.
        reached: How the search has reached that node.
        peaks: The peaks of the whole solve.
        order: The order to which the derivatives are to be right.
    """

    equations: Equations
    start: Point
    end: Node
    reached: Int[Array, ""]
    peaks: Peaks
    order: int

    def arrive(self) -> Point:
        """Give the point at the end of the row, before any surface is crossed."""
        if self.equations.due(self.start.t, self.start.y) is None:
            return self._step()
        return lax.cond(self.reached == BY_UPDATE, self._update, self._step)

    def _update(self) -> Point:
        return crossing.update(self.equations, self.start, self.peaks, self.order)

    def _step(self) -> Point:
        start, (t, found) = self.start, lax.stop_gradient(self.end)
        y = step_to(self.equations, self.equations.piece(start.t, start.y), start.t, t, start.y)
        # Only the state that was found is sure to lie past the edges that it has crossed.
        y = implicit.with_derivative(found, y)
        return select(t > start.t, Point.at(t, y, len(start.peak_times)), start._replace(t=t, y=y))

    def surfaces_met(self) -> Bool[Array, " surfaces"]:
        piece = self.equations.piece(self.start.t, self.start.y)
        return crossing.surfaces_met(self.equations, piece, *self.end, self.reached) & (self.reached != BY_UPDATE)

    def cross(self, point: Point, met: Bool[Array, " surfaces"], index: Int[Array, ""]) -> Point:
        piece = self.equations.piece(self.start.t, self.start.y)
        return crossing.cross(self.equations, piece, point, met, index, self.peaks, self.order)

    def cross_until(self, point: Point, met: Bool[Array, " surfaces"], stop: Int[Array, ""] | int) -> Point:
        """Cross each surface that is met and whose index is below `stop`. It has no derivative in reverse mode."""

        def cross_one(carry: tuple[Array, Point]) -> tuple[Array, Point]:
            index, point = carry
            return first_after(met, index), self.cross(point, met, index)

        return lax.while_loop(lambda carry: carry[0] < stop, cross_one, (events.first_true(met), point))[1]

    def finish(self, is_live: Bool[Array, ""]) -> Point:
        """Give the point at the end of the row. One that is not live, as past the end of a tape, crosses nothing."""
        met = self.surfaces_met() & is_live
        return self.cross_until(self.arrive(), met, len(met))


def first_after(flags: Bool[Array, " flags"], index: Int[Array, ""]) -> Int[Array, ""]:
    """Give the index of the first true flag after an index, or else the number of flags."""
    return events.first_true(flags & (lax.iota(jnp.int32, len(flags)) > index))


def last_before(flags: Bool[Array, " flags"], index: Int[Array, ""] | int) -> Int[Array, ""]:
    """Give the index of the last true flag before an index, or else -1."""
    places = lax.iota(jnp.int32, len(flags))
    return jnp.where(flags & (places < index), places, -1).max()
