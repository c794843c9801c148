"""The text of a user's file, however it was saved."""

import codecs
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path

from jaxflight import limits
from jaxflight.core.errors import InputError, warn
from jaxflight.io.reads import note_read
from jaxflight.io.units import quoted

# The little-endian mark of UTF-32 starts with that of UTF-16, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
ZIP, NETCDF = (b"PK\x03\x04",), (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_BINARIES = {
    ZIP: "a workbook or an archive), not text. Save it as CSV or plain text.",
    (b"\xd0\xcf\x11\xe0",): "an old or a locked workbook), not text. Save it as .xlsx or CSV.",
    NETCDF: "NetCDF), which can only be an atmosphere.file or a wind.file.",
    (b"GRIB\x00",): "GRIB), which is not read. Get it as NetCDF, or convert it with grib_to_netcdf or cfgrib.",
}
_BLOCK = 1 << 20  # bytes
_HEAD = 1 << 16  # bytes that show a long file's encoding
_STRAY_CONTROLS = 0.04  # The share of control characters that a serial line may add. Random bytes have 11%.
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
_XML_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,100}encoding=[\"']([\w-]+)")


def read_text(path: str | os.PathLike, *, encoding: str | None = None, limit: int = limits.FILE_BYTES) -> str:
    """The file's text, with "\\n" line ends and no byte-order mark. A file of more than `limit` bytes is refused."""
    data = read_bytes(Path(path), limit)
    _refuse_binaries(data, path)
    text = _decode(data, path, encoding).replace("\ufeff", "").rstrip("\x1a")  # DOS ends a file with Ctrl-Z.
    if _CONTROL.search(text):
        raise InputError(f"{path} is a binary file, not text.")
    return _with_newlines(text)


def read_blocks(path: str | os.PathLike, *, encoding: str | None = None, limit: int) -> Iterator[str]:
    """The text of a file of any length, in pieces that may end within a line."""
    head = read_bytes(Path(path), _HEAD, whole=False)
    _refuse_binaries(head, path)
    if Path(path).stat().st_size > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes.")
    decoder, held = codecs.getincrementaldecoder(_encoding_of_head(head, path, encoding))("replace"), ""
    try:
        with Path(path).open("rb") as file:
            while data := file.read(_BLOCK):
                # A recorder that loses power leaves zeros in the rest of its card's sector.
                text = held + decoder.decode(data).replace("\ufeff", "").replace("\0", "").replace("\x1a", "")
                whole = text[:-2] + text[-2:].rstrip("\r")  # The next block may hold the rest of a line end.
                held = text[len(whole) :]
                yield _with_newlines(whole)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    yield _with_newlines(held)


def _encoding_of_head(head: bytes, path: str | os.PathLike, encoding: str | None) -> str:
    if encoding is not None:
        _decode(b"\n\0\0\0", path, encoding)  # Refuse a name that is not that of an encoding.
    chosen = encoding or _wide_encoding(head)
    try:
        text = codecs.getincrementaldecoder(chosen or "utf-8")().decode(head)
    except ValueError:
        if chosen is not None:
            raise InputError(f"{path} is binary, cut short, or not in the encoding {quoted(chosen)}.") from None
        text, chosen = _decode_legacy(head, path), "cp1252"
    text = text.rstrip("\0\x1a")
    if len(_CONTROL.findall(text)) > _STRAY_CONTROLS * len(text):
        raise InputError(f"{path} is a binary file, not text. Export it as CSV with the recorder's own program.")
    return chosen or "utf-8"


def _refuse_binaries(data: bytes, path: str | os.PathLike) -> None:
    for marks, words in _BINARIES.items():
        if data.startswith(marks):
            raise InputError(f"{path} is a binary file ({words}")


def _with_newlines(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def starts_with(path: str | os.PathLike, marks: tuple[bytes, ...]) -> bool:
    """Whether a file is of a binary format, whatever its name says."""
    return read_bytes(Path(path), 8, whole=False).startswith(marks)


def read_bytes(path: Path, limit: int, whole: bool = True) -> bytes:
    """Read a user's file, or its first bytes. Every reader starts here, so the record of what was read is whole."""
    note_read(path)
    try:
        mode = path.stat().st_mode
        if stat.S_ISREG(mode):
            with path.open("rb") as file:
                data = file.read(limit + 1)
        else:
            data = None  # Reading a pipe or a device might never end.
    except FileNotFoundError:
        raise InputError(f"{path} does not exist: no such file.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}.") from None
    if data is None:
        raise InputError(f"{path} is {'a folder' if stat.S_ISDIR(mode) else 'a pipe or a device'}, not a file.")
    if whole and len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes.")
    return data


def _decode(data: bytes, path: str | os.PathLike, encoding: str | None) -> str:
    encoding = encoding or _wide_encoding(data)
    if encoding is None:
        try:
            return data.decode("utf-8")
        except UnicodeDecodeError:
            declared = _XML_ENCODING.match(data)
        if declared is None or declared[1].lower().startswith(b"utf"):
            return _decode_legacy(data, path)
        encoding = str(declared[1], "ascii")
    try:
        return data.decode(encoding)
    except (LookupError, TypeError):
        raise InputError(f'{path}: encoding = {quoted(encoding)} is not known. Name one such as "cp1251".') from None
    except ValueError:
        raise InputError(f"{path} is binary, cut short, or not in the encoding {quoted(encoding)}.") from None


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 still shows in the zero that every second byte of Latin text holds.
    even, odd = data[0:2000:2], data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _decode_legacy(data: bytes, path: str | os.PathLike) -> str:
    """Digits and separators are the same in every code page, so a wrong guess can only garble names."""
    text = data.decode("cp1252", errors="replace")
    # Western words have an accent here and there. Words in other scripts are whole runs of high bytes.
    if re.search(rb"[\x80-\xff]{3}", data) and not _CONTROL.search(text):
        warn(f"{path} is not UTF-8, and was read as Windows-1252, which may garble names. Save it as UTF-8.")
    return text
