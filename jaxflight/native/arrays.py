"""Arrays of values. A small one is a list of scalars, and a large one lies in memory or is a view of one that does.

Each has `at(index)`, where an entry of the index is a known integer or a value. So an operation is written once, for
one element, and is unrolled or looped as its size demands.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from jaxflight.native.ssa import BYTE, Buffer, Builder, Index, Region, Value

SMALL = 32  # elements
_UNROLLED = 96  # operations
_LONGEST_CHAIN = 16  # views of views, each of which is a call deeper in Python

Shape: TypeAlias = tuple[int, ...]
Element: TypeAlias = Callable[[tuple[Index, ...]], Value]
Array: TypeAlias = "Value | Scalars | Stored | View"


def indices(shape: Shape) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def is_small(shape: Shape) -> bool:
    return math.prod(shape) <= SMALL


def deepest(builder: Builder, arrays: Iterable[Array]) -> Region:
    return max((array.region for array in arrays), key=lambda region: region.depth, default=builder.root)


def flattened(shape: Shape, index: Sequence[Index]) -> tuple[Value | None, int]:
    """The place of an element in row-major order: the part that is a value, and the part that is known."""
    unknown, offset, stride = None, 0, 1
    for size, entry in zip(shape[::-1], index[::-1], strict=True):
        if isinstance(entry, Value) and entry.op == "add" and entry.args[1].op == "constant":
            entry, offset = entry.args[0], offset + int(entry.args[1].data) * stride
        if not isinstance(entry, Value):
            offset += entry * stride
        elif entry.op == "constant":
            offset += int(entry.data) * stride
        else:
            unknown = entry * stride if unknown is None else unknown + entry * stride
        stride *= size
    return unknown, offset


class Stored:
    """The whole of a buffer."""

    def __init__(self, buffer: Buffer, shape: Shape, dtype: np.dtype):
        self.buffer, self.shape, self.dtype, self.buffers = buffer, shape, dtype, (buffer,)

    @classmethod
    def blank(cls, builder: Builder, shape: Shape, dtype: np.dtype, data: np.ndarray | int | None = None) -> "Stored":
        return cls(builder.buffer(dtype, math.prod(shape), data), shape, dtype)

    @classmethod
    def copy(cls, builder: Builder, source: Array) -> "Stored":
        return cls.blank(builder, source.shape, source.dtype).fill(source.at)

    @property
    def region(self) -> Region:
        return self.buffer.current

    def at(self, index: Sequence[Index]) -> Value:
        return self.region.builder.load(self.buffer, *flattened(self.shape, index)).cast(self.dtype)

    def set(self, index: Sequence[Index], value: Value) -> None:
        self.region.builder.store(self.buffer, *flattened(self.shape, index), value)

    def fill(self, element: Element, cost: int = 1) -> "Stored":
        for_each(self.region.builder, self.shape, lambda index: self.set(index, element(index)), cost)
        return self


class Scalars:
    """A value for each element. It is copied to memory if it is read at a place that is not known."""

    buffers: tuple[Buffer, ...] = ()

    def __init__(self, builder: Builder, values: list[Value], shape: Shape, dtype: np.dtype):
        self.builder, self.values, self.shape, self.dtype = builder, values, shape, dtype
        self._stored: Stored | None = None

    @property
    def region(self) -> Region:
        return deepest(self.builder, self.values)

    def at(self, index: Sequence[Index]) -> Value:
        unknown, offset = flattened(self.shape, index)
        if unknown is None:
            return self.values[offset]
        if all(value is self.values[0] for value in self.values):
            return self.values[0]
        return self.stored().at(index)

    def set(self, index: Sequence[Index], value: Value) -> None:
        self.values[flattened(self.shape, index)[1]] = value

    def stored(self) -> Stored:
        if all(value.op == "constant" for value in self.values):
            if self._stored is None:
                self._stored = _table(self.builder, np.array([value.data for value in self.values]).reshape(self.shape))
        elif self._stored is None or not self.builder.region.sees(self._stored.buffer.region):
            with self.builder.hoisted(self.region.depth):
                self._stored = Stored.copy(self.builder, self)
        return self._stored


class View:
    """Elements that are computed from `sources` each time that one is read."""

    def __init__(self, builder: Builder, element: Element, shape: Shape, dtype: np.dtype, sources: Sequence[Array]):
        self._element, self.shape, self.dtype, self.region = element, shape, dtype, deepest(builder, sources)
        self.buffers = tuple({buffer: None for source in sources for buffer in source.buffers})
        self.chain: int = 1 + max((source.chain for source in sources if isinstance(source, View)), default=0)

    def at(self, index: Sequence[Index]) -> Value:
        return self._element(tuple(index))


def _table(builder: Builder, numbers: np.ndarray) -> Stored:
    data = numbers.astype(BYTE if numbers.dtype == bool else numbers.dtype).ravel()
    return Stored.blank(builder, numbers.shape, numbers.dtype, data)


def from_values(builder: Builder, values: list[Value], shape: Shape, dtype: np.dtype) -> Array:
    return Scalars(builder, values, shape, dtype) if shape else values[0]


def values_of(array: Array) -> list[Value]:
    return list(array.values) if isinstance(array, Scalars) else [array.at(index) for index in indices(array.shape)]


def constant(builder: Builder, numbers: np.ndarray) -> Array:
    if not is_small(numbers.shape):
        return _table(builder, numbers)
    values = [builder.constant(number, numbers.dtype) for number in numbers.ravel().tolist()]
    return from_values(builder, values, numbers.shape, numbers.dtype)


def is_unrolled(shape: Shape, cost: int) -> bool:
    size = math.prod(shape)
    return size <= 1 or (size <= SMALL and size * cost <= _UNROLLED)


def computed(builder: Builder, element: Element, shape: Shape, dtype: np.dtype, cost: int = 1) -> Array:
    """An array whose elements take `cost` operations each, and are computed here and now."""
    if is_unrolled(shape, cost):
        return from_values(builder, [element(index) for index in indices(shape)], shape, dtype)
    return Stored.blank(builder, shape, dtype).fill(element, cost)


def viewed(builder: Builder, element: Element, shape: Shape, dtype: np.dtype, sources: Sequence[Array]) -> Array:
    """An array that only rearranges others."""
    if not is_small(shape) and (view := View(builder, element, shape, dtype, sources)).chain <= _LONGEST_CHAIN:
        return view
    return computed(builder, element, shape, dtype)


def fold(
    builder: Builder,
    shape: Shape,
    initial: Sequence[Value],
    step: Callable[[tuple[Index, ...], Sequence[Value]], Sequence[Value]],
    cost: int = 1,
    updated: Sequence[Buffer] = (),
) -> Sequence[Value]:
    """`step(index, carry)` for each index, in order."""
    if is_unrolled(shape, cost):
        for index in indices(shape):
            initial = step(index, initial)
        return initial

    def inner(first: Index, carry: Sequence[Value]) -> Sequence[Value]:
        return fold(builder, shape[1:], carry, lambda rest, carry: step((first, *rest), carry), cost, updated)

    return inner(0, initial) if shape[0] == 1 else builder.repeat(shape[0], initial, inner, updated)


def for_each(
    builder: Builder,
    shape: Shape,
    action: Callable[[tuple[Index, ...]], None],
    cost: int = 1,
    updated: Sequence[Buffer] = (),
) -> None:
    fold(builder, shape, (), lambda index, _: action(index) or (), cost, updated)
