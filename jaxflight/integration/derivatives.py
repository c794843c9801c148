"""The rules that make JAX call `adjoint.forward` and `adjoint.backward`, for first and for second derivatives.

A Hessian is symmetric, so each product with it is forward mode through one of those two, in whatever order the
caller has stacked the modes. No loop is ever differentiated in reverse.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxflight import native
from jaxflight.integration import adjoint
from jaxflight.integration.adjoint import Solved, Tangents
from jaxflight.integration.equations import Equations

_Tree = TypeVar("_Tree")


def pushed(solved: Solved, tangent: Equations, like: Tangents) -> Tangents:
    """The tangents of a solve's results. `tangent` has None for the arrays that do not move."""
    if not jax.tree.leaves(tangent):
        return jax.tree.map(jnp.zeros_like, like)
    return native.linear(_forward, _backward, solved.about(tangent), tangent, like)


@eqx.filter_custom_jvp
def _forward(solved: Solved, tangent: Equations) -> Tangents:
    return adjoint.forward(solved.about(tangent), tangent)


@eqx.filter_custom_jvp
def _backward(solved: Solved, cotangents: Tangents) -> Equations:
    return adjoint.backward(solved, cotangents)


@eqx.filter_custom_jvp
def _curvature(solved: Solved, given: PyTree, direction: Equations, *, function: Callable[..., _Tree]) -> _Tree:
    """The change of `function(solved, given)` as the problem moves in a direction."""

    def moved(arrays: Equations) -> _Tree:
        return function(solved.to_second_order(arrays), given)

    return jax.jvp(moved, (solved.about(direction).moving,), (direction,))[1]


@_curvature.def_jvp
def _third_derivative(primals: PyTree, tangents: PyTree, *, function: object) -> PyTree:
    raise NotImplementedError("A flight has first and second derivatives. For third ones, difference the Hessian.")


def _with_curvature(
    first: _Tree,
    solved: Solved,
    tangent: Solved,
    given: PyTree,
    function: Callable[..., _Tree],
    pair: Callable[[PyTree, _Tree], tuple[Equations, Tangents]],
) -> _Tree:
    """`first`, and the change of `function(solved, given)` with the problem. From `given` and a cotangent of that,
    `pair` gives the direction and the cotangents of the solve with which the Hessian is multiplied."""
    direction = solved.equations.moving_part(tangent.equations)
    if not jax.tree.leaves(direction):
        return first
    moves = solved.about(direction).moves

    def push(fixed: tuple[Solved, PyTree], direction: Equations) -> _Tree:
        return _curvature(*fixed, direction, function=function)

    def pull(fixed: tuple[Solved, PyTree], cotangent: _Tree) -> Equations:
        along, cotangents = pair(fixed[1], cotangent)
        return _curvature(fixed[0].moving_by(moves), cotangents, along, function=adjoint.backward)

    return jax.tree.map(jnp.add, first, native.linear(push, pull, (solved, given), direction, first))


@_forward.def_jvp
def _forward_jvp(primals: tuple[Solved, Equations], tangents: tuple[Solved, Equations]) -> tuple[Tangents, Tangents]:
    solved, direction = primals[0].about(primals[1]), primals[1]
    value = _forward(solved, direction)
    first = pushed(solved, tangents[1], value)
    return value, _with_curvature(first, solved, tangents[0], direction, adjoint.forward, lambda a, b: (a, b))


@_backward.def_jvp
def _backward_jvp(primals: tuple[Solved, Tangents], tangents: tuple[Solved, Tangents]) -> tuple[Equations, Equations]:
    (solved, cotangents), moved = primals, tangents[1]
    value = _backward(solved, cotangents)
    first = jax.tree.map(jnp.zeros_like, value)
    if jax.tree.leaves(moved):
        wanted = jax.tree.map(lambda leaf: leaf is not None, moved, is_leaf=lambda leaf: leaf is None)

        def back_again(solved: Solved, tangent: Equations) -> Tangents:
            return jax.tree.map(lambda flag, leaf: leaf if flag else None, wanted, _forward(solved, tangent))

        first = native.linear(_backward, back_again, solved, moved, value)
    return value, _with_curvature(first, solved, tangents[0], cotangents, adjoint.backward, lambda a, b: (b, a))
