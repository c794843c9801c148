"""This module reads the air over altitude, for a scenario's `atmosphere.file`.

The file may be a plain table, a balloon sounding, a weather reanalysis such as ERA5, or the output of GRAM, NASA's
Global Reference Atmospheric Models. A level is one altitude at which the file gives the air.
"""

import contextlib
import os
from dataclasses import dataclass, field
from typing import Unpack

import numpy as np

from jaxflight.core.curves import Table
from jaxflight.core.errors import InputError, warn
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.io.readers.air_column import Weather, WeatherQuery
from jaxflight.io.readers.levels import find_altitude, read_altitude, refuse_model_levels, select_complete_rows
from jaxflight.io.readers.moments import DateTime
from jaxflight.io.readers.names import (
    ABOVE_GROUND,
    ALTITUDE,
    DENSITY,
    EAST,
    NORTH,
    PERTURBED_DENSITY,
    PRESSURE,
    SPEED_OF_SOUND,
    TEMPERATURE,
    WIND_DIRECTION,
    WIND_SPEED,
    ColumnQuantity,
    define,
)
from jaxflight.io.readers.netcdf import NetcdfWeather
from jaxflight.io.readers.netcdf_extent import Extent, read_extent
from jaxflight.io.readers.netcdf_field import read_field, require_netcdf
from jaxflight.io.readers.rows import average_repeats, check_repeats
from jaxflight.io.readers.source import TableOptions
from jaxflight.io.readers.table import TextTable
from jaxflight.io.readers.weather_files import open_weather_or_table
from jaxflight.io.readers.wind import WindTable, read_table_wind, read_weather_wind
from jaxflight.io.units import to_si

# Dry air, as in the US Standard Atmosphere of 1976.
_AIR_GAS_CONSTANT = 8314.32 / 28.9644
_AIR_HEAT_CAPACITY_RATIO = 1.4
_AIR_TOLERANCE = 0.015  # A gas whose constant is within this share of air's is taken for air.

_SMALLEST_POSITIVE = 1e-90  # Quotients of two cells stay finite.
_DENSEST = 2e3  # kg/m^3, twice that of water
_SMALLEST_SCALE_HEIGHT = 500.0  # m; that of every known atmosphere is several kilometres.
# Values with no unit that are all under these are likely in hPa or °C.
# In m^2/s^2, p / ρ is 83,000 at sea level and over 20,000 even on Titan. With p in hPa, sea level would give 830.
_LEAST_PRESSURE_OVER_DENSITY = 5e3
_LEAST_PRESSURE = 1100  # Pa, where there is no density to compare it with
_LEAST_TEMPERATURE = 60  # K
_LEAST_WEATHER_TEMPERATURE = 100  # K; such a file is of the Earth's air.

# Mars-GRAM says in a column of its own how it has written the densities.
_LOGSCALE = define("logscale", "")
_AS_KG_PER_M3 = 0
_AS_LOGARITHM = 1
_AS_KG_PER_KM3 = 3
_LARGEST_LOGARITHM = 10  # A logarithm is cut to this, so that 10^x is finite, and is still refused as too dense.


@dataclass(frozen=True, eq=False)
class AtmosphereTable:
    """The air as a file gives it. Values are positive, and what the file cannot supply is None.

    Attributes:
        altitude: The geometric altitudes in metres, in rising order.
        density: The density in kg/m³. Where there are `profiles`, it is the mean.
        speed_of_sound: The speed of sound, in m/s.
        pressure: The pressure, in Pa.
        temperature: The temperature, in K.
        wind: The wind, with altitudes of its own, since a sounding reports it at other levels. With `follow` it
            is None, and `read_wind` gives it.
        profiles: Perturbed densities in kg/m³, shaped (profiles, altitudes).
        fields: With `follow`, the tables `pressure_factor` and `temperature_factor`, by which the air at each place and
            time differs from these rows.
    """

    altitude: np.ndarray
    density: np.ndarray
    speed_of_sound: np.ndarray | None
    pressure: np.ndarray | None
    temperature: np.ndarray | None
    wind: WindTable | None
    profiles: np.ndarray | None
    fields: dict[str, Table] = field(default_factory=dict)

    def to_atmosphere(self) -> TabulatedAtmosphere:
        """Give the atmosphere for a scenario."""
        columns = {name: getattr(self, name) for name in ("speed_of_sound", "pressure", "temperature", "profiles")}
        return TabulatedAtmosphere(self.altitude, self.density, **columns | self.fields)  # pyright: ignore[reportArgumentType]


def read_atmosphere(
    path: str | os.PathLike,
    *,
    column: str | int | None = None,
    gas_constant: float | str | None = None,
    heat_capacity_ratio: float | None = None,
    time: DateTime | None = None,
    latitude: float | None = None,
    longitude: float | None = None,
    follow: bool = False,
    reach: float | str | None = None,
    duration: float | str | None = None,
    **options: Unpack[TableOptions],
) -> AtmosphereTable:
    r"""Read density over altitude, and whatever else the file says about the air.

    Args:
        path: A text file, a workbook, a NetCDF file, or the zipped soundings of an IGRA 2 station.
        column: The column of the density, by name or counted from 1. Where there is none, the gas law gives the density
            from the pressure and the temperature.
        gas_constant: The specific gas constant, in J/kg/K or as a text with its unit. Default: that of dry air.
        heat_capacity_ratio: The ratio of the specific heats, which gives the speed of sound where no column does. For
            air it is 1.4.
        time: The date and time to read from a NetCDF, IGRA 2 or Open-Meteo file, in UTC unless it has an offset.
        latitude: The latitude of the flight, in radians. A NetCDF file needs it, as does one of several places.
        longitude: The longitude of the flight, in radians.
        follow: Whether to read a NetCDF file at every place, and from `time` on, into the result's `fields`.
        reach: With `follow`, how far from the start to read, in metres or as a text with its unit.
        duration: With `follow`, for how long to read, in seconds or as a text with its unit.
        **options: Those of every table, such as `units`, `lines` or `sheet`. `TableOptions` lists them.

    Returns:
        The rows by rising altitude, in SI units.

    Examples:
        >>> from pathlib import Path
        >>> from jaxflight.io.readers import read_atmosphere
        >>> _ = Path("air.csv").write_text("altitude (km),density (kg/m3)\n0,1.225\n10,0.414\n")
        >>> read_atmosphere("air.csv").altitude.tolist()
        [0.0, 10000.0]
    """
    gas_constant = _parse_constant(gas_constant, "J/kg/K", f"{path}: gas_constant", lowest=1, highest=1e5)
    heat_capacity_ratio = _parse_constant(heat_capacity_ratio, "", f"{path}: heat_capacity_ratio", lowest=1, highest=2)
    extent = read_extent(follow, reach, duration, path)
    source = open_weather_or_table(path, WeatherQuery(latitude, longitude, time), options, {"column": column})
    if extent is not None:
        weather = require_netcdf(source, path)
        at_start = _read_weather_air(weather, path, gas_constant or _AIR_GAS_CONSTANT, heat_capacity_ratio)
        return _with_fields(at_start, weather, extent)
    if isinstance(source, TextTable):
        return _read_table_air(source, column, gas_constant, heat_capacity_ratio)
    return _read_weather_air(source, path, gas_constant or _AIR_GAS_CONSTANT, heat_capacity_ratio)


def _parse_constant(value: float | str | None, unit: str, key: str, lowest: float, highest: float) -> float | None:
    if value is None:
        return None
    number = to_si(value, unit, key)
    if not lowest <= number <= highest:
        raise InputError(f"{key} = {number:g} must lie between {lowest:g} and {highest:g}.")
    return number


def _read_weather_air(
    weather: Weather, path: str | os.PathLike, gas_constant: float, heat_capacity_ratio: float | None
) -> AtmosphereTable:
    """Read the pressures and temperatures of a weather file, from which the gas law ρ = p / (R T) gives the density.

    A member is one run of an ensemble forecast. Where there are several, each gives a perturbed profile.
    """
    air = weather.read_air()
    member_pressures = air.values["pressure"]
    member_temperatures = air.values["temperature"]
    if not (member_temperatures > _LEAST_WEATHER_TEMPERATURE).all():
        raise InputError(f"{path}: its temperatures are too low to be in kelvin, and it states no other unit.")
    wind = None
    with contextlib.suppress(InputError):  # A file with no wind still gives the air.
        wind = read_weather_wind(weather)
    pressure = member_pressures.mean(axis=0)
    temperature = member_temperatures.mean(axis=0)
    density = pressure / (gas_constant * temperature)
    profiles = None
    if len(member_temperatures) > 1:
        member_densities = member_pressures / (gas_constant * member_temperatures)
        profiles = np.exp(air.on_mean_altitudes(np.log(member_densities)))
    speed_of_sound = _derive_speed_of_sound(density, pressure, temperature, gas_constant, heat_capacity_ratio)
    return AtmosphereTable(air.mean_altitude, density, speed_of_sound, pressure, temperature, wind, profiles)


def _with_fields(air: AtmosphereTable, weather: NetcdfWeather, extent: Extent) -> AtmosphereTable:
    """Add how the air differs from that of the start. It gains a row for each level that is under the ground there."""
    assert air.pressure is not None and air.temperature is not None
    column = {"log_pressure": np.log(air.pressure), "temperature": air.temperature}
    found = read_field(weather, extent, air.altitude, column)
    if not (found.values["temperature"] > 0).all():
        raise InputError(f"{weather.path}: some of its temperatures are not above 0 K.")
    altitude = found.axes["altitude"]
    log_pressure, temperature = (found.at_start[name] for name in column)
    pressure = np.exp(log_pressure)
    factors = {
        "pressure_factor": np.exp(found.values["log_pressure"] - log_pressure.reshape(-1, 1, 1, 1)),
        "temperature_factor": found.values["temperature"] / temperature.reshape(-1, 1, 1, 1),
    }

    # The new rows follow from the lowest of the old ones, by the gas law.
    old_rows = np.maximum(np.arange(len(altitude)) - (len(altitude) - len(air.altitude)), 0)
    warming = temperature / air.temperature[old_rows]
    thickening = pressure / air.pressure[old_rows] / warming
    return AtmosphereTable(
        altitude=altitude,
        density=air.density[old_rows] * thickening,
        speed_of_sound=None if air.speed_of_sound is None else air.speed_of_sound[old_rows] * np.sqrt(warming),
        pressure=pressure,
        temperature=temperature,
        wind=None,
        profiles=None if air.profiles is None else air.profiles[:, old_rows] * thickening,
        fields={name: found.table(values) for name, values in factors.items()},
    )


def _read_table_air(
    table: TextTable, column: str | int | None, gas_constant: float | None, heat_capacity_ratio: float | None
) -> AtmosphereTable:
    """Read the air on the levels that have a density. The gas law p = ρ R T supplies a missing density or pressure."""
    refuse_model_levels(table)
    altitude_index, columns = _find_columns(table, column)
    altitude = read_altitude(table, altitude_index)
    by_row = {quantity: _read_positive(table, index, quantity) for quantity, index in columns.items()}
    _check_units(table, columns, by_row)
    if DENSITY not in by_row:
        gas_constant = gas_constant or _AIR_GAS_CONSTANT
        by_row[DENSITY] = by_row[PRESSURE] / (gas_constant * by_row[TEMPERATURE])

    rows = select_complete_rows(table, "the density", altitude, by_row[DENSITY])
    profiles = None
    if PERTURBED_DENSITY in columns:
        profiles = _split_profiles(table, columns[PERTURBED_DENSITY], altitude[rows], by_row[PERTURBED_DENSITY][rows])
    else:
        check_repeats(table, [altitude_index, *columns.values()], altitude[rows], by_row[DENSITY][rows], rows)
    levels, density = average_repeats(altitude[rows], by_row[DENSITY][rows])
    _, first_of_level = np.unique(altitude[rows], return_index=True)
    _check_density(table, altitude_index, levels, density, rows[first_of_level])

    pressure = _put_on_levels(table, PRESSURE, levels, altitude, by_row.get(PRESSURE))
    temperature = _put_on_levels(table, TEMPERATURE, levels, altitude, by_row.get(TEMPERATURE))
    speed_of_sound = _put_on_levels(table, SPEED_OF_SOUND, levels, altitude, by_row.get(SPEED_OF_SOUND))
    if pressure is None and temperature is not None and gas_constant is not None:
        pressure = density * gas_constant * temperature
    if speed_of_sound is None:
        speed_of_sound = _derive_speed_of_sound(density, pressure, temperature, gas_constant, heat_capacity_ratio)

    wind = read_table_wind(table, altitude_index, perturbed=profiles is not None)
    wind_parts = (NORTH, EAST, WIND_SPEED, WIND_DIRECTION)
    if wind is None and any(table.find(part) in table.numeric_columns for part in wind_parts):
        warn(f"{table.path}: the wind is ignored. It needs both north and east, or both speed and direction.")
    table.check_units_were_used()
    return AtmosphereTable(levels, density, speed_of_sound, pressure, temperature, wind, profiles)


def _find_columns(table: TextTable, column: str | int | None) -> tuple[int, dict[ColumnQuantity, int]]:
    """Find the column of the altitude, and those of the air. They give the density, or the pressure and temperature."""
    columns = {}
    for quantity in (PERTURBED_DENSITY, PRESSURE, TEMPERATURE, SPEED_OF_SOUND):
        if (index := table.find(quantity)) is not None:
            columns[quantity] = index
    altitude_index = find_altitude(table)
    density_index = table.choose(column, DENSITY)
    if altitude_index is None and (height_index := table.find(ABOVE_GROUND)) is not None:
        label = table.label(height_index)
        raise table.error(f"{label} counts from the ground, and the air is over altitude. Add the ground's.")
    if density_index is None:
        density_index = columns.get(PERTURBED_DENSITY)
    if density_index is None and PRESSURE in columns and TEMPERATURE in columns:
        if altitude_index is None:
            # The message ends "Set columns, with a name for each column in order."
            raise table.missing_column_error("the altitude", "columns, with a name for each column in order")
        return altitude_index, columns
    # If the header does not name the altitude or the density, that column is guessed from its place.
    altitude_index, density_index = table.complete_pair(altitude_index, density_index, ALTITUDE, DENSITY)
    columns[DENSITY] = density_index
    return altitude_index, columns


def _read_positive(table: TextTable, index: int, quantity: ColumnQuantity) -> np.ndarray:
    values = table.read(index, quantity, allow_gaps=True)
    if quantity in (DENSITY, PERTURBED_DENSITY) and table.stated_unit(index, quantity) is None:
        values = _undo_logscale(table, values)
    hint = f' If it is in °C, set units = {{ {quantity.name} = "degC" }}.' if quantity is TEMPERATURE else ""
    table.refuse_rows(values < _SMALLEST_POSITIVE, index, f"but the {quantity.name} must be above zero.{hint}")
    return values


def _undo_logscale(table: TextTable, density: np.ndarray) -> np.ndarray:
    """Convert the densities of Mars-GRAM to kg/m³. Those of any other table stay as they are."""
    index = table.find_name(_LOGSCALE.name)
    if index is None:
        return density
    code = table.read(index, _LOGSCALE)
    table.refuse_rows(
        ~np.isin(code, (_AS_KG_PER_M3, _AS_LOGARITHM, _AS_KG_PER_KM3)),
        index,
        "so the file holds a departure in percent or the like, which is no density. "
        "Run Mars-GRAM again with LOGSCALE = 0.",
    )
    from_logarithm = 10.0 ** np.minimum(density, _LARGEST_LOGARITHM)
    scale = np.where(code == _AS_KG_PER_KM3, 1e-9, 1)
    return np.where(code == _AS_LOGARITHM, from_logarithm, density * scale)


def _check_units(
    table: TextTable, columns: dict[ColumnQuantity, int], by_row: dict[ColumnQuantity, np.ndarray]
) -> None:
    """Refuse values that show a wrong unit. Weather data come in hPa and °C, which would pass unseen as Pa and K."""
    least_pressure = _LEAST_PRESSURE
    if DENSITY in by_row:
        reason = 'which is denser than any air. Set its unit, as in units = { density = "kg/km^3" }.'
        table.refuse_rows(by_row[DENSITY] > _DENSEST, columns[DENSITY], reason)
        least_pressure = _LEAST_PRESSURE_OVER_DENSITY * by_row[DENSITY]
    for quantity, least, weather_unit in ((PRESSURE, least_pressure, "hPa"), (TEMPERATURE, _LEAST_TEMPERATURE, "degC")):
        if quantity not in columns or table.stated_unit(columns[quantity], quantity) is not None:
            continue
        values = by_row[quantity]
        are_all_low = np.any(values <= least) and not np.any(values > least)  # A gap is neither.
        if are_all_low:
            choices = [weather_unit, quantity.unit]
            raise table.missing_unit_error(columns[quantity], quantity, f"may be in {weather_unit}", choices)


def _check_density(
    table: TextTable, altitude_index: int, levels: np.ndarray, density: np.ndarray, rows: np.ndarray
) -> None:
    """Check that the density falls as an atmosphere's might. `rows` has a row of the table for each level.

    With a scale height H, ln ρ falls by Δh / H between two levels. The smallest H gives the steepest fall.
    """
    if density[-1] > 2 * density[0]:
        raise InputError(f"{table.path}: the density grows with altitude. If the columns are mixed up, set columns.")
    falls = -np.diff(np.log(density))
    steepest_falls = np.diff(levels) / _SMALLEST_SCALE_HEIGHT
    if table.stated_unit(altitude_index, ALTITUDE) is None and falls.sum() > steepest_falls.sum():
        raise table.missing_unit_error(altitude_index, ALTITUDE, "the air thins too fast for metres", ["km", "m"])
    # The 1 allows a further factor of e in the density, so that noise between close levels is no jump.
    is_jump = np.abs(falls) > 1 + steepest_falls
    if is_jump.any():
        below = np.argmax(is_jump)
        above = below + 1
        first, second = sorted(table.line_numbers[rows[[below, above]]])
        warn(
            f"{table.path}, lines {first} and {second}: the density goes from {density[below]:g} to "
            f"{density[above]:g} kg/m^3 in {levels[above] - levels[below]:g} m, as in no known atmosphere. "
            "Is a cell missing or mistyped?"
        )


def _split_profiles(table: TextTable, index: int, altitude: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Split the perturbed densities of a Monte Carlo run, whose profiles follow one another on the same altitudes."""
    levels, rows_per_level = np.unique(altitude, return_counts=True)
    if np.ptp(rows_per_level) or np.isnan(density).any():
        raise InputError(
            f"{table.path}: the profiles in {table.label(index)} are not all complete and on the "
            "same altitudes. If the file was cut short, delete its last profile."
        )
    order = np.argsort(altitude, kind="stable")
    by_level = density[order].reshape(len(levels), -1)
    return by_level.T.copy()


def _put_on_levels(
    table: TextTable, quantity: ColumnQuantity, levels: np.ndarray, altitude: np.ndarray, values: np.ndarray | None
) -> np.ndarray | None:
    """Give a column at the levels that have a density. Its own gaps are bridged linearly in its logarithm."""
    if values is None:
        return None
    is_known = ~np.isnan(values + altitude)
    if not is_known.any():
        return None
    known_levels, means = average_repeats(altitude[is_known], values[is_known])
    if np.isin(levels, known_levels).all():
        return means[np.searchsorted(known_levels, levels)]
    select_complete_rows(table, f"the {quantity.name}", altitude, values)  # This warns of the gaps.
    return np.exp(np.interp(levels, known_levels, np.log(means)))


def _derive_speed_of_sound(
    density: np.ndarray,
    pressure: np.ndarray | None,
    temperature: np.ndarray | None,
    gas_constant: float | None,
    heat_capacity_ratio: float | None,
) -> np.ndarray | None:
    """Give a = √(γ p / ρ) = √(γ R T), if enough is known. Where γ is not given, a gas with the R of air has its γ."""
    if gas_constant is None and pressure is not None and temperature is not None:
        gas_constant = pressure[0] / density[0] / temperature[0]
    if heat_capacity_ratio is None:
        is_air = gas_constant is not None and abs(gas_constant / _AIR_GAS_CONSTANT - 1) < _AIR_TOLERANCE
        if not is_air:
            return None
        heat_capacity_ratio = _AIR_HEAT_CAPACITY_RATIO
    if pressure is not None:
        return np.sqrt(heat_capacity_ratio * pressure / density)
    if temperature is not None and gas_constant is not None:
        return np.sqrt(heat_capacity_ratio * gas_constant * temperature)
    return None
