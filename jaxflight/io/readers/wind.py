"""Tables of wind over altitude."""

import os
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Unpack

import numpy as np

from jaxflight.core.curves import Table
from jaxflight.core.errors import InputError
from jaxflight.environment.wind import COMPONENTS, Wind
from jaxflight.io.readers.air_column import Weather, WeatherQuery
from jaxflight.io.readers.levels import find_altitude, read_altitude, select_complete_rows
from jaxflight.io.readers.moments import DateTime
from jaxflight.io.readers.names import ABOVE_GROUND, EAST, NORTH, WIND_DIRECTION, WIND_SPEED
from jaxflight.io.readers.netcdf import NetcdfWeather
from jaxflight.io.readers.netcdf_extent import Extent, read_extent
from jaxflight.io.readers.netcdf_field import read_field, require_netcdf
from jaxflight.io.readers.rows import average_repeats, check_repeats, check_sweeps
from jaxflight.io.readers.source import TableOptions
from jaxflight.io.readers.table import TextTable
from jaxflight.io.readers.weather_files import open_weather_or_table

_ADVICE = 'columns = ["altitude", "north", "east"] or ["altitude", "speed", "direction"], in the order of the file'
_LARGEST_DIRECTION = 2 * np.pi + 1e-3  # This is a full turn, with room for rounding.


@dataclass(frozen=True, eq=False)
class WindTable:
    """The way that the air moves, as a file gives it.

    Attributes:
        altitude: The geometric altitudes, or the heights over the ground, in metres and in rising order.
        north: The speed of the air toward the north, in m/s. For an ensemble it is the mean.
        east: The speed of the air toward the east, in m/s. For an ensemble it is the mean.
        over: "altitude" or "height", which says what `altitude` holds.
        profiles: For an ensemble, north and east of each member in m/s, shaped (2, members, altitudes).
        fields: With `follow`, the tables `north`, `east` and perhaps `down`, which are over place and time too.
    """

    altitude: np.ndarray
    north: np.ndarray
    east: np.ndarray
    over: str = "altitude"
    profiles: np.ndarray | None = None
    fields: dict[str, Table] = field(default_factory=dict)

    def to_wind(self) -> Wind:
        """Give the wind for a scenario. Of an ensemble, it is the mean."""
        rows = {self.over: self.altitude}
        columns = {name: Table(value=getattr(self, name), interpolation="linear", **rows) for name in COMPONENTS}
        return Wind(**columns | self.fields)  # pyright: ignore[reportArgumentType]


class _WindComponents(NamedTuple):
    """The wind at each row of a table, and the two columns that it comes from."""

    north: np.ndarray
    east: np.ndarray
    columns: tuple[int, int]


def read_wind(
    path: str | os.PathLike,
    *,
    over: str | None = None,
    time: DateTime | None = None,
    latitude: float | None = None,
    longitude: float | None = None,
    follow: bool = False,
    reach: float | str | None = None,
    duration: float | str | None = None,
    **options: Unpack[TableOptions],
) -> WindTable:
    r"""Read a wind that is given as components, or as a speed and the direction that it blows from.

    Args:
        path: A text file, a workbook, a NetCDF file, or the zipped soundings of an IGRA 2 station.
        over: "altitude", or "height" if the table's heights count from the ground. Default: what the header says.
        time: The date and time to read from a NetCDF, IGRA 2 or Open-Meteo file, in UTC unless it has an offset.
        latitude: The latitude of the flight, in radians. A NetCDF file needs it, as does one of several places.
        longitude: The longitude of the flight, in radians.
        follow: Whether to read a NetCDF file at every place, and from `time` on, into the result's `fields`.
        reach: With `follow`, how far from the start to read, in metres or as a text with its unit.
        duration: With `follow`, for how long to read, in seconds or as a text with its unit.
        **options: Those of every table, such as `units`, `lines` or `sheet`. `TableOptions` lists them.

    Returns:
        The north and east components in m/s, by rising altitude or height.

    Examples:
        >>> from pathlib import Path
        >>> from jaxflight.io.readers import read_wind
        >>> _ = Path("wind.csv").write_text("altitude (m),speed (m/s),direction (deg)\n0,4,270\n900,9,270\n")
        >>> read_wind("wind.csv").east.tolist()
        [4.0, 9.0]
    """
    extent = read_extent(follow, reach, duration, path)
    table = open_weather_or_table(path, WeatherQuery(latitude, longitude, time), options, {"over": over})
    if extent is not None:
        return _read_wind_field(require_netcdf(table, path), extent)
    if not isinstance(table, TextTable):
        return read_weather_wind(table)
    if over not in (None, "altitude", "height"):
        raise InputError(f'{path}: over takes "altitude" or "height".')
    altitude_index = find_altitude(table)
    height_index = table.find(ABOVE_GROUND)
    uses_height = height_index is not None and (altitude_index is None or over == "height")
    index = height_index if uses_height else altitude_index
    if index is None:
        raise table.missing_column_error("the altitude", _ADVICE)
    wind = read_table_wind(table, index)
    if wind is None:
        raise table.missing_column_error("the wind, as north and east or as speed and direction, with values", _ADVICE)
    table.check_units_were_used()
    if over is None:
        over = "height" if index == height_index else "altitude"
    return replace(wind, over=over)


def read_weather_wind(weather: Weather) -> WindTable:
    """Read the wind of a weather file, and that of each member if it is an ensemble."""
    air = weather.read_wind()
    profiles = np.array([air.on_mean_altitudes(air.values[name]) for name in ("north", "east")])
    north, east = profiles.mean(axis=1)
    is_ensemble = profiles.shape[1] > 1
    return WindTable(air.mean_altitude, north, east, air.over, profiles if is_ensemble else None)


def _read_wind_field(weather: NetcdfWeather, extent: Extent) -> WindTable:
    wind = read_weather_wind(weather)
    found = read_field(weather, extent, wind.altitude, {"north": wind.north, "east": wind.east})
    return replace(wind, fields={name: found.table(values) for name, values in found.values.items()})


def read_table_wind(table: TextTable, altitude_index: int, *, perturbed: bool = False) -> WindTable | None:
    """Read a table's wind, if it has any.

    With `perturbed`, the table holds several Monte Carlo profiles, so rows at one height are meant to differ.
    """
    wind = _read_components(table) or _read_speed_and_direction(table)
    if wind is None or np.isnan(wind.north + wind.east).all():
        return None
    altitude = read_altitude(table, altitude_index)
    rows = select_complete_rows(table, "the wind", altitude, wind.north, wind.east)
    altitude = altitude[rows]
    north = wind.north[rows]
    east = wind.east[rows]
    if not perturbed:
        # As one complex number, both components are checked at once.
        velocity = north + 1j * east
        check_repeats(table, [altitude_index, *wind.columns], altitude, velocity, rows)
        if len(np.unique(altitude)) > len(rows) / 2:
            check_sweeps(table, altitude_index, altitude, velocity, rows)
    levels, mean_north = average_repeats(altitude, north)
    _, mean_east = average_repeats(altitude, east)
    return WindTable(levels, mean_north, mean_east)


def _read_components(table: TextTable) -> _WindComponents | None:
    north_index = table.find(NORTH)
    east_index = table.find(EAST)
    if north_index is None or east_index is None:
        return None
    north = table.read(north_index, NORTH, allow_gaps=True)
    east = table.read(east_index, EAST, allow_gaps=True)
    return _WindComponents(north, east, (north_index, east_index))


def _read_speed_and_direction(table: TextTable) -> _WindComponents | None:
    """Turn a speed and the direction that the wind blows from into components.

    Interpolating directions would take 350° to 10° the long way round. Components have no such seam.
    """
    speed_index = table.find(WIND_SPEED)
    direction_index = table.find(WIND_DIRECTION)
    if speed_index is None or direction_index is None:
        return None
    speed = table.read(speed_index, WIND_SPEED, allow_gaps=True)
    direction = table.read(direction_index, WIND_DIRECTION, allow_gaps=True)
    table.refuse_rows(speed < 0, speed_index, "but a speed cannot be negative.")
    table.refuse_rows(np.abs(direction) > _LARGEST_DIRECTION, direction_index, "which is more than a full turn.")
    north = -speed * np.cos(direction)
    east = -speed * np.sin(direction)
    return _WindComponents(north, east, (speed_index, direction_index))
