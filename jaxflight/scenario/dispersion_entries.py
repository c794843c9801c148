"""The `[dispersions]` table of a scenario file: from each entry to a distribution, and back."""

from collections import OrderedDict
from collections.abc import Iterator, Mapping

import numpy as np

from jaxflight.core.curves import Table
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import Key, replace
from jaxflight.core.located import located
from jaxflight.scenario.dispersions import resolve
from jaxflight.scenario.distributions import AbstractDistribution, Choice, Normal, RandomProfile, Uniform
from jaxflight.scenario.entries import Entries, EntryContext, Reader, Subject, TomlTable, Writer
from jaxflight.scenario.scenario import Scenario

# An entry is of the first distribution whose needed keys it has.
_NEEDED_KEYS = {
    RandomProfile: {"sigma", "correlation_length"},
    Choice: {"choice"},
    Normal: {"sigma"},
    Uniform: {"min", "max"},
}
_KEYS_OF = {
    RandomProfile: ("sigma", "correlation_length", "bottom", "top"),
    Choice: ("choice",),
    Normal: ("sigma", "mean", "min", "max"),
    Uniform: ("min", "max"),
}
_COMMON_KEYS = ("correlation", "relative")
_USAGE = "Write { sigma = ... }, { min = ..., max = ... } or { choice = [...] }."
_ALTITUDES = Key("array", "The altitudes of a table of sigmas.", "m")
_CORRELATION = Key("number", "The correlation with one other input.")


def _value_key(about: str) -> Key:
    """Declare a value of the dispersed input, which has a list of them if it is a list itself."""
    return Key("number", about, measure="subject", may_be_relative=True, also=("array",))


class DispersionEntries(Entries):
    """How inputs vary from flight to flight, by dotted name."""

    keys = {
        "sigma": Key(
            "number",
            "The standard deviation of a normal distribution. A percentage is of the nominal value.",
            measure="subject",
            is_difference=True,
            may_be_relative=True,
            also=("array", "curve"),
        ),
        "mean": _value_key("The centre of a normal distribution. Default: the nominal value."),
        "min": _value_key("The least value that is drawn. Without `sigma`, values are uniform from `min` to `max`."),
        "max": _value_key("The greatest value that is drawn. With `sigma`, the normal distribution is cut off there."),
        "choice": Key(
            "array",
            'A list of equally likely values, or "all" of the atmosphere\'s profiles.',
            measure="subject",
            may_be_relative=True,
            also=("text",),
        ),
        "correlation_length": Key(
            "number", "It asks for a random profile over altitude, whose correlation falls by e in this climb.", "m"
        ),
        "bottom": Key("number", "The altitude at which a random profile starts. Default: 0.", "m"),
        "top": Key("number", "The altitude at which a random profile ends. Default: the initial altitude.", "m"),
        "correlation": Key(
            "entries", "The correlation with each other dispersed input, by its name, as a number from -1 to 1."
        ),
        "relative": Key("flag", "Whether the numbers are factors on the nominal value, as percentages are."),
    }

    def is_entry(self, name: str, table: TomlTable) -> bool:
        if super().is_entry(name, table):
            return True
        # A `sigma` under `guidance` is an input.
        return name.rpartition(".")[2] != "guidance" and bool(table.keys() & self.keys.keys())

    def read(self, raw: object, context: EntryContext, reader: Reader) -> AbstractDistribution:
        key = context.key
        subject = self.subject(context)
        if not isinstance(raw, dict):
            raise InputError(f"{key} = {reader.quote(raw)} is not a distribution. {_USAGE}")
        distribution = self._choose_distribution(raw, key, reader)

        table = dict(raw)
        correlation = _read_correlation(table.pop("correlation", {}), f"{key}.correlation", reader)
        if str(table.get("choice")).lower() == "all":
            del table["choice"]
        sigma = table.get("sigma")
        sigma_table = sigma if distribution is RandomProfile and isinstance(sigma, dict) else None
        if sigma_table is not None:
            if sigma_table.keys() != {"altitude", "value"}:
                raise InputError(f"{key}.sigma takes a number, or {{ altitude = [...], value = [...] }}.")
            table["sigma"] = sigma_table["value"]

        arguments = reader.read_keys(self.keys, table, key, subject)
        if "choice" in arguments:
            arguments["values"] = arguments.pop("choice")
        if sigma_table is not None:
            altitudes = reader.read_value(sigma_table["altitude"], _ALTITUDES, f"{key}.sigma", subject)
            with located(f"{key}.sigma"):
                arguments["sigma"] = Table(altitude=altitudes, value=arguments["sigma"])
        return distribution(**arguments, correlation=correlation)

    def _choose_distribution(self, table: TomlTable, key: str, reader: Reader) -> type[AbstractDistribution]:
        for name in table:
            if name not in self.keys:
                hint = suggestion(name, self.keys)
                raise InputError(f"{key}: {reader.quote(name)} is not a key of a dispersion. {hint}")
        distribution = next((cls for cls, needed in _NEEDED_KEYS.items() if needed <= table.keys()), None)
        if distribution is None:
            raise InputError(f"{key} is not a whole distribution. {_USAGE}")
        suited = [name for name in _KEYS_OF[distribution] if name in table]
        for name in table:
            if name not in (*suited, *_COMMON_KEYS):
                raise InputError(f"{key}: {name} does not go with {' and '.join(suited)}.")
        return distribution

    def collect(self, entries: dict[str, object], scenario: Scenario) -> Mapping[str, object] | None:
        if not entries:
            return None
        # This keeps its order through `jit`, and the order decides which Sobol dimension an input gets.
        dispersions = OrderedDict(entries)
        resolve(replace(scenario, dispersions=dispersions))
        return dispersions

    def write(self, entry: AbstractDistribution, context: EntryContext, writer: Writer) -> TomlTable:
        if type(entry) not in _KEYS_OF:
            raise InputError(f"{context.key} is of a kind that a scenario file cannot hold.")
        values: dict[str, object]
        if isinstance(entry, Choice):
            values = {"choice": "all" if entry.values is None else entry.values}
        else:
            values = {name: getattr(entry, name) for name in _KEYS_OF[type(entry)]}
        values["relative"] = bool(entry.relative)
        sigma = values.get("sigma")
        if isinstance(sigma, Table):
            values["sigma"] = sigma.value

        subject = Subject() if entry.relative else self.subject(context)
        table = writer.write_keys(self.keys, values, subject, in_degrees=True)
        if isinstance(sigma, Table):
            table["sigma"] = {"altitude": np.asarray(sigma.points[0], float).tolist(), "value": table["sigma"]}
        if entry.correlation:
            table["correlation"] = {other: float(value) for other, value in sorted(entry.correlation.items())}
        return table


def _read_correlation(raw: object, key: str, reader: Reader) -> dict[str, float]:
    if not isinstance(raw, dict):
        raise InputError(f'{key} takes other inputs by name, such as {{ "initial.speed" = 0.5 }}.')
    return {
        other: reader.read_value(value, _CORRELATION, f'{key}."{other}"', Subject())
        for other, value in _by_dotted_name(raw)
    }


def _by_dotted_name(table: TomlTable, prefix: str = "") -> Iterator[tuple[str, object]]:
    for name, value in table.items():
        if isinstance(value, dict):
            yield from _by_dotted_name(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value
