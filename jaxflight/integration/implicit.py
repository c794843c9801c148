"""The derivatives of events and of maxima, whose places are known only as the roots of equations.

Each correction here is zero in value. It is there for its derivatives, which are right to the given `order`.
"""

from typing import TypeVar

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


def on_boundary(
    equations: Equations, piece: Piece, t: Real, y: Vector, event: Int[Array, ""], order: int
) -> tuple[Real, Vector]:
    """A time and a state that lie on the boundary of that number, if there is one, made to move with it."""
    fixed, there = lax.stop_gradient((equations, (piece, t, y)))
    rate = fixed.rates(*there)
    slope = entry(fixed.event_functions_along(*there, rate)[1], event)

    def newton_step(t: Real, y: Vector) -> Real:
        value = entry(equations.event_functions(piece, t, y)[0], event)
        return jnp.where(slope < 0, (lax.stop_gradient(value) - value) / jnp.where(slope < 0, slope, 1), 0)

    def moved(y: Vector, change: Vector) -> Vector:
        return with_held(y[: len(rate)] + change, y)

    # With the slope held fixed, each Newton step makes one more derivative right.
    if order == 2:
        shift = newton_step(t, y)
        t, y = t + shift, moved(y, shift * equations.rates(piece, t + shift / 2, moved(y, shift / 2 * rate)))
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
