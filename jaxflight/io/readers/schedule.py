"""Tables of any value over one quantity."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Unpack

import numpy as np

from jaxflight.io.readers import names
from jaxflight.io.readers.rows import check_sweeps, with_steps
from jaxflight.io.readers.source import TableOptions
from jaxflight.io.readers.table import read_table

_USUAL = {known.name: known for known in (names.TIME, names.ALTITUDE, names.MACH, names.SPEED, names.DYNAMIC_PRESSURE)}


@dataclass(frozen=True, eq=False)
class ScheduleTable:
    """`value` at `points` of the quantity named `over`. The points never fall; two equal ones make a step."""

    over: str
    points: np.ndarray
    value: np.ndarray


def read_schedule(
    path: str | os.PathLike,
    unit: str,
    *,
    name: str = "value",
    over: str = "time",
    quantities: Mapping[str, str] | None = None,
    column: str | int | None = None,
    **options: Unpack[TableOptions],
) -> ScheduleTable:
    """Read a value in the SI unit `unit` over the quantity that the header names, or else over `over`.

    `name`, such as "bank", finds the value's column among several. `quantities` gives the names and SI units of what
    the table may be over, besides time, altitude, Mach number, speed and dynamic pressure.
    """
    table = read_table(path, **options)
    axes = {**{key: names.quantity(key, si) for key, si in (quantities or {}).items()}, **_USUAL}
    if "height" in axes:
        # A column that is only named "height" holds altitudes, unless the table is said to be over the height.
        also = ("height", *names.ALTITUDE.aliases) if over == "height" else ()
        axes["height"] = names.Quantity("height", "m", (*names.ABOVE_GROUND.aliases, *also))
    aliases = next((known.aliases for known in names.KNOWN if known.name == name), (names.squash(name),))
    wanted = names.Quantity(name, unit, (*aliases, "value"))
    index = table.choose(column, wanted)
    found = ((axes[key], table.find(axes[key])) for key in (over, *_USUAL, *axes))
    axis, axis_index = next(((axis, at) for axis, at in found if at not in (None, index)), (axes[over], None))
    axis_index, index = table.pair(axis_index, index, axis, wanted)
    points, value = table.values(axis_index, axis), table.values(index, wanted)
    table.check_units_were_used()
    check_sweeps(table, axis_index, points, value, np.arange(len(points)))
    if "rad" in unit and table.unit(index, wanted) is None and value.any():
        raise table.needs_unit(index, wanted, "an angle must carry one", unit.replace("rad", "deg"), unit)
    return ScheduleTable(axis.name, *with_steps(points, value))
