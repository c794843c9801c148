"""How the search keeps clear of designs in which too many flights fail.

A flight that fails has no derivative that says how to avoid that. But the *probit* of the share that fails, which is
the normal score at which the tail has that share, is nearly linear in the design. A *cut* bounds it, with slopes that
are differences over the same flights.
"""

from typing import NamedTuple

import numpy as np

from jaxflight.optimization.chance import options
from jaxflight.optimization.chance.design import Design, Vector
from jaxflight.optimization.chance.flights import Flights
from jaxflight.optimization.chance.samples import Sample, power_of_two
from jaxflight.optimization.chance.terms import Formulation

_AIM_ERRORS = 3  # The search aims under the allowed share by so many standard errors,
_LEAST_AIM = 0.25  # but at no less than this part of it.
_LEAST_FAILURES = 20  # A slope is taken from enough flights to have so many failures.
_MOST_CHANGE = 2.0  # A difference over which the probit changes by more is taken again, over a shorter step.
_MOST_SHORTENINGS = 4
_SAME_CUT = 0.8  # A cut replaces one whose direction has at least this cosine with its own.


class Cut(NamedTuple):
    """The bound `slope @ vector + constant <= 0`, on the probit less the one that is aimed at."""

    slope: Vector
    constant: float

    def value_at(self, design: Design) -> float:
        return float(self.slope @ design.vector + self.constant)

    def through(self, design: Design, value: float) -> "Cut":
        """Give the parallel cut that has this value at a design."""
        return Cut(self.slope, value - float(self.slope @ design.vector))

    def on_mesh_of(self, refined: Design, design: Design) -> "Cut":
        """Give the same cut for a design that has been refined."""
        density = design.with_vector(self.slope / design.norm_weights).refined().vector
        return Cut(density * refined.norm_weights, 0.0).through(refined, self.value_at(design))


def allowed_share(formulation: Formulation) -> float:
    """Give the share of the flights that may fail. Each of those breaks every bound that has a probability."""
    return formulation.least_tail or options.FAILED_SHARE


def aimed_share(formulation: Formulation, count: int) -> float:
    allowed = allowed_share(formulation)
    return max(allowed - _AIM_ERRORS * np.sqrt(allowed * (1 - allowed) / count), _LEAST_AIM * allowed)


def probit(share: float, count: int) -> float:
    """Give the normal score of a share of so many flights. None and all count as half a flight from that."""
    from scipy.special import ndtri

    return float(ndtri(np.clip(share, 0.5 / count, 1 - 0.5 / count)))


def find_slope(flights: Flights, sample: Sample, design: Design, scales: Vector, share: float, most: int) -> Vector:
    """Give the slope of the probit at a design in which this share fails, from at most so many flights at a time."""
    formulation = flights.formulation
    count = min(power_of_two(max(options.FAILURE_SAMPLES, _LEAST_FAILURES / share)), most)
    low, high = design.bounds(formulation.resolved.scenario, formulation.problem)

    def probit_with(place: int, value: float) -> float:
        vector = design.vector
        vector[place] = value
        return probit(flights.read(design.with_vector(vector), sample, np.arange(count)).has_failed.mean(), count)

    def slope_by(place: int) -> float:
        step = options.FAILURE_STEP * scales[place] / np.sqrt(design.norm_weights[place])
        slope = 0.0
        for _ in range(_MOST_SHORTENINGS):
            ends = np.clip(design.vector[place] + np.array([-step, step]), low[place], high[place])
            change = probit_with(place, ends[1]) - probit_with(place, ends[0])
            slope = change / (ends[1] - ends[0])
            if abs(change) <= _MOST_CHANGE:
                break
            step /= 4
        return slope

    return np.array([slope_by(place) if low[place] < high[place] else 0.0 for place in range(len(scales))])


def with_cut(cuts: tuple[Cut, ...], new: Cut, unit_steps: Vector) -> tuple[Cut, ...]:
    """Add a cut, and drop those that stand for the same way to fail."""

    def direction(cut: Cut) -> Vector:
        return cut.slope * unit_steps / np.linalg.norm(cut.slope * unit_steps)

    return (*(cut for cut in cuts if direction(cut) @ direction(new) < _SAME_CUT), new)
