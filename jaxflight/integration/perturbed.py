"""The part of a pytree that a rule of differentiation has to follow."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree


def substituted(leaves: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    replaced = dict(zip(places, values, strict=True))
    return [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]


class Perturbed:
    """The `values` of the leaves that have `tangents`, and their `places` among all leaves."""

    def __init__(self, tree: PyTree, tangents: PyTree):
        self._leaves, self._structure = jax.tree.flatten(tree)
        given = self._structure.flatten_up_to(tangents)
        self.places = [i for i, leaf in enumerate(self._leaves) if given[i] is not None and eqx.is_inexact_array(leaf)]
        self.values, self.tangents = ([each[i] for i in self.places] for each in (self._leaves, given))

    def tree(self, values: Sequence[Any]) -> PyTree:
        """The whole tree, with other values in those places."""
        return jax.tree.unflatten(self._structure, substituted(self._leaves, self.places, values))
