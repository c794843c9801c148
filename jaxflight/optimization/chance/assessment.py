"""The figures of a design over a whole sample, with no smoothing, and with their sampling errors.

A flight that fails counts against the design. It breaks every bound with a probability. In a mean or a standard
deviation it counts as whichever other flight is worst for the row that reads that.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflight.optimization.chance import estimators, options
from jaxflight.optimization.chance.design import Design
from jaxflight.optimization.chance.flights import Flights, Readings
from jaxflight.optimization.chance.samples import NOMINAL, Sample
from jaxflight.optimization.chance.terms import Formulation, Term, TermValues

Rows = Float[np.ndarray, " rows"]
LEAST_SURVIVORS = 2  # Fewer flights have no standard deviation.


class Assessment(NamedTuple):
    """A design's figures, in SI units. They are NaN where too few flights have succeeded to give them.

    Attributes:
        readings: The flights.
        terms: The value of each term, over the flights that have succeeded.
        rows: The objective and the gaps.
        errors: The standard error of each row.
    """

    readings: Readings
    terms: TermValues
    rows: Rows
    errors: Rows

    @property
    def size(self) -> int:
        return len(self.readings.columns)

    @property
    def failed_share(self) -> float:
        return float(self.readings.has_failed.mean())

    def kept(self, places: list[int], allowance: float) -> int:
        """Count the flights in which no gap, among the columns at these places, is over the allowance."""
        is_within = (self.readings.columns[:, places] <= allowance).all(axis=1)
        return int(np.count_nonzero(is_within & ~self.readings.has_failed))


def read_nominal(flights: Flights, design: Design, sample: Sample) -> Float[np.ndarray, " columns"]:
    """Give the columns of the nominal flight. They are NaN if it fails, or if no term needs it."""
    formulation = flights.formulation
    if any(term.kind == "nominal" or term.is_circular for term in formulation.terms):
        nominal = flights.read(design, sample, np.array([NOMINAL]))
        if not nominal.has_failed[0]:
            return np.asarray(nominal.columns[0])
    return np.full(len(formulation.columns), np.nan)


def columns_of(formulation: Formulation, term: Term, readings: Readings, nominal: np.ndarray) -> estimators.Columns:
    """Give a term's columns in the flights that have succeeded."""
    places = formulation.places_of(term)
    return estimators.unwrapped(term, np.asarray(readings.columns)[~readings.has_failed][:, places], nominal[places])


def assess(flights: Flights, design: Design, sample: Sample, count: int) -> Assessment:
    """Fly the first so many flights of a sample."""
    formulation = flights.formulation
    nominal = read_nominal(flights, design, sample)
    readings = flights.read(design, sample, np.arange(count))
    terms, rows = _find_figures(formulation, readings, nominal)

    blocks = np.array_split(np.arange(count), options.BLOCKS)
    by_block = np.array([_find_figures(formulation, readings.part(block), nominal)[1] for block in blocks])
    errors = np.nan_to_num(by_block.std(axis=0, ddof=1)) / np.sqrt(options.BLOCKS)
    return Assessment(readings, terms, rows, errors)


def _find_figures(formulation: Formulation, readings: Readings, nominal: np.ndarray) -> tuple[TermValues, Rows]:
    by_term = np.array([_value_and_range(formulation, term, readings, nominal) for term in formulation.terms])
    values, least, greatest = by_term.T
    rows, slopes = formulation.combine(values)

    # An equality has no worse side.
    worse_signs = np.array([formulation.problem.sign, *~formulation.is_equality], float)
    worsening = worse_signs[:, None] * np.nan_to_num(slopes)
    shifts = np.maximum(worsening * np.nan_to_num(least - values), worsening * np.nan_to_num(greatest - values))
    return values, rows + worse_signs * shifts.sum(axis=1)


def _value_and_range(
    formulation: Formulation, term: Term, readings: Readings, nominal: np.ndarray
) -> tuple[float, float, float]:
    """Give a term's value, and then the least and the greatest that the failed flights could make of it."""
    columns = columns_of(formulation, term, readings, nominal)
    failed = int(readings.has_failed.sum())
    if term.kind == "nominal":
        value = float(nominal[formulation.places_of(term)[0]])
    elif len(columns) < LEAST_SURVIVORS:
        value = np.nan
    elif term.probability is not None:
        value = estimators.exact_quantile(columns, term.probability, failed)
    else:
        value, _ = estimators.moment(term, columns)
        if failed:
            return value, *estimators.moment_range(term, columns, failed)
    return value, value, value
