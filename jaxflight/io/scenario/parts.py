"""A part from its table: the declared inputs, and the few keys that choose a model or name a file."""

import dataclasses
from typing import Any

import numpy as np

from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import REQUIRED, Input, declared, replace
from jaxflight.environment.atmosphere import AbstractAtmosphere, Exponential, Vacuum
from jaxflight.environment.data.bodies import BODIES
from jaxflight.environment.planet import Planet
from jaxflight.environment.standard import StandardAtmosphere
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.environment.wind import Wind
from jaxflight.guidance.law import AbstractLaw
from jaxflight.io.scenario.document import Context, check_keys, joined
from jaxflight.io.scenario.values import (
    AXES,
    read_curve_file,
    read_value,
    rising_order,
)
from jaxflight.io.scenario.weather import ATMOSPHERE_OPTIONS, WIND_OPTIONS, air_of_file, wind_of_file
from jaxflight.io.units import quoted
from jaxflight.scenario.conditions import SIDES, Until
from jaxflight.vehicle.engine import Engine

ATMOSPHERES: dict[str, type] = {
    "exponential": Exponential,
    "table": TabulatedAtmosphere,
    "none": Vacuum,
    **dict.fromkeys(("us76", *BODIES), StandardAtmosphere),
}


def laws() -> dict[str, type]:
    from jaxflight.guidance.laws import LAWS

    return LAWS


def field_of(owner: Any, name: str) -> dataclasses.Field:
    return next(field for field in dataclasses.fields(owner) if field.name == name)


def class_of(owner: Any, name: str) -> Any:
    """The class of a part of `owner`, which is abstract where `model` chooses it."""
    field = field_of(owner, name)
    return field.metadata["input"].make or getattr(field.type, "__args__", [field.type])[0]


def default_of(owner: Any, name: str) -> Any:
    field = field_of(owner, name)
    return field.default if field.default_factory is REQUIRED else field.default_factory()  # pyright: ignore


def is_removal(raw: Any, owner: Any, name: str) -> bool:
    """TOML has no null, so `false` takes away an input that may be absent."""
    return raw is False and not declared(owner)[name].required


def as_table(raw: Any, key: str) -> dict[str, Any]:
    if not isinstance(raw, dict):
        example = {"planet": 'name = "earth"', "atmosphere": 'model = "us76"'}.get(key)
        hint = f" Write {key}.{example}." if example else ""
        raise InputError(f"{key} is a table with keys of its own, and cannot be {quoted(raw)}.{hint}")
    return raw


def read_input(owner: Any, name: str, raw: Any, key: str, context: Context) -> Any:
    spec = declared(owner)[name]
    if is_removal(raw, owner, name):
        return None
    if spec.kind == "part":
        return read_part(class_of(owner, name), raw, key, context)
    if spec.is_code:
        raise InputError(f"{key} takes code, which a scenario file never runs. Set it from Python.")
    if spec.kind == "parts":
        return {
            own: None if entry is False else read_part(spec.make, entry, f"{key}.{own}", context)
            for own, entry in as_table(raw, key).items()
        }
    return read_value(raw, spec, key, context.folder)


def read_part(cls: Any, raw: Any, key: str, context: Context) -> Any:
    table = as_table(raw, key)
    if cls is Planet and "name" in table:
        if not isinstance(table["name"], str):
            raise InputError(f'{key}.name takes a text, such as "earth".')
        return Planet.named(table["name"], **read_inputs(cls, table, key, context, ("name",)))
    if cls is AbstractAtmosphere:
        return _read_atmosphere(table, key, context)
    if cls is AbstractLaw:
        cls = laws()[_model(table.get("model"), laws(), key)]
        return _built(cls, read_inputs(cls, table, key, context, ("model",)), key)
    inputs = read_inputs(cls, table, key, context, ("name",) if cls is Planet else ())
    if issubclass(cls, Until):
        levels = {name: level for name, level in inputs.items() if "." in name and level is not None}
        return replace(cls(**{name: value for name, value in inputs.items() if "." not in name}), thresholds=levels)
    return _built(cls, inputs, key)


def read_inputs(cls: Any, table: dict[str, Any], key: str, context: Context, also: tuple[str, ...] = ()) -> Any:
    """The values that a table gives or implies, by name. The keys in `also` are the caller's to read."""
    table, inputs = dict(table), {}
    if cls is Wind:
        inputs = wind_of_file(table, key, context) if "file" in table else {}
        also = ("file", *(WIND_OPTIONS if "file" in table else ()))
    elif cls is Engine and isinstance(table.get("thrust"), dict) and "file" in table["thrust"]:
        inputs["thrust"], propellant = read_curve_file(table.pop("thrust"), "N", f"{key}.thrust", context.folder)
        if propellant is not None and table.get("isp", False) is False:
            inputs["propellant_mass"] = np.float64(propellant)
        context.motor_masses[key] = propellant
    elif issubclass(cls, Until):
        inputs, also = _pop_thresholds(table, key, context), tuple(AXES)
    check_keys(table, [*declared(cls), *also], key)
    own = {name: raw for name, raw in table.items() if name in declared(cls)}
    return inputs | {name: read_input(cls, name, raw, joined(key, name), context) for name, raw in own.items()}


def _built(cls: Any, inputs: dict[str, Any], key: str) -> Any:
    for name, spec in declared(cls).items():
        if name not in inputs and default_of(cls, name) is REQUIRED:
            hint = ' Or name a body, as in planet.name = "earth".' if cls is Planet else ""
            raise InputError(f"{key}.{name} is missing. {_takes(spec)}{hint}")
    return cls(**inputs)


def _takes(spec: Input) -> str:
    return spec.about + (f" It takes a value in {spec.unit.replace('rad', 'deg')}." if spec.unit else "")


def _pop_thresholds(table: dict[str, Any], key: str, context: Context) -> dict[str, Any]:
    levels = {}
    for name in [name for name in table if name in AXES and (name != "time" or isinstance(table[name], dict))]:
        sides = table.pop(name)
        if not isinstance(sides, dict) or not sides:
            raise InputError(f"{key}.{name} needs a side: {{ below = ... }} or {{ above = ... }}.")
        check_keys(sides, SIDES, f"{key}.{name}")
        for side, raw in sides.items():
            spec, own = Until.threshold(f"{name}.{side}"), f"{name}.{side}"
            levels[own] = None if raw is False else read_value(raw, spec, f"{key}.{own}", context.folder)
    return levels


def _model(raw: Any, models: dict[str, type], key: str) -> str:
    if raw is None:
        raise InputError(f"{key}.model is missing. Choose from: {', '.join(models)}.")
    name = str(raw).strip().lower()
    if name not in models:
        raise InputError(f"{key}.model = {quoted(raw)} is not a known model. {suggestion(name[:60], models)}")
    return name


def atmosphere_model(table: dict[str, Any]) -> Any:
    """The model that a table names, or that its keys make plain. None leaves it to the planet."""
    if "model" in table:
        return table["model"]
    if "file" in table or "altitude" in table:
        return "table"
    return "exponential" if "scale_height" in table or "density" in table else None


def _read_atmosphere(table: dict[str, Any], key: str, context: Context) -> AbstractAtmosphere:
    model = atmosphere_model(table)
    model = _model((context.body or "none") if model is None else model, ATMOSPHERES, key)
    cls = ATMOSPHERES[model]
    own = [*declared(cls), "model", *(("file", *ATMOSPHERE_OPTIONS) if cls is TabulatedAtmosphere else ())]
    every = {name for each in ATMOSPHERES.values() for name in declared(each)} - {"body"}
    check_keys(table, {"model", "file", *every, *(ATMOSPHERE_OPTIONS if "file" in table else ())}, key)
    for name in table:
        if name == "site" and name not in own:
            raise InputError(f'{key}.site starts a built-in atmosphere, and has no place in the "{model}" one.')
        if name not in own:
            raise InputError(f'{key}.{name} has no place in the "{model}" atmosphere. Remove it, or set {key}.model.')
    inputs = read_inputs(cls, table, key, context, ("model", "file", *ATMOSPHERE_OPTIONS))
    if cls is StandardAtmosphere:
        inputs["body"] = "earth" if model == "us76" else model
    elif cls is TabulatedAtmosphere:
        inputs = air_of_file(table, key, context) | inputs if "file" in table else _sorted_rows(inputs, key)
        return _checked_profile(_built(cls, inputs, key), key)
    return _built(cls, inputs, key)


def _sorted_rows(inputs: dict[str, Any], key: str) -> dict[str, Any]:
    if inputs.get("profiles") is not None and inputs["profiles"].ndim != 2:
        raise InputError(f"{key}.profiles takes a list of densities for each profile.")
    heights = inputs.get("altitude")
    if heights is None or heights.ndim != 1:
        raise InputError(f"{key} needs `file`, or lists of `altitude` and `density`.")
    order = rising_order(heights)
    return {
        name: value[..., order] if getattr(value, "shape", ())[-1:] == heights.shape else value
        for name, value in inputs.items()
    }


def _checked_profile(air: TabulatedAtmosphere, key: str) -> TabulatedAtmosphere:
    count = 0 if air.profiles is None else len(air.profiles)
    if air.profile > count:
        raise InputError(f"{key}.profile = {air.profile:g} is out of range: there are {count} perturbed profiles.")
    return air
