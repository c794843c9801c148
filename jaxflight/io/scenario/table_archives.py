"""A table as a NumPy archive (`.npz`), for one that is too large to be written out in a scenario file.

The archive has an array for each quantity, in the order of the axes, and the array `value`. All are in SI units and
radians. An archive that `save` writes is named after its contents, so a scenario's text changes whenever they do.
"""

import hashlib
import zipfile
import zlib
from pathlib import Path

import jax
import numpy as np

from jaxflight import limits
from jaxflight.core.curves import MOST_AXES, Table
from jaxflight.core.errors import InputError
from jaxflight.io.atomic import atomic_path
from jaxflight.io.reads import note_read
from jaxflight.io.units import quoted
from jaxflight.scenario import paths
from jaxflight.scenario.scenario import Scenario

SUFFIX = ".npz"
# Five fields of this many values, as weather has, take about half of the bytes that a scenario file may have.
_MOST_WRITTEN_FIELD_VALUES = 12_000
_DIGITS_OF_NAME = 16
_LARGEST_ARCHIVE = 8 * (limits.TABLE_VALUES + MOST_AXES * limits.TABLE_ROWS)  # bytes, once unpacked
_UNREADABLE = (ValueError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error)


def needs_archive(value: object) -> bool:
    """Say whether an input is a table that is too large to be written out."""
    if type(value) is not Table:
        return False
    return value.value.size > (_MOST_WRITTEN_FIELD_VALUES if value.is_field else limits.TABLE_ROWS)


def archive_name(table: Table) -> str:
    """Name a table's archive. The underscore makes readers of Parquet pass over it in a campaign's folder."""
    digest = hashlib.sha256()
    for name, numbers in _arrays_of(table).items():
        digest.update(f"{name} {numbers.shape}".encode())
        digest.update(numbers.data)
    return f"_table-{digest.hexdigest()[:_DIGITS_OF_NAME]}{SUFFIX}"


def _arrays_of(table: Table) -> dict[str, np.ndarray]:
    arrays = dict(zip(table.over, table.points, strict=True)) | {"value": table.value}
    return {name: np.ascontiguousarray(numbers, "<f8") for name, numbers in arrays.items()}


def write_archives(scenario: Scenario, folder: Path) -> None:
    """Write each table that the text of a scenario names, and does not hold."""
    nodes = jax.tree.leaves([scenario, *paths.in_force(scenario)], is_leaf=needs_archive)
    tables = {id(node): node for node in nodes if needs_archive(node)}
    for table in tables.values():
        with atomic_path(folder / archive_name(table)) as temporary:
            np.savez(temporary, **_arrays_of(table))  # pyright: ignore[reportArgumentType]


def read_archive(path: Path) -> dict[str, np.ndarray]:
    """Give the arrays of an archive by their names, in their order."""
    try:
        if not path.is_file():
            raise InputError(f"{path} is not there. A scenario needs its tables beside it.")
        note_read(path)
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LARGEST_ARCHIVE:
                raise InputError(f"{path} has more than the limit of {limits.TABLE_VALUES:,} values.")
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: np.asarray(archive[name]) for name in archive.files}
    except InputError:
        raise
    except (OSError, *_UNREADABLE) as error:
        raise InputError(f"{path} cannot be read as a NumPy archive: {quoted(str(error))}.") from None
    for name, numbers in arrays.items():
        if numbers.dtype.kind not in "fiu" or not np.isfinite(numbers).all():
            raise InputError(f"{path}: its array {quoted(name)} must hold only finite numbers.")
    return {name: np.asarray(numbers, float) for name, numbers in arrays.items()}
