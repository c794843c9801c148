"""This rule generates the code of `dot_general`, JAX's product of two arrays.

Each element of a product is a sum, whose additions wait for each other. So a large product is made a *block* of
neighbouring elements at a time: their sums stay in registers and overlap, and a factor that they share is read once.
Each sum keeps its order, so blocks do not change the results.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxflight.native import elementwise
from jaxflight.native.arrays import LOOPED, SMALL, Array, Shape, StoredArray, fold, for_each
from jaxflight.native.gated import GatedArray
from jaxflight.native.shapes import ResultSite, make_index
from jaxflight.native.ssa import INDEX, Index, Unsupported, Value

# A processor starts two multiply-adds in each cycle, and each takes four. So many sums keep it busy.
_BLOCK = 8
# A product of fewer multiplications gains too little for the longer code.
_LEAST_BLOCKED_WORK = 256


class _Product(NamedTuple):
    """The product of `a` and `b`. It has the batch axes, then the other axes of a, and then those of b."""

    site: ResultSite
    a: Array
    b: Array
    numbers: lax.DotDimensionNumbers

    @property
    def summed_shape(self) -> Shape:
        (a_summed, _), _ = self.numbers
        return tuple(self.a.shape[axis] for axis in a_summed)

    def term(self, index: Sequence[Index], summed: Sequence[Index]) -> Value:
        """Give one term of the element at an index, by its index along the summed axes."""
        a, b = self.a, self.b
        (a_summed, b_summed), (a_batch, b_batch) = self.numbers
        a_start = len(a_batch)
        b_start = len(a.shape) - len(a_summed)
        batch = index[:a_start]
        left = a.at(make_index(len(a.shape), (a_batch, batch), (a_summed, summed), rest=index[a_start:b_start]))
        right = b.at(make_index(len(b.shape), (b_batch, batch), (b_summed, summed), rest=index[b_start:]))
        return elementwise.RULES["mul"](left.cast(self.site.dtype), right.cast(self.site.dtype))

    def elements(self, block: Sequence[Sequence[Index]]) -> Sequence[Value]:
        """Give the elements at a block of indices, from one pass over the summed axes."""
        builder = self.site.builder
        add = elementwise.RULES["add"]

        def add_terms(summed: Sequence[Index], sums: Sequence[Value]) -> list[Value]:
            return [add(so_far, self.term(index, summed)) for index, so_far in zip(block, sums, strict=True)]

        zeros = [builder.constant(0, self.site.dtype)] * len(block)
        return fold(builder, self.summed_shape, zeros, add_terms, cost=len(block))

    def element(self, index: Sequence[Index]) -> Value:
        return self.elements([index])[0] if self.summed_shape else self.term(index, ())

    def write_in_blocks(self, result: StoredArray) -> None:
        """Write the product in blocks along its longest axis."""
        builder = self.site.builder
        axis = int(np.argmax(result.shape))
        whole_blocks, rest = divmod(result.shape[axis], _BLOCK)

        def write_block(others: Sequence[Index], start: Index, size: int) -> None:
            block = [(*others[:axis], start + i, *others[axis:]) for i in range(size)]
            for index, value in zip(block, self.elements(block), strict=True):
                result.set(index, value)

        def write_line(others: Sequence[Index]) -> None:
            for_each(builder, (whole_blocks,), lambda index: write_block(others, index[0] * _BLOCK, _BLOCK), LOOPED)
            if rest:
                write_block(others, whole_blocks * _BLOCK, rest)

        for_each(builder, (*result.shape[:axis], *result.shape[axis + 1 :]), write_line, LOOPED)


def _write_large(product: _Product, result: StoredArray) -> None:
    """Write a large product. If a factor is gated, its gate is tested once, and not for each of its elements."""
    gated = [factor for factor in (product.a, product.b) if isinstance(factor, GatedArray) and not factor.gate.shape]
    if not gated:
        product.write_in_blocks(result)
        return
    factor = gated[0]

    def with_zeros() -> list[Value]:
        result.fill(product.element, LOOPED)
        return []

    def with_source() -> list[Value]:
        a, b = (factor.source if operand is factor else operand for operand in (product.a, product.b))
        product._replace(a=a, b=b).write_in_blocks(result)
        return []

    product.site.builder.switch(factor.gate.at(()).cast(INDEX), [with_zeros, with_source])


def _widens_to(operand: np.dtype, result: np.dtype) -> bool:
    return np.can_cast(operand, result) or (operand.kind != "f" and result.kind == "f")


def _dot(
    site: ResultSite,
    a: Array,
    b: Array,
    *,
    dimension_numbers: lax.DotDimensionNumbers,
    preferred_element_type: np.dtype | None,
) -> Array:
    # XLA chooses for itself when to round a product to a narrower type.
    if not (_widens_to(a.dtype, site.dtype) and _widens_to(b.dtype, site.dtype)):
        raise Unsupported(f"a product of {a.dtype} and {b.dtype} as {site.dtype}")
    product = _Product(site, a, b, dimension_numbers)
    if site.fused and not product.summed_shape:
        return site.view(product.element, a, b)
    size = math.prod(site.shape)
    terms = math.prod(product.summed_shape)
    if size == 1 or terms <= _BLOCK or size * terms < _LEAST_BLOCKED_WORK:
        return site.compute(product.element, cost=min(terms, SMALL))
    result = StoredArray.blank(site.builder, site.shape, site.dtype)
    _write_large(product, result)
    return result


RULES: dict[str, Callable[..., Array]] = {"dot_general": _dot}
