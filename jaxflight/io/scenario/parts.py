"""This module builds a part of a scenario, such as the vehicle or the wind, from its TOML table.

Most keys are the inputs that the part's class declares. A few choose a model or name a data file. An input of the kind
"parts" holds several under the user's own labels, as `engines` does.
"""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from jaxflight.core.angles import written_unit
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import declared, replace, table_keys
from jaxflight.environment.atmosphere import AbstractAtmosphere
from jaxflight.environment.planet import Planet
from jaxflight.environment.standard import StandardAtmosphere
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.environment.wind import Wind
from jaxflight.io.scenario.context import Context
from jaxflight.io.scenario.declarations import ATMOSPHERES, class_of, is_removal, is_required, models_of
from jaxflight.io.scenario.document import LONGEST_COMPARED_NAME, as_table, check_keys, join_key
from jaxflight.io.scenario.values import AXES, only_varies, read_curve_file, read_value, rising_order, vary_field
from jaxflight.io.scenario.weather import (
    ATMOSPHERE_OPTIONS,
    WIND_OPTIONS,
    read_air_file,
    read_wind_file,
    without_idle_follow,
)
from jaxflight.io.units import quoted
from jaxflight.scenario.conditions import SIDES, Until
from jaxflight.scenario.entries import TomlTable
from jaxflight.vehicle.engine import Engine

_Part = TypeVar("_Part")
# The arguments of a part's constructor, by name.
Arguments = dict[str, Any]


def read_input(owner: type, name: str, raw: object, key: str, context: Context) -> object:
    """Read one declared input of the class `owner`, whatever its kind."""
    spec = declared(owner)[name]
    if is_removal(raw, owner, name):
        return None
    if spec.kind == "part":
        return read_part(class_of(owner, name), raw, key, context)
    if spec.is_code:
        raise InputError(f"{key} takes code, which a scenario file never runs. Set it from Python.")
    if spec.kind == "parts":
        cls = class_of(owner, name)
        return {
            label: None if table is False else read_part(cls, table, f"{key}.{label}", context)
            for label, table in as_table(raw, key).items()
        }
    return read_value(raw, spec, key, context.folder)


def read_part(cls: type, raw: object, key: str, context: Context) -> object:
    """Read a whole part. If its class is abstract, the table chooses the model."""
    table = as_table(raw, key)
    if cls is Planet:
        return _read_planet(table, key, context)
    if cls is AbstractAtmosphere:
        return _read_atmosphere(table, key, context)
    if models := models_of(cls):
        cls = models[_read_model(table.get("model"), models, key)]
        return build(cls, read_inputs(cls, table, key, context, ("model",)), key)

    inputs = read_inputs(cls, table, key, context)
    if issubclass(cls, Until):
        # A threshold has a dotted name, such as "altitude.below".
        thresholds = {name: level for name, level in inputs.items() if "." in name and level is not None}
        conditions = {name: value for name, value in inputs.items() if "." not in name}
        return replace(cls(**conditions), thresholds=thresholds)
    return build(cls, inputs, key)


def read_inputs(cls: type, table: TomlTable, key: str, context: Context, other_keys: tuple[str, ...] = ()) -> Arguments:
    """Give the values that a table states or implies, by name. The `other_keys` are the caller's to read."""
    table = dict(table)
    inputs: Arguments = {}
    if cls is Wind:
        table = without_idle_follow(table, key)
        other_keys = ("file",)
        if "file" in table:
            inputs |= read_wind_file(table, key, context)
            other_keys += WIND_OPTIONS
    elif cls is Engine:
        inputs = _pop_motor_file(table, key, context)
    elif issubclass(cls, Until):
        inputs = _pop_thresholds(table, key, context)
        other_keys = tuple(AXES)

    check_keys(table, [*declared(cls), *other_keys], key)
    for name, raw in table.items():
        if name in inputs and only_varies(raw):
            inputs[name] = vary_field(inputs[name], raw, declared(cls)[name].unit, join_key(key, name))
        elif name in declared(cls):
            inputs[name] = read_input(cls, name, raw, join_key(key, name), context)
    return inputs


def build(cls: type[_Part], inputs: Arguments, key: str) -> _Part:
    """Make a part of the inputs that have been read, or say which one it lacks."""
    for name, spec in table_keys(cls).items():
        if name not in inputs and is_required(cls, name):
            unit_hint = f" It takes a value in {written_unit(spec.unit)}." if spec.unit else ""
            planet_hint = ' Or name a body, as in planet.name = "earth".' if cls is Planet else ""
            raise InputError(f"{key}.{name} is missing. {spec.about}{unit_hint}{planet_hint}")
    return cls(**inputs)


def _read_planet(table: TomlTable, key: str, context: Context) -> Planet:
    if "name" not in table:
        return build(Planet, read_inputs(Planet, table, key, context, ("name",)), key)
    name = table["name"]
    if not isinstance(name, str):
        raise InputError(f'{key}.name takes a text, such as "earth".')
    return Planet.named(name, **read_inputs(Planet, table, key, context, ("name",)))


def _pop_motor_file(table: TomlTable, key: str, context: Context) -> Arguments:
    """Take a file of thrust out of an engine's table, and read it. It may give the propellant too."""
    thrust_table = table.get("thrust")
    if not isinstance(thrust_table, dict) or "file" not in thrust_table:
        return {}
    del table["thrust"]
    thrust, propellant_mass = read_curve_file(thrust_table, "N", f"{key}.thrust", context.folder)
    context.motor_masses[key] = propellant_mass
    # An `isp` decides the propellant, and wins over the file. `isp = false` is the same as none.
    has_isp = table.get("isp", False) is not False
    if propellant_mass is None or has_isp:
        return {"thrust": thrust}
    return {"thrust": thrust, "propellant_mass": np.float64(propellant_mass)}


def _pop_thresholds(table: TomlTable, key: str, context: Context) -> Arguments:
    """Take the conditions on quantities out of a table, and give their levels by names such as "altitude.below"."""
    levels = {}
    for quantity, sides in list(table.items()):
        # `time = 10` is a declared input, while `time = { above = 10 }` is a threshold like any other.
        is_plain_time = quantity == "time" and not isinstance(sides, dict)
        if quantity not in AXES or is_plain_time:
            continue
        del table[quantity]
        if not isinstance(sides, dict) or not sides:
            advice = "To wait for a crossing, write falls_below or rises_above."
            raise InputError(f"{key}.{quantity} needs a side: {{ below = ... }} or {{ above = ... }}. {advice}")
        check_keys(sides, SIDES, f"{key}.{quantity}")
        for side, raw in sides.items():
            name = f"{quantity}.{side}"
            spec = Until.threshold(name)
            levels[name] = None if raw is False else read_value(raw, spec, f"{key}.{name}", context.folder)
    return levels


def _read_model(raw: object, models: Mapping[str, type], key: str) -> str:
    if raw is None:
        raise InputError(f"{key}.model is missing. Choose from: {', '.join(models)}.")
    name = str(raw).strip().lower()
    if name not in models:
        hint = suggestion(name[:LONGEST_COMPARED_NAME], models)
        raise InputError(f"{key}.model = {quoted(raw)} is not a known model. {hint}")
    return name


def atmosphere_model(table: TomlTable) -> object:
    """Give the model that a table names, or that its keys make plain. None leaves it to the planet."""
    if "model" in table:
        return table["model"]
    if "file" in table or "altitude" in table:
        return "table"
    if "scale_height" in table or "density" in table:
        return "exponential"
    return None


def _read_atmosphere(table: TomlTable, key: str, context: Context) -> AbstractAtmosphere:
    table = without_idle_follow(table, key)
    stated_model = atmosphere_model(table)
    planets_model = context.body or "none"
    model = _read_model(planets_model if stated_model is None else stated_model, ATMOSPHERES, key)
    cls = ATMOSPHERES[model]
    _check_atmosphere_keys(table, model, key)
    inputs = read_inputs(cls, table, key, context, ("model", "file", *ATMOSPHERE_OPTIONS))
    if cls is StandardAtmosphere:
        inputs["body"] = "earth" if model == "us76" else model
    if cls is not TabulatedAtmosphere:
        return build(cls, inputs, key)

    inputs = read_air_file(table, key, context) | inputs if "file" in table else _sort_rows(inputs, key)
    air = build(TabulatedAtmosphere, inputs, key)
    count = 0 if air.profiles is None else len(air.profiles)
    if air.profile > count:
        raise InputError(f"{key}.profile = {air.profile:g} is out of range: there are {count} perturbed profiles.")
    return air


def _check_atmosphere_keys(table: TomlTable, model: str, key: str) -> None:
    """Refuse a key that no atmosphere has, and then one that belongs to another model."""
    keys_of_any_model = {"model", "file"}
    for cls in ATMOSPHERES.values():
        keys_of_any_model |= declared(cls).keys() - {"body"}
    if "file" in table:
        keys_of_any_model.update(ATMOSPHERE_OPTIONS)
    check_keys(table, keys_of_any_model, key)

    keys_of_this_model = ["model", *declared(ATMOSPHERES[model])]
    if ATMOSPHERES[model] is TabulatedAtmosphere:
        keys_of_this_model += ["file", *ATMOSPHERE_OPTIONS]
    for name in table:
        if name in keys_of_this_model:
            continue
        if name == "site":
            raise InputError(f'{key}.site starts a built-in atmosphere, and has no place in the "{model}" one.')
        raise InputError(f'{key}.{name} has no place in the "{model}" atmosphere. Remove it, or set {key}.model.')


def _sort_rows(inputs: Arguments, key: str) -> Arguments:
    """Put the rows of an atmosphere's lists in the order of rising altitude."""
    if inputs.get("profiles") is not None and inputs["profiles"].ndim != 2:
        raise InputError(f"{key}.profiles takes a list of densities for each profile.")
    altitudes = inputs.get("altitude")
    if altitudes is None or altitudes.ndim != 1:
        raise InputError(f"{key} needs `file`, or lists of `altitude` and `density`.")
    order = rising_order(altitudes)
    sorted_inputs = {}
    for name, value in inputs.items():
        has_the_rows = getattr(value, "shape", ())[-1:] == altitudes.shape
        sorted_inputs[name] = value[..., order] if has_the_rows else value
    return sorted_inputs
