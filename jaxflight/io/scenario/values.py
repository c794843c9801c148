"""This module reads one input's value: a number, a list, rows over quantities, a polynomial or a user's file.

An argument `table` is a TOML table, while a `Table` is a curve that is given by rows. The quantities that a curve is
over, such as the Mach number, are its axes.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from jaxflight import limits
from jaxflight.core.angles import is_angular
from jaxflight.core.cells import across_the_date_line
from jaxflight.core.curves import INTERPOLATIONS, MOST_AXES, Curve, Polynomial, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import Input, Key, replace
from jaxflight.core.located import located
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.io import readers
from jaxflight.io.scenario import table_archives
from jaxflight.io.scenario.document import check_keys
from jaxflight.io.scenario.polynomials import read_coefficients
from jaxflight.io.units import quoted, to_si
from jaxflight.scenario.entries import TomlTable
from jaxflight.scenario.paths import check_value

# The keys beside `file` that every reader of tables takes.
TABLE_OPTIONS = ("columns", "units", "decimal", "encoding", "lines", "sheet")
# The keys by which all values of a field are changed at once.
VARIATION = ("factor", "offset")
# The unit of each quantity that a curve may vary with.
AXES = {name: quantity.unit for name, quantity in QUANTITIES.items() if not quantity.axes}
_AXIS = Input("choice", "", choices=tuple(AXES))
_INTERPOLATION = Input("choice", "", choices=INTERPOLATIONS)
# By the name of an input, the axis that its file has if the header names none. For all others it is time.
_USUAL_AXIS = {
    **dict.fromkeys(("north", "east", "speed", "direction", "density_scale"), "altitude"),
    **dict.fromkeys(("induced_drag", "drag_area"), "mach"),
}
_TEXT_OPTIONS = ("file", "encoding", "decimal", "over")
_OPTIONS_BY_NAME_OR_NUMBER = ("column", "motor", "sheet")


def read_value(raw: object, spec: Input, key: str, folder: Path) -> object:
    """Read any input but a part. The result is in SI units, and within the input's range."""
    if spec.kind == "curves":
        if not isinstance(raw, list):
            raise InputError(f"{key} takes a list, with a number or a table for each component.")
        curve_spec = Input("curve", "", spec.unit)
        return tuple(read_value(curve, curve_spec, f"{key}.{index}", folder) for index, curve in enumerate(raw))
    if spec.kind == "text":
        raw = spec.convert(raw)  # TOML has dates of its own, with no quotes.
        if not isinstance(raw, str):
            takes = spec.takes if isinstance(spec, Key) and spec.takes else "a text in quotes"
            raise InputError(f"{key} takes {takes}, not {quoted(raw)}.")
        return raw

    if spec.kind == "curve" and isinstance(raw, dict):
        value = _read_varied_curve(raw, spec.unit, key, folder)
    elif spec.kind in ("flag", "choice"):
        value = raw.strip() if isinstance(raw, str) else raw
    elif spec.kind == "array":
        value = read_array(raw, spec.unit, key)
    else:
        # Unlike other angular rates, a planet's may be a bare number, in rad/s.
        value = to_si(raw, spec.unit, key, bare_angle=key.endswith("planet.rotation_rate"))
    value = spec.convert(value)
    if spec.kind == "integer" and not float(value).is_integer():
        raise InputError(f"{key} = {quoted(raw)} must be a whole number.")
    check_value(key, value, spec)
    return value


def read_array(raw: object, unit: str, key: str) -> np.ndarray:
    """Read a number, a list of numbers, a list of such lists, and so on."""
    if not isinstance(raw, list):
        return np.asarray(to_si(raw, unit, key))
    cells = raw
    shape = [len(raw)]
    while cells and all(isinstance(row, list) for row in cells):
        if len({len(row) for row in cells}) > 1:
            raise InputError(f"{key} has rows that differ in length.")
        shape.append(len(cells[0]))
        cells = [cell for row in cells for cell in row]
    if not cells:
        raise InputError(f"{key} is empty. It needs at least one number.")
    if len(cells) > limits.TABLE_ROWS:
        raise InputError(f"{key} has more than the limit of {limits.TABLE_ROWS:,} values.")
    needs_its_unit = is_angular(unit)

    def read_cell(cell: object) -> float:
        # Most cells of a long table are bare floats, which need no parsing.
        if type(cell) is float and math.isfinite(cell) and not needs_its_unit:
            return cell
        return to_si(cell, unit, key)

    return np.array(list(map(read_cell, cells))).reshape(shape)


def rising_order(points: np.ndarray) -> np.ndarray:
    """Give the order that sorts rows. Those written from the top down are reversed, so that a step keeps its sense."""
    if points[0] > points[-1] and (points[1:] <= points[:-1]).all():
        return np.arange(len(points))[::-1]
    return np.argsort(points, kind="stable")


def make_curve(value: np.ndarray, interpolation: str, axes: Mapping[str, np.ndarray]) -> Curve:
    """Make a table with its rows in rising order, or the constant that a single row stands for."""
    if value.size == 1 and all(points.size == 1 for points in axes.values()):
        return np.float64(value.item())
    # Lists whose shapes do not agree stay as they are, for `Table` to say what is wrong.
    are_lists = all(points.ndim == 1 for points in axes.values())
    if value.ndim and are_lists and value.shape == tuple(points.size for points in axes.values()):
        if "longitude" in axes:
            axes = {**axes, "longitude": np.asarray(across_the_date_line(axes["longitude"]))}
        orders = {name: rising_order(points) for name, points in axes.items()}
        value = value[np.ix_(*orders.values())]
        axes = {name: points[orders[name]] for name, points in axes.items()}
    return Table(value=value, interpolation=interpolation, **axes)


def _read_varied_curve(table: TomlTable, unit: str, key: str, folder: Path) -> Curve:
    """Read a curve, with the factor and the offset that a field may have."""
    variation = {name: raw for name, raw in table.items() if name in VARIATION}
    rest = {name: raw for name, raw in table.items() if name not in VARIATION}
    if not variation:
        return _read_curve(rest, unit, key, folder)
    return vary_field(_read_curve(rest, unit, key, folder) if rest else None, variation, unit, key)


def only_varies(raw: object) -> TypeGuard[TomlTable]:
    """Say whether a value gives a field's factor or offset and nothing else, and so keeps the field that there is."""
    return isinstance(raw, dict) and bool(raw) and raw.keys() <= set(VARIATION)


def vary_field(field: object, variation: TomlTable, unit: str, key: str) -> Table:
    """Give a field with the factor or the offset that a table states."""
    if not (isinstance(field, Table) and field.can_be_varied):
        raise InputError(f"{key}.{min(variation)} goes only beside a table over three or four quantities.")
    units = {"factor": "", "offset": unit}
    numbers = {name: np.float64(to_si(raw, units[name], f"{key}.{name}")) for name, raw in variation.items()}
    return replace(field, **numbers)


def _read_curve(table: TomlTable, unit: str, key: str, folder: Path) -> Curve:
    if "file" in table:
        curve, _ = read_curve_file(table, unit, key, folder)
        return curve
    if "polynomial" in table:
        check_keys(table, ("polynomial", "over"), key)
        over = _read_axis(table.get("over", "angle_of_attack"), f"{key}.over")
        coefficients = read_coefficients(table["polynomial"], unit, over, key)
        with located(key):
            return Polynomial(coefficients, over)

    check_keys(table, ("value", "file", "polynomial", "interpolation", *AXES), key)
    lists = dict(table)
    interpolation = pop_interpolation(lists, key)
    if "value" not in lists or not 1 < len(lists) <= 1 + MOST_AXES:
        raise InputError(
            f"{key}: a table needs `value` and one to four quantities, such as {{ mach = [0, 2], value = [0.4, 0.7] }}."
        )
    columns = {name: read_array(raw, AXES.get(name, unit), f"{key}.{name}") for name, raw in lists.items()}
    value = columns.pop("value")
    with located(key):
        return make_curve(value, interpolation, axes=columns)


def pop_interpolation(table: TomlTable, key: str) -> str:
    """Take the key `interpolation` out of a table, and read it."""
    raw = table.pop("interpolation", "linear")
    return str(read_value(raw, _INTERPOLATION, f"{key}.interpolation", Path()))


def _read_axis(raw: object, key: str) -> str:
    check_value(key, raw, _AXIS)
    return str(raw)


def file_options(name: str) -> tuple[str, ...]:
    """Give the keys that may stand beside `file`, for the input of that name."""
    options = ("column", "over", "interpolation", *TABLE_OPTIONS)
    return (*options, "motor") if name == "thrust" else options


def file_and_options(table: TomlTable, known: tuple[str, ...], key: str, folder: Path) -> tuple[Path, dict[str, Any]]:
    """Give the path under `file`, and those of the `known` options that the table has, as a reader's arguments."""
    options = {name: table[name] for name in known if name in table}
    for name, raw in {"file": table["file"], **options}.items():
        needs_a_text = name in _TEXT_OPTIONS or (name in _OPTIONS_BY_NAME_OR_NUMBER and type(raw) is not int)
        if needs_a_text and not (isinstance(raw, str) and raw):
            raise InputError(f"{key}.{name} takes a text in quotes, not {quoted(raw)}.")
    # A scenario written on Windows should work anywhere.
    return folder / str(table["file"]).replace("\\", "/"), options


def read_curve_file(table: TomlTable, unit: str, key: str, folder: Path) -> tuple[Curve, float | None]:
    """Read a curve from the file that a table names. With it comes the propellant mass, if the file is a motor's."""
    name = key.rpartition(".")[2]
    check_keys(table, ("file", *file_options(name)), key)
    path, options = file_and_options(table, file_options(name), key, folder)
    over = _read_axis(options.pop("over"), f"{key}.over") if "over" in options else None
    interpolation = pop_interpolation(options, key)
    with located(key):
        if path.suffix.lower() == table_archives.SUFFIX:
            return _read_archived_curve(path, interpolation, table.keys() - {"file", "interpolation"}), None
        if name in ("thrust", "isp") and "motor" not in options:
            from jaxflight.io.readers.deck import find_deck  # Like every reader, it loads when it is first used.

            if deck := find_deck(path, name, over=over, **options):
                return make_curve(deck.value, interpolation, deck.axes), None
        if name == "thrust" and over in (None, "time"):
            burn = readers.read_thrust(path, **options)
            return make_curve(burn.thrust, interpolation, {"time": burn.time}), burn.propellant_mass
        if name in ("drag", "lift") and over is None:
            grid = readers.read_coefficient(path, name, thinned=interpolation == "linear", **options)
            possible_axes = {"mach": grid.mach, "angle_of_attack": grid.angle_of_attack}
            axes = {axis: points for axis, points in possible_axes.items() if points is not None}
            return make_curve(grid.value, interpolation, axes), None

        # A column with the input's own name holds its values, unless `over` says that it is the axis.
        quantities = {axis: axis_unit for axis, axis_unit in AXES.items() if axis != name or axis == over}
        over = over or _USUAL_AXIS.get(name, "time")
        # The readers know these columns as "wind_speed" and "wind_direction". Their "speed" is the vehicle's.
        column_name = f"wind_{name}" if key.endswith(("wind.speed", "wind.direction")) else name
        rows = readers.read_schedule(path, unit, name=column_name, over=over, quantities=quantities, **options)
        return make_curve(rows.value, interpolation, {rows.over: rows.points}), None


def _read_archived_curve(path: Path, interpolation: str, other_keys: set[str]) -> Curve:
    if other_keys:
        raise InputError(f"{path} is a NumPy archive, which names its own quantities. Remove {min(other_keys)}.")
    axes = table_archives.read_archive(path)
    with located(path):
        if "value" not in axes or len(axes) == 1:
            raise InputError("it needs an array `value`, and one for each quantity, such as `altitude`.")
        value = axes.pop("value")
        for name, points in axes.items():
            _read_axis(name, "the name of an array")
            if not points.size:
                raise InputError(f"its array `{name}` is empty.")
        return make_curve(value, interpolation, axes)
