"""The three tables of bounds under `[optimize]` in a scenario file: its controls, variables and constraints.

An *entry* is one dotted name with its bounds, as in `"guidance.bank" = { min = 0 }`, and its *subject* is the input or
output that it names, which gives the bounds their unit. The reader and the writer of scenario files call the methods
below, which `scenario/entries.py` declares.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import Input, Key
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.optimization.outputs import SCOPES, parse_problem_output
from jaxflight.scenario import paths
from jaxflight.scenario.entries import PROBABILITY_KEY, Entries, EntryContext, Reader, Subject, TomlTable, Writer
from jaxflight.scenario.outputs import STATISTICS, split_statistic
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario

_RANGE_KEYS = {
    "min": Key("number", "The least value that it may have.", measure="subject"),
    "max": Key("number", "The greatest value that it may have.", measure="subject"),
}


class _BoundEntries(Entries):
    """Bounds by dotted name. `Problem` names any mistake in their form, as it does for bounds that Python gives."""

    allows_repeats = True

    def entry_key(self, table_key: str, name: str) -> str:
        return f"{table_key}.{name}"

    def is_entry(self, name: str, table: TomlTable) -> bool:
        """Tell an entry from a step of an unquoted dotted name, which TOML makes a table too."""
        has_a_bound = any(side in table and not isinstance(table[side], dict) for side in self.keys)
        if not table or has_a_bound:
            return True
        has_a_table = any(isinstance(value, dict) for value in table.values())
        return not has_a_table and self._is_whole_name(name)

    def _is_whole_name(self, name: str) -> bool:
        """Say whether values under unknown keys are misspelt bounds of this name, and not those of longer names."""
        return True

    def read(self, raw: object, context: EntryContext, reader: Reader) -> object:
        subject = self.subject(context)
        return reader.read_keys(self.keys, raw, context.key, subject) if isinstance(raw, dict) else raw

    def write(self, entry: dict[str, Any], context: EntryContext, writer: Writer) -> object:
        return super().write(entry, context, writer) if entry else {}


class ControlEntries(_BoundEntries):
    """The inputs that are shaped over time."""

    keys = _RANGE_KEYS | {
        "rate": Key(
            "number",
            "The most by which the control may change in a second, in either direction.",
            measure="subject_rate",
        ),
        "initial": Key("number", "The value with which the control must start.", measure="subject"),
        "final": Key("number", "The value with which the control must end.", measure="subject"),
    }

    def subject(self, context: EntryContext) -> Subject:
        """Give the input's unit, and refuse an input that cannot change in flight."""
        subject = super().subject(context)
        describe_control(context.scenario, context.name)
        return subject


class VariableEntries(_BoundEntries):
    """The scalar inputs that are chosen."""

    keys = _RANGE_KEYS

    def subject(self, context: EntryContext) -> Subject:
        """Give the input's unit, and refuse an input that is not a single number."""
        subject = super().subject(context)
        describe_variable(context.scenario, context.name)
        return subject


class ConstraintEntries(_BoundEntries):
    """The outputs that are bounded. A bound may be the name of another output, or of a variable."""

    keys = _RANGE_KEYS | {
        "equal": Key(
            "number",
            "The value that the output must have. A value with no table around it means the same.",
            measure="subject",
        ),
        "probability": dataclasses.replace(
            PROBABILITY_KEY, about=f"{PROBABILITY_KEY.about} Without it, they bound the nominal flight."
        ),
    }
    short_forms = ("number",)

    def _is_whole_name(self, name: str) -> bool:
        """A name is whole if it ends in a scalar quantity. That of a vector may go on with a component."""
        quantity = QUANTITIES.get(name.rpartition(".")[2])
        return quantity is not None and not quantity.axes

    def subject(self, context: EntryContext) -> Subject:
        variables = context.siblings.get("variables", ())
        output = parse_problem_output(context.name, Resolved(context.scenario), context.key, variables)
        return Subject(output.traits.unit)

    def read(self, raw: object, context: EntryContext, reader: Reader) -> object:
        subject = self.subject(context)
        keys = self.keys
        if split_statistic(context.name)[0] == "std":
            keys = {name: dataclasses.replace(key, is_difference=True) for name, key in keys.items()}
        if isinstance(raw, dict):
            numbers = {side: bound for side, bound in raw.items() if not _is_reference(bound, context)}
            return raw | reader.read_keys(keys, numbers, context.key, subject)
        if _is_reference(raw, context):
            return raw
        return reader.read_value(raw, keys["equal"], context.key, subject)

    def write(self, entry: dict[str, Any], context: EntryContext, writer: Writer) -> object:
        """Write an equality in its short form, as the value alone."""
        table = writer.write_keys(self.keys, entry, self.subject(context))
        return table.get("equal", table)


def _is_reference(bound: object, context: EntryContext) -> bool:
    """Say whether a bound is the name of an output or a variable, and not a number with its unit."""
    if not isinstance(bound, str):
        return False
    return bound in context.siblings.get("variables", ()) or bound.partition(".")[0] in (*SCOPES, *STATISTICS, "phases")


def describe_variable(scenario: Scenario, name: str) -> Input:
    """Give the declaration of an input, which must be one that can be a variable."""
    spec = paths.describe(scenario, name)
    value = scenario[name]
    if spec.kind not in ("number", "curve", "array") or callable(value) or np.ndim(value):
        hint = " To change it over time, list it under `controls`." if spec.kind == "curve" else ""
        raise InputError(f"optimize.variables.{name} is not a single number in this scenario.{hint}")
    return spec


def describe_control(scenario: Scenario, name: str) -> Input:
    """Give the declaration of an input, which must be one that can be a control."""
    spec = paths.describe(scenario, name)
    if spec.kind not in ("curve", "curves"):
        raise InputError(f"optimize.controls.{name} cannot change in flight. List it under `variables`.")
    return spec
