"""A flight or another table of results as plain data and as files: SI units, with angles in degrees."""

import csv
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxflight.core.angles import written, written_unit
from jaxflight.core.errors import InputError, printable
from jaxflight.io.atomic import atomic_path, check_target
from jaxflight.io.kml import write_flight_kml
from jaxflight.io.track import Track
from jaxflight.simulation.results import Flight

if TYPE_CHECKING:
    import pandas

FORMAT = 1
_FORMULA_STARTS = ("=", "+", "-", "@")
_CSV_BATCH_ROWS = 4096  # Only this many rows at a time become Python objects.


def inert(text: str) -> str:
    """Escape a text so that a spreadsheet cannot run it as a formula, nor a terminal as a control code."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def _columns_and_units(flight: Flight) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Give the trajectory by column, and the unit of each column of numbers. A vector has a column for each axis."""
    track = Track.of(flight)
    phase_names = np.array(track.phases, object)
    columns = {"time": track.values["time"], "phase": phase_names[track.phase]}
    units = {}
    for name, values in track.values.items():
        quantity = track.catalog[name]
        labels = [f"{name}.{axis}" for axis in quantity.axes] or [name]
        by_axis = written(values, quantity.unit).reshape(-1, len(labels)).T
        for label, column in zip(labels, by_axis, strict=True):
            columns[label] = column
            units[label] = written_unit(quantity.unit)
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
    return as_dataframe(*_columns_and_units(flight))


def as_dataframe(columns: dict[str, np.ndarray], units: dict[str, str]) -> "pandas.DataFrame":
    """Give some columns as a table for pandas, with their units in its `attrs`."""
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
    suffix = Path(path).suffix.lower()
    if suffix == ".kml":
        write_flight_kml(flight, path, title, planet)
        return
    write_table(path, *_columns_and_units(flight), content="trajectory", status=str(flight.status))


def check_table_path(path: str | os.PathLike) -> None:
    """Refuse a path that `write_table` cannot write, before time goes into the table."""
    check_target(path)
    if Path(path).suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path} must end in .csv or .parquet, which chooses the format.")


def write_table(
    path: str | os.PathLike, columns: dict[str, np.ndarray], units: dict[str, str], *, content: str, status: str
) -> None:
    """Write a .csv or .parquet file, whole or not at all.

    A column that has no entry in `units` holds texts, and a masked number is left empty. Parquet also keeps the kind of
    the `content`, and its `status`.
    """
    with atomic_path(path) as temporary:
        if Path(path).suffix.lower() == ".csv":
            _write_csv(temporary, columns, units)
        else:
            _write_parquet(temporary, columns, units, content, status)


def _write_csv(path: Path, columns: dict[str, np.ndarray], units: dict[str, str]) -> None:
    """Write one header row and no comments, so that any reader takes the file with no options.

    That leaves only a column to state the version of the format.
    """
    row_count = len(next(iter(columns.values())))
    columns = {name: column if name in units else _inert_column(column) for name, column in columns.items()}
    columns["format"] = np.full(row_count, FORMAT)
    headings = [f"{name} ({units[name]})" if units.get(name) else name for name in columns]
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(inert, headings))
        for start in range(0, row_count, _CSV_BATCH_ROWS):
            batch = [column[start : start + _CSV_BATCH_ROWS].tolist() for column in columns.values()]
            writer.writerows(zip(*batch, strict=True))


def _inert_column(texts: np.ndarray) -> np.ndarray:
    inert_texts = {text: inert(text) for text in set(texts)}
    return np.array([inert_texts[text] for text in texts], object)


def _write_parquet(
    path: Path, columns: dict[str, np.ndarray], units: dict[str, str], content: str, status: str
) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    fields = []
    for name in columns:
        if name in units:
            fields.append(pa.field(name, pa.float64(), metadata={"unit": units[name]}))
        else:
            fields.append(pa.field(name, pa.string()))
    metadata = {"format": FORMAT, "content": content, "status": status, "units": units}
    schema = pa.schema(fields, {"jaxflight": json.dumps(metadata)})
    pq.write_table(pa.table(columns, schema), path)
