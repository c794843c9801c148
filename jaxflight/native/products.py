"""This rule generates the code of `dot_general`, JAX's product of two arrays.

Each element of a product is a sum, whose additions wait for each other. So a large product is made a *block* of
neighbouring elements at a time: their sums stay in registers and overlap, and a factor that they share is read once.
Each sum keeps its order, so the results are the same with or without blocks.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jax import lax

from jaxflight.native import elementwise
from jaxflight.native.arrays import SMALL, Array, Shape, StoredArray, fold, for_each
from jaxflight.native.shapes import ResultSite, make_index
from jaxflight.native.ssa import Index, Unsupported, Value

# A processor starts two multiply-adds in each cycle, and each takes four. So many sums keep it busy.
_BLOCK = 8
# A product of fewer multiplications gains too little for the longer code.
_LEAST_BLOCKED_WORK = 256

# It gives one term of the element at an index, by the index along the summed axes.
_Term = Callable[[Sequence[Index], Sequence[Index]], Value]


def _widens_to(operand: np.dtype, result: np.dtype) -> bool:
    return np.can_cast(operand, result) or (operand.kind != "f" and result.kind == "f")


def _sum_terms(site: ResultSite, summed_shape: Shape, term: _Term, block: Sequence[Sequence[Index]]) -> Sequence[Value]:
    """Give the elements at a block of indices, from one pass over the summed axes."""

    def add_terms(summed: Sequence[Index], sums: Sequence[Value]) -> list[Value]:
        return [
            elementwise.RULES["add"](so_far, term(index, summed)) for index, so_far in zip(block, sums, strict=True)
        ]

    zeros = [site.builder.constant(0, site.dtype)] * len(block)
    return fold(site.builder, summed_shape, zeros, add_terms, cost=len(block))


def _in_blocks(site: ResultSite, summed_shape: Shape, term: _Term) -> Array:
    """Make the result in blocks along its longest axis."""
    result = StoredArray.blank(site.builder, site.shape, site.dtype)
    axis = int(np.argmax(site.shape))
    whole_blocks, rest = divmod(site.shape[axis], _BLOCK)

    def write_block(others: Sequence[Index], start: Index, size: int) -> None:
        block = [(*others[:axis], start + i, *others[axis:]) for i in range(size)]
        for index, value in zip(block, _sum_terms(site, summed_shape, term, block), strict=True):
            result.set(index, value)

    def write_line(others: Sequence[Index]) -> None:
        for_each(site.builder, (whole_blocks,), lambda index: write_block(others, index[0] * _BLOCK, _BLOCK), SMALL**2)
        if rest:
            write_block(others, whole_blocks * _BLOCK, rest)

    for_each(site.builder, (*site.shape[:axis], *site.shape[axis + 1 :]), write_line, cost=SMALL**2)
    return result


def _dot(
    site: ResultSite,
    a: Array,
    b: Array,
    *,
    dimension_numbers: lax.DotDimensionNumbers,
    preferred_element_type: np.dtype | None,
) -> Array:
    """Contract two arrays. The result has the batch axes, then the other axes of a, and then those of b."""
    # XLA chooses for itself when to round a product to a narrower type.
    if not (_widens_to(a.dtype, site.dtype) and _widens_to(b.dtype, site.dtype)):
        raise Unsupported(f"a product of {a.dtype} and {b.dtype} as {site.dtype}")
    (a_summed, b_summed), (a_batch, b_batch) = dimension_numbers
    summed_shape = tuple(a.shape[axis] for axis in a_summed)
    a_start = len(a_batch)
    b_start = len(a.shape) - len(a_summed)

    def term(index: Sequence[Index], summed: Sequence[Index]) -> Value:
        batch = index[:a_start]
        left = a.at(make_index(len(a.shape), (a_batch, batch), (a_summed, summed), rest=index[a_start:b_start]))
        right = b.at(make_index(len(b.shape), (b_batch, batch), (b_summed, summed), rest=index[b_start:]))
        return elementwise.RULES["mul"](left.cast(site.dtype), right.cast(site.dtype))

    def element(index: Sequence[Index]) -> Value:
        return _sum_terms(site, summed_shape, term, [index])[0] if summed_shape else term(index, ())

    if site.fused and not summed_shape:
        return site.view(element, a, b)
    size = math.prod(site.shape)
    terms = math.prod(summed_shape)
    if size > 1 and terms > _BLOCK and size * terms >= _LEAST_BLOCKED_WORK:
        return _in_blocks(site, summed_shape, term)
    return site.compute(element, cost=min(terms, SMALL))


RULES: dict[str, Callable[..., Array]] = {"dot_general": _dot}
