"""A flight as a function of its unknown numbers: the measured quantities at any times, and their Jacobian."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxflight import native
from jaxflight.core import compiled
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Scalar
from jaxflight.dynamics.status import GROUND, Status
from jaxflight.estimation.problem import Channel, measured
from jaxflight.estimation.unknowns import Vector, with_numbers
from jaxflight.scenario.outputs import Output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.model import Model, checked
from jaxflight.simulation.packing import Skeleton, packed

# Times are sampled in blocks of one size, so that any number of them takes the same compiled flight.
_BLOCK = 160
_NEVER = 1e30  # A sample past the end of the flight takes no step.
_OVERRUN = 1.0  # s that the flight goes on after the last sample


@dataclasses.dataclass(frozen=True)
class _Job:
    """All that is compiled in."""

    skeleton: Skeleton
    keys: tuple[str, ...]
    native: bool
    hasty: bool


class Samples(NamedTuple):
    """Of one channel. The Jacobian has a column for each number, and a last one for the time."""

    values: Float[np.ndarray, " times"]
    jacobian: Float[np.ndarray, "times columns"]
    start: float
    end: float
    landed: bool


# For each channel, the start, the end and the landing of the body that it measures; and the status of the flight.
Flown = tuple[Float[Array, "channels 3"], Status]
# How `_differentiated` is compiled and called.
Runner = Callable[[Callable[..., PyTree], tuple[PyTree, ...]], PyTree]


def _sampled(job: _Job, arrays: list[Array], numbers: Array, times: Array, horizon: Scalar) -> tuple[Array, Flown]:
    """The flight is not followed past the `horizon`, so neither the time nor a failure of what comes later counts."""
    model = job.skeleton.restored(arrays)
    own = model.scenario.stop.time
    stop = jnp.minimum(horizon, model.scenario.solver.max_time if own is None else own)
    flight = model.fly(with_numbers(model.scenario, job.keys, numbers) | {"stop.time": stop}, times)
    outputs, spans = [output for _, output in model.outputs], []
    for output in outputs:
        body = flight if output.phase is None else list(flight.phases.values())[output.phase].released
        assert body is not None
        start = 0.0 if body is flight else body.final.time - body.final.phase_time
        end = jnp.where(body.final.time < horizon, body.final.time, jnp.inf)
        spans.append(jnp.array([start, end, body.ended_by.code == GROUND]))
    return jnp.stack([flight.read(output) for output in outputs]), (lax.stop_gradient(jnp.stack(spans)), flight.status)


def _along(
    job: _Job, arrays: list[Array], numbers: Array, times: Array, horizon: Scalar, direction: Array
) -> tuple[Array, Array, Flown]:
    def moved(numbers: Array, delay: Array) -> tuple[Array, Flown]:
        return _sampled(job, arrays, numbers, times + delay, horizon)

    return jax.jvp(moved, (numbers, jnp.zeros(())), (direction[:-1], direction[-1]), has_aux=True)


def _differentiated(
    job: _Job, arrays: list[Array], numbers: Array, times: Array, horizon: Scalar, directions: Array
) -> tuple[Array, Array, Flown]:
    """One kernel finds the flight once, and carries a direction along it in each vector lane."""
    along = functools.partial(native.kernel(_along, hasty=job.hasty), job, arrays, numbers, times, horizon)
    values, tangents, flown = jax.vmap(along)(directions)
    return values[0], tangents, jax.tree.map(lambda leaf: leaf[0], flown)


@compiled.cached(64)
def _compiled(job: _Job) -> Callable[..., tuple[Array, Array, Flown]]:
    return jax.jit(functools.partial(_differentiated, job))


class Sampler:
    """`keys` are the inputs that hold the numbers."""

    def __init__(
        self, scenario: Scenario, keys: tuple[str, ...], channels: Sequence[Channel], hasty: bool, run: Runner | None
    ):
        def wanted(resolved: Resolved) -> dict[str, Output]:
            outputs = [measured(each.quantity, resolved, f"fit.data.{i}.quantity") for i, each in enumerate(channels)]
            ages = [each._replace(scope="final", quantity="phase_time", axis=None) for each in outputs if each.released]
            return {str(i): each for i, each in enumerate(outputs + ages)}

        kind = "fit", *(each.quantity for each in channels)
        model, self._was_checked = Model.recalled(scenario, wanted, kind, keys)
        self.outputs = [output for _, output in model.outputs[: len(channels)]]
        model = replace(model, outputs=model.outputs[: len(channels)])
        skeleton, arrays = Skeleton.of(model)
        self._job, self._arrays = _Job(skeleton, keys, native.is_wanted(), hasty), packed(arrays)
        self._scenario = scenario
        self._run = _compiled(self._job) if run is None else lambda *args: run(_differentiated, (self._job, *args))
        self.is_timed = any(each.clock_offset is None for each in channels)

    def sample(self, numbers: Vector, times: Sequence[np.ndarray]) -> list[Samples] | str:
        """For each channel at its own times, or why the flight fails."""
        count, size = sum(map(len, times)), len(numbers)
        blocks = np.concatenate([*times, np.full(-count % _BLOCK, _NEVER)]).reshape(-1, _BLOCK)
        horizon = np.float64(max(0.0, *(each.max() for each in times)) + _OVERRUN)
        directions = np.eye(max(size + self.is_timed, 1), size + 1)
        results = [self._run(self._arrays, numbers, block, horizon, directions) for block in blocks]
        spans, status = results[0][2]
        if np.asarray(status.code):
            if not self._was_checked:
                checked(self._scenario)
                self._was_checked = True
            return str(status)
        values, tangents = (np.concatenate([np.asarray(each[i]) for each in results], axis=-1) for i in (0, 1))
        samples, first = [], 0
        for i, (own, (start, end, landed)) in enumerate(zip(times, np.asarray(spans).tolist(), strict=True)):
            rows, first = slice(first, first + len(own)), first + len(own)
            samples.append(Samples(values[i, rows], tangents[:, i, rows].T @ directions, start, end, bool(landed)))
            if not (np.isfinite(samples[-1].values).all() and np.isfinite(samples[-1].jacobian).all()):
                return f"not_finite: {self.outputs[i].quantity} or its derivative is not finite"
        return samples

    def traced(self, numbers: Array, times: Sequence[Array]) -> tuple[list[Array], Bool[Array, ""]]:
        """The values alone, and whether the flight is ok, for any transformation of JAX."""
        joined = jnp.concatenate(times)
        horizon = lax.stop_gradient(jnp.maximum(joined.max(), 0.0)) + _OVERRUN
        values, (_, status) = native.kernel(_sampled)(self._job, self._arrays, numbers, joined, horizon)
        parts = jnp.split(values, np.cumsum([len(each) for each in times[:-1]]), axis=1)
        return [part[i] for i, part in enumerate(parts)], status.code == 0
