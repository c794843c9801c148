"""The search for the ways to an event: the hits that lie nearest to the origin of the unit normals.

A search follows the gradient from many starts at once. Where there is none to follow, as at a failed flight or at a
jump of the output, it shrinks a hit towards the origin instead. The normals of choices and the seed of the noise stay
as each start has them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxflight.montecarlo.bounds import Values
from jaxflight.montecarlo.rare.event import Cause, Event, Flights, Points, frequencies, normal_of

# All distances are in standard deviations.
_FARTHEST = 12.0
_STARTS = 16  # The gradient is compiled for so many flights.
_MOST_STEPS = 25
_LEAST_STEP = 0.05
_NEAR_THE_EDGE = 0.3
_SHRUNK_STARTS = 6
_BISECTIONS = 7
_SAME_DIRECTION = 0.85  # Two ways are one if the cosine of the angle between them is greater.
_WAYS_WITH_ALTERNATIVES = 2
_MOST_ALTERNATIVES = 400
_TREND_DISTANCES = (2.0, 4.0)
# A way that is nearer than this comes of a choice or of noise, and says nothing of the hits around it.
_LEAST_TELLING_DISTANCE = 1.0
_SIGNIFICANT_ERRORS = 3.0
# The mean of some hits may itself fall just short of the event, so it is stretched by this factor.
_STRETCH = 1.3


class Found(NamedTuple):
    """A way to the event, in which the normals of choices are zero. One that is not `by_gradient` may be far off."""

    normals: Float[np.ndarray, " size"]
    cause: Cause
    by_gradient: bool

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.normals))

    def is_among(self, ways: Iterable["Found"]) -> bool:
        """Say whether any of some ways lies in about the same direction."""
        others = np.reshape([way.normals for way in ways], (-1, len(self.normals)))
        return bool(np.any(others @ self.normals >= _SAME_DIRECTION * self.distance * np.linalg.norm(others, axis=1)))


def distinct(ways: Iterable[Found]) -> list[Found]:
    """Keep the likeliest of the ways in each direction."""
    kept: list[Found] = []
    for way in sorted(ways, key=lambda way: way.distance):
        if not way.is_among(kept):
            kept.append(way)
    return kept


def accounted_for(normals: Points, ways: Iterable[Found]) -> Bool[np.ndarray, " samples"]:
    """Say of each point whether it lies beyond the plane that touches the event at any of some ways."""
    centres = np.reshape([way.normals for way in ways], (-1, normals.shape[1]))
    distances = np.linalg.norm(centres, axis=1)
    is_beyond = normals @ centres.T > distances * (distances - _NEAR_THE_EDGE)
    return is_beyond[:, distances > _LEAST_TELLING_DISTANCE].any(axis=1)


class Search:
    """What has been found of an event so far.

    Attributes:
        ways: The ends of the searches that have reached the event. Many may be the same.
        centres: The points around which it may pay to sample. They are the ways, other points near the edge of the
            event, and the ends of the searches that fell short.
        odds: By the place of a choice's normal, the share of the samples that each alternative deserves.
        allowance: The count of the event's flights at which searching stops.
    """

    def __init__(self, event: Event, median_value: float):
        self.ways: list[Found] = []
        self.centres: list[np.ndarray] = []
        self.odds = {place: np.full(options, 1 / options) for place, options in event.choices.items()}
        self.allowance = 0
        self._event = event
        self._median_value = median_value

    def follow_trend(self, plain: Flights) -> None:
        """Add centres in the direction in which plain samples come nearer, which rough gradients may miss."""
        ranks = np.argsort(np.argsort(plain.excess))
        trend = (ranks - ranks.mean()) @ plain.normals * self._event.is_continuous
        self.centres += [distance * trend / np.linalg.norm(trend) for distance in _TREND_DISTANCES]

    def start_at_origin(self, flights: Flights) -> None:
        """Search from the origin to each level. Some scattered flights fill the other places among the starts."""
        event = self._event
        signs = [sign for sign, level in [(1, event.above), (-1, event.below)] if np.isfinite(level)]
        # Where the event is out of these flights' reach, those that come nearest stand in for hits.
        succeeded = flights.select(flights.causes != Cause.FAILED)
        first = succeeded.select(np.argsort(-np.minimum(succeeded.excess, 0), kind="stable")[: _STARTS - len(signs)])
        starts = np.vstack([np.zeros((len(signs), event.space.size)), first.normals])
        seeds = np.append(flights.seeds[: len(signs)], first.seeds)
        self._descend(starts, seeds, np.append(signs, self._signs_for(first)))

    def explore(self, flights: Flights) -> None:
        """Search from the hits among some flights, the likeliest first, until the ways account for them all."""
        hits = flights.select(flights.are_hits)
        hits = hits.select(np.argsort(np.linalg.norm(hits.normals * self._event.is_continuous, axis=1)))
        while hits.total and self._can_fly(2 * _STARTS):
            hits = hits.select(~accounted_for(hits.normals, self.ways))
            hits = hits.select(~self.start_from(hits))

    def try_alternatives(self, generator: np.random.Generator) -> None:
        """Fly the likeliest ways with each alternative of the choices, and search from those that go farthest.

        Each way moves half of the odds to the alternatives by their rank, so that the nth gets a share of 1 / n.
        """
        event = self._event
        count = min(max(event.choices.values(), default=0), _MOST_ALTERNATIVES)
        for way in distinct(self.ways)[:_WAYS_WITH_ALTERNATIVES]:
            if count and self._can_fly(count):
                normals = np.tile(way.normals, (count, 1))
                for place, options in event.choices.items():
                    normals[:, place] = normal_of(np.resize(generator.permutation(options), count) + 0.5, options)
                flown = event.fly_with_new_noise(normals, generator)
                flown = flown.select(np.argsort(-flown.excess))
                self.start_from(flown.select(flown.are_hits))
                for place, odds in self.odds.items():
                    by_rank = frequencies(flown.normals[:, place], 1 / np.arange(1, count + 1), len(odds))
                    self.odds[place] = (odds + by_rank) / 2

    def start_from(self, hits: Flights) -> Bool[np.ndarray, " samples"]:
        """Search from the first few of some hits, with a share for each cause, and say which were taken."""
        has_slope = np.flatnonzero(np.isfinite(hits.excess))
        descending = has_slope[_take_turns(hits.causes[has_slope])[:_STARTS]]
        starts = hits.select(descending)
        self._descend(starts.normals, starts.seeds, self._signs_for(starts))

        is_left = ~accounted_for(hits.normals, self.ways)
        was_tried = np.isin(np.arange(hits.total), descending) | np.isinf(hits.excess)
        stubborn = np.flatnonzero(is_left & was_tried)
        shrinking = stubborn[_take_turns(hits.causes[stubborn])[:_SHRUNK_STARTS]]
        if len(shrinking):
            self._shrink(Flights.join([hits.select(shrinking), *self._typical_hits(hits.select(is_left))]))
        return np.isin(np.arange(hits.total), [*descending, *shrinking])

    def _can_fly(self, count: int) -> bool:
        return self._event.flights + count <= self.allowance

    def _signs_for(self, flights: Flights) -> np.ndarray:
        """Give 1 for each flight from which to seek the level `above`, and -1 for `below`."""
        event = self._event
        values = np.full(flights.total, self._median_value) if event.is_a_band else flights.values
        if np.isinf(event.above) or np.isinf(event.below):
            return np.full(flights.total, 1 if np.isfinite(event.above) else -1)
        return np.where(abs(values - event.above) < abs(values - event.below), 1, -1)

    def _descend(self, starts: Points, seeds: np.ndarray, signs: np.ndarray) -> None:
        """Minimize |u|² where g(u) = 0, by the method of Hasofer, Lind, Rackwitz and Fiessler.

        Here g is the output less its level. Each step heads for the nearest point of the plane on which the
        linearized g is zero. It is halved until it lowers the merit |u|²/2 + c |g| / |∇g|, where c is twice the
        distance of u or of that plane, whichever is greater (Zhang and Der Kiureghian).
        """
        event = self._event
        count = len(starts)
        if not count or not self._can_fly(2 * _STARTS):
            return
        rows = np.arange(_STARTS) % count
        levels = np.where(signs > 0, event.above, event.below)[rows]
        held = starts[rows] * ~event.is_continuous

        def linearize(points: Points) -> _Linearized:
            values, gradients = event.linearize(points + held, seeds[rows])
            return _Linearized(points, values - levels, gradients)

        now = linearize(starts[rows] * event.is_continuous)
        fractions = np.ones(_STARTS)
        for _ in range(_MOST_STEPS):
            steps = fractions[:, None] * now.full_steps()
            is_moving = np.linalg.norm(steps, axis=1) > _LEAST_STEP
            if not is_moving.any() or not self._can_fly(_STARTS):
                break
            trial = linearize(now.points + steps * is_moving[:, None])
            is_better = is_moving & now.is_bettered_by(trial)
            now = now.updated(is_better, trial)
            fractions = np.where(is_better, np.minimum(1.5 * fractions, 1), fractions / 2)
            self.centres += list(now.points[is_better & now.is_near_the_edge()])

        has_arrived = now.is_near_the_edge()
        for row in range(count):
            if has_arrived[row]:
                side = Cause.ABOVE if signs[row] > 0 else Cause.BELOW
                self._add(Found(now.points[row], Cause.BETWEEN if event.is_a_band else side, by_gradient=True))
            elif np.linalg.norm(now.points[row]) <= _FARTHEST + _LEAST_STEP:
                self.centres.append(now.points[row])

    def _add(self, way: Found) -> None:
        self.ways.append(way)
        self.centres.append(way.normals)

    def _typical_hits(self, hits: Flights) -> list[Flights]:
        """Fly the mean of the hits of each cause, in which the normals that play no part have averaged out."""
        typical = []
        for cause in np.unique(hits.causes):
            group = hits.select(hits.causes == cause)
            if group.total > _SHRUNK_STARTS and self._can_fly(2):
                means = np.array([group.normals.mean(axis=0), significant_mean(group.normals, np.ones(group.total))])
                normals = np.where(self._event.is_continuous, _STRETCH * means, group.normals[0])
                flown = self._event.fly(normals, group.seeds[[0, 0]])
                typical.append(flown.select(flown.are_hits))
        return typical

    def _shrink(self, hits: Flights) -> None:
        """Set each input back to its median if the hit does not need it, and then bisect the line to the origin."""
        event = self._event
        places = [place for place in event.space.slices.values() if event.is_continuous[place].any()]
        if not self._can_fly(hits.total * (len(places) + _BISECTIONS)):
            return
        held = hits.normals * ~event.is_continuous
        points = hits.normals * event.is_continuous

        def stay_hits(trials: Points) -> np.ndarray:
            return event.fly(trials + held, hits.seeds).causes == hits.causes

        sizes = np.array([np.mean(points[:, place] ** 2, axis=1) for place in places])
        for smallest_inputs in np.argsort(sizes, axis=0):
            trials = points.copy()
            for trial, index in zip(trials, smallest_inputs, strict=True):
                trial[places[index]] = 0
            points = np.where(stay_hits(trials)[:, None], trials, points)

        inner = np.zeros(hits.total)
        outer = np.ones(hits.total)
        for _ in range(_BISECTIONS):
            middle = (inner + outer) / 2
            is_hit = stay_hits(middle[:, None] * points)
            inner = np.where(is_hit, inner, middle)
            outer = np.where(is_hit, middle, outer)
        for normals, cause in zip(outer[:, None] * points, hits.causes, strict=True):
            self._add(Found(normals, Cause(cause), by_gradient=False))


class _Linearized(NamedTuple):
    """Some points, with the output less its level at each, and the gradient of that."""

    points: Points
    gaps: Values
    gradients: Points

    @property
    def _slopes(self) -> Values:
        """The length of each gradient, or NaN where there is none to follow."""
        slopes = np.linalg.norm(self.gradients, axis=1)
        return np.where(np.isfinite(slopes) & np.isfinite(self.gaps) & (slopes > 0), slopes, np.nan)

    @property
    def _plane_distances(self) -> Values:
        """How far along each gradient from the origin the linearized gap is zero."""
        return (np.sum(self.points * self.gradients, axis=1) - self.gaps) / self._slopes

    def full_steps(self) -> Points:
        reach = np.clip(self._plane_distances, -_FARTHEST, _FARTHEST)
        return np.nan_to_num((reach / self._slopes)[:, None] * self.gradients - self.points)

    def is_near_the_edge(self) -> np.ndarray:
        return abs(self.gaps) < _NEAR_THE_EDGE * self._slopes

    def is_bettered_by(self, trial: "_Linearized") -> np.ndarray:
        penalties = 2 * np.maximum(np.linalg.norm(self.points, axis=1), abs(self._plane_distances)) / self._slopes

        def merit(of: _Linearized) -> Values:
            return np.sum(of.points**2, axis=1) / 2 + penalties * abs(of.gaps)

        return (merit(trial) < merit(self)) & np.isfinite(trial._slopes)

    def updated(self, is_taken: np.ndarray, trial: "_Linearized") -> "_Linearized":
        return _Linearized(*(np.where(is_taken, new.T, old.T).T for new, old in zip(trial, self, strict=True)))


def _take_turns(causes: np.ndarray) -> np.ndarray:
    """Order some rows so that their causes take turns. Those of one cause keep their order."""
    ranks = np.zeros(len(causes), int)
    for cause in np.unique(causes):
        ranks[causes == cause] = np.arange(np.count_nonzero(causes == cause))
    return np.argsort(ranks, kind="stable")


def significant_mean(points: Points, weights: Values) -> Float[np.ndarray, " size"]:
    """Give the weighted mean of some points, with zero in each entry that chance could explain.

    Among hundreds of normals, the noise in all of those would otherwise add up to a large distance.
    """
    shares = weights / weights.sum()
    mean = shares @ points
    variances = np.maximum(shares @ (points - mean) ** 2, 1)
    errors = np.sqrt(variances * np.sum(shares**2))
    return np.where(abs(mean) > _SIGNIFICANT_ERRORS * errors, mean, 0.0)
