"""How a study describes a table that goes by dotted names, such as `"vehicle.mass" = { min = "1 t", max = "2 t" }`.

Each such line is an entry, and the input or the output that it names is its subject. The studies know nothing of
units as people write them, nor of files. So `io/` hands them a `Reader` or a `Writer`.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import Input, Key, Kind
from jaxflight.core.located import located
from jaxflight.scenario import paths
from jaxflight.scenario.scenario import Scenario

# A table of a scenario file, with its values as they are written.
TomlTable = dict[str, object]
PROBABILITY_KEY = Key("number", "The share of the dispersed flights that must keep the bounds, such as 0.99.")


class Subject(NamedTuple):
    """The input or the output that the numbers of a table are about, and from which they take their units."""

    unit: str = ""
    axis_unit: str = ""  # of the quantity along which it has rows
    input_name: str = ""  # its dotted name, if it is an input


class EntryContext(NamedTuple):
    """What surrounds one entry."""

    name: str  # the dotted name of its subject
    key: str  # what errors call the entry
    table_key: str  # what errors call the table that holds it
    scenario: Scenario
    siblings: Mapping[str, Any]  # the values of the study's keys that are declared before that table


class TimeSeries(NamedTuple):
    """Values over time in SI units.

    If they come from a log, `source` names the file and the column, and serves as a short label. `unit_note` follows it
    after a space, to say which unit was taken and why, as in "in ft (it agrees with the pressure)".
    """

    time: np.ndarray
    value: np.ndarray
    source: str | None
    unit_note: str | None = None


class Reader(Protocol):
    """What a study may ask of `io/` while its table is read. Each `key` is what errors call the value or the table."""

    scenario: Scenario

    def check_keys(self, table: TomlTable, known: Iterable[str], key: str) -> None:
        """Refuse any key of the table that is not known."""
        ...

    def read_keys(self, specs: Mapping[str, Input], table: TomlTable, key: str, subject: Subject) -> dict[str, Any]:
        """Convert the values of a table to SI units. A key that has no declaration keeps its value.

        If `relative` is declared, the result has it, whether it is written or follows from percentages.
        """
        ...

    def read_value(self, raw: object, spec: Input, key: str, subject: Subject) -> Any:
        """Convert one value to SI units."""
        ...

    def read_rows(self, table: TomlTable, key: str, quantity: str, unit: str) -> TimeSeries:
        """Read a quantity over time, from the log under `file` or from the lists `time` and `value`."""
        ...

    def quote(self, raw: object) -> str:
        """Give a user's value in a form that is short and safe enough for a message."""
        ...


class Writer(Protocol):
    """What a study may ask of `io/` while its table is written."""

    scenario: Scenario

    def write_keys(
        self, specs: Mapping[str, Input], values: Mapping[str, object], subject: Subject, *, in_degrees: bool = False
    ) -> TomlTable:
        """Give values as a table that reads back bit for bit. Those that are None or False are left out.

        Angles are in radians, or with `in_degrees` in degrees wherever those are exact.
        """
        ...


class Entries:
    """The description of a table of entries. A subclass declares the `keys` of an entry, and overrides what it must.

    Without more, each subject is an input, and each entry is held as a dictionary of values in SI units.

    Attributes:
        keys: The keys that an entry may have.
        short_forms: The kinds of value that may stand for a whole entry. With "flag", true is an entry that has no
            keys, and false is no entry. Any other is for `read` to understand.
        allows_repeats: Whether a name may be given both with quotes and without, so that the later one counts.
    """

    keys: Mapping[str, Input]
    short_forms: tuple[Kind, ...] = ()
    allows_repeats = False

    def entry_key(self, table_key: str, name: str) -> str:
        """Give what errors call an entry."""
        return f'{table_key}."{name}"'

    def is_entry(self, name: str, table: TomlTable) -> bool:
        """Say whether a table is the entry of that name. In TOML, a longer name without quotes is a table too."""
        return not table or not all(isinstance(value, dict) for value in table.values())

    def subject(self, context: EntryContext) -> Subject:
        """Give the units of what an entry names, or raise InputError if it names nothing that suits."""
        with located(context.table_key):
            return Subject(paths.describe(context.scenario, context.name).unit, input_name=context.name)

    def read(self, raw: object, context: EntryContext, reader: Reader) -> object:
        """Give one entry as the study holds it."""
        subject = self.subject(context)
        if not isinstance(raw, dict):
            raise InputError(f"{context.key} takes a table, not {reader.quote(raw)}.")
        reader.check_keys(raw, self.keys, context.key)
        return reader.read_keys(self.keys, raw, context.key, subject)

    def collect(self, entries: dict[str, object], scenario: Scenario) -> Mapping[str, object] | None:
        """Give all the entries that have been read as the study holds them, and check them together."""
        return entries

    def write(self, entry: Any, context: EntryContext, writer: Writer) -> object:
        """Give one entry as a file holds it."""
        return writer.write_keys(self.keys, entry, self.subject(context))
