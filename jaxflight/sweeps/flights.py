"""A flight at each point. They are flown as a batch, with every result that `simulate` gives of one."""

import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight import native
from jaxflight.core.errors import InputError, warn
from jaxflight.dynamics.ranges import MATTERS, WATCHED
from jaxflight.scenario import validation
from jaxflight.scenario.outputs import every_output
from jaxflight.simulation.compilation import Packed
from jaxflight.simulation.excursions import excursions
from jaxflight.simulation.flight import fly
from jaxflight.simulation.model import Model
from jaxflight.simulation.results import Flight
from jaxflight.simulation.scenario_flight import ScenarioFlight
from jaxflight.simulation.simulate import fill_in_absent
from jaxflight.simulation.stacked import StackedFlight
from jaxflight.sweeps.points import AbstractPoints, Column, read_output

# Compiled code is tied to the shapes of its arrays, so sweeps of every size fly in chunks of this one.
_CHUNK = 256
# Up to so many flights, optimized code takes longer to compile than it saves.
_FEW_FLIGHTS = 1024


def _fly_one(packed: Packed[Model], inputs: dict[str, Array], is_skipped: Array) -> Flight | StackedFlight:
    model = packed.unpack()
    flight = fly(model.scenario.replace(inputs), jnp.zeros(0), model.plan, skip=is_skipped)
    return fill_in_absent(flight, usual_peaks=True)


def _fly_chunk(
    packed: Packed[Model], compile_quickly: bool, inputs: dict[str, Array], is_skipped: Array
) -> Flight | StackedFlight:
    fly_one = native.kernel(_fly_one, compile_quickly=compile_quickly)
    return jax.vmap(functools.partial(fly_one, packed))(inputs, is_skipped)


def _as_known_flights(chunk: Flight | StackedFlight) -> Flight:
    """Give a chunk as one flight in NumPy, whose arrays have a row for each point."""
    chunk = jax.tree.map(np.asarray, chunk)
    if isinstance(chunk, Flight):
        return chunk
    # It is split along its first axis, so the points wait on the last one.
    flights = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), chunk).split(within_kernel=False)
    return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), flights)


class FlownPoints(AbstractPoints):
    """The flights of a sweep."""

    noun = "flights"
    _chunks: tuple[Flight, ...] = ()

    def run(self, wanted: Sequence[str]) -> Iterator[None]:
        grid = self.grid
        outputs = [*every_output(self.resolved, sampled=False, peaks=None, lowest=()), *map(self.parse, wanted)]
        model = Model.of(self.resolved.scenario, outputs, grid.input_names)
        fly_chunk = Packed.of(model).compiled(_fly_chunk, grid.size <= _FEW_FLIGHTS)
        columns = dict(zip(grid.input_names, grid.at_each_point([axis.values for axis in grid.axes]), strict=True))

        for start in range(0, grid.size, _CHUNK):
            lanes = np.arange(start, start + _CHUNK)
            points = lanes[lanes < grid.size]
            refusals = self._find_refusals(points)
            is_skipped = (lanes >= grid.size) | np.isin(lanes, list(refusals))
            inputs = {name: column.take(lanes, mode="clip") for name, column in columns.items()}
            flights = _as_known_flights(fly_chunk(inputs, is_skipped))

            self._chunks += (flights,)
            self.endings[points] = flights.ended_by.text[: len(points)]
            statuses = flights.status.text[: len(points)]
            self.statuses[points] = [refusals.get(*pair) for pair in zip(points, statuses, strict=True)]
            yield
        self._warn_of_excursions()

    def _find_refusals(self, points: np.ndarray) -> dict[int, str]:
        """Give the status of each point with a fault that its flight would not report, such as one that a law finds."""
        if validation.status_shows_any_fault(self.resolved):
            return {}
        refusals = {}
        for point in points:
            try:
                validation.check(self.grid.scenario_at(point))
            except InputError as error:
                refusals[point] = f"invalid_input: {error}"
        return refusals

    def _warn_of_excursions(self) -> None:
        """Warn once for all the flights that have left a table."""
        shares = [self.column(f"final.{watcher}").values for watcher in WATCHED if watcher in self.resolved.available]
        (points,) = np.nonzero(sum((share > MATTERS for share in shares), np.zeros(self.grid.size)))
        for point in points[:1]:
            for excursion in excursions(self.grid.scenario_at(point), self._flight_at(point)):
                warn(f"{len(points):,} of {self.grid.size:,} flights left a table. In the first, {excursion}")

    def _flight_at(self, point: int) -> Flight:
        chunk, lane = divmod(point, _CHUNK)
        return jax.tree.map(lambda leaf: leaf[lane], self._chunks[chunk])

    def column(self, name: str) -> Column:
        output = self.parse(name)
        values = np.full(max(len(self._chunks) * _CHUNK, self.grid.size), np.nan)
        for place, flights in enumerate(self._chunks):
            try:
                values[place * _CHUNK : (place + 1) * _CHUNK] = read_output(flights, output)
            except InputError:
                raise InputError(f"{name} was not computed. Name it among the outputs of the sweep.") from None
        return Column(np.where(self.ok, values[: self.grid.size], np.nan), output.traits.unit)

    def entries_of(self, point: int) -> dict[str, object]:
        if self.statuses[point].startswith(("not_reached", "invalid_input")):
            return {}
        return ScenarioFlight(self.grid.scenario_at(point), self._flight_at(point)).to_dict()
