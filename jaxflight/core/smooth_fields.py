"""A table of three or four axes as cubics that have continuous slopes and never overshoot.

A cell is a tensor product of cubic Bézier curves with no twist. Each node has a value v and a slope g along each axis,
which is that of PCHIP. Toward a cell of width h, a control point lies g h / 3 further on along each of some axes:

    c = v + λ Σ g h / 3.

The cell stays within the values of its control points. So λ is the largest number up to 1 that keeps those of all the
node's cells within the values of its neighbours. It depends on the node alone, and so the slopes are continuous.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflight.core import hermite
from jaxflight.core.cells import Cell, Span
from jaxflight.core.numerics import Scalar, safe_ratio
from jaxflight.core.patches import NodeValue

# An array with two entries along each axis of the table, one for each corner of a cell.
Corners = Float[Array, "*corners"]


class BezierPatch(NamedTuple):
    """The cubics of one cell.

    Attributes:
        cells: The cell of each axis.
        controls: The control points, four along each axis.
        fractions: For each axis, the fraction of the cell at its base and the rate at which that grows. Beyond the
            ends of the table it stays at the end.
    """

    cells: tuple[Cell, ...]
    controls: Float[Array, "*controls"]
    fractions: tuple[tuple[Scalar, Scalar], ...]

    def at(self, *x: Scalar) -> Scalar:
        controls = self.controls
        for cell, (at_base, rate), coordinate in zip(self.cells, self.fractions, x, strict=True):
            t = at_base + rate * (coordinate - cell.base)
            s = 1 - t
            controls = s * s * (s * controls[0] + 3 * t * controls[1]) + t * t * (3 * s * controls[2] + t * controls[3])
        return controls


class _AlongAxis(NamedTuple):
    """What lies before and after each corner along one axis.

    Attributes:
        changes: The change of the value from the corner to its two neighbours.
        reaches: The change g h / 3 from the corner to the control point on the way to each of them.
    """

    changes: tuple[Corners, Corners]
    reaches: tuple[Corners, Corners]


def _look_along(axis: int, spans: Sequence[Span], value_at: NodeValue) -> _AlongAxis:
    def shaped(entries: Sequence[Array], along: int) -> Array:
        return jnp.stack(entries).reshape([2 if other == along else 1 for other in range(len(spans))])

    def row_pair(first: int) -> tuple[Array, Corners]:
        """Give the points and the values of two of the four rows along the axis, at the corners along the others."""
        starts = [first if other == axis else 1 for other in range(len(spans))]
        rows = [shaped(spans[other].rows[start : start + 2], other) for other, start in enumerate(starts)]
        return shaped(spans[axis].points[first : first + 2], axis), value_at(tuple(rows))  # pyright: ignore[reportReturnType]

    points, values = zip(*map(row_pair, range(3)), strict=True)
    slope = hermite.node_slope(points, values)
    before, after = (values[side] - values[1] for side in (0, 2))
    backward, forward = (slope * (points[side] - points[1]) / 3 for side in (0, 2))
    return _AlongAxis((before, after), (backward, forward))


def _share_of_slopes(axes: Sequence[_AlongAxis]) -> Corners:
    """Give λ. Along any set of axes, the control points may rise no more in all than the highest neighbour does."""
    count = len(axes)
    sets = np.array([chosen for chosen in itertools.product((0.0, 1.0), repeat=count) if sum(chosen) > 1])
    sets = sets.reshape(*sets.shape, *[1] * count)
    worst = 1.0
    for sign in (1, -1):  # The same holds for their falls.
        rises = jnp.stack([_highest(axis.changes, sign) for axis in axes])
        reaches = jnp.stack([_highest(axis.reaches, sign) for axis in axes])
        excess = jnp.asarray(safe_ratio((sets * reaches).sum(axis=1), (sets * rises).max(axis=1)))
        worst = jnp.maximum(worst, excess.max(axis=0))
    return 1 / jnp.asarray(worst)


def _highest(sides: tuple[Corners, Corners], sign: int) -> Corners:
    return jnp.maximum(jnp.maximum(sign * sides[0], sign * sides[1]), 0)


def bezier_patch(spans: Sequence[Span], value_at: NodeValue) -> BezierPatch:
    """Give the cubics of the cell in which some spans lie."""
    count = len(spans)
    axes = [_look_along(axis, spans, value_at) for axis in range(count)]
    share = _share_of_slopes(axes)

    def by_control(corners: Scalar) -> Array:
        """Give each control point the entry of its corner."""
        return jnp.broadcast_to(jnp.reshape(corners, (2, 1) * count), (2, 2) * count).reshape((4,) * count)

    corner_rows = jnp.ix_(*(jnp.stack(span.rows[1:3]) for span in spans))
    controls = by_control(value_at(corner_rows))
    for axis, (_, (backward, forward)) in enumerate(axes):
        place = np.arange(4).reshape([4 if other == axis else 1 for other in range(count)])
        controls += (place == 1) * by_control(share * forward) + (place == 2) * by_control(share * backward)

    # Below the first row, it is the upper corner that has the row's neighbours.
    fractions = []
    for span in spans:
        is_below = jnp.logical_not(span.is_inside) & (span.points[3] > span.points[2])
        fractions.append((jnp.where(is_below, 1.0, 0.0), jnp.where(span.is_inside, 1 / span.cell.width, 0)))
    return BezierPatch(tuple(span.cell for span in spans), controls, tuple(fractions))
