"""Sparse matrices as lists of entries. They work in NumPy on known numbers, and in JAX on traced ones."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxflight.core.numerics import numerics_for

FlatArray = Float[Array | np.ndarray, " _size"]
Indices = Int[Array | np.ndarray, " _size"]


def scatter_add(terms: FlatArray, indices: Indices, size: int) -> FlatArray:
    """Give a vector of that size, with each term added at its index."""
    if numerics_for(terms, indices) is np:
        return np.bincount(indices, terms, size).astype(float, copy=False)
    return jnp.zeros(size).at[indices].add(terms)


class SparseMap(NamedTuple):
    """A linear map, which adds `factors[k] * vector[sources[k]]` to `result[targets[k]]` for every k."""

    targets: Indices
    sources: Indices
    factors: FlatArray

    def __call__(self, vector: FlatArray, size: int) -> FlatArray:
        vector = numerics_for(vector, self.sources).asarray(vector)
        with np.errstate(all="ignore"):
            return scatter_add(self.factors * vector[self.sources], self.targets, size)

    @property
    def transposed(self) -> "SparseMap":
        return SparseMap(self.sources, self.targets, self.factors)


class Sparsity(NamedTuple):
    """The `rows` and `columns` of a matrix's entries, and the map that `gathers` them from the kernels' results."""

    rows: Indices
    columns: Indices
    gathers: SparseMap

    @classmethod
    def of_terms(
        cls, rows: np.ndarray, columns: np.ndarray, sources: np.ndarray, factors: np.ndarray, width: int
    ) -> "Sparsity":
        """Merge the terms that share a row and a column into one entry. The entries are sorted by row."""
        flat_indices, targets = np.unique(rows * width + columns, return_inverse=True)
        return cls(flat_indices // width, flat_indices % width, SparseMap(targets, sources, factors))

    def gather(self, results: FlatArray) -> FlatArray:
        """Give the entries of the matrix."""
        return self.gathers(results, len(self.rows))

    def with_entries(self, entries: FlatArray) -> SparseMap:
        """Give the matrix that has these entries."""
        return SparseMap(self.rows, self.columns, entries)


def find_equal_pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give every pair of indices (i, j) for which `left[i] == right[j]`, as two arrays."""
    order = np.argsort(left, kind="stable")
    run_starts = np.searchsorted(left[order], right, "left")
    run_ends = np.searchsorted(left[order], right, "right")
    match_counts = run_ends - run_starts
    in_right = np.repeat(np.arange(len(right)), match_counts)
    # The pairs of each j follow one another, and so do its matches in the sorted left.
    offsets = run_ends - np.cumsum(match_counts)
    in_left = order[np.arange(len(in_right)) + offsets[in_right]]
    return in_left, in_right
