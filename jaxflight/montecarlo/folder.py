"""A campaign's folder. Part n holds the samples from n times `part_rows` on, and appears whole or not at all."""

import contextlib
import dataclasses
import errno
import json
import math
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxflight.core.errors import InputError, warn
from jaxflight.io.atomic import atomic_path
from jaxflight.io.results import written, written_unit
from jaxflight.montecarlo.design import Rows
from jaxflight.montecarlo.manifest import FORMAT, Manifest, described
from jaxflight.montecarlo.names import LOCK, MANIFEST, PART


@dataclasses.dataclass(frozen=True)
class Folder:
    path: Path
    manifest: Manifest

    def _file(self, start: int) -> Path:
        return self.path / f"part-{start // self.manifest.part_rows:06d}.parquet"

    def write(self, part: range, rows: Rows) -> None:
        """Rows that start within a part follow those that it has."""
        columns, arrays, fields = self.manifest.columns, [], []
        start = part.start - part.start % self.manifest.part_rows
        for name, column in columns.items():
            array = pa.array(written(rows[name], column.unit).ravel())
            arrays.append(pa.FixedSizeListArray.from_arrays(array, math.prod(column.shape)) if column.shape else array)
            about = {
                key: each if isinstance(each, str) else json.dumps(each) for key, each in described(column).items()
            }
            fields.append(pa.field(name, arrays[-1].type, metadata=about))
        units = {name: written_unit(column.unit) for name, column in columns.items() if column.role != "label"}
        about = {"format": FORMAT, "content": "campaign", "id": self.manifest.id, "start": start, "units": units}
        table = pa.Table.from_arrays(arrays, schema=pa.schema(fields, {"jaxflight": json.dumps(about)}))
        if start < part.start:
            with self._opened(start) as file:
                table = pa.concat_tables([file.read(use_threads=False).cast(table.schema), table])
        texts: Any = [name for name in columns if rows[name].dtype == object]
        with atomic_path(self._file(start)) as temporary, temporary.open("wb") as file:
            pq.write_table(table, file, use_dictionary=texts, write_page_checksum=True)

    @contextlib.contextmanager
    def _opened(self, start: int) -> Iterator[Any]:
        path = self._file(start)
        try:
            with pa.OSFile(os.fspath(path)) as file:
                parquet = pq.ParquetFile(file, page_checksum_verification=True)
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
        with self._opened(part.start) as file:
            table, rows = file.read(list(names), use_threads=False), {}
            for name in names:
                column, array = self.manifest.columns[name], table[name].combine_chunks()
                values = (array.flatten() if column.shape else array).to_numpy(zero_copy_only=False)
                values = values.reshape(-1, *column.shape)[: len(part)]
                rows[name] = np.radians(values) if "rad" in column.unit else values
        return rows

    def survey(self, mend: bool = False) -> list[range]:
        """The samples of each stored part. With `mend`, a part that is damaged anywhere has none."""
        parts = []
        for match in filter(None, map(PART.fullmatch, _listed(self.path))):
            start = int(match[1]) * self.manifest.part_rows
            try:
                with self._opened(start) as file:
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
    pass


def _listed(path: Path) -> list[str]:
    try:
        return sorted(each.name for each in path.iterdir())
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _adopted(path: Path, asked: Manifest) -> Manifest:
    """The manifest to go on with. It changes nothing."""
    names = _listed(path)
    if MANIFEST not in names:
        for name in filter(lambda name: name.lower().endswith(".parquet"), names):
            raise InputError(
                f"{path} holds {name} and no campaign's manifest. Samples would mix with it, so use another folder."
            )
        return asked
    stored = Manifest.read(path)
    if differences := "; ".join(stored.differences(asked)):
        raise InputError(f"{path} holds another campaign: {differences}. Nothing was changed. Use another folder.")
    return dataclasses.replace(stored, samples=asked.samples)


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The system drops the lock when its process dies, so a kill leaves none behind."""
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


def _sweep(path: Path) -> None:
    """Remove what a killed run was writing."""
    for leftover in path.glob(".jaxflight-*"):
        with contextlib.suppress(OSError):
            if all(each.name == MANIFEST or PART.fullmatch(each.name) for each in leftover.iterdir()):
                shutil.rmtree(leftover)


@contextlib.contextmanager
def claimed(path: Path, asked: Manifest) -> Iterator[tuple[Folder, list[range]]]:
    """A folder that is new or holds the same campaign, kept from other runs, and the parts that it has."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{path} cannot be a campaign's folder: {cause}.") from None
    _adopted(path, asked)  # A folder that is refused does not even gain a lock file.
    with _locked(path):
        folder = Folder(path.absolute(), _adopted(path, asked))
        stored = folder.survey(mend=True)
        if (reach := max((max(part.stop, part.start + 1) for part in stored), default=0)) > asked.samples:
            raise InputError(
                f"{path} already holds samples up to {reach}, more than the {asked.samples} asked for. Nothing was "
                f"changed. Ask for at least {reach}, or use another folder."
            )
        for name in _listed(path):
            if name.endswith(".parquet") and not PART.fullmatch(name):
                warn(f"{path / name} is no part of the campaign, though *.parquet matches it.")
        _sweep(path)
        yield folder, list(filter(None, stored))
