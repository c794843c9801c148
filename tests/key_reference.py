"""The parts of the manual that are made from the code. `python -m tests.key_reference` writes them anew."""

import json
import math
import re
from pathlib import Path

from jaxflight.core.inputs import REQUIRED
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.io.results import written_unit
from jaxflight.io.scenario.parts import class_of, default_of
from jaxflight.io.scenario.schema import file_inputs, models_of, schema
from jaxflight.scenario.conditions import Phase
from jaxflight.scenario.scenario import Scenario

DOCS = Path(__file__).parents[1] / "docs"


def _default(value, unit):
    if value is REQUIRED or value is None:
        return "required" if value is REQUIRED else ""
    if isinstance(value, str | bool):
        return f"`{json.dumps(value)}`"
    return f"{math.degrees(value):g} {written_unit(unit)}" if "rad" in unit and value else f"{value:g}"


def _tables(cls, key, title):
    rows, below = [], []
    for name, spec in file_inputs(cls).items():
        own = f"{key}.{name}".lstrip(".")
        if spec.kind == "part":
            models = models_of(class_of(cls, name))
            for model in dict.fromkeys(models.values()):
                names = ", ".join(f'`"{word}"`' for word, each in models.items() if each is model)
                below += _tables(model, own, f"`{own}`, with `model` {names}")
            below += [] if models else _tables(class_of(cls, name), own, f"`{own}`")
        elif spec.kind != "parts":
            takes = ", ".join(f'`"{each}"`' for each in spec.choices) or spec.kind
            limits = spec.range.removeprefix("finite").removeprefix(" and ")
            cells = [f"`{name}`", ", ".join(filter(None, [takes, limits])), spec.unit]
            rows.append("| " + " | ".join([*cells, _default(default_of(cls, name), spec.unit), spec.about]) + " |")
    head = [f"### {title}", "", "| Key | Takes | Unit | Default | Meaning |", "|---|---|---|---|---|"]
    return ([*head, *rows, ""] if rows else []) + below


def reference():
    quantities = [
        f"| `{name}` | {entry.unit} | {'vector' if entry.axes else 'yes' * entry.peaked} | "
        f"{' '.join(entry.about.split())} |"
        for name, entry in QUANTITIES.items()
    ]
    keys = [*_tables(Scenario, "", ""), *_tables(Phase, "phases.NAME", "`phases.NAME`")]
    return "\n".join(
        [*keys, "### Quantities", "", "| Name | Unit | Peak | Meaning |", "|---|---|---|---|", *quantities]
    )


def current():
    """What each file should hold."""
    page = DOCS / "scenarios.md"
    text = re.sub(
        r"(?s)(<!-- made from the code[^\n]*\n).*", lambda mark: f"{mark[1]}\n{reference()}\n", page.read_text("utf-8")
    )
    return {page: text, DOCS / "scenario.schema.json": json.dumps(schema(), indent=1) + "\n"}


if __name__ == "__main__":
    for path, text in current().items():
        path.write_text(text, "utf-8")
