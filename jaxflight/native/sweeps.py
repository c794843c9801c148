"""A `Sweeper` generates the code of a method that works on arrays in place, such as a factorization or a sort.

The method is written once. A tiny problem is unrolled into plain arithmetic. Any other becomes loops over arrays in
memory, whose code is no longer for a large size than for a small one.

The indices depend only on the counters of those loops, and never on the data. So they cannot leave their arrays, and
all the lanes of a vector read and write together.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxflight.native.arrays import Array, Element, Shape, StoredArray, UnrolledArray, indices, is_small
from jaxflight.native.ssa import INDEX, Buffer, Index, SsaBuilder, Value

# A method whose innermost step runs more often than this becomes loops.
_MOST_UNROLLED_STEPS = 27
# A loop along a shorter axis than this ends soon enough without looking for Ctrl-C.
_LONG_AXIS = 256


class Sweeper:
    """The loops of one method, and the arrays that it writes. Make all of those before the first loop.

    Args:
        builder: The builder of the program.
        steps: About how often the method's innermost step runs.
        shapes: The shapes of the arrays that it will write.
    """

    def __init__(self, builder: SsaBuilder, steps: int, *shapes: Shape):
        self.builder = builder
        self.is_unrolled = steps <= _MOST_UNROLLED_STEPS and all(map(is_small, shapes))
        self._buffers: list[Buffer] = []

    def array(self, shape: Shape, dtype: np.dtype, element: Element) -> StoredArray | UnrolledArray:
        """Make an array to work in, with these first elements."""
        if self.is_unrolled:
            return UnrolledArray(self.builder, [element(index) for index in indices(shape)], shape, dtype)
        array = StoredArray.blank(self.builder, shape, dtype)
        self._buffers.append(array.buffer)
        return array.fill(element)

    def copy(self, source: Array) -> StoredArray | UnrolledArray:
        return self.array(source.shape, source.dtype, source.at)

    def places(self, shape: Shape, axis: int, dtype: np.dtype) -> StoredArray | UnrolledArray:
        """Make an array to work in, in which each element starts as its own place along an axis."""
        return self.array(shape, dtype, lambda index: self.number(index[axis], dtype))

    def number(self, index: Index, dtype: np.dtype = INDEX) -> Value:
        """Give an entry of an index as a value of a type."""
        return index.cast(dtype) if isinstance(index, Value) else self.builder.constant(index, dtype)

    def fold(
        self, start: Index, stop: Index, initial: Sequence[Value], step: Callable[..., Sequence[Value]]
    ) -> Sequence[Value]:
        """Pass some values through `step(i, *values)` for each i from `start` to before `stop`, and give the last."""
        if isinstance(start, int) and isinstance(stop, int) and (self.is_unrolled or stop - start <= 1):
            for i in range(start, stop):
                initial = step(i, *initial)
            return initial
        _, *last = self.builder.loop(
            [self.number(start), *initial],
            lambda carries: carries[0] < stop,
            lambda carries: [carries[0] + 1, *step(*carries)],
            self._buffers,
            is_interruptible=isinstance(stop, int) and stop >= _LONG_AXIS,
        )
        return last

    def sweep(self, start: Index, stop: Index, action: Callable[[Index], None]) -> None:
        """Do something for each i from `start` to before `stop`."""

        def step(i: Index) -> Sequence[Value]:
            action(i)
            return ()

        self.fold(start, stop, (), step)

    def sweep_all(self, shape: Shape, action: Callable[[tuple[Index, ...]], None]) -> None:
        """Do something for each index of a shape."""
        if not shape:
            action(())
        else:
            self.sweep(0, shape[0], lambda i: self.sweep_all(shape[1:], lambda rest: action((i, *rest))))

    def sum(self, start: Index, stop: Index, first: Value, term: Callable[[Index], Value]) -> Value:
        """Add to `first` the term of each i from `start` to before `stop`."""
        (total,) = self.fold(start, stop, [first], lambda i, total: [total + term(i)])
        return total


def swap_where(is_due: Value, array: StoredArray | UnrolledArray, one: Sequence[Index], other: Sequence[Index]) -> None:
    """Exchange two elements of an array if that is due."""
    at_one = array.at(one)
    at_other = array.at(other)
    array.set(one, is_due.where(at_other, at_one))
    array.set(other, is_due.where(at_one, at_other))
