"""The `[requirements]` table of a scenario: the bounds that its outputs must keep, and how often."""

import dataclasses
import math
import numbers
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import Key, replace
from jaxflight.core.numerics import is_traced
from jaxflight.core.tables import Measure, Phrase
from jaxflight.core.text import FULL_DIGITS, format_cell
from jaxflight.scenario.entries import PROBABILITY_KEY, Entries, EntryContext, Reader, Subject, TomlTable, Writer
from jaxflight.scenario.outputs import SIGNS, Output, parse_output, split_statistic
from jaxflight.scenario.printing import shown
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario

_SCOPES = ("final", *SIGNS)
_USAGE = "Write { max = ... } or { min = ... }, with a probability if it need not always hold."
_KEYS = {
    "min": Key("number", "The least value that the output may have.", measure="subject"),
    "max": Key("number", "The greatest value that the output may have.", measure="subject"),
    "probability": dataclasses.replace(PROBABILITY_KEY, about=f"{PROBABILITY_KEY.about} Default: every sample."),
}
# A standard deviation is a difference, so that "2 degC" is 2 K.
_KEYS_OF_A_STD = {name: dataclasses.replace(key, is_difference=True) for name, key in _KEYS.items()}


class Requirement(NamedTuple):
    """The bounds on one output, in SI units or radians.

    Attributes:
        name: The name as it is written, such as "peak.load" or "std.final.downrange".
        unit: The unit of the output.
        min: The least value that is allowed, or None.
        max: The greatest value that is allowed, or None.
        probability: The share of the samples that must keep the bounds, or None if all must.
        statistic: "mean" or "std" if the bounds are on that figure of all the samples, and else None.
    """

    name: str
    unit: str
    min: float | None
    max: float | None
    probability: float | None
    statistic: str | None

    @property
    def output(self) -> str:
        """The name of the output of one flight, which lacks any "mean." or "std."."""
        return split_statistic(self.name)[1]

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value, of which one may be infinite."""
        return -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max

    @property
    def entry(self) -> dict[str, float]:
        """The table that a scenario holds under its name."""
        return {key: getattr(self, key) for key in _KEYS if getattr(self, key) is not None}

    def bounds_in_words(self) -> Phrase:
        """Give the bounds for a table, as in "at most 12 g0"."""
        least, greatest = (Measure(bound, self.unit, FULL_DIGITS) for bound in self.bounds)
        if self.min is None:
            return "at most ", greatest
        return ("at least ", least) if self.max is None else (least, " to ", greatest)


def resolve_requirements(scenario: Scenario) -> list[Requirement]:
    """Give the requirements of a scenario in their order, or raise an `InputError` that names a wrong one."""
    entries = scenario.requirements
    if entries is None:
        return []
    if not isinstance(entries, Mapping):
        raise InputError('requirements takes bounds by the name of an output, such as {"peak.load": {"max": 12}}.')
    resolved = Resolved(scenario)
    return [_resolve(name, entry, resolved) for name, entry in entries.items()]


def parse_bounded_output(name: str, resolved: Resolved, key: str) -> Output:
    """Parse the name of an output that bounds can apply to, which is one number of each flight."""
    output = parse_output(name, resolved, key, _SCOPES)
    if output.shape:
        hint = f' Name one of its components, such as "{name}.{output.traits.axes[0]}".' if output.traits.axes else ""
        raise InputError(f"{key}: {name} is not one number.{hint}")
    return output


def _key_of(name: str) -> str:
    return f'requirements."{name}"'


def _unit_of(name: str, resolved: Resolved) -> str:
    return parse_bounded_output(split_statistic(name)[1], resolved, _key_of(name)).traits.unit


def _resolve(name: str, entry: object, resolved: Resolved) -> Requirement:
    key = _key_of(name)
    unit = _unit_of(name, resolved)
    if not isinstance(entry, Mapping):
        raise InputError(f"{key} takes a table of bounds. {_USAGE}")
    for given in entry:
        if given not in _KEYS:
            raise InputError(f'{key}: "{given}" is not a key of a requirement. {suggestion(str(given), _KEYS)}')
    least, greatest, probability = (_as_number(entry.get(given), f"{key}.{given}") for given in _KEYS)
    statistic, _ = split_statistic(name)

    if least is None and greatest is None:
        raise InputError(f"{key} has no bound. {_USAGE}")
    if least is not None and greatest is not None and least > greatest:
        raise InputError(f"{key}: min = {shown(least, unit)} is above max = {shown(greatest, unit)}.")
    if probability is not None and statistic is not None:
        raise InputError(f"{key} is one figure of all the samples, so it takes no probability.")
    if probability is not None and not 0 < probability <= 1:
        raise InputError(f"{key}.probability = {probability:g} must be above 0 and at most 1, such as 0.99.")
    return Requirement(name, unit, least, greatest, None if probability == 1 else probability, statistic)


def _as_number(value: Any, key: str) -> float | None:
    if value is None:
        return None
    if is_traced(value):
        raise InputError(f"{key} is traced, and requirements cannot be judged under jit, vmap or grad.")
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real) or not math.isfinite(number):
        raise InputError(f"{key} takes a finite number in SI units or radians, not {value!r}.")
    return float(number)


class RequirementEntries(Entries):
    """The bounds that outputs must keep in a campaign, by dotted name. `mean.OUTPUT` and `std.OUTPUT` are names too."""

    keys = _KEYS
    short_forms = ("flag",)

    def is_entry(self, name: str, table: TomlTable) -> bool:
        """No output's name ends in a word such as "peak", so a table there holds the rest of the names."""
        return name.rpartition(".")[2] not in _SCOPES and super().is_entry(name, table)

    def subject(self, context: EntryContext) -> Subject:
        return Subject(_unit_of(context.name, Resolved(context.scenario)))

    def read(self, raw: object, context: EntryContext, reader: Reader) -> dict[str, float]:
        subject = self.subject(context)
        if not isinstance(raw, dict):
            raise InputError(f"{context.key} = {reader.quote(raw)} is not a table of bounds. {_USAGE}")
        reader.check_keys(raw, self.keys, context.key)
        statistic, _ = split_statistic(context.name)
        given = {name: value for name, value in raw.items() if value is not False}
        return reader.read_keys(_KEYS_OF_A_STD if statistic == "std" else _KEYS, given, context.key, subject)

    def collect(self, entries: dict[str, object], scenario: Scenario) -> Mapping[str, object] | None:
        if not entries:
            return None
        requirements = OrderedDict(entries)  # This keeps its order through `jit`.
        resolve_requirements(replace(scenario, requirements=requirements))
        return requirements

    def write(self, entry: object, context: EntryContext, writer: Writer) -> TomlTable:
        requirement = _resolve(context.name, entry, Resolved(context.scenario))
        return writer.write_keys(self.keys, requirement.entry, Subject(requirement.unit), in_degrees=True)

    @staticmethod
    def describe(name: str, entry: object, scenario: Scenario) -> str:
        """Give an entry as a printed scenario shows it. One that would be refused must still print."""
        try:
            requirement = _resolve(name, entry, Resolved(scenario))
        except InputError:
            return str(entry)
        phrases = [format_cell(requirement.bounds_in_words())]
        if requirement.probability is not None:
            phrases.append(f"probability {requirement.probability!r}")
        return "; ".join(phrases)
