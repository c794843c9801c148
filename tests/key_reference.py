"""The parts of the manual that are made from the code. `python -m tests.key_reference` writes them anew."""

import json
import math
from pathlib import Path

from jaxflight.core.angles import written_unit
from jaxflight.core.inputs import REQUIRED
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.io import dispersions_table, fit_table, optimize_table
from jaxflight.io.scenario.parts import class_of, default_of
from jaxflight.io.scenario.schema import FILE_KEYS, PHASE_NAME, PLANET_NAME, file_inputs, models_of, schema
from jaxflight.scenario.conditions import Phase
from jaxflight.scenario.corridor import Corridor
from jaxflight.scenario.scenario import Scenario

DOCS = Path(__file__).parents[1] / "docs"
HEAD = """\
# Keys and quantities

<!-- This page is made from the code: python -m tests.key_reference -->

This page lists every key of a [scenario file](scenarios.md), and then every [quantity](#quantities) of a flight.

- A bare number is in the unit that is shown. A text may carry any other unit, as in `"30000 ft"`.
- An angle or its rate must have its unit written out, as in `"5 deg"` or `"0.1 rad/s"`. Python takes radians.
- A *curve* is a constant, or a [table, a polynomial or a file](scenarios.md#values-that-vary).
- A key with no default may be left out, unless it is marked as required.
- The unit `g0` is 9.80665 m/s².
"""
QUANTITIES_HEAD = """\
## Quantities

A quantity is an output, as in `final.altitude` or `peak.load`, and a column of a trajectory. A scalar one may also be a
condition, a constraint or the axis of a table. The units are those of written results; in Python, angles are in
radians. Those with "yes" under Peak have a peak in every result, and Python can ask for that of any other scalar.
"""
_KINDS = {"array": "list", "curves": "list of curves", "flag": "true or false"}
_ANGLES = {"rad": "deg or rad", "rad/s": "deg/s or rad/s"}
# The keys that choose a model or name a file, and so are no inputs of a part.
_FURTHER = {
    "planet": [("name", PLANET_NAME)],
    "wind": [("file", "A file to read the wind from, with the [keys of a file](#keys-beside-file) beside it.")],
    "phases.NAME": [("name", PHASE_NAME)],
}
_THRESHOLDS = [
    (f"Q.{side}", f"The condition is met when the scalar [quantity](#quantities) Q is {side} this level.")
    for side in ("below", "above")
]
_FURTHER |= {"stop": _THRESHOLDS, "phases.NAME.until": _THRESHOLDS}


def _table(head, rows):
    lines = [f"| {' | '.join(' '.join(cell.split()) for cell in row)} |" for row in (head, *rows)]
    return [lines[0], "|---" * len(head) + "|", *lines[1:], ""]


def _default(value, unit):
    if value is REQUIRED or value is None:
        return "required" if value is REQUIRED else ""
    if isinstance(value, str | bool):
        return f"`{json.dumps(value)}`"
    return f"{math.degrees(value):g} {written_unit(unit)}" if "rad" in unit and value else f"{value:g}"


def _part(cls, key, about="", models=()):
    """The table of a part's own keys, and then those of the parts within it."""
    rows, below = [], []
    for name, spec in file_inputs(cls).items():
        own = f"{key}.{name}".lstrip(".")
        if spec.kind == "parts":
            below += [f"### `{own}.NAME`", "", f"{spec.about} Each has the keys of `{own.removesuffix('s')}`.", ""]
        elif spec.kind == "part":
            kinds = models_of(class_of(cls, name))
            for kind in dict.fromkeys(kinds.values()):
                names = [word for word, each in kinds.items() if each is kind]
                below += _part(kind, own, kind.__doc__.partition("\n")[0], names)
            below += [] if kinds else _part(class_of(cls, name), own, spec.about)
        else:
            takes = ", ".join(f'`"{each}"`' for each in spec.choices) or _KINDS.get(spec.kind, spec.kind)
            limits = spec.range.removeprefix("finite").removeprefix(" and ")
            cells = [f"`{name}`", ", ".join(filter(None, [takes, limits])), _ANGLES.get(spec.unit, spec.unit)]
            rows.append([*cells, _default(default_of(cls, name), spec.unit), spec.about])
    if not rows:
        return below
    rows += [[f"`{name}`", "number" if "." in name else "text", "", "", text] for name, text in _FURTHER.get(key, ())]
    title = f"### `{key}`" + (f', with `model = "{models[0]}"`' if models else "")
    if "table" in models:
        about += " A [`file`](#keys-beside-file) may give the rows instead."
    if len(models) > 1:
        about += f" The `model` may also be {', '.join(f'`{json.dumps(word)}`' for word in models[1:])}."
    return [title, "", about, "", *_table(["Key", "Takes", "Unit", "Default", "Meaning"], rows), *below]


def _described(title, about, properties):
    rows = [[f"`{name}`", each["description"]] for name, each in properties.items()]
    return [f"### {title}", "", about, "", *_table(["Key", "Meaning"], rows)]


def _studies():
    def entries(key, group, member="additionalProperties"):
        entry = group[member]
        return _described(f"`{key}`", group["description"], entry.get("anyOf", [entry])[-1]["properties"])

    optimize, fit = optimize_table.SCHEMA, fit_table.SCHEMA["properties"]
    groups = {name: each for name, each in optimize["properties"].items() if each["type"] == "object"}
    return [
        "## Studies",
        "",
        "The value or the bound of an input or an output takes the unit of that input or output.",
        "",
        *entries('dispersions."NAME"', dispersions_table.SCHEMA),
        *_described("`optimize`", optimize["description"], optimize["properties"]),
        *(line for name, group in groups.items() for line in entries(f'optimize.{name}."NAME"', group)),
        *_part(Corridor, "corridor", "The orbit and the limits that an aerocapture must meet."),
        *entries('fit.variables."NAME"', fit["variables"]),
        *entries("[[fit.data]]", fit["data"], "items"),
    ]


def reference():
    quantities = [
        [f"`{name}`", written_unit(each.unit), "vector" if each.axes else "yes" * each.peaked, each.about]
        for name, each in QUANTITIES.items()
    ]
    phase = "Each `[[phases]]` table is a stretch of the flight. It may also hold any input that changes as it starts."
    files = "These say how to read a curve, an atmosphere or a wind from [a file of your own](files.md)."
    lines = [
        HEAD,
        *("## The flight", "", *_part(Scenario, "")),
        *_described("Keys beside `file`", files, FILE_KEYS),
        *("## Phases", "", *_part(Phase, "phases.NAME", phase)),
        *_studies(),
        QUANTITIES_HEAD,
        *_table(["Name", "Unit", "Peak", "Meaning"], quantities),
    ]
    return "\n".join(lines)


def current():
    """What each file should hold."""
    return {DOCS / "keys.md": reference(), DOCS / "scenario.schema.json": json.dumps(schema(), indent=1) + "\n"}


if __name__ == "__main__":
    for path, text in current().items():
        path.write_text(text, "utf-8")
