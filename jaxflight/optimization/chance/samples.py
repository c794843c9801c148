"""The samples of a search under chance, and their sizes."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxflight.optimization.chance import options
from jaxflight.scenario.scenario import Scenario
from jaxflight.uncertainties.draws import Sampler

NOMINAL = -1  # This is the index of the nominal flight in every sample.
Indices = Int[np.ndarray, " flights"]

_KEPT_NUMBERS = 2**23  # So many normals of the first flights are kept, since the search flies those again and again.
_DRAWN_AT_ONCE = 4096
_SEEDS_OF_CAMPAIGNS = 2**64  # The seeds start past these, so that no usual campaign repeats one of the samples.


class Draws(NamedTuple):
    """What sets some flights apart: their unit normals and the seeds of their noise, unless they are nominal."""

    normals: Float[np.ndarray, "flights size"]
    seeds: Float[np.ndarray, " flights"]
    is_nominal: Bool[np.ndarray, " flights"]


class Sample:
    """A scrambled Sobol sequence over the dispersions of a scenario. Those of different `number` are independent."""

    def __init__(self, scenario: Scenario, seed: int, number: int):
        self._sampler = Sampler(scenario, (number + 1) * _SEEDS_OF_CAMPAIGNS + seed, "sobol")
        self._kept = np.zeros((0, self._sampler.space.size))

    def draws(self, indices: Indices) -> Draws:
        is_nominal = indices == NOMINAL
        indices = np.where(is_nominal, 0, indices)
        seeds = self._sampler.seeds(indices) if self._sampler.draws_seeds else np.zeros(len(indices))
        return Draws(self._normals(indices), seeds.astype(float), is_nominal)

    def _normals(self, indices: Indices) -> np.ndarray:
        kept, size = self._kept.shape
        if indices.max() >= kept:
            wanted = max(power_of_two(indices.max() + 1), _DRAWN_AT_ONCE)
            if wanted * size > _KEPT_NUMBERS:
                return self._sampler.scores(indices)
            self._kept = np.concatenate([self._kept, self._sampler.scores(np.arange(kept, wanted))])
        return self._kept[indices]


def power_of_two(count: float) -> int:
    """Round a count up to one at which a Sobol sequence is balanced."""
    return 2 ** math.ceil(math.log2(count) - 1e-9)


def working_size(probability: float | None, least: int) -> int:
    """Give the flights that the solver needs for a mean, or for a bound with some probability."""
    for_tail = 1 if probability is None else options.WORKING_TAIL / min(probability, 1 - probability)
    return power_of_two(max(least, for_tail))


def large_size(least_tail: float | None) -> int:
    return power_of_two(max(options.LARGE_SAMPLES, options.LARGE_TAIL / (least_tail or 1)))
