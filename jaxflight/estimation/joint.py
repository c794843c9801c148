"""All the numbers of a fit as one vector x, and the model of each channel as a function of it.

Several flights may be fitted together and share some numbers, which then stand in x once. An `Unknown` is one fitted
input, clock offset or bias, and has one number or, as a table does, many.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxflight import limits
from jaxflight.core.angles import wrap_angle
from jaxflight.core.errors import InputError
from jaxflight.dynamics.quantities import Quantity
from jaxflight.estimation.knots import Knots
from jaxflight.estimation.problem import Channel, FitProblem
from jaxflight.estimation.sampler import Failure, Sampler, Samples
from jaxflight.estimation.unknowns import Unknown, Vector, find_unknowns
from jaxflight.scenario.outputs import Output
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.compilation import Effort

Indices = Int[np.ndarray, " numbers"]
_Numbers = TypeVar("_Numbers", bound=np.ndarray | Array)

_LATE_CLOCK = 1e4  # s; a clock that starts later than this counts from something other than the flight.
_ROUNDING_SHARE = 1e-12  # A change of a channel by less than this share of its range is only rounding.
_ROWS_FOR_RANGE = 200
_KNOTS_PER_UNKNOWN = 2

# These keep their last values once the vehicle is down.
_QUANTITIES_OF_PLACE = (
    *("altitude", "height", "barometric_height", "pressure", "temperature", "density", "latitude", "longitude"),
    *("position", "downrange", "crossrange", "distance"),
)
# These may jump as the flight starts, so their first values are not those on the pad.
_QUANTITIES_OF_FORCE = ("axial_acceleration", "load", "thrust")


class Sensor(NamedTuple):
    """A channel within a fit.

    Attributes:
        channel: The measurements.
        key: The name of the channel's table, for messages.
        traits: The unit and the kind of the measured quantity.
        flight: The index of its flight.
        indices: The indices in x of the numbers on which it may depend: its flight's inputs, its clock and its bias.
        clock_index: The index in x of its clock offset, if that is estimated.
        bias_index: The index in x of its bias, if that is estimated.
        starts_at_rest: Whether the vehicle stands still until the flight starts.
        range: The range of the readings, which garbage among them does not change.
    """

    channel: Channel
    key: str
    traits: Quantity
    flight: int
    indices: Indices
    clock_index: int | None
    bias_index: int | None
    starts_at_rest: bool
    range: float

    @property
    def is_place(self) -> bool:
        """Whether its quantity depends only on where the vehicle is."""
        return self._bare_quantity in _QUANTITIES_OF_PLACE

    @property
    def is_force(self) -> bool:
        """Whether its quantity is a force or an acceleration."""
        return self._bare_quantity in _QUANTITIES_OF_FORCE

    @property
    def _bare_quantity(self) -> str:
        return self.channel.quantity.rpartition(".released.")[2].partition(".")[0]

    @property
    def block(self) -> tuple[np.ndarray, np.ndarray]:
        """The index of the rows and columns of its numbers, in a matrix over all of x."""
        return self.indices[:, None], self.indices

    def clock_offset(self, x: Vector | Array) -> float | Array:
        if self.clock_index is None:
            return self.channel.clock_offset or 0.0
        return x[self.clock_index]

    def bias(self, x: Vector | Array) -> float | Array:
        if self.bias_index is None:
            return self.channel.bias or 0.0
        return x[self.bias_index]


class Prediction(NamedTuple):
    """What a sensor would show at some times. The flight lasts from `start` to `end`, on the sensor's clock.

    The Jacobian has a column for each of the sensor's `indices`, so that its size does not grow with other flights.
    """

    values: Float[np.ndarray, " times"]
    jacobian: Float[np.ndarray, "times numbers"]
    start: float
    end: float
    landed: bool


class FittedFlight(NamedTuple):
    """One of the flights of a fit.

    Attributes:
        scenario: Its scenario, at the first guess.
        unknowns: The unknowns that are its inputs.
        indices: For each of those, the indices of its numbers in x.
        sensors: The indices of its sensors.
        sampler: What flies it.
    """

    scenario: Scenario
    unknowns: list[Unknown]
    indices: list[Indices]
    sensors: range
    sampler: Sampler

    @property
    def all_indices(self) -> Indices:
        return np.concatenate([np.zeros(0, int), *self.indices])

    @property
    def unknowns_with_indices(self) -> list[tuple[Unknown, Indices]]:
        return list(zip(self.unknowns, self.indices, strict=True))


class JointModel:
    """The flights that are fitted together.

    It has the `guess`, `low`, `high`, `scale` and `is_positive` of its unknowns as vectors like x, and `names` for the
    entries. `precision` is the inverse of the covariance of the prior on x.
    """

    def __init__(self, scenarios: Sequence[Scenario], effort: Effort):
        self.unknowns_with_indices: list[tuple[Unknown, Indices]] = []
        self.names: list[str] = []
        self.flights: list[FittedFlight] = []
        self.sensors: list[Sensor] = []
        self._by_identity: dict[str, tuple[Unknown, Indices]] = {}

        has_many_flights = len(scenarios) > 1
        for index, scenario in enumerate(scenarios):
            try:
                self._add_flight(scenario, f"flights.{index}." if has_many_flights else "", effort)
            except InputError as error:
                raise InputError(f"flight {index}: {error}" if has_many_flights else str(error)) from None

        self.guess = self.gather(lambda unknown: unknown.guess)
        self.low = self.gather(lambda unknown: unknown.low)
        self.high = self.gather(lambda unknown: unknown.high)
        self.scale = self.gather(lambda unknown: unknown.scale)
        self.prior_sigma = self.gather(lambda unknown: unknown.sigma)
        self.is_positive = self.gather(lambda unknown: unknown.is_positive)
        self.has_modules = any(unknown.is_module for unknown, _ in self.unknowns_with_indices)
        self.precision = np.zeros((len(self.names), len(self.names)))
        for unknown, indices in self.unknowns_with_indices:
            self.precision[np.ix_(indices, indices)] = unknown.precision

    @functools.cached_property
    def first_knots(self) -> list[Knots]:
        """The knots of each sensor with which a search starts."""
        return [
            Knots.initial(sensor.channel.time, _KNOTS_PER_UNKNOWN * len(self.flights[sensor.flight].all_indices))
            for sensor in self.sensors
        ]

    def gather(self, read: Callable[[Unknown], np.ndarray | bool]) -> np.ndarray:
        """Make a vector like x of what each unknown has for each of its numbers, or for all of them."""
        return np.concatenate([np.full(unknown.size, read(unknown)) for unknown, _ in self.unknowns_with_indices])

    def _add_flight(self, scenario: Scenario, prefix: str, effort: Effort) -> None:
        problem = scenario.fit
        if not isinstance(problem, FitProblem):
            raise InputError("the scenario has no [fit] table. For one to start from: jaxflight examples rocket-fit")
        scenario, unknowns = find_unknowns(scenario, problem.variables)
        self._check_sharing(unknowns)
        indices = [self._add_unknown(unknown, "" if unknown.shared else prefix) for unknown in unknowns]
        keys = tuple(key for unknown in unknowns for key in unknown.keys)
        sampler = Sampler(scenario, keys, problem.data, effort)

        first_sensor = len(self.sensors)
        input_indices = np.concatenate([np.zeros(0, int), *indices])
        for index, (channel, output) in enumerate(zip(problem.data, sampler.outputs, strict=True)):
            self._add_sensor(channel, output, f"fit.data.{index}", prefix, input_indices, _starts_at_rest(scenario))
        sensors = range(first_sensor, len(self.sensors))
        self.flights.append(FittedFlight(scenario, unknowns, indices, sensors, sampler))

    def _check_sharing(self, unknowns: Sequence[Unknown]) -> None:
        is_shared = {unknown.name: unknown.shared for unknown in unknowns}
        for flight in self.flights:
            for earlier in flight.unknowns:
                if is_shared.get(earlier.name, earlier.shared) != earlier.shared:
                    raise InputError(f'fit.variables."{earlier.name}" needs shared = true in every flight, or in none.')

    def _add_sensor(
        self, channel: Channel, output: Output, key: str, prefix: str, input_indices: Indices, starts_at_rest: bool
    ) -> None:
        reading_range = _robust_range(channel.value, output.traits)
        clock_index = bias_index = None
        if channel.clock_offset is None:
            guess = channel.time[0] if channel.time[0] > _LATE_CLOCK else 0.0
            offset = Unknown.of_sensor(f"{key}.clock_offset", "s", scale=1.0, guess=guess)
            clock_index = int(self._add_unknown(offset, prefix, f"clock {channel.clock or key}")[0])
        if channel.bias is None:
            bias = Unknown.of_sensor(f"{key}.bias", output.traits.unit, scale=reading_range)
            bias_index = int(self._add_unknown(bias, prefix)[0])
        own_indices = np.array([index for index in (clock_index, bias_index) if index is not None], int)
        sensor = Sensor(
            channel,
            prefix + key,
            output.traits,
            flight=len(self.flights),
            indices=np.append(input_indices, own_indices),
            clock_index=clock_index,
            bias_index=bias_index,
            starts_at_rest=starts_at_rest and not output.released,
            range=reading_range,
        )
        self.sensors.append(sensor)

    def _add_unknown(self, unknown: Unknown, prefix: str, identity: str | None = None) -> Indices:
        """Give the indices of an unknown in x. Those with one prefix and identity, by default the name, share them."""
        identity = prefix + (identity or unknown.name)
        if identity not in self._by_identity:
            indices = len(self.names) + np.arange(unknown.size)
            self._by_identity[identity] = (unknown, indices)
            self.names += [prefix + name for name in unknown.names]
            self.unknowns_with_indices.append((unknown, indices))
            if len(self.names) > limits.FITTED_NUMBERS:
                raise InputError(f"fit.variables: a fit may estimate at most {limits.FITTED_NUMBERS} numbers.")
        first, indices = self._by_identity[identity]
        if unknown.key and first.names != unknown.names:
            raise InputError(f'fit.variables."{unknown.name}" is shared, so it needs the same rows in every flight.')
        return indices

    def predict(self, x: Vector, times: Sequence[np.ndarray]) -> list[Prediction] | Failure:
        """Predict each sensor at some times on its own clock, or say why a flight fails."""
        predictions = []
        for flight in self.flights:
            flight_times = [times[index] - self.sensors[index].clock_offset(x) for index in flight.sensors]
            sampled = flight.sampler.sample(x[flight.all_indices], flight_times)  # pyright: ignore[reportArgumentType]
            if isinstance(sampled, Failure):
                return sampled
            for index, samples in zip(flight.sensors, sampled, strict=True):
                predictions.append(self._as_measured(samples, self.sensors[index], flight, x))
        return predictions

    def _as_measured(self, samples: Samples, sensor: Sensor, flight: FittedFlight, x: Vector) -> Prediction:
        """Turn a quantity q into what its sensor shows at a time t on its clock, q(t - offset) + bias."""
        # The last column of the samples' Jacobian is the derivative by the time.
        by_inputs = samples.jacobian[:, :-1]
        # A derivative that is only rounding, as of a vertical fall by a sideways speed, would give a false error bar.
        is_rounding = np.abs(by_inputs).max(axis=0) * self.scale[flight.all_indices] < _ROUNDING_SHARE * sensor.range
        columns = [np.where(is_rounding, 0, by_inputs)]
        if sensor.clock_index is not None:
            columns.append(-samples.jacobian[:, -1])
        if sensor.bias_index is not None:
            columns.append(np.ones(len(samples.values)))
        jacobian = np.column_stack(columns)

        values = np.unwrap(samples.values) if sensor.traits.circular else samples.values
        readings = values + sensor.bias(x)
        offset = float(sensor.clock_offset(x))
        return Prediction(readings, jacobian, samples.start + offset, samples.end + offset, samples.landed)

    def predict_in_jax(self, x: Array, times: Sequence[np.ndarray]) -> tuple[list[Array], Bool[Array, ""]]:
        """Give the values alone, and whether every flight is ok. This works under any transformation of JAX."""
        predicted = []
        are_all_ok = jnp.array(True)
        for flight in self.flights:
            flight_times = [jnp.asarray(times[index]) - self.sensors[index].clock_offset(x) for index in flight.sensors]
            sampled, is_ok = flight.sampler.sample_in_jax(x[flight.all_indices], flight_times)
            for index, values in zip(flight.sensors, sampled, strict=True):
                predicted.append(values + self.sensors[index].bias(x))
            are_all_ok &= is_ok
        return predicted, are_all_ok


def wrap_difference(difference: _Numbers, traits: Quantity) -> _Numbers:
    """Take the short way round, if the quantity is an angle that wraps."""
    return wrap_angle(difference) if traits.circular else difference


def _starts_at_rest(scenario: Scenario) -> bool:
    initial = scenario.initial.by_place(scenario.planet)
    velocity = initial.speed if initial.velocity_ned is None else initial.velocity_ned
    return initial.frame == "relative" and not np.any(velocity)


def _robust_range(readings: np.ndarray, traits: Quantity) -> float:
    """Give the span of the middle three quarters of the readings. Steady ones get a thousandth of their size, or 1."""
    centre = readings[len(readings) // 2] if traits.circular else 0.0
    thinned = readings[:: len(readings) // _ROWS_FOR_RANGE + 1]
    ordered = np.sort(centre + wrap_difference(thinned - centre, traits))
    eighth = len(ordered) // 8
    low = ordered[eighth]
    high = ordered[-1 - eighth]
    return float(max(high - low, 1e-3 * abs(high))) or 1.0
