"""The `[fit]` table of a scenario file."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.estimation.problem import FLAG_KEYS, Channel, FitProblem, Variable, parse_measured_output
from jaxflight.estimation.unknowns import axis_of, find_unknowns
from jaxflight.io import readers
from jaxflight.io.scenario.document import check_keys, located
from jaxflight.io.scenario.values import AXES, TABLE_OPTIONS, file_and_options, read_array
from jaxflight.io.units import is_percentage, quoted, to_si
from jaxflight.scenario import paths
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario

_NUMBER, _TEXT, _FLAG = ["number", "string"], "string", "boolean"
VARIABLE_KEYS = {
    "min": (_NUMBER, "The least value that the fit may give."),
    "max": (_NUMBER, "The greatest value that the fit may give."),
    "sigma": (_NUMBER, "A normal prior about the scenario's value. A percentage is of that value."),
    "correlation_length": (
        _NUMBER,
        "Makes the prior smooth: it ties rows that are nearer than this, along their axis.",
    ),
    "bottom": (_NUMBER, "The lowest altitude of a profile that is made of a constant. Default: `stop.ground`."),
    "top": (_NUMBER, "The highest altitude of that profile. Default: the initial altitude."),
    "spacing": (_NUMBER, "The distance between its rows. Default: a quarter of `correlation_length`."),
    "relative": (_FLAG, "Whether `sigma` is a share of the scenario's value, as a percentage is."),
    "shared": (_FLAG, "Whether it has one value in all the flights that are fitted together."),
}
CHANNEL_KEYS = {
    "quantity": (_TEXT, 'What was measured, such as "barometric_height" or "velocity_ned.down".'),
    "file": (_TEXT, "The log, as a path from the scenario's folder."),
    "column": (["string", "integer"], "The column of the readings, by name or counted from 1."),
    "time": (["string", "integer", "array"], "The column of the times. With no file, it is the list of them."),
    "value": ("array", "With no file, the list of the readings."),
    "unit": (_TEXT, "The unit of the readings, where the header has none."),
    "time_unit": (_TEXT, "The unit of the times, where the header has none. Default: seconds."),
    "scale": ("number", "A factor on the readings, such as -1 for an axis that points backward."),
    "sigma": (_NUMBER, "The noise of a row, or a percentage of its reading. Default: estimated from the residuals."),
    "relative": (_FLAG, "Whether the noise grows in step with the reading, as with a percentage."),
    "start": (_NUMBER, "The time of the first row to use, on the file's clock."),
    "end": (_NUMBER, "The time of the last row to use, on the file's clock."),
    "clock_offset": ([*_NUMBER, _FLAG], "What the file's clock reads as the flight starts, or true to estimate that."),
    "clock": (_TEXT, "Channels that give the same name here share one estimated offset."),
    "bias": ([*_NUMBER, _FLAG], "What the sensor adds to the quantity, or true to estimate that."),
    "name": (_TEXT, "What results and pictures call the channel."),
}
_OF_A_LOG = ("column", "time", "unit", "time_unit", *TABLE_OPTIONS)


def _properties(keys: dict[str, tuple[Any, str]]) -> dict[str, Any]:
    return {
        "type": "object",
        "properties": {key: {"type": kind, "description": about} for key, (kind, about) in keys.items()},
    }


SCHEMA = {
    "type": "object",
    "description": "Measurements for `jaxflight fit`. The scenario's own values are the first guess.",
    "properties": {
        "variables": {
            "type": "object",
            "description": "The inputs to estimate, by dotted name.",
            "additionalProperties": _properties(VARIABLE_KEYS),
        },
        "data": {
            "type": ["array", "object"],
            "description": "A table for each channel.",
            "items": _properties(CHANNEL_KEYS),
        },
    },
    "additionalProperties": False,
}


def read(table: dict[str, Any], scenario: Scenario, folder: Path) -> FitProblem:
    check_keys(table, ("variables", "data"), "fit")
    variables, data = table.get("variables", {}), table.get("data", [])
    data = [data] if isinstance(data, dict) else data
    if not isinstance(variables, dict):
        raise InputError('fit.variables takes a table, with entries such as "vehicle.mass" = { sigma = "1 %" }.')
    if not isinstance(data, list) or not all(isinstance(each, dict) for each in data):
        raise InputError("fit.data takes a list of tables. Start each with [[fit.data]], in double brackets.")
    given = {name: _variable(name, raw, scenario) for name, raw in _entries(variables) if raw is not False}
    # The variables are checked first, since the logs take longer to read.
    find_unknowns(scenario, {name: Variable.checked(name, each) for name, each in given.items()})
    resolved = Resolved(scenario)
    return FitProblem(given, [_channel(each, f"fit.data.{i}", resolved, folder) for i, each in enumerate(data)])


def _entries(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A dotted name without its quotes is a nest of tables in TOML."""
    for key, entry in table.items():
        if (
            isinstance(entry, dict)
            and entry
            and all(isinstance(each, dict) or each is True for each in entry.values())
            and not entry.keys() & set(FLAG_KEYS)
        ):
            yield from _entries(entry, f"{prefix}{key}.")
        else:
            yield prefix + key, {} if entry is True else entry


def _units(scenario: Scenario, name: str, relative: bool) -> dict[str, str]:
    with located("fit.variables"):
        unit, along = paths.describe(scenario, name).unit, AXES.get(axis_of(scenario, name)[1], "")
    own = {"min": unit, "max": unit, "sigma": "" if relative else unit, "correlation_length": along}
    return own | dict.fromkeys(("bottom", "top", "spacing"), "m")


def _variable(name: str, raw: Any, scenario: Scenario) -> Any:
    if not isinstance(raw, dict):
        return raw
    raw = {"relative": True} | raw if is_percentage(raw.get("sigma")) else raw
    units, key = _units(scenario, name, raw.get("relative") is True), f'fit.variables."{name}"'
    return {
        field: to_si(each, units[field], f"{key}.{field}", difference=field == "sigma") if field in units else each
        for field, each in raw.items()
    }


def _channel(table: dict[str, Any], key: str, resolved: Resolved, folder: Path) -> Channel:
    check_keys(table, (*CHANNEL_KEYS, *TABLE_OPTIONS), key)
    if not isinstance(quantity := table.get("quantity"), str):
        raise InputError(f'{key} needs the quantity that it measures, such as quantity = "barometric_height".')
    unit = parse_measured_output(quantity, resolved, f"{key}.quantity").traits.unit
    time, value, name = _from_a_file(table, key, unit, folder) if "file" in table else _listed(table, key, unit)
    start = to_si(table["start"], "s", f"{key}.start") if "start" in table else -np.inf
    end = to_si(table["end"], "s", f"{key}.end") if "end" in table else np.inf
    chosen = (time >= start) & (time <= end)
    if not chosen.any():
        raise InputError(f"{key}: start and end leave no row. The rows are from {time.min():g} s to {time.max():g} s.")
    relative = table.get("relative", is_percentage(table.get("sigma")))
    units = {"sigma": "" if relative else unit, "clock_offset": "s", "bias": unit}
    numbers = {
        field: raw if isinstance(raw, bool) else to_si(raw, units[field], f"{key}.{field}", difference=True)
        for field, raw in table.items()
        if field in units
    }
    if not (scale := to_si(table.get("scale", 1), "", f"{key}.scale")):
        raise InputError(f"{key}.scale is a factor on the readings, and cannot be 0.")
    readings = scale * value[chosen]
    with located(key):
        texts = {"clock": table.get("clock"), "name": table.get("name", name)}
        return Channel(quantity, time[chosen], readings, relative=relative, **texts, **numbers)  # pyright: ignore


def _from_a_file(table: dict[str, Any], key: str, unit: str, folder: Path) -> tuple[np.ndarray, np.ndarray, str]:
    if "value" in table:
        raise InputError(f"{key} has both `file` and `value`. To choose the column of the file, write `column`.")
    path, options = file_and_options(table, _OF_A_LOG, key, folder)
    with located(key):
        log = readers.read_log(path, table["quantity"].rpartition(".released.")[2], unit, **options)
    return log.time, log.value, f"{path.name}, {log.column}"


def _listed(table: dict[str, Any], key: str, unit: str) -> tuple[np.ndarray, np.ndarray, None]:
    if not all(isinstance(table.get(field), list) for field in ("time", "value")):
        raise InputError(f'{key} needs its rows: file = "log.csv", or the lists `time` and `value`.')
    for field in table.keys() & {"column", *TABLE_OPTIONS}:
        raise InputError(f"{key}.{field} needs a `file`.")

    def numbers(field: str, si: str, given: object) -> np.ndarray:
        if given is not None and not isinstance(given, str):
            raise InputError(f"{key}: a unit is a text in quotes, not {quoted(given)}.")
        raw = [each if given is None or isinstance(each, str) else f"{each} {given}" for each in table[field]]
        return read_array(raw, si, f"{key}.{field}")

    time, value = numbers("time", "s", table.get("time_unit")), numbers("value", unit, table.get("unit"))
    if time.shape != value.shape:
        raise InputError(f"{key}: the lists differ in length: `time` has {len(time)}, `value` has {len(value)}.")
    return time, value, None


def write(problem: FitProblem, scenario: Scenario) -> dict[str, Any]:
    """A table that holds the rows themselves, so that it needs no other file."""

    def number(value: float | bool, unit: str) -> float | bool | str:
        return f"{value!r} {unit}" if "rad" in unit else value

    def variable(name: str, own: Variable) -> dict[str, Any]:
        units = _units(scenario, name, own.relative)
        given = {field: each for field, each in own._asdict().items() if each is not None and each is not False}
        return {field: number(each, units.get(field, "")) for field, each in given.items()}

    def channel(own: Channel) -> dict[str, Any]:
        unit = parse_measured_output(own.quantity, Resolved(scenario), "fit.data").traits.unit
        table = {
            "quantity": own.quantity,
            "name": own.name,
            "unit": "rad" in unit and unit,
            "sigma": own.sigma and number(own.sigma, "" if own.relative else unit),
            "relative": own.relative,
            "clock_offset": own.clock_offset is None or own.clock_offset,
            "clock": own.clock,
            "bias": own.bias is None or (own.bias and number(own.bias, unit)),
        }
        return {key: each for key, each in table.items() if each} | {
            "time": own.time.tolist(),
            "value": own.value.tolist(),
        }

    variables = {name: variable(name, each) for name, each in problem.variables.items()}
    return {"variables": variables, "data": list(map(channel, problem.data))}
