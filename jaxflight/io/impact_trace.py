"""The trace of the vacuum impact point while a vehicle is under thrust, for maps and for KML."""

import math

import numpy as np

from jaxflight.io.track import Track
from jaxflight.uncertainties.ellipse import place_of_vertical, vertical

_LEAST_SPEED = 700.0  # m/s; a vehicle that stays slower under thrust is too much in the air for a vacuum to mean much.
# Near orbit, the point crosses continents from one row to the next. It keeps to a great circle, which is filled in at
# this spacing. Across a longer gap, the way round is not known.
_SPACING = math.radians(1)
_LONGEST_GAP = math.radians(150)


def impact_trace(track: Track) -> list[np.ndarray]:
    """Give each unbroken piece of the trace, as rows of longitude and latitude in degrees."""
    values = {name: rows[: track.vehicle_row_count] for name, rows in track.values.items()}
    if not values.keys() >= {"has_impact_point", "impact_latitude", "impact_longitude"}:
        return []
    is_powered = values["thrust"] > 0
    if not (values["speed"][is_powered] > _LEAST_SPEED).any():
        return []
    comes_down = values["has_impact_point"] > 0
    rows = np.flatnonzero(is_powered & comes_down)
    points = vertical(values["impact_latitude"][rows], values["impact_longitude"][rows])
    has_been_in_orbit = np.diff(np.cumsum(~comes_down)[rows]) > 0
    breaks = np.flatnonzero(has_been_in_orbit | (_arcs_between(points) > _LONGEST_GAP)) + 1
    pieces = [_filled_in(piece) for piece in np.split(points, breaks) if len(piece) > 1]
    return [np.degrees(np.column_stack(place_of_vertical(piece)[::-1])) for piece in pieces]


def _arcs_between(points: np.ndarray) -> np.ndarray:
    return 2 * np.arcsin(np.minimum(np.linalg.norm(np.diff(points, axis=0), axis=1) / 2, 1))


def _filled_in(points: np.ndarray) -> np.ndarray:
    """Add unit vectors on the great circle between each two that are far apart."""
    filled = [points[:1]]
    for start, end, arc in zip(points, points[1:], _arcs_between(points), strict=False):
        count = math.ceil(arc / _SPACING)
        if count > 1:
            angles = arc * np.arange(1, count)[:, None] / count
            filled.append((np.sin(arc - angles) * start + np.sin(angles) * end) / math.sin(arc))
        filled.append(end[None])
    return np.vstack(filled)
