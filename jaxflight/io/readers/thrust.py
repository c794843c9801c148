"""Thrust curves, from motor files and from tables."""

import difflib
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Unpack

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.io.readers.motors import Motor, is_rasp, parse_rasp, parse_rocksim
from jaxflight.io.readers.names import THRUST, TIME
from jaxflight.io.readers.rows import with_steps
from jaxflight.io.readers.table import Table, TableOptions, check_options, warn
from jaxflight.io.text import read_text
from jaxflight.io.units import quoted

_LATE_START = 0.5  # s; an igniter's delay is shorter.
_SLOWEST_EXHAUST = 20.0  # m/s; grams taken for kilograms give about 2.


@dataclass(frozen=True, eq=False)
class ThrustCurve:
    """Times never fall, and two equal ones make a step. Thrust is never negative, and is zero beyond the ends."""

    time: np.ndarray
    thrust: np.ndarray
    propellant_mass: float | None
    name: str


def read_thrust(
    path: str | os.PathLike,
    *,
    motor: str | None = None,
    column: str | int | None = None,
    **options: Unpack[TableOptions],
) -> ThrustCurve:
    """Read a RASP or RockSim motor file, or a table of time and thrust. `motor` names one of several in a file."""
    check_options(path, options)
    text, where, stem = read_text(path, encoding=options.get("encoding")), str(path), Path(path).stem
    is_xml = re.match(r"\s*(```\w*\s*)?<", text)
    if is_xml or Path(path).suffix.lower() == ".eng" or is_rasp(text):
        if column is not None or options.get("columns") or options.get("units"):
            raise InputError(f"{path} is a motor file, whose layout is fixed. Remove column, columns and units.")
        motors = (parse_rocksim if is_xml else parse_rasp)(text, where, options.get("decimal"))
        return _from_motor(_choose(motors, motor, where), where, stem)
    if motor is not None:
        raise InputError(f"{path} is a table, with no named motors. Remove motor, or use column.")

    table = Table(where, text, options)
    time_index, index = table.pair(table.find(TIME), table.choose(column, THRUST), TIME, THRUST)
    time, thrust = table.values(time_index, TIME), table.values(index, THRUST)
    table.check_units_were_used()
    time, thrust = _curve(time, thrust, table.lines, where)
    if time[0] > _LATE_START:
        warn(f"{path}: the curve starts at {time[0]:g} s, so there is no thrust for that long after its phase begins.")
    elif time[0] < 0 and np.any(thrust[time <= 0] > 0):
        warn(f"{path}: the curve starts at {time[0]:g} s. It is shifted to start at 0, so that no impulse is lost.")
        time = time - time[0]
    return ThrustCurve(time, thrust, None, stem)


def _choose(motors: list[Motor], name: str | None, path: str) -> Motor:
    if not motors:
        raise InputError(f"{path} holds no motor: it has no rows.")
    found = [motor for motor in motors if name is None or motor.name.casefold() == str(name).strip().casefold()]
    if len(found) == 1:
        return found[0]
    if found and name is not None:
        lines = f"lines {found[0].line} and {found[1].line}"
        raise InputError(f"{path}, {lines}: two motors are named {quoted(name)}. Rename or delete one.")
    choices = [motor.name[:60] for motor in motors]
    if len(choices) > 10:
        choices = difflib.get_close_matches(str(name)[:60].upper(), choices, n=10, cutoff=0) if name else choices[:10]
    problem = f"holds {len(motors)} motors" if name is None else f"has no motor {quoted(name)}"
    raise InputError(f"{path} {problem}. Set motor to a name, such as {', '.join(map(quoted, choices))}.")


def _from_motor(motor: Motor, path: str, stem: str) -> ThrustCurve:
    if not motor.rows:
        raise InputError(f"{path}, line {motor.line}: the motor has no rows of time and thrust.")
    lines, time, thrust = map(np.array, zip(*motor.rows, strict=True))
    if (falls := np.diff(time, prepend=0) < 0).any():
        raise InputError(f"{path}, line {lines[np.argmax(falls)]}: time goes back. In a motor file it rises from 0.")
    if time[0] > 0:  # The formats leave out the point (0, 0).
        lines, time, thrust = np.r_[lines[0], lines], np.r_[0, time], np.r_[0, thrust]
    time, thrust = _curve(time, thrust, lines, path)
    mass = motor.propellant_mass or None  # Some programs write 0 for "not known".
    if mass is not None and not 0 < mass * _SLOWEST_EXHAUST < np.trapezoid(thrust, time):
        raise InputError(
            f"{path}, line {motor.line}: a propellant mass of {mass:g} kg does not suit the impulse of "
            f"{np.trapezoid(thrust, time):g} N s. A .eng file gives it in kg, and a .rse file in grams."
        )
    return ThrustCurve(time, thrust, mass, motor.name or stem)


def _curve(time: np.ndarray, thrust: np.ndarray, lines: np.ndarray, path: str) -> tuple[np.ndarray, np.ndarray]:
    if np.ptp(time) == 0:
        raise InputError(f"{path}, line {lines[0]}: a thrust curve needs rows at two times, or it has no duration.")
    curve = with_steps(time, np.maximum(thrust, 0.0))
    if not np.trapezoid(curve[1], curve[0]) > 0:
        raise InputError(f"{path}: the thrust is never above zero.")
    if (negative := thrust < 0).any():
        warn(
            f"{path}, line {lines[np.argmax(negative)]}: negative thrust counts as zero "
            f"({negative.sum()} rows, down to {thrust.min():.4g} N)."
        )
    return curve
