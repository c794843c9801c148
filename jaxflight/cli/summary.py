"""A flight's report, for people."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxflight.cli.answer import print_table
from jaxflight.core.errors import printable

_FINALS = ("time", "altitude", "latitude", "longitude", "speed", "flight_path_angle", "heading", "downrange")
_PEAKS = ("altitude", "speed", "mach", "dynamic_pressure", "load", "heat_rate")
_ROWS = (*_FINALS, "crossrange", "mass", "rail_exit_speed", *_PEAKS[2:], "heat_load")
_LANDING = ("time", "latitude", "longitude", "downrange", "speed")
_ORBIT = ("apoapsis", "periapsis", "inclination")


def figure(value: float | None, unit: str = "") -> str:
    """About six digits, with no exponent and no rounding noise about zero."""
    if value is None or not math.isfinite(value):
        return "-" if value is None else str(value)
    places = 5 if unit == "deg" else min(3, max(0, 5 - math.floor(math.log10(abs(value) or 1))))
    return f"{value:z.{places}f}"


def print_flight(report: Mapping[str, Any], leading: Sequence[tuple[str, float, str]] = ()) -> None:
    """`report` is that of `reports.flight_report`. The `leading` figures come first, each with its name and unit."""
    if leading:
        print_table([(name, figure(value), unit) for name, value, unit in leading], "<>")
        print()
    final, peak, units = report["final"], report["peak"], report["units"]
    outcome = f"ended by {report['ended_by']}" if report["status"] == "ok" else "failed. Its last values"
    print(printable(f"The flight {outcome}:"), end="\n\n")
    in_orbit = (final.get("periapsis") or 0) > 0 or (final.get("eccentricity") or 1) < 0.5
    rows = [
        (name, figure(final[name], units[name]), figure(peak.get(name)) if name in _PEAKS else "", units[name])
        for name in (*_ROWS, *_ORBIT * in_orbit)
        if final.get(name) is not None
    ]
    print_table([("", "final", "peak", ""), *rows], "<>>")
    if len(report["phases"]) + len(report["phases_not_reached"]) > 1:
        columns = ("time", "altitude", "speed", "mass")
        rows = [
            (phase["name"], phase["ended_by"], *(figure(phase["final"].get(name)) for name in columns))
            for phase in report["phases"]
        ]
        rows += [(name, "not reached", *[""] * len(columns)) for name in report["phases_not_reached"]]
        print()
        print_table([("phase", "ended by", *(f"{name} ({units.get(name)})" for name in columns)), *rows], "<<>>>>")
    if bodies := {phase["name"]: phase["released"] for phase in report["phases"] if "released" in phase}:
        rows = [
            (name, body["ended_by"], *(figure(body["final"][key], units[key]) for key in _LANDING))
            for name, body in bodies.items()
        ]
        print()
        print_table([("released in", "ended by", *(f"{key} ({units[key]})" for key in _LANDING)), *rows], "<<>>>>>")
