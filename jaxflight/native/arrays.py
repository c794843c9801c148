"""The compiler holds a jaxpr's arrays in these classes while it generates code for their elements.

A *value* is a scalar of the generated program (`ssa.Value`), and a *region* is the body of a loop or of a branch. A
small array is a list of values. A large one lies in a buffer in memory, or is a view that computes its elements as they
are read.

Each has `at(index)`, where an entry of the index is a known integer or a value. So an operation is written once, for
one element, and is unrolled or looped as its size demands.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from jaxflight.native.ssa import BYTE, Buffer, Index, Region, SsaBuilder, Value

SMALL = 32  # the most elements of a small array
_MOST_UNROLLED = 96  # Work on an array that takes more operations than this becomes a loop.
LOOPED = _MOST_UNROLLED  # the cost to give for work that is to be a loop, however few its elements
_LONGEST_CHAIN = 16  # views of views, each of which is a call deeper in Python

Shape: TypeAlias = tuple[int, ...]
Element: TypeAlias = Callable[[tuple[Index, ...]], Value]
Array: TypeAlias = "Value | UnrolledArray | StoredArray | ArrayView"


def indices(shape: Shape) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


def is_small(shape: Shape) -> bool:
    return math.prod(shape) <= SMALL


def deepest_region(builder: SsaBuilder, arrays: Iterable[Array]) -> Region:
    """Give the innermost of the regions in which some arrays were made or last written."""
    return max((array.region for array in arrays), key=lambda region: region.depth, default=builder.root)


def strided_position(strides: Shape, index: Sequence[Index]) -> tuple[Value | None, int]:
    """Give the position index · strides of an element, as a value, if it needs one, plus a known offset."""
    unknown = None
    offset = 0
    for stride, entry in zip(strides[::-1], index[::-1], strict=True):
        # A constant term goes into the offset, so that x[i] and x[i + 1] share the product i × stride.
        if isinstance(entry, Value) and entry.op == "add" and entry.args[1].op == "constant":
            offset += int(entry.args[1].data) * stride
            entry = entry.args[0]
        if not isinstance(entry, Value):
            offset += entry * stride
        elif entry.op == "constant":
            offset += int(entry.data) * stride
        else:
            unknown = entry * stride if unknown is None else unknown + entry * stride
    return unknown, offset


@functools.cache
def row_major_strides(shape: Shape) -> Shape:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def flat_position(shape: Shape, index: Sequence[Index]) -> tuple[Value | None, int]:
    """Give the position of an element in row-major order, as `strided_position` does."""
    return strided_position(row_major_strides(shape), index)


class StoredArray:
    """An array that is the whole of a buffer, in row-major order."""

    def __init__(self, buffer: Buffer, shape: Shape, dtype: np.dtype):
        self.buffer = buffer
        self.shape = shape
        self.dtype = dtype
        self.buffers = (buffer,)

    @classmethod
    def blank(
        cls, builder: SsaBuilder, shape: Shape, dtype: np.dtype, data: np.ndarray | int | None = None
    ) -> "StoredArray":
        """Make an array in a new buffer, whose `data` is a constant array, the number of an XLA buffer, or None."""
        return cls(builder.buffer(dtype, math.prod(shape), data), shape, dtype)

    @classmethod
    def copy(cls, builder: SsaBuilder, source: Array) -> "StoredArray":
        return cls.blank(builder, source.shape, source.dtype).fill(source.at)

    @property
    def region(self) -> Region:
        return self.buffer.last_written

    def at(self, index: Sequence[Index]) -> Value:
        unknown, offset = flat_position(self.shape, index)
        return self.region.builder.load(self.buffer, unknown, offset).cast(self.dtype)

    def set(self, index: Sequence[Index], value: Value) -> None:
        unknown, offset = flat_position(self.shape, index)
        self.region.builder.store(self.buffer, unknown, offset, value)

    def fill(self, element: Element, cost: int = 1) -> "StoredArray":
        for_each(self.region.builder, self.shape, lambda index: self.set(index, element(index)), cost)
        return self


class UnrolledArray:
    """An array with a value for each element. It is copied to memory if it is read at an index that is not known."""

    buffers: tuple[Buffer, ...] = ()

    def __init__(self, builder: SsaBuilder, values: list[Value], shape: Shape, dtype: np.dtype):
        self.builder = builder
        self.values = values
        self.shape = shape
        self.dtype = dtype
        self._copy: StoredArray | None = None

    @property
    def region(self) -> Region:
        return deepest_region(self.builder, self.values)

    def at(self, index: Sequence[Index]) -> Value:
        unknown, offset = flat_position(self.shape, index)
        if unknown is None:
            return self.values[offset]
        if all(value is self.values[0] for value in self.values):
            return self.values[0]
        return self._in_memory().at(index)

    def set(self, index: Sequence[Index], value: Value) -> None:
        """Replace the element at an index, which must be known."""
        _, offset = flat_position(self.shape, index)
        self.values[offset] = value

    def _in_memory(self) -> StoredArray:
        if all(value.op == "constant" for value in self.values):
            if self._copy is None:
                numbers = np.array([value.data for value in self.values])
                self._copy = _constant_table(self.builder, numbers.reshape(self.shape))
        elif self._copy is None or not self.builder.region.lies_within(self._copy.buffer.region):
            with self.builder.hoist(self.region.depth):
                self._copy = StoredArray.copy(self.builder, self)
        return self._copy


class ArrayView:
    """An array whose elements are computed from `sources` each time that one is read.

    `buffers` lists all that it reads, and `chain` is the number of views through which it does so.
    """

    def __init__(self, builder: SsaBuilder, element: Element, shape: Shape, dtype: np.dtype, sources: Sequence[Array]):
        self._element = element
        self.shape = shape
        self.dtype = dtype
        self.region = deepest_region(builder, sources)
        self.buffers = tuple(dict.fromkeys(buffer for source in sources for buffer in source.buffers))
        self.chain: int = 1 + max((source.chain for source in sources if isinstance(source, ArrayView)), default=0)

    def at(self, index: Sequence[Index]) -> Value:
        return self._element(tuple(index))


class FilledArray(ArrayView):
    """A large array whose elements are all one `value`."""

    def __init__(self, value: Value, shape: Shape):
        super().__init__(value.region.builder, lambda index: value, shape, value.dtype, [value])
        self.value = value


def _constant_table(builder: SsaBuilder, numbers: np.ndarray) -> StoredArray:
    data = numbers.astype(BYTE if numbers.dtype == bool else numbers.dtype).ravel()
    return StoredArray.blank(builder, numbers.shape, numbers.dtype, data)


def from_values(builder: SsaBuilder, values: list[Value], shape: Shape, dtype: np.dtype) -> Array:
    return UnrolledArray(builder, values, shape, dtype) if shape else values[0]


def values_of(array: Array) -> list[Value]:
    """List the elements of an array in row-major order."""
    if isinstance(array, UnrolledArray):
        return list(array.values)
    return [array.at(index) for index in indices(array.shape)]


def constant(builder: SsaBuilder, numbers: np.ndarray) -> Array:
    if not is_small(numbers.shape):
        return _constant_table(builder, numbers)
    values = [builder.constant(number, numbers.dtype) for number in numbers.ravel().tolist()]
    return from_values(builder, values, numbers.shape, numbers.dtype)


def is_unrolled(shape: Shape, cost: int) -> bool:
    size = math.prod(shape)
    return size <= 1 or (size <= SMALL and size * cost <= _MOST_UNROLLED)


def compute_array(builder: SsaBuilder, element: Element, shape: Shape, dtype: np.dtype, cost: int = 1) -> Array:
    """Make an array whose elements are computed here and now. Each takes about `cost` operations."""
    if is_unrolled(shape, cost):
        return from_values(builder, [element(index) for index in indices(shape)], shape, dtype)
    return StoredArray.blank(builder, shape, dtype).fill(element, cost)


def view_array(builder: SsaBuilder, element: Element, shape: Shape, dtype: np.dtype, sources: Sequence[Array]) -> Array:
    """Make an array that only rearranges others: a view if it is large, and otherwise its elements."""
    if not is_small(shape) and (view := ArrayView(builder, element, shape, dtype, sources)).chain <= _LONGEST_CHAIN:
        return view
    return compute_array(builder, element, shape, dtype)


def fold(
    builder: SsaBuilder,
    shape: Shape,
    initial: Sequence[Value],
    step: Callable[[tuple[Index, ...], Sequence[Value]], Sequence[Value]],
    cost: int = 1,
    updated: Sequence[Buffer] = (),
) -> Sequence[Value]:
    """Pass a carry through `step(index, carry)` for each index of a shape, in order, and give the last carry.

    The leading axes become loops, until the rest is small enough to unroll at `cost` operations a step. `updated` lists
    the buffers that the steps both read and write.
    """
    if is_unrolled(shape, cost):
        carry = initial
        for index in indices(shape):
            carry = step(index, carry)
        return carry

    def fold_row(row: Index, carry: Sequence[Value]) -> Sequence[Value]:
        return fold(builder, shape[1:], carry, lambda rest, carry: step((row, *rest), carry), cost, updated)

    if shape[0] == 1:
        return fold_row(0, initial)
    return builder.repeat(shape[0], initial, fold_row, updated)


def for_each(
    builder: SsaBuilder,
    shape: Shape,
    action: Callable[[tuple[Index, ...]], None],
    cost: int = 1,
    updated: Sequence[Buffer] = (),
) -> None:
    """Do as `fold` does, with no carry."""

    def step(index: tuple[Index, ...], no_carry: Sequence[Value]) -> Sequence[Value]:
        action(index)
        return no_carry

    fold(builder, shape, (), step, cost, updated)
