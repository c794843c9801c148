"""Tables of drag and lift coefficients."""

import os
from dataclasses import dataclass
from typing import Literal, Unpack

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.io.readers.names import ANGLE_OF_ATTACK, DRAG, LIFT, MACH, Quantity
from jaxflight.io.readers.rows import averaged, check_repeats, needed_rows, rounding
from jaxflight.io.readers.table import Table, TableOptions, read_table, warn

_HIGHEST_MACH = 200
_SHORTEST_LEG = 8  # Shuffled rows hardly ever rise and then fall for this long.


@dataclass(frozen=True, eq=False)
class CoefficientTable:
    """`value` has an axis for each of `mach` and `angle_of_attack` that is not None, in that order. Both rise."""

    mach: np.ndarray | None
    angle_of_attack: np.ndarray | None
    value: np.ndarray


def read_coefficient(
    path: str | os.PathLike,
    kind: Literal["drag", "lift"] = "drag",
    *,
    column: str | int | None = None,
    **options: Unpack[TableOptions],
) -> CoefficientTable:
    """Read a coefficient over Mach number, angle of attack or a full grid of both. Long tables are thinned."""
    wanted = {"drag": DRAG, "lift": LIFT}[kind]
    table = read_table(path, **options)
    index = table.choose(column, wanted)
    if column is None:
        index = _among_alternatives(table, index, wanted)
    columns = {axis: found for axis in (MACH, ANGLE_OF_ATTACK) if (found := table.find(axis)) is not None}
    if len(columns) < 2:
        axis = next(iter(columns), MACH)
        columns[axis], index = table.pair(columns.get(axis), index, axis, wanted)
    elif index is None:
        raise table.lacks(f"the {kind}", "column")

    axes = {axis: table.values(found, axis) for axis, found in columns.items()}
    value = table.values(index, wanted)
    table.check_units_were_used()
    if MACH in axes:
        is_mach = (axes[MACH] >= 0) & (axes[MACH] <= _HIGHEST_MACH)
        table.require(is_mach, columns[MACH], "which is no Mach number. If the column is something else, set columns.")
    if kind == "drag":
        table.require(value >= 0, index, "but drag cannot be negative.")
    for axis in (ANGLE_OF_ATTACK, MACH):
        if len(axes) == 2 and np.ptp(axes[axis]) == 0:
            del axes[axis]
    points, grid = _grid(table, axes, value, [*columns.values(), index])

    longest = max(points, key=lambda axis: len(points[axis]))
    place = list(points).index(longest)
    kept = needed_rows(points[longest], np.moveaxis(grid, place, 0).reshape(len(points[longest]), -1), rounding(value))
    points[longest] = points[longest][kept]
    return CoefficientTable(points.get(MACH), points.get(ANGLE_OF_ATTACK), grid.take(kept, axis=place))


def _among_alternatives(table: Table, index: int | None, wanted: Quantity) -> int | None:
    """RASAero writes "CD", "CD Power-Off" and "CD Power-On". Which is meant is the user's choice."""
    others = [
        other for other in table.numeric if other != index and table.headings[other].name.startswith(wanted.aliases[:2])
    ]
    labels = ", ".join(map(table.label, others))
    if index is None and len(others) > 1:
        raise InputError(f"{table.path}: the {wanted.name} may be any of {labels}. Set column to one of them.")
    if index is not None and others:
        warn(f"{table.path}: the {wanted.name} is read from {table.label(index)}. Set column to it or to {labels}.")
    return others[0] if index is None and others else index


def _grid(
    table: Table, axes: dict[Quantity, np.ndarray], value: np.ndarray, used: list[int]
) -> tuple[dict[Quantity, np.ndarray], np.ndarray]:
    rows = _coast(table, axes[MACH]) if list(axes) == [MACH] else np.arange(len(value))
    points = {axis: np.unique(x[rows]) for axis, x in axes.items()}
    shape = tuple(map(len, points.values()))
    cell = np.ravel_multi_index(tuple(np.searchsorted(points[axis], x[rows]) for axis, x in axes.items()), shape)
    check_repeats(table, used, cell, value[rows], rows)
    filled, mean = averaged(cell, value[rows])
    if len(filled) < np.prod(shape):
        mach, angle = np.unravel_index(np.argmax(np.r_[filled, -1] != np.arange(len(filled) + 1)), shape)
        raise InputError(
            f"{table.path} is not a full grid: it has no row for Mach {points[MACH][mach]:g} at "
            f"{np.degrees(points[ANGLE_OF_ATTACK][angle]):g} deg. Add the missing rows, or set columns, "
            'with "" in place of the axis to ignore.'
        )
    return points, mean.reshape(shape)


def _coast(table: Table, mach: np.ndarray) -> np.ndarray:
    """The rows to use. In the history of a flight, burn and coast disagree, and sorting them would give a sawtooth."""
    peak = int(np.argmax(mach))
    after = mach[peak:]
    rises_again = after > np.minimum.accumulate(after) + 0.01 * mach[peak]
    coast = peak + np.arange(np.argmax(rises_again) if rises_again.any() else len(after))
    burn = mach[: peak + 1]
    if (
        len(np.unique(mach[coast])) < _SHORTEST_LEG
        or len(np.unique(burn[burn > mach[coast].min()])) < _SHORTEST_LEG
        or np.mean(np.diff(burn) >= 0) < 0.8
    ):
        return np.arange(len(mach))
    warn(
        f"{table.path}: Mach rises and then falls, so this is a flight's history and not a table. Only the falling "
        f"part, lines {table.lines[coast[0]]} to {table.lines[coast[-1]]}, is used. Delete it to use the rising part."
    )
    return coast
