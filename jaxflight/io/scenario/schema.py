"""This module builds the JSON Schema of a scenario file, with which an editor completes and checks keys.

It accepts all that `load` does, and leaves units and relations to `load`. A part is a table such as `[vehicle]`, and a
study is one such as `[optimize]`. The forms of a value are the ways to write it: a number, a text with a unit, a file
and so on. `false` is one of them wherever a value can be taken away, since TOML has no null.
"""

import math
from collections.abc import Iterable, Mapping

from jaxflight import limits
from jaxflight.core.angles import is_angle, is_angular, written_unit
from jaxflight.core.curves import INTERPOLATIONS
from jaxflight.core.inputs import Input, Key, Kind, declared, table_keys
from jaxflight.environment.data.bodies import BODIES
from jaxflight.environment.planet import Planet
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.environment.wind import Wind
from jaxflight.io.scenario.declarations import class_of, entries_of, is_removal, is_required, models_of
from jaxflight.io.scenario.document import FORMAT
from jaxflight.io.scenario.values import AXES, file_options
from jaxflight.io.scenario.weather import ATMOSPHERE_OPTIONS, WIND_OPTIONS
from jaxflight.scenario.conditions import SIDES, Phase, Until
from jaxflight.scenario.entries import Entries
from jaxflight.scenario.scenario import STUDIES, Scenario
from jaxflight.scenario.studies import Study

# One node of a JSON Schema.
Schema = dict[str, object]

PLANET_NAME = "The built-in body whose constants, atmosphere and heating are the defaults."
PHASE_NAME = "The name of the phase in dotted names and results. Default: phase1, phase2 and so on."
_TEXT: Schema = {"type": "string"}
_FALSE: Schema = {"const": False}
FILE_KEYS: dict[str, Schema] = {
    "file": _TEXT | {"description": "The file to read, as a path from the scenario's folder."},
    "column": {
        "type": ["string", "integer"],
        "description": "The column that holds the values, by name or counted from 1.",
    },
    "columns": {
        "type": "array",
        "items": _TEXT,
        "description": "A name for every column, where the header is missing or not understood.",
    },
    "units": {
        "type": "object",
        "description": "The units that the header lacks or has wrong, by the name of the column.",
    },
    "decimal": {"enum": [".", ","], "description": "The decimal mark, where nothing in the file shows which it is."},
    "encoding": _TEXT | {"description": 'The code page of the text, such as "cp1251", if it is an unusual one.'},
    "lines": {"type": "array", "items": {"type": "integer"}, "description": "The first and last line to read."},
    "sheet": {
        "type": ["string", "integer"],
        "description": "The sheet of a workbook to read, by name or counted from 1.",
    },
    "motor": {
        "type": ["string", "integer"],
        "description": "The motor to take from a file of several: by name, by maker and name, or counted from 1.",
    },
    "time": {"description": "The date and time to read from a NetCDF, IGRA 2 or Open-Meteo file, in UTC."},
    "follow": {
        "type": "boolean",
        "description": "If true, a NetCDF file gives the weather at the vehicle's place and time all along the flight.",
    },
    "reach": {
        "type": ["number", "string"],
        "description": "With `follow`, the distance from the start within which the weather is read, in m.",
    },
    "duration": {
        "type": ["number", "string"],
        "description": "With `follow`, the time for which the weather is read, in s.",
    },
    "interpolation": {
        "enum": list(INTERPOLATIONS),
        "description": "Whether straight lines or smooth cubics join the rows.",
    },
    "over": {"enum": list(AXES), "description": "The quantity that the values vary with, where nothing else names it."},
    "gas_constant": {
        "type": ["number", "string"],
        "description": "The specific gas constant of the air, in J/kg/K. Default: the named planet's own.",
    },
    "heat_capacity_ratio": {
        "type": ["number", "string"],
        "description": "The ratio of the specific heats of the air. Default: the named planet's own.",
    },
}

_COEFFICIENTS: Schema = {
    "type": "array",
    "minItems": 1,
    "items": {"type": ["number", "string"]},
    "description": 'The coefficients, with the constant term first. Each may have its unit, as in ["90 deg", '
    '"-0.5 deg/s"]. A bare number is in SI units and radians.',
}
_VARIATION: dict[str, Schema] = {
    "factor": {"type": ["number", "string"], "description": "A factor on all values of a field."},
    "offset": {"type": ["number", "string"], "description": "What is added to all values of a field."},
}
_REPLACE: Schema = {"type": "boolean", "description": "If true in a phase, nothing of the earlier part is kept."}
# What the key of a study takes, by its kind. A number may be a text with a unit.
_JSON_TYPES: dict[Kind, tuple[str, ...]] = {
    "number": ("number", "string"),
    "integer": ("integer",),
    "array": ("array",),
    "curve": ("number", "string", "object"),
    "flag": ("boolean",),
    "choice": ("string",),
    "text": ("string",),
    "list": ("array", "object"),
    "entries": ("object",),
}


def schema() -> Schema:
    """Give the schema of a whole file."""
    definitions = _describe_values()
    parts = _describe_inputs(Scenario, definitions)
    phase_name = _TEXT | {"pattern": "^[^.]+$", "description": PHASE_NAME}
    phase = _table_of({"name": phase_name, **_describe_inputs(Phase, definitions), **parts})
    keys: dict[str, Schema] = {
        "format": {"const": FORMAT, "description": "The version of the file format that the scenario is written in."},
        **parts,
        "phases": {"type": "array", "maxItems": limits.PHASES, "items": phase},
    }
    for name, study in STUDIES.items():
        keys[name] = {"anyOf": [_describe_study(study, definitions), _FALSE]}
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "jaxflight scenario",
        **_table_of(keys),
        "definitions": definitions,
    }


def file_inputs(cls: type) -> dict[str, Input]:
    """Give the inputs that a file can give. The `body` of a built-in atmosphere is written as its `model`."""
    return {name: spec for name, spec in declared(cls).items() if not spec.is_code and name != "body"}


def _reference(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _table_of(properties: Mapping[str, Schema]) -> Schema:
    """Describe a table with just these keys. A quoted dotted name may stand for any key further down."""
    any_dotted_name = {"\\.": {}}
    return {
        "type": "object",
        "properties": properties,
        "patternProperties": any_dotted_name,
        "additionalProperties": False,
    }


def _describe_file_keys(options: tuple[str, ...]) -> dict[str, Schema]:
    return {name: FILE_KEYS[name] for name in ("file", *options)}


def _describe_values() -> dict[str, Schema]:
    """Describe the forms of a value that many inputs share. The definitions of the parts join them later."""
    rows = _reference("rows")
    columns = {"value": rows, "interpolation": FILE_KEYS["interpolation"], **dict.fromkeys(AXES, rows)}
    table = _table_of(columns | _VARIATION)
    polynomial = _table_of({"polynomial": _COEFFICIENTS, "over": FILE_KEYS["over"]})
    file = _table_of(_describe_file_keys(file_options("thrust")) | _VARIATION)
    level: Schema = {"type": ["number", "string", "boolean"]}
    return {
        "rows": {"type": "array", "minItems": 1, "items": {"type": ["number", "string", "array"]}},
        "table": {**table, "minProperties": 1},
        "polynomial": {**polynomial, "required": ["polynomial"]},
        "file": {**file, "required": ["file"]},
        "threshold": _table_of(dict.fromkeys(SIDES, level)),
    }


def _describe_inputs(cls: type, definitions: dict[str, Schema]) -> dict[str, Schema]:
    """Describe each input of a class, and add the parts among them to the definitions."""
    keys: dict[str, Schema] = {}
    for name, spec in file_inputs(cls).items():
        forms: list[Schema]
        if spec.kind == "part":
            forms = [_define_part(class_of(cls, name), definitions)]
        elif spec.kind == "parts":
            part = _define_part(class_of(cls, name), definitions)
            forms = [{"type": "object", "additionalProperties": {"anyOf": [part, _FALSE]}}]
        else:
            forms = _forms_of(spec)
        if is_removal(False, cls, name):
            forms.append(_FALSE)
        if name == "time" and issubclass(cls, Until):
            forms.append(_reference("threshold"))

        sentences = [spec.about, _explain_unit(spec.unit)]
        if is_required(cls, name):
            sentences.append("Required.")
        keys[name] = {"description": " ".join(filter(None, sentences)), "anyOf": forms}
    return keys


def _explain_unit(unit: str) -> str:
    if is_angular(unit):
        return f'Write its unit out, as in "5 {written_unit(unit)}" or "0.1 {unit}".'
    return f"Unit: {unit}, unless another is written out." if unit else ""


def _define_part(cls: type, definitions: dict[str, Schema]) -> Schema:
    """Add a part to the definitions, with a table for each of its models, and give a reference to it."""
    models = models_of(cls)
    tables = []
    for model_class in dict.fromkeys(models.values()) or [cls]:
        model_names = [name for name, named_class in models.items() if named_class is model_class]
        tables.append(_describe_part(model_class, model_names, definitions))
    name = cls.__name__.removeprefix("Abstract").lower()
    definitions[name] = {"anyOf": tables} if models else tables[0]
    return _reference(name)


def _describe_part(cls: type, model_names: list[str], definitions: dict[str, Schema]) -> Schema:
    keys = _describe_inputs(cls, definitions)
    keys["replace"] = _REPLACE
    if model_names:
        about = "The kind of model, which decides the other keys of this table."
        keys["model"] = {"anyOf": _forms_of_choice(model_names), "description": about}
    if cls is Planet:
        keys["name"] = {"anyOf": _forms_of_choice(BODIES), "description": PLANET_NAME}
    if cls is Wind:
        keys |= _describe_file_keys(WIND_OPTIONS)
    if cls is TabulatedAtmosphere:
        keys |= _describe_file_keys(ATMOSPHERE_OPTIONS)
    if issubclass(cls, Until):
        keys = dict.fromkeys(AXES, _reference("threshold")) | keys
    return _table_of(keys)


def _forms_of(spec: Input) -> list[Schema]:
    """Give the ways in which a file may write an input that is no part."""
    if spec.kind == "flag":
        return [{"type": "boolean"}]
    if spec.kind == "text":
        return [_TEXT]
    if spec.kind == "choice":
        return _forms_of_choice(spec.choices)
    if spec.kind == "curves":
        return [{"type": "array", "items": {"anyOf": _forms_of(Input("curve", ""))}}]

    bounds = {"exclusiveMinimum": spec.above, "minimum": spec.low, "exclusiveMaximum": spec.below, "maximum": spec.high}
    finite_bounds = {word: bound for word, bound in bounds.items() if math.isfinite(bound)}
    # An angle other than 0 must carry its unit.
    bare_number: Schema = {"const": 0} if is_angle(spec.unit) else {"type": "number", **finite_bounds}
    further_forms = {"curve": ("table", "polynomial", "file"), "array": ("rows",)}.get(spec.kind, ())
    return [bare_number, _TEXT, *map(_reference, further_forms)]


def _forms_of_choice(choices: Iterable[str]) -> list[Schema]:
    """Give a list for an editor to offer, and a pattern that lets any case pass."""
    alternatives = "|".join(map(_in_any_case, choices))
    return [{"enum": list(choices)}, _TEXT | {"pattern": f"^\\s*({alternatives})\\s*$"}]


def _in_any_case(word: str) -> str:
    return "".join(f"[{letter}{letter.upper()}]" if letter.isalpha() else letter for letter in word)


def _describe_study(study: Study, definitions: dict[str, Schema]) -> Schema:
    cls = study.description
    head = {"type": "object", "description": study.about}
    if issubclass(cls, Entries):
        return {**head, "additionalProperties": _describe_entry(cls())}

    specs = table_keys(cls)
    inputs = _describe_inputs(cls, definitions)
    properties = {}
    for name, spec in specs.items():
        if name in inputs:
            properties[name] = inputs[name]
        elif isinstance(spec, Key):
            properties[name] = _describe_key(spec)
    table: Schema = {**head, "properties": properties}
    # A table or a list that is left out counts as empty.
    single_values = [name for name, spec in specs.items() if spec.kind not in ("entries", "list")]
    if required := [name for name in single_values if is_required(cls, name)]:
        table["required"] = required
    return {**table, "additionalProperties": False}


def _describe_key(spec: Input) -> Schema:
    kinds = (spec.kind, *spec.also) if isinstance(spec, Key) else (spec.kind,)
    key: Schema = {"type": _json_type(kinds), "description": spec.about}
    if spec.kind == "entries" and spec.make is not None:
        key["additionalProperties"] = _describe_entry(entries_of(spec))
    if spec.kind == "list" and isinstance(spec.make, type):
        key["items"] = _describe_keys(table_keys(spec.make))
    return key


def _describe_keys(specs: Mapping[str, Input]) -> Schema:
    """Describe a table within a study. Other keys pass, since they may be the rest of a dotted name."""
    return {"type": "object", "properties": {name: _describe_key(spec) for name, spec in specs.items()}}


def _describe_entry(entries: Entries) -> Schema:
    """Describe the value in a line such as `"vehicle.mass" = { min = "1 t" }`, or what may stand for that table."""
    table = _describe_keys(entries.keys)
    return {"anyOf": [{"type": _json_type(entries.short_forms)}, table]} if entries.short_forms else table


def _json_type(kinds: Iterable[Kind]) -> str | list[str]:
    types = list(dict.fromkeys(json_type for kind in kinds for json_type in _JSON_TYPES[kind]))
    return types[0] if len(types) == 1 else types
