"""What a user asks of a fit: the inputs to estimate, and the measurements."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxflight.core.errors import InputError, suggestion
from jaxflight.scenario.outputs import Output, parse_output
from jaxflight.scenario.resolved import Resolved

Rows = Float[np.ndarray, " rows"]

# The keys of a variable that take true or false, and those that lay out the rows of a profile over altitude.
FLAG_KEYS = ("relative", "shared")
GRID_KEYS = ("bottom", "top", "spacing")
# Each of these keys means nothing without the other.
_NEEDED_BESIDE = {"correlation_length": "sigma", "relative": "sigma"} | dict.fromkeys(GRID_KEYS, "correlation_length")


class Variable(NamedTuple):
    """What is known of an input before the fit. A `relative` sigma is a share of the scenario's value."""

    min: float | None = None
    max: float | None = None
    sigma: float | None = None
    correlation_length: float | None = None
    bottom: float | None = None
    top: float | None = None
    spacing: float | None = None
    relative: bool = False
    shared: bool = False

    @classmethod
    def checked(cls, name: str, given: object) -> "Variable":
        """Make a variable from its table, or say what is wrong with that."""
        key = f'fit.variables."{name}"'
        if not isinstance(given, Mapping):
            raise InputError(f"{key} takes a table, such as {{ min = 0.3, max = 3 }}, {{ sigma = 0.05 }} or {{}}.")
        for field in given.keys() - set(cls._fields):
            raise InputError(f'{key} has no "{field}". {suggestion(str(field), cls._fields)}')

        values = {}
        for field, value in given.items():
            if value is not None:
                convert = _as_flag if field in FLAG_KEYS else _as_number
                values[field] = convert(f"{key}.{field}", value)
        variable = cls(**values)

        if variable.min is not None and variable.max is not None and variable.min >= variable.max:
            raise InputError(f"{key} needs `min` below `max`. To hold an input at one value, leave it out.")
        for field in ("sigma", "correlation_length", "spacing"):
            if field in values and values[field] <= 0:
                raise InputError(f"{key}.{field} must be above 0.")
        for field, needed in _NEEDED_BESIDE.items():
            is_set = getattr(variable, field) is not cls._field_defaults[field]
            if is_set and needed not in values:
                raise InputError(f"{key}.{field} needs `{needed}` beside it.")
        return variable


class Channel(eqx.Module):
    """Measurements of one quantity, in SI units and radians: one `[[fit.data]]` table of a scenario.

    Args:
        quantity: What was measured, such as "barometric_height", "velocity_ned.down" or
            "phases.NAME.released.altitude".
        time: The time of each row, in seconds on the channel's own clock.
        value: The reading of each row. A row with NaN for its time or its reading is left out.
        sigma: The noise of a row. By default it is estimated from the residuals.
        relative: Whether the noise grows in step with the reading. `sigma` is then a share of the reading.
        clock_offset: What the clock reads as the flight starts, in seconds, or True to estimate that.
        clock: A name. Channels that give the same one share one estimated offset.
        bias: What the sensor adds to the quantity, or True to estimate that.
        name: What results and pictures call the channel.
    """

    quantity: str = eqx.field(static=True)
    time: Rows
    value: Rows
    sigma: float | None = eqx.field(static=True)
    relative: bool = eqx.field(static=True)
    clock_offset: float | None = eqx.field(static=True)  # None if it is estimated
    clock: str | None = eqx.field(static=True)
    bias: float | None = eqx.field(static=True)  # None if it is estimated
    name: str = eqx.field(static=True)

    def __init__(
        self,
        quantity: str,
        time: ArrayLike,
        value: ArrayLike,
        *,
        sigma: float | None = None,
        relative: bool = False,
        clock_offset: bool | float = False,
        clock: str | None = None,
        bias: bool | float = False,
        name: str | None = None,
    ):
        for field, text in {"quantity": quantity, "clock": clock or "", "name": name or ""}.items():
            if not isinstance(text, str):
                raise InputError(f"{field} takes a text in quotes, not {text!r}.")
        self.quantity = quantity
        self.name = name or quantity
        self.clock = clock
        self.time, self.value = _sorted_finite_rows(time, value)
        self.sigma = None if sigma is None else _as_number("sigma", sigma)
        self.relative = _as_flag("relative", relative)
        self.clock_offset = _as_number_unless_estimated("clock_offset", clock_offset)
        self.bias = _as_number_unless_estimated("bias", bias)

        if self.sigma is not None and self.sigma <= 0:
            raise InputError("sigma must be above 0. To estimate it from the residuals, leave it out.")
        if relative and not self.value.all():
            first_zero = self.time[self.value == 0][0]
            raise InputError(f"a relative sigma needs readings other than 0, and that at {first_zero:g} s is 0.")
        if clock is not None and self.clock_offset is not None:
            raise InputError("clock names an offset that is estimated, so it needs clock_offset = true.")


def parse_measured_output(quantity: str, resolved: Resolved, key: str) -> Output:
    """Give the output along the trajectory that a channel of this quantity is compared with."""
    phase, is_released, name = quantity.rpartition(".released.")
    if is_released:
        output = parse_output(f"{phase}.released.final.{name}", resolved, key)
    elif name.partition(".")[0] in ("final", "peak", "lowest", "phases"):
        raise InputError(f'{key} takes a quantity along the flight, such as "altitude", not "{name}".')
    else:
        output = parse_output(f"final.{name}", resolved, key)
    if output.shape:
        raise InputError(f'{key}: {name} is a vector. Name one entry, such as "{name}.{output.traits.axes[0]}".')
    return output._replace(scope="trajectory")


class FitProblem(eqx.Module):
    """The `[fit]` table of a scenario, in SI units and radians.

    Args:
        variables: The inputs to estimate, by dotted name. Each has a dictionary with any of `min`, `max`, `sigma` and
            the other keys of the table. A list of names stands for inputs with no bounds and no priors.
        data: A `Channel` for each measured quantity.
    """

    variables: Mapping[str, Variable]
    data: tuple[Channel, ...]

    def __init__(
        self, variables: Mapping[str, Mapping[str, float | bool]] | Sequence[str], data: Channel | Sequence[Channel]
    ):
        tables = variables if isinstance(variables, Mapping) else {name: {} for name in np.atleast_1d(variables)}
        self.variables = _Variables({str(name): Variable.checked(name, table) for name, table in tables.items()})
        self.data = tuple(data) if isinstance(data, list | tuple) else (data,)  # pyright: ignore
        if not self.data or not all(isinstance(channel, Channel) for channel in self.data):
            raise InputError(
                "a fit needs measurements: a [[fit.data]] table, or in Python a Channel, for each channel."
            )
        estimates_a_sensor = any(channel.clock_offset is None or channel.bias is None for channel in self.data)
        if not self.variables and not estimates_a_sensor:
            raise InputError('a fit needs something to estimate, such as "vehicle.aero.drag_scale" in fit.variables.')


@jax.tree_util.register_static
class _Variables(OrderedDict[str, Variable]):
    """A dictionary with no leaves, so that a scenario with a fit passes through `jit` and `grad` as any other does."""

    def __hash__(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return hash(tuple(self.items()))


def _sorted_finite_rows(time: ArrayLike, value: ArrayLike) -> tuple[Rows, Rows]:
    """Keep the rows that have both a time and a value, in order of time."""
    try:
        times = np.asarray(time, float)
        values = np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError("time and value each take a list of numbers.") from None
    if times.ndim != 1 or times.shape != values.shape:
        raise InputError(f"time and value must be lists of one length, not of shapes {times.shape} and {values.shape}.")
    finite_rows = np.flatnonzero(np.isfinite(times) & np.isfinite(values))
    if not len(finite_rows):
        raise InputError("there is no row with both a time and a value.")
    order = finite_rows[np.argsort(times[finite_rows], kind="stable")]
    return times[order], values[order]


def _as_number(key: str, value: object) -> float:
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "fiu" or not np.isfinite(number):
        raise InputError(f"{key} takes one finite number, not {value!r}.")
    return float(number)


def _as_flag(key: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{key} takes true or false, not {value!r}.")
    return bool(value)


def _as_number_unless_estimated(key: str, value: bool | float) -> float | None:
    """Give None for True, which asks for an estimate, and 0 for False."""
    if isinstance(value, bool | np.bool_):
        return None if value else 0.0
    return _as_number(key, value)
