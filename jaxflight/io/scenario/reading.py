"""`load` turns a scenario file into a checked `Scenario`.

It parses the TOML, applies `--set`, and reads the parts, such as `[vehicle]`, and the phases. It then checks the
flight, warns of likely mistakes, and last reads the studies, such as `[optimize]`, which refer to the flight's inputs.
"""

import os
from collections.abc import Mapping
from pathlib import Path

from jaxflight import limits
from jaxflight.core.errors import InputError, warn
from jaxflight.core.inputs import declared, replace
from jaxflight.core.located import located
from jaxflight.io.scenario import heating, settings
from jaxflight.io.scenario.context import Context
from jaxflight.io.scenario.declarations import default_of
from jaxflight.io.scenario.document import FORMAT, check_keys, nest_table, parse, phase_tables, table_at
from jaxflight.io.scenario.likely_mistakes import find_likely_mistakes
from jaxflight.io.scenario.parts import Arguments, read_input
from jaxflight.io.scenario.phases import read_phases
from jaxflight.io.scenario.study_reading import read_study
from jaxflight.io.text import read_text
from jaxflight.io.units import quoted
from jaxflight.scenario import validation
from jaxflight.scenario.entries import TomlTable
from jaxflight.scenario.scenario import STUDIES, Scenario

_BYTE_ORDER_MARK = "\ufeff"


def load(path: str | os.PathLike, set: Mapping[str, object] | None = None) -> Scenario:
    """Read a scenario file.

    Args:
        path: The TOML file. The paths of any files that it names count from its folder.
        set: Values that replace the file's own, by dotted name and written as in a file: a bare number is in SI units,
            and a text carries its unit.

    Returns:
        The scenario, checked, in SI units and radians.

    Raises:
        InputError: The file cannot be used. The message gives the file, the key and the cause.

    Examples:
        >>> jf.save(jf.load_example("capsule"), "entry.toml")
        >>> scenario = jf.load("entry.toml", set={"vehicle.mass": "6 t", "initial.heading": "45 deg"})
        >>> print(scenario["vehicle.mass"])
        6000.0
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load takes the path of a scenario file, not {type(path).__name__}.")
    text = read_text(path, limit=limits.SCENARIO_BYTES)
    with located(path):
        return loads(text, Path(path).parent, set)


def loads(text: str, folder: str | os.PathLike = ".", set: Mapping[str, object] | None = None) -> Scenario:
    """Read a scenario from its text. The files that it names count from `folder`."""
    folder = Path(folder)
    changes = {} if set is None else set
    document = nest_table(parse(text.removeprefix(_BYTE_ORDER_MARK)))
    settings.apply(document, changes, folder)
    _check_format(document.get("format", FORMAT))
    check_keys(document, ["format", *declared(Scenario), "phases", *STUDIES], "")

    scenario, context = _read_flight(document, folder)
    resolved = validation.check(scenario)
    for message in find_likely_mistakes(resolved, document, context.motor_masses, list(changes)):
        warn(message)

    for name in STUDIES:
        table = document.get(name, False)
        if table is not False:
            scenario = replace(scenario, **{name: read_study(name, table, scenario, folder)})
    return scenario


def _read_flight(document: TomlTable, folder: Path) -> tuple[Scenario, Context]:
    """Read all but the studies. Each part is read against those before it, and the planet comes first."""
    switched_off = heating.pop_switch_off(document)
    context = Context(folder, {})
    parts: Arguments = {}
    for name in dict.fromkeys(["planet", *declared(Scenario)]):
        # A part that the file leaves out is read as an empty table, which brings its defaults or says what it needs.
        if name not in document and not _is_always_there(name):
            continue
        parts[name] = read_input(Scenario, name, document.get(name, {}), name, context)
        context = _update_context(context, parts, document)
    scenario = Scenario(**parts).replace(switched_off)
    phases = read_phases(phase_tables(document), scenario, context)
    return replace(scenario, phases=tuple(phases)), context


def _is_always_there(name: str) -> bool:
    """Say whether an input of a scenario is a part that it has unless it is taken away."""
    spec = declared(Scenario)[name]
    return spec.kind == "part" and (spec.required or default_of(Scenario, name) is not None)


def _update_context(context: Context, parts: Arguments, document: TomlTable) -> Context:
    """Add what the parts that have been read say."""
    context = context._replace(body=parts["planet"].name)
    # A weather file is read at the place of the start, but only if the scenario states that place.
    if "initial" in parts and context.latitude is None:
        states_angles = {"latitude", "longitude"} <= table_at(document, "initial").keys()
        if states_angles or not parts["initial"].is_by_place:
            place = parts["initial"].by_place(parts["planet"])
            context = context._replace(latitude=float(place.latitude), longitude=float(place.longitude))
    if "atmosphere" in parts:
        profiles = getattr(parts["atmosphere"], "profiles", None)
        profile_count = 0 if profiles is None else len(profiles)
        context = context._replace(atmosphere_table=table_at(document, "atmosphere"), profile_count=profile_count)
    return context


def _check_format(version: object) -> None:
    version = FORMAT if version == str(FORMAT) else version
    if type(version) is not int or version < 1:
        raise InputError(
            f"format = {quoted(version)} is not a version of the scenario format. Write format = {FORMAT}."
        )
    if version > FORMAT:
        raise InputError(
            f"format = {quoted(version)} is newer than this jaxflight reads ({FORMAT}). Upgrade jaxflight."
        )
