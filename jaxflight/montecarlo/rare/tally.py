"""A `Tally` draws weighted samples from one distribution, and gives the probability of the event that they show."""

import math
from typing import NamedTuple

import numpy as np

from jaxflight.montecarlo.bounds import Values
from jaxflight.montecarlo.rare.event import Event, Flights
from jaxflight.montecarlo.rare.proposal import Proposal, effective_count
from jaxflight.uncertainties.intervals import probability_interval

_CHUNK = 4096  # So many samples are drawn at once, since each may have thousands of normals.
_ENOUGH_KEPT_HITS = 4000


class Estimate(NamedTuple):
    """A probability with its 95% interval."""

    value: float
    low: float
    high: float


class Tally:
    """The samples that have been drawn from one proposal. Of most of them, only the weight and the excess are kept."""

    def __init__(self, event: Event, proposal: Proposal, generator: np.random.Generator):
        self._event = event
        self._proposal = proposal
        self._generator = generator
        self._weights: list[Values] = []
        self._excess: list[Values] = []
        self._kept: list[tuple[Flights, Values]] = []

    def add(self, count: int) -> "Tally":
        """Fly so many more samples."""
        for start in range(0, count, _CHUNK):
            normals, weights = self._proposal.draw(min(_CHUNK, count - start), self._generator)
            flown = self._event.fly_with_new_noise(normals, self._generator)
            self._weights.append(weights)
            self._excess.append(flown.excess)
            if sum(hits.total for hits, _ in self._kept) < _ENOUGH_KEPT_HITS:
                self._kept.append((flown.select(flown.are_hits), weights[flown.are_hits]))
        return self

    @property
    def first_hits(self) -> tuple[Flights, Values]:
        """The first few thousand hits, with their weights."""
        groups, weights = zip(*self._kept, strict=True)
        return Flights.join(groups), np.concatenate(weights)

    @property
    def _hit_weights(self) -> Values:
        """The weight of each sample, or 0 if it is a miss."""
        return np.concatenate(self._weights) * (np.concatenate(self._excess) > 0)

    @property
    def effective_hits(self) -> float:
        return effective_count(self._hit_weights)

    def estimate(self) -> Estimate:
        """Give the mean weight of the hits.

        Plain samples have the exact interval of a count. Weighted ones have Student's for the logarithm of the mean,
        which is skewed upwards as their errors are.
        """
        from scipy.special import stdtrit

        weights = self._hit_weights
        value = float(weights.mean())
        if self._proposal.is_plain:
            return Estimate(value, *probability_interval(int(weights.sum()), len(weights)))
        hits = self.effective_hits
        if hits < 2:
            return Estimate(min(value, 1.0), 0.0, 1.0)
        relative_error = math.sqrt(max(1 / hits - 1 / len(weights), 0))
        factor = math.exp(stdtrit(hits - 1, 0.975) * relative_error)
        return Estimate(min(value, 1.0), min(value / factor, 1.0), min(value * factor, 1.0))

    def excess_at(self, probability: float) -> float:
        """Give the excess that is passed with this probability."""
        excess = np.concatenate(self._excess)
        order = np.argsort(-excess)
        passed = np.cumsum(np.concatenate(self._weights)[order]) / len(excess)
        return float(excess[order[min(passed.searchsorted(probability, "right"), len(order) - 1)]])
