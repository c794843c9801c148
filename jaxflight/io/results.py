"""A flight as plain data and as files: SI units, with angles in degrees."""

import csv
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxflight.core.angles import written, written_unit
from jaxflight.core.errors import InputError, printable
from jaxflight.io.atomic import atomic_path, check_target
from jaxflight.io.kml import write_path
from jaxflight.io.track import Track
from jaxflight.simulation.results import Flight

if TYPE_CHECKING:
    import pandas

FORMAT = 1


def inert(text: str) -> str:
    """Text that neither a spreadsheet nor a terminal will obey."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _columns(flight: Flight) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The trajectory by column, and the units. Rows past the end of the flight repeat its last, and are dropped."""
    track = Track.of(flight)
    columns, units = {"time": track.values["time"], "phase": np.array(track.phases, object)[track.phase]}, {}
    for name, value in track.values.items():
        entry = track.catalog[name]
        labels = [f"{name}.{axis}" for axis in entry.axes] or [name]
        columns |= dict(zip(labels, written(value, entry.unit).reshape(-1, len(labels)).T, strict=True))
        units |= dict.fromkeys(labels, written_unit(entry.unit))
    return columns, units


def to_dataframe(flight: Flight) -> "pandas.DataFrame":
    """Give a trajectory as a table for pandas, which must be installed.

    Args:
        flight: One flight, flown with a trajectory.

    Returns:
        A row for each time, with the columns of a written file, so with angles in degrees. `attrs["units"]` has
        the unit of each column.

    Examples:
        >>> flight = jf.simulate(jf.load_example("capsule"), trajectory=True)
        >>> frame = jf.to_dataframe(flight)
        >>> print(round(frame["heading"][0]), frame.attrs["units"]["heading"])
        50 deg
    """
    columns, units = _columns(flight)
    try:
        import pandas
    except ModuleNotFoundError:
        raise ModuleNotFoundError("A DataFrame needs pandas: pip install pandas") from None
    frame = pandas.DataFrame(columns)
    frame.attrs["units"] = units
    return frame


def check_flight_path(path: str | os.PathLike) -> None:
    """Refuse a path that `write_flight` would, before time goes into the flight."""
    check_target(path)
    if Path(path).suffix.lower() not in (".csv", ".parquet", ".kml"):
        raise InputError(f"{path} must end in .kml, .csv or .parquet, which chooses the format.")


def write_flight(
    flight: Flight, path: str | os.PathLike, *, title: str | None = None, planet: str | None = None
) -> None:
    """Write a trajectory to a file, whole or not at all. Units are SI, with angles in degrees.

    Args:
        flight: One flight, flown with a trajectory.
        path: The file to write, whose suffix is .csv, .parquet or .kml.
        title: The name of a KML document.
        planet: The scenario's `planet.name`, for KML, as in `write_kml`.

    Examples:
        >>> flight = jf.simulate(jf.load_example("capsule"), trajectory=True)
        >>> jf.write_flight(flight, "flight.csv")
    """
    check_flight_path(path)
    if Path(path).suffix.lower() == ".kml":
        write_path(flight, path, title, planet)
        return
    columns, units = _columns(flight)
    with atomic_path(path) as temporary:
        if Path(path).suffix.lower() == ".csv":
            _write_csv(temporary, columns, units)
        else:
            _write_parquet(temporary, columns, units, str(flight.status))


def _write_csv(path: Path, columns: dict[str, np.ndarray], units: dict[str, str]) -> None:
    """One header row and no comments, so that any reader takes it with no options. So the version is a column."""
    rows, names = len(columns["time"]), {name: inert(name) for name in set(columns["phase"])}
    columns = columns | {"phase": np.array([names[name] for name in columns["phase"]], object)}
    columns["format"] = np.full(rows, FORMAT)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(inert(f"{name} ({units[name]})" if units.get(name) else name) for name in columns)
        for start in range(0, rows, 4096):
            writer.writerows(zip(*(each[start : start + 4096].tolist() for each in columns.values()), strict=True))


def _write_parquet(path: Path, columns: dict[str, np.ndarray], units: dict[str, str], status: str) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    fields = [
        pa.field(name, pa.float64(), metadata={"unit": units[name]}) if name in units else pa.field(name, pa.string())
        for name in columns
    ]
    about = {"format": FORMAT, "content": "trajectory", "status": status, "units": units}
    pq.write_table(pa.table(columns, pa.schema(fields, {"jaxflight": json.dumps(about)})), path)
