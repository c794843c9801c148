"""The dispersions of a scenario as a linear map from its unit normals, with their means and covariances.

The inputs change by L z about their means, where z are the unit normals, or *scores*, and L are the *loadings*. Known
numbers are worked out in NumPy, and traced ones take the same steps in JAX.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import is_traced, numerics_for
from jaxflight.scenario.dispersions import Dispersed, mixing
from jaxflight.scenario.distributions import Choice, Normal
from jaxflight.uncertainties.space import Uncertainty
from jaxflight.uncertainties.statistics import consecutive_slices, deviation_from

# The moments of an input are sums over these scores. The trapezoidal rule is exact to rounding on a smooth bell.
_QUADRATURE_SCORES = np.linspace(-9, 9, 181)

Numbers = np.ndarray | Array


class LinearInputs(NamedTuple):
    """The dispersed inputs as one vector, in which each has its `columns`, with their means and their loadings."""

    dispersions: list[Dispersed]
    means: Sequence[Numbers]
    columns: dict[str, slice]
    loadings: Float[Numbers, "inputs scores"]

    @classmethod
    def of(cls, space: Uncertainty) -> "LinearInputs":
        means, factors = zip(*map(_mean_and_factor, space.dispersions), strict=True)
        scores = space.slices
        weights = mixing(space.dispersions)
        row_blocks = []
        for name, factor in zip(scores, factors, strict=True):
            # Correlated inputs take equally many scores, so an input's factor fits those of each of its sources.
            sources = weights.get(name, {name: 1.0})
            blocks = [
                factor * sources[source] if source in sources else np.zeros((len(factor), place.stop - place.start))
                for source, place in scores.items()
            ]
            row_blocks.append(numerics_for(*blocks).hstack(blocks))
        columns = consecutive_slices(scores, map(len, factors))
        return cls(space.dispersions, means, columns, numerics_for(*row_blocks).vstack(row_blocks))


def _mean_and_factor(dispersed: Dispersed) -> tuple[Numbers, Float[Numbers, "values scores"]]:
    """Give the mean of an input's value, and the matrix that turns its scores into changes with its covariance."""
    if dispersed.spec.kind == "integer" or dispersed.name.endswith("atmosphere.profile"):
        raise InputError(
            f'dispersions."{dispersed.name}" picks among alternatives, and so has no derivative. '
            "Use monte_carlo, or a random profile of atmosphere.density_scale."
        )
    if dispersed.altitudes is not None:
        process, sigma = dispersed.profile(np.eye(dispersed.size))
        return dispersed.nominal, (process * sigma).T

    scores, weights = _quadrature_for(dispersed)
    values = dispersed.value(scores[:, None].repeat(dispersed.size, axis=1))
    numerics = numerics_for(values)
    distribution = dispersed.distribution
    is_uncut_normal = isinstance(distribution, Normal) and distribution.min is None and distribution.max is None
    if is_uncut_normal and is_traced(values) and not dispersed.spec.clips_draws_at_zero:
        # This mean does not follow the sigma, so a derivative by that needs no second derivative of the flight.
        certain = dataclasses.replace(dispersed, distribution=replace(distribution, sigma=0.0))
        mean = certain.value(np.zeros((1, dispersed.size)))[0]
    else:
        # Summing about the median keeps the digits of a small spread.
        median = values[len(values) // 2]
        mean = median + numerics.average(values - median, 0, weights)
    variance = numerics.average((values - mean) ** 2, 0, weights)
    return mean, numerics.diag(deviation_from(variance).ravel())


def _quadrature_for(dispersed: Dispersed) -> tuple[np.ndarray, np.ndarray]:
    """Give the scores and the weights of the sums that are the moments of an input."""
    from scipy.special import ndtri

    if not isinstance(dispersed.distribution, Choice):
        return _QUADRATURE_SCORES, np.exp(-(_QUADRATURE_SCORES**2) / 2)
    count = np.size(dispersed.distribution.values)  # pyright: ignore[reportArgumentType]
    return ndtri((np.arange(count) + 0.5) / count), np.ones(count)
