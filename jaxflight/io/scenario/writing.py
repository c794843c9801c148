"""`save`: a scenario as TOML that reads back to the same numbers."""

import os
from pathlib import Path

import tomli_w

from jaxflight import limits
from jaxflight.core.curves import Table
from jaxflight.core.errors import InputError
from jaxflight.io.atomic import atomic_path
from jaxflight.io.scenario import heating
from jaxflight.io.scenario.document import FORMAT, nest_table
from jaxflight.io.scenario.part_writing import write_inputs, write_value
from jaxflight.io.scenario.study_writing import write_study
from jaxflight.io.scenario.table_archives import write_archives
from jaxflight.io.scenario.values import AXES, VARIATION
from jaxflight.scenario import paths, validation
from jaxflight.scenario.conditions import Phase
from jaxflight.scenario.entries import TomlTable
from jaxflight.scenario.scenario import STUDIES, Scenario


def save(scenario: Scenario, path: str | os.PathLike) -> None:
    """Write a scenario file with every table in it, so that it needs none of the files that it was read from.

    The file reads back to the same numbers, bit for bit. A large field goes into a file `_table-*.npz` beside it.

    Args:
        scenario: The scenario to write.
        path: The TOML file to write, whole or not at all.

    Raises:
        InputError: The scenario holds Python code, such as a model of your own, which a file cannot.

    Examples:
        >>> jf.save(jf.load_example("capsule").replace({"vehicle.mass": 6000.0}), "heavier.toml")
    """
    text = dumps(scenario).encode()
    if len(text) > limits.SCENARIO_BYTES:
        raise InputError(f"{path} would pass the limit of {limits.SCENARIO_BYTES:,} bytes, and could not be read back.")
    with atomic_path(path) as temporary:
        write_archives(scenario, Path(path).parent)
        temporary.write_bytes(text)


def dumps(scenario: Scenario) -> str:
    """Give the text of a scenario file. Inputs that have their default value are left out."""
    validation.check(scenario)
    document: TomlTable = {"format": FORMAT, **write_inputs(scenario, "")}
    heating.write_switch_off(document, scenario)
    if scenario.phases:
        document["phases"] = list(map(_write_phase, scenario.phases, paths.in_force(scenario)))
    for name in STUDIES:
        if getattr(scenario, name) is not None:
            document[name] = write_study(name, scenario)
    return tomli_w.dumps(document)


def _write_phase(phase: Phase, in_force: Scenario) -> TomlTable:
    """Give the table of a phase. `in_force` is the scenario once the phase has made its changes."""
    key = f"phases.{phase.name}"
    changes: TomlTable = {}
    for changed_name in phase.changes:
        name = _name_in_a_file(changed_name, in_force)
        spec = paths.describe(in_force, name)
        raw = write_value(in_force[name], spec, f"{key}.{name}")
        # A table with a `model` replaces the earlier part whole. Any other must say that it does.
        if spec.kind == "part" and isinstance(raw, dict) and "model" not in raw:
            raw = {"replace": True} | raw
        changes[name] = raw

    # A change such as "vehicle.aero.drag" is already within "vehicle.aero", if that is written too.
    prefixes = tuple(f"{name}." for name in changes)
    outermost = {name: raw for name, raw in changes.items() if not name.startswith(prefixes)}
    table: TomlTable = {"name": phase.name, **write_inputs(phase, key), **nest_table(outermost, key)}
    if outermost.keys() & {"vehicle", "vehicle.heating"}:
        heating.write_switch_off(table, in_force)
    return table


def _name_in_a_file(name: str, in_force: Scenario) -> str:
    """Give the input to write for a change, since a file gives components, a polynomial or a large table whole."""
    owner, _, last = name.rpartition(".")
    is_component = last.isdigit() and isinstance(in_force[owner], tuple)
    is_column = last in ("value", *VARIATION, *AXES) and bool(owner) and _is_written_whole(in_force[owner])
    return owner if last == "polynomial" or is_component or is_column else name


def _is_written_whole(value: object) -> bool:
    return isinstance(value, Table) and value.can_be_varied
