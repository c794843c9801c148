"""This module sorts the hits of an event by the way that leads to them, and names the inputs of each way."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflight.montecarlo.bounds import Values
from jaxflight.montecarlo.rare.event import Cause, Event, Flights, frequencies, normal_of
from jaxflight.montecarlo.rare.proposal import effective_count
from jaxflight.montecarlo.rare.search import Found, distinct, significant_mean
from jaxflight.scenario.dispersions import mixing
from jaxflight.uncertainties.statistics import largest_first

_LEAST_SHARE = 0.005


class Way(NamedTuple):
    """One way in which an event comes about.

    Attributes:
        cause: "above", "below" or "between" for where the output lies, or "failed" for a flight that fails.
        share: Its share of the event's probability.
        sigmas: How far its `inputs` lie from the medians, in standard deviations of all of them together.
        inputs: The value of each dispersed input, as a campaign records it, in the likeliest flight of this way. For an
            event that is not rare, they are those of its typical flight.
        drivers: The share that each input has in leading there, the largest first.
    """

    cause: str
    share: float
    sigmas: float
    inputs: dict[str, np.float64 | np.ndarray]
    drivers: dict[str, float]


class HitGroup(NamedTuple):
    """The hits that one way leads to, with their weights. `found` is None if no search has found that way."""

    found: Found | None
    hits: Flights
    weights: Values

    def mean(self, event: Event) -> Float[np.ndarray, " size"]:
        return significant_mean(self.hits.normals, self.weights) * event.is_continuous


def group_by_way(hits: Flights, weights: Values, found: Sequence[Found]) -> Iterator[HitGroup]:
    """Give each hit to the nearest of the distinct ways that have its cause."""
    for cause in np.unique(hits.causes[weights > 0]):
        rows = np.flatnonzero((hits.causes == cause) & (weights > 0))
        ways = distinct([way for way in found if way.cause == cause])
        if not ways:
            yield HitGroup(None, hits.select(rows), weights[rows])
            continue
        nearness = [hits.normals[rows] @ way.normals - way.distance**2 / 2 for way in ways]
        nearest = np.argmax(nearness, axis=0)
        for index in np.unique(nearest):
            members = rows[nearest == index]
            yield HitGroup(ways[index], hits.select(members), weights[members])


def describe_ways(event: Event, hits: Flights, weights: Values, found: Sequence[Found]) -> list[Way]:
    """Give the ways that have a share worth naming, the likeliest first."""
    ways = [
        _describe(event, group, group.weights.sum() / weights.sum()) for group in group_by_way(hits, weights, found)
    ]
    return sorted((way for way in ways if way.share >= _LEAST_SHARE), key=lambda way: -way.share)


def _describe(event: Event, group: HitGroup, share: float) -> Way:
    normals = group.mean(event) if group.found is None else group.found.normals.copy()
    squares = _squared_distances(event, normals)
    for place, options in event.choices.items():
        shares = frequencies(group.hits.normals[:, place], group.weights, options)
        normals[place] = normal_of(float(shares.argmax()) + 0.5, options)
        squares[place] = _squared_distance_of_choice(shares, effective_count(group.weights))

    total = squares.sum()
    drivers = {name: float(squares[place].sum() / total) for name, place in event.space.slices.items() if total > 0}
    inputs = {name: rows[0] for name, rows in event.space.values(normals[None]).items()}
    cause = Cause(group.hits.causes[0]).name.lower()
    return Way(cause, float(share), float(np.sqrt(max(total, 0))), inputs, largest_first(drivers))


def _squared_distances(event: Event, normals: Float[np.ndarray, " size"]) -> Float[np.ndarray, " size"]:
    """Divide |u|² among the inputs. With the correlated scores z = L u, the part of each is z_i (L⁻ᵀ u)_i."""
    slices = event.space.slices
    places = np.arange(event.space.size)
    squares = normals**2
    weights = mixing(event.space.dispersions)
    # Inputs that are correlated have the same number of normals, and mix them entry by entry.
    for size in {len(places[slices[name]]) for name in weights}:
        names = [name for name in weights if len(places[slices[name]]) == size]
        factor = np.array([[weights[name].get(source, 0.0) for source in names] for name in names], float)
        rows = np.array([places[slices[name]] for name in names])
        squares[rows] = (factor @ normals[rows]) * (np.linalg.pinv(factor.T) @ normals[rows])
    return squares


def _squared_distance_of_choice(shares: np.ndarray, hit_count: float) -> float:
    """Give twice the divergence of the hits' shares from even ones, which for a shifted normal is the shift squared.

    What so few hits would show by chance is taken off.
    """
    from scipy.special import xlogy

    divergence = float(np.sum(xlogy(shares, len(shares) * shares)))
    return max(2 * divergence - (len(shares) - 1) / hit_count, 0.0)
