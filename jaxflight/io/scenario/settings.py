"""`--set`: changes to a scenario's tables, made before they are read, so that they mean what a file would."""

import contextlib
import os
import re
from collections.abc import Mapping
from pathlib import Path

from jaxflight import limits
from jaxflight.core.errors import InputError, suggestion
from jaxflight.environment.wind import COMPONENTS, POLAR
from jaxflight.io.scenario.document import nest_value, parse, phase_tables
from jaxflight.io.scenario.parts import atmosphere_model
from jaxflight.io.scenario.weather import WIND_OPTIONS
from jaxflight.io.units import quoted
from jaxflight.scenario.entries import TomlTable
from jaxflight.scenario.initial import Initial
from jaxflight.scenario.scenario import STUDIES

# These keys choose the source of a part, and so decide what its other keys are.
_SOURCE_KEYS = ("model", "file")
_KEYS_OF_EVERY_MODEL = ("density_scale", "period", "turbulence")
# Setting north or east clears speed and direction. Setting either of those clears north, east and the wind's file.
_RIVAL_WIND_KEYS = dict.fromkeys(COMPONENTS, (*POLAR,)) | dict.fromkeys(POLAR, (*COMPONENTS, "file", *WIND_OPTIONS))


def apply(document: TomlTable, settings: Mapping[str, object], folder: Path) -> None:
    """Change a document in place, by values under dotted names."""
    if not isinstance(settings, Mapping) or not all(isinstance(name, str) for name in settings):
        raise InputError('set takes values by dotted name, such as {"vehicle.mass": "3 t"}.')
    _clear_displaced_start(document, settings)
    # Setting `model` or `file` may clear the other keys of its table, so those two are set first.
    for name in sorted(settings, key=lambda name: name.rpartition(".")[2] not in _SOURCE_KEYS):
        steps = [step.strip() for step in name.replace('"', "").split(".")]
        if not all(steps) or len(steps) > limits.NESTING:
            raise InputError(f"{quoted(name)} is not a dotted name, such as vehicle.mass.")
        value = _parse_value(settings[name])
        if steps[0] not in STUDIES:
            value = nest_value(value, name)
        value = _locate_files(steps[-1], value, folder)
        if steps[0] == "phases" and len(steps) > 1:
            _set_in_table(_find_phase(document, name, steps), steps[2:], value, "")
        else:
            _set_in_table(document, steps, value, "")


def _clear_displaced_start(document: TomlTable, settings: Mapping[str, object]) -> None:
    """Remove the file's own start where the settings give it in another way, as `Scenario.replace` does."""
    table = document.get("initial")
    of_start = {name.removeprefix("initial."): raw for name, raw in settings.items() if name.startswith("initial.")}
    given = {name: raw for name, raw in of_start.items() if _parse_value(raw) is not False}
    if isinstance(table, dict):
        for name in Initial.displaced_by(given):
            table.pop(name, None)


def _find_phase(document: TomlTable, name: str, steps: list[str]) -> TomlTable:
    phases = {str(phase["name"]): phase for phase in phase_tables(document)}
    phase_name = steps[1]
    if phase_name not in phases:
        hint = suggestion(phase_name, phases) if phases else "The scenario has no phases."
        raise InputError(f"{name}: there is no phase {quoted(phase_name)}. {hint}")
    if len(steps) == 2:
        raise InputError(f"{name} is a whole phase. Set one of its inputs, such as {name}.jettison.")
    return phases[phase_name]


def _parse_value(given: object) -> object:
    """Give a TOML value if the text is one, and else the text itself, such as 45 deg. An array becomes a list."""
    if not isinstance(given, str):
        to_list = getattr(given, "tolist", None)
        return given if to_list is None else to_list()
    if given.lstrip().startswith(("[", "{")):
        return parse(f"value = {given}")["value"]
    # TOML would take what follows a "#" for a comment, and a second line for another key.
    if not re.search("[#\n]", given):
        with contextlib.suppress(InputError):
            value = parse(f"v = {given}")["v"]
            if isinstance(value, int | float | str):
                return value
    return given.strip()


def _locate_files(name: str, value: object, folder: Path) -> object:
    """Make each path that was typed in a shell count from the working folder, unless it lies beside the scenario."""
    if isinstance(value, dict):
        return {inner_name: _locate_files(inner_name, inner, folder) for inner_name, inner in value.items()}
    if name != "file" or not isinstance(value, str):
        return value
    # Unlike `Path.exists`, this never raises.
    is_only_here = not os.path.exists(folder / value) and os.path.exists(value)  # noqa: PTH110
    return str(Path(value).absolute()) if is_only_here else value


def _set_in_table(table: TomlTable, steps: list[str], value: object, table_name: str) -> None:
    # A key may hold dots, as "vehicle.mass" does under [dispersions], so the longest that the table has is followed.
    length = next((length for length in range(len(steps), 1, -1) if ".".join(steps[:length]) in table), 1)
    name = ".".join(steps[:length])
    remaining_steps = steps[length:]
    if not remaining_steps:
        _clear_rival_keys(table, name, value, table_name)
        table[name] = value
        return

    inner = table.get(name)
    if isinstance(inner, list):
        _set_in_list(inner, remaining_steps, value, name)
        return
    if not isinstance(inner, dict):
        inner = table[name] = {}
    _set_in_table(inner, remaining_steps, value, name)


def _set_in_list(elements: list[object], steps: list[str], value: object, list_name: str) -> None:
    by_index = {str(index): element for index, element in enumerate(elements)}
    if steps[0] not in by_index:
        raise InputError(f"{list_name} has {len(elements)} entries, counted from 0, and none is {quoted(steps[0])}.")
    _set_in_table(by_index, steps, value, list_name)
    elements[:] = by_index.values()


def _clear_rival_keys(table: TomlTable, name: str, value: object, table_name: str) -> None:
    """Remove the keys that would contradict a new value."""
    if _is_another_source(table, name, value, table_name):
        for old_name in table.keys() - _KEYS_OF_EVERY_MODEL:
            del table[old_name]
    if table_name == "wind" and value is not False:
        for old_name in _RIVAL_WIND_KEYS.get(name, ()):
            table.pop(old_name, None)


def _is_another_source(table: TomlTable, name: str, value: object, table_name: str) -> bool:
    if name == "model":
        old_model = atmosphere_model(table) if table_name == "atmosphere" else table.get("model")
        return str(value).lower() != str(old_model).lower()
    return name == "file" and "file" not in table and bool(table_name)
