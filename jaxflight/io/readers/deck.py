"""This module reads an engine's *deck*: its thrust or specific impulse over the Mach number, the altitude and the time.

A deck in long form has a column for each of those axes, and a row for each node of their grid. `deck_grid.py` rewrites
one in grid form to that.
"""

import math
import os
from typing import Literal, NamedTuple, Unpack

import numpy as np

from jaxflight.core.errors import InputError, warn
from jaxflight.io.readers.deck_grid import AXES, as_long_form
from jaxflight.io.readers.motors import is_motor_file
from jaxflight.io.readers.names import HIGHEST_MACH, ISP, THRUST, ColumnQuantity
from jaxflight.io.readers.rows import average_repeats, check_repeats, check_sweeps, sort_keeping_steps
from jaxflight.io.readers.source import TableOptions, read_table_text
from jaxflight.io.readers.table import TextTable

_VALUES = {"thrust": THRUST.with_alias("netthrust").with_alias("fn"), "isp": ISP}
_LOWEST_CEILING = 200.0  # m; altitudes with no unit that all lie below this are likely in km, or thousands of feet.


class Deck(NamedTuple):
    """The rising points of each axis by the name of its quantity, and the values with an axis for each."""

    axes: dict[str, np.ndarray]
    value: np.ndarray


def find_deck(
    path: str | os.PathLike,
    kind: Literal["thrust", "isp"],
    *,
    over: str | None = None,
    column: str | int | None = None,
    **options: Unpack[TableOptions],
) -> Deck | None:
    """Read a file if it is a deck. A motor file, and a plain curve over the time or over `over`, give None."""
    text = read_table_text(path, options)
    if is_motor_file(path, text) or (over is not None and over not in AXES):
        return None
    quantity = _VALUES[kind]
    table = TextTable(str(path), text, options)
    if column is None and (long_form := as_long_form(table, quantity, over, options)):
        table = long_form
    elif _is_plain_curve(table, over or "time"):
        return None

    value_index = table.choose(column, quantity)
    axis_columns = _find_axes(table, value_index)
    if not axis_columns or (over is not None and len(axis_columns) == 1) or _is_history(table, axis_columns):
        return None
    if value_index is None:
        if len(axis_columns) > 1:
            raise table.missing_column_error(f"the {quantity.name}", "column")
        ((name, index),) = axis_columns.items()
        _, value_index = table.complete_pair(index, None, AXES[name], quantity)

    axes = {name: _read_axis(table, name, index) for name, index in axis_columns.items()}
    value = _read_values(table, value_index, quantity)
    table.check_units_were_used()
    # An axis that has one value says where the deck was measured, and no more.
    varying = {name: x for name, x in axes.items() if np.ptp(x) > 0} or axes
    deck = _make_deck(table, varying, value, [*(axis_columns[name] for name in varying), value_index])
    if over == "height" and "height" not in deck.axes:  # A column of that name is otherwise one of altitudes.
        return deck._replace(axes={over if name == "altitude" else name: x for name, x in deck.axes.items()})
    return deck


def _is_plain_curve(table: TextTable, over: str) -> bool:
    """Say whether the points of an axis hardly repeat, as in a flight's history. A grid has each at least twice."""
    for index in table.best_matches(AXES[over]):
        is_of_thrust = (table.headings[index].unit or "").lower() in ("n", "kn", "lb", "lbf")  # "T" may be either.
        if not is_of_thrust and len(set(table.cells(index))) > len(table.rows) / 2:
            return True
    return False


def _is_history(table: TextTable, axis_columns: dict[str, int]) -> bool:
    """Say whether a table whose times repeat is still over them alone, as that of a logger with a coarse clock is."""
    if "time" not in axis_columns:
        return False
    counts = {name: len(set(table.cells(index))) for name, index in axis_columns.items()}
    node_count = math.prod(counts.values())
    return node_count == counts["time"] or node_count > 2 * len(table.rows)


def _find_axes(table: TextTable, value_index: int | None) -> dict[str, int]:
    """Find the column of each axis that the header names, in the order of the file."""
    columns = {}
    for name, axis in AXES.items():
        index = table.find(axis)
        if index is not None and index != value_index:
            columns[name] = index
    return dict(sorted(columns.items(), key=lambda entry: entry[1]))


def _read_axis(table: TextTable, name: str, index: int) -> np.ndarray:
    axis = AXES[name]
    points = table.read(index, axis)
    if name == "mach":
        table.refuse_rows((points < 0) | (points > HIGHEST_MACH), index, "which is no Mach number.")
    is_low = 0 < np.abs(points).max() < _LOWEST_CEILING
    if axis.unit == "m" and is_low and table.stated_unit(index, axis) is None:
        raise table.missing_unit_error(index, axis, "may be in kilometres", ["km", "m"])
    return points


def _read_values(table: TextTable, index: int, quantity: ColumnQuantity) -> np.ndarray:
    value = table.read(index, quantity)
    if quantity is ISP:
        advice = "but a specific impulse must be above 0. Where there is no thrust, repeat that of a row nearby."
        table.refuse_rows(value <= 0, index, advice)
        return value
    if not (value > 0).any():
        raise InputError(f"{table.path}: the thrust is never above zero.")
    is_negative = value < 0
    if is_negative.any():
        warn(
            f"{table.path}, line {table.line_numbers[np.argmax(is_negative)]}: negative thrust counts as zero "
            f"({is_negative.sum()} values, down to {value.min():.4g} N)."
        )
    return np.maximum(value, 0.0)


def _make_deck(table: TextTable, axes: dict[str, np.ndarray], value: np.ndarray, columns: list[int]) -> Deck:
    """Put each row at its node of the grid. The `columns` are those of the axes, and last that of the values."""
    rows = np.arange(len(value))
    points = {name: np.unique(x) for name, x in axes.items()}
    shape = tuple(map(len, points.values()))
    places = tuple(np.searchsorted(points[name], x) for name, x in axes.items())
    node_of_row = np.ravel_multi_index(places, shape)
    if len(axes) == 1 and shape[0] > len(value) / 2:
        ((name, x),) = axes.items()
        check_sweeps(table, columns[0], x, value, rows)
        x, value = sort_keeping_steps(x, value)
        return Deck({name: x}, value)

    check_repeats(table, columns, node_of_row, value, rows)
    filled_nodes, means = average_repeats(node_of_row, value)
    if len(filled_nodes) < np.prod(shape):
        # The filled nodes count 0, 1, 2 and so on, up to the first that is missing.
        missing = np.unravel_index(np.count_nonzero(filled_nodes == np.arange(len(filled_nodes))), shape)
        cells = []
        for index, place_of_row, place in zip(columns, places, missing, strict=False):
            cells.append(f"{table.label(index)} = {table.cells(index)[np.argmax(place_of_row == place)]}")
        raise InputError(
            f"{table.path} is not a full grid: it has no row for {' and '.join(cells)}. Add the missing rows, or set "
            'columns, with "" in place of an axis to ignore.'
        )
    return Deck(points, means.reshape(shape))
