"""Linear tables and layers of air with their corners rounded, since a Newton step that lands on a corner never settles.

The table is averaged under a triangular weight of half-width a, which leaves it two continuous derivatives. At a
distance d < a from a corner, that adds (a - d)³ / 6a² times the jump of the slope there.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxflight.core.cells import Cell, find_span
from jaxflight.core.curves import Table
from jaxflight.core.inputs import is_exactly
from jaxflight.core.numerics import Scalar, safe_ratio
from jaxflight.environment.atmosphere import AbstractLayered, AnyLayer

_LONG_AXIS = 64  # From this many cells, a binary search is quicker than comparing with every row.
_JUST_BEYOND = 1e-6  # The next layer is looked up so far past an edge, as a share of this one's width.


def has_corners(model: object) -> bool:
    """Say whether a model needs rounding. A table over time does not, since a step ends on each of its rows."""
    if not is_exactly(model, Table) or model.interpolation != "linear":
        return False
    return not any("time" in quantity for quantity in model.over)


def _bulge(distance: Scalar, half_width: Scalar) -> Scalar:
    """Give what the rounding adds at some distance from a corner, for each unit by which the slope jumps there."""
    return jnp.maximum(half_width - distance, 0) ** 3 * safe_ratio(1.0, 6 * half_width**2)


class _Neighbours(NamedTuple):
    """The row that is nearest to a place, between its two neighbours, with their points and the offset from it."""

    rows: Sequence[Array]
    points: Sequence[Array]
    offset: Scalar


def _neighbours_on_line(points: Array, x: Scalar) -> _Neighbours:
    last_row = len(points) - 1
    middles = (points[1:] + points[:-1]) / 2
    if last_row < _LONG_AXIS:
        row = (middles <= x).sum()
    else:
        row = jnp.searchsorted(middles, x, side="right", method="scan_unrolled")
    rows = (jnp.maximum(row - 1, 0), row, jnp.minimum(row + 1, last_row))
    return _Neighbours(rows, [points[neighbour] for neighbour in rows], x - points[row])


def _neighbours_in_longitude(points: Array, x: Scalar) -> _Neighbours:
    span = find_span("longitude", points, x)
    past_base = x - span.cell.base
    is_nearer_to_base = jnp.where(span.is_inside, past_base < span.cell.width / 2, past_base > 0)

    def three_of(four: Sequence[Array]) -> list[Array]:
        return [jnp.where(is_nearer_to_base, lower, upper) for lower, upper in itertools.pairwise(four)]

    near_points = three_of(span.points)
    return _Neighbours(three_of(span.rows), near_points, past_base + (span.points[1] - near_points[1]))


def _weighted_rows(quantity: str, points: Array, x: Scalar, rounding: Scalar) -> list[tuple[Array, Scalar]]:
    """Give the row that is nearest to x and its two neighbours, each with its weight."""
    find = _neighbours_in_longitude if quantity == "longitude" else _neighbours_on_line
    (previous_row, row, next_row), near_points, offset = find(points, x)
    left_width = near_points[1] - near_points[0]
    right_width = near_points[2] - near_points[1]

    # The first and the last row have a cell on one side only.
    narrower_cell = jnp.minimum(
        jnp.where(row != previous_row, left_width, right_width), jnp.where(row != next_row, right_width, left_width)
    )
    bulge = _bulge(jnp.where(offset < 0, -offset, offset), rounding * narrower_cell)
    previous_weight = (jnp.where(offset < 0, -offset, 0) + bulge) * safe_ratio(1.0, left_width)
    next_weight = (jnp.where(offset < 0, 0, offset) + bulge) * safe_ratio(1.0, right_width)
    return [(previous_row, previous_weight), (row, 1 - previous_weight - next_weight), (next_row, next_weight)]


class RoundedTable(NamedTuple):
    """This stands in for the linear piece of a table that the simulator would read, and spans the whole table.

    The half-width is the share `rounding`, up to a half, of the narrower of the two cells beside a row.
    """

    table: Table
    rounding: Scalar

    @property
    def cells(self) -> tuple[Cell, ...]:
        """Each axis has one cell without ends, since no corner is left at which a step should stop."""
        return (Cell(-math.inf, math.inf, 0.0, 1.0),) * len(self.table.over)

    def at(self, *place: Scalar) -> Scalar:
        by_axis = [
            _weighted_rows(quantity, jnp.asarray(points), x, self.rounding)
            for quantity, points, x in zip(self.table.over, self.table.points, place, strict=True)
        ]
        values = jnp.asarray(self.table.value)
        total = 0.0
        for combination in itertools.product(*by_axis):
            rows, weights = zip(*combination, strict=True)
            total += values[rows] * math.prod(weights[1:], start=weights[0])
        return self.table.varied(total)


class RoundedLayer(NamedTuple):
    """This stands in for a layer of the air, with the corner rounded at whichever of its edges is nearer.

    A Hessian has no trace of a sharp corner, though a flight through it owes some of its curvature to that. Where the
    objective is flat, Newton's steps then come out far too long.

    Attributes:
        layer: The layer in which the vehicle flies.
        beyond: The layer on the other side of the edge.
        edge: The altitude of the edge.
        bulge: What the rounding adds to a column, for each unit by which its slope is greater beyond the edge.
    """

    layer: AnyLayer
    beyond: AnyLayer
    edge: Scalar
    bulge: Scalar

    @classmethod
    def at(cls, air: AbstractLayered, altitude: Scalar, rounding: Scalar) -> "RoundedLayer":
        layer = air.patch(altitude)
        (cell,) = layer.cells
        is_top = cell.high - altitude < altitude - cell.low
        edge = jnp.where(is_top, cell.high, cell.low)
        has_edge = jnp.isfinite(edge)
        edge = jnp.where(has_edge, edge, cell.base)
        outward = jnp.where(is_top, 1.0, -1.0)
        beyond = air.patch(edge + outward * _JUST_BEYOND * cell.width)
        half_width = rounding * jnp.minimum(cell.width, beyond.cells[0].width)
        bulge = _bulge(outward * (edge - altitude), half_width)
        return cls(layer, beyond, edge, jnp.where(has_edge, outward * bulge, 0))

    @property
    def cells(self) -> tuple[Cell]:
        return self.layer.cells

    def column_at(self, name: str, altitude: Scalar) -> Scalar | None:
        value = self.layer.column_at(name, altitude)
        if value is None:
            return None

        def difference(altitude: Scalar) -> Scalar:
            return self.beyond.column_at(name, altitude) - self.layer.column_at(name, altitude)  # pyright: ignore

        _, slope_jump = jax.jvp(difference, (self.edge,), (jnp.ones_like(self.edge),))
        return value + slope_jump * self.bulge
