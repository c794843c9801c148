"""Values and scenarios as plain text, with angles in degrees."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import equinox as eqx
import jax
import numpy as np

from jaxflight.core.curves import Polynomial, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import Input
from jaxflight.core.numerics import is_traced
from jaxflight.core.tables import Measure
from jaxflight.core.text import FULL_DIGITS, format_cell
from jaxflight.dynamics.component import AbstractComponent
from jaxflight.environment.atmosphere import AbstractAtmosphere
from jaxflight.guidance.law import AbstractLaw
from jaxflight.scenario import paths
from jaxflight.scenario.studies import declared_studies
from jaxflight.scenario.view import ScenarioFields

# The fields of a distribution that do not have the unit of the input which it varies.
_DISTRIBUTION_UNITS = {"correlation_length": "m", "bottom": "m", "top": "m"}
_Show = Callable[[object, str], str]
_Row = tuple[str, str]


def shown(value: object, unit: str = "") -> str:
    """Write a value with its unit: a few numbers in full, and more by their range."""
    if not isinstance(value, np.generic | np.ndarray | jax.Array | float):
        return str(value)
    return format_cell(Measure(value, unit, FULL_DIGITS))


def _show_derivative(value: object, unit: str) -> str:
    if not unit:
        return shown(value)
    return f"{shown(value)} per {unit}" if unit.isalpha() else f"{shown(value)} per ({unit})"


def is_gradient(scenario: ScenarioFields) -> bool:
    """Tell a gradient by a scenario from a scenario. No flight depends on its limit of steps, and no limit is 0."""
    steps = getattr(scenario.solver, "max_steps", 1)
    return eqx.is_array(steps) and not is_traced(steps) and np.size(steps) > 0 and not np.any(steps)


def input_rows(scenario: ScenarioFields) -> Iterator[_Row]:
    """Yield the dotted name and the value of each input that is set, defaults too."""
    if planet_name := getattr(scenario.planet, "name", None):
        yield "planet.name", planet_name
    show = _show_derivative if is_gradient(scenario) else shown
    yield from _rows_under(scenario, "", None, show)
    for phase in scenario.phases:
        yield from _rows_under(phase, f"phases.{phase.name}", None, show)
        for name, value in phase.changes.items():
            key = f"phases.{phase.name}.{name}"
            if value is None:
                yield key, "none"
            else:
                yield from _rows_under(value, key, _declaration(scenario, key), show)
    if not is_gradient(scenario):
        yield from _study_rows(scenario)


def _study_rows(scenario: ScenarioFields) -> Iterator[_Row]:
    """A study is a part of declared inputs, or else an entry for each of some dotted names.

    The entries are distributions, unless the class of their table has a method to `describe` them.
    """
    studies = {name: getattr(scenario, name) for name in declared_studies(type(scenario))}
    for name, study in studies.items():
        if not isinstance(study, Mapping):
            yield from _rows_under(study, name, None, shown)
    for name, study in studies.items():
        if isinstance(study, Mapping):
            table = declared_studies(type(scenario))[name].description
            for key, entry in study.items():
                if hasattr(table, "describe"):
                    yield f'{name}."{key}"', table.describe(key, entry, scenario)
                else:
                    yield f'{name}."{key}"', _describe_distribution(entry, _declaration(scenario, key).unit)


def _declaration(scenario: ScenarioFields, name: str) -> Input:
    """A scenario that would be refused must still print."""
    try:
        return paths.describe(scenario, name)
    except InputError:
        return Input("array", "")


def _rows_under(node: object, prefix: str, node_spec: Input | None, show: _Show) -> Iterator[_Row]:
    for name, value, spec in paths.walk(node, prefix, node_spec):
        # What holds further inputs has no row, since those have their own.
        if value is None or value is False or isinstance(value, Table | Polynomial | dict | tuple):
            continue
        if not (isinstance(value, eqx.Module) or callable(value)):
            yield name, show(value, spec.unit)
            continue
        is_users = not type(value).__module__.startswith("jaxflight.")
        if is_users or isinstance(value, AbstractAtmosphere | AbstractLaw):
            yield name, getattr(value, "__name__", type(value).__name__)
        if isinstance(value, AbstractComponent):
            for path, leaf in jax.tree.leaves_with_path(value):
                if eqx.is_array(leaf):
                    yield f"{name}.{jax.tree_util.keystr(path, simple=True, separator='.')}", show(leaf, "")


def _describe_distribution(distribution: object, unit: str) -> str:
    if not dataclasses.is_dataclass(distribution):
        return str(distribution)
    if getattr(distribution, "relative", False):
        unit = ""
    phrases = [type(distribution).__name__]
    for field in dataclasses.fields(distribution):
        value = getattr(distribution, field.name)
        if isinstance(value, dict):
            phrases += [f"{field.name} with {other} {shown(number)}" for other, number in value.items()]
        elif value is True:
            phrases.append(field.name)
        elif value is not None and value is not False:
            numbers = value.value if isinstance(value, Table) else value
            phrases.append(f"{field.name} {shown(numbers, _DISTRIBUTION_UNITS.get(field.name, unit))}")
    return "; ".join(phrases)
