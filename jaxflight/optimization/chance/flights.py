"""The flights of a design over a sample: the columns of each, and their derivatives by the design.

Two functions are compiled, each for chunks of one size, so that no sample and no mesh compiles anything more.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxflight import native
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Flag, Scalar
from jaxflight.dynamics.status import Status
from jaxflight.optimization.chance.design import Design, Padded
from jaxflight.optimization.chance.samples import Draws, Indices, Sample
from jaxflight.optimization.chance.terms import Column, Formulation, Gap, plain_gap
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.transcription.outline import outputs_for_model
from jaxflight.optimization.transcription.rows import gaps_for_solver
from jaxflight.scenario.resolved import Resolved
from jaxflight.simulation.compilation import Packed
from jaxflight.simulation.model import Model
from jaxflight.uncertainties.space import Uncertainty

_CHUNK = 512
_CHUNKS_AT_ONCE = 16  # So many are started before the first is waited for.
_UNREACHED = "not_reached: the flight ended before a phase that the problem reads"


class Readings(NamedTuple):
    """Some flights: their `columns`, why each has failed if it has, and what has ended it."""

    columns: Float[Array | np.ndarray, "*flights columns"]
    failure: Status
    ended_by: Status

    @property
    def has_failed(self) -> Bool[np.ndarray, " flights"]:
        return np.asarray(self.failure.code) != 0

    def part(self, flights: slice | np.ndarray) -> "Readings":
        return jax.tree.map(lambda rows: rows[flights], self)


class _Probe(eqx.Module):
    """What the kernel needs to fly one sample and to read it."""

    model: Model
    problem: Problem
    columns: tuple[Column, ...] = eqx.field(static=True)
    phases_read: tuple[int, ...] = eqx.field(static=True)


def _read_flight(packed: Packed[_Probe], sample: dict[str, Array], skip: Flag) -> Readings:
    probe = packed.unpack()
    scenario = probe.model.scenario.replace(sample)
    # The one time, 0, is for a problem that reads initial values.
    times = jnp.zeros(1 if probe.model.plan.sampled else 0)
    flight = replace(probe.model, scenario=scenario).fly(times=times, skip=skip)
    flown = Flown(scenario, flight)
    resolved = Resolved(scenario)

    def read(column: Column) -> Scalar:
        if not isinstance(column, Gap):
            return flown(column)
        if column.is_for_solver:
            return gaps_for_solver(column.row, probe.problem, resolved, flown)[column.place]
        return plain_gap(column.row, probe.problem, resolved, flown)

    columns = jnp.array([read(column) for column in probe.columns], float)
    phases = list(flight.phases.values())
    is_whole = jnp.array([True, *(phases[index].reached for index in probe.phases_read)]).all()
    failure = flight.first_failure()
    texts = (*failure.texts, _UNREACHED, "not_finite: an output that the problem reads is not finite")
    own_code = jnp.where(is_whole, jnp.where(jnp.isfinite(columns).all(), 0, len(texts) - 1), len(texts) - 2)
    code = jnp.where(failure.code == 0, own_code, failure.code)
    return Readings(jnp.where(skip | (code != 0), 0, columns), Status(code, texts), flight.ended_by)


def _read_sample(packed: Packed[_Probe], sample: dict[str, Array], skip: Flag) -> Readings:
    return native.kernel(_read_flight)(packed, sample, skip)


class Flights:
    """The flyer for all designs with the unknowns of a `first` one. It calls `before_chunks` often, which may raise."""

    def __init__(self, formulation: Formulation, first: Design, before_chunks: Callable[[], None] = lambda: None):
        self.formulation = formulation
        self.before_chunks = before_chunks
        self._first = first
        self._draws_seeds = Uncertainty.of(first.apply(formulation.resolved.scenario)).draws_seeds
        self._read_chunk = jax.jit(jax.vmap(self._read_one, (None, 0, 0)))
        self._differentiate_chunk = jax.jit(jax.vmap(jax.grad(self._read_column), (None, None, 0, 0, 0)))

    def _read_one(self, padded: Padded, draws: Draws, skip: Flag) -> Readings:
        """Fly one sample. Its inputs are drawn about the design, so that they move with that."""
        problem = self.formulation.problem
        space = Uncertainty.of(self._first.apply_padded(self.formulation.resolved.scenario, padded))
        choose = functools.partial(jnp.where, draws.is_nominal)
        values = jax.tree.map(choose, space.nominal_values(), space.values(draws.normals[None]))
        sample = {name: rows[0] for name, rows in space.columns_for(values).items()}
        scenario = space.scenario
        if self._draws_seeds:
            sample["seed"] = choose(scenario.seed, draws.seeds)

        varied = {name: np.shape(value) for name, value in sample.items()}
        model = Model.of(scenario, outputs_for_model(scenario, problem, has_fixed_steps=False), varied)
        outputs = problem.outputs(self.formulation.resolved)
        phases_read = {output.phase for output in outputs if output.phase is not None}
        probe = _Probe(model, problem, self.formulation.columns, tuple(sorted(phases_read)))
        return Packed.of(probe).compiled(_read_sample)(sample, skip)

    def _read_column(self, numbers: Array, times: Array, draws: Draws, skip: Flag, place: Int[Array, ""]) -> Array:
        columns = self._read_one(Padded(numbers, times), draws, skip).columns
        return jnp.where(jnp.arange(len(columns)) == place, columns, 0).sum()

    def read(self, design: Design, sample: Sample, indices: Indices) -> Readings:
        """Fly some flights of a sample."""
        padded = design.padded
        return self._in_chunks(lambda draws, skip, _: self._read_chunk(padded, draws, skip), sample, indices)

    def slopes(
        self, design: Design, sample: Sample, indices: Indices, places: Indices
    ) -> Float[np.ndarray, "flights unknowns"]:
        """Give for each of some flights the gradient of one column, by its place. One that is not finite is zero."""
        padded = design.padded

        def differentiate(draws: Draws, skip: np.ndarray, positions: Indices) -> Array:
            return self._differentiate_chunk(*padded, draws, skip, places[positions])

        by_padded = self._in_chunks(differentiate, sample, indices)
        by_padded[~np.isfinite(by_padded).all(axis=1)] = 0
        first_places = np.flatnonzero(np.diff(design.padded_places, prepend=-1))
        return np.add.reduceat(by_padded, first_places, axis=1)

    def _in_chunks(
        self, function: Callable[[Draws, np.ndarray, Indices], PyTree], sample: Sample, indices: Indices
    ) -> PyTree:
        """Call a function on each chunk's draws, its rows to skip and its positions among the indices."""
        count = len(indices)

        def start_chunks(first: int) -> Iterator[PyTree]:
            end = min(first + _CHUNK * _CHUNKS_AT_ONCE, count + -count % _CHUNK)
            rows = np.arange(first, end)
            positions = np.minimum(rows, count - 1)
            draws = sample.draws(indices[positions])
            for start in range(0, len(rows), _CHUNK):
                chunk = slice(start, start + _CHUNK)
                yield function(Draws(*(part[chunk] for part in draws)), rows[chunk] >= count, positions[chunk])

        results = []
        for first in range(0, count, _CHUNK * _CHUNKS_AT_ONCE):
            self.before_chunks()
            results += jax.device_get(list(start_chunks(first)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)
