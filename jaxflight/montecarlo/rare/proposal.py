"""The distribution q from which importance sampling draws, in place of the unit normal distribution φ.

It is a mixture of unit normal distributions about some centres c_k, with the shares a_k. A sample u then has the weight

    φ(u) / q(u) = 1 / Σ a_k exp(c_k · u - |c_k|² / 2),

and the mean weight of the hits, with 0 for each miss, is the probability of the event, whatever the centres are. Good
centres only make its variance small. A few more parts are narrower, for hits that crowd into a corner. The alternatives
of a choice are drawn apart, with odds of their own.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Float

from jaxflight.montecarlo.bounds import Values
from jaxflight.montecarlo.rare.event import Points, frequencies, normal_of
from jaxflight.montecarlo.rare.search import significant_mean

# Each centre is also taken at these fractions of its distance, for the hits in which noise or a choice does the rest.
_RUNGS = {1.0: 0.7, 0.8: 0.14, 0.55: 0.1, 0.3: 0.06}  # The values are their shares before anything is learnt.
_PLAIN_SHARE = 0.04  # So many samples are drawn about the origin, which bounds every weight.
_EVEN_SHARE = 0.15  # So many go to all centres alike, since an unlikely centre may stand for a likely region.
_LEARNT_SHARE = 0.65
_LEARNT_ODDS = 0.4  # The rest stay as they were, which bounds the harm of odds that few hits have taught.
_LEAST_SPACING = 0.5  # standard deviations between two centres
_MOST_CENTRES = 500
_FEWEST_TO_NARROW = 15  # hits
_NARROW = 0.6
_NARROWEST = 1e-6
_WIDENING = 1.2  # A part that is narrower than the hits would give heavy weights.
_FITTING_STEPS = 15
_LEAST_RATIO = 1e-30  # Smaller ones would lead to subnormal numbers, which are slow.
_HITS_TO_TRUST = 10  # With so many effective hits, what they teach counts half.


@dataclasses.dataclass(frozen=True)
class Proposal:
    """A mixture of normal distributions, which are its parts.

    Attributes:
        centres: The centre of each, which is zero in the normals of choices.
        widths: The standard deviations of each, which are at most 1.
        shares: The share of the samples that each draws.
        odds: By the place of a choice's normal, the probability with which each of its alternatives is drawn.
    """

    centres: Float[np.ndarray, "centres size"]
    widths: Float[np.ndarray, "centres size"]
    shares: Float[np.ndarray, " centres"]
    odds: Mapping[int, np.ndarray]

    @classmethod
    def plain(cls, size: int) -> "Proposal":
        """Make the unit normal distribution itself, in which every weight is 1."""
        return cls(np.zeros((1, size)), np.ones((1, size)), np.ones(1), {})

    @classmethod
    def around(cls, points: Sequence[np.ndarray], size: int, odds: Mapping[int, np.ndarray]) -> "Proposal":
        """Make a mixture about some points, each with a share as of a flat edge at its distance."""
        from scipy.special import log_ndtr, softmax

        centres = _thin_out(points or [np.zeros(size)])
        lengths = np.sum(centres**2, axis=1)
        # Centres that lie close together stand for one region, and divide its share.
        squared_gaps = lengths[:, None] + lengths - 2 * centres @ centres.T
        crowding = np.exp(-squared_gaps / 2).sum(axis=1)
        by_distance = softmax(log_ndtr(-np.sqrt(lengths)) - np.log(crowding))
        shares = _blend(by_distance, softmax(-np.log(crowding)), _EVEN_SHARE)

        rungs = [fraction * centres for fraction in _RUNGS]
        rung_shares = [(1 - _PLAIN_SHARE) * share * shares for share in _RUNGS.values()]
        all_centres = np.vstack([np.zeros(size), *rungs])
        return cls(all_centres, np.ones_like(all_centres), np.concatenate([[_PLAIN_SHARE], *rung_shares]), odds)

    def with_narrow_parts(self, groups: Iterable[tuple[Points, Values]], is_continuous: np.ndarray) -> "Proposal":
        """Add a part for each group of weighted hits that crowds together in several normals.

        It has next to no share until `fitted_to` finds a use for it.
        """
        centres = list(self.centres)
        widths = list(self.widths)
        shares = list(self.shares)
        for hits, weights in groups:
            if len(hits) < _FEWEST_TO_NARROW:
                continue
            # With the greatest weights cut down, the moments rest on enough hits.
            weights = np.minimum(weights, np.sort(weights)[-_FEWEST_TO_NARROW])
            mean = np.average(hits, axis=0, weights=weights)
            stds = np.sqrt(np.average((hits - mean) ** 2, axis=0, weights=weights))
            is_narrow = is_continuous & (stds < _NARROW)
            if np.count_nonzero(is_narrow) > 1:
                centres.append(np.where(is_narrow, mean, significant_mean(hits, weights) * is_continuous))
                widths.append(np.where(is_narrow, _WIDENING * np.maximum(stds, _NARROWEST), 1))
                shares.append(min(shares))
        return Proposal(np.array(centres), np.array(widths), np.array(shares) / sum(shares), self.odds)

    @property
    def is_plain(self) -> bool:
        return len(self.shares) == 1

    def fitted_to(self, hits: Points, weights: Values) -> "Proposal":
        """Move the shares and the odds towards those of some weighted hits, by expectation and maximization."""
        from scipy.special import softmax

        if not weights.any():
            return self
        weights = weights / weights.sum()
        count = effective_count(weights)
        trust = _LEARNT_SHARE * count / (count + _HITS_TO_TRUST)
        ratios = softmax(self._log_ratios(hits), axis=1)
        ratios[ratios < _LEAST_RATIO] = 0
        learnt = np.full(len(self.shares), 1 / len(self.shares))
        for _ in range(_FITTING_STEPS):
            densities = np.maximum(ratios @ learnt, np.finfo(float).tiny)
            learnt = learnt * ((weights / densities) @ ratios)
        odds = {
            place: _blend(old_odds, frequencies(hits[:, place], weights, len(old_odds)), _LEARNT_ODDS)
            for place, old_odds in self.odds.items()
        }
        return Proposal(self.centres, self.widths, _blend(self.shares, learnt / learnt.sum(), trust), odds)

    def draw(self, count: int, generator: np.random.Generator) -> tuple[Points, Values]:
        """Give some samples, and the weight of each."""
        from scipy.special import logsumexp

        picked = generator.choice(len(self.shares), count, p=self.shares)
        normals = self.centres[picked] + self.widths[picked] * generator.standard_normal((count, self.centres.shape[1]))
        weights = np.exp(-logsumexp(self._log_ratios(normals) + np.log(self.shares), axis=1))  # pyright: ignore
        for place, odds in self.odds.items():
            alternatives = generator.choice(len(odds), count, p=odds)
            within = generator.uniform(np.finfo(float).eps, 1 - 1e-9, count)
            normals[:, place] = normal_of(alternatives + within, len(odds))
            weights /= len(odds) * odds[alternatives]
        return normals, weights

    def _log_ratios(self, normals: Points) -> Float[np.ndarray, "samples centres"]:
        """Give the logarithm of each part's density over the unit normal one."""
        precisions = self.widths**-2
        at_origin = np.sum(np.log(precisions) - precisions * self.centres**2, axis=1) / 2
        return at_origin + normals @ (precisions * self.centres).T + normals**2 @ (1 - precisions).T / 2


def _blend(shares: np.ndarray, others: np.ndarray, share_of_others: float) -> np.ndarray:
    return (1 - share_of_others) * shares + share_of_others * others


def _thin_out(points: Sequence[np.ndarray]) -> Points:
    """Keep the points nearest to the origin, and none that is close to one of those."""
    kept: list[np.ndarray] = []
    for point in sorted(points, key=lambda point: point @ point):
        if not kept or np.linalg.norm(np.array(kept) - point, axis=1).min() > _LEAST_SPACING:
            kept.append(point)
    return np.array(kept[:_MOST_CENTRES])


def effective_count(weights: Values) -> float:
    """Give the number of samples of equal weight that would tell as much as these do."""
    if not weights.any():
        return 0.0
    scaled = weights / weights.max()
    return float(scaled.sum() ** 2 / np.sum(scaled**2))
