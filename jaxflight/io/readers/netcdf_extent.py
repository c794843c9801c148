"""This module chooses the part of a NetCDF file that is read for weather that follows a flight.

A file may cover the planet for a month, where a flight needs a few hundred kilometres for a few hours.
"""

import math
import os
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxflight import limits
from jaxflight.core.errors import InputError, warn
from jaxflight.environment.data.bodies import BODIES
from jaxflight.io.readers.air_column import WeatherQuery
from jaxflight.io.readers.moments import LONGEST_GAP, choose_moment
from jaxflight.io.readers.netcdf_grid import GRID_ROUNDING, WIDEST_CELL, read_grid
from jaxflight.io.units import to_si

if TYPE_CHECKING:
    import xarray

_HOUR = 3600.0  # s
_LONGEST_DURATION = 7 * 24 * _HOUR  # unless the user asks for more
# Of a file that has more values than this for each variable, less is read unless the user asks for more.
_USUAL_VALUES = 2_000_000
_SHORT_DURATION = 24 * _HOUR
_REACHES = 1e3 * np.array([15_000, 10_000, 7000, 5000, 3000, 2000, 1500, 1000, 700, 500, 300, 200, 100, 50, 20, 10])


class Extent(NamedTuple):
    """How far from the start, in metres, and for how many seconds the user wants the weather, if that is stated."""

    reach: float | None
    duration: float | None


def read_extent(follow: object, reach: float | str | None, duration: float | str | None, path: object) -> Extent | None:
    """Read the keys of weather that follows a flight. Give None if it does not."""
    if not isinstance(follow, bool | np.bool_):
        raise InputError(f"{path}: follow takes true or false, not {follow!r}.")
    sizes = []
    for key, given, unit in [("reach", reach, "m"), ("duration", duration, "s")]:
        size = None if given is None else to_si(given, unit, f"{path}: {key}")
        if size is not None and size <= 0:
            raise InputError(f"{path}: {key} must be above 0 {unit}.")
        sizes.append(size)
    return Extent(*sizes) if follow else None


class Rows(NamedTuple):
    """Some rows of an axis, in rising order: their `indices` in the file, their `points`, and the flight's `start`."""

    indices: np.ndarray
    points: np.ndarray
    start: float

    def part(self, rows: slice) -> "Rows":
        return Rows(self.indices[rows], self.points[rows], self.start)

    def covering(self, before: float, after: float) -> "Rows":
        """Give the fewest rows that cover a range about the start. They are two at least, so that they can be left."""
        first = max(int(np.searchsorted(self.points, self.start - before, side="right")) - 1, 0)
        last = min(int(np.searchsorted(self.points, self.start + after)), len(self.points) - 1)
        return self.part(slice(max(min(first, last - 1), 0), max(last + 1, 2)))

    def without_gaps(self, widest: float) -> "Rows":
        """Give the rows that can be reached from the start with no step that is wider than this."""
        run_by_row = np.cumsum(np.diff(self.points, prepend=self.points[0]) > widest)
        (rows,) = np.nonzero(run_by_row == run_by_row[np.abs(self.points - self.start).argmin()])
        return self.part(slice(rows[0], rows[-1] + 1))

    @property
    def start_weights(self) -> np.ndarray:
        """The weight that each row has at the start."""
        rows = np.arange(len(self.points))
        return np.maximum(1 - np.abs(rows - np.interp(self.start, self.points, rows)), 0)


class Box(NamedTuple):
    """The rows to read. Latitudes and longitudes are in degrees, and times in seconds from the start."""

    latitude: Rows
    longitude: Rows
    time: Rows

    @property
    def column_count(self) -> int:
        return math.prod(len(rows.points) for rows in self)

    def within(self, reach: float, duration: float) -> "Box":
        arc = min(reach / BODIES["earth"].radius, math.pi)
        # A circle about the start spans asin(sin(arc) / cos(latitude)) to either side, unless it holds a pole.
        latitude = math.radians(self.latitude.start)
        holds_pole = abs(latitude) + arc >= math.pi / 2
        sideways = 360 if holds_pole else math.degrees(math.asin(math.sin(arc) / math.cos(latitude)))
        return Box(
            self.latitude.covering(math.degrees(arc), math.degrees(arc)),
            self.longitude.covering(sideways, sideways),
            self.time.covering(0, duration),
        )


def whole_box(variable: "xarray.DataArray", dates: np.ndarray, query: WeatherQuery, path: str | os.PathLike) -> Box:
    """Give all of a variable's grid, and of some rising dates, that hangs together with the start."""
    assert query.latitude is not None and query.longitude is not None
    _, latitudes = read_grid(variable, "latitude", path)
    _, longitudes = read_grid(variable, "longitude", path)
    latitudes, indices = np.unique(latitudes, return_index=True)
    seconds = (dates - choose_moment(dates, query.time, path)) / np.timedelta64(1, "s")
    return Box(
        _without_holes(Rows(indices, latitudes, math.degrees(query.latitude))),
        _without_holes(_longitudes_about(longitudes, math.degrees(query.longitude))),
        Rows(np.arange(len(dates)), seconds, 0.0).without_gaps(LONGEST_GAP * _HOUR),
    )


def _without_holes(rows: Rows) -> Rows:
    if len(rows.points) == 1:
        return rows
    return rows.without_gaps(WIDEST_CELL * float(np.median(np.diff(rows.points))))


def _longitudes_about(grid: np.ndarray, start: float) -> Rows:
    """Put longitudes in one rising run, in the turn of the start. A global grid has the start in its middle."""
    start = (start + 180) % 360 - 180
    points = grid - 360 * np.floor((grid - start + 180) / 360)
    indices = np.argsort(points, kind="stable")
    # A grid may have one meridian twice, as 0° and 360°.
    indices = indices[np.diff(points[indices], prepend=-np.inf) > GRID_ROUNDING]
    points = points[indices]

    # A region may reach more than half a turn from the start, and is then cut at its own edge instead.
    gaps = np.diff(points, append=points[0] + 360)
    if gaps.max() > WIDEST_CELL * gaps.min():
        is_past_edge = np.arange(len(points)) > gaps.argmax()
        is_edge_to_east = points[gaps.argmax()] > start - GRID_ROUNDING
        points = points - 360 * is_past_edge if is_edge_to_east else points + 360 * ~is_past_edge
    if len(points) == 1:
        points = start + (points - start + 180) % 360 - 180
    order = np.argsort(points)
    return Rows(indices[order], points[order], start)


def choose_box(whole: Box, extent: Extent, level_count: int, path: str | os.PathLike) -> Box:
    """Give the part of a file that the user asks for. What is not stated is cut down to a usual size."""
    reach = extent.reach or math.inf
    duration = extent.duration or _LONGEST_DURATION

    def count_values() -> int:
        return whole.within(reach, duration).column_count * level_count

    uncut_count = count_values()
    if extent.duration is None and uncut_count > _USUAL_VALUES:
        duration = _SHORT_DURATION
    for shorter_reach in _REACHES if extent.reach is None else ():
        if count_values() > _USUAL_VALUES:
            reach = shorter_reach

    if count_values() > limits.TABLE_VALUES:
        raise InputError(
            f"{path} has {count_values():,} values of each variable within that reach and duration, and the limit is "
            f"{limits.TABLE_VALUES:,}. Set a smaller reach or duration."
        )
    box = whole.within(reach, duration)
    if count_values() < uncut_count:
        where = f"within {reach / 1e3:,.0f} km of the start, and " if reach < math.inf else ""
        warn(
            f"{path} is large, so it is read only {where}for {box.time.points[-1] / _HOUR:g} h. To choose, set reach "
            'and duration beside follow, as in reach = "300 km" and duration = "4 h".'
        )
    return box
