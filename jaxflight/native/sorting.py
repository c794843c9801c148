"""These rules generate code for `sort` and `top_k`.

Both take Batcher's merge exchange (Knuth, The Art of Computer Programming, volume 3, algorithm 5.2.2 M). It compares
about n log₂²(n) / 4 pairs of places, which do not depend on the data, so all lanes do the same work. Elements that tie
go by their first places, which makes the sort stable.

Each rule takes a `ResultSite`, then the operands of its primitive, and then its parameters by JAX's names.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxflight.native.arrays import Array, StoredArray, view_array
from jaxflight.native.elementwise import in_total_order
from jaxflight.native.shapes import ResultSite
from jaxflight.native.ssa import INDEX, Index, SsaBuilder, Value
from jaxflight.native.sweeps import Sweeper, swap_where

_PLACE = np.dtype(np.int32)
# An exchange takes about as many operations as this many steps of a factorization.
_EXCHANGE_STEPS = 3


class _Pass(NamedTuple):
    """A pass compares the places i and i + d, for the first `pairs` of the i whose bit p equals r."""

    p: Index
    r: Index
    d: Index
    pairs: Index


def _list_passes(length: int) -> list[_Pass]:
    powers = [2**k for k in reversed(range(max(length - 1, 0).bit_length()))]
    passes: list[_Pass] = []
    for p in powers:
        for r, d in [(0, p), *((p, q - p) for q in powers if q > p)]:
            whole_periods, rest = divmod(length - d, 2 * p)
            passes.append(_Pass(p, r, d, pairs=whole_periods * p + min(max(rest - r, 0), p)))
    return passes


def _is_less(a: Value, b: Value) -> Value:
    """Compare as JAX's sort does, in which the two zeros tie and every NaN comes last."""
    if a.dtype.kind != "f":
        return a < b
    return (a < b) | (a.equals(a) & b.differs(b))


def _precedes(one: Sequence[Value], other: Sequence[Value]) -> Value:
    """Compare two lists of keys, as words are compared in a dictionary."""
    is_less = _is_less(one[0], other[0])
    if len(one) == 1:
        return is_less
    return is_less | (~_is_less(other[0], one[0]) & _precedes(one[1:], other[1:]))


def _sort_together(
    builder: SsaBuilder, keys: Sequence[Array], others: Sequence[Array], axis: int
) -> tuple[list[Array], Array]:
    """Sort arrays along an axis by some `keys`. Give the keys and the `others` in order, and their first places."""
    shape = keys[0].shape
    other_axes = (*shape[:axis], *shape[axis + 1 :])
    passes = _list_passes(shape[axis])
    table = np.array(passes, INDEX).reshape(len(passes), len(_Pass._fields))
    exchanges = math.prod(other_axes) * int(table[:, -1].sum())
    sweeper = Sweeper(builder, _EXCHANGE_STEPS * exchanges, shape)
    stored_passes = StoredArray.blank(builder, table.shape, INDEX, table.ravel())
    arrays = [sweeper.copy(array) for array in (*keys, *others)]
    places = sweeper.places(shape, axis, _PLACE)
    all_keys = [*arrays[: len(keys)], places]

    def exchange(line: Sequence[Index], i: Index, j: Index) -> None:
        earlier = (*line[:axis], i, *line[axis:])
        later = (*line[:axis], j, *line[axis:])
        are_reversed = _precedes([key.at(later) for key in all_keys], [key.at(earlier) for key in all_keys])
        for array in (*arrays, places):
            swap_where(are_reversed, array, earlier, later)

    def run_pass(line: Sequence[Index], number: Index) -> None:
        if isinstance(number, int):
            p, r, d, pairs = passes[number]
        else:
            p, r, d, pairs = (stored_passes.at((number, column)) for column in range(len(_Pass._fields)))

        def exchange_pair(pair: Index) -> None:
            # The places come in runs of p, with gaps of p between them.
            i = pair + (pair & -p) + r  # pyright: ignore[reportOperatorIssue]
            exchange(line, i, i + d)

        sweeper.sweep(0, pairs, exchange_pair)

    sweeper.sweep_all(other_axes, lambda line: sweeper.sweep(0, len(passes), lambda number: run_pass(line, number)))
    return list(arrays), places


def _sort(site: ResultSite, *operands: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    arrays, _ = _sort_together(site.builder, operands[:num_keys], operands[num_keys:], dimension)
    return arrays


def _top_k(site: ResultSite, x: Array, *, k: int, axis: int, is_stable: bool = True) -> list[Array]:
    """Give the k greatest elements and their places. Unlike `sort`, this heeds the sign of a zero and of a NaN."""
    builder = site.builder

    def falling_key(index: Sequence[Index]) -> Value:
        return ~in_total_order(x.at(index))

    key_dtype = np.dtype(f"i{x.dtype.itemsize}") if x.dtype.kind == "f" else x.dtype
    keys = view_array(builder, falling_key, x.shape, key_dtype, [x])
    (_, values), places = _sort_together(builder, [keys], [x], axis)
    return [view_array(builder, array.at, site.shape, array.dtype, [array]) for array in (values, places)]


RULES: dict[str, Callable[..., list[Array]]] = {"sort": _sort, "top_k": _top_k}
