"""The public surface as plain data, and the differences in it that would break a program written for the release."""

import dataclasses
import functools
import inspect
import json
import re
import tempfile
import tomllib
import typing
import warnings
from pathlib import Path

import equinox as eqx
import numpy as np

import jaxflight as jf
from jaxflight import limits
from jaxflight.io import readers
from tests.release.recording import answer, printed
from tests.release.returned import attributes

MODULES = {
    "jaxflight": jf,
    "frames": jf.frames,
    "parameterizations": jf.parameterizations,
    "plot": jf.plot,
    "readers": readers,
}

# Users never build these, so only their members are promised.
RESULTS = {"Campaign", "Flight", "Optimum", "Program", "AtmosphereTable", "CoefficientTable", "ScheduleTable"}
RESULTS |= {"ThrustCurve", "WindTable", "Fit", "FlightState", "Instant", "Log"}

# The members that the manual describes, by the class that has them or a base of it.
DESCRIBED = {
    jf.AbstractAtmosphere: "density_at pressure_at speed_of_sound_at temperature_at",
    jf.AbstractComponent: "boundaries break_times error_scale force initial_state mass_rate next_update rates update",
    jf.AbstractLaw: "__call__ check initial_state period",
    jf.AerocaptureLaw: "commands steps",
    jf.LandingLaw: "commands steps",
    jf.Campaign: "__getitem__ bodies columns drivers ellipse excursions failed failures histogram parts percentile "
    "sample samples sampling scenario seed statistics to_dataframe",
    jf.Fit: "correlation data inseparable log_density names ok scenario_at sigmas status steps values variables "
    "warnings",
    jf.Flight: "__getitem__ bodies ended_by final lowest ok peak phases state status steps trajectory",
    jf.FlightState: "components coordinates done mass phase time",
    jf.Instant: "air_velocity components free_fall lift_axis position sensed_acceleration soon thrust_axis up velocity",
    jf.Optimum: "constraints controls flight history mesh_change objective objective_name ok program scenario "
    "sensitivity solution status unit variables violation",
    jf.Planet: "free_fall gravity named",
    jf.Program: "bounds constraints equal gradient guess jacobian names objective problem replace solve",
    jf.Scenario: "__getitem__ replace",
    jf.Table: "__call__ at",
    jf.parameterizations.AbstractParameterization: "from_cartesian to_cartesian vector_field",
    readers.AtmosphereTable: "altitude density pressure profiles speed_of_sound temperature wind",
    readers.CoefficientTable: "angle_of_attack mach value",
    readers.Log: "column missing recorder time value",
    readers.ScheduleTable: "over points value",
    readers.ThrustCurve: "name propellant_mass thrust time",
    readers.WindTable: "altitude east north",
}

BALL = """
planet = { radius = 6371000, mu = 3.986004418e14 }
vehicle.mass = 100
initial = { altitude = 1000, speed = 100, flight_path_angle = "90 deg" }
"""
# The least that brings each part into a scenario, so that its other keys have their defaults.
PARTS = {
    "": "",
    "vehicle.engine": "vehicle.engine.isp = 300",
    "vehicle.parachute": "vehicle.parachute.drag_area = 1",
    "atmosphere, exponential": "atmosphere = { density = 1, scale_height = 7000 }",
    "atmosphere, table": "atmosphere = { altitude = [0, 1000], density = [1, 0.9] }",
    "atmosphere, us76": 'atmosphere.model = "us76"',
    "guidance.law, aerocapture": 'guidance.law = { model = "aerocapture", apoapsis = 1e6 }',
    "guidance.law, landing": 'guidance.law = { model = "landing", latitude = 0, longitude = 0 }',
    "phases": "phases = [{ until.speed.below = 1 }, {}]",
    "corridor": "corridor.apoapsis = 1e6",
}


def _is_plain(value):
    return (
        all(map(_is_plain, value)) if type(value) is tuple else value is None or type(value) in (bool, int, float, str)
    )


def _parameters(function):
    """As in a `def`, with "..." for a default that is not a plain value."""
    own = []
    for each in inspect.signature(function).parameters.values():
        if each.name == "self":
            continue
        if each.kind is each.KEYWORD_ONLY and not any(word.startswith("*") for word in own):
            own.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        # A whole number is the same default whether it is written 1 or 1.0.
        value = re.sub(r"^(-?\d+)\.0$", r"\1", repr(each.default)) if _is_plain(each.default) else "..."
        name = f"{each.name}/" if each.kind is each.POSITIONAL_ONLY else stars or each.name
        own.append(name if each.default is each.empty else f"{name}={value}")
    return own


def _members(cls):
    fields = [each.name for each in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for name in " ".join(names for base, names in DESCRIBED.items() if base in cls.__mro__).split():
        if name in fields or any(name in vars(base) for base in cls.__mro__):
            member = getattr(cls, name, None)
            yield name, _parameters(member) if hasattr(member, "__code__") else "attribute"


def python():
    found = {}
    for prefix, module in MODULES.items():
        for name in module.__all__:
            key, value = f"{prefix}.{name}", getattr(module, name)
            if inspect.ismodule(value):
                found[key] = "module"
            elif typing.is_typeddict(value):
                found |= {f"{key}.{each}": "key" for each in value.__annotations__}
            elif inspect.isclass(value) and issubclass(value, Exception):
                found[key] = next(base.__name__ for base in value.__mro__ if base.__module__ == "builtins")
            else:
                found[key] = "class" if name in RESULTS else _parameters(value) if callable(value) else "value"
                if inspect.isclass(value):
                    found |= {f"{key}.{member}": each for member, each in _members(value)}
    return found


def sizes():
    return {name: value for name, value in vars(limits).items() if name.isupper()}


@functools.cache
def _schema():
    return json.loads(printed("schema"))


def _tables(node, path, found):
    """Each table's keys, and each key's choices. A table that the schema shares is listed once, under its own name."""
    for each in node.get("anyOf", ()):
        _tables(each, path, found)
    found.setdefault(path, set()).update(node.get("properties", ()), node.get("enum", ()))
    for name, each in node.get("properties", {}).items():
        _tables(each, f"{path}.{name}", found)
    for each in (node.get("items"), node.get("additionalProperties")):
        if isinstance(each, dict):
            _tables(each, f"{path}.*", found)


def keys():
    found = {}
    for name, node in {"scenario": _schema(), **_schema()["definitions"]}.items():
        _tables(node, name, found)
    return {path: sorted(words) for path, words in found.items() if words}


def _load(text):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "scenario.toml"
        path.write_text(text, "utf-8")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jf.InputWarning)
            return jf.load(path)


def _values(scenario, node, path):
    if "$ref" in node:
        node = _schema()["definitions"][node["$ref"].rpartition("/")[2]]
    for each in node.get("anyOf", ()):
        yield from _values(scenario, each, path)
    for name, each in node.get("properties", {}).items():
        key = f"{path}.{name}".lstrip(".")
        try:
            value = scenario[key]
        except jf.InputError:  # A key of another model, or one that only a file has.
            continue
        if isinstance(value, eqx.Module):
            yield from _values(scenario, each, key)
        elif value is None or isinstance(value, str | bool) or np.asarray(value).dtype.kind in "fi":
            yield key, np.asarray(value).tolist()


def defaults():
    """In SI units and radians. The schema has none, so they are read from scenarios that leave them out."""
    found = {}
    for part, extra in PARTS.items():
        path, _, model = part.partition(", ")
        # A law takes its air from a named planet.
        text = (re.sub("planet = .*", 'planet.name = "mars"', BALL) if path == "guidance.law" else BALL) + extra
        scenario = _load(text)
        if path == "phases":
            values = _values(scenario, _schema()["properties"]["phases"]["items"], "phases.phase1")
            values = [(key, value) for key, value in values if key.split(".")[2] in ("until", "jettison")]
        elif path == "corridor":
            names = _schema()["properties"]["corridor"]["anyOf"][0]["properties"]
            values = [(f"corridor.{name}", np.asarray(getattr(scenario.corridor, name)).tolist()) for name in names]
        else:
            values = _values(scenario, _schema(), "")
        given = set(_dotted(tomllib.loads(text)))
        for key, value in values:
            if key.startswith(f"{path}.".lstrip(".")) and key not in given:
                found[f"{key} ({model})" if model else key] = value
    return found


def _dotted(table):
    for name, value in table.items():
        yield from (f"{name}.{each}" for each in _dotted(value)) if isinstance(value, dict) else [name]


def _entries(text, heading):
    """The rows under a heading of `--help`, as what is typed and what is said of it."""
    section = re.search(rf"(?ms)^{heading}:\n(.*?)(?:\n\n|\Z)", text)
    for row in re.split(r"\n(?=  \S)", section[1]) if section else ():
        typed, *about = re.split(r"\s{2,}", row.strip())
        yield typed, " ".join(about)


def commands():
    """Each as the parameters of a function: its arguments, and then its flags, with "<>" where one takes a value."""
    found = {}
    for command in ["", *(name for name, _ in _entries(printed("--help"), "Commands"))]:
        text, words = printed(*command.split(), "--help"), []
        for heading in ("Arguments", "Options"):
            for typed, about in _entries(text, heading):
                stated = re.search(r"\[default: ([^];]*)", about)
                default = "" if re.search(r"required\]$", about) else f"={stated[1] if stated else None}"
                if heading == "Arguments":
                    words.append(re.search(r"\w+", typed)[0] + default)
                else:
                    value = "" if typed.split()[-1].startswith("-") else " <>"
                    words += [flag + value + default for flag in re.findall(r"(?<!\S)--?[\w-]+", typed)]
            words += ["*"] * (heading == "Arguments")
        found[f"jaxflight {command}".strip()] = words
    return found


@functools.cache
def _report():
    return answer("run", "venus-corridor")


def units():
    return _report()["units"]


def run_json():
    report = _report()
    tables = {"run": report, "run.phases": report["phases"][0]}
    tables |= {f"{name}.{group}": table[group] for name, table in tables.items() for group in ("final", "peak")}
    return {"run.format": report["format"]} | {name: sorted(table) for name, table in tables.items()}


def statuses():
    """Tracing gives every text that a status can have, where flying into each would compile many flights."""
    scenario = jf.load_example("venus-corridor")
    flight = eqx.filter_eval_shape(lambda: jf.simulate(scenario, peaks=[]))
    corridor = eqx.filter_eval_shape(lambda: jf.find_corridor(scenario))
    found = {"flight": flight.status, "corridor": corridor.status, "corridor.limited_by": corridor.limited_by}
    return {name: sorted({text.partition(":")[0] for text in each.texts}) for name, each in found.items()}


def _split(parameters):
    """The positional names in order, and the default of each name: None if it is required."""
    pairs = [word.partition("=") for word in parameters]
    end = next((i for i, word in enumerate(parameters) if word.startswith("*")), len(parameters))
    return [name for name, *_ in pairs[:end]], {name: value or None for name, _, value in pairs if name != "*"}


def call_breaks(old, new):
    """How a call that suits the parameters `old` could fail, or mean something else, with `new`."""
    if not isinstance(old, list) or not isinstance(new, list):
        return value_breaks(old, new)
    (old_order, old_defaults), (new_order, new_defaults) = _split(old), _split(new)
    found = [f"the positional {old_order} became {new_order}"] * (new_order[: len(old_order)] != old_order)
    for name, default in old_defaults.items():
        if name not in new_defaults:
            found.append(f"{name} is gone")
        elif default is not None and (now := new_defaults[name]) != default and (default != "..." or now is None):
            found.append(f"the default of {name} was {default}, and is {now or 'gone'}")
    added = [name for name, default in new_defaults.items() if name not in old_defaults and default is None]
    return found + [f"{name} is new and required" for name in added if name != "**"]


def value_breaks(old, new):
    """A list of names may grow. Anything else must stay."""
    if isinstance(old, list) and isinstance(new, list):
        return [f"{name} is gone" for name in old if name not in new]
    return [f"was {old!r}, and is {new!r}"] * (old != new)


def limit_breaks(old, new):
    """A higher limit refuses nothing that was accepted."""
    return [f"fell from {old} to {new}"] * (new < old)


SECTIONS = {
    "python": (python, call_breaks),
    "attributes": (attributes, value_breaks),
    "limits": (sizes, limit_breaks),
    "keys": (keys, value_breaks),
    "defaults": (defaults, value_breaks),
    "units": (units, value_breaks),
    "statuses": (statuses, value_breaks),
    "commands": (commands, call_breaks),
    "json": (run_json, value_breaks),
}


def breaks(old, new, compare):
    gone = [f"{key} is gone" for key in old if key not in new]
    return gone + [f"{key}: {each}" for key in old if key in new for each in compare(old[key], new[key])]
