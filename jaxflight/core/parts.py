"""What a part of a scenario may answer for itself, so that no central file need know it.

A part is a module of declared inputs, such as the wind or an engine. The checks, the specialization and the padding of
phases walk over the parts of a scenario, and ask each one the questions below. Every method is optional.

They are asked through `built_in_class`, as in `built_in_class(part).check_needs(part, place)`. A user's subclass may
then have fields and methods of any name.
"""

import dataclasses
import functools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx

from jaxflight.core.inputs import Input, declared
from jaxflight.core.numerics import Flag, Scalar


class ScenarioView(Protocol):
    """A scenario as its parts see it. They lie below it in the layers, and so know only that it has attributes."""

    def __getattr__(self, name: str) -> Any: ...


class Place(NamedTuple):
    """Where a part stands in a flight.

    Attributes:
        name: The dotted name of the part, such as "vehicle.engines.booster".
        scenario: The inputs that are in force in this phase.
        phases: The inputs that are in force in each phase of the flight.
    """

    name: str
    scenario: ScenarioView
    phases: Sequence[ScenarioView]


class Rule(NamedTuple):
    """A rule on numbers. It raises an error if they are known, and sets the flight's status if they are traced.

    Attributes:
        holds: Whether the numbers keep the rule.
        text: What the rule asks. It starts with the dotted name of an input.
        figures: A format for the `values`, which an error shows after the text.
        values: The numbers that the rule compares.
        raises: If false, the rule only sets the status, as suits an input that a batch is likely to override.
    """

    holds: Flag
    text: str
    figures: str = ""
    values: tuple[Scalar, ...] = ()
    raises: bool = True


class IsKnown(Protocol):
    """A test of whether an input of a part has a value for sure: it is not traced, varied, or changed by a phase."""

    def __call__(self, key: str, value: float | None, /) -> bool: ...


class Timer(NamedTuple):
    """How a part waits before it acts, for the warning that it never did.

    Attributes:
        delay: The input that holds the time to wait.
        strength: The input that is 0 if the part is switched off.
        restarted_by: The inputs that start the wait anew in a phase that sets them.
        verb: What the part does then, such as "opens".
    """

    delay: str
    strength: str
    restarted_by: tuple[str, ...]
    verb: str


class Part(eqx.Module):
    """The base of the built-in parts of a scenario."""

    # Whether steps end on the rows of its tables. They need not if its component reads a copy of its own.
    tables_end_steps: ClassVar[bool] = True
    # For each input whose table a flight may leave, the quantity that tells how much of the flight was outside.
    watched_tables: ClassVar[Mapping[str, str]] = {}
    # The inputs for which a constant is not the same as a table of level rows.
    unpadded_inputs: ClassVar[tuple[str, ...]] = ()
    # Whether it may read quantities other than those that its tables are over and that every flight has.
    reads_any_quantity: ClassVar[bool] = False
    misfire_timer: ClassVar[Timer | None] = None

    # What it asks of a scenario

    def check_needs(self, place: Place) -> None:
        """Raise InputError if it lacks an input that it depends on, or has two that exclude each other."""

    def checks_numbers(self, place: Place) -> bool:
        """Say whether `check_needs` reads numbers. If no part's does, scenarios of one structure are checked once."""
        return False

    def number_rules(self, place: Place) -> Iterable[Rule]:
        """Give the rules on its numbers, beyond the range that each input declares."""
        return ()

    def input_cautions(self) -> Iterable[str]:
        """Give a warning for anything in it that is allowed, but may not be what its author expects."""
        return ()

    # What it means for the quantities

    def lacking_input(self, quantity: str, place: Place) -> str | None:
        """Name the input that it would need to supply a quantity, if that is one of its own and it cannot."""
        return None

    def consequences_of(self, key: str) -> Collection[str]:
        """Give the quantities that follow from one of its inputs, so that no table of that input can be over them."""
        return ()

    def draws_noise(self) -> bool:
        """Say whether it makes the flight depend on its `seed`."""
        return False

    # How it is changed

    @classmethod
    def displaced_by(cls, changes: Mapping[str, object]) -> Mapping[str, object]:
        """Give the inputs that these changes take the place of, each with the value that it has when it is left out."""
        return {}

    @classmethod
    def displaced_in_phase(cls, changes: Mapping[str, object]) -> Mapping[str, object]:
        """Give the inputs that a phase with these changes does not take over from the phase before."""
        return cls.displaced_by(changes)

    # How it is compiled. These are not asked of a user's subclass, which may do anything.

    def without_known_terms(self, is_known: IsKnown) -> Self | None:
        """Give the part with None for each costly term that is known not to be needed, or None if nothing is left."""
        return self

    def idle_copy(self) -> Self | None:
        """Give a part of the same structure that does nothing. It pads a phase that lacks this part."""
        return None


def is_built_in(part: object) -> bool:
    """Say whether something is one of the package's own parts, and not a user's model or subclass."""
    return isinstance(part, Part) and type(part).__module__.startswith("jaxflight.")


def built_in_class(part: Part) -> type[Part]:
    """Give the class of a part or, if that is a user's subclass, the built-in class from which it comes."""
    return _built_in_base(type(part))


@functools.cache
def _built_in_base(kind: type[Part]) -> type[Part]:
    # `Part` is not public, so a class that comes straight from it is no user's.
    bases = (base for base in kind.__mro__ if issubclass(base, Part))
    return next(base for base in bases if base.__module__.startswith("jaxflight.") or Part in base.__bases__)


@functools.cache
def declared_parts(kind: type) -> Mapping[str, Input]:
    """Give the inputs of a class that hold a part, or several by name. A subclass may have restated their fields."""
    specs: dict[str, Input] = {}
    for base in reversed(kind.__mro__):
        specs |= declared(base)
    return {key: spec for key, spec in specs.items() if spec.kind in ("part", "parts")}


@functools.cache
def usual_class(kind: type, key: str) -> type[Part] | None:
    """Give the built-in class of an input that holds a part. A user's own model may stand in for one of that class."""
    annotation = next(field.type for field in dataclasses.fields(kind) if field.name == key)
    for candidate in (declared_parts(kind)[key].make, annotation):
        if isinstance(candidate, type) and issubclass(candidate, Part):
            return candidate
    return None


def part_named(scenario: object, name: str) -> object:
    """Give what lies under a dotted name of plain attributes, or None if the scenario leaves it out."""
    return functools.reduce(lambda parent, key: getattr(parent, key, None), name.split("."), scenario)


def parts_under(node: object, prefix: str = "") -> Iterator[tuple[str, Part]]:
    """Yield each part that lies under a scenario or a part, with its dotted name. A part comes before its own."""
    for key, spec in declared_parts(type(node)).items():
        value = getattr(node, key)
        if spec.kind == "parts" and isinstance(value, Mapping):
            children = {f"{key}.{label}": value[label] for label in sorted(value)}
        else:
            children = {key: value}
        for name, child in children.items():
            if isinstance(child, Part):
                yield prefix + name, child
                yield from parts_under(child, f"{prefix}{name}.")
