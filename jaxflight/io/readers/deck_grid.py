r"""This module rewrites an engine's deck in grid form to the long form, which has a row for each value.

The first column has the points of one axis, and the top row those of another. The *corner* is the cell where they meet,
and the *titles* are the cells above the top row:

    Thrust (lbf)
    Mach \ Altitude (ft),     0, 10000
    0.2,                  28000, 21100
    0.4,                  28300, 21900
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxflight.io.readers.headings import Heading, match_heading, parse_heading
from jaxflight.io.readers.lines import COMMENT_MARK, TextRow, split_cells
from jaxflight.io.readers.names import ABOVE_GROUND, ALTITUDE, ISP, MACH, TIME, ColumnQuantity, squash
from jaxflight.io.readers.source import TableOptions
from jaxflight.io.readers.table import TextTable
from jaxflight.io.units import is_number

# What a deck may be over, by the name of the quantity.
AXES = {"time": TIME, "mach": MACH, "altitude": ALTITUDE, "height": ABOVE_GROUND}
_NUMBER = r"[+-]?\.?\d(?:[\d.,']|\s(?=\d))*(?:[eE][+-]?\d+)?"  # with any marks of decimals and thousands
# A point of the top row may have a name and a unit, as in "M = 0.8" and "5000 ft".
_POINT = re.compile(rf"(?P<name>[^\d=+.-]*?)[ =]*(?P<number>{_NUMBER})\s*(?P<unit>[a-zA-Z]*)")
_LONGEST_POINT = 50  # characters
_CORNER_DIVIDER = re.compile(r"[\\/]")
_EXAMPLE = r'Write the quantities of the rows and of the columns in its first cell, as in "Mach \ Altitude (ft)".'


class _Axis(NamedTuple):
    name: str
    unit: str | None


class _Grid(NamedTuple):
    """The corner, the `points` of the top row and its `line`, and the rows under it."""

    corner: str
    points: list[re.Match[str]]
    line: int
    rows: Sequence[TextRow]


def as_long_form(
    table: TextTable, quantity: ColumnQuantity, over: str | None, options: TableOptions
) -> TextTable | None:
    """Give a table in grid form as one in long form, and None for any other. `over` names its first column."""
    grid = _find_grid(table)
    if grid is None:
        return None
    titles = _titles_above(table, grid)
    axes = _name_axes(table, grid, titles, over)
    if axes is None:
        return None

    value_unit = _unit_of_values(titles, quantity)
    quantities = [*(AXES[axis.name] for axis in axes), quantity]
    units = [*(axis.unit for axis in axes), value_unit]
    for named, unit in zip(quantities, units, strict=True):
        _require_unit(table, grid, named, unit, options)
    header = [f"{named.name} ({unit})" if unit else named.name for named, unit in zip(quantities, units, strict=True)]

    texts = [",".join(header)]
    lines = []
    for index, point in enumerate(grid.points, start=1):
        across = table.parse_cell(point["number"], grid.line, index, allow_gaps=False)
        for row in grid.rows:
            down = table.parse_cell(row.cells[0], row.line, 0, allow_gaps=False)
            cell = row.cells[index] if index < len(row.cells) else ""
            texts.append(f"{down!r},{across!r},{table.parse_cell(cell, row.line, index, allow_gaps=False)!r}")
            lines.append(row.line)
    long_form = TextTable(table.path, "\n".join(texts), {"units": options.get("units"), "decimal": "."})
    long_form.line_numbers = np.array(lines)
    return long_form


def _find_grid(table: TextTable) -> _Grid | None:
    """Find the top row, which the table may have taken for its header, for its first row or for a title."""
    first, *others = table.rows
    rows = table.rows
    line = first.line - 1
    if table.has_header and all(heading.text for heading in table.headings[1 : first.filled_count]):
        cells = [heading.text for heading in table.headings]
    elif others and not is_number(first.cells[0]):
        cells = first.cells
        line = first.line
        rows = others
    else:
        lines_above = table.body.sample_text.split("\n")[:line]
        while lines_above and not any(map(str.isdigit, lines_above[-1])):
            lines_above.pop()
        line = len(lines_above)
        cells = split_cells("".join(lines_above[-1:]), table.body.layout.separator)

    corner, labels = _split_top_row(cells, table)
    points = list(filter(None, (_POINT.fullmatch(label) for label in labels if len(label) <= _LONGEST_POINT)))
    is_under_points = all(row.filled_count <= len(points) + 1 for row in rows)
    if 2 <= len(points) == len(labels) and is_under_points:
        return _Grid(corner, points, line, rows)
    if labels and len(list(filter(None, _axes_in_corner(corner)))) == 2:
        raise table.line_error(line, "the top row of a grid needs a number over each column, and two at least.")
    return None


def _split_top_row(cells: list[str], table: TextTable) -> tuple[str, list[str]]:
    """Give the corner and the further cells. Where spaces stand between them, the corner is any count of words."""
    if table.body.layout.separator == " ":
        corner_length = max(len(cells) + 1 - len(table.rows[-1].cells), 0)
        return " ".join(cells[:corner_length]), cells[corner_length:]
    corner, *labels = cells or [""]
    while labels and not labels[-1]:
        labels.pop()
    return corner, labels


def _axes_in_corner(corner: str) -> list[_Axis | None]:
    return [_axis_named(parse_heading(text)) for text in _CORNER_DIVIDER.split(corner, maxsplit=1)]


def _titles_above(table: TextTable, grid: _Grid) -> list[Heading]:
    """Give the corner and the titles as headings."""
    cells = [grid.corner]
    for text in table.body.sample_text.split("\n")[: grid.line - 1]:
        text = COMMENT_MARK.sub(r"\1", text, count=1) if COMMENT_MARK.match(text) else text
        # A title such as "Thrust, lbf" may hold the separator, so the whole line is tried last.
        cells += [*split_cells(text, table.body.layout.separator), text.strip(' ,;\t"')]
    return [parse_heading(cell) for cell in cells if cell]


def _unit_of_values(titles: list[Heading], quantity: ColumnQuantity) -> str | None:
    """Give the unit that a title states. One that names the specific impulse need state none, as that has only one."""
    matches = list(filter(None, (match_heading(title, quantity) for title in titles)))
    usual_unit = ISP.unit if matches and quantity is ISP else None
    return next((match.unit for match in matches if match.unit), usual_unit)


def _axis_named(heading: Heading) -> _Axis | None:
    for name, axis in AXES.items():
        if match := match_heading(heading, axis):
            return _Axis(name, match.unit)
    return None


def _name_axes(table: TextTable, grid: _Grid, titles: list[Heading], over: str | None) -> tuple[_Axis, _Axis] | None:
    """Give the axis of the first column and that of the top row, or None if the table is no deck after all."""
    in_corner = _axes_in_corner(grid.corner)
    down = in_corner[0] or (None if over is None else _Axis(over, None))
    last_point = grid.points[-1]
    across = _axis_named(parse_heading(last_point["name"]))
    if last_point["name"] and (across is None or across.name == "time"):
        return None  # These are the names of columns, such as "F1" and "T2".
    if len({point["unit"] for point in grid.points} - {""}) > 1:
        raise table.line_error(grid.line, "the points of the top row differ in their units. Write all in one.")
    if down is None:
        raise table.line_error(grid.line, f"this is a grid, but does not say what it is over. {_EXAMPLE}")

    named_elsewhere = filter(None, [*in_corner[1:], *map(_axis_named, titles)])
    others = [axis for axis in named_elsewhere if axis.name != down.name]
    if across is None and not others and down.name == "time" and not last_point["unit"]:
        return None  # These are numbered channels.
    usual = _Axis("mach" if down.name == "altitude" else "altitude", None)
    across = across or next(iter(others), usual)
    if across.name == down.name:
        raise table.line_error(grid.line, f"the rows and the columns cannot both be over the {down.name}. {_EXAMPLE}")
    return down, _Axis(across.name, last_point["unit"] or across.unit)


def _require_unit(
    table: TextTable, grid: _Grid, quantity: ColumnQuantity, unit: str | None, options: TableOptions
) -> None:
    """A grid has no set place for its units, so one that is not found may well stand elsewhere. None is assumed."""
    given = set(map(squash, options.get("units") or {}))
    if quantity.unit and unit is None and given.isdisjoint(quantity.aliases):
        setting = f'units = {{ {quantity.name} = "{quantity.unit}" }}'
        raise table.line_error(grid.line, f"the {quantity.name} of this grid has no unit. Set {setting}, or another.")
