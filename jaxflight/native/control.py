"""These rules generate code for JAX's `while`, `scan` and `cond`, when `translation.py` meets them in a jaxpr.

Each takes the translator, the types of its results, its operands, and then its parameters by JAX's names. Small arrays
pass through a loop or a branch as scalars, and large ones in buffers. A *row* is one slice along the leading axes, and
a *stack* is a result of a scan that has a row for each round.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Protocol

from jax.extend.core import ClosedJaxpr, Jaxpr  # pyright: ignore

from jaxflight.native.arrays import (
    SMALL,
    Array,
    ArrayView,
    StoredArray,
    UnrolledArray,
    fold,
    for_each,
    from_values,
    is_small,
    values_of,
    view_array,
)
from jaxflight.native.gated import GatedArray, GatedResult
from jaxflight.native.jaxprs import scan_operands, while_operands
from jaxflight.native.program import Type
from jaxflight.native.ssa import INDEX, Buffer, Index, SsaBuilder, Value

# A row of more elements stays in memory. The gradient of a scan in a scan has hundreds of rows, too many to unroll.
_SHORT_ROW = 4


class Caller(Protocol):
    """What the rules here need of the `Translator`, which documents these methods."""

    builder: SsaBuilder

    def call(self, closed: Jaxpr | ClosedJaxpr, args: Sequence[Array], held: Sequence[Array] = ()) -> list[Array]: ...

    def overwritable(self, place: int, operands: Sequence[Array]) -> StoredArray | None: ...

    def blank(self, aval: Type) -> StoredArray: ...


class _CarriedArrays:
    """The arrays that pass through a loop or out of a branch, which have the types of `models`.

    A large one lies in its entry of `stores`. A small one has None there, and passes as scalars.
    """

    def __init__(self, builder: SsaBuilder, models: Sequence[Array], stores: Sequence[StoredArray | None]):
        self._builder = builder
        self._models = models
        self._stores = stores
        self.buffers: list[Buffer] = [store.buffer for store in stores if store is not None]

    @classmethod
    def of_loop(cls, caller: Caller, operands: Sequence[Array], carries: slice) -> "_CarriedArrays":
        """Make those of a loop's carries. A large one is copied, unless its own buffer may be overwritten."""

        def store_for(place: int) -> StoredArray | None:
            if is_small(operands[place].shape):
                return None
            return caller.overwritable(place, operands) or StoredArray.copy(caller.builder, operands[place])

        places = range(len(operands))[carries]
        return cls(caller.builder, operands[carries], [store_for(place) for place in places])

    def scalars_of(self, arrays: Sequence[Array]) -> list[Value]:
        """List the elements of the small arrays."""
        scalars: list[Value] = []
        for array, store in zip(arrays, self._stores, strict=True):
            if store is None:
                scalars += values_of(array)
        return scalars

    def put(self, arrays: Sequence[Array]) -> list[Value]:
        """Write the large arrays to their buffers, and give the scalars of the others."""
        scalars = self.scalars_of(arrays)
        targets: list[StoredArray] = []
        sources: list[Array] = []
        for store, array in zip(self._stores, arrays, strict=True):
            if store is not None and not (isinstance(array, StoredArray) and array.buffer is store.buffer):
                targets.append(store)
                sources.append(array)

        # One that is read from a buffer that is about to change, as in a swap, is set aside first.
        changing = {target.buffer for target in targets}
        for i, source in enumerate(sources):
            if not changing.isdisjoint(source.buffers):
                sources[i] = StoredArray.copy(self._builder, source)
        for target, source in zip(targets, sources, strict=True):
            target.fill(source.at)
        return scalars

    def take(self, scalars: Sequence[Value]) -> list[Array]:
        """Give all the arrays, from the scalars of the small ones and the buffers of the others."""
        remaining = iter(scalars)
        arrays: list[Array] = []
        for model, store in zip(self._models, self._stores, strict=True):
            if store is None:
                values = [next(remaining) for _ in range(math.prod(model.shape))]
                arrays.append(from_values(self._builder, values, model.shape, model.dtype))
            else:
                arrays.append(store)
        return arrays


def _while(
    caller: Caller,
    result_types: Sequence[Type],
    *operands: Array,
    cond_jaxpr: ClosedJaxpr,
    body_jaxpr: ClosedJaxpr,
    **counts: int,
) -> list[Array]:
    """Build a while loop. Under `vmap` it has a test for each row, and the rows that have ended keep their values."""
    builder = caller.builder
    test_constants, body_constants, carries = while_operands(counts)
    carried = _CarriedArrays.of_loop(caller, operands, carries)
    tests: list[Array] = []  # The builder calls `goes_on` once, and then `step`, which finds the test here.

    def goes_on(scalars: list[Value]) -> Value:
        arrays = carried.take(scalars)
        (test,) = caller.call(cond_jaxpr, [*operands[test_constants], *arrays], held=arrays)
        tests.append(test)
        false = builder.constant(False, test.dtype)
        (any_row,) = fold(builder, test.shape, [false], lambda index, carry: [carry[0] | test.at(index)])
        return any_row

    def step(scalars: list[Value]) -> list[Value]:
        (test,) = tests
        old = carried.take(scalars)
        args = [*operands[body_constants], *old]
        if not test.shape:
            return carried.put(caller.call(body_jaxpr, args))
        new = caller.call(body_jaxpr, args, held=[test, *old])
        return carried.put([_select_rows(builder, test, *pair) for pair in zip(new, old, strict=True)])

    last = builder.loop(carried.scalars_of(operands[carries]), goes_on, step, carried.buffers)
    return carried.take(last)


def _select_rows(builder: SsaBuilder, is_new: Array, new: Array, old: Array) -> Array:
    """Choose between two arrays by flags that have only their leading axes."""

    def element(index: Sequence[Index]) -> Value:
        row = index[: len(is_new.shape)]
        return is_new.at(row).where(new.at(index), old.at(index))

    return view_array(builder, element, new.shape, new.dtype, [is_new, new, old])


def _read_row(builder: SsaBuilder, rows: Array, i: Value) -> Array:
    if isinstance(rows, GatedArray) and rows.gate.shape:
        return GatedArray(builder, rows.gate.at((i,)), rows.source)

    def element(index: Sequence[Index]) -> Value:
        return rows.at((i, *index))

    shape = rows.shape[1:]
    if math.prod(shape) > _SHORT_ROW and isinstance(rows, StoredArray):
        return ArrayView(builder, element, shape, rows.dtype, [rows, i])
    return view_array(builder, element, shape, rows.dtype, [rows, i])


def _write_rows(
    builder: SsaBuilder, stacks: Sequence[StoredArray], i: Value, rows: Sequence[Array]
) -> list[StoredArray]:
    """Write each row to its stack, and give the stacks that then hold them.

    Reverse mode often saves one value in several stacks. Equal rows are written once, and share a stack.
    """

    def write(stack: StoredArray, row: Array, cost: int) -> None:
        for_each(builder, row.shape, lambda index: stack.set((i, *index), row.at(index)), cost)

    stack_by_content: dict[Hashable, StoredArray] = {}
    holders: list[StoredArray] = []
    for stack, row in zip(stacks, rows, strict=True):
        is_in_memory = not isinstance(row, Value | UnrolledArray) and math.prod(row.shape) > _SHORT_ROW
        content = row if is_in_memory else (row.shape, row.dtype, *values_of(row))
        if content not in stack_by_content:
            stack_by_content[content] = stack
            write(stack, row, cost=SMALL if is_in_memory else 1)  # A high cost keeps the copy a loop.
        holders.append(stack_by_content[content])
    return holders


def _scan(
    caller: Caller,
    result_types: Sequence[Type],
    *operands: Array,
    jaxpr: ClosedJaxpr,
    length: int,
    reverse: bool,
    **layout: object,
) -> list[Array]:
    builder = caller.builder
    constants, carries, scanned = scan_operands(layout)
    carry_count = len(operands[carries])
    stacks = [caller.blank(aval) for aval in result_types[carry_count:]]
    if not length:
        return [*operands[carries], *stacks]
    carried = _CarriedArrays.of_loop(caller, operands, carries)
    gated = [GatedResult(builder, stack.shape) for stack in stacks]

    # The builder calls this once, to generate the body of the loop.
    def step(counter: Value, scalars: list[Value]) -> list[Value]:
        nonlocal stacks
        i = length - 1 - counter if reverse else counter
        rows = [_read_row(builder, array, i) for array in operands[scanned]]
        results = caller.call(jaxpr, [*operands[constants], *carried.take(scalars), *rows])
        stacks = _write_rows(builder, stacks, i, results[carry_count:])
        for result, row in zip(gated, results[carry_count:], strict=True):
            result.note_row(i, row)
        return carried.put(results[:carry_count])

    last = builder.repeat(length, carried.scalars_of(operands[carries]), step, carried.buffers)
    return [*carried.take(last), *(result.or_else(stack) for result, stack in zip(gated, stacks, strict=True))]


def _cond(
    caller: Caller,
    result_types: Sequence[Type],
    which: Array,
    *operands: Array,
    branches: Sequence[ClosedJaxpr],
    branches_platforms: object = None,
) -> list[Array]:
    index = which.at(()).cast(INDEX)
    if index.op == "constant":
        is_in_range = 0 <= index.data < len(branches)
        return caller.call(branches[index.data if is_in_range else -1], operands)
    blanks = [caller.blank(aval) for aval in result_types]
    stores = [None if is_small(blank.shape) else blank for blank in blanks]
    results = _CarriedArrays(caller.builder, blanks, stores)

    gated = {place: GatedResult(caller.builder, store.shape) for place, store in enumerate(stores) if store is not None}

    def build_branch(branch: ClosedJaxpr) -> list[Value]:
        arrays = caller.call(branch, operands)
        for place, result in gated.items():
            result.note(arrays[place])
        return results.put(arrays)

    merges = caller.builder.switch(which.at(()), [functools.partial(build_branch, branch) for branch in branches])
    return [gated[place].or_else(copy) if place in gated else copy for place, copy in enumerate(results.take(merges))]


RULES: dict[str, Callable[..., list[Array]]] = {"while": _while, "scan": _scan, "cond": _cond}
