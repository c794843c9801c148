"""The entries of a flight's state, by name. A scenario carries only those that it needs."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxflight.core.errors import InputError
from jaxflight.core.numerics import Scalar, Structure
from jaxflight.dynamics import whole_numbers
from jaxflight.integration.system import State
from jaxflight.parameterizations import AbstractParameterization

Entries = dict[str, Scalar]


class _Leaf(NamedTuple):
    """An array of a state. With a `dtype` it is read as that type, and otherwise as real numbers."""

    shape: tuple[int, ...]
    dtype: np.dtype | None
    entries: tuple[str, ...]
    remainders: tuple[str, ...]  # see `whole_numbers`

    @property
    def is_whole(self) -> bool:
        return self.dtype is not None and self.dtype.kind != "f"

    def read(self, entries: Mapping[str, Scalar]) -> Scalar:
        nearest = self._stacked([entries[name] for name in self.entries])
        if self.dtype is None:
            return nearest
        if not self.remainders:
            return jnp.asarray(nearest).astype(self.dtype)
        return whole_numbers.restore(nearest, self._stacked([entries[name] for name in self.remainders]), self.dtype)

    def _stacked(self, values: list[Scalar]) -> Scalar:
        if not self.shape:
            return values[0]
        return jnp.stack(values, -1).reshape(*np.shape(values[0]), *self.shape) if values else jnp.zeros(self.shape)

    def write(self, value: Scalar) -> Entries:
        entries: Entries = dict.fromkeys(self.remainders, 0.0)
        if self.dtype is not None:
            if self.remainders and not _is_inexact(value):
                remainders = _numbers_of(whole_numbers.remainder_of(value, self.dtype))
                entries = dict(zip(self.remainders, remainders, strict=True))
            value = jnp.asarray(value).astype(float)
        return dict(zip(self.entries, _numbers_of(value), strict=True)) | entries


def _numbers_of(array: ArrayLike) -> list[Scalar]:
    return list(jnp.ravel(array)) if np.ndim(array) else [array]  # pyright: ignore[reportReturnType]


def _is_inexact(value: Scalar) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.inexact)


class Slot(NamedTuple):
    """Where the state of a component lies: an entry for each number, named by the way to it."""

    name: str
    structure: Structure
    leaves: tuple[_Leaf, ...]

    @classmethod
    def of(cls, name: str, state: PyTree, kept_kinds: str = "") -> "Slot":
        """Arrays keep their type if its NumPy kind is among `kept_kinds`. All other numbers become real ones."""
        values, structure = jax.tree.flatten_with_path(state)
        leaves = []
        for path, value in values:
            if not _is_real(value):
                raise InputError(f"{name}: initial_state must give real numbers, not {value!r}.")
            key = f"{name}.{jax.tree_util.keystr(path, simple=True, separator='.')}".rstrip(".")
            entries = tuple(f"{key}.{i}" for i in range(np.size(value))) if np.ndim(value) else (key,)
            dtype = jnp.result_type(value) if eqx.is_array(value) else None
            if dtype is not None and (dtype.kind not in kept_kinds or dtype == jnp.result_type(float)):
                dtype = None
            has_remainders = dtype is not None and whole_numbers.needs_remainder(dtype)
            remainders = tuple(f"{entry}.remainder" for entry in entries) if has_remainders else ()
            leaves.append(_Leaf(np.shape(value), dtype, entries, remainders))
        return cls(name, structure, tuple(leaves))

    @property
    def entries(self) -> tuple[str, ...]:
        return tuple(entry for leaf in self.leaves for entry in (*leaf.entries, *leaf.remainders))

    @property
    def remainders(self) -> tuple[str, ...]:
        return tuple(entry for leaf in self.leaves for entry in leaf.remainders)

    @property
    def has_whole_numbers(self) -> bool:
        return any(leaf.is_whole for leaf in self.leaves)

    def widened_for(self, state: PyTree) -> "Slot":
        """Give the slot that reads real numbers wherever this later state has them, as after a start at `0`."""
        values = jax.tree.leaves(state)
        if len(values) != len(self.leaves):
            return self  # `flatten` has words for that.
        leaves = [
            leaf._replace(dtype=None) if leaf.is_whole and _is_inexact(value) else leaf
            for leaf, value in zip(self.leaves, values, strict=True)
        ]
        return self._replace(leaves=tuple(leaves))

    def state(self, entries: Mapping[str, Scalar]) -> PyTree:
        """Where the entries have rows, so has the state."""
        return jax.tree.unflatten(self.structure, [leaf.read(entries) for leaf in self.leaves])

    def flatten(self, state: PyTree, method: str) -> Entries:
        """`method` gave this state, and is blamed if it does not fit."""
        values, structure = jax.tree.flatten(state)
        shapes = [leaf.shape for leaf in self.leaves]
        if structure != self.structure or not all(map(_is_real, values)) or shapes != list(map(np.shape, values)):
            wanted = jax.tree.unflatten(self.structure, [np.zeros(shape) for shape in shapes])
            raise InputError(
                f"{self.name}: {method} must give the structure and shapes of initial_state, "
                f"{outline(wanted)}, not {outline(state)}."
            )
        entries: Entries = {}
        for leaf, value in zip(self.leaves, values, strict=True):
            entries |= leaf.write(value)
        return entries


def _is_real(leaf: object) -> bool:
    if isinstance(leaf, np.generic | np.ndarray | jax.Array):
        return leaf.dtype.kind in "fiub"
    return isinstance(leaf, int | float)


def outline(tree: PyTree) -> str:
    """A pytree with words in place of its numbers."""

    def words(leaf: Scalar) -> str:
        if not _is_real(leaf):
            return type(leaf).__name__
        return f"an array of shape {np.shape(leaf)}" if np.ndim(leaf) else "a number"

    return repr(jax.tree.map(words, tree)).replace("'a number'", "a number")


@dataclasses.dataclass(frozen=True)
class Layout:
    """The integrator's state is the form's coordinates, then the `integrated` entries, then those that are `updated`
    in jumps. The other entries of the `slots` are constant within a phase, as the mass is unless it is integrated."""

    form: AbstractParameterization
    structure: Structure  # of the coordinates
    slots: tuple[Slot, ...]
    integrated: tuple[str, ...]
    updated: tuple[str, ...]
    transient: tuple[str, ...]  # see `AbstractComponent.transient`

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return self.integrated + self.updated

    @functools.cached_property
    def constants(self) -> tuple[str, ...]:
        """The entries that stay the same within a phase."""
        entries = "mass", *(each for slot in self.slots for each in slot.entries)
        return tuple(name for name in entries if name not in self.names)

    @functools.cached_property
    def slot(self) -> dict[str, Slot]:
        return {slot.name: slot for slot in self.slots}

    @property
    def moving(self) -> int:
        return self.structure.num_leaves + len(self.integrated)

    def unpack(self, y: State) -> tuple[PyTree, Entries]:
        size = self.structure.num_leaves
        return jax.tree.unflatten(self.structure, y[:size]), dict(zip(self.names, y[size:], strict=True))

    def pack(self, coordinates: PyTree, entries: Mapping[str, Scalar]) -> State:
        return (*jax.tree.leaves(coordinates), *(entries[name] for name in self.names))

    def pack_integrated(self, coordinates: PyTree, entries: Mapping[str, Scalar], absent: float) -> State:
        """`absent` stands for the entries of the components that are not in this phase."""
        return (*jax.tree.leaves(coordinates), *(entries.get(name, absent) for name in self.integrated))
