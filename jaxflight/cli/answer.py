"""How a command answers. It raises InputError on bad input, which `app.main` reports, or else ends with `finish`."""

import json
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import typer

from jaxflight.core.errors import printable

JSON_FORMAT = 1

JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object, in SI units and degrees.")]


def tell(message: str) -> None:
    """One line on standard error."""
    print(printable(message), file=sys.stderr)


def print_table(rows: Sequence[Sequence[object]], align: str = "") -> None:
    """Plain columns. `align` has "<" or ">" for each; the default is to the left."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        line = (
            f"{cell:{side}{width}}" for cell, side, width in zip(row, align.ljust(len(row), "<"), widths, strict=True)
        )
        print("  ".join(line).rstrip())


def print_json(report: Mapping[str, Any]) -> None:
    """One strict JSON object: arrays become lists, and numbers that are not finite become null."""
    print(json.dumps(_strict({"format": JSON_FORMAT, **report}), allow_nan=False, indent=2))


def _strict(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return {name: _strict(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    return None if isinstance(value, float) and not abs(value) < float("inf") else value


def finish(report: Mapping[str, Any], as_json: bool, summarize: Callable[[], None]) -> None:
    """Print the report, or a summary for people, and exit with 1 unless its `status` is "ok"."""
    if as_json:
        print_json(report)
    else:
        summarize()
    if report["status"] != "ok":
        tell(f"failed: {report['status']}")
        raise typer.Exit(1)
