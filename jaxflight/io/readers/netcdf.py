"""This module reads the column of air over one place at one time from a NetCDF file, for the atmosphere and the wind.

The file is from a weather model, such as ECMWF's ERA5, NASA's MERRA-2 or NOAA's GFS, and gives its values on levels of
constant pressure. The same models also publish model levels, which follow the ground and are only numbered.
"""

import contextlib
import math
import mmap
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxflight.core.errors import InputError, InputWarning, warn
from jaxflight.environment.data.us76 import G0, geometric
from jaxflight.io.readers.air_column import (
    MODEL_LEVELS_ADVICE,
    PASCALS_PER_HECTOPASCAL,
    AirColumn,
    WeatherQuery,
    describe_misplaced_level,
    find_misplaced_level,
)
from jaxflight.io.readers.names import GEOPOTENTIAL, squash
from jaxflight.io.readers.netcdf_grid import find_coordinate, interpolate
from jaxflight.io.readers.spellings import standard_spelling
from jaxflight.io.units import conversion, quoted

if TYPE_CHECKING:
    import netCDF4
    import xarray

# Each server and converter has its own names: ERA5 and cfgrib, NOMADS, THREDDS, wgrib2, MERRA-2, NCEP's reanalysis and
# the climate models. The standard names of the Climate and Forecast conventions come last. All are squashed: in lower
# case, with no punctuation.
_VARIABLE_NAMES = {
    "height": "z gh hgtprs geopotentialheightisobaric hgt h zg geopotential geopotentialheight",
    "temperature": "t tmpprs temperatureisobaric tmp air ta airtemperature temperature",
    "east": "u ugrdprs ucomponentofwindisobaric ugrd uwnd ua ucomponentofwind eastwardwind",
    "north": "v vgrdprs vcomponentofwindisobaric vgrd vwnd va vcomponentofwind northwardwind",
    "vertical wind": "dzdtprs dzdt wz wa verticalvelocitygeometricisobaric upwardairvelocity "
    "w vvelprs vvel omega wap verticalvelocitypressureisobaric lagrangiantendencyofairpressure",
}
# One of these is in the squashed name of an axis of model levels, or in what describes it.
_MODEL_LEVEL_WORDS = re.compile(r"modellevel|modellayer|hybrid|sigma|bottomtop|^eta$|^layer$")
_HIGHEST_HECTOPASCALS = 1100  # Levels with no unit are in hPa if none is above this.
_MOST_LISTED_VARIABLES = 12  # in a message
_LARGEST_COPIED_FILE = 1 << 24  # bytes
_HEADER_PADDING = bytes(1 << 16)


class NetcdfWeather(NamedTuple):
    """A NetCDF file, at the place and the time of a flight."""

    path: str | os.PathLike
    query: WeatherQuery

    def read_air(self) -> AirColumn:
        return _read_air_column(self.path, {"temperature": "K"}, self.query)

    def read_wind(self) -> AirColumn:
        return _read_air_column(self.path, {"north": "m/s", "east": "m/s"}, self.query)


def _read_air_column(path: str | os.PathLike, si_units: Mapping[str, str], query: WeatherQuery) -> AirColumn:
    """Read the pressure and the variables that `si_units` names, on the levels at which all have values."""
    if query.latitude is None or query.longitude is None:
        raise InputError(f"{path} needs the place of the flight. Set initial.latitude and initial.longitude.")
    latitude_degrees = math.degrees(query.latitude)
    longitude_degrees = math.degrees(query.longitude)
    profiles = {}  # For each variable, this has the members' values by pressure.
    with open_dataset(path) as dataset:
        for name, unit in {"height": "m", **si_units}.items():
            variable = find_variable(dataset, name, path)
            values = interpolate(variable, latitude_degrees, longitude_degrees, query.time, path)
            pressures = read_pressures(variable, path)
            by_member = convert_to_si(values.reshape(-1, len(pressures)), variable, unit, path)
            profiles[name] = dict(zip(pressures.tolist(), by_member.T, strict=True))

    shared_pressures = set.intersection(*map(_pressures_with_values, profiles.values()))
    levels = sorted(shared_pressures, reverse=True)
    if not levels:
        raise InputError(f"{path} has no level with a height and its {' and '.join(si_units)} at that place and time.")
    variables = {}
    for name, profile in profiles.items():
        variables[name] = np.array([profile[pressure] for pressure in levels]).T
    member_counts = {len(by_member) for by_member in variables.values()}
    if len(member_counts) > 1:
        raise InputError(f"{path}: its variables differ in their number of members.")
    height = variables.pop("height")
    _check_heights(np.array(levels), height, path)
    return AirColumn(geometric(height), variables | {"pressure": np.broadcast_to(levels, height.shape)})


def _check_heights(pressure: np.ndarray, height: np.ndarray, path: str | os.PathLike) -> None:
    """Refuse heights that do not suit their pressures. Some servers call the numbers of model levels millibars."""
    if not (np.diff(height) > 0).all():
        raise InputError(f"{path}: the heights do not rise as the pressure falls.")
    if (level := find_misplaced_level(pressure, height[0])) is not None:
        raise InputError(
            f"{path}: {describe_misplaced_level(pressure[level], height[0, level])}. "
            f"Either a unit is wrong, or it is on model levels. {MODEL_LEVELS_ADVICE}"
        )


def _pressures_with_values(profile: dict[float, np.ndarray]) -> set[float]:
    return {pressure for pressure, members in profile.items() if pressure > 0 and np.isfinite(members).all()}


@contextlib.contextmanager
def _only_our_warnings() -> Iterator[None]:
    """Drop the warnings of the libraries, which are of their own builds and of coming changes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", InputWarning)
        yield
    for warning in caught:
        if warning.category is InputWarning:
            warn(str(warning.message))


@contextlib.contextmanager
def open_dataset(path: str | os.PathLike) -> Iterator["xarray.Dataset"]:
    """Open a file. Values are read only on use, so the library's errors within the block also become InputError."""
    with _only_our_warnings():
        try:
            import netCDF4
            import xarray
            from xarray.backends import NetCDF4DataStore
        except ImportError:
            raise InputError(
                f"{path} is a NetCDF file, which needs the extra `weather`: pip install xarray netCDF4"
            ) from None
        try:
            absolute_path = Path(path).resolve()  # Such a path is never taken for the address of a server.
            if str(absolute_path).isascii():
                file = netCDF4.Dataset(absolute_path)
            else:  # On Windows, the library cannot open a path with accents.
                file = netCDF4.Dataset("weather.nc", memory=_map_bytes(absolute_path))
            with file:
                _check_length(file, path)
                yield xarray.open_dataset(NetCDF4DataStore(file), decode_timedelta=True)
        except InputError:
            raise
        except (OSError, ValueError, RuntimeError, TypeError, OverflowError) as error:
            raise InputError(f"{path} cannot be read as NetCDF: {quoted(str(error))}. Was it cut short?") from None


def _check_length(file: "netCDF4.Dataset", path: str | os.PathLike) -> None:
    """Refuse a classic file that is too short for its values. The library would give zeros for those that it lacks."""
    if not file.data_model.startswith("NETCDF3"):
        return
    value_bytes = sum(variable.size * variable.dtype.itemsize for variable in file.variables.values())
    if not file.variables or Path(path).stat().st_size < value_bytes:
        raise InputError(f"{path} was cut short: it is too small for its variables. Download it again.")


def _map_bytes(path: Path) -> bytes | mmap.mmap:
    """Give the bytes of a file. Those of a large one are read only on use."""
    with path.open("rb") as file:
        if path.stat().st_size > _LARGEST_COPIED_FILE:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        # The library reads a classic header in whole blocks, and fails if the last reaches past the end of the bytes.
        return file.read() + _HEADER_PADDING


def find_variable(dataset: "xarray.Dataset", name: str, path: str | os.PathLike) -> "xarray.DataArray":
    for alias in _VARIABLE_NAMES[name].split():
        for key, variable in dataset.data_vars.items():
            short_name = squash(str(key)).removesuffix("ens")  # The names of an ensemble may end in this.
            standard_name = squash(str(variable.attrs.get("standard_name", "")))
            if alias in (short_name, standard_name) and _is_on_pressure_levels(variable):
                return variable
    if not any(map(_is_on_pressure_levels, dataset.data_vars.values())):
        for axis in dataset.dims:
            if _numbers_model_levels(dataset[axis]):
                raise InputError(f"{path} is on model levels, along {quoted(str(axis))}. {MODEL_LEVELS_ADVICE}")
    keys = list(dataset.data_vars)[:_MOST_LISTED_VARIABLES]
    listed = ", ".join(quoted(str(key)) for key in keys)
    raise InputError(
        f"{path} has no {name} on pressure levels, only {listed}. "
        "It needs the geopotential, the temperature and both components of the wind, on pressure levels."
    )


def _is_on_pressure_levels(variable: "xarray.DataArray") -> bool:
    has_model_levels = any(_numbers_model_levels(variable[axis]) for axis in variable.dims)
    return find_coordinate(variable, "level") is not None and not has_model_levels


def _numbers_model_levels(axis: "xarray.DataArray") -> bool:
    descriptions = [axis.name, *(axis.attrs.get(key) for key in ("standard_name", "long_name", "units"))]
    return any(_MODEL_LEVEL_WORDS.search(squash(str(text))) for text in descriptions)


def read_pressures(variable: "xarray.DataArray", path: str | os.PathLike) -> np.ndarray:
    """Read the pressure of each of a variable's levels, in Pa."""
    coordinate = variable[find_coordinate(variable, "level")]
    levels = np.atleast_1d(coordinate.to_numpy()).astype(float)
    if levels.ndim > 1:  # For a single point, THREDDS repeats the levels at every time.
        repeats = levels.reshape(-1, levels.shape[-1])
        if (repeats != repeats[0]).any():
            raise InputError(f"{path} is on model levels, whose pressures vary. {MODEL_LEVELS_ADVICE}")
        levels = repeats[0]
    if "units" in coordinate.attrs:
        return convert_to_si(levels, coordinate, "Pa", path)
    return levels * PASCALS_PER_HECTOPASCAL if levels.max() <= _HIGHEST_HECTOPASCALS else levels


def convert_to_si(
    values: np.ndarray, variable: "xarray.DataArray", si_unit: str, path: str | os.PathLike
) -> np.ndarray:
    """Convert values from the unit of their variable. A geopotential becomes a geopotential height."""
    stated_unit = str(variable.attrs.get("units", ""))
    if stated_unit:
        is_geopotential = standard_spelling(stated_unit, GEOPOTENTIAL.unit) == GEOPOTENTIAL.unit
    else:
        is_geopotential = variable.name in ("z", "geopotential")
    if si_unit == "m" and is_geopotential:
        return values / G0
    try:
        scale, offset = conversion(standard_spelling(stated_unit, si_unit) or si_unit, si_unit)
    except InputError as error:
        raise InputError(f"{path}: the unit of {quoted(str(variable.name))} does not suit it: {error}") from None
    return values * scale + offset
