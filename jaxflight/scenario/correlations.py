"""Correlations between dispersed inputs, as weights on independent normal scores.

If the scores z are independent and the correlation matrix is C = L Lᵀ, then the scores L z have those correlations.
The Cholesky factor L is found row by row:

    L_ij = (C_ij - Σ_k<j L_ik L_jk) / L_jj,    L_ii = √(1 - Σ_k<i L_ik²).

Unlike a library's, this allows L_jj = 0, which comes of a correlation of exactly 1.
"""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.numerics import Scalar, is_traced, numerics_for

# A row of L: the weight of each independent score, by the name of its input.
Weights = dict[str, Scalar]
_ROUNDOFF = 1e-12  # A smaller remainder counts as zero.
_VARIANCE_TOLERANCE = 1e-9  # The variance that is left for an input itself may fall this far below zero.


def cholesky_rows(stated: Mapping[str, Mapping[str, Scalar]], sizes: Mapping[str, int]) -> dict[str, Weights]:
    """Give the row of L for each input that has any correlation.

    An input comes after those that it names, so that adding it leaves their draws as they were.

    Args:
        stated: For each dispersed input, the correlations that its distribution states, by the other input's name.
        sizes: The count of independent numbers that each input takes.
    """
    correlations = _check_pairs(stated, sizes)
    waiting = sorted({name for pair in correlations for name in pair})
    rows: dict[str, Weights] = {}
    while waiting:
        ready = [name for name in waiting if stated[name].keys().isdisjoint(waiting)]
        name = (ready or waiting)[0]
        waiting.remove(name)
        rows[name] = _next_row(name, rows, correlations)
    return rows


def _check_pairs(stated: Mapping[str, Mapping[str, Scalar]], sizes: Mapping[str, int]) -> dict[frozenset[str], Scalar]:
    """Give the correlation of each pair that has one, whichever of the two states it."""
    correlations = {}
    for name, others in stated.items():
        for other, value in others.items():
            where = f'dispersions."{name}": the correlation with "{other}"'
            if other not in sizes or other == name:
                raise InputError(f"{where} needs another dispersed input. {suggestion(other, sizes.keys() - {name})}")
            if sizes[name] != sizes[other]:
                raise InputError(f"{where} needs inputs with the same number of values.")
            if not eqx.is_array(value) or np.ndim(value) or not (is_traced(value) or abs(value) <= 1):
                raise InputError(f"{where} must be a number from -1 to 1.")
            first = correlations.setdefault(frozenset((name, other)), value if is_traced(value) else float(value))
            if not is_traced(first != value) and first != value:
                raise InputError(f"{where} is given twice, with two values.")
    return correlations


def _next_row(name: str, earlier_rows: Mapping[str, Weights], correlations: Mapping[frozenset[str], Scalar]) -> Weights:
    """Give the next row of L. Traced correlations that contradict each other make it NaN."""
    numerics = numerics_for(*correlations.values())
    row: Weights = {}
    is_consistent = True
    for other, other_row in earlier_rows.items():
        explained = sum(weight * other_row.get(source, 0.0) for source, weight in row.items())
        remainder = correlations.get(frozenset((name, other)), 0.0) - explained
        if is_traced(remainder) or abs(remainder) > _ROUNDOFF:
            # An input with no score of its own cannot account for a remainder.
            diagonal = other_row[other]
            is_consistent &= (diagonal > 0) | (abs(remainder) <= _ROUNDOFF)
            row[other] = remainder / numerics.where(diagonal > 0, diagonal, 1)

    variance_left = 1 - sum(weight**2 for weight in row.values())
    is_consistent &= variance_left >= -_VARIANCE_TOLERANCE
    if not is_traced(is_consistent) and not is_consistent:
        raise InputError(
            f'dispersions."{name}": its correlations contradict those of {", ".join(row)}. '
            "A pair that is not given has a correlation of 0."
        )
    has_own_score = variance_left > _ROUNDOFF
    own_weight = numerics.where(has_own_score, variance_left, 1.0)[()] ** 0.5 * has_own_score
    row[name] = numerics.where(is_consistent, own_weight, np.nan)[()]
    return row
