"""The rows of a design over the working sample, as a smooth function with its Jacobian.

They are taken over the flights that succeed. The search sees to those that fail.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflight.optimization.chance import estimators, options, samples
from jaxflight.optimization.chance.assessment import LEAST_SURVIVORS, Rows, columns_of, read_nominal
from jaxflight.optimization.chance.design import Design
from jaxflight.optimization.chance.flights import Flights, Readings
from jaxflight.optimization.chance.samples import NOMINAL, Indices, Sample
from jaxflight.optimization.chance.terms import Term

_LEAST_WIDTH = 1e-9  # This is for a gap that is the same in all flights, in its own unit.


class _Weights(NamedTuple):
    """The derivatives of a term by some columns, each of one flight."""

    flights: Indices
    places: Indices
    weights: Float[np.ndarray, " flights"]


@dataclasses.dataclass(frozen=True)
class WorkingSample:
    """The first flights of a sample.

    Attributes:
        flights: The flyer.
        sample: The sample.
        growth: The factor on the usual number of flights.
        most: The most flights that it may take.
        least: The fewest that it takes before it has grown.
        widths: The width over which each quantile is smoothed. Where there is none, the flights at hand decide it.
    """

    flights: Flights
    sample: Sample
    growth: int
    most: int
    least: int = options.WORKING_SAMPLES
    widths: Mapping[Term, float] = dataclasses.field(default_factory=dict)

    def size_for(self, term: Term) -> int:
        return min(self.growth * samples.working_size(term.probability, self.least), self.most)

    @property
    def size(self) -> int:
        return max(map(self.size_for, self.flights.formulation.terms))

    @property
    def can_grow(self) -> bool:
        return min(map(self.size_for, self.flights.formulation.terms)) < self.most

    def at(self, design: Design) -> "WorkingPoint":
        return WorkingPoint(self, design)

    def fitted_to(self, design: Design) -> tuple["WorkingSample", "WorkingPoint"]:
        """Fix the widths at those that suit a design, which makes the Jacobian exact. Give that design's point too."""
        point = dataclasses.replace(self, widths={}).at(design)
        return dataclasses.replace(self, widths=point.widths), point


class WorkingPoint:
    """One design on the working sample. Its rows are NaN if too few flights succeed."""

    def __init__(self, working: WorkingSample, design: Design):
        self._working = working
        self.formulation = working.flights.formulation
        self.design = design
        self.widths = dict(working.widths)
        self.readings = working.flights.read(design, working.sample, np.arange(working.size))
        self._nominal = read_nominal(working.flights, design, working.sample)
        values, self._weights = zip(*map(self._estimate, self.formulation.terms), strict=True)
        self.rows: Rows
        self.rows, self._slopes_by_term = self.formulation.combine(np.array(values))

    @property
    def failed_share(self) -> float:
        return float(self.readings.has_failed.mean())

    def _readings_of(self, term: Term) -> Readings:
        return self.readings.part(slice(self._working.size_for(term)))

    def _estimate(self, term: Term) -> tuple[float, _Weights]:
        places = np.array(self.formulation.places_of(term))
        if term.kind == "nominal":
            return float(self._nominal[places[0]]), _Weights(np.array([NOMINAL]), places, np.ones(1))
        readings = self._readings_of(term)
        columns = columns_of(self.formulation, term, readings, self._nominal)
        if len(columns) < LEAST_SURVIVORS or not np.isfinite(columns).all():
            return np.nan, _Weights(np.array([NOMINAL]), places[:1], np.full(1, np.nan))

        if term.probability is None:
            value, weights = estimators.moment(term, columns)
        else:
            if term not in self.widths:
                self.widths[term] = max(estimators.quantile_width(columns, term.probability), _LEAST_WIDTH)
            value, weights = estimators.smooth_quantile(columns, term.probability, self.widths[term])
        rows, which = np.nonzero(weights)
        return value, _Weights(np.flatnonzero(~readings.has_failed)[rows], places[which], weights[rows, which])

    @functools.cached_property
    def jacobian(self) -> Float[np.ndarray, "rows unknowns"]:
        """The derivatives of the rows. A flight's column is differentiated once, and only if it has some weight."""
        pairs = np.concatenate([np.stack([entry.flights, entry.places], axis=1) for entry in self._weights])
        if not len(pairs):
            return np.zeros((len(self.rows), len(self.design.vector)))
        distinct, lanes = np.unique(pairs, axis=0, return_inverse=True)
        slopes = self._working.flights.slopes(self.design, self._working.sample, *distinct.T)

        lanes_by_term = np.split(lanes.ravel(), np.cumsum([len(entry.weights) for entry in self._weights])[:-1])
        by_term = [
            entry.weights @ slopes[its_lanes] for entry, its_lanes in zip(self._weights, lanes_by_term, strict=True)
        ]
        return self._slopes_by_term @ np.array(by_term)

    def scatter_of_rows(self) -> Rows:
        """Give about how far each row would scatter, if it were read off single flights."""
        scatters = []
        for term in self.formulation.terms:
            columns = columns_of(self.formulation, term, self._readings_of(term), self._nominal)
            scatters.append(columns.std(axis=0).max() if len(columns) and term.kind != "nominal" else 0.0)
        return np.nan_to_num(abs(self._slopes_by_term) @ np.array(scatters))
