"""An event as a function of the unit normals. This module flies them, says which are hits, and counts the flights."""

import enum
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxflight.core.noise import seed_limit
from jaxflight.montecarlo.bounds import Bounds, Values, columns_to_judge, values_or_nan
from jaxflight.scenario.distributions import Choice
from jaxflight.simulation.batch import simulate_batch
from jaxflight.uncertainties.space import ByName, Uncertainty

Points = Float[np.ndarray, "samples size"]
Seeds = Float[np.ndarray, " samples"]

_MOST_SEEDS = 2**32


class Cause(enum.IntEnum):
    """Why a flight is a hit, if it is one."""

    NONE = 0
    ABOVE = 1
    BELOW = 2
    BETWEEN = 3
    FAILED = 4


class Flights(NamedTuple):
    """Some flights, with a row for each.

    Attributes:
        normals: Their unit normals.
        seeds: The seeds of their noise.
        values: Their output, which is NaN if they have failed.
        excess: How far the output is into the event. It is negative for a miss, and infinite for a failed flight.
        causes: The `Cause` of each.
    """

    normals: Points
    seeds: Seeds
    values: Values
    excess: Values
    causes: Int[np.ndarray, " samples"]

    @classmethod
    def join(cls, groups: Iterable["Flights"]) -> "Flights":
        return cls(*map(np.concatenate, zip(*groups, strict=True)))

    @property
    def total(self) -> int:
        return len(self.seeds)

    @property
    def are_hits(self) -> Bool[np.ndarray, " samples"]:
        return self.causes != Cause.NONE

    def select(self, rows: np.ndarray | slice) -> "Flights":
        return Flights(*(column[rows] for column in self))


class Event:
    """The event that an output is `above` one level or `below` another, or that the flight fails.

    If `above` is the lower level, the output must lie between the two. `advance` is told of each batch of flights.

    Attributes:
        flights: The number of flights so far. One with its gradient counts as one.
        has_gradient: Whether the flight can be differentiated, which is taken to be so until that has failed.
    """

    def __init__(
        self,
        space: Uncertainty,
        output: str,
        above: float | None,
        below: float | None,
        circular: bool,
        advance: Callable[[int], None],
    ):
        self.space = space
        self.output = output
        self.above = np.inf if above is None else above
        self.below = -np.inf if below is None else below
        self.is_a_band = self.above < self.below
        self.bounds = Bounds(min(self.above, self.below), max(self.above, self.below), circular)
        self.flights = 0
        self.has_gradient = True
        self._advance = advance
        self._scenario = space.scenario
        self._traced_columns = jax.jit(space.columns)  # Step by step, the map would be slower than the flights.

    @functools.cached_property
    def choices(self) -> dict[int, int]:
        """The number of alternatives of each normal that picks among some, by its place."""
        places = np.arange(self.space.size)
        return {
            int(place): np.size(np.asarray(dispersed.distribution.values))
            for dispersed in self.space.dispersions
            if isinstance(dispersed.distribution, Choice)
            for place in places[self.space.slices[dispersed.name]]
        }

    @functools.cached_property
    def is_continuous(self) -> Bool[np.ndarray, " size"]:
        """Whether each normal moves its input smoothly, as that of a choice does not."""
        return ~np.isin(np.arange(self.space.size), list(self.choices))

    def fly_with_new_noise(self, normals: Points, generator: np.random.Generator) -> Flights:
        seeds = generator.integers(min(_MOST_SEEDS, seed_limit()), size=len(normals))
        return self.fly(normals, seeds.astype(float))

    def fly(self, normals: Points, seeds: Seeds) -> Flights:
        flown = self._simulate(self.space.columns(normals), seeds)
        self._count(len(normals))
        values = self.bounds.unwrap(values_or_nan(self.output, flown))
        has_failed = np.isnan(values)
        slack = self.bounds.slack(values)
        if self.is_a_band:
            excess = np.where(has_failed, np.inf, slack)
            causes = np.full(len(values), Cause.BETWEEN)
        else:
            excess = -slack
            causes = np.where(values > self.above, Cause.ABOVE, Cause.BELOW)
        causes = np.where(has_failed, Cause.FAILED, np.where(excess > 0, causes, Cause.NONE))
        return Flights(normals, seeds, values, excess, causes)

    def _count(self, flights: int) -> None:
        self.flights += flights
        self._advance(flights)

    def _simulate(self, columns: ByName, seeds: Seeds) -> ByName:
        inputs = columns | {"seed": seeds} if self.space.draws_seeds else columns
        return simulate_batch(self._scenario, inputs, columns_to_judge(self.output))

    def linearize(self, normals: Points, seeds: Seeds) -> tuple[Values, Points]:
        """Give the output of each flight and its gradient by the continuous normals. Both are NaN if it has none."""

        def fly(normals: Array) -> tuple[ArrayLike, ByName]:
            flown = self._simulate(self._traced_columns(normals), seeds)
            return flown[self.output], flown

        if self.has_gradient:
            try:
                values, pull_back, flown = jax.vjp(fly, jnp.asarray(normals), has_aux=True)
                (gradients,) = pull_back(jnp.ones_like(values))
            except (ValueError, TypeError, NotImplementedError):
                # The same flights have been flown already, so it is the derivative that a solver or a model refuses.
                self.has_gradient = False
            else:
                self._count(len(normals))
                values = self.bounds.unwrap(values_or_nan(self.output, flown))
                return values, np.where(self.is_continuous, np.asarray(gradients, float), 0.0)
        return np.full(len(normals), np.nan), np.full(normals.shape, np.nan)


def normal_of(position: np.ndarray | float, options: int) -> np.ndarray:
    """Give the normal at a position along a choice's alternatives, of which the first reaches from 0 to 1."""
    from scipy.special import ndtri

    return ndtri(position / options)


def frequencies(normals: Values, weights: Values, options: int) -> Float[np.ndarray, " options"]:
    """Give the share of the weight that has picked each alternative of a choice."""
    from scipy.special import ndtr

    alternatives: Int[np.ndarray, " samples"] = np.minimum((ndtr(normals) * options).astype(int), options - 1)
    return np.bincount(alternatives, weights, options) / weights.sum()
