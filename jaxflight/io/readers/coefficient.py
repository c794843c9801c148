"""This module reads drag and lift coefficients over the Mach number, the angle of attack or both.

Some users give the history of a simulated flight in place of a table. Mach rises in its burn and falls in its coast,
which are its two legs, and only the coast is used.
"""

import os
from dataclasses import dataclass
from typing import Literal, NamedTuple, Unpack

import numpy as np

from jaxflight.core.errors import InputError, warn
from jaxflight.io.readers.names import ANGLE_OF_ATTACK, DRAG, HIGHEST_MACH, LIFT, MACH, ColumnQuantity
from jaxflight.io.readers.rows import average_repeats, check_repeats, check_sweeps
from jaxflight.io.readers.source import TableOptions
from jaxflight.io.readers.table import TextTable, read_table
from jaxflight.io.readers.thinning import rounding_error, select_needed_rows

# These tell a flight's history, with its burn and its coast, from a table.
_SHORTEST_LEG = 8  # Shuffled rows hardly ever rise and then fall for this long.
_LEAST_RISING_SHARE = 0.8  # of the steps of a burn
_RISE_THAT_ENDS_COAST = 0.01  # of the top Mach number


@dataclass(frozen=True, eq=False)
class CoefficientTable:
    """A drag or lift coefficient as a file gives it.

    Attributes:
        mach: The rising Mach numbers, or None if the table is not over them.
        angle_of_attack: The rising angles of attack in radians, or None if the table is not over them.
        value: The coefficient, with an axis for each of those two that is not None, in that order.
    """

    mach: np.ndarray | None
    angle_of_attack: np.ndarray | None
    value: np.ndarray


class _TableRows(NamedTuple):
    """The axes and the coefficient at every row of the file's table, and the rows that are to be used."""

    axes: dict[ColumnQuantity, np.ndarray]
    value: np.ndarray
    used: np.ndarray


class _CoefficientGrid(NamedTuple):
    """The rising points of each axis, and the coefficient with an axis for each."""

    points: dict[ColumnQuantity, np.ndarray]
    value: np.ndarray


def read_coefficient(
    path: str | os.PathLike,
    kind: Literal["drag", "lift"] = "drag",
    *,
    column: str | int | None = None,
    thinned: bool = True,
    **options: Unpack[TableOptions],
) -> CoefficientTable:
    r"""Read a coefficient over Mach number, angle of attack or a full grid of both.

    Args:
        path: A text file or a workbook.
        kind: The coefficient to look for, "drag" or "lift".
        column: The column of the coefficient, by name or counted from 1. Default: the one whose heading names it.
        thinned: Whether a long table is thinned to fewer rows.
        **options: Those of every table, such as `units`, `lines` or `sheet`. `TableOptions` lists them.

    Returns:
        The coefficient with its axes. Angles of attack are in radians.

    Examples:
        >>> from pathlib import Path
        >>> from jaxflight.io.readers import read_coefficient
        >>> _ = Path("drag.csv").write_text("Mach,CD\n0,0.4\n1,0.9\n3,0.7\n")
        >>> read_coefficient("drag.csv").value.tolist()
        [0.4, 0.9, 0.7]
    """
    quantity = {"drag": DRAG, "lift": LIFT}[kind]
    table = read_table(path, **options)
    axis_columns, value_index = _find_columns(table, column, quantity)
    rows = _read_history(table, axis_columns, value_index, quantity)
    if rows is None:
        rows = _read_all_rows(table, axis_columns, value_index, quantity)

    table.check_units_were_used()
    if MACH in rows.axes:
        is_out_of_range = (rows.axes[MACH] < 0) | (rows.axes[MACH] > HIGHEST_MACH)
        reason = "which is no Mach number. If the column is something else, set columns."
        table.refuse_rows(is_out_of_range, axis_columns[MACH], reason)
    if kind == "drag":
        table.refuse_rows(rows.value < 0, value_index, "but drag cannot be negative.")

    grid = _make_grid(table, _drop_constant_axis(rows), axis_columns, value_index)
    if thinned:
        grid = _thin_longest_axis(grid, rounding_error(rows.value[rows.used]))
    return CoefficientTable(grid.points.get(MACH), grid.points.get(ANGLE_OF_ATTACK), grid.value)


def _find_columns(
    table: TextTable, column: str | int | None, quantity: ColumnQuantity
) -> tuple[dict[ColumnQuantity, int], int]:
    """Find the column of each axis that the table has, and that of the coefficient."""
    value_index = table.choose(column, quantity)
    if column is None:
        value_index = _choose_among_variants(table, value_index, quantity)
    axis_columns = {}
    for axis in (MACH, ANGLE_OF_ATTACK):
        if (index := table.find(axis)) is not None:
            axis_columns[axis] = index
    if len(axis_columns) < 2:
        axis = ANGLE_OF_ATTACK if ANGLE_OF_ATTACK in axis_columns else MACH
        axis_index, value_index = table.complete_pair(axis_columns.get(axis), value_index, axis, quantity)
        return {axis: axis_index}, value_index
    if value_index is None:
        raise table.missing_column_error(f"the {quantity.name}", "column")
    return axis_columns, value_index


def _choose_among_variants(table: TextTable, value_index: int | None, quantity: ColumnQuantity) -> int | None:
    """Leave the choice between columns such as RASAero's "CD", "CD Power-Off" and "CD Power-On" to the user."""
    name_and_symbol = quantity.aliases[:2]  # such as "drag" and "cd"
    variants = [
        index
        for index in table.numeric_columns
        if index != value_index and table.headings[index].name.startswith(name_and_symbol)
    ]
    if not variants:
        return value_index
    labels = ", ".join(map(table.label, variants))
    if value_index is not None:
        label = table.label(value_index)
        warn(f"{table.path}: the {quantity.name} is read from {label}. Set column to it or to {labels}.")
        return value_index
    if len(variants) > 1:
        raise InputError(f"{table.path}: the {quantity.name} may be any of {labels}. Set column to one of them.")
    return variants[0]


def _read_history(
    table: TextTable, axis_columns: dict[ColumnQuantity, int], value_index: int, quantity: ColumnQuantity
) -> _TableRows | None:
    """Read the coast if the file is a flight's history, and else give None. Only a history may have gaps."""
    if MACH not in axis_columns:
        return None
    mach = table.read(axis_columns[MACH], MACH, allow_gaps=True)
    value = table.read(value_index, quantity, allow_gaps=True)
    complete_rows = np.flatnonzero(~np.isnan(mach + value))
    angle_count = 1
    if ANGLE_OF_ATTACK in axis_columns:
        angle_count = len(set(table.cell_codes(axis_columns[ANGLE_OF_ATTACK])))
    # A grid has a row for each pair of an angle and a Mach number. A history has far fewer.
    is_grid = angle_count > 1 and angle_count * len(np.unique(mach)) <= len(mach)
    if is_grid or not len(complete_rows):
        return None
    coast = _find_coast(mach[complete_rows])
    if coast is None:
        return None
    rows = complete_rows[coast]
    first, last = table.line_numbers[rows[[0, -1]]]
    about_angle = ", and the angle of attack is ignored" if angle_count > 1 else ""
    warn(
        f"{table.path}: Mach rises and then falls, so this is a flight's history and not a table. Only the "
        f"falling part, lines {first} to {last}, from Mach {mach[rows[0]]:g} to {mach[rows[-1]]:g}, is used"
        f"{about_angle}. To confirm or change that, set lines = [{first}, {last}]."
    )
    return _TableRows({MACH: mach}, value, rows)


def _find_coast(mach: np.ndarray) -> slice | None:
    """Find the rows from the top speed until Mach rises again, if these are the history of a flight.

    Burn and coast disagree, so sorting them would give a sawtooth. A sweep that starts over falls in one jump, and so
    has no such rows.
    """
    peak = int(np.argmax(mach))
    lowest_so_far = np.minimum.accumulate(mach[peak:])
    rises_again = mach[peak:] > lowest_so_far + _RISE_THAT_ENDS_COAST * mach[peak]
    coast_length = int(np.argmax(rises_again)) if rises_again.any() else len(rises_again)
    coast_lows = np.unique(lowest_so_far[:coast_length])
    if len(coast_lows) < _SHORTEST_LEG:
        return None
    burn = mach[: peak + 1]
    burn_over_coast = np.unique(burn[burn > coast_lows.min()])
    if len(burn_over_coast) < _SHORTEST_LEG:
        return None
    rising_share = np.mean(np.diff(burn) >= 0)
    return slice(peak, peak + coast_length) if rising_share >= _LEAST_RISING_SHARE else None


def _read_all_rows(
    table: TextTable, axis_columns: dict[ColumnQuantity, int], value_index: int, quantity: ColumnQuantity
) -> _TableRows:
    axes = {axis: table.read(index, axis) for axis, index in axis_columns.items()}
    row_count = len(table.line_numbers)
    if len(axes) == 2 and table.is_excerpt:
        grid_size = np.prod([len(np.unique(x)) for x in axes.values()])
        if grid_size > 2 * row_count:
            del axes[ANGLE_OF_ATTACK]  # It is one leg of a history, which `lines` has chosen.
    return _TableRows(axes, table.read(value_index, quantity), np.arange(row_count))


def _drop_constant_axis(rows: _TableRows) -> _TableRows:
    """Drop one of two axes if it has only one value."""
    axes = dict(rows.axes)
    for axis in (ANGLE_OF_ATTACK, MACH):
        if len(axes) == 2 and np.ptp(axes[axis]) == 0:
            del axes[axis]
    return rows._replace(axes=axes)


def _make_grid(
    table: TextTable, rows: _TableRows, axis_columns: dict[ColumnQuantity, int], value_index: int
) -> _CoefficientGrid:
    """Put each row at its node of the grid, where repeats are averaged. Every node must get a row."""
    axes = {axis: x[rows.used] for axis, x in rows.axes.items()}
    value = rows.value[rows.used]
    points = {axis: np.unique(x) for axis, x in axes.items()}
    shape = tuple(map(len, points.values()))
    point_indices = tuple(np.searchsorted(points[axis], x) for axis, x in axes.items())
    node_of_row = np.ravel_multi_index(point_indices, shape)

    first_axis = next(iter(axes))
    used_columns = [axis_columns[first_axis], *axis_columns.values(), value_index]
    check_repeats(table, used_columns, node_of_row, value, rows.used)
    # Rows that start over are sought only where most points are distinct. `check_repeats` has judged the repeats.
    if len(axes) == 1 and shape[0] > len(value) / 2:
        check_sweeps(table, axis_columns[first_axis], axes[first_axis], value, rows.used)

    filled_nodes, means = average_repeats(node_of_row, value)
    if len(filled_nodes) < np.prod(shape):
        # The filled nodes count 0, 1, 2 and so on, up to the first that is missing.
        missing_node = np.count_nonzero(filled_nodes == np.arange(len(filled_nodes)))
        mach_index, angle_index = np.unravel_index(missing_node, shape)
        raise InputError(
            f"{table.path} is not a full grid: it has no row for Mach {points[MACH][mach_index]:g} at "
            f"{np.degrees(points[ANGLE_OF_ATTACK][angle_index]):g} deg. Add the missing rows, or set columns, "
            'with "" in place of the axis to ignore.'
        )
    return _CoefficientGrid(points, means.reshape(shape))


def _thin_longest_axis(grid: _CoefficientGrid, rounding: float) -> _CoefficientGrid:
    axis = max(grid.points, key=lambda axis: len(grid.points[axis]))
    dimension = list(grid.points).index(axis)
    points = grid.points[axis]
    value_by_point = np.moveaxis(grid.value, dimension, 0).reshape(len(points), -1)
    kept = select_needed_rows(points, value_by_point, rounding)
    return _CoefficientGrid(grid.points | {axis: points[kept]}, grid.value.take(kept, axis=dimension))
