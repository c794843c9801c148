"""The entries of a flight's state, by name. A scenario carries only those that it needs."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxflight.core.errors import InputError
from jaxflight.core.numerics import Scalar, Structure, is_key, kind_of
from jaxflight.dynamics import whole_numbers
from jaxflight.integration.system import State
from jaxflight.parameterizations import AbstractParameterization

Entries = dict[str, Scalar]


class _Leaf(NamedTuple):
    """One array of a component's state.

    Attributes:
        shape: Its shape.
        dtype: The type that it is read as, or None for real numbers.
        entries: The name of the entry that holds each of its numbers.
        remainders: The names of the further entries that long integers need. See `whole_numbers`.
        key_impl: If it is an array of JAX keys, the name of their generator. All else describes their integers.
    """

    shape: tuple[int, ...]
    dtype: np.dtype | None
    entries: tuple[str, ...]
    remainders: tuple[str, ...]
    key_impl: str | None = None

    @property
    def is_whole(self) -> bool:
        return self.dtype is not None and self.dtype.kind != "f" and self.key_impl is None

    def blank(self) -> ArrayLike:
        """Give an array like it."""
        return self.read(dict.fromkeys((*self.entries, *self.remainders), 0.0))

    def fits(self, value: object) -> bool:
        """Say whether it can hold a value."""
        if self.key_impl is not None:
            return is_key(value) and _key_impl(value) == self.key_impl and _key_data(value).shape == self.shape
        return _is_real(value) and np.shape(value) == self.shape  # pyright: ignore[reportArgumentType, reportCallIssue]

    def read(self, entries: Mapping[str, Scalar]) -> Scalar:
        numbers = self._read_numbers(entries)
        if self.key_impl is None:
            return numbers
        return jax.random.wrap_key_data(jnp.asarray(numbers), impl=self.key_impl)

    def _read_numbers(self, entries: Mapping[str, Scalar]) -> Scalar:
        nearest = self._stack([entries[name] for name in self.entries])
        if self.dtype is None:
            return nearest
        if not self.remainders:
            return jnp.asarray(nearest).astype(self.dtype)
        return whole_numbers.restore(nearest, self._stack([entries[name] for name in self.remainders]), self.dtype)

    def _stack(self, values: list[Scalar]) -> Scalar:
        if not self.shape:
            return values[0]
        if not values:
            return jnp.zeros(self.shape)
        return jnp.stack(values, -1).reshape(*np.shape(values[0]), *self.shape)

    def write(self, value: Scalar) -> Entries:
        entries: Entries = dict.fromkeys(self.remainders, 0.0)
        if self.key_impl is not None:
            value = _key_data(value)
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


def _key_impl(key: object) -> str:
    return str(jax.random.key_impl(cast(Array, key)))


def _key_data(key: object) -> Array:
    return jax.random.key_data(cast(Array, key))


def _describe_leaf(key: str, value: ArrayLike, kept_kinds: str) -> _Leaf:
    if is_key(value):
        return _describe_leaf(key, _key_data(value), "u")._replace(key_impl=_key_impl(value))
    entries = tuple(f"{key}.{place}" for place in range(np.size(value))) if np.ndim(value) else (key,)
    dtype = jnp.result_type(value)
    keeps_type = eqx.is_array(value) and dtype.kind in kept_kinds and dtype != jnp.result_type(float)
    if not keeps_type:
        return _Leaf(np.shape(value), None, entries, ())
    remainders = tuple(f"{entry}.remainder" for entry in entries) if whole_numbers.needs_remainder(dtype) else ()
    return _Leaf(np.shape(value), dtype, entries, remainders)


class Slot(NamedTuple):
    """Where the state of a component lies: an entry for each number, named by the way to it."""

    name: str
    structure: Structure
    leaves: tuple[_Leaf, ...]

    @classmethod
    def of(cls, name: str, state: PyTree, kept_kinds: str = "") -> "Slot":
        """Make the slot of a state. Arrays keep their type if its NumPy kind is among `kept_kinds`."""
        values, structure = jax.tree.flatten_with_path(state)
        leaves = []
        for path, value in values:
            if not _is_real(value) and not is_key(value):
                raise InputError(f"{name}: initial_state must give real numbers, not {value!r}.")
            key = f"{name}.{jax.tree_util.keystr(path, simple=True, separator='.')}".rstrip(".")
            leaves.append(_describe_leaf(key, value, kept_kinds))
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
        """Give the state that these entries hold. If the entries have rows, so has the state."""
        return jax.tree.unflatten(self.structure, [leaf.read(entries) for leaf in self.leaves])

    def flatten(self, state: PyTree, method: str) -> Entries:
        """Give the entries of a state. The `method` that gave it is blamed if it does not fit."""
        values, structure = jax.tree.flatten(state)
        if structure != self.structure or not all(map(_Leaf.fits, self.leaves, values)):
            wanted = jax.tree.unflatten(self.structure, [leaf.blank() for leaf in self.leaves])
            raise InputError(
                f"{self.name}: {method} must give the structure and shapes of initial_state, "
                f"{describe_structure(wanted)}, not {describe_structure(state)}."
            )
        entries: Entries = {}
        for leaf, value in zip(self.leaves, values, strict=True):
            entries |= leaf.write(value)
        return entries


def _is_real(leaf: object) -> bool:
    if isinstance(leaf, np.generic | np.ndarray | jax.Array):
        return kind_of(leaf) in "fiub"
    return isinstance(leaf, int | float)


def describe_structure(tree: PyTree) -> str:
    """Write a pytree with words in place of its numbers, for a message."""

    def words(leaf: Scalar) -> str:
        if is_key(leaf):
            return "a key"
        if not _is_real(leaf):
            return type(leaf).__name__
        return f"an array of shape {np.shape(leaf)}" if np.ndim(leaf) else "a number"

    return repr(jax.tree.map(words, tree)).replace("'a number'", "a number")


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each number of a flight's state lies.

    The integrator's state is the form's coordinates, then the `integrated` entries, and then the `updated` ones. The
    other entries of the `slots` are constant within a phase, as the mass is unless it is integrated.

    Attributes:
        form: The coordinates of the position and the velocity.
        structure: The structure of those coordinates as a pytree.
        slots: The entries of each component's state.
        integrated: The entries that have rates.
        updated: The entries that change in jumps.
        transient: The entries that no longer matter once the flight is under way.
    """

    form: AbstractParameterization
    structure: Structure
    slots: tuple[Slot, ...]
    integrated: tuple[str, ...]
    updated: tuple[str, ...]
    transient: tuple[str, ...]

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The entries that the integrator carries, in their order."""
        return self.integrated + self.updated

    @functools.cached_property
    def constants(self) -> tuple[str, ...]:
        """The entries that stay the same within a phase."""
        entries = "mass", *(entry for slot in self.slots for entry in slot.entries)
        return tuple(name for name in entries if name not in self.names)

    @functools.cached_property
    def slot(self) -> dict[str, Slot]:
        return {slot.name: slot for slot in self.slots}

    @property
    def moving(self) -> int:
        """How many of the numbers of the integrator's state have rates."""
        return self.structure.num_leaves + len(self.integrated)

    def unpack(self, y: State) -> tuple[PyTree, Entries]:
        size = self.structure.num_leaves
        return jax.tree.unflatten(self.structure, y[:size]), dict(zip(self.names, y[size:], strict=True))

    def pack(self, coordinates: PyTree, entries: Mapping[str, Scalar]) -> State:
        return (*jax.tree.leaves(coordinates), *(entries[name] for name in self.names))

    def pack_integrated(self, coordinates: PyTree, entries: Mapping[str, Scalar], absent: float) -> State:
        """Give the numbers that have rates. `absent` stands for those of the components that are not in this phase."""
        return (*jax.tree.leaves(coordinates), *(entries.get(name, absent) for name in self.integrated))
