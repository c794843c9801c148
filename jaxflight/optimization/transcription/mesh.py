"""Where the knots of a phase lie, as fractions of its length.

The *knots* are the values between which a control is linear in time.
"""

import numpy as np
from jaxtyping import Float, Int

Mesh = Float[np.ndarray, " points"]
Knots = Float[np.ndarray, "points controls"]

_PHASE_POWER = 0.75  # Each of n phases gets (knots - 1) / n^this intervals.
_LEAST_INTERVALS = 8
# Powers of an even mesh, which crowd it toward one end
_CROWDING_AT_VERTICAL = 1.7
_CROWDING_AT_REST = 1.5
_LEAST_DENSITY = 1e-3


def intervals_per_phase(phase_count: int, knots: int) -> int:
    """Share the user's count of knots among the phases."""
    intervals = max((knots - 1) / phase_count**_PHASE_POWER, min(knots - 1, _LEAST_INTERVALS))
    return max(2, round(intervals))


def first_mesh(intervals: int, from_rest: bool, to_vertical: bool) -> Mesh:
    """Give an even mesh, but for a start from rest or a vertical end, where the direction of flight changes fastest."""
    points = np.linspace(0, 1, intervals + 1)
    if to_vertical:
        points = 1 - (1 - points) ** _CROWDING_AT_VERTICAL
    return points**_CROWDING_AT_REST if from_rest else points


def halve_intervals(mesh: Mesh) -> Mesh:
    return np.interp(np.arange(2 * len(mesh) - 1) / 2, np.arange(len(mesh)), mesh)


def subdivide(mesh: Mesh, parts: Int[np.ndarray, " intervals"]) -> Mesh:
    """Cut each interval into its own number of equal parts."""
    old_places = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(old_places[-1] + 1), old_places, mesh)


def adapt(mesh: Mesh, scaled_knots: Knots, intervals: int) -> Mesh:
    """Give a mesh of so many intervals, with more of them where straight lines follow the controls worst.

    The mean square error of a line over a control u is least if the density of the knots goes as |u''|^(2/5). Half of
    the new knots follow that density, a quarter follow the old mesh, and a quarter lie evenly.
    """
    widths = np.diff(mesh)
    slopes = np.diff(scaled_knots.T) / widths
    curvatures = np.diff(slopes) / (widths[1:] + widths[:-1])
    # The power 0.2 of the squares is |u''|^(2/5).
    density_at_points = np.pad((curvatures**2).sum(axis=0) ** 0.2, 1, "edge")
    need = (np.maximum(density_at_points[1:], density_at_points[:-1]) + _LEAST_DENSITY) * widths
    shares = 0.5 * need / need.sum() + 0.25 / len(widths) + 0.25 * widths
    cumulative = np.append(0, np.cumsum(shares))
    return np.interp(np.linspace(0, cumulative[-1], intervals + 1), cumulative, mesh)


def interpolate_knots(mesh: Mesh, knots: Knots, new_mesh: Mesh) -> Knots:
    by_control = [np.interp(new_mesh, mesh, values) for values in knots.T]
    return np.reshape(by_control, (-1, len(new_mesh))).T


def phase_weights(lengths: np.ndarray) -> np.ndarray:
    """Give how much each phase counts: the mean of its share of the time, and an equal share."""
    return (lengths / max(lengths.sum(), 1e-9) + 1 / len(lengths)) / 2


def point_weights(mesh: Mesh) -> np.ndarray:
    """Give the weights of the trapezoidal rule."""
    return np.convolve(np.diff(mesh), [0.5, 0.5])
