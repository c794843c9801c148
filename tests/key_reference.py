"""The parts of the manual that are made from the code. `python -m tests.key_reference` writes them anew."""

import json
import math
from pathlib import Path

from jaxflight.core.angles import is_angular, written_unit
from jaxflight.core.inputs import REQUIRED, Key, table_keys
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.io.scenario.declarations import class_of, default_of, entries_of, models_of
from jaxflight.io.scenario.schema import FILE_KEYS, PHASE_NAME, PLANET_NAME, file_inputs, schema
from jaxflight.scenario.conditions import Phase
from jaxflight.scenario.entries import Entries
from jaxflight.scenario.scenario import STUDIES, Scenario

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
_THRESHOLDS += [
    (f"Q.{way}", f"The condition is met when Q {way.replace('_', ' ')} this level, and so never at once.")
    for way in ("falls_below", "rises_above")
]
_FURTHER |= {"stop": _THRESHOLDS, "phases.NAME.until": _THRESHOLDS}


def _table(head, rows):
    head_line, *row_lines = [_row(cells) for cells in (head, *rows)]
    return [head_line, "|---" * len(head) + "|", *row_lines, ""]


def _row(cells):
    one_line_cells = [" ".join(cell.split()) for cell in cells]
    return f"| {' | '.join(one_line_cells)} |"


def _default(value, unit):
    if value is REQUIRED:
        return "required"
    if value is None:
        return ""
    if isinstance(value, str | bool | tuple):
        return f"`{json.dumps(value)}`"
    return f"{math.degrees(value):g} {written_unit(unit)}" if is_angular(unit) and value else f"{value:g}"


def _input_cells(cls, name, spec):
    kind = ", ".join(f'`"{choice}"`' for choice in spec.choices) or _KINDS.get(spec.kind, spec.kind)
    bounds = spec.range.removeprefix("finite").removeprefix(" and ")
    takes = ", ".join(filter(None, [kind, bounds]))
    default = _default(default_of(cls, name), spec.unit)
    return [f"`{name}`", takes, _ANGLES.get(spec.unit, spec.unit), default, spec.about]


def _part(cls, key, about="", models=()):
    """Give the table of a part's own keys, and then those of the parts within it."""
    rows = []
    inner_sections = []
    for name, spec in file_inputs(cls).items():
        inner_key = f"{key}.{name}".lstrip(".")
        if spec.kind == "parts":
            text = f"{spec.about} Each has the keys of `{inner_key.removesuffix('s')}`."
            inner_sections += [f"### `{inner_key}.NAME`", "", text, ""]
        elif spec.kind == "part":
            inner_sections += _part_or_its_models(class_of(cls, name), inner_key, spec.about)
        else:
            rows.append(_input_cells(cls, name, spec))
    if not rows:
        return inner_sections

    rows += [[f"`{name}`", "number" if "." in name else "text", "", "", text] for name, text in _FURTHER.get(key, ())]
    title = f"### `{key}`" if key else "### Before the first table"
    if models:
        title += f', with `model = "{models[0]}"`'
    if "table" in models:
        about += " A [`file`](#keys-beside-file) may give the rows instead."
    if len(models) > 1:
        other_models = ", ".join(f'`"{model}"`' for model in models[1:])
        about += f" The `model` may also be {other_models}."
    return [title, "", about, "", *_table(["Key", "Takes", "Unit", "Default", "Meaning"], rows), *inner_sections]


def _part_or_its_models(cls, key, about):
    models = models_of(cls)
    if not models:
        return _part(cls, key, about)
    lines = []
    for model_class in dict.fromkeys(models.values()):
        names = [name for name, named_class in models.items() if named_class is model_class]
        lines += _part(model_class, key, model_class.__doc__.partition("\n")[0], names)
    return lines


def _meanings(title, about, meanings):
    rows = [[f"`{name}`", meaning] for name, meaning in meanings.items()]
    return [f"### {title}", "", about, "", *_table(["Key", "Meaning"], rows)]


def _keys(key, about, specs):
    return _meanings(f"`{key}`", about, {name: spec.about for name, spec in specs.items()})


def _study(cls, key, about):
    """Give the table of a study's own keys, and then those of its entries and lists."""
    if issubclass(cls, Entries):
        return _keys(f'{key}."NAME"', about, cls().keys)
    specs = table_keys(cls)
    if not any(isinstance(spec, Key) for spec in specs.values()):
        return _part(cls, key, about)
    lines = _keys(key, about, specs)
    for name, spec in specs.items():
        if spec.kind == "entries":
            lines += _keys(f'{key}.{name}."NAME"', spec.about, entries_of(spec).keys)
        elif spec.kind == "list":
            lines += _keys(f"[[{key}.{name}]]", spec.about, table_keys(spec.make))
    return lines


def _studies():
    lines = [
        "## Studies",
        "",
        "The value or the bound of an input or an output takes the unit of that input or output.",
        "",
    ]
    for name, study in STUDIES.items():
        lines += _study(study.description, name, study.about)
    return lines


def _quantity_cells(name, quantity):
    peak = "yes" if quantity.peaked else ""
    return [f"`{name}`", written_unit(quantity.unit), "vector" if quantity.axes else peak, quantity.about]


def reference():
    quantities = [_quantity_cells(name, quantity) for name, quantity in QUANTITIES.items()]
    phase = "Each `[[phases]]` table is a stretch of the flight. It may also hold any input that changes as it starts."
    files = "These say how to read a curve, an atmosphere or a wind from [a file of your own](files.md)."
    lines = [
        HEAD,
        *("## The flight", "", *_part(Scenario, "", "This key stands at the top of the file.")),
        *_meanings("Keys beside `file`", files, {name: key["description"] for name, key in FILE_KEYS.items()}),
        *("## Phases", "", *_part(Phase, "phases.NAME", phase)),
        *_studies(),
        QUANTITIES_HEAD,
        *_table(["Name", "Unit", "Peak", "Meaning"], quantities),
    ]
    return "\n".join(lines)


def current():
    """Give what each file should hold."""
    return {DOCS / "keys.md": reference(), DOCS / "scenario.schema.json": json.dumps(schema(), indent=1) + "\n"}


if __name__ == "__main__":
    for path, text in current().items():
        path.write_text(text, "utf-8")
