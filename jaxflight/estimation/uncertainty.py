"""The weight that each channel deserves, and the covariance of the estimate.

The estimate is that of weighted least squares, since a real residual is the model's error as well as the sensor's, and
whitening it would fit the wiggles in place of the curve. Its covariance is then the sandwich of the covariance of the
errors between two inverses of the information.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxflight.estimation import noise
from jaxflight.estimation.comparison import Comparison
from jaxflight.estimation.joint import Joint
from jaxflight.estimation.unknowns import Matrix

LEAST_BINS, _MOST_BINS = 64, 256
_SINGULAR = 1e-12  # an eigenvalue of a matrix with a diagonal of ones


class Factor(NamedTuple):
    """`root @ root.T` is the inverse of an information matrix, but for the `open` directions, which that lacks."""

    root: Float[np.ndarray, "numbers directions"]
    open: Float[np.ndarray, "numbers others"]
    is_open: Bool[np.ndarray, " numbers"]

    @classmethod
    def of(cls, information: Matrix) -> "Factor":
        sizes = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1))[:, None]
        values, vectors = np.linalg.eigh(information / sizes / sizes.T)
        known = values > _SINGULAR * max(values[-1], 1)
        others = vectors[:, ~known]
        # A number that nothing bears on would otherwise get a variance from rounding alone.
        is_felt = information.diagonal()[:, None] > 0
        root = np.where(is_felt, vectors[:, known] / np.sqrt(values[known]) / sizes, 0)
        return cls(root, others / sizes, (others**2).sum(1) > 1e-8)


class Evidence(NamedTuple):
    """Of one channel. `spread` is the covariance of its errors' pull on the numbers, before the `weight`."""

    information: Matrix
    spread: Matrix
    weight: float
    is_known: bool  # whether the noise is stated, or has rows enough to be estimated from


def weighed(joint: Joint, comparisons: Sequence[Comparison], weights: np.ndarray) -> list[Evidence]:
    """With the weight at which the rows, taken as independent, would say as much as they really do."""
    informations = [each.information(each.curve) for each in comparisons]
    root = Factor.of(sum(map(np.multiply, weights, informations), joint.precision)).root
    evidence = []
    for comparison, information, weight in zip(comparisons, informations, weights, strict=True):
        felt = int(np.count_nonzero(information.diagonal()))
        bins = comparison.binned(min(max(LEAST_BINS, 2 * felt + 32), _MOST_BINS))
        directions, sizes, _ = np.linalg.svd(bins.jacobian @ root, full_matrices=False)
        errors = noise.estimate(bins.centres, bins.residual, directions, np.minimum(weight * sizes**2, 1))
        if errors is None:
            spread = comparison.scale**2 * information
        else:
            within = max(errors.white, bins.scatter) * (information - bins.jacobian.T @ bins.jacobian)
            # A stated noise holds even where the residuals happen to be smaller.
            lacking = max(comparison.floor**2 - comparison.squares / comparison.count, 0)
            spread = bins.jacobian.T @ errors.covariance @ bins.jacobian + within + lacking * information
        said, scattered = (float(np.sum(root * (each @ root))) for each in (information, spread))
        new = said / scattered if said > 0 and scattered > 0 else comparison.scale**-2
        is_known = errors is not None or comparison.series.channel.sigma is not None or not felt
        evidence.append(Evidence(information, spread, new, is_known))
    return evidence


def totals(joint: Joint, evidence: Sequence[Evidence]) -> tuple[Matrix, Matrix]:
    """The information of all channels and priors, and the covariance of their pull."""
    information = sum((each.weight * each.information for each in evidence), joint.precision)
    return information, sum((each.weight**2 * each.spread for each in evidence), joint.precision)


class Uncertainty(NamedTuple):
    """`sigma` is infinite for a number that nothing limits. `determined` is the covariance with no change along the
    directions that the data leave open, which is all that bears on the channels."""

    sigma: Float[np.ndarray, " numbers"]
    correlation: Matrix
    determined: Matrix


def uncertainty(
    joint: Joint, evidence: Sequence[Evidence], held: Float[np.ndarray, "numbers directions"]
) -> Uncertainty:
    """`held` are the directions that the data leave open."""
    information, spread = totals(joint, evidence)
    # Bounds say as much as a uniform distribution between them.
    bounds = np.diag(12 / (joint.high - joint.low) ** 2)
    factor = Factor.of(information + bounds)
    covariance = _sandwich(factor, spread + bounds)
    with np.errstate(divide="ignore"):
        prior = np.concatenate([each.sigma for each in joint.unknowns])
        beforehand = (prior**-2.0 + bounds.diagonal()) ** -0.5
    sigma = np.where(factor.is_open, beforehand, np.sqrt(covariance.diagonal()))
    for each in (each for each in evidence if not each.is_known):
        is_felt = each.information.diagonal() > 0
        sigma, covariance = np.where(is_felt, beforehand, sigma), covariance * np.outer(~is_felt, ~is_felt)
    wide = covariance + (factor.open * factor.is_open[:, None]) @ (factor.open * factor.is_open[:, None]).T / _SINGULAR
    determined = covariance
    if held.size:
        basis = np.linalg.qr(held / joint.scale[:, None])[0]
        projection = np.eye(len(sigma)) - joint.scale[:, None] * (basis @ basis.T) / joint.scale
        determined = projection @ covariance @ projection.T
    return Uncertainty(sigma, correlation_of(wide), determined)


def _sandwich(factor: Factor, spread: Matrix) -> Matrix:
    values, vectors = np.linalg.eigh(factor.root.T @ spread @ factor.root)
    root = factor.root @ (vectors * np.sqrt(np.maximum(values, 0)))
    return root @ root.T


def correlation_of(covariance: Matrix) -> Matrix:
    sizes = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    correlation = np.clip(covariance / np.outer(sizes, sizes), -1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation
