"""The derivatives of events and of maxima, whose places are known only as the roots of equations.

Each correction here is zero in value. It is there for its derivatives, which are right to the given `order`.
"""

from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxflight.integration.equations import Equations, Real, Vector, with_held
from jaxflight.integration.events import entry
from jaxflight.integration.system import Piece

_Tree = TypeVar("_Tree")


def with_derivative(value: _Tree, of: _Tree) -> _Tree:
    return jax.tree.map(lambda value, of: value + (of - lax.stop_gradient(of)), value, of)


class Surface(Protocol):
    """A pytree that stands for the states at which a `height` falls through zero."""

    def height(self, t: Real, y: Vector) -> Real: ...


def slide(
    equations: Equations, piece: Piece, rate: Vector, surface: Surface, t: Real, y: Vector, order: int
) -> tuple[Real, Vector]:
    """Make a time and a state that lie on a surface move with it, along the equations of a piece.

    `rate` is that of the piece at this place, with no derivatives. First derivatives need no more of the piece.
    """
    fixed_surface, fixed_t, fixed_y = lax.stop_gradient((surface, t, y))

    def moved(y: Vector, change: Vector) -> Vector:
        return with_held(y[: len(rate)] + change, y)

    def height_after(wait: Real) -> Real:
        return fixed_surface.height(fixed_t + wait, moved(fixed_y, wait * rate))

    slope = jax.jvp(height_after, (jnp.zeros_like(fixed_t),), (jnp.ones_like(fixed_t),))[1]

    def newton_step(t: Real, y: Vector) -> Real:
        height = surface.height(t, y)
        return jnp.where(slope < 0, (lax.stop_gradient(height) - height) / jnp.where(slope < 0, slope, 1), 0)

    # With the slope held fixed, each Newton step makes one more derivative right.
    if order == 2:
        shift = newton_step(t, y)
        midpoint_rate = equations.rates(piece, t + shift / 2, moved(y, shift / 2 * rate))
        t, y = t + shift, moved(y, shift * midpoint_rate)
    shift = newton_step(t, y)
    return t + shift, moved(y, shift * rate)


def maximum(
    equations: Equations,
    piece: Piece,
    t: Real,
    y: Vector,
    monitor: Int[Array, ""],
    is_level: Bool[Array, ""],
    order: int,
) -> Real:
    """A monitor at its maximum. One that `is_level` moves in time, which shows only in its second derivatives."""
    if order == 1:
        return entry(equations.monitors(piece, t, y)[0], monitor)
    value, slope = (
        entry(each, monitor) for each in equations.monitors_along(piece, t, y, equations.rates(piece, t, y))
    )
    fixed, there = lax.stop_gradient((equations, (piece, t, y)))
    curvature = entry(fixed.monitor_curvatures(*there), monitor)
    moves = is_level & (curvature < 0)
    rise = jnp.where(moves, slope - lax.stop_gradient(slope), 0)
    return value - rise * rise / (2 * jnp.where(moves, curvature, -1))
