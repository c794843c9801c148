"""Drawing a scenario's dispersions: `simulate_batch(gridded(scenario), draw(scenario, seed, indices))`.

Uniform numbers become independent normal scores, those are mixed to have their correlations, and each distribution
turns its scores into values. It is done in NumPy, outside any `jit`.

A *score* is a draw from the unit normal distribution. `gridded` puts a table over altitude in place of each input that
has a random profile, so that a sample has rows to set. Where a flight may draw noise, each sample gets its own `seed`.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxflight import limits
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import replace, whole
from jaxflight.core.noise import seed_limit
from jaxflight.scenario import paths
from jaxflight.scenario.chance import may_depend_on_seed
from jaxflight.scenario.dispersions import Dispersed, gridded, mixing, resolve
from jaxflight.scenario.scenario import Scenario
from jaxflight.uncertainties.uniforms import SAMPLINGS, draw_uniforms

# Arrays by dotted name, with a row for each sample.
ByName = dict[str, np.ndarray]

_MOST_SEEDS = 2**32
_HIGH_SCORE = 8.0  # It gives about the largest value that a dispersion can.


def check_draws(seed: object, sampling: str) -> None:
    """Raise an `InputError` unless samples can be drawn from this seed in this way."""
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**128:
        raise InputError("seed must be a whole number, at least 0 and below 2^128.")
    if sampling not in SAMPLINGS:
        raise InputError(f"sampling = {sampling!r} is not a choice. {suggestion(str(sampling), SAMPLINGS)}")


@dataclasses.dataclass(frozen=True, eq=False)
class Sampler:
    """The samples of a scenario that follow from a campaign's `seed`."""

    scenario: Scenario
    seed: int
    sampling: str = "random"

    @functools.cached_property
    def dispersions(self) -> list[Dispersed]:
        return resolve(self.scenario)

    @functools.cached_property
    def draws_seeds(self) -> bool:
        """Whether each sample gets a seed of its own. A dispersion may bring noise that the nominal flight lacks."""
        if any(dispersed.name == "seed" for dispersed in self.dispersions):
            return False
        sample = self.scenario
        for dispersed in self.dispersions:
            if dispersed.key == dispersed.name:
                (value,) = dispersed.value(np.full((1, dispersed.size), _HIGH_SCORE))
                sample = paths.put(sample, dispersed.key, value, checked=False)
        return may_depend_on_seed(self.scenario) or may_depend_on_seed(sample)

    def values(self, indices: ArrayLike) -> ByName:
        """Give the value of each dispersed input in each of these samples, and any `seed`."""
        values = draw_values(self.dispersions, self.seed, indices, self.sampling)
        return values | {"seed": self._seeds(_as_indices(indices))} if self.draws_seeds else values

    def _seeds(self, indices: np.ndarray) -> np.ndarray:
        """The seeds count on from a random first one, so that no two samples share one."""
        count = min(_MOST_SEEDS, seed_limit())
        stream = f"seeds after {int(self.scenario.seed)}"
        first = int(draw_uniforms(int(self.seed), [stream], np.zeros(1, np.int64), "random").item() * count)
        return (first + indices) % count

    def inputs(self, values: ByName) -> ByName:
        """Give the inputs that some values set, for `simulate_batch`."""
        inputs = inputs_for_values(self.scenario, self.dispersions, values)
        return inputs | {"seed": values["seed"].astype(float)} if self.draws_seeds else inputs


def draw(scenario: Scenario, seed: int, indices: ArrayLike, sampling: str = "random") -> ByName:
    """Give the inputs of these samples, for `simulate_batch`. With a RandomProfile, fly them on `gridded(scenario)`."""
    sampler = Sampler(scenario, seed, sampling)
    return sampler.inputs(sampler.values(indices))


def scenario_of_sample(scenario: Scenario, seed: int, sampling: str, index: int) -> Scenario:
    """Give the scenario that a sample flies. An input out of range is left for the flight to refuse."""
    index = whole("a sample's index", index, 0, limits.SAMPLES - 1)
    inputs = draw(scenario, seed, [index], sampling)
    sample = replace(gridded(scenario), dispersions=None)
    for name, rows in inputs.items():
        sample = paths.put(sample, name, rows[0], checked=False)
    return sample


def draw_values(dispersions: list[Dispersed], seed: int, indices: ArrayLike, sampling: str = "random") -> ByName:
    """Give the value of each dispersed input in each of these samples."""
    from scipy.special import ndtri

    check_draws(seed, sampling)
    if not dispersions:
        return {}
    streams = [f"{dispersed.name} {entry}" for dispersed in dispersions for entry in range(dispersed.size)]
    scores = ndtri(draw_uniforms(int(seed), streams, _as_indices(indices), sampling))
    return values_at_scores(dispersions, scores)


def _as_indices(given: ArrayLike) -> np.ndarray:
    indices = np.asarray(given)
    are_valid = indices.dtype.kind in "iu" and ((indices >= 0) & (indices < limits.SAMPLES)).all()
    if indices.ndim != 1 or (indices.size and not are_valid):
        raise InputError(f"a sample's index is a whole number from 0 to {limits.SAMPLES - 1}.")
    return indices.astype(np.int64)


def values_at_scores(dispersions: list[Dispersed], scores: np.ndarray) -> ByName:
    """Turn independent unit normals, with a row for each sample, into the values of the dispersed inputs."""
    names = [dispersed.name for dispersed in dispersions]
    ends = np.cumsum([dispersed.size for dispersed in dispersions])
    independent = dict(zip(names, np.split(scores, ends[:-1], axis=1), strict=True))
    correlated = dict(independent)
    for name, weights in mixing(dispersions).items():
        correlated[name] = np.asarray(sum(weight * independent[source] for source, weight in weights.items()))
    return {dispersed.name: dispersed.value(correlated[dispersed.name]) for dispersed in dispersions}


def angles_that_may_fold(dispersions: Sequence[Dispersed]) -> list[str]:
    """Name the angles of the start that may be drawn past the vertical, or past a pole."""
    names = ("initial.flight_path_angle", "initial.latitude")
    return [dispersed.name for dispersed in dispersions if dispersed.name in names and dispersed.passes(np.pi / 2)]


def inputs_for_values(scenario: Scenario, dispersions: Sequence[Dispersed], values: ByName) -> ByName:
    """Give the inputs that some values set.

    A rail that is drawn past the vertical leans the other way, and a start past a pole lies on its far side.
    """
    inputs = {dispersed.key: dispersed.rows(values[dispersed.name]) for dispersed in dispersions}

    def current(name: str) -> np.ndarray:
        if name in inputs:
            return inputs[name]
        return np.asarray(0.0 if scenario[name] is None else scenario[name])

    for name in angles_that_may_fold(dispersions):
        angle = inputs[name]
        is_past = (np.abs(angle) > np.pi / 2) & (np.abs(angle) < np.pi)
        inputs[name] = np.where(is_past, np.sign(angle) * np.pi - angle, angle)
        if name == "initial.latitude":
            inputs["initial.longitude"] = current("initial.longitude") + np.pi * is_past
        if scenario.initial.velocity_ned is not None:
            half_turn = np.where(is_past[:, None], [-1, -1, 1], 1)
            inputs["initial.velocity_ned"] = current("initial.velocity_ned") * half_turn
        elif scenario.initial.q_B is None:
            inputs["initial.heading"] = current("initial.heading") + np.pi * is_past
    return inputs
