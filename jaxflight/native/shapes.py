"""These rules generate code for JAX's primitives that rearrange and reduce arrays.

Most define `element(index)`, which gives one element of the result as a `Value`, a scalar of the generated program. An
*entry* of an index is its position along one axis, which is a Python integer or a `Value`.

Each rule takes a `ResultSite`, then the operands of its primitive, and then its parameters by JAX's names.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxflight.native import elementwise
from jaxflight.native.arrays import (
    SMALL,
    Array,
    Element,
    FilledArray,
    Shape,
    StoredArray,
    UnrolledArray,
    compute_array,
    flat_position,
    fold,
    for_each,
    from_values,
    is_small,
    row_major_strides,
    values_of,
    view_array,
)
from jaxflight.native.ssa import BOOL, INDEX, Index, SsaBuilder, Value


class ResultSite(NamedTuple):
    """Where an operation is built, and what is known of its first result.

    Attributes:
        builder: The builder of the program.
        shape: The shape of the result.
        dtype: The type of its elements.
        overwritable: An operand that nothing else will read, and that the result may therefore overwrite.
        fused: Whether each element of the result is read only once, so that it need not be stored.
    """

    builder: SsaBuilder
    shape: Shape
    dtype: np.dtype
    overwritable: StoredArray | None = None
    fused: bool = False

    def view(self, element: Element, *sources: Array) -> Array:
        """Make a result that, if it is large, is not stored but reads its `sources` each time that it is read."""
        return view_array(self.builder, element, self.shape, self.dtype, sources)

    def compute(self, element: Element, cost: int = 1) -> Array:
        """Make a result whose elements are computed here, each in about `cost` operations."""
        return compute_array(self.builder, element, self.shape, self.dtype, cost)

    def as_value(self, index: Index) -> Value:
        return index if isinstance(index, Value) else self.builder.constant(index, INDEX)


def make_index(rank: int, *groups: tuple[Sequence[int], Sequence[Index]], rest: Sequence[Index] = ()) -> list[Index]:
    """Make an index from groups, each of some axes and their entries. The other axes take `rest` in order, or 0."""
    given: dict[int, Index] = {}
    for axes, entries in groups:
        given.update(zip(axes, entries, strict=True))
    others = iter(rest)
    return [given[axis] if axis in given else next(others, 0) for axis in range(rank)]


def _with_entry(index: Sequence[Index], axis: int, entry: Index) -> tuple[Index, ...]:
    """Insert the entry of one more axis into an index."""
    return (*index[:axis], entry, *index[axis:])


# Rearranging


def _broadcast(site: ResultSite, x: Array, *, shape: Shape, broadcast_dimensions: Sequence[int]) -> Array:
    if isinstance(x, Value) and not is_small(site.shape):
        return FilledArray(x, site.shape)
    axes = list(zip(broadcast_dimensions, x.shape, strict=True))

    def element(index: Sequence[Index]) -> Value:
        return x.at([0 if size == 1 else index[axis] for axis, size in axes])

    return site.view(element, x)


def _transpose(site: ResultSite, x: Array, *, permutation: Sequence[int]) -> Array:
    return site.view(lambda index: x.at(make_index(len(index), (permutation, index))), x)


def _long_axes(shape: Shape) -> list[int]:
    return [axis for axis, size in enumerate(shape) if size != 1]


def _reshape(site: ResultSite, x: Array, *, new_sizes: Shape = (), dimensions: Sequence[int] | None = None) -> Array:
    if dimensions is not None:
        transposed_shape = tuple(x.shape[axis] for axis in dimensions)
        x = _transpose(site._replace(shape=transposed_shape), x, permutation=dimensions)
    if is_small(site.shape):
        return from_values(site.builder, values_of(x), site.shape, site.dtype)
    if isinstance(x, StoredArray):
        return StoredArray(x.buffer, site.shape, site.dtype)

    old_axes = _long_axes(x.shape)
    new_axes = _long_axes(site.shape)

    def element_by_axes(index: Sequence[Index]) -> Value:
        entries = [index[axis] for axis in new_axes]
        return x.at(make_index(len(x.shape), (old_axes, entries)))

    def element_by_position(index: Sequence[Index]) -> Value:
        unknown, offset = flat_position(site.shape, index)
        position = offset if unknown is None else unknown + offset
        first, *others = (position // stride for stride in row_major_strides(x.shape))
        return x.at([first, *(entry % size for entry, size in zip(others, x.shape[1:], strict=True))])

    # If only axes of the size 1 come or go, no division is needed.
    keeps_long_axes = [x.shape[axis] for axis in old_axes] == [site.shape[axis] for axis in new_axes]
    return site.view(element_by_axes if keeps_long_axes else element_by_position, x)


def _slice(
    site: ResultSite, x: Array, *, start_indices: Shape, limit_indices: Shape = (), strides: Shape | None = None
) -> Array:
    steps = strides or [1] * len(x.shape)

    def element(index: Sequence[Index]) -> Value:
        return x.at([i * step + start for i, start, step in zip(index, start_indices, steps, strict=True)])

    return site.view(element, x)


def _reverse(site: ResultSite, x: Array, *, dimensions: Sequence[int]) -> Array:
    def element(index: Sequence[Index]) -> Value:
        return x.at([x.shape[axis] - 1 - i if axis in dimensions else i for axis, i in enumerate(index)])

    return site.view(element, x)


def _split(site: ResultSite, x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    parts: list[Array] = []
    corner = [0] * len(x.shape)
    for size in map(int, sizes):
        shape = (*x.shape[:axis], size, *x.shape[axis + 1 :])
        parts.append(_slice(site._replace(shape=shape), x, start_indices=tuple(corner)))
        corner[axis] += size
    return parts


def _unstack(site: ResultSite, x: Array, *, axis: int) -> list[Array]:
    def part(i: int) -> Array:
        return site.view(lambda index: x.at(_with_entry(index, axis, i)), x)

    return [part(i) for i in range(x.shape[axis])]


def blank(site: ResultSite) -> StoredArray | UnrolledArray:
    """Make a result whose elements are then set one by one."""
    if not is_small(site.shape):
        return StoredArray.blank(site.builder, site.shape, site.dtype)
    zeros = [site.builder.constant(0, site.dtype)] * math.prod(site.shape)
    return UnrolledArray(site.builder, zeros, site.shape, site.dtype)


def _concatenate(site: ResultSite, *parts: Array, dimension: int) -> Array:
    result = blank(site)

    def copy(part: Array, start: int, index: Sequence[Index]) -> None:
        moved = (*index[:dimension], index[dimension] + start, *index[dimension + 1 :])
        result.set(moved, part.at(index))

    start = 0
    for part in parts:
        for_each(site.builder, part.shape, functools.partial(copy, part, start))
        start += part.shape[dimension]
    return result


def _stack(site: ResultSite, *parts: Array, axis: int) -> Array:
    result = blank(site)

    def copy(i: int, index: Sequence[Index]) -> None:
        result.set(_with_entry(index, axis, i), parts[i].at(index))

    for i, part in enumerate(parts):
        for_each(site.builder, part.shape, functools.partial(copy, i))
    return result


def _pad(site: ResultSite, x: Array, padding: Array, *, padding_config: Sequence[Sequence[int]]) -> Array:
    """Pad an array. For each axis, `padding_config` has the padding before, after and between its elements."""

    def element(index: Sequence[Index]) -> Value:
        is_from_x = site.builder.constant(math.prod(x.shape) > 0, BOOL)
        source: list[Index] = []
        for i, size, (before, _, between) in zip(index, x.shape, padding_config, strict=True):
            position = i - int(before)
            step = int(between) + 1
            is_from_x = is_from_x & (position >= 0) & (position < size * step)
            is_from_x = is_from_x & site.as_value(position % step if between else 0).equals(0)
            source.append(position // step)
        if is_from_x.op == "constant" and not is_from_x.data:
            return padding.at(())
        safe_source = [is_from_x.where(site.as_value(i), 0) for i in source]
        return is_from_x.where(x.at(safe_source), padding.at(()))

    return site.compute(element)


def _tile(site: ResultSite, x: Array, *, reps: Sequence[int]) -> Array:
    return site.view(lambda index: x.at([i % size for i, size in zip(index, x.shape, strict=True)]), x)


def _iota(site: ResultSite, *, dtype: np.dtype, shape: Shape, dimension: int) -> Array:
    return site.view(lambda index: site.as_value(index[dimension]).cast(site.dtype))


# Reducing


def _neutral_element(op: str, dtype: np.dtype) -> float | np.generic:
    """Give the number from which a reduction by an operation starts."""
    if op == "mul":
        return 1
    if op == "and":
        return ~dtype.type(0)
    if op not in ("max", "min"):
        return 0
    if dtype.kind == "f":
        return -math.inf if op == "max" else math.inf
    if dtype.kind in "iu":
        return np.iinfo(dtype).min if op == "max" else np.iinfo(dtype).max
    return op == "min"


def _combine_all(site: ResultSite, shape: Shape, op: str, term: Element) -> Value:
    """Combine the terms of all the indices of a shape, in their order."""
    start = site.builder.constant(_neutral_element(op, site.dtype), site.dtype)
    combine = elementwise.RULES[op]
    (total,) = fold(site.builder, shape, [start], lambda index, carry: [combine(carry[0], term(index))])
    return total


def _reduce(op: str, site: ResultSite, x: Array, *, axes: Sequence[int]) -> Array:
    reduced_shape = tuple(x.shape[axis] for axis in axes)

    def element(kept: Sequence[Index]) -> Value:
        def term(reduced: Sequence[Index]) -> Value:
            return x.at(make_index(len(x.shape), (axes, reduced), rest=kept))

        return _combine_all(site, reduced_shape, op, term)

    return site.compute(element, cost=min(math.prod(reduced_shape), SMALL))


def _index_of_extreme(beats: str, site: ResultSite, x: Array, *, axes: Sequence[int], index_dtype: np.dtype) -> Array:
    """Find the first NaN along an axis, or else the first element that no other `beats`."""
    length = x.shape[axes[0]]

    def element(kept: Sequence[Index]) -> Value:
        def along_axis(i: Index) -> Value:
            return x.at(make_index(len(x.shape), (axes, [i]), rest=kept))

        def compare_next(index: Sequence[Index], carry: Sequence[Value]) -> list[Value]:
            best, best_index = carry
            i = index[0] + 1
            rival = along_axis(i)
            wins = elementwise.RULES[beats](rival, best)
            if x.dtype.kind == "f":
                is_first_nan = rival.differs(rival) & best.equals(best)
                wins |= is_first_nan
            return [wins.where(rival, best), wins.where(site.as_value(i).cast(site.dtype), best_index)]

        first = [along_axis(0), site.builder.constant(0, site.dtype)]
        _, best_index = fold(site.builder, (length - 1,), first, compare_next)
        return best_index

    return site.compute(element, cost=SMALL)


def _accumulate(op: str, site: ResultSite, x: Array, *, axis: int, reverse: bool) -> Array:
    result = blank(site)
    length = x.shape[axis]

    def accumulate_line(kept: Sequence[Index]) -> None:
        def along_axis(i: Index) -> Sequence[Index]:
            return _with_entry(kept, axis, length - 1 - i if reverse else i)

        def add_next(index: Sequence[Index], carry: Sequence[Value]) -> list[Value]:
            place = along_axis(index[0] + 1)
            total = elementwise.RULES[op](carry[0], x.at(place))
            result.set(place, total)
            return [total]

        first = along_axis(0)
        result.set(first, x.at(first))
        fold(site.builder, (length - 1,), [x.at(first)], add_next)

    if length:
        other_axes = (*x.shape[:axis], *x.shape[axis + 1 :])
        for_each(site.builder, other_axes, accumulate_line, cost=min(length, SMALL))
    return result


_COMBINERS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}
RULES: dict[str, Callable[..., "Array | list[Array]"]] = {
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "reshape": _reshape,
    "squeeze": lambda site, x, dimensions: _reshape(site, x),
    "slice": _slice,
    "rev": _reverse,
    "split": _split,
    "unstack": _unstack,
    "concatenate": _concatenate,
    "stack": _stack,
    "pad": _pad,
    "tile": _tile,
    "iota": _iota,
    "argmin": functools.partial(_index_of_extreme, "lt"),
    "argmax": functools.partial(_index_of_extreme, "gt"),
    **{f"reduce_{name}": functools.partial(_reduce, op) for name, op in _COMBINERS.items()},
    **{f"reduce_{op}": functools.partial(_reduce, op) for op in ("and", "or", "xor")},
    **{f"cum{name}": functools.partial(_accumulate, op) for name, op in _COMBINERS.items()},
}
