"""A sheet of an .xlsx or .ods workbook as the text of a table, with a line for each of its rows."""

import io
import os
import re
import zipfile
from pathlib import Path

from jaxflight import limits
from jaxflight.core.errors import InputError
from jaxflight.io.text import read_bytes
from jaxflight.io.units import quoted

_XLSX_CELL = re.compile(rb"<(?:\w+:)?c\s[^<>]*?\br=[\"']([A-Za-z]+)(\d+)[\"'][^<>]*(?<!/)>")
_ODS_TAG = re.compile(rb"<\w+:(table|table-row|table-cell|covered-table-cell)(\s[^<>]*)?/?>")
_ODS_REPEAT = re.compile(rb"number-(?:rows|columns)-repeated=[\"'](\d{1,12})")


def read_sheet(path: str | os.PathLike, sheet: str | int | None) -> str:
    """`sheet` is a name or a place from 1. It may be left out if only one sheet has rows of numbers."""
    from python_calamine import CalamineWorkbook

    data = read_bytes(Path(path), limits.FILE_BYTES)
    try:
        _check_size(data, path)
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
            names = book.sheet_names
            wanted = names if sheet is None else [_named(names, sheet, path)]
            sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in wanted}
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException:  # Zip, XML and Rust raise errors that share no type.
        raise InputError(
            f"{path} is an archive, but no .xlsx or .ods workbook that can be read. Save it as CSV."
        ) from None
    tables = [name for name, rows in sheets.items() if any(map(_has_numbers, rows))]
    if len(tables) > 1:
        raise InputError(f"{path} has tables on several sheets. Set sheet to one of {_listed(tables)}.")
    rows = sheets[tables[0]] if tables else max(sheets.values(), key=len, default=[])
    margin = min((next((i for i, cell in enumerate(row) if cell != ""), len(row)) for row in rows), default=0)
    return "\n".join("\t".join(map(_text, row[margin:])) for row in rows)


def _named(names: list[str], sheet: str | int, path: str | os.PathLike) -> str:
    for place, name in [*((None, name) for name in names), *enumerate(names, start=1)]:
        if str(sheet).strip().casefold() == (name.strip().casefold() if place is None else str(place)):
            return name
    raise InputError(f"{path} has no sheet {quoted(sheet)}. Set sheet to one of {_listed(names)}.")


def _listed(names: list[str]) -> str:
    return ", ".join(map(quoted, names[:20]))


def _has_numbers(row: list) -> bool:
    return sum(type(cell) in (int, float) for cell in row) >= 2


def _text(cell: object) -> str:
    if isinstance(cell, float):
        # With a fourth decimal, 1.255 cannot be taken for a number with a thousands mark.
        return re.sub(r"(\.\d{3})(?!\d)", r"\g<1>0", repr(cell).removesuffix(".0"))
    return " ".join(str(cell).replace('"', "").split())


def _check_size(data: bytes, path: str | os.PathLike) -> None:
    """A small archive may unpack to any size, and two cells far apart take the memory of all between them."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.FILE_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {limits.FILE_BYTES:,} bytes. Save it as CSV.")
        contents = {entry.filename: archive.read(entry) for entry in archive.infolist()}
    if not contents.keys() & {"xl/workbook.xml", "content.xml"}:
        raise ValueError
    extents = [extent for xml in contents.values() for extent in (_xlsx_extent(xml), *_ods_extents(xml))]
    if sum(rows * columns for rows, columns in extents) > limits.SHEET_CELLS:
        raise InputError(f"{path} spans more cells than the limit of {limits.SHEET_CELLS:,}. Delete the distant ones.")


def _xlsx_extent(xml: bytes) -> tuple[int, int]:
    rows, letters = 0, set()
    for cell in _XLSX_CELL.finditer(xml):
        rows = max(rows, int(cell[2][:12]))
        letters.add(cell[1][:8].upper())
    columns = (sum((letter - 64) * 26**i for i, letter in enumerate(reversed(each))) for each in letters)
    return rows, max(columns, default=0)


def _ods_extents(xml: bytes) -> list[tuple[int, int]]:
    extents, row, column = [], 0, 0
    for tag in _ODS_TAG.finditer(xml):
        repeat = _ODS_REPEAT.search(tag[2] or b"")
        count = int(repeat[1]) if repeat else 1
        if tag[1] == b"table":
            extents.append((0, 0))
            row = 0
        elif tag[1] == b"table-row":
            row, column = row + count, 0
        else:
            column += count
            if extents and b"value" in (tag[2] or b""):
                extents[-1] = row, max(extents[-1][1], column)
    return extents
