"""The `[optimize]` table of a scenario file."""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from jaxflight.core.errors import InputError, suggestion
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.io.units import quoted, to_si
from jaxflight.optimization.outputs import SCOPES, parse_problem_output
from jaxflight.optimization.problem import BOUND_KEYS, Problem, Reference, describe_control, describe_variable
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario

_SENSES = ("maximize", "minimize")
_NUMBER = {"type": ["number", "string"]}
_BOUNDS = {
    "min": "The least value that it may have.",
    "max": "The greatest value that it may have.",
    "equal": "The value that the output must have. A value with no table around it means the same.",
    "rate": "The most by which the control may change in a second, in either direction.",
    "initial": "The value with which the control must start.",
    "final": "The value with which the control must end.",
}


def _group_schema(group: str, about: str) -> dict[str, Any]:
    bounds = {
        "type": "object",
        "properties": {key: _NUMBER | {"description": _BOUNDS[key]} for key in BOUND_KEYS[group]},
    }
    entry = {"anyOf": [_NUMBER, bounds]} if group == "constraints" else bounds
    return {"type": "object", "description": about, "additionalProperties": entry}


SCHEMA = {
    "type": "object",
    "description": "A problem for `jaxflight optimize`. The scenario's own values are the first guess.",
    "properties": {
        **{
            sense: {
                "type": "string",
                "description": f'The output to {sense}, such as "final.mass", or one of the variables.',
            }
            for sense in _SENSES
        },
        "controls": _group_schema("controls", "The inputs that the optimizer shapes over time, by dotted name."),
        "variables": _group_schema("variables", "The scalar inputs that the optimizer chooses, by dotted name."),
        "constraints": _group_schema(
            "constraints",
            "The outputs that must meet a value or bounds, by dotted name. A bound may be another output.",
        ),
    },
    "additionalProperties": False,
}


def _entries(table: dict[str, Any], group: str, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """By dotted name, whether that was written in quotes or as nested tables."""
    for key, raw in table.items():
        if isinstance(raw, dict) and not _are_bounds(prefix + key, raw, group):
            yield from _entries(raw, group, f"{prefix}{key}.")
        else:
            yield prefix + key, raw


def _are_bounds(name: str, under: dict[str, Any], group: str) -> bool:
    """Whether the keys under a name are its bounds, perhaps misspelt, and not the rest of longer names."""
    if not under or any(not isinstance(under.get(side, {}), dict) for side in BOUND_KEYS[group]):
        return True
    if any(isinstance(each, dict) for each in under.values()):
        return False
    quantity = QUANTITIES.get(name.rpartition(".")[2])
    return group != "constraints" or (quantity is not None and not quantity.axes)


def _unit(scenario: Scenario, variables: Collection[str], group: str, name: str) -> str:
    if group == "constraints":
        return parse_problem_output(name, Resolved(scenario), f"optimize.constraints.{name}", variables).traits.unit
    try:
        return (describe_control if group == "controls" else describe_variable)(scenario, name).unit
    except InputError as error:
        raise InputError(str(error) if str(error).startswith("optimize") else f"optimize.{group}: {error}") from None


def _unit_of_bound(unit: str, side: str) -> str:
    return f"{unit or 1}/s" if side == "rate" else unit


def _read_entry(scenario: Scenario, variables: Collection[str], group: str, name: str, raw: Any) -> Any:
    unit = _unit(scenario, variables, group, name)

    def bound(given: Any, side: str) -> str | float:
        is_name = isinstance(given, str) and (given in variables or given.partition(".")[0] in (*SCOPES, "phases"))
        if is_name and group == "constraints":
            return given
        return to_si(given, _unit_of_bound(unit, side), f"optimize.{group}.{name}.{side}".rstrip("."))

    if not isinstance(raw, dict):
        return bound(raw, "") if group == "constraints" else raw
    return {side: bound(each, side) if side in BOUND_KEYS[group] else each for side, each in raw.items()}


def read(table: dict[str, Any], scenario: Scenario, folder: Path) -> Problem:
    for key, raw in table.items():
        if key not in (*_SENSES, *BOUND_KEYS):
            raise InputError(f"optimize.{key} is not a key. {suggestion(key, [*_SENSES, *BOUND_KEYS])}")
        if not isinstance(raw, str if key in _SENSES else dict):
            takes = 'an output in quotes, such as "final.mass"' if key in _SENSES else "a table"
            raise InputError(f"optimize.{key} takes {takes}, not {quoted(raw)}.")
    variables, fields = dict(_entries(table.get("variables", {}), "variables")), dict(table)
    for key in (key for key in BOUND_KEYS if key in table):
        fields[key] = {
            name: _read_entry(scenario, variables, key, name, each) for name, each in _entries(table[key], key)
        }
    problem = Problem(**fields)
    problem.check(scenario)
    return problem


def write(problem: Problem, scenario: Scenario) -> dict[str, Any]:
    if problem.is_coded:
        raise InputError("optimize holds Python code, which a scenario file cannot.")

    def text(value: Any, unit: str) -> str | float:
        if isinstance(value, Reference):
            return str(value)
        return f"{float(value)!r} {unit}" if "rad" in unit else float(value)

    def entry(group: str, name: str, bounds: dict[str, Any]) -> Any:
        unit = _unit(scenario, problem.variables, group, name) if bounds else ""
        texts = {side: text(each, _unit_of_bound(unit, side)) for side, each in bounds.items()}
        return texts.get("equal", texts)

    groups = {
        group: {name: entry(group, name, each) for name, each in getattr(problem, group).items()}
        for group in BOUND_KEYS
    }
    return {key: each for key, each in ({_SENSES[problem.sign > 0]: problem.objective} | groups).items() if each}
