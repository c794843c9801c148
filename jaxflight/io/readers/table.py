"""`TextTable` holds a file's cells, from which each reader finds its columns and takes them as numbers in SI.

A key, such as `columns` or `units`, is an option that the user gives beside the file. Names are compared once they are
squashed: in lower case, with no spaces or punctuation.
"""

import contextlib
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Unpack

import numpy as np

from jaxflight import limits
from jaxflight.core.angles import is_angular, written_unit
from jaxflight.core.errors import InputError, warn
from jaxflight.io.readers.body import TableBody
from jaxflight.io.readers.cells import GAP_NUMBERS, GAP_WORDS, LARGEST_NUMBER
from jaxflight.io.readers.decimals import DecimalMarks
from jaxflight.io.readers.dialects import translate_header
from jaxflight.io.readers.headings import (
    Heading,
    has_loose_factor,
    heading_unit,
    known_quantity,
    loose_factor_units,
    match_heading,
    parse_heading,
)
from jaxflight.io.readers.lines import TextRow
from jaxflight.io.readers.names import KNOWN_BY_NAME, ColumnQuantity, squash
from jaxflight.io.readers.source import TableOptions, read_table_blocks
from jaxflight.io.readers.spellings import scale_and_offset
from jaxflight.io.units import is_number, parse_number, quoted

_ROUNDED_TURN = 6.3  # rad
_MOST_LISTED_HEADINGS = 20  # in a message


def read_table(path: str | os.PathLike, **options: Unpack[TableOptions]) -> "TextTable":
    """Read a table with all its rows."""
    with contextlib.closing(read_table_blocks(path, options, limits.FILE_BYTES)) as blocks:
        return TextTable(str(path), blocks, options)


@contextlib.contextmanager
def open_recording(path: str | os.PathLike, options: TableOptions) -> Iterator["TextTable"]:
    """Yield a table that holds only its first rows. Until the block ends, `scan_columns` can go through all of them."""
    with contextlib.closing(read_table_blocks(path, options, limits.LOG_BYTES)) as blocks:
        yield TextTable(str(path), blocks, options, is_recording=True)


def may_be_radians(angles: np.ndarray) -> bool:
    """Say whether angles with no unit all lie within a turn in radians, and are not just whole or half degrees."""
    return bool(np.all(np.abs(angles) < _ROUNDED_TURN) and np.any(angles % 0.5))


class TextTable:
    """Cells of text under headings. A column is converted, and so checked, only when a reader asks for it.

    In its methods, an `index` is that of a column and a `row` that of a row, both from 0. A `line` is the number of a
    line in the file. The text may come whole or in blocks. A recording may be too long to hold, so its `rows` are only
    the first ones.

    Attributes:
        path: The file, for messages.
        body: The layout, and the stream of the lines.
        rows: The rows, cut into cells.
        headings: The heading of each column, after the key `columns`. They are blank if there is no header.
        has_header: Whether the file or the key `columns` names the columns.
        line_numbers: The line of each row.
        numeric_columns: The columns that hold numbers, less those that a header leaves unnamed, such as an index.
        is_excerpt: Whether the key `lines` has chosen a part of the file.
    """

    def __init__(self, path: str, text: str | Iterable[str], options: TableOptions, *, is_recording: bool = False):
        self.path = path
        self.is_excerpt = options.get("lines") is not None
        blocks = [text] if isinstance(text, str) else text
        self.body = TableBody(path, blocks, options.get("lines"), is_recording=is_recording)
        self.rows = self.body.layout.rows if is_recording else self.body.gather_rows()
        self.line_numbers = np.array([row.line for row in self.rows])

        header = translate_header(self.body.layout.header, self.body.sample_text, self._usual_width())
        if column_names := options.get("columns"):
            header = self._rename_columns(column_names, header)
        self.has_header = header is not None
        self.headings = header or [parse_heading("")] * self._usual_width()
        if not is_recording:
            for row in self.rows:
                self.check_width(row)
        self.numeric_columns = [index for index in range(len(self.headings)) if self._is_numeric(index)]

        self._given_decimal_mark = options.get("decimal")
        self._decimal_marks = DecimalMarks(self.rows, self.body.layout.separator)

        given_units = options.get("units") or {}
        self._given_units = {squash(name): unit for name, unit in given_units.items()}
        self._unused_unit_names = set(self._given_units)
        for heading in self.headings:
            self._unused_unit_names -= {squash(heading.text), heading.name}

    # Finding columns

    def find(self, quantity: ColumnQuantity, key: str = "columns") -> int | None:
        """Find the column whose heading best names a quantity. Two that do so equally are refused, naming `key`."""
        best = self.best_matches(quantity)
        if len(best) > 1:
            both = f"{self.label(best[0])} and {self.label(best[1])}"
            raise self.error(f"both {both} may be the {quantity.name}. Set {key} to tell them apart.")
        return best[0] if best else None

    def best_matches(self, quantity: ColumnQuantity, excluded: Sequence[int] = ()) -> list[int]:
        """List the columns whose headings name a quantity best, that is, by the earliest of its aliases."""
        ranks = {}
        for index, heading in enumerate(self.headings):
            if index not in excluded and (match := match_heading(heading, quantity)):
                ranks[index] = match.rank
        best_rank = min(ranks.values(), default=None)
        return [index for index, rank in ranks.items() if rank == best_rank]

    def find_name(self, name: str) -> int | None:
        """Find the first column that has this squashed name."""
        return next((index for index, heading in enumerate(self.headings) if heading.name == name), None)

    def choose(self, column: str | int | None, quantity: ColumnQuantity) -> int | None:
        """Give the column that the key `column` names or numbers from 1. Without that key, `find` the quantity."""
        if column is None:
            return self.find(quantity, "column")
        if type(column) is int and 1 <= column <= len(self.headings):
            return column - 1
        if isinstance(column, str) and (name := squash(column)):
            with_units = [squash(heading.text) for heading in self.headings]
            without_units = [heading.name for heading in self.headings]
            for names in (with_units, without_units):
                if names.count(name) == 1:
                    return names.index(name)
        choices = "".join(f"{label}, " for label in self._listed_labels())
        raise InputError(
            f"{self.path}: column = {quoted(column)} does not name one column. "
            f"Choose from {choices}the numbers 1 to {len(self.headings)}."
        )

    def complete_pair(
        self, x_index: int | None, y_index: int | None, x_quantity: ColumnQuantity, y_quantity: ColumnQuantity
    ) -> tuple[int, int]:
        """Give the columns of a table of y over x, and guess from its place any that was not found by name.

        Such a column comes as None. Of two columns of numbers it is the other one, and if both are None, x is the
        first.
        """
        advice = f'columns = ["{x_quantity.name}", "{y_quantity.name}"], with a name for each column in order'
        if x_index is not None and y_index is not None:
            if x_index == y_index:
                both = f"the {x_quantity.name} and the {y_quantity.name}"
                raise self.error(f"{self.label(x_index)} cannot be both {both}. Set {advice}.")
            return x_index, y_index

        numeric = self.numeric_columns
        # With no header, if the user has chosen y by its number, x is the first column, however many there are.
        is_over_first = y_index is not None and not self.has_header and y_index != numeric[0]
        if len(numeric) != 2 and not is_over_first:
            if y_index is None:
                raise self.missing_column_error(f"the {y_quantity.name}", f"column, or {advice}")
            raise self.missing_column_error(f"the {x_quantity.name}", advice)

        if x_index == numeric[1] or y_index == numeric[0]:
            x_guess = numeric[1]
            y_guess = numeric[0]
        else:
            x_guess = numeric[0]
            y_guess = numeric[1] if y_index is None else y_index
        if x_index is None:
            self._check_guess(x_guess, x_quantity, advice)
        if y_index is None:
            self._check_guess(y_guess, y_quantity, advice)
        if x_index is None and y_index is None and self.has_header:
            warn(
                f"{self.path}: {self.label(x_guess)} is taken as the {x_quantity.name} and {self.label(y_guess)} as "
                f"the {y_quantity.name}. To confirm or change that, set {advice}."
            )
        return x_guess, y_guess

    def _check_guess(self, index: int, quantity: ColumnQuantity, advice: str) -> None:
        """Refuse to take a column that is named for one known quantity as another. A schedule may be of anything."""
        if quantity.name in KNOWN_BY_NAME and known_quantity(self.headings[index]):
            raise self.missing_column_error(f"the {quantity.name}", advice)

    # Units

    def given_unit(self, index: int, quantity: ColumnQuantity) -> str | None:
        """Give a column's unit, if the key `units` has one for it."""
        heading = self.headings[index]
        for name in (squash(heading.text), heading.name, *quantity.aliases):
            if name in self._given_units:
                self._unused_unit_names.discard(name)
                return self._given_units[name]
        return None

    def stated_unit(self, index: int, quantity: ColumnQuantity) -> str | None:
        """Give a column's unit, if the key `units` or else the header has one for it."""
        given_unit = self.given_unit(index, quantity)
        if given_unit is not None:
            return given_unit
        if has_loose_factor(self.headings[index]):
            raise self.loose_factor_error(index, quantity, loose_factor_units(self.headings[index], quantity))
        return heading_unit(self.headings[index], quantity)

    def check_units_were_used(self) -> None:
        """Refuse a misspelt name in `units`, which would leave a column in the wrong unit."""
        if self._unused_unit_names:
            name = min(self._unused_unit_names)
            raise InputError(f"{self.path}: units has {quoted(name)}, but no column that is read has that name.")

    # Reading columns

    def read(self, index: int, quantity: ColumnQuantity, *, allow_gaps: bool = False) -> np.ndarray:
        """Read a column in SI. With `allow_gaps`, a blank or a mark for a missing value gives NaN and no error."""
        rows_and_cells = zip(self.rows, self.cells(index), strict=True)
        values = np.array([self.parse_cell(cell, row.line, index, allow_gaps) for row, cell in rows_and_cells])
        if allow_gaps:
            values[np.isin(values, GAP_NUMBERS)] = np.nan
        unit = self.stated_unit(index, quantity)
        if unit is None and is_angular(quantity.unit):
            unit = written_unit(quantity.unit)
            if may_be_radians(values[~np.isnan(values)]):
                raise self.missing_unit_error(index, quantity, "may be in radians", [unit, quantity.unit])
        try:
            scale, offset = scale_and_offset(unit or "", quantity.unit)
        except InputError as error:
            raise InputError(
                f"{self.path}: the unit of {self.label(index)} does not suit the {quantity.name}: {error} "
                f'Mend the header, or set units = {{ {quantity.name} = "{quantity.unit}" }} with the right unit.'
            ) from None
        self.refuse_rows(np.abs(values) > LARGEST_NUMBER / max(scale, 1.0), index, "which is too large.")
        return values * scale + offset

    def cell_codes(self, index: int) -> np.ndarray:
        """Number the different texts in a column from 0, as they first occur, and give the number of each row."""
        codes: dict[str, int] = {}
        return np.array([codes.setdefault(cell, len(codes)) for cell in self.cells(index)])

    def cells(self, index: int) -> list[str]:
        """Give the texts of a column."""
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]

    def parse_cell(self, cell: str, line: int, index: int, allow_gaps: bool) -> float:
        """Parse a number with the table's decimal mark, or refuse it by its line and its column."""
        given_mark = self._given_decimal_mark
        with_point = None if given_mark == "," else parse_number(cell, ".")
        with_comma = None if given_mark == "." else parse_number(cell, ",")
        if with_point is not None and with_comma is not None and with_point != with_comma:
            return with_point if self._settle_decimal_mark(cell, line) == "." else with_comma
        number = with_comma if with_point is None else with_point
        if number is not None:
            return number
        if allow_gaps and cell.casefold() in GAP_WORDS:
            return np.nan
        condition = f' with decimal = "{given_mark}"' if is_number(cell) else ""
        problem = f"{quoted(cell)}, which is not a number{condition}" if cell else "blank"
        raise self.line_error(line, f"{self.label(index)} is {problem}. Mend the line, or start it with # to skip it.")

    def sure_decimal_mark(self) -> str | None:
        """Give the decimal mark, if the user has named it or the rows leave no doubt of it."""
        if self._given_decimal_mark is not None:
            return self._given_decimal_mark
        return next((mark for mark in ".," if self._decimal_marks.settle(mark) == mark), None)

    def _settle_decimal_mark(self, cell: str, line: int) -> str:
        mark = self._decimal_marks.settle("." if "." in cell else ",")
        if mark is None:
            advice = 'Set decimal = "." or decimal = "," to name the decimal mark.'
            raise self.line_error(line, f"{quoted(cell)} is ambiguous. {advice}")
        return mark

    # Messages

    def label(self, index: int) -> str:
        """Name a column for a message."""
        text = self.headings[index].text if index < len(self.headings) else ""
        return quoted(text) if text else f"column {index + 1}"

    def error(self, message: str, row: int | np.integer = 0) -> InputError:
        """Make an error that names the line of a row. One about the whole table names that of the first."""
        return self.line_error(self.line_numbers[row], message)

    def line_error(self, line: int | np.integer, message: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {message}")

    def refuse_rows(self, is_wrong: np.ndarray, index: int, reason: str) -> None:
        """Refuse the first row that `is_wrong`, if there is one, and show its cell in the column `index`."""
        if is_wrong.any():
            row = int(np.argmax(is_wrong))
            cell = self.cells(index)[row]
            raise self.error(f"{self.label(index)} is {quoted(cell)}, {reason}", row)

    def missing_column_error(self, what: str, advice: str) -> InputError:
        """Make the error for a quantity that no column is known to hold. The `advice` says what to set."""
        if labels := self._listed_labels():
            contents = f"The header has {', '.join(labels)}"
        else:
            contents = f"There are {len(self.numeric_columns)} columns and no header"
        return self.error(f"no column is known to be {what}. {contents}. Set {advice}.")

    def missing_unit_error(
        self, index: int, quantity: ColumnQuantity, reason: str, choices: Sequence[str], key: str = "units"
    ) -> InputError:
        """Make the error for a column whose unit is in doubt. It advises to set `key` to one of the `choices`."""
        settings = " or ".join(_unit_setting(key, quantity, unit) for unit in choices)
        return self.error(f"{self.label(index)} has no unit, and {reason}. Set {settings}.")

    def loose_factor_error(
        self, index: int, quantity: ColumnQuantity, units: Sequence[str], key: str = "units"
    ) -> InputError:
        """Make the error for a heading such as "CD x 100". It advises to set `key` to one of the `units`."""
        settings = " or ".join(_unit_setting(key, quantity, unit) for unit in units)
        return self.error(
            f"the factor in {self.label(index)} may have been applied, or be still to apply. "
            f"Set {settings}, with what a 1 in that column stands for."
        )

    def _listed_labels(self) -> list[str]:
        return [quoted(heading.text) for heading in self.headings[:_MOST_LISTED_HEADINGS] if heading.text]

    # The table's shape

    def _rename_columns(self, names: Sequence[str], header: list[Heading] | None) -> list[Heading]:
        """Make the headings that the key `columns` gives."""
        old_headings = header or []
        usual_width = self._usual_width()
        greatest_width = max(map(self._numeric_width, self.rows))
        if len(names) not in (usual_width, greatest_width, len(old_headings)):
            raise self.error(
                f'columns has {len(names)} names, but the rows have {usual_width} cells. "" skips a column.'
            )
        headings = [parse_heading(name) for name in names]
        old_texts = {heading.text for heading in old_headings}
        for index, old_heading in enumerate(old_headings[: len(headings)]):
            is_moved = headings[index].text != old_heading.text and headings[index].text in old_texts
            if not (is_moved and len(headings) > len(old_headings)):
                headings[index] = _inherit_unit(headings[index], old_heading)
        return headings

    def _is_numeric(self, index: int) -> bool:
        is_left_unnamed = self.has_header and not self.headings[index].text
        return not is_left_unnamed and any(map(self.body.layout.is_value, self.cells(index)))

    def _numeric_width(self, row: TextRow) -> int:
        """Count the cells up to the last that holds a number."""
        for width in range(len(row.cells), 0, -1):
            if self.body.layout.is_value(row.cells[width - 1]):
                return width
        return 0

    def _usual_width(self) -> int:
        widths = Counter(self._numeric_width(row) for row in self.rows if row.number_count >= 2)
        return widths.most_common(1)[0][0]

    def check_width(self, row: TextRow) -> None:
        """Refuse a row of another width. A stray separator, such as the comma in 1,250.5, shifts what follows it."""
        width = len(self.headings)
        is_long = any(map(is_number, row.cells[width:]))
        is_short = len(row.cells) < width and not self.has_header
        if not row.number_count or not (is_long or is_short):
            return
        row_width = self._numeric_width(row)
        advice = "Is a value missing, or does a number hold the separator?"
        if self.has_header and is_long and row_width == self._usual_width():
            remedy = self._advise_on_short_header(row_width)
            advice = f"Does a number hold the separator? If the header only lacks names, {remedy}"
        problem = f"{quoted(row.text.strip())} has {row_width} cells, but the table has {width} columns."
        raise self.line_error(row.line, f"{problem} {advice}")

    def _advise_on_short_header(self, row_width: int) -> str:
        """Spell the key `columns` for a header that is short, which cannot itself show which names it lacks."""
        if row_width > _MOST_LISTED_HEADINGS:
            return f'set columns to {row_width} names, with "" for each that is lacking.'
        names = [quoted(heading.text) for heading in self.headings]
        blanks = ['""'] * (row_width - len(names))
        at_end = ", ".join(names + blanks)
        at_start = ", ".join(blanks + names)
        return f'set columns = [{at_end}] or columns = [{at_start}], with each "" in its true place.'


def _inherit_unit(new: Heading, old: Heading) -> Heading:
    """Give a heading from the key `columns` the unit of the file's heading, unless it states one itself."""
    quantity = known_quantity(new)
    if has_loose_factor(old) and new.unit is None:
        new = new._replace(text=old.text)  # The factor stays in the text, where it is found and refused.
    if quantity is None:
        return new._replace(unit=new.unit or old.unit)
    if heading_unit(new, quantity) is None:
        return new._replace(unit=new.unit or heading_unit(old, quantity))
    return new


def _unit_setting(key: str, quantity: ColumnQuantity, unit: str) -> str:
    """Spell how a user sets a unit: in the table `units`, or in a key for one column, such as a log's `time_unit`."""
    if key == "units":
        return f'units = {{ {quantity.name} = "{unit}" }}'
    return f'{key} = "{unit}"'
