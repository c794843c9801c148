"""Reading a variable of a NetCDF file from its grid: in a block, or interpolated linearly to one place and time."""

import os
from typing import TYPE_CHECKING

import numpy as np

from jaxflight import limits
from jaxflight.core.errors import InputError
from jaxflight.io.readers.moments import DateTime, Weights, weigh_offsets
from jaxflight.io.readers.names import squash
from jaxflight.io.readers.netcdf_dates import weigh_times
from jaxflight.io.units import quoted

if TYPE_CHECKING:
    import xarray

# The names that a coordinate of each role may have, in lower case and with no punctuation. A member is one run of an
# ensemble forecast.
_COORDINATE_NAMES = {
    "level": "pressurelevel level lev plev plevel isobaric isobaricinhpa pressure",
    "latitude": "latitude lat",
    "longitude": "longitude lon",
    "member": "number ens member realization ensemble",
}
_PRESSURE_UNITS = ("pa", "hpa", "mb", "mbar", "millibar", "millibars")
_CELL_CORNERS = 4
_LEAST_FILL_VALUE = 1e10  # A converter may drop the attribute that names a fill value, such as MERRA-2's 1e15.
_LONE_POINT_REACH = 0.25  # degrees from a lone point of a grid, within which it stands for the site
GRID_ROUNDING = 3e-5  # degrees; grids are stored in single precision.
WIDEST_CELL = 2  # times the usual spacing; points further apart lie on either side of a hole in the grid.


def find_coordinate(variable: "xarray.DataArray", role: str) -> str | None:
    """Name the variable's coordinate for "level", "latitude", "longitude" or "member". A dimension comes first."""
    dimensions_first = sorted(map(str, variable.coords), key=lambda name: name not in variable.dims)
    for name in dimensions_first:
        # A THREDDS server numbers the coordinates that differ between variables, as in isobaric1.
        if squash(name).rstrip("0123456789") in _COORDINATE_NAMES[role].split():
            return name
    if role == "level":
        return next((name for name in dimensions_first if _is_axis_of_pressures(variable[name])), None)
    return None


def _is_axis_of_pressures(coordinate: "xarray.DataArray") -> bool:
    return coordinate.name in coordinate.dims and squash(str(coordinate.attrs.get("units"))) in _PRESSURE_UNITS


def interpolate(
    variable: "xarray.DataArray", latitude: float, longitude: float, time: DateTime | None, path: str | os.PathLike
) -> np.ndarray:
    """Give the values at a place in degrees and a time, by member and then by level.

    Only the corners of one cell are read from the file.
    """
    place = {}
    for role, degrees in (("latitude", latitude), ("longitude", longitude)):
        name, around = _weigh_place(variable, role, degrees, path)
        if name in variable.dims:
            place[name] = around
    times = weigh_times(variable, time, path)
    member_and_level = (find_coordinate(variable, "member"), find_coordinate(variable, "level"))
    kept = [name for name in member_and_level if name is not None and name in variable.dims]
    for name in variable.dims:
        # "expver" is ERA5's version of the data, which is averaged away below.
        if name not in (*place, *times[0].indices, *kept, "expver") and variable.sizes[name] > 1:
            raise InputError(
                f"{path}: {quoted(str(variable.name))} also varies with {quoted(str(name))}. Keep one of those."
            )

    cell = variable.isel({name: around.indices for name, around in place.items()})
    values = [_interpolate_in_cell(cell.isel(moment.indices), place, kept, path) for moment in times]
    return np.tensordot([moment.weight for moment in times], values, 1)


def _interpolate_in_cell(
    corners: "xarray.DataArray", place: dict[str, Weights], kept: list[str], path: str | os.PathLike
) -> np.ndarray:
    """Weigh the corners of a cell at one time.

    MERRA-2 has no value where a level lies under the ground. Beside a mountain, the corners that do have one then share
    the weight. Otherwise a site in a valley would have no air below the peaks.
    """
    if corners.size > _CELL_CORNERS * limits.TABLE_ROWS:
        raise InputError(f"{path} has more levels and members than the limit of {limits.TABLE_ROWS:,} values.")
    corners = corners.load().astype(float)
    corners = corners.where(abs(corners) < _LEAST_FILL_VALUE)
    if "expver" in corners.dims:  # Each time is in ERA5's final reanalysis or in its early one, and NaN in the other.
        corners = corners.mean("expver")
    values = corners.transpose(*place, *kept, ...).to_numpy()
    total = np.nan_to_num(values)
    known_weight = np.isfinite(values).astype(float)
    for around in place.values():
        total = np.tensordot(around.weights, total, 1)  # This sums the first axis away.
        known_weight = np.tensordot(around.weights, known_weight, 1)
    return total / np.where(known_weight > 0, known_weight, np.nan)


def read_grid(variable: "xarray.DataArray", role: str, path: str | os.PathLike) -> tuple[str, np.ndarray]:
    """Name the coordinate for "latitude" or "longitude", and give its points in degrees."""
    name = find_coordinate(variable, role)
    if name is None or variable[name].ndim > 1:
        raise InputError(f"{path} has no axis of {role}s. It needs a regular grid of latitudes and longitudes.")
    return name, np.atleast_1d(variable[name].to_numpy()).astype(float)


def read_block(moment: "xarray.DataArray", latitudes: np.ndarray, longitudes: np.ndarray) -> np.ndarray:
    """Read a variable at one time, by level and by these indices of latitude and longitude.

    What is missing is NaN. The members of an ensemble are averaged, and so are ERA5's versions of the data.
    """
    axes = [find_coordinate(moment, role) for role in ("level", "latitude", "longitude")]
    _, latitude_axis, longitude_axis = axes

    def read_runs(latitude_run: slice, longitude_run: slice) -> np.ndarray:
        runs = {latitude_axis: latitude_run, longitude_axis: longitude_run}
        block = moment.variable.isel(runs, missing_dims="ignore").load()
        others = [axis for axis in block.dims if axis not in axes]
        values = block.set_dims([*others, *axes]).to_numpy().astype(float)
        values = values.reshape(-1, *values.shape[-len(axes) :])
        is_known = np.abs(values) < _LEAST_FILL_VALUE
        counts = is_known.sum(axis=0)
        return np.where(is_known, values, 0).sum(axis=0) / np.where(counts > 0, counts, np.nan)

    # A file is read far faster in slices than by single indices.
    blocks = [[read_runs(row, column) for column in _runs_of(longitudes)] for row in _runs_of(latitudes)]
    return np.block(blocks)[:, latitudes.argsort().argsort()][:, :, longitudes.argsort().argsort()]


def _runs_of(indices: np.ndarray) -> list[slice]:
    """Give the slices that hold some indices, in the order of the file."""
    rising = np.sort(indices)
    runs = np.split(rising, np.flatnonzero(np.diff(rising) > 1) + 1)
    return [slice(int(run[0]), int(run[-1]) + 1) for run in runs]


def _weigh_place(
    variable: "xarray.DataArray", role: str, degrees: float, path: str | os.PathLike
) -> tuple[str, Weights]:
    """Name the coordinate for "latitude" or "longitude", and weigh its points on either side of the place."""
    name, grid = read_grid(variable, role, path)
    offsets = grid - degrees
    if role == "longitude":
        offsets = (offsets + 180) % 360 - 180
    reach = _LONE_POINT_REACH if len(grid) == 1 else GRID_ROUNDING
    offsets = np.where(np.abs(offsets) < reach, 0, offsets)
    around = weigh_offsets(offsets)
    spacing = np.median(np.abs(np.diff(grid))) if len(grid) > 1 else 0
    if around is None or np.ptp(offsets[around.indices]) > WIDEST_CELL * spacing:
        raise InputError(
            f"{path} covers {role}s from {grid.min():g} to {grid.max():g} deg, and initial.{role} is {degrees:.6g} deg."
        )
    return name, around
