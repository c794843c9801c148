"""This module reads each `[[phases]]` table, whose nested keys become changes by dotted name, such as "vehicle.mass".

A part is a piece of the scenario with its own table, such as the parachute. The one in force is that which the scenario
and the earlier phases have left.
"""

from jaxflight.core.curves import Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declared, replace
from jaxflight.environment.atmosphere import AbstractAtmosphere
from jaxflight.io.scenario import heating
from jaxflight.io.scenario.context import Context
from jaxflight.io.scenario.declarations import class_of, is_removal
from jaxflight.io.scenario.document import as_table, check_keys, join_key
from jaxflight.io.scenario.parts import read_inputs, read_part
from jaxflight.io.scenario.values import AXES, only_varies, read_array, vary_field
from jaxflight.scenario import paths
from jaxflight.scenario.conditions import Phase
from jaxflight.scenario.entries import TomlTable
from jaxflight.scenario.scenario import Scenario

# New values by dotted name.
Changes = dict[str, object]


def read_phases(tables: list[TomlTable], scenario: Scenario, context: Context) -> list[Phase]:
    """Read the phases in turn, each against the inputs that the one before it has left in force."""
    phases = []
    in_force = scenario
    for table in tables:
        phase = _read_phase(table, in_force, context)
        phases.append(phase)
        (in_force,) = paths.in_force(replace(in_force, phases=[phase]))
    return phases


def _read_phase(table: TomlTable, in_force: Scenario, context: Context) -> Phase:
    phase_name = str(table["name"])
    key = f"phases.{phase_name}"
    check_keys(table, ["name", *declared(Phase), *declared(Scenario)], key)
    table_of_phase = {name: table[name] for name in declared(Phase) if name in table}
    inputs = read_inputs(Phase, table_of_phase, key, context)

    table_of_changes = {name: raw for name, raw in table.items() if name in declared(Scenario)}
    switched_off = heating.pop_switch_off(table_of_changes)
    changes = _read_changes(in_force, table_of_changes, key, context)
    return Phase(phase_name, **inputs, changes={**changes, **switched_off})


def _read_changes(part: object, table: TomlTable, key: str, context: Context) -> Changes:
    """Give what a table changes in the part that is in force, by dotted name under that part."""
    specs = declared(part)
    changes: Changes = {}
    whole_values = {}
    for name, raw in table.items():
        kind = specs[name].kind if name in specs else None
        inner_key = join_key(key, name)
        if kind == "part" and not is_removal(raw, part, name):
            changes |= _read_part_changes(name, class_of(part, name), getattr(part, name), raw, inner_key, context)
        elif kind == "parts" and not specs[name].is_code:
            changes |= _read_named_part_changes(part, name, raw, inner_key, context)
        elif kind == "curve" and only_varies(raw) and "file" not in table:
            varied = vary_field(getattr(part, name), raw, specs[name].unit, inner_key)
            changes |= {f"{name}.{number}": getattr(varied, number) for number in raw}
        elif kind == "curve" and isinstance(raw, dict) and _is_one_column(raw, getattr(part, name)):
            ((column, rows),) = raw.items()
            unit = AXES.get(column, specs[name].unit)
            changes[f"{name}.{column}"] = read_array(rows, unit, f"{inner_key}.{column}")
        else:
            whole_values[name] = raw
    return changes | read_inputs(type(part), whole_values, key, context)


def _read_named_part_changes(owner: object, name: str, raw: object, key: str, context: Context) -> Changes:
    """Give the changes to parts that go by names of the user's, as engines do. `false` takes one away."""
    parts_in_force = getattr(owner, name)
    changes: Changes = {}
    for label, table in as_table(raw, key).items():
        inner_name = f"{name}.{label}"
        if table is False:
            check_keys({label: table}, parts_in_force, key)
            changes[inner_name] = None
        else:
            in_force = parts_in_force.get(label)
            changes |= _read_part_changes(inner_name, class_of(owner, name), in_force, table, f"{key}.{label}", context)
    return changes


def _read_part_changes(name: str, cls: type, in_force: object, raw: object, key: str, context: Context) -> Changes:
    """Give the changes that a part's table makes: a whole new part, or single inputs of the one in force."""
    table = dict(as_table(raw, key))
    asks_to_replace = table.pop("replace", False)
    if not isinstance(asks_to_replace, bool):
        raise InputError(f"{key}.replace takes true or false.")
    if asks_to_replace or _needs_a_new_part(table, cls, in_force):
        return {name: read_part(cls, table, key, context)}
    changes = _read_changes(cls() if in_force is None else in_force, table, key, context)
    return {f"{name}.{inner_name}": value for inner_name, value in changes.items()}


def _needs_a_new_part(table: TomlTable, cls: type, in_force: object) -> bool:
    """Say whether a table cannot be a change to the part in force, as when it names a model or gives new rows."""
    if "model" in table:
        return True
    if isinstance(in_force, AbstractAtmosphere):
        return "altitude" in table or not table.keys() <= declared(in_force).keys()
    return in_force is None and bool(getattr(cls, "__abstractmethods__", None))


def _is_one_column(table: TomlTable, in_force: object) -> bool:
    """Say whether a table sets one column of a curve, as `guidance.bank.value` does, and so keeps the others."""
    return len(table) == 1 and isinstance(in_force, Table) and next(iter(table)) in ("value", *in_force.over)
