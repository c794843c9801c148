"""Compiled code, kept on disk between runs. Nothing here may fail a run: at worst it compiles again."""

import contextlib
import hashlib
import os
import sys
import tempfile
from pathlib import Path

from jaxflight import limits

VARIABLE = "JAXFLIGHT_CACHE"
_LAYOUT = "compiled-1"
_DIGEST_BYTES = 32


def folder() -> Path | None:
    """The cache's folder, made if need be, or None if the cache is off or cannot be used."""
    setting = os.environ.get(VARIABLE, "")
    if setting.lower() in ("off", "0", "false", "none"):
        return None
    try:
        path = (Path(setting).expanduser() if setting else _user_cache() / "jaxflight") / _LAYOUT
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Entries are machine code, so they are taken only from a folder that nobody else can write to.
        status = path.stat()
        is_private = sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    except (OSError, RuntimeError):
        return None
    return path if is_private else None


def _user_cache() -> Path:
    if base := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(base)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def _digest(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def read(name: str) -> bytes | None:
    """An entry, or None if it is missing or damaged."""
    if (home := folder()) is None:
        return None
    try:
        data = (home / name).read_bytes()
    except OSError:
        return None
    if _digest(name, data[_DIGEST_BYTES:]) != data[:_DIGEST_BYTES]:
        return None
    with contextlib.suppress(OSError):
        os.utime(home / name)
    return data[_DIGEST_BYTES:]


def write(name: str, payload: bytes) -> None:
    """The entry appears whole or not at all."""
    if (home := folder()) is None:
        return
    with contextlib.suppress(OSError):
        handle, temporary = tempfile.mkstemp(dir=home)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_digest(name, payload) + payload)
            Path(temporary).replace(home / name)
        finally:
            Path(temporary).unlink(missing_ok=True)
    prune(home)


def prune(home: Path) -> None:
    """Remove the oldest entries past the limit. Another run may be doing the same."""
    with contextlib.suppress(OSError):
        total, entries = 0, [(path.stat(), path) for path in home.rglob("*") if path.is_file()]
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > limits.CACHE_BYTES:
                path.unlink(missing_ok=True)
