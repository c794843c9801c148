"""The polynomial that a table is within one of its cells."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxflight.core import hermite
from jaxflight.core.cells import Cell, Span
from jaxflight.core.numerics import Scalar, horner

# The value of a table at one of its nodes, which is given by a row of each axis.
NodeValue = Callable[[tuple[Array, ...]], Scalar]


class Patch(NamedTuple):
    """A line or a cubic in the first quantity, one of those for each power of the second, and so on."""

    cells: tuple[Cell, ...]
    coefficients: tuple[Scalar, ...]

    def at(self, *x: Scalar) -> Scalar:
        terms = self._terms
        coefficients = self.coefficients
        for cell, coordinate in zip(self.cells, x, strict=True):
            offset = coordinate - cell.base
            starts = range(0, len(coefficients), terms)
            coefficients = [horner(coefficients[start : start + terms], offset) for start in starts]
        return coefficients[0]

    @property
    def _terms(self) -> int:
        """The number of powers of each quantity."""
        return round(len(self.coefficients) ** (1 / len(self.cells)))

    def level_beyond_the_rows(self, spans: Sequence[Span]) -> "Patch":
        """Cut off the terms that vanish there. In reverse mode they would cancel, and far away take all the digits."""
        all_powers = itertools.product(range(self._terms), repeat=len(spans))
        coefficients = []
        for powers, coefficient in zip(all_powers, self.coefficients, strict=True):
            for power, span in zip(reversed(powers), spans, strict=True):
                if power > 0:
                    coefficient = jnp.where(span.is_inside, coefficient, 0)
            coefficients.append(coefficient)
        return Patch(self.cells, tuple(coefficients))


def linear_patch(spans: Sequence[Span], value_at: NodeValue) -> Patch:
    """Give the polynomial that is linear along each axis, and has the values at the corners of the cell."""

    def coefficients_over(count: int, later_rows: tuple[Array, ...]) -> list[Scalar]:
        """Give those of the first few axes, on one row of each of the others."""
        if count == 0:
            return [value_at(later_rows)]
        span = spans[count - 1]
        near_side, far_side = (coefficients_over(count - 1, (row, *later_rows)) for row in span.rows[1:3])
        slopes = [(far - near) / span.cell.width for near, far in zip(near_side, far_side, strict=True)]
        return [*near_side, *slopes]

    cells = tuple(span.cell for span in spans)
    return Patch(cells, tuple(coefficients_over(len(spans), ()))).level_beyond_the_rows(spans)


def cubic_patch(spans: Sequence[Span], value_at: NodeValue) -> Patch:
    """Give the cubic of one axis, or the bicubic of two, that has continuous slopes and does not overshoot."""
    cells = tuple(span.cell for span in spans)
    if len(spans) == 1:
        near = [value_at((row,)) for row in spans[0].rows]
        slopes = hermite.slopes(spans[0].points, near)
        coefficients = hermite.cubic(cells[0].width, near[1], near[2], *slopes)
    else:
        first, second = spans
        grid = [[value_at((row, column)) for column in second.rows] for row in first.rows]
        coefficients = hermite.bicubic(first.points, second.points, grid, (first.cell.width, second.cell.width))
    return Patch(cells, coefficients).level_beyond_the_rows(spans)
