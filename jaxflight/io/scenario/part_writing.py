"""This module writes a part of a scenario, such as the vehicle, as its TOML table, for `save`.

A `TomlTable` is a table of the file. A `Table` is a curve that is given by rows of numbers.
"""

import math
from collections.abc import Iterable, Mapping

import equinox as eqx
import numpy as np

from jaxflight.core.angles import is_angular, written_unit
from jaxflight.core.curves import Polynomial, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import REQUIRED, Input, declared
from jaxflight.environment.atmosphere import AbstractAtmosphere
from jaxflight.environment.planet import Planet
from jaxflight.environment.standard import StandardAtmosphere
from jaxflight.guidance.law import AbstractLaw
from jaxflight.io.scenario.declarations import default_of, models_of
from jaxflight.io.scenario.document import join_key, nest_table
from jaxflight.io.scenario.polynomials import write_coefficients
from jaxflight.io.scenario.table_archives import archive_name, needs_archive
from jaxflight.io.scenario.values import AXES
from jaxflight.io.units import conversion
from jaxflight.scenario.conditions import Until
from jaxflight.scenario.entries import TomlTable
from jaxflight.scenario.scenario import Solver


def write_inputs(part: object, key: str) -> TomlTable:
    """Give those inputs of a part that differ from their defaults. A named planet's defaults are its own constants."""
    named_planet = Planet.named(part.name) if isinstance(part, Planet) and part.name else None
    table: TomlTable = {}
    for name, spec in declared(part).items():
        value = getattr(part, name)
        default = default_of(part, name) if named_planet is None else getattr(named_planet, name)
        if not is_default(value, default, spec):
            table[name] = write_value(value, spec, join_key(key, name))
    return table


def is_default(value: object, default: object, spec: Input) -> bool:
    """Say whether a file may leave an input out."""
    return default is not REQUIRED and bool(eqx.tree_equal(value, spec.convert(default)))


def write_value(value: object, spec: Input, key: str) -> object:
    """Give the value of an input of any kind as a file holds it, or raise InputError if it is code."""
    if value is None:
        return False  # TOML has no null.
    if spec.kind in ("flag", "choice", "text"):
        return value
    if spec.kind == "part":
        return _write_part(value, key)
    if spec.kind == "parts" and isinstance(value, Mapping):
        return {label: False if part is None else _write_part(part, f"{key}.{label}") for label, part in value.items()}
    if spec.kind == "curves" and isinstance(value, Iterable):
        return [write_value(curve, Input("curve", "", spec.unit), key) for curve in value]
    if type(value) is Table:
        return _write_table(value, spec.unit)
    if type(value) is Polynomial:
        return {"polynomial": write_coefficients(value, spec.unit, key), "over": value.over}
    if not eqx.is_array(value):
        raise _code_error(key)
    return write_numbers(value, spec.unit)


def _write_part(part: object, key: str) -> TomlTable:
    _check_is_not_code(part, key)
    table = write_inputs(part, key)
    if isinstance(part, Planet) and part.name:
        return {"name": part.name, **table}
    if isinstance(part, StandardAtmosphere):
        table.pop("body", None)
        return {"model": "us76" if part.body == "earth" else part.body, **table}
    if isinstance(part, AbstractAtmosphere | AbstractLaw):
        models = models_of(AbstractLaw if isinstance(part, AbstractLaw) else AbstractAtmosphere)
        model_names = {cls: name for name, cls in models.items()}
        if type(part) not in model_names:
            raise _code_error(key)
        return {"model": model_names[type(part)], **table}
    if isinstance(part, Until):
        for name, level in part.thresholds.items():
            table[name] = write_numbers(level, part.threshold(name).unit)
        return nest_table(table, key)
    return table


def _check_is_not_code(part: object, key: str) -> None:
    if isinstance(part, Solver):
        if part.adjoint is not None:
            raise _code_error(f"{key}.adjoint")
        if not eqx.tree_equal(part.method, Solver().method):
            raise _code_error(f"{key}.method")
    if not type(part).__module__.startswith("jaxflight."):
        raise _code_error(key)


def _code_error(key: str) -> InputError:
    return InputError(f"{key} is Python code, which a scenario file cannot hold.")


def _write_table(curve: Table, unit: str) -> TomlTable:
    table: TomlTable = {}
    if needs_archive(curve):
        table["file"] = archive_name(curve)
    else:
        for quantity, points in zip(curve.over, curve.points, strict=True):
            table[quantity] = write_numbers(points, AXES[quantity])
        table["value"] = write_numbers(curve.value, unit)
    for name, number, number_unit in [("factor", curve.factor, ""), ("offset", curve.offset, unit)]:
        if number is not None:
            table[name] = write_numbers(number, number_unit)
    if curve.interpolation != "linear":
        table["interpolation"] = curve.interpolation
    return table


def write_numbers(value: object, unit: str) -> object:
    """Give a number or an array so that it reads back bit for bit. An angle or its rate is a text with its unit."""
    numbers = np.asarray(value)
    if not is_angular(unit):
        return numbers.tolist()
    if numbers.ndim:
        return [write_numbers(element, unit) for element in numbers]
    # Degrees are easier to read, where they give back the same bits.
    radians = float(numbers)
    degrees = f"{math.degrees(radians):.12g}"
    scale, _ = conversion(written_unit(unit), unit)
    is_exact = float(degrees) * scale == radians
    return f"{degrees} {written_unit(unit)}" if is_exact else f"{radians!r} {unit}"
