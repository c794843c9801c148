"""The part of a pytree that a rule of differentiation has to follow."""

from collections.abc import Sequence

import equinox as eqx
import jax
from jaxtyping import Array, PyTree


class Perturbed:
    """The `values` of the leaves that have `tangents`. One that stands at several places is given once."""

    def __init__(self, tree: PyTree, tangents: PyTree):
        self._leaves, self._structure = jax.tree.flatten(tree)
        pairs = list(zip(self._leaves, self._structure.flatten_up_to(tangents), strict=True))
        self._keys = [(id(leaf), id(tangent)) for leaf, tangent in pairs]
        self._moving = {
            key: (leaf, tangent)
            for key, (leaf, tangent) in zip(self._keys, pairs, strict=True)
            if tangent is not None and eqx.is_inexact_array(leaf)
        }
        self.values, self.tangents = ([pair[i] for pair in self._moving.values()] for i in (0, 1))

    def tree(self, values: Sequence[Array]) -> PyTree:
        """The whole tree, with other values in those places."""
        new = dict(zip(self._moving, values, strict=True))
        return self._structure.unflatten([new.get(*each) for each in zip(self._keys, self._leaves, strict=True)])
