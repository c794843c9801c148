"""A campaign's folder holds its rows in Parquet files, called parts, and a manifest that says what was flown.

Part n holds the samples from n times `part_rows` on. It appears whole or not at all, so a killed run can resume.
"""

import contextlib
import dataclasses
import errno
import json
import math
import os
import shutil
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxflight.core.angles import from_written, written, written_unit
from jaxflight.core.errors import InputError, warn
from jaxflight.io.atomic import atomic_path
from jaxflight.montecarlo.design import Rows
from jaxflight.montecarlo.manifest import FORMAT, Manifest, describe_column
from jaxflight.montecarlo.names import LOCK, MANIFEST, PART
from jaxflight.uncertainties.columns import Column

_READERS = 2  # threads


@dataclasses.dataclass(frozen=True)
class Folder:
    """The parts of one campaign, each a Parquet file with its angles in degrees."""

    path: Path
    manifest: Manifest

    def _file(self, start: int) -> Path:
        return self.path / f"part-{start // self.manifest.part_rows:06d}.parquet"

    def write(self, part: range, rows: Rows) -> None:
        """Store the rows of some samples. Those that start within a part follow the rows that it has."""
        start = part.start - part.start % self.manifest.part_rows
        table = self._make_table(start, rows)
        if start < part.start:
            with self._open_part(start) as file:
                table = pa.concat_tables([file.read(use_threads=False).cast(table.schema), table])
        texts = [name for name in self.manifest.columns if rows[name].dtype == object]
        with atomic_path(self._file(start)) as temporary, temporary.open("wb") as file:
            pq.write_table(table, file, use_dictionary=texts, write_page_checksum=True)  # pyright: ignore

    def _make_table(self, start: int, rows: Rows) -> pa.Table:
        columns = self.manifest.columns
        arrays = [_as_arrow_array(rows[name], column) for name, column in columns.items()]
        fields = [
            pa.field(name, array.type, metadata=_field_metadata(column))
            for (name, column), array in zip(columns.items(), arrays, strict=True)
        ]
        units = {name: written_unit(column.unit) for name, column in columns.items() if column.role != "label"}
        about = {"format": FORMAT, "content": "campaign", "id": self.manifest.id, "start": start, "units": units}
        return pa.Table.from_arrays(arrays, schema=pa.schema(fields, {"jaxflight": json.dumps(about)}))

    @contextlib.contextmanager
    def _open_part(self, start: int) -> Iterator[pq.ParquetFile]:
        """Open the part that starts at a sample. Any failure to read it, in the caller too, is taken for damage."""
        path = self._file(start)
        try:
            with pa.OSFile(os.fspath(path)) as file:
                parquet = pq.ParquetFile(file, page_checksum_verification=True, pre_buffer=False)
                about = json.loads((parquet.metadata.metadata or {}).get(b"jaxflight", "{}"))
                if (about.get("id"), about.get("start")) != (self.manifest.id, start):
                    raise InputError(f"{path} is not a part of this campaign. Move it away.")
                yield parquet
        except InputError:
            raise
        except (OSError, pa.ArrowException, ValueError, KeyError) as error:
            raise _Damaged(
                f"{path} cannot be read ({str(error).strip()}). Run the campaign again to mend it."
            ) from None

    def read(self, part: range, names: Sequence[str]) -> Rows:
        rows = {}
        with self._open_part(part.start) as file:
            table = file.read(list(names), use_threads=False)
            for name in names:
                column = self.manifest.columns[name]
                stored = table[name]
                array = stored.chunk(0) if stored.num_chunks == 1 else stored.combine_chunks()
                values = (array.flatten() if column.shape else array).to_numpy(zero_copy_only=False)
                rows[name] = from_written(values.reshape(-1, *column.shape)[: len(part)], column.unit)
        return rows

    def read_each(self, parts: Iterable[range], names: Sequence[str]) -> Iterator[Rows]:
        """Yield the rows of some parts in order. Other threads read the next few while the caller works on one."""
        with ThreadPoolExecutor(_READERS) as readers:
            readings: deque[Future[Rows]] = deque()
            for part in parts:
                readings.append(readers.submit(self.read, part, names))
                if len(readings) > _READERS:
                    yield readings.popleft().result()
            while readings:
                yield readings.popleft().result()

    def find_parts(self, mend: bool = False) -> list[range]:
        """Give the samples of each stored part. With `mend`, a part that is damaged anywhere has none."""
        parts = []
        for match in filter(None, map(PART.fullmatch, _list_names(self.path))):
            start = int(match[1]) * self.manifest.part_rows
            try:
                with self._open_part(start) as file:
                    if mend:
                        file.read(use_threads=False)
                    parts.append(range(start, start + file.metadata.num_rows))
            except _Damaged:
                if not mend:
                    raise
                warn(f"{self._file(start)} is damaged, and is flown again.")
                parts.append(range(start, start))
        return parts


class _Damaged(InputError):
    """A part cannot be read."""


def _as_arrow_array(values: np.ndarray, column: Column) -> pa.Array:
    array = pa.array(written(values, column.unit).ravel())
    return pa.FixedSizeListArray.from_arrays(array, math.prod(column.shape)) if column.shape else array


def _field_metadata(column: Column) -> dict[str, str]:
    return {
        key: value if isinstance(value, str) else json.dumps(value) for key, value in describe_column(column).items()
    }


def _list_names(path: Path) -> list[str]:
    try:
        return sorted(entry.name for entry in path.iterdir())
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _agree_on_manifest(path: Path, asked: Manifest) -> Manifest:
    """Give the manifest to go on with, or refuse a folder that holds something else. This changes nothing."""
    names = _list_names(path)
    if MANIFEST not in names:
        for name in filter(lambda name: name.lower().endswith(".parquet"), names):
            raise InputError(
                f"{path} holds {name} and no campaign's manifest. Samples would mix with it, so use another folder."
            )
        return asked
    stored = Manifest.read(path)
    if differences := "; ".join(stored.differences(asked)):
        raise InputError(f"{path} holds another campaign: {differences}. Nothing was changed. Use another folder.")
    return dataclasses.replace(stored, samples=asked.samples, requirements=asked.requirements)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Keep other runs out of a folder. The system drops the lock when its process dies, so a kill leaves none."""
    try:
        descriptor = os.open(path / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    try:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(f"another run is writing to {path}. Wait for it, or use another folder.") from None
            warn(f"{path} cannot be locked. Start no second run on it.")
        yield
    finally:
        os.close(descriptor)


def _remove_leftovers(path: Path) -> None:
    """Remove what a killed run was writing."""
    for leftover in path.glob(".jaxflight-*"):
        with contextlib.suppress(OSError):
            if all(entry.name == MANIFEST or PART.fullmatch(entry.name) for entry in leftover.iterdir()):
                shutil.rmtree(leftover)


@contextlib.contextmanager
def claimed(path: Path, asked: Manifest) -> Iterator[tuple[Folder, list[range]]]:
    """Give a folder that is new or holds the same campaign, kept from other runs, and the parts that it has."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{path} cannot be a campaign's folder: {cause}.") from None
    _agree_on_manifest(path, asked)  # A folder that is refused does not even gain a lock file.
    with _locked(path):
        folder = Folder(path.absolute(), _agree_on_manifest(path, asked))
        stored = folder.find_parts(mend=True)
        # A damaged part has no samples, but has had at least one.
        reach = max((max(part.stop, part.start + 1) for part in stored), default=0)
        if reach > asked.samples:
            raise InputError(
                f"{path} already holds samples up to {reach}, more than the {asked.samples} asked for. Nothing was "
                f"changed. Ask for at least {reach}, or use another folder."
            )
        for name in _list_names(path):
            if name.endswith(".parquet") and not PART.fullmatch(name):
                warn(f"{path / name} is no part of the campaign, though *.parquet matches it.")
        _remove_leftovers(path)
        yield folder, [part for part in stored if len(part)]
