"""These rules generate code for JAX's primitives that read and write at computed indices, such as gather and scatter.

Each takes a `ResultSite`, which describes the result to build, then its operands, and then its parameters by JAX's
names. A *window* is the block of elements that is read or written. Every index is clamped before it is used, so that
the code never reaches outside an array.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax
from jax.extend.core import Jaxpr
from jaxtyping import ArrayLike

from jaxflight.native import elementwise
from jaxflight.native.arrays import Array, Shape, StoredArray, UnrolledArray, for_each, is_small, values_of
from jaxflight.native.shapes import ResultSite, make_index
from jaxflight.native.ssa import BOOL, INDEX, Index, SsaBuilder, Unsupported, Value


def _clamp(start: Value, last: int) -> Index:
    """Bring the start of a window into the range from 0 to `last`, which may not fit the start's own type."""
    if last == 0:
        return 0
    if start.op == "constant":
        return min(max(int(start.data), 0), last)
    highest = min(last, np.iinfo(start.dtype).max)
    return start.maximum(0).minimum(highest).cast(INDEX)


def corner_of(shape: Shape, window: Shape, starts: Sequence[Array]) -> list[Index]:
    """Give the first index of a window of an array of some shape, moved so that the window fits."""
    return [_clamp(start.at(()), size - width) for start, size, width in zip(starts, shape, window, strict=True)]


def from_corner(index: Sequence[Index], corner: Sequence[Index]) -> list[Index]:
    return [start + i for i, start in zip(index, corner, strict=True)]


def _dynamic_slice(site: ResultSite, x: Array, *starts: Array, slice_sizes: Shape) -> Array:
    corner = corner_of(x.shape, slice_sizes, starts)
    return site.view(lambda index: x.at(from_corner(index, corner)), x, *starts)


def _writable(site: ResultSite, x: Array, update: Array, indices: Sequence[Array]) -> StoredArray | UnrolledArray:
    """Give the array in which to make an update: x itself if nothing else will read it, and otherwise a copy."""
    if x is site.overwritable and isinstance(x, StoredArray):
        return x
    are_small = all(is_small(array.shape) for array in (x, update, *indices))
    if are_small and all(value.op == "constant" for array in indices for value in values_of(array)):
        return UnrolledArray(site.builder, values_of(x), x.shape, x.dtype)
    return StoredArray.copy(site.builder, x)


def _dynamic_update(site: ResultSite, x: Array, update: Array, *starts: Array) -> Array:
    result = _writable(site, x, update, starts)
    corner = corner_of(x.shape, update.shape, starts)
    for_each(site.builder, update.shape, lambda index: result.set(from_corner(index, corner), update.at(index)))
    return result


def locate(
    builder: SsaBuilder,
    shape: Shape,
    starts: Array,
    numbers: lax.GatherDimensionNumbers | lax.ScatterDimensionNumbers,
    window: Shape,
    index: Sequence[Index],
) -> tuple[list[Index], Value]:
    """Give the index in x of an element of a gather's result or of a scatter's update, and whether its window fits.

    The array x has the `shape`. Some axes of the element's `index` lie within a window. The others choose the row of
    `starts` that says where in x the window starts. The two kinds of dimension numbers list the same things in the same
    order.
    """
    window_axes, collapsed_axes, started_axes, x_batch_axes, starts_batch_axes = numbers
    rank = len(shape)
    row = [entry for axis, entry in enumerate(index) if axis not in window_axes]
    x_window_axes = [axis for axis in range(rank) if axis not in collapsed_axes and axis not in x_batch_axes]
    within_window = [index[axis] for axis in window_axes]
    within_batch = [row[axis] for axis in starts_batch_axes]
    x_index = make_index(rank, (x_window_axes, within_window), (x_batch_axes, within_batch))

    fits = builder.constant(True, BOOL)
    for column, axis in enumerate(started_axes):
        start = starts.at((*row, column))
        last = shape[axis] - window[axis]
        fits &= (start >= 0) & (start <= min(last, np.iinfo(start.dtype).max))
        x_index[axis] = _clamp(start, last) + x_index[axis]
    return x_index, fits


def _gather(
    site: ResultSite,
    x: Array,
    starts: Array,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    mode: lax.GatherScatterMode,
    fill_value: ArrayLike | None,
) -> Array:
    if math.prod(site.shape) and not math.prod(x.shape):
        raise Unsupported("an empty array")

    def element(index: Sequence[Index]) -> Value:
        x_index, fits = locate(site.builder, x.shape, starts, dimension_numbers, slice_sizes, index)
        if mode == lax.GatherScatterMode.FILL_OR_DROP:
            return fits.where(x.at(x_index), np.asarray(fill_value).item())
        return x.at(x_index)

    return site.compute(element, cost=2)


def _only_takes_update(combiner: Jaxpr | None) -> bool:
    """Say whether the combiner of a plain scatter gives the update as it is. That of `x.at[i].apply(f)` does not."""
    return combiner is None or (not combiner.eqns and combiner.outvars == combiner.invars[1:])


def scattered_window(rank: int, update_shape: Shape, numbers: lax.ScatterDimensionNumbers) -> Shape:
    """Give the shape of the windows that a scatter writes in an array of some rank."""
    window_axes, collapsed_axes, _, batch_axes, _ = numbers
    widths = iter(update_shape[axis] for axis in window_axes)
    return tuple(1 if axis in collapsed_axes or axis in batch_axes else next(widths) for axis in range(rank))


def _scatter(
    op: str | None,
    site: ResultSite,
    x: Array,
    starts: Array,
    update: Array,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    update_jaxpr: Jaxpr | None,
    update_consts: object,
    **unknown_params: object,
) -> Array:
    """Combine the elements of x with those of an update by `op`, or with None replace them."""
    if unknown_params or (op is None and not _only_takes_update(update_jaxpr)):
        raise Unsupported("a function of its own")
    if not math.prod(x.shape):
        return x
    window = scattered_window(len(x.shape), update.shape, dimension_numbers)
    result = _writable(site, x, update, [starts])

    def write(index: Sequence[Index]) -> None:
        x_index, fits = locate(site.builder, x.shape, starts, dimension_numbers, window, index)
        old = result.at(x_index)
        new = update.at(index) if op is None else elementwise.RULES[op](old, update.at(index))
        if mode != lax.GatherScatterMode.CLIP:
            new = fits.where(new, old)
        result.set(x_index, new)

    for_each(site.builder, update.shape, write, updated=result.buffers)
    return result


# These may overwrite their first operand.
UPDATES: dict[str, Callable[..., Array]] = {
    "dynamic_update_slice": _dynamic_update,
    "scatter": functools.partial(_scatter, None),
    **{f"scatter-{op}": functools.partial(_scatter, op) for op in ("add", "sub", "mul", "min", "max")},
}
RULES: dict[str, Callable[..., Array]] = {"dynamic_slice": _dynamic_slice, "gather": _gather, **UPDATES}
