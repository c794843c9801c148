"""How a part declares its inputs. One declaration gives a key its unit, its range, its default and its help."""

import dataclasses
import datetime
import functools
import inspect
import math
import textwrap
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, Literal, TypeGuard, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxflight.core.angles import is_angle
from jaxflight.core.errors import InputError
from jaxflight.core.numerics import kind_of

# The default of an input that has none.
REQUIRED: Any = dataclasses.MISSING
# The bound of a latitude or a climb. In single precision, 90° is a little over π/2.
QUARTER_TURN = math.pi / 2 * (1 + 1e-7)
_DOCSTRING_WIDTH = 112
_Part = TypeVar("_Part")

Kind = Literal[
    "number",
    "integer",
    "array",  # a number, a list of numbers, or a list of such lists
    "curve",  # a number, a table or a function of the instant
    "curves",  # a curve for each component of a vector
    "flag",
    "choice",
    "text",
    "part",  # a module with inputs of its own
    "parts",  # such modules, by names that the user chooses
    "function",
    "list",  # in a study, a list of parts
    "entries",  # in a study, a table whose keys are the dotted names of inputs or outputs
]


@dataclasses.dataclass(frozen=True)
class Input:
    """The declaration of one input.

    Attributes:
        kind: The sort of value that it takes.
        about: What it means, in whole sentences, for the manual, the schema and the docstring.
        unit: Its SI unit.
        above: A lower bound that is itself out of range.
        below: An upper bound that is itself out of range.
        low: The least value.
        high: The greatest value.
        choices: The texts that a "choice" takes.
        size: The count of numbers in an array, if that is fixed.
        spreads: Whether one number may stand for all of those.
        make: The class of a part. An absent part is made with it where one of its own inputs is set.
        required: Whether it cannot be None.
        clips_draws_at_zero: Whether a value that is drawn below zero counts as zero.
    """

    kind: Kind
    about: str
    unit: str = ""
    above: float = -math.inf
    below: float = math.inf
    low: float = -math.inf
    high: float = math.inf
    choices: tuple[str, ...] = ()
    size: int = 0
    spreads: bool = False
    make: Callable[[], object] | None = None
    required: bool = False
    clips_draws_at_zero: bool = False

    def convert(self, value: object) -> Any:
        """Give a value in the form in which a part holds it."""
        if self.kind == "curves" and isinstance(value, list | tuple | np.ndarray):
            return tuple(as_array(component) for component in value)
        if self.kind == "choice" and isinstance(value, str):
            return value.lower()
        if self.kind == "text" and isinstance(value, datetime.date | np.datetime64):
            return str(value)
        if not self.is_numeric:
            return value
        # A whole number is held as a float too, so that `jax.grad` takes a whole scenario.
        numbers = as_array(value)
        is_one_for_all = self.spreads and eqx.is_array(numbers) and numbers.ndim == 0
        return numbers * np.ones(self.size) if is_one_for_all else numbers

    def allows(self, value: Any) -> Any:
        """Say whether each number is finite and in range. It works on traced values too."""
        is_high_enough = value >= self.low if self.low > self.above else value > self.above
        is_low_enough = value <= self.high if self.high < self.below else value < self.below
        return is_high_enough & is_low_enough

    @property
    def is_numeric(self) -> bool:
        """Whether a number or an array can be its value."""
        return self.kind in ("number", "integer", "array", "curve")

    @property
    def is_code(self) -> bool:
        """Whether only Python can give it."""
        return self.kind == "function" or (self.kind == "parts" and self.make is None)

    @property
    def range(self) -> str:
        """The range in words, such as "finite and above 0 kg"."""
        scale = math.degrees(1) if is_angle(self.unit) else 1
        unit = "deg" if is_angle(self.unit) else self.unit
        bounds = {"above": self.above, "at least": self.low, "below": self.below, "at most": self.high}
        clauses = [
            f"{words} {bound * scale:g} {unit}".rstrip() for words, bound in bounds.items() if math.isfinite(bound)
        ]
        if len(clauses) < 2:
            clauses.insert(0, "finite")
        return " and ".join(clauses)


@dataclasses.dataclass(frozen=True)
class Key(Input):
    """The declaration of a key in the table of a study.

    Unlike an input, it has no dotted name in a scenario, and it is the study's constructor that checks its value. Its
    unit may come from a subject: the input or the output that is bounded, dispersed or measured.

    Attributes:
        measure: Whether the unit is the subject's own, that per second, or that of the axis of the subject's rows.
            With None, it is `unit`.
        is_difference: Whether it is a difference, as a standard deviation is, so that "2 degC" is 2 K.
        may_be_relative: Whether it is a pure number where the key `relative` beside it is true. A percentage makes
            that key true.
        also: Other kinds of value that a file may give for it.
        takes: What it takes, as an error words it, such as "a table".
    """

    measure: Literal["subject", "subject_rate", "subject_axis"] | None = None
    is_difference: bool = False
    may_be_relative: bool = False
    also: tuple[Kind, ...] = ()
    takes: str = ""


def declare(kind: Kind, about: str, default: object = REQUIRED, *, kw_only: bool = False, **details: Any) -> Any:
    """Make the field of an input. A default that can be called makes the value. `details` are those of `Input`."""
    details.setdefault("required", default is not None)
    spec = Input(kind, about, **details)
    options: dict[str, Any] = {"default_factory": default} if callable(default) else {"default": default}
    is_static = kind in ("flag", "choice", "text")
    return eqx.field(converter=spec.convert, static=is_static, metadata={"input": spec}, kw_only=kw_only, **options)


def declare_key(kind: Kind, about: str, default: object = REQUIRED, **details: Any) -> Any:
    """Make the field of a study's key, which holds its value as it is given. `details` are those of `Key`."""
    is_static = kind not in ("array", "list", "entries")
    return eqx.field(default=default, static=is_static, metadata={"input": Key(kind, about, **details)})


def declared(part: object) -> Mapping[str, Input]:
    """Give the inputs of a part, or of its class, by name."""
    return _declared_inputs(part if isinstance(part, type) else type(part))


@functools.cache
def _declared_inputs(cls: type) -> Mapping[str, Input]:
    return MappingProxyType({name: spec for name, spec in _declared_fields(cls).items() if not isinstance(spec, Key)})


def _declared_fields(cls: type) -> dict[str, Input]:
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    return {field.name: field.metadata["input"] for field in fields if "input" in field.metadata}


def table_keys(cls: type) -> dict[str, Input]:
    """Give all that a study's table may hold: the inputs and keys of its class, and any further `file_keys`."""
    return _declared_fields(cls) | getattr(cls, "file_keys", {})


def documented(cls: type[_Part]) -> type[_Part]:
    """Add a part's declared inputs to the `Args` of its docstring, ahead of any that are written there."""
    text, examples_heading, examples = inspect.cleandoc(cls.__doc__ or "").partition("\n\nExamples:")
    description, _, written_args = text.partition("\n\nArgs:")
    fields = list(dataclasses.fields(cls))  # pyright: ignore[reportArgumentType]
    fields.sort(key=lambda field: field.kw_only is True)  # As in the signature, those that need a keyword come last.
    declared_args = "".join(f"\n{_describe_argument(field)}" for field in fields if "input" in field.metadata)
    cls.__doc__ = f"{description}\n\nArgs:{declared_args}{written_args}{examples_heading}{examples}"
    return cls


def _describe_argument(field: dataclasses.Field) -> str:
    spec = field.metadata["input"]
    sentences = [spec.about]
    if spec.kind == "curve" and "table" not in spec.about:
        sentences.append("It may be a table or a function.")
    if spec.unit:
        sentences.append(f"Unit: {spec.unit}.")
    if spec.choices:
        choices = ", ".join(f"`{choice!r}`" for choice in spec.choices)
        sentences.append(f"Choices: {choices}.")

    default = field.default
    if field.default_factory is not REQUIRED:
        sentences.append(f"Default: `{field.default_factory.__name__}()`.")  # pyright: ignore[reportAttributeAccessIssue]
    elif default is REQUIRED:
        sentences.append("Required.")
    elif "Default" not in spec.about:
        sentences.append(f"Default: {default:g}." if type(default) in (int, float) else f"Default: `{default!r}`.")

    text = " ".join([f"{field.name}:", *filter(None, sentences)])
    return textwrap.fill(
        text, _DOCSTRING_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False
    )


def as_array(value: object) -> Any:
    """Give numbers as NumPy floats, which `jit` traces; Python's own would be compiled in. Anything else is left."""
    if isinstance(value, list | tuple):
        if any(isinstance(leaf, jax.Array) for leaf in _flatten(value)):
            return jnp.asarray(value, float)
        try:
            return np.asarray(value, float)
        except (TypeError, ValueError):
            return value
    if isinstance(value, int | float | np.floating) and not isinstance(value, bool):
        return np.float64(value)
    if isinstance(value, np.generic | np.ndarray | jax.Array) and kind_of(value) in "iu":
        return value.astype(float)
    return value


def _flatten(nested: object) -> list[object]:
    if not isinstance(nested, list | tuple):
        return [nested]
    return [leaf for branch in nested for leaf in _flatten(branch)]


def as_arrays(by_name: Mapping[str, object]) -> dict[str, Any]:
    """Apply `as_array` to each value of a mapping."""
    return {name: as_array(value) for name, value in by_name.items()}


def whole(name: str, value: object, low: int, high: int) -> int:
    """Give the value as an int, if it is a whole number in range. It may be a float such as 1e6."""
    if isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool):
        is_in_range = low <= value <= high
        if is_in_range and value == int(value):
            return int(value)
    raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")


def is_exactly(part: object, kind: type[_Part]) -> TypeGuard[_Part]:
    """Say whether a part is of just this class. A user's subclass may do anything, so nothing is assumed of it."""
    return type(part) is kind


def replace(part: _Part, **fields: object) -> _Part:
    """Make a copy of a module with some fields set, whatever its constructor takes."""
    copy = object.__new__(type(part))
    copy.__dict__.update(part.__dict__, **fields)
    return copy
