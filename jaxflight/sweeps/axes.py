"""What a sweep may vary: an input of the flight or, over optima, a number of `[optimize]` or of `[dispersions]`."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, cast

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from jaxflight.core.angles import written
from jaxflight.core.errors import InputError, suggestion, warn
from jaxflight.core.inputs import Key, as_array, replace, table_keys
from jaxflight.core.numerics import is_traced
from jaxflight.optimization.problem import Problem
from jaxflight.scenario import paths
from jaxflight.scenario.entries import Entries, EntryContext
from jaxflight.scenario.scenario import STUDIES, Scenario
from jaxflight.sweeps.ranges import Values, parse_values, without_rounding_noise

_GROUPS = ("constraints", "variables", "controls")
_NUMBERS_OF_A_DISTRIBUTION = ("sigma", "mean", "min", "max")
_SIDES = ("min", "max", "equal")


class Target(NamedTuple):
    """A number that can be varied.

    Attributes:
        full_name: Its dotted name, which the user may have shortened.
        unit: Its SI unit.
        put: A function that gives a scenario with another value of it, or raises InputError.
        is_difference: Whether it is a difference, as a standard deviation is, so that "2 degC" is 2 K.
    """

    full_name: str
    unit: str
    put: Callable[[Scenario, float], Scenario]
    is_difference: bool = False

    @property
    def is_input(self) -> bool:
        """Whether it is an input of the flight, and not a number of a study."""
        return self.full_name.partition(".")[0] not in STUDIES


@dataclasses.dataclass(frozen=True)
class Axis:
    """A varied number, by the name that the user gave it, and its values in SI units or radians."""

    name: str
    target: Target
    values: Values

    @classmethod
    def of(cls, scenario: Scenario, name: str, given: ArrayLike | str, is_optimized: bool) -> "Axis":
        target = _find_target(scenario, str(name).replace('"', ""), is_optimized)
        if isinstance(given, str):
            values = parse_values(given, target.unit, name, target.is_difference)
        else:
            values = _as_values(given, name)
        is_count = target.is_input and paths.describe(scenario, target.full_name).kind == "integer"
        if is_count and (fractions := values[values != values.round()]).size:
            raise InputError(f"{name} takes whole numbers, and {fractions[0]:g} is none. Choose another count.")
        # The bare name of a constraint would hide the output that it bounds.
        owner, _, side = target.full_name.rpartition(".")
        return cls(f"{name}.{side}" if owner == f"optimize.constraints.{name}" else name, target, values)

    @property
    def unit(self) -> str:
        return self.target.unit

    @property
    def written_values(self) -> Values:
        """The values as files hold them, with angles in degrees."""
        return np.array(list(map(without_rounding_noise, written(self.values, self.unit))))


def _as_values(given: ArrayLike, name: str) -> Values:
    values = as_array(list(given) if isinstance(given, range) else given)
    is_list = eqx.is_array(values) and values.ndim == 1 and values.size > 0 and values.dtype.kind == "f"
    if not is_list or is_traced(values) or not np.isfinite(values).all():
        raise InputError(f'{name} takes a list of finite numbers in SI units or radians, or a text such as "1:2:5".')
    return np.array(values, float)


def _find_target(scenario: Scenario, name: str, is_optimized: bool) -> Target:
    study, _, rest = name.partition(".")
    constraints = scenario.optimize.constraints if isinstance(scenario.optimize, Problem) else {}
    if study not in STUDIES:
        try:
            return _input_target(scenario, name)
        except InputError:
            if _split_entry(name, constraints) is None:
                raise
        study = "optimize"
        rest = f"constraints.{name}"
    if study not in ("optimize", "dispersions"):
        raise InputError(f"{name} changes neither a flight nor an optimum, so a sweep cannot vary it.")
    if not is_optimized:
        raise InputError(f"{name} changes only an optimum. Add --optimize, or optimize=True in Python.")
    return _bound_target(scenario, rest, name) if study == "optimize" else _dispersion_target(scenario, rest, name)


def _input_target(scenario: Scenario, name: str) -> Target:
    value, spec = paths.described(scenario, name)
    is_list = spec.size or (eqx.is_array(value) and value.ndim)
    if is_list and not spec.spreads:
        raise InputError(f"{name} is a list of numbers. Vary one of its entries, such as {name}.0.")
    if not spec.is_numeric:
        raise InputError(f"{name} is not a number, so a sweep cannot vary it.")
    if callable(value):
        warn(f"{name} is a curve, and the sweep puts a constant in its place. To keep it, vary a factor on it instead.")
    return Target(name, spec.unit, lambda scenario, number: scenario.replace({name: number}))


def _split_entry(name: str, entries: Iterable[str]) -> tuple[str, str] | None:
    """Split a name into that of an entry and the key after it, which may be empty. Give None if it starts with none."""
    for entry, key in [(name, ""), name.rpartition(".")[::2]]:
        if entry in entries:
            return entry, key
    return None


def _bound_target(scenario: Scenario, path: str, name: str) -> Target:
    problem = problem_of(scenario)
    group, _, rest = path.partition(".")
    if group not in _GROUPS:
        raise InputError(f"{name} is not a bound. Name one such as optimize.constraints.peak.load.max.")
    bounds_by_name = getattr(problem, group)
    found = _split_entry(rest, bounds_by_name)
    if found is None:
        hint = suggestion(rest, bounds_by_name) if bounds_by_name else "It is empty."
        raise InputError(f"{name}: optimize.{group} has no such entry. {hint}")
    entry, side = found
    sides = [side] if side else [key for key in bounds_by_name[entry] if key in _SIDES]
    if len(sides) != 1:
        raise InputError(f"{name} does not say which bound is meant. Write {name}.min or {name}.max.")
    (side,) = sides

    description: Entries = table_keys(Problem)[group].make()  # pyright: ignore[reportOptionalCall, reportAssignmentType]
    if side not in description.keys:
        raise InputError(f'{name}: an entry of optimize.{group} has no "{side}". {suggestion(side, description.keys)}')
    measure = cast(Key, description.keys[side]).measure
    unit = ""
    if measure is not None and entry not in dict(problem.functions):
        context = EntryContext(entry, name, f"optimize.{group}", scenario, {"variables": problem.variables})
        unit = description.subject(context).unit
    if measure == "subject_rate":
        unit = f"{unit or 1}/s"

    def put(scenario: Scenario, number: float) -> Scenario:
        entries = _arguments_of(problem_of(scenario))[group]
        return with_problem_changed(scenario, **{group: entries | {entry: entries[entry] | {side: number}}})

    return Target(f"optimize.{group}.{entry}.{side}", unit, put, is_difference=entry.startswith("std."))


def _dispersion_target(scenario: Scenario, path: str, name: str) -> Target:
    distributions = scenario.dispersions or {}
    entry, key = _split_entry(path, distributions) or ("", "")
    if key not in _NUMBERS_OF_A_DISTRIBUTION or not hasattr(distributions[entry], key):
        known = [
            f"dispersions.{dispersed}.{number}"
            for dispersed, distribution in distributions.items()
            for number in _NUMBERS_OF_A_DISTRIBUTION
            if getattr(distribution, number, None) is not None
        ]
        hint = suggestion(name, known) if known else "The scenario has none."
        raise InputError(f"{name} is not a number of a dispersion. {hint}")

    def put(scenario: Scenario, number: float) -> Scenario:
        changed = dict(scenario.dispersions or {})
        changed[entry] = replace(changed[entry], **{key: as_array(number)})
        return replace(scenario, dispersions=changed)

    unit = "" if distributions[entry].relative else paths.describe(scenario, entry).unit
    return Target(name, unit, put, is_difference=key == "sigma")


def problem_of(scenario: Scenario) -> Problem:
    if not isinstance(scenario.optimize, Problem):
        raise InputError("there is nothing to optimize: add an [optimize] table to the scenario, or pass a Problem.")
    return scenario.optimize


def with_problem_changed(scenario: Scenario, **groups: Mapping[str, object]) -> Scenario:
    """Give the scenario with other controls, variables or constraints. The problem is built anew, and so checked."""
    arguments = _arguments_of(problem_of(scenario))
    arguments.update(groups)
    return replace(scenario, optimize=Problem(**arguments))


def _arguments_of(problem: Problem) -> dict[str, Any]:
    arguments = {key: getattr(problem, key) for key in (*table_keys(Problem), "running_cost")}
    of_functions = {name: problem.constraints[name] | {"function": function} for name, function in problem.functions}
    return arguments | {"constraints": problem.constraints | of_functions}
