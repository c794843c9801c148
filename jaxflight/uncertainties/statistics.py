"""The moments of more rows than memory holds, and the shares of the inputs in the variance of an output.

A Monte Carlo campaign has a row for each sample, and reads them in *parts*, each of which fits in memory.
"""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxflight.core.angles import is_angle
from jaxflight.core.numerics import numerics_for

# A spread under this share of a value is only rounding, in double and in single precision.
_DOUBLE_ROUNDING = 1e-13
_SINGLE_ROUNDING = 2e-7
_SINGULAR_EIGENVALUE = 1e-10
# So few columns are multiplied with the others one by one. A product of matrices would wake BLAS's threads, which costs
# more than it saves, and ten times more while all cores are busy.
_FEW_COLUMNS = 24


class Moments:
    """The mean and the covariance of rows, which are added part by part.

    Each part is taken about its own mean, so that no digits are lost. Two sets of m and n rows whose means differ by d
    then have the sum of their own products, and d dᵀ m n / (m + n) more.

    Args:
        width: The number of columns.
        leading: The number of the first columns whose covariances with all others are wanted. Default: all.
    """

    def __init__(self, width: int, leading: int | None = None):
        self._leading = width if leading is None else leading
        self.count = 0
        self._origin = np.zeros(width)
        self._mean_offset = np.zeros(width)
        self._products = np.zeros((self._leading, width))
        self._squares = np.zeros(width)

    def add(self, rows: Float[np.ndarray, "rows width"]) -> None:
        if not len(rows):
            return
        if not self.count:
            self._origin = rows[0].astype(float)  # A column that never changes then has a variance of exactly 0.
        offsets = rows - self._origin
        part_mean = offsets.mean(axis=0)
        offsets -= part_mean

        total = self.count + len(rows)
        difference = part_mean - self._mean_offset
        weight = self.count * len(rows) / total
        columns = offsets.T
        leading = columns[: self._leading]
        products = np.vecdot(leading[:, None], columns) if len(leading) <= _FEW_COLUMNS else leading @ offsets
        self._products += products + np.outer(difference[: self._leading], difference) * weight
        self._squares += np.vecdot(columns, columns) + difference**2 * weight
        self._mean_offset = self._mean_offset + difference * (len(rows) / total)
        self.count = total

    @property
    def mean(self) -> Float[np.ndarray, " width"]:
        return self._origin + self._mean_offset

    @property
    def variances(self) -> Float[np.ndarray, " width"]:
        return self._squares / max(self.count - 1, 1)

    @property
    def covariance(self) -> Float[np.ndarray, "leading width"]:
        return self._products / max(self.count - 1, 1)


def consecutive_slices(names: Iterable[str], widths: Iterable[int]) -> dict[str, slice]:
    """Give each name the next so many columns."""
    slices = {}
    start = 0
    for name, width in zip(names, widths, strict=True):
        slices[name] = slice(start, start + width)
        start += width
    return slices


def deviation_from(variance: np.ndarray | Array) -> np.ndarray | Array:
    """Give the square root of a variance, with a derivative of 0 where that is 0 or not finite."""
    numerics = numerics_for(variance)
    is_smooth = (variance > 0) & numerics.isfinite(variance)
    root = numerics.sqrt(numerics.where(is_smooth, variance, 1))
    return numerics.where(is_smooth, root, numerics.where(variance == 0, 0, variance))


def exceeds_rounding(
    mean: np.ndarray, std: np.ndarray, units: Sequence[str], radius: float, is_double: bool
) -> Bool[np.ndarray, " outputs"]:
    """Say whether each spread is more than rounding. That of the final altitude of a landing is not."""
    least_sizes = [_least_size(unit, radius) for unit in units]
    rounding = _DOUBLE_ROUNDING if is_double else _SINGLE_ROUNDING
    return np.isfinite(std) & (std > rounding * np.maximum(np.abs(mean), least_sizes))


def _least_size(unit: str, radius: float) -> float:
    """Give the size at which a value is rounded however small it is: the planet's radius for a length, or a radian."""
    if unit == "m":
        return radius
    return 1.0 if is_angle(unit) else 0.0


def variance_shares(
    input_covariance: Float[np.ndarray, "inputs inputs"],
    slopes: Float[np.ndarray, " inputs"],
    variance: float,
    input_columns: Mapping[str, slice],
) -> dict[str, float]:
    """Give the fraction of an output's variance that each input explains: its slope times its covariance with that.

    The fractions add up even if the inputs are correlated. One that offsets another's effect may then be negative.
    """
    terms = slopes * (input_covariance @ slopes) / variance
    return {name: float(terms[columns].sum()) for name, columns in input_columns.items()}


def fitted_variance_shares(
    moments: Moments, input_columns: Mapping[str, slice], output_columns: Mapping[str, int]
) -> dict[str, dict[str, float]]:
    """Give the shares in a least-squares fit of each output, less what each input would explain by chance.

    The inputs are the leading columns of the moments. A fit that leaves no degree of freedom gives no shares.
    """
    if not input_columns:
        return {}
    width = max(columns.stop for columns in input_columns.values())
    covariance = moments.covariance
    input_std = np.sqrt(moments.variances[:width])
    per_std = np.divide(1, input_std, out=np.zeros(width), where=input_std > 0)
    correlation = covariance[:width, :width] * np.outer(per_std, per_std)
    inverse = np.linalg.pinv(correlation, _SINGULAR_EIGENVALUE, hermitian=True)
    # A column uses up one degree of freedom, or a part of one if it follows from others.
    freedom_used = (inverse * correlation).sum(axis=1)
    freedom_left = moments.count - 1 - round(freedom_used.sum())
    if freedom_left <= 0:
        return {}

    by_output = {}
    for output, column in output_columns.items():
        slopes = inverse @ (covariance[:width, column] * per_std)
        shares = variance_shares(correlation, slopes, moments.variances[column], input_columns)
        share_by_chance = max(1 - sum(shares.values()), 0) / freedom_left
        for name, columns in input_columns.items():
            shares[name] -= share_by_chance * float(freedom_used[columns].sum())
        by_output[output] = largest_first(shares)
    return by_output


def largest_first(shares: Mapping[str, float]) -> dict[str, float]:
    return dict(sorted(shares.items(), key=lambda entry: -entry[1]))
