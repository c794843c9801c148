"""One input's value: a number, a list, a table over quantities, a polynomial or a user's file."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from jaxflight import limits
from jaxflight.core.curves import INTERPOLATIONS, Polynomial, Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import Input
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.io import readers
from jaxflight.io.scenario.document import check_keys, located
from jaxflight.io.scenario.polynomials import read_coefficients
from jaxflight.io.units import quoted, to_si
from jaxflight.scenario.paths import check_value

TABLE_OPTIONS = ("columns", "units", "decimal", "encoding", "lines", "sheet")
AXES = {name: entry.unit for name, entry in QUANTITIES.items() if not entry.axes}
_INTERPOLATION = Input("choice", "", choices=INTERPOLATIONS)
# What a file with no header is over, where that is not time.
_USUAL_AXIS = {
    **dict.fromkeys(("north", "east", "speed", "direction", "density_scale"), "altitude"),
    **dict.fromkeys(("induced_drag", "drag_area"), "mach"),
}


def read_value(raw: Any, spec: Input, key: str, folder: Path) -> Any:
    """Any input but a part, in SI and within its range."""
    if spec.kind == "curves":
        if not isinstance(raw, list):
            raise InputError(f"{key} takes a list, with a number or a table for each component.")
        return tuple(
            read_value(each, Input("curve", "", spec.unit), f"{key}.{i}", folder) for i, each in enumerate(raw)
        )
    if spec.kind == "curve" and isinstance(raw, dict):
        value = _read_curve(raw, spec.unit, key, folder)
    elif spec.kind in ("flag", "choice"):
        value = raw.strip() if isinstance(raw, str) else raw
    elif spec.kind == "array":
        value = read_array(raw, spec.unit, key)
    else:
        value = to_si(raw, spec.unit, key, bare_angle=key.endswith("planet.rotation_rate"))
    value = spec.convert(value)
    if spec.kind == "integer" and not float(value).is_integer():
        raise InputError(f"{key} = {quoted(raw)} must be a whole number.")
    check_value(key, value, spec)
    return value


def read_array(raw: Any, unit: str, key: str) -> np.ndarray:
    """A number, a list of numbers, or a list of such lists."""
    if not isinstance(raw, list):
        return np.asarray(to_si(raw, unit, key))
    is_grid = bool(raw) and all(isinstance(row, list) for row in raw)
    rows = raw if is_grid else [raw]
    if len({len(row) for row in rows}) > 1:
        raise InputError(f"{key} has rows that differ in length.")
    if not rows[0]:
        raise InputError(f"{key} is empty. It needs at least one number.")
    if len(rows) * len(rows[0]) > limits.TABLE_ROWS:
        raise InputError(f"{key} has more than the limit of {limits.TABLE_ROWS:,} values.")

    def number(each: Any) -> float:
        is_plain = type(each) is float and math.isfinite(each) and "rad" not in unit
        return each if is_plain else to_si(each, unit, key)

    numbers = np.array([[number(each) for each in row] for row in rows])
    return numbers if is_grid else numbers[0]


def rising_order(points: np.ndarray) -> np.ndarray:
    """Rows written from the top down are reversed whole, so that a step keeps its sense."""
    if points[0] > points[-1] and (points[1:] <= points[:-1]).all():
        return np.arange(len(points))[::-1]
    return np.argsort(points, kind="stable")


def curve_of(value: np.ndarray, interpolation: str = "linear", **axes: np.ndarray) -> Any:
    """A table, or the constant that a single row stands for."""
    if value.size == 1 and all(points.size == 1 for points in axes.values()):
        return np.float64(value.item())
    if value.ndim and value.shape == tuple(points.size if points.ndim == 1 else -1 for points in axes.values()):
        orders = [rising_order(points) for points in axes.values()]
        value = value[np.ix_(*orders)]
        axes = {name: points[order] for (name, points), order in zip(axes.items(), orders, strict=True)}
    return Table(value=value, interpolation=interpolation, **axes)


def _read_curve(table: dict[str, Any], unit: str, key: str, folder: Path) -> Any:
    if "file" in table:
        return read_curve_file(table, unit, key, folder)[0]
    if "polynomial" in table:
        check_keys(table, ("polynomial", "over"), key)
        over = _axis(table.get("over", "angle_of_attack"), f"{key}.over")
        terms = read_coefficients(table["polynomial"], unit, over, key)
        with located(key):
            return Polynomial(terms, over)
    check_keys(table, ("value", "file", "polynomial", "interpolation", *AXES), key)
    interpolation = interpolation_of(table, key)
    table = {name: raw for name, raw in table.items() if name != "interpolation"}
    if "value" not in table or len(table) not in (2, 3):
        raise InputError(
            f"{key}: a table needs `value` and one or two quantities, such as {{ mach = [0, 2], value = [0.4, 0.7] }}."
        )
    columns = {name: read_array(raw, AXES.get(name, unit), f"{key}.{name}") for name, raw in table.items()}
    with located(key):
        return curve_of(interpolation=interpolation, **columns)


def interpolation_of(table: dict[str, Any], key: str) -> str:
    return read_value(table.get("interpolation", "linear"), _INTERPOLATION, f"{key}.interpolation", Path())


def _axis(name: Any, key: str) -> str:
    check_value(key, name, Input("choice", "", choices=tuple(AXES)))
    return name


def file_options(name: str) -> tuple[str, ...]:
    """The keys that may stand beside `file`, for the input of that name."""
    return ("column", "over", "interpolation", *TABLE_OPTIONS, *(["motor"] if name == "thrust" else []))


def file_and_options(table: dict[str, Any], known: tuple[str, ...], key: str, folder: Path) -> tuple[Path, Any]:
    """The path under `file`, and those of the `known` options that the table has."""
    options = {name: table[name] for name in known if name in table}
    for name, raw in ({"file": table["file"]} | options).items():
        is_place = name in ("column", "motor", "sheet")
        is_text = name in ("file", "encoding", "decimal", "over")
        if (is_text or (is_place and type(raw) is not int)) and not (isinstance(raw, str) and raw):
            raise InputError(f"{key}.{name} takes a text in quotes, not {quoted(raw)}.")
    # A scenario written on Windows should work anywhere.
    return folder / table["file"].replace("\\", "/"), options


def read_curve_file(table: dict[str, Any], unit: str, key: str, folder: Path) -> tuple[Any, float | None]:
    """The curve, and the propellant mass if the file is a motor's."""
    name = key.rpartition(".")[2]
    check_keys(table, ("file", *file_options(name)), key)
    path, options = file_and_options(table, file_options(name), key, folder)
    over = _axis(options.pop("over"), f"{key}.over") if "over" in options else None
    joined = interpolation_of(options, key)
    options.pop("interpolation", None)
    with located(key):
        if name == "thrust" and over in (None, "time"):
            burn = readers.read_thrust(path, **options)
            return curve_of(burn.thrust, joined, time=burn.time), burn.propellant_mass
        if name in ("drag", "lift") and over is None:
            grid = readers.read_coefficient(path, name, thinned=joined == "linear", **options)
            axes = {"mach": grid.mach, "angle_of_attack": grid.angle_of_attack}
            axes = {axis: points for axis, points in axes.items() if points is not None}
            return curve_of(grid.value, joined, **axes), None
        others = {axis: own for axis, own in AXES.items() if axis != name or axis == over}
        over = over or _USUAL_AXIS.get(name, "time")
        name = f"wind_{name}" if key.endswith(("wind.speed", "wind.direction")) else name
        rows = readers.read_schedule(path, unit, name=name, over=over, quantities=others, **options)
        return curve_of(rows.value, joined, **{rows.over: rows.points}), None
