"""A record of the files that have been read, so that a command can refuse to write over them."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

_record: ContextVar[list[Path] | None] = ContextVar("files_read", default=None)


@contextlib.contextmanager
def recording() -> Iterator[list[Path]]:
    """Yield a list that gains each user's file that is read within the block."""
    paths: list[Path] = []
    token = _record.set(paths)
    try:
        yield paths
    finally:
        _record.reset(token)


def note_read(path: Path) -> None:
    """Add a file to the record, if one is being kept."""
    paths = _record.get()
    if paths is not None and path not in paths:
        paths.append(path)
