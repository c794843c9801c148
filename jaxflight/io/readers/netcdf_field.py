"""This module reads a NetCDF file's weather as fields over altitude, latitude, longitude and time.

A level of pressure rises and falls with the weather, while the rows of a table stay where they are. So each column of
the file is interpolated to the altitudes that its levels have at the start of the flight.
"""

import contextlib
import functools
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxflight.core.curves import Table
from jaxflight.core.errors import InputError, warn
from jaxflight.environment.data.bodies import BODIES
from jaxflight.environment.data.us76 import G0, geometric
from jaxflight.io.readers import netcdf
from jaxflight.io.readers.air_column import Weather
from jaxflight.io.readers.moments import LONGEST_GAP, format_date
from jaxflight.io.readers.names import squash
from jaxflight.io.readers.netcdf_dates import index_dates
from jaxflight.io.readers.netcdf_extent import Box, Extent, choose_box, whole_box
from jaxflight.io.readers.netcdf_grid import read_block, read_grid
from jaxflight.io.readers.table import TextTable
from jaxflight.io.units import quoted

if TYPE_CHECKING:
    import xarray

_SI_UNITS = {"height": "m", "temperature": "K", "north": "m/s", "east": "m/s", "omega": "Pa/s", "rise": "m/s"}
# The starts of the squashed units of a vertical wind. Omega is the rate at which the pressure of moving air grows.
_UNITS_OF_OMEGA = ("pa", "hpa", "mb", "millibar")
_UNITS_OF_RISE = ("m", "cm")
# These say what a vertical wind is where its unit is missing, as it is from NOMADS.
_NAMES_OF_OMEGA = ("vvel", "omega", "wap")
_NAMES_OF_RISE = ("dzdt", "wz", "wa")
_EVERYWHERE = "at any place"


class WeatherField(NamedTuple):
    """Values in SI units over some `axes`, which are those of a table. `at_start` has the column of each there."""

    axes: dict[str, np.ndarray]
    values: dict[str, np.ndarray]
    at_start: dict[str, np.ndarray]

    def table(self, values: np.ndarray) -> Table:
        return Table(value=values, interpolation="linear", **self.axes)


def require_netcdf(source: Weather | TextTable, path: str | os.PathLike) -> netcdf.NetcdfWeather:
    if not isinstance(source, netcdf.NetcdfWeather):
        raise InputError(f"{path} is no NetCDF file, so its weather cannot follow the flight. Remove follow.")
    return source


class _Source:
    """Some variables of an open file, read on the levels and at the dates that all of them have."""

    def __init__(self, dataset: "xarray.Dataset", names: list[str], path: str | os.PathLike):
        self.path = path
        self.variables = {name: netcdf.find_variable(dataset, name, path) for name in ("height", *names)}
        height = self.variables["height"]
        for name, variable in self.variables.items():
            if not _share_grid(variable, height, path):
                raise InputError(f"{path}: its {name} and its height lie on different grids. Put them on one.")

        levels = (netcdf.read_pressures(variable, path) for variable in self.variables.values())
        pressures = functools.reduce(np.intersect1d, levels)[::-1]
        self.pressures = pressures[pressures > 0]
        dates = (np.array(list(index_dates(variable, path))) for variable in self.variables.values())
        self.dates = functools.reduce(np.intersect1d, dates)
        if not len(self.dates):
            raise InputError(f"{path}: its variables have no time in common.")
        if "north" in names:
            self.variables |= _find_vertical_wind(dataset, height, path)
        self._positions = {name: index_dates(variable, path) for name, variable in self.variables.items()}

    def read(self, box: Box, date: np.datetime64) -> dict[str, np.ndarray]:
        """Give each variable by level from the ground up, latitude and longitude. What is missing is NaN."""
        blocks = {}
        for name, variable in self.variables.items():
            block = np.full((len(self.pressures), len(box.latitude.points), len(box.longitude.points)), np.nan)
            if date in self._positions[name]:
                moment = variable.isel(self._positions[name][date])
                stored = read_block(moment, box.latitude.indices, box.longitude.indices)
                own_pressures = netcdf.read_pressures(variable, self.path)
                _, levels, own_levels = np.intersect1d(self.pressures, own_pressures, return_indices=True)
                block[levels] = netcdf.convert_to_si(stored[own_levels], variable, _SI_UNITS[name], self.path)
            blocks[name] = block
        return blocks


def _share_grid(variable: "xarray.DataArray", other: "xarray.DataArray", path: str | os.PathLike) -> bool:
    roles = ("latitude", "longitude")
    return all(np.array_equal(read_grid(variable, role, path)[1], read_grid(other, role, path)[1]) for role in roles)


def _find_vertical_wind(
    dataset: "xarray.Dataset", height: "xarray.DataArray", path: str | os.PathLike
) -> dict[str, "xarray.DataArray"]:
    """Give the vertical wind as "rise", or as "omega" with the "temperature" that it needs, if the file has it."""
    try:
        wind = netcdf.find_variable(dataset, "vertical wind", path)
    except InputError:
        return {}
    unit = squash(str(wind.attrs.get("units", "")))
    name = squash(str(wind.name))
    is_omega = unit.startswith(_UNITS_OF_OMEGA) if unit else name.startswith(_NAMES_OF_OMEGA)
    is_rise = unit.startswith(_UNITS_OF_RISE) if unit else name.startswith(_NAMES_OF_RISE)
    found = {}
    if is_omega:
        with contextlib.suppress(InputError):
            found = {"omega": wind, "temperature": netcdf.find_variable(dataset, "temperature", path)}
    elif is_rise:
        found = {"rise": wind}
    if found and all(_share_grid(variable, height, path) for variable in found.values()):
        return found
    warn(
        f"{path}: the vertical wind {quoted(str(wind.name))} is left out. It needs the grid of the other variables, "
        "and either the unit m/s, or the unit Pa/s and the temperature."
    )
    return {}


def read_field(
    weather: netcdf.NetcdfWeather, extent: Extent, start_altitudes: np.ndarray, column: Mapping[str, np.ndarray]
) -> WeatherField:
    """Read the fields of the variables of a `column`, which is what the file gives at the start.

    Those are "log_pressure" and "temperature", or "north" and "east". The file may add "down" to the last two.
    """
    path = weather.path
    if len(start_altitudes) < 2:
        raise InputError(f"{path} has only one level at the start, and weather that follows a flight needs two.")
    with netcdf.open_dataset(path) as dataset:
        source = _Source(dataset, [name for name in column if name != "log_pressure"], path)
        whole = whole_box(source.variables["height"], source.dates, weather.query, path)
        box = choose_box(whole, extent, len(source.pressures), path)
        altitudes = start_altitudes
        moments = []
        for date, time in zip(source.dates[box.time.indices], box.time.points, strict=True):
            blocks = _fill_cell_of_start(source.read(box, date), box)
            heights = geometric(blocks["height"])
            if not moments:
                altitudes = _with_lower_levels(start_altitudes, heights)
            on_levels = _derive_variables(blocks, source.pressures)
            wanted = {name: block for name, block in on_levels.items() if name in column or name == "down"}
            if (gap := _find_gap(heights, wanted, box)) is None:
                moments.append({name: _resample(name, heights, block, altitudes) for name, block in wanted.items()})
            elif time > 0 and gap == _EVERYWHERE and box.time.points[len(moments) - 1] >= 0:
                break  # The run of a forecast may not be complete yet.
            else:
                raise InputError(
                    f"{path} has no values {gap} at {format_date(date)} UTC. "
                    "Set a reach or a duration that leaves that out."
                )

    if len(moments) == 1 and len(source.dates) > 1:
        warn(f"{path} has no other time within {LONGEST_GAP:g} hours of the start, so its weather is taken as steady.")
    box = box._replace(time=box.time.part(slice(len(moments))))
    values = {name: np.stack([moment.pop(name) for moment in moments], axis=-1) for name in list(moments[0])}
    at_start = {name: _extend_column(name, start_altitudes, rows, altitudes) for name, rows in column.items()}
    for name, rows in at_start.items():
        _match_column(values[name], rows, box)
    places = {"latitude": np.radians(box.latitude.points), "longitude": np.radians(box.longitude.points)}
    return WeatherField({"altitude": altitudes, **places, "time": box.time.points}, values, at_start)


def _fill_cell_of_start(blocks: dict[str, np.ndarray], box: Box) -> dict[str, np.ndarray]:
    """Where a level is under the ground at some corners of the start's cell, fill those in from the other corners."""
    weights = np.outer(box.latitude.start_weights, box.longitude.start_weights)
    is_corner = weights > 0
    for block in blocks.values():
        corners = block[:, is_corner]
        known_weight = np.isfinite(corners) @ weights[is_corner]
        mean = np.nan_to_num(corners) @ weights[is_corner] / np.where(known_weight > 0, known_weight, np.nan)
        block[:, is_corner] = np.where(np.isfinite(corners), corners, mean[:, None])
    return blocks


def _with_lower_levels(start_altitudes: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Add the mean altitude of each level that is under the ground at the start, and over it somewhere else."""
    is_known = np.isfinite(heights)
    means = [level[known].mean() for level, known in zip(heights, is_known, strict=True) if known.any()]
    count = max(len(means) - len(start_altitudes), 0)
    return np.union1d([mean for mean in means[:count] if mean < start_altitudes[0]], start_altitudes)


def _derive_variables(blocks: dict[str, np.ndarray], pressures: np.ndarray) -> dict[str, np.ndarray]:
    """Add the logarithm of the pressure, and the wind "down". In hydrostatic air, that is ω / (ρ g)."""
    pressure = np.broadcast_to(pressures[:, None, None], blocks["height"].shape)
    derived = {"log_pressure": np.log(pressure)}
    # A vertical wind is often left out of the highest levels, where it counts as none.
    if "omega" in blocks:
        density = pressure / (BODIES["earth"].gas_constant * blocks["temperature"])
        derived["down"] = np.nan_to_num(blocks["omega"] / (density * G0))
    if "rise" in blocks:
        derived["down"] = np.nan_to_num(-blocks["rise"])
    return blocks | derived


def _find_gap(heights: np.ndarray, blocks: Mapping[str, np.ndarray], box: Box) -> str | None:
    """Say where a column lacks the two levels that it needs, if one does."""
    has_two = [np.isfinite(heights + block).sum(axis=0) >= 2 for block in blocks.values()]
    is_empty = ~np.all(has_two, axis=0)
    if not is_empty.any():
        return None
    if is_empty.all():
        return _EVERYWHERE
    row, column = np.argwhere(is_empty)[0]
    return f"at latitude {box.latitude.points[row]:g} deg and longitude {box.longitude.points[column]:g} deg"


def _resample(name: str, heights: np.ndarray, values: np.ndarray, altitudes: np.ndarray) -> np.ndarray:
    """Interpolate columns, which lie along the first axis, from their own heights to some altitudes.

    Past its ends a column keeps its slope: the pressure for good, and the rest for the depth of one more layer.
    """
    heights = np.where(np.isfinite(heights + values), heights, np.inf)
    order = np.argsort(heights, axis=0)  # The missing levels come last.
    heights = np.take_along_axis(heights, order, axis=0)
    values = np.take_along_axis(values, order, axis=0)
    last_layer = np.isfinite(heights).sum(axis=0) - 2
    levels_below = np.stack([(heights <= altitude).sum(axis=0) for altitude in altitudes])
    layer = np.clip(levels_below - 1, 0, last_layer)

    bottom, top = (np.take_along_axis(heights, level, axis=0) for level in (layer, layer + 1))
    low, high = (np.take_along_axis(values, level, axis=0) for level in (layer, layer + 1))
    climbed = altitudes.reshape(-1, *[1] * (heights.ndim - 1)) - bottom
    share = climbed / np.where(top > bottom, top - bottom, np.inf)
    if name != "log_pressure":
        share = np.clip(share, -1, 2)
    return low + share * (high - low)


def _extend_column(name: str, own_altitudes: np.ndarray, rows: np.ndarray, altitudes: np.ndarray) -> np.ndarray:
    """Carry the column of the start on under the ground. A wind is held there, as it is by a table of one column."""
    if name in ("north", "east"):
        return np.interp(altitudes, own_altitudes, rows)
    return _resample(name, own_altitudes, rows, altitudes)


def _match_column(values: np.ndarray, column: np.ndarray, box: Box) -> None:
    """Shift the columns at the corners of the start's cell, so that the field is just this column at the start.

    The column was interpolated along the levels first and the field along the altitude, so they differ a little.
    """
    weights = functools.reduce(np.multiply.outer, (rows.start_weights for rows in box))
    is_corner = weights > 0
    values[:, is_corner] += (column - values[:, is_corner] @ weights[is_corner])[:, None]
