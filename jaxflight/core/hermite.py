"""Cubics between the rows of a table that have continuous slopes and never overshoot (Fritsch and Butland's PCHIP).

A cell is the interval between two rows. Its cubic depends on the four rows around it, and so on its two neighbours. A
neighbour of no width, as at an end of the table or at a step, does not count.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from jaxflight.core.numerics import Scalar, safe_ratio

Four = Sequence[Scalar]

# A cubic is monotone if neither slope is more than this many times its secant.
_MONOTONE_LIMIT = 3.0
_BICUBIC_LIMIT = _MONOTONE_LIMIT / 2


class _Cell(NamedTuple):
    width: Scalar
    secant: Scalar


def _cell(x: Four, y: Four, row: int) -> _Cell:
    """Give the cell that starts at a row."""
    return _Cell(width=x[row + 1] - x[row], secant=safe_ratio(y[row + 1] - y[row], x[row + 1] - x[row]))


def _inner_slope(cell: _Cell, neighbour: _Cell, limit: float) -> Scalar:
    """Give the slope between two cells, which is a weighted harmonic mean of their secants, or zero at a turn.

    With the widths h and the secants d, it is (w1 + w2) / (w1 / d1 + w2 / d2), where w1 = 2 h2 + h1 and w2 = h2 + 2 h1.
    """
    h1, d1 = cell
    h2, d2 = neighbour
    w1 = 2 * h2 + h1
    w2 = h2 + 2 * h1
    mean = safe_ratio((w1 + w2) * d1 * d2, w1 * d2 + w2 * d1)
    steepest = limit * jnp.minimum(jnp.abs(d1), jnp.abs(d2))
    is_monotone = d1 * d2 > 0
    if limit < _MONOTONE_LIMIT:  # The mean keeps to that limit by itself.
        mean = jnp.clip(mean, -steepest, steepest)
    return jnp.where(is_monotone, mean, 0)


def _outer_slope(cell: _Cell, neighbour: _Cell, limit: float) -> Scalar:
    """Give the slope at the end of a cell that has a neighbour only on its other side, or none at all.

    It is that of the parabola through the three rows, within the limit, or of the line through two that stand alone.
    """
    h1, d1 = cell
    h2, d2 = neighbour
    parabola_slope = d1 + safe_ratio(h1 * (d1 - d2), h1 + h2)
    steepest = limit * jnp.abs(d1)
    has_neighbour = h2 > 0
    limited = jnp.where(parabola_slope * d1 > 0, jnp.clip(parabola_slope, -steepest, steepest), 0)
    return jnp.where(has_neighbour, limited, d1)


def slopes(x: Four, y: Four, limit: float = _MONOTONE_LIMIT) -> tuple[Scalar, Scalar]:
    """Give the slopes at the two ends of the middle cell. Neither is more than `limit` times a secant beside it."""
    before, cell, after = (_cell(x, y, row) for row in range(3))

    def slope(beside: _Cell, opposite: _Cell) -> Scalar:
        return jnp.where(beside.width > 0, _inner_slope(cell, beside, limit), _outer_slope(cell, opposite, limit))

    return slope(before, after), slope(after, before)


def node_slope(x: Sequence[Scalar], y: Sequence[Scalar]) -> Scalar:
    """Give the slope at the middle one of three rows. If a neighbour does not count, it is the secant to the other."""
    before, after = (_cell(x, y, row) for row in range(2))
    has_both = (before.width > 0) & (after.width > 0)
    return jnp.where(has_both, _inner_slope(before, after, _MONOTONE_LIMIT), before.secant + after.secant)


def cubic(width: Scalar, start: Scalar, end: Scalar, start_slope: Scalar, end_slope: Scalar) -> tuple[Scalar, ...]:
    """Give the coefficients of a cell's cubic in the distance from its start, with the constant term first."""
    secant = (end - start) / width
    c2 = 3 * secant - 2 * start_slope - end_slope
    c3 = start_slope + end_slope - 2 * secant
    return start, start_slope, c2 / width, c3 / width / width


def bicubic(x: Four, y: Four, z: Sequence[Four], widths: tuple[Scalar, Scalar]) -> tuple[Scalar, ...]:
    """Give the 16 coefficients of the middle cell of a grid z[i][j]: a cubic in x for each power of y, in turn.

    With no twist and half the usual limit on its slopes, the patch stays within the values at its corners.
    """
    x_width, y_width = widths
    # These are the slopes at the ends of the cell's two edges along x, and of its two edges along y.
    low_y_slopes = slopes(x, [row[1] for row in z], _BICUBIC_LIMIT)
    high_y_slopes = slopes(x, [row[2] for row in z], _BICUBIC_LIMIT)
    low_x_slopes = slopes(y, z[1], _BICUBIC_LIMIT)
    high_x_slopes = slopes(y, z[2], _BICUBIC_LIMIT)

    # On each edge along x, both z and ∂z/∂y are cubics in x.
    low_z = cubic(x_width, z[1][1], z[2][1], *low_y_slopes)
    high_z = cubic(x_width, z[1][2], z[2][2], *high_y_slopes)
    low_dz_dy = cubic(x_width, low_x_slopes[0], high_x_slopes[0], 0.0, 0.0)
    high_dz_dy = cubic(x_width, low_x_slopes[1], high_x_slopes[1], 0.0, 0.0)

    # So the coefficient of each power of x is a cubic in y.
    by_power_of_x = [cubic(y_width, *ends) for ends in zip(low_z, high_z, low_dz_dy, high_dz_dy, strict=True)]
    by_power_of_y = zip(*by_power_of_x, strict=True)
    return tuple(coefficient for cubic_in_x in by_power_of_y for coefficient in cubic_in_x)
