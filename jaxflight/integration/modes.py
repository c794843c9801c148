"""Refuse in words the derivatives that a Diffrax adjoint lacks, before JAX fails on them or gives wrong ones."""

from collections.abc import Callable
from typing import NoReturn

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxflight import native
from jaxflight.core.errors import InputError

_Linear = Callable[[list[Array]], PyTree]


def linearized(
    function: Callable[[list[Array]], tuple[PyTree, PyTree]],
    point: list[Array],
    adjoint: diffrax.AbstractAdjoint | None,
) -> tuple[PyTree, _Linear, PyTree]:
    """`jax.linearize`, with `has_aux`, of a function that solves with this adjoint, or with jaxflight's own."""
    values, linear, rest = jax.linearize(function, point if adjoint is None else _fixed(point), has_aux=True)
    lacks = f"solver.adjoint = {type(adjoint).__name__} has only"
    if isinstance(adjoint, diffrax.ForwardMode):
        # Reverse mode meets the results first.
        advice = f"{lacks} forward mode. Use jax.jacfwd, or leave the adjoint out."
        return values, lambda tangents: _one_way(linear(tangents), True, advice), rest
    if isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint | diffrax.BacksolveAdjoint):
        advice = f"{lacks} reverse mode. Use jax.grad, or leave the adjoint out."
        return values, lambda tangents: linear(_one_way(tangents, False, advice)), rest
    return values, linear, rest


def _one_way(tangents: PyTree, forward: bool, advice: str) -> PyTree:
    leaves, structure = jax.tree.flatten(tangents)
    kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]

    def allow(fixed: None, moved: list[Array | None]) -> list[Array]:
        return [jnp.zeros(*kind) if leaf is None else leaf for kind, leaf in zip(kinds, moved, strict=True)]

    def refuse(fixed: None, moved: PyTree) -> NoReturn:
        raise InputError(advice)

    push, pull = (allow, refuse) if forward else (refuse, allow)
    return structure.unflatten(native.linear(push, pull, None, leaves, leaves))


@jax.custom_jvp
def _fixed(point: list[Array]) -> list[Array]:
    return point


@_fixed.defjvp
def _second_derivative(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise InputError("with solver.adjoint, a flight has only first derivatives. For second ones, leave it out.")
