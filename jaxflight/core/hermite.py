"""Cubics between the rows of a table that have continuous slopes and never overshoot (Fritsch and Butland's PCHIP).

Each function takes the four rows around a cell. A neighbour of no width, as at an end or a step, does not count.
"""

from collections.abc import Sequence

import jax.numpy as jnp

from jaxflight.core.numerics import Scalar, safe_ratio

Four = Sequence[Scalar]


def _inner(width: Scalar, secant: Scalar, next_width: Scalar, next_secant: Scalar, limit: float) -> Scalar:
    """A weighted harmonic mean of the secants on both sides, or zero at a turn."""
    near, far = 2 * next_width + width, next_width + 2 * width
    mean = safe_ratio((near + far) * secant * next_secant, near * next_secant + far * secant)
    most = limit * jnp.minimum(jnp.abs(secant), jnp.abs(next_secant))
    return jnp.where(secant * next_secant > 0, mean if limit >= 3 else jnp.clip(mean, -most, most), 0)


def _outer(width: Scalar, secant: Scalar, next_width: Scalar, next_secant: Scalar, limit: float) -> Scalar:
    """The slope of the parabola through the last three rows, or of the line through two that stand alone."""
    slope = secant + safe_ratio(width * (secant - next_secant), width + next_width)
    most = limit * jnp.abs(secant)
    return jnp.where(next_width > 0, jnp.where(slope * secant > 0, jnp.clip(slope, -most, most), 0), secant)


def slopes(x: Four, y: Four, limit: float = 3.0) -> tuple[Scalar, Scalar]:
    """The slopes at the two ends of the cell. Neither is more than `limit` times a secant beside it."""
    before, own, after = ((x[i + 1] - x[i], safe_ratio(y[i + 1] - y[i], x[i + 1] - x[i])) for i in range(3))
    first, second = (
        jnp.where(beside[0] > 0, _inner(*own, *beside, limit), _outer(*own, *across, limit))
        for beside, across in ((before, after), (after, before))
    )
    return first, second


def cubic(width: Scalar, start: Scalar, end: Scalar, start_slope: Scalar, end_slope: Scalar) -> tuple[Scalar, ...]:
    """The coefficients in the distance from the start of the cell, with the constant term first."""
    secant = (end - start) / width
    c2, c3 = 3 * secant - 2 * start_slope - end_slope, start_slope + end_slope - 2 * secant
    return start, start_slope, c2 / width, c3 / width / width


def bicubic(x: Four, y: Four, z: Sequence[Four], widths: tuple[Scalar, Scalar]) -> tuple[Scalar, ...]:
    """A cubic in x for each power of y. With no twist and half the usual limit, it stays within its corners."""
    along_x = [slopes(x, [row[j] for row in z], 1.5) for j in (1, 2)]
    along_y = [slopes(y, z[i], 1.5) for i in (1, 2)]
    values = [cubic(widths[0], z[1][j], z[2][j], *along_x[j - 1]) for j in (1, 2)]
    rates = [cubic(widths[0], along_y[0][j], along_y[1][j], 0.0, 0.0) for j in (0, 1)]
    by_power_of_x = [cubic(widths[1], *ends) for ends in zip(*values, *rates, strict=True)]
    return tuple(each for powers in zip(*by_power_of_x, strict=True) for each in powers)
