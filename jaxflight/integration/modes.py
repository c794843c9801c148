"""Identities that refuse a kind of derivative in words, before JAX fails on it or gives a wrong one."""

from typing import NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxflight import native
from jaxflight.core.errors import InputError

_Tree = TypeVar("_Tree")


@eqx.filter_custom_jvp
def _checked(tree: _Tree, *, forward: bool, advice: str) -> _Tree:
    return tree


@_checked.def_jvp
def _checked_jvp(primals: PyTree, tangents: PyTree, *, forward: bool, advice: str) -> tuple[PyTree, PyTree]:
    def refuse(fixed: None, moved: PyTree) -> NoReturn:
        raise InputError(advice)

    def allow(fixed: None, moved: PyTree) -> PyTree:
        return [jnp.zeros(*kind) if leaf is None else leaf for kind, leaf in zip(kinds, moved, strict=True)]

    leaves, structure = jax.tree.flatten(tangents[0])
    kinds = [(leaf.shape, leaf.dtype) for leaf in leaves]
    push, pull = (allow, refuse) if forward else (refuse, allow)
    return primals[0], structure.unflatten(native.linear(push, pull, None, leaves, leaves))


def forward_only(results: _Tree, advice: str) -> _Tree:
    """Reverse mode meets a function's results first."""
    return _checked(results, forward=True, advice=advice)


def reverse_only(arguments: _Tree, advice: str) -> _Tree:
    return _checked(arguments, forward=False, advice=advice)


@eqx.filter_custom_jvp
def first_order_only(tree: _Tree, *, advice: str, is_derivative: bool = False) -> _Tree:
    return tree


@first_order_only.def_jvp
def _first_order_only_jvp(
    primals: PyTree, tangents: PyTree, *, advice: str, is_derivative: bool = False
) -> tuple[PyTree, PyTree]:
    if is_derivative:
        raise InputError(advice)
    return first_order_only(primals[0], advice=advice, is_derivative=True), tangents[0]
