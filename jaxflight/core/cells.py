"""Where a place lies among the rows of one axis of a table. An axis of longitudes closes on itself."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflight.core.numerics import Flag, Scalar, is_double, is_traced, roundoff

TURN = 2 * math.pi
# Below this many rows, comparing with all of them takes fewer operations than a bisection.
_FEW_ROWS = 64
# Longitudes that are a turn apart to within this are one meridian. Files store them in single precision.
_SAME_MERIDIAN = 2e-6  # rad
_NEARLY_POLAR = math.pi / 2 - _SAME_MERIDIAN
# Longitudes go round the planet if the gap between their ends is at most this many times a cell beside it.
_WIDEST_SEAM = 1.01
# In double precision, the edges of cells lie this many roundings short of their lines of latitude and longitude.
_ROUNDINGS_SHORT = 16

Points = Float[Array | np.ndarray, " rows"]


class Cell(NamedTuple):
    """The span between two rows of a table, or beyond its first or last row.

    Attributes:
        low: The lower end, which is minus infinity below the first row.
        high: The upper end, which is infinity above the last row.
        base: The row from which distances count. It is finite.
        width: The distance between the two rows or, beyond the ends, a typical one. It is finite, and never 0.
    """

    low: Scalar
    high: Scalar
    base: Scalar
    width: Scalar


def locate(points: Points, x: Scalar) -> tuple[Array, Array, Cell]:
    """Find the rows below and above `x`, which are one and the same beyond the ends, and the cell between them."""
    points = jnp.asarray(points)
    last = len(points) - 1
    if last < _FEW_ROWS:
        rows_below = (points <= jnp.asarray(x)[..., None]).sum(axis=-1)
    else:
        rows_below = jnp.searchsorted(points, x, side="right", method="scan_unrolled")
    lower = jnp.maximum(rows_below - 1, 0)
    upper = jnp.minimum(rows_below, last)
    base = points[lower]
    top = points[upper]

    typical_width = (points[-1] - points[0]) / (last + 1) + (points[-1] == points[0])
    width = jnp.where(top > base, top - base, typical_width)
    low = jnp.where(rows_below > 0, base, -jnp.inf)
    high = jnp.where(rows_below <= last, top, jnp.inf)
    return lower, upper, Cell(low, high, base, width)


def four_rows(lower: Array, upper: Array, count: int) -> tuple[Array, ...]:
    """Give the two rows of a cell, between the one on either side of them. At an end, a row is repeated."""
    return jnp.maximum(lower - 1, 0), lower, upper, jnp.minimum(upper + 1, count - 1)


class Span(NamedTuple):
    """The cell of one axis in which a place lies, with the rows that its values come from.

    Attributes:
        cell: The cell.
        rows: Its two rows, between the one on either side of them. At an end, a row is repeated.
        points: The points of those four rows.
        is_inside: Whether the cell lies between two rows, and not beyond the ends.
    """

    cell: Cell
    rows: tuple[Array, ...]
    points: tuple[Array, ...]
    is_inside: Flag


def find_span(quantity: str, points: Points, x: Scalar) -> Span:
    """Find the span of a place on the axis of a quantity.

    A flight may well run along the equator or rise over a node of a grid, where rounding alone would take it back and
    forth across an edge. So the edges of latitude and longitude lie a little short of their rows, and such a flight
    keeps to the cell to its north and east.
    """
    points = jnp.asarray(points)
    if quantity not in ("latitude", "longitude"):
        return _span_on_line(points, x)
    margin = roundoff() * (_ROUNDINGS_SHORT if is_double() else 1)
    find = _span_on_circle if quantity == "longitude" else _span_between_poles
    span = find(points, x + margin)
    return span._replace(cell=span.cell._replace(low=span.cell.low - margin, high=span.cell.high - margin))


def _span_on_line(points: Array, x: Scalar) -> Span:
    lower, upper, cell = locate(points, x)
    rows = four_rows(lower, upper, len(points))
    is_inside = (cell.low > -math.inf) & (cell.high < math.inf)
    return Span(cell, rows, tuple(points[row] for row in rows), is_inside)


def _span_between_poles(points: Array, x: Scalar) -> Span:
    """Find the span of a latitude. No flight can pass a row at a pole, so the cell beside it has no edge there."""
    span = _span_on_line(points, jnp.clip(x, -_NEARLY_POLAR, _NEARLY_POLAR))
    low = jnp.where(span.cell.low < -_NEARLY_POLAR, -jnp.inf, span.cell.low)
    high = jnp.where(span.cell.high > _NEARLY_POLAR, jnp.inf, span.cell.high)
    return span._replace(cell=span.cell._replace(low=low, high=high))


def _span_on_circle(points: Array, x: Scalar) -> Span:
    """Find the span of a longitude. Its cell lies in the same turn as `x`, and is at most half a turn wide.

    Rows that go round the planet have one more cell, from the last to the first. Any others are held beyond their
    ends, each as far as the meridian that lies opposite to their middle.
    """
    first = points[0]
    last = points[-1]
    gap = first + TURN - last
    has_seam = (gap > _SAME_MERIDIAN) & goes_round(points)
    # The place is looked up within the turn that starts here. Rows that span more keep the usual one, if they can.
    start = jnp.where(gap < -_SAME_MERIDIAN, jnp.clip(-math.pi, first, last - TURN), first - gap / 2)
    start = jnp.where(has_seam, first, start)
    shift = TURN * jnp.floor((x - start) / TURN)
    place = jnp.maximum(x - shift, start)

    span = _span_on_line(points, place)
    is_in_seam = has_seam & ~span.is_inside
    low = jnp.maximum(span.cell.low, start)
    high = jnp.minimum(span.cell.high, start + TURN)
    width = jnp.where(is_in_seam, gap, span.cell.width)

    # A wider cell is halved, so that `near_cell` can tell on which side a longitude has left it.
    middle = (low + high) / 2
    is_wide = high - low > math.pi
    low = jnp.where(is_wide & (place >= middle), middle, low)
    high = jnp.where(is_wide & (place < middle), middle, high)

    cell = Cell(low + shift, high + shift, span.cell.base + shift, width)
    span = span._replace(cell=cell, is_inside=span.is_inside | is_in_seam)
    is_closed = jnp.abs(gap) <= _SAME_MERIDIAN
    return _with_rows_past_the_ends(span, points, has_seam, is_closed & span.is_inside)


def _with_rows_past_the_ends(span: Span, points: Array, has_seam: Flag, is_closed: Flag) -> Span:
    """Let the rows of a span go on round the planet. An axis `is_closed` if its last row is its first, a turn on."""
    count = len(points)
    rows_in_turn = jnp.where(has_seam, count, count - 1)
    rows = []
    places = []
    for step, usual_row in zip((-1, 0, 1, 2), span.rows, strict=True):
        row = span.rows[1] + step
        turns = jnp.where(row < 0, -1, 0) + jnp.where(row >= count, 1, 0)
        turns = jnp.where(has_seam | is_closed, turns, 0)
        rows.append(jnp.where(turns == 0, usual_row, row - turns * rows_in_turn))
        places.append(points[rows[-1]] + turns * TURN)
    return span._replace(rows=tuple(rows), points=tuple(places))


def goes_round(longitudes: Points) -> Flag:
    """Say whether the rows of an axis of longitudes go all the way round the planet."""
    gap = longitudes[0] + TURN - longitudes[-1]
    if len(longitudes) < 3:
        return gap <= _SAME_MERIDIAN
    first_width = longitudes[1] - longitudes[0]
    last_width = longitudes[-1] - longitudes[-2]
    return (gap <= _WIDEST_SEAM * first_width) | (gap <= _WIDEST_SEAM * last_width)


def near_longitude(x: Scalar, other: Scalar) -> Scalar:
    """Give the same longitude as `x`, within half a turn of another."""
    return x - TURN * jnp.round((x - other) / TURN)


def near_cell(quantity: str, cell: Cell, x: Scalar) -> Scalar:
    """Give the value of a quantity as it is compared with a cell. A longitude then has no jump at ±180°."""
    if quantity != "longitude":
        return x
    middle = (cell.low + cell.high) / 2
    return near_longitude(x, jnp.where(jnp.isfinite(middle), middle, x))


def across_the_date_line(longitudes: Points) -> Points:
    """Let longitudes that start over within their list, as 170°, 180° and -170° do, go on rising."""
    if is_traced(longitudes) or not isinstance(longitudes, Array | np.ndarray) or longitudes.ndim != 1:
        return longitudes
    known = np.asarray(longitudes)
    steps = np.diff(known)
    starts_over = steps < -math.pi
    if starts_over.sum() != 1 or (steps[~starts_over] < 0).any() or known[-1] > known[0]:
        return longitudes
    return known + TURN * np.cumsum([False, *starts_over])
