"""Thrust curves, from motor files and from tables."""

import difflib
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Unpack

import numpy as np

from jaxflight.core.errors import InputError, warn
from jaxflight.io.readers.motors import Motor, is_motor_file, is_xml, parse_rasp, parse_rocksim
from jaxflight.io.readers.names import THRUST, TIME, squash
from jaxflight.io.readers.rows import check_sweeps, sort_keeping_steps
from jaxflight.io.readers.source import TableOptions, read_table_text
from jaxflight.io.readers.table import TextTable
from jaxflight.io.units import quoted

_LATE_START = 0.5  # s; an igniter's delay is shorter.
_SLOWEST_EXHAUST = 20.0  # m/s, as impulse over propellant mass; grams taken for kilograms give about 2 m/s.
_IMPULSE_TOLERANCE = 0.01  # of the impulse that a file states
_MOST_LISTED_MOTORS = 10  # in a message
_LONGEST_LISTED_NAME = 60  # characters


@dataclass(frozen=True, eq=False)
class ThrustCurve:
    """The thrust of a motor as a file gives it.

    Attributes:
        time: The times in seconds. They never fall, and two equal ones make a step.
        thrust: The thrust in newtons. It is never negative, and is zero beyond the ends.
        propellant_mass: The mass of the propellant in kg, or None if the file does not say.
        name: The name of the motor.
    """

    time: np.ndarray
    thrust: np.ndarray
    propellant_mass: float | None
    name: str


def read_thrust(
    path: str | os.PathLike,
    *,
    motor: str | int | None = None,
    column: str | int | None = None,
    **options: Unpack[TableOptions],
) -> ThrustCurve:
    r"""Read a RASP or RockSim motor file, or a table of time and thrust.

    Args:
        path: A motor file, a text file or a workbook.
        motor: The motor to take from a file of several: its name, its maker and name, or its place from 1.
        column: The column of the thrust in a table, by name or counted from 1.
        **options: Those of every table, such as `units`, `lines` or `sheet`. `TableOptions` lists them.

    Returns:
        The thrust in newtons over time in seconds, with the propellant mass if the file gives it.

    Examples:
        >>> from pathlib import Path
        >>> from jaxflight.io.readers import read_thrust
        >>> _ = Path("motor.csv").write_text("time (s),thrust (kN)\n0,0\n0.1,1.5\n3,0\n")
        >>> read_thrust("motor.csv").thrust.tolist()
        [0.0, 1500.0, 0.0]
    """
    text = read_table_text(path, options)
    if not is_motor_file(path, text):
        if motor is not None:
            raise InputError(f"{path} is a table, with no named motors. Remove motor, or use column.")
        return _curve_of_table(TextTable(str(path), text, options), column, name=Path(path).stem)

    if column is not None or any(map(options.get, ("columns", "units", "lines"))):
        raise InputError(f"{path} is a motor file, whose layout is fixed. Remove column, columns, units and lines.")
    parse_motors = parse_rocksim if is_xml(text) else parse_rasp
    motors = parse_motors(text, str(path), options.get("decimal"))
    chosen = _choose_motor(motors, motor, str(path))
    if is_xml(text):
        chosen = _sort_by_time(chosen, str(path))
    return _curve_of_motor(chosen, str(path), name=chosen.name or Path(path).stem)


def _curve_of_table(table: TextTable, column: str | int | None, name: str) -> ThrustCurve:
    time_index = table.find(TIME)
    thrust_index = table.choose(column, THRUST)
    time_index, thrust_index = table.complete_pair(time_index, thrust_index, TIME, THRUST)
    time = table.read(time_index, TIME)
    thrust = table.read(thrust_index, THRUST)
    table.check_units_were_used()
    check_sweeps(table, time_index, time, thrust, np.arange(len(time)))
    time, thrust = _clean_curve(time, thrust, table.line_numbers, table.path)

    about_start = f"{table.path}: the curve starts at {time[0]:g} s"
    if time[0] > _LATE_START:
        warn(f"{about_start}, so there is no thrust for that long after its phase begins.")
    elif time[0] < 0 and np.any(thrust[time <= 0] > 0):
        warn(f"{about_start}. It is shifted to start at 0, so that no impulse is lost.")
        time = time - time[0]
    return ThrustCurve(time, thrust, None, name)


def _curve_of_motor(motor: Motor, path: str, name: str) -> ThrustCurve:
    if not motor.rows:
        raise InputError(f"{path}, line {motor.line}: the motor has no rows of time and thrust.")
    lines, time, thrust = map(np.array, zip(*motor.rows, strict=True))
    goes_back = np.diff(time, prepend=0) < 0
    if goes_back.any():
        line = lines[np.argmax(goes_back)]
        raise InputError(f"{path}, line {line}: time goes back. In a motor file it rises from 0.")
    if time[0] > 0:  # The formats leave out the point (0, 0).
        lines = np.r_[lines[0], lines]
        time = np.r_[0, time]
        thrust = np.r_[0, thrust]
    time, thrust = _clean_curve(time, thrust, lines, path)

    mass = motor.propellant_mass or None  # Some programs write 0 for "not known".
    impulse = np.trapezoid(thrust, time)
    if mass is not None and not 0 < mass * _SLOWEST_EXHAUST < impulse:
        raise InputError(
            f"{path}, line {motor.line}: a propellant mass of {mass:g} kg does not suit the impulse of "
            f"{impulse:g} N s. A .eng file gives it in kg, and a .rse file in grams."
        )
    return ThrustCurve(time, thrust, mass, name)


def _clean_curve(time: np.ndarray, thrust: np.ndarray, lines: np.ndarray, path: str) -> tuple[np.ndarray, np.ndarray]:
    """Sort a curve by time and raise negative thrust to zero. One with no impulse is refused."""
    if np.ptp(time) == 0:
        raise InputError(f"{path}, line {lines[0]}: a thrust curve needs rows at two times, or it has no duration.")
    clean_time, clean_thrust = sort_keeping_steps(time, np.maximum(thrust, 0.0))
    if not np.trapezoid(clean_thrust, clean_time) > 0:
        raise InputError(f"{path}: the thrust is never above zero.")
    is_negative = thrust < 0
    if is_negative.any():
        warn(
            f"{path}, line {lines[np.argmax(is_negative)]}: negative thrust counts as zero "
            f"({is_negative.sum()} rows, down to {thrust.min():.4g} N)."
        )
    return clean_time, clean_thrust


def _sort_by_time(motor: Motor, path: str) -> Motor:
    """Sort the rows of a RockSim motor, since published files have some out of order.

    The impulse that such a file states shows that sorting is right. Where it does not, there is a warning.
    """
    rows = sorted(motor.rows, key=lambda row: row.time)
    if rows == motor.rows:
        return motor
    time = [0.0, *(row.time for row in rows)]
    thrust = [0.0, *(row.thrust for row in rows)]
    impulse = np.trapezoid(thrust, time)
    if motor.impulse is None or abs(impulse - motor.impulse) > _IMPULSE_TOLERANCE * motor.impulse:
        first_moved = next(new for old, new in zip(motor.rows, rows, strict=True) if old != new)
        warn(f"{path}, line {first_moved.line}: time goes back. The rows are sorted by time.")
    return replace(motor, rows=rows)


def _choose_motor(motors: list[Motor], choice: str | int | None, path: str) -> Motor:
    """Give the motor that the key `motor` chooses. Without that key, the file must have only one."""
    if not motors:
        raise InputError(f"{path} holds no motor: it has no rows.")
    matches = motors if choice is None else _match_motors(motors, choice)
    if len(matches) == 1:
        return matches[0]
    if matches and choice is not None:
        places = []
        for motor in matches[:_MOST_LISTED_MOTORS]:
            full_name = f"{motor.maker} {motor.name}".strip()
            places.append(f"{motors.index(motor) + 1} for {quoted(full_name)}")
        raise InputError(
            f"{path}, lines {matches[0].line} and {matches[1].line}: {len(matches)} motors are named {quoted(choice)}. "
            f"Set motor to the maker and the name, or to the place in the file: {', '.join(places)}."
        )
    problem = f"holds {len(motors)} motors" if choice is None else f"has no motor {quoted(choice)}"
    examples = ", ".join(map(quoted, _suggest_names(motors, choice)))
    raise InputError(f"{path} {problem}. Set motor to a place from 1, or a name such as {examples}.")


def _match_motors(motors: list[Motor], choice: str | int) -> list[Motor]:
    """List the motors that a choice may mean: as a name, or else as a place, or else as a maker and a name."""
    text = str(choice).strip().casefold()
    by_name = [] if type(choice) is int else [motor for motor in motors if motor.name.casefold() == text]
    by_place = [motor for place, motor in enumerate(motors, start=1) if str(place) == text]
    return by_name or by_place or [motor for motor in motors if _is_maker_and_name(text, motor)]


def _is_maker_and_name(text: str, motor: Motor) -> bool:
    """Say whether a text is a motor's maker and its name, in either order. Files shorten the maker: "ES" is Estes."""
    text = squash(text)
    name = squash(motor.name)
    maker = squash(motor.maker)
    without_name = {text.removeprefix(name), text.removesuffix(name)} - {text, ""}
    return bool(maker) and any(rest.startswith(maker) or maker.startswith(rest) for rest in without_name)


def _suggest_names(motors: list[Motor], choice: str | int | None) -> list[str]:
    """List the names of the motors. Of many, list those nearest to the choice."""
    names = [motor.name[:_LONGEST_LISTED_NAME] for motor in motors]
    if not choice or len(names) <= _MOST_LISTED_MOTORS:
        return names[:_MOST_LISTED_MOTORS]
    wanted = str(choice)[:_LONGEST_LISTED_NAME].upper()
    return difflib.get_close_matches(wanted, names, n=_MOST_LISTED_MOTORS, cutoff=0)
