"""The value of a term over some flights, all of which have succeeded.

The solver needs the *weights* too, which are the derivatives of that value by each flight's columns.
"""

import numpy as np
from jaxtyping import Float

from jaxflight.core.angles import wrap_angle
from jaxflight.optimization.chance.terms import Term

Columns = Float[np.ndarray, "flights columns"]

_REACH = 5.0  # A flight more than so many widths from a quantile has no weight in it.


def unwrapped(term: Term, columns: Columns, of_nominal: Float[np.ndarray, " columns"]) -> Columns:
    """Take angles that go round within half a turn of the nominal flight's."""
    return of_nominal + np.asarray(wrap_angle(columns - of_nominal)) if term.is_circular else columns


def moment(term: Term, columns: Columns) -> tuple[float, Columns]:
    """Give a mean or a standard deviation, with its weights."""
    count = len(columns)
    if term.kind == "mean":
        return float(columns.mean()), np.full(columns.shape, 1 / count)
    std = float(columns.std(ddof=1))
    return std, (columns - columns.mean()) / ((count - 1) * std or np.inf)


def quantile_width(columns: Columns, probability: float) -> float:
    """Give the width over which to smooth a quantile: a quarter of the span from half of its tail to twice that."""
    tail = min(probability, 1 - probability)
    shares = np.array([tail / 2, min(2 * tail, 0.75)])
    near, far = np.quantile(columns.max(axis=1), shares if probability < 0.5 else 1 - shares)
    return float(abs(far - near) / 4)


def smooth_quantile(columns: Columns, probability: float, width: float) -> tuple[float, Columns]:
    """Give the quantile q of the greatest column g, with its weights.

    It solves mean Φ((q - g) / width) = probability, and so has no kink where two flights change places.
    """
    from scipy.optimize import brentq
    from scipy.special import ndtr

    greatest = columns.max(axis=1)
    # The root is found in widths from a plain quantile, which keeps its digits however narrow those are.
    centre = np.quantile(greatest, probability)
    scores = (greatest - centre) / width
    bracket = scores.min() - 2 * _REACH, scores.max() + 2 * _REACH
    root: float = brentq(lambda q: ndtr(q - scores).mean() - probability, *bracket, maxiter=500)  # pyright: ignore

    squares = (scores - root) ** 2
    squares -= squares.min()
    densities = np.where(squares < _REACH**2, np.exp(-squares / 2), 0)
    weights = np.zeros(columns.shape)
    weights[np.arange(len(columns)), columns.argmax(axis=1)] = densities / densities.sum()
    return float(centre + root * width), weights


def exact_quantile(columns: Columns, probability: float, failed: int) -> float:
    """Give the least level that the greatest column keeps in a share of all flights, of which some more have failed.

    If the failures alone are too many, it is the greatest level of all.
    """
    greatest = columns.max(axis=1)
    needed = int(np.ceil(probability * (len(greatest) + failed) - 1e-9))
    place = min(max(needed, 1), len(greatest)) - 1
    return float(np.partition(greatest, place)[place])


def moment_range(term: Term, columns: Columns, failed: int) -> tuple[float, float]:
    """Give the least and the greatest moment, if each failed flight had some value within the range of the others."""
    stand_ins = (columns.min(), columns.mean(), columns.max())
    moments = [moment(term, np.append(columns, np.full((failed, 1), value), axis=0))[0] for value in stand_ins]
    return min(moments), max(moments)
