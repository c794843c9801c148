"""Drawing a scenario's dispersions: `simulate_batch(gridded(scenario), draw(scenario, seed, indices))`.

Uniform numbers become independent *scores*, which are draws from the unit normal distribution, and the scenario's
`Uncertainty` turns those into inputs. It is done in NumPy, outside any `jit`.

`gridded` puts a table over altitude in place of each input that has a random profile, so that a sample has rows to set.
Where a flight may draw noise, each sample gets its own `seed`.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxflight import limits
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import replace, whole
from jaxflight.core.noise import seed_limit
from jaxflight.scenario import paths
from jaxflight.scenario.dispersions import Dispersed, gridded
from jaxflight.scenario.scenario import Scenario
from jaxflight.uncertainties.space import ByName, Uncertainty
from jaxflight.uncertainties.uniforms import SAMPLINGS, draw_uniforms

_MOST_SEEDS = 2**32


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
    def space(self) -> Uncertainty:
        return Uncertainty.of(self.scenario)

    @property
    def dispersions(self) -> list[Dispersed]:
        return self.space.dispersions

    @property
    def draws_seeds(self) -> bool:
        return self.space.draws_seeds

    def scores(self, indices: ArrayLike) -> Float[np.ndarray, "samples size"]:
        """Give the independent unit normals of these samples."""
        from scipy.special import ndtri

        check_draws(self.seed, self.sampling)
        indices = _as_indices(indices)
        streams = [f"{dispersed.name} {entry}" for dispersed in self.dispersions for entry in range(dispersed.size)]
        if not streams:
            return np.zeros((len(indices), 0))
        return ndtri(draw_uniforms(int(self.seed), streams, indices, self.sampling))

    def values(self, indices: ArrayLike) -> ByName:
        """Give the value of each dispersed input in each of these samples, and any `seed`."""
        values = self.space.values(self.scores(indices))
        return values | {"seed": self.seeds(indices)} if self.draws_seeds else values

    def seeds(self, indices: ArrayLike) -> np.ndarray:
        """The seeds count on from a random first one, so that no two samples share one."""
        count = min(_MOST_SEEDS, seed_limit())
        stream = f"seeds after {int(self.scenario.seed)}"
        first = int(draw_uniforms(int(self.seed), [stream], np.zeros(1, np.int64), "random").item() * count)
        return (first + _as_indices(indices)) % count

    def inputs(self, values: ByName) -> ByName:
        """Give the inputs that some values set, for `simulate_batch`."""
        inputs = self.space.columns_for(values)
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


def _as_indices(given: ArrayLike) -> np.ndarray:
    indices = np.asarray(given)
    are_valid = indices.dtype.kind in "iu" and ((indices >= 0) & (indices < limits.SAMPLES)).all()
    if indices.ndim != 1 or (indices.size and not are_valid):
        raise InputError(f"a sample's index is a whole number from 0 to {limits.SAMPLES - 1}.")
    return indices.astype(np.int64)
