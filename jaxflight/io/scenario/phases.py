"""A phase from its table: nested keys become changes by dotted name."""

from typing import Any

from jaxflight.core.curves import Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declared, replace
from jaxflight.environment.atmosphere import AbstractAtmosphere
from jaxflight.io.scenario import heating
from jaxflight.io.scenario.document import Context, check_keys, joined
from jaxflight.io.scenario.parts import as_table, class_of, is_removal, read_inputs, read_part
from jaxflight.io.scenario.values import AXES, read_array
from jaxflight.scenario import paths
from jaxflight.scenario.conditions import Phase
from jaxflight.scenario.scenario import Scenario


def read_phases(tables: list[dict[str, Any]], scenario: Scenario, context: Context) -> list[Phase]:
    phases = []
    for table in tables:
        key = f"phases.{table['name']}"
        check_keys(table, ["name", *declared(Phase), *declared(Scenario)], key)
        own = read_inputs(Phase, {name: table[name] for name in declared(Phase) if name in table}, key, context)
        changing = {name: raw for name, raw in table.items() if name in declared(Scenario)}
        switched_off = heating.pop_switch_off(changing)
        changes = _changes(scenario, changing, key, context) | switched_off
        phases.append(Phase(table["name"], **own, changes=changes))
        scenario = paths.in_force(replace(scenario, phases=phases[-1:]))[0]
    return phases


def _changes(part: Any, table: dict[str, Any], key: str, context: Context) -> dict[str, Any]:
    """What a table changes in the part that is in force, by dotted name under that part."""
    specs, changes, plain = declared(part), {}, {}
    for name, raw in table.items():
        kind, own = specs[name].kind if name in specs else None, joined(key, name)
        if kind == "part" and not is_removal(raw, part, name):
            changes |= _part_changes(name, class_of(part, name), getattr(part, name), raw, own, context)
        elif kind == "parts" and not specs[name].is_code:
            for label, entry in as_table(raw, own).items():
                current, inner = getattr(part, name).get(label), f"{name}.{label}"
                if entry is False and label not in getattr(part, name):
                    check_keys({label: entry}, getattr(part, name), own)
                if entry is False:
                    changes[inner] = None
                else:
                    changes |= _part_changes(inner, specs[name].make, current, entry, f"{own}.{label}", context)
        elif kind == "curve" and _is_one_column(raw, getattr(part, name)):
            ((column, rows),) = raw.items()
            changes[f"{name}.{column}"] = read_array(rows, AXES.get(column, specs[name].unit), f"{own}.{column}")
        else:
            plain[name] = raw
    return changes | read_inputs(type(part), plain, key, context)


def _part_changes(name: str, cls: Any, current: Any, raw: Any, key: str, context: Context) -> dict[str, Any]:
    table = dict(as_table(raw, key))
    whole = table.pop("replace", False)
    if not isinstance(whole, bool):
        raise InputError(f"{key}.replace takes true or false.")
    if isinstance(current, AbstractAtmosphere):
        whole = whole or "altitude" in table or not table.keys() <= declared(current).keys()
    if whole or "model" in table or (current is None and getattr(cls, "__abstractmethods__", None)):
        return {name: read_part(cls, table, key, context)}
    changes = _changes(cls() if current is None else current, table, key, context)
    return {f"{name}.{inner}": value for inner, value in changes.items()}


def _is_one_column(raw: Any, current: Any) -> bool:
    """Such as `guidance.bank.value`, which keeps the other rows of the table in force."""
    is_single = isinstance(raw, dict) and len(raw) == 1
    return is_single and isinstance(current, Table) and next(iter(raw)) in ("value", *current.over)
