"""A pytree as one vector of floats, which is how the kernels of a program take their constants."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from jaxflight.core.numerics import Structure, numerics_for
from jaxflight.optimization.nlp.sparse import FlatArray


class _ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class Packing(NamedTuple):
    """How a pytree lies in one vector. It holds all of the pytree that decides compiled code.

    Each leaf has an entry in `array_types` if it is an array, and in `other_leaves` if it is not. The other is None.
    """

    structure: Structure
    array_types: tuple[_ArrayType | None, ...]
    other_leaves: tuple[Hashable, ...]

    @property
    def size(self) -> int:
        return sum(math.prod(array_type.shape) for array_type in self.array_types if array_type is not None)

    def __reduce__(self) -> tuple[Callable[[PyTree], "Packing"], tuple[PyTree]]:
        """Pickle it as a pytree of zeros, since the structure of an Equinox module does not survive by itself."""
        leaves = [
            leaf if array_type is None else np.zeros(*array_type)
            for array_type, leaf in zip(self.array_types, self.other_leaves, strict=True)
        ]
        return _packing_of, (self.structure.unflatten(leaves),)

    def unpack(self, vector: FlatArray) -> PyTree:
        """Give the pytree whose numbers are in the vector."""
        leaves: list[object] = list(self.other_leaves)
        start = 0
        for index, array_type in enumerate(self.array_types):
            if array_type is not None:
                end = start + math.prod(array_type.shape)
                array = lax.reshape(lax.slice(vector, [start], [end]), array_type.shape)
                leaves[index] = lax.convert_element_type(array, array_type.dtype)
                start = end
        return self.structure.unflatten(leaves)


def pack(tree: PyTree) -> tuple[Packing, FlatArray]:
    """Give the arrays of a pytree as one vector, with the way back."""
    leaves, structure = jax.tree.flatten(tree)
    array_types = tuple(_ArrayType(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else None for leaf in leaves)
    other_leaves = tuple(None if array_type else leaf for leaf, array_type in zip(leaves, array_types, strict=True))
    arrays = [leaf for leaf, array_type in zip(leaves, array_types, strict=True) if array_type]
    vector = numerics_for(*arrays).concatenate([np.zeros(0), *arrays], axis=None)
    return Packing(structure, array_types, other_leaves), vector


def _packing_of(tree: PyTree) -> Packing:
    packing, _ = pack(tree)
    return packing
