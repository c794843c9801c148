"""The tables in which a flight is summed up: its last values and peaks, and where its phases and bodies end."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxflight.core.tables import Label, Measure, ResultTable, Row, UnitPlace

_FINALS = (
    *("time", "altitude", "latitude", "longitude", "speed", "flight_path_angle", "heading", "downrange", "crossrange"),
    *("miss_distance", "mass", "rail_exit_speed", "mach", "dynamic_pressure", "load", "heat_rate", "heat_load"),
)
_PEAKS = ("altitude", "speed", "mach", "dynamic_pressure", "load", "heat_rate")
_ORBIT = ("apoapsis", "periapsis", "inclination")
_PHASE_COLUMNS = ("time", "altitude", "speed", "mass")
_BODY_COLUMNS = ("time", "latitude", "longitude", "downrange", "speed")
# A path that is rounder than this is shown as an orbit, even though it meets the ground.
_ORBITAL_ECCENTRICITY = 0.5

Measures = Mapping[str, Measure]


class LegEnd(NamedTuple):
    """How a phase or a released body ended, and its last values."""

    ended_by: str
    final: Measures


def values_table(outcome: str, final: Measures, peak: Measures) -> ResultTable:
    """Make the table of the last values and the peaks. The `outcome` goes on from the words "The flight"."""
    names = (*_FINALS, *_ORBIT) if _is_in_orbit(final) else _FINALS
    rows: list[Row] = []
    for name in names:
        if name in final:
            peak_cell = peak.get(name, Measure(None)) if name in _PEAKS else ""
            rows.append((Label(name), final[name], peak_cell))
    return ResultTable(
        "At the end, and peaks", rows, ("", "final", "peak"), UnitPlace.AFTER_ROW, heading=f"The flight {outcome}:"
    )


def _is_in_orbit(final: Measures) -> bool:
    if "periapsis" in final and np.asarray(final["periapsis"].value) > 0:
        return True
    return "eccentricity" in final and bool(np.asarray(final["eccentricity"].value) < _ORBITAL_ECCENTRICITY)


def phases_table(ends: Mapping[str, LegEnd | None]) -> ResultTable:
    """Make the table of the phases, in which None stands for one that was not reached."""
    table = _ends_table("Where each phase ends", "phase", ends, _PHASE_COLUMNS)
    # In a terminal, a single phase would only repeat the lines above it.
    return table if len(ends) > 1 else table._replace(in_words=())


def bodies_table(ends: Mapping[str, LegEnd]) -> ResultTable:
    """Make the table of the released bodies, by the names of their phases."""
    return _ends_table("Where each released body ends", "released in", ends, _BODY_COLUMNS)


def _ends_table(title: str, noun: str, ends: Mapping[str, LegEnd | None], columns: Sequence[str]) -> ResultTable:
    rows: list[Row] = []
    for name, end in ends.items():
        if end is None:
            rows.append((name, "not reached", *("" for _ in columns)))
        else:
            rows.append((name, end.ended_by, *(end.final.get(column, Measure(None)) for column in columns)))
    return ResultTable(title, rows, (noun, "ended by", *columns), UnitPlace.IN_HEADER, heading="")
