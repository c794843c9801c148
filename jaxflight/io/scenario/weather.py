"""This module reads the data files that `atmosphere.file` and `wind.file` name into the inputs of a scenario.

An argument `table` is the TOML table `[atmosphere]` or `[wind]`, and `key` is its dotted name, for messages.
"""

import numpy as np

from jaxflight.core.curves import Curve
from jaxflight.core.errors import InputError, warn
from jaxflight.core.inputs import declared, replace
from jaxflight.core.located import located
from jaxflight.environment.data.bodies import BODIES
from jaxflight.environment.data.profiles import layers
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.environment.wind import COMPONENTS, POLAR
from jaxflight.io import readers
from jaxflight.io.scenario.context import Context
from jaxflight.io.scenario.values import TABLE_OPTIONS, file_and_options, make_curve, pop_interpolation
from jaxflight.scenario.entries import TomlTable

# A wind takes these from the atmosphere, if both have one file.
_SHARED_OPTIONS = ("time", "reach", "duration")
ATMOSPHERE_OPTIONS = ("column", "gas_constant", "heat_capacity_ratio", "follow", *_SHARED_OPTIONS, *TABLE_OPTIONS)
WIND_OPTIONS = ("over", "interpolation", "follow", *_SHARED_OPTIONS, *TABLE_OPTIONS)

# Up to the tropopause, Earth's weather keeps the density within this factor of the standard.
_EARTH_DENSITY_FACTOR = 1.6
_TROPOPAUSE = 15e3  # m
# The low air of any other body, up to this many scale heights over its datum, is within this factor of its built-in
# model. Higher up, real air may be far from the model, so only a file's lowest row is compared, and more loosely.
_LOW_SCALE_HEIGHTS = 4.0
_LOW_DENSITY_FACTOR = 5.0
_LOWEST_ROW_FACTOR = 20.0


def without_idle_follow(table: TomlTable, key: str) -> TomlTable:
    """Give a table that names no file without its `follow = false`, and refuse any other `follow` there."""
    if "file" in table or "follow" not in table:
        return table
    if table["follow"] is not False:
        raise InputError(f"{key}.follow needs a NetCDF file of the weather. Give it as {key}.file, or remove follow.")
    return {name: raw for name, raw in table.items() if name != "follow"}


def read_air_file(table: TomlTable, key: str, context: Context) -> dict[str, object]:
    """Give the inputs of a tabulated atmosphere from the file that its TOML table names."""
    if rivals := table.keys() & {"altitude", "density", "profiles"}:
        raise InputError(f"{key}.file and {key}.{min(rivals)} both give the rows. Keep one.")
    path, options = file_and_options(table, ATMOSPHERE_OPTIONS, key, context.folder)
    if context.body is not None:
        gas = {name: getattr(BODIES[context.body], name) for name in ("gas_constant", "heat_capacity_ratio")}
        options = gas | options
    with located(f"{key}.file"):
        air = readers.read_atmosphere(path, latitude=context.latitude, longitude=context.longitude, **options)
    if context.body is not None:
        _compare_with_built_in_air(air, context.body, key)
    columns = {name: getattr(air, name) for name in declared(TabulatedAtmosphere) if hasattr(air, name)}
    return {**columns, **air.fields}


def _compare_with_built_in_air(air: readers.AtmosphereTable, body: str, key: str) -> None:
    """Warn if a file's density is far from that of the body.

    Feet, slugs and another planet's air look like any other numbers until they are laid beside the body's own.
    """
    log_ratio = np.log(air.density) - layers(body).at("log_density", air.altitude)
    implausible_rows = np.flatnonzero(np.abs(log_ratio) > np.log(_plausible_factors(air.altitude, body)))
    if len(implausible_rows):
        row = implausible_rows[0]
        ratio = np.exp(log_ratio[row])
        warn(
            f"{key}.file: at {air.altitude[row]:.0f} m its density is {ratio:.3g} times that of {body}. "
            f'If its heights or densities are in another unit, set {key}.units, as in {{ altitude = "ft" }}.'
        )


def _plausible_factors(altitude: np.ndarray, body: str) -> np.ndarray:
    """Give the factor by which real air may differ from the built-in at each row, or infinity if none is known."""
    built_in = layers(body)
    factors = np.full(len(altitude), np.inf)
    if body == "earth":
        factors[altitude <= _TROPOPAUSE] = _EARTH_DENSITY_FACTOR
    else:
        if altitude[0] <= built_in.edges[2]:  # The model's two lowest layers end there.
            factors[0] = _LOWEST_ROW_FACTOR
        scale_heights = built_in.at("log_density", np.zeros(1)) - built_in.at("log_density", altitude)
        factors[scale_heights <= _LOW_SCALE_HEIGHTS] = _LOW_DENSITY_FACTOR
    return np.where(altitude < built_in.edges[0], np.inf, factors)


def read_wind_file(table: TomlTable, key: str, context: Context) -> dict[str, Curve]:
    """Give the components of the wind from the file that its TOML table names.

    An ensemble forecast holds several runs, its members. `atmosphere.profile` then chooses the member for the wind as
    well as for the density.
    """
    # `POLAR` has the keys `speed` and `direction`. `false` takes a key away, while 0, which equals False, is a value.
    if rivals := [name for name in POLAR if table.get(name, False) is not False]:
        raise InputError(f"{key}.file and {key}.{rivals[0]} both give the wind. Keep one.")
    path, options = file_and_options(table, WIND_OPTIONS, key, context.folder)
    interpolation = pop_interpolation(options, key)
    atmosphere = context.atmosphere_table
    if table["file"] == atmosphere.get("file"):
        for name in atmosphere.keys() & _SHARED_OPTIONS:
            options.setdefault(name, atmosphere[name])
    with located(f"{key}.file"):
        wind = readers.read_wind(path, latitude=context.latitude, longitude=context.longitude, **options)
    if wind.fields:
        if wind.profiles is not None:
            warn(f"{key}.file: the mean of its ensemble is flown, since it follows the flight.")
        return {name: replace(field, interpolation=interpolation) for name, field in wind.fields.items()}

    components = np.array([wind.north, wind.east])
    axes = {wind.over: wind.altitude}  # `over` is "altitude", or "height" if the file counts from the ground.
    # `wind.profiles` is shaped (2, members, altitudes), with north and then east.
    if wind.profiles is not None and wind.profiles.shape[1] == context.profile_count:
        # Profile 0 is the mean, and the members follow it.
        components = np.hstack([components[:, None], wind.profiles])
        axes = {"profile": np.arange(context.profile_count + 1.0)} | axes
    elif wind.profiles is not None:
        warn(f"{key}.file: the mean of its ensemble is flown. To fly its members, give it as atmosphere.file too.")
    return {name: make_curve(rows, interpolation, axes) for name, rows in zip(COMPONENTS, components, strict=True)}
