"""How an input may vary. Each distribution turns standard normal scores into values.

Known numbers are worked out in NumPy and SciPy, so that a campaign's draws depend on no device. Traced ones take the
same steps in JAX, and pass every check of their values.
"""

import abc
import importlib
from types import ModuleType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxflight.core.curves import Table
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import as_array, as_arrays
from jaxflight.core.numerics import Scalar, has_tracers, is_traced, numerics_for

_ROWS_PER_LENGTH = 4  # of a random profile, in one correlation length
_MOST_PROFILE_ROWS = 2_000
# A cut that leaves only a tail beyond this many sigmas was meant to bound the change, and not the value.
_FARTHEST_CUT = 6
_NEGATIVE_FACTOR = 'percentages scale the nominal, so write "95 %" for 5% less.'
_TRACED_ROWS = (
    "correlation_length, bottom and top decide the number of rows, so they cannot be traced. Leave the scenario "
    "out of the arguments of jit, and give `top` if the initial altitude is traced."
)

# The value of an input in the scenario, which may leave it out.
Nominal = np.ndarray | Table | None


def _require(holds: ArrayLike, message: str) -> None:
    if not is_traced(holds) and not np.all(holds):
        raise InputError(message)


def _require_finite(**values: ArrayLike | None) -> None:
    for name, value in values.items():
        if value is not None:
            _require(eqx.is_array(value) and numerics_for(value).isfinite(value), f"{name} must be a finite number.")


def _libraries_for(*numbers: object) -> tuple[ModuleType, ModuleType]:
    """Give NumPy and SciPy's special functions, or those of JAX if any number is traced."""
    if has_tracers(numbers):
        return jnp, importlib.import_module("jax.scipy.special")
    return np, importlib.import_module("scipy.special")


def _as_values(values: object) -> np.ndarray:
    return as_array(list(values) if isinstance(values, range) else values)


class AbstractDistribution(eqx.Module):
    """A way in which one input varies from sample to sample.

    With `relative`, it describes a factor on the nominal value, so 0.05 is 5%. `correlation` gives, by the name of
    another dispersed input, the correlation of the two normal scores.
    """

    relative: bool = eqx.field(static=True, default=False, kw_only=True)
    correlation: dict[str, Scalar] = eqx.field(default_factory=dict, converter=as_arrays, kw_only=True)

    @abc.abstractmethod
    def check(self, nominal: Nominal) -> None:
        """Raise InputError if it cannot be drawn from."""

    @abc.abstractmethod
    def at(self, scores: Float[np.ndarray, "samples *shape"], nominal: Nominal) -> Float[np.ndarray, "samples *shape"]:
        """Give the values that are as likely as these standard normal scores."""


class Normal(AbstractDistribution):
    """A normal distribution about the nominal value. Its numbers are in the input's SI unit, or in radians.

    Args:
        sigma: The standard deviation.
        mean: The centre. Default: the nominal value.
        min: The least value, at which the distribution is cut off. It bounds the value itself, and not its change.
        max: The greatest value, at which the distribution is cut off.
        relative: Whether the numbers are factors on the nominal value, so that a `sigma` of 0.05 is 5%.
        correlation: By the name of another dispersed input, the correlation of the two normal scores, from -1 to 1.

    Examples:
        >>> dispersions = {"vehicle.mass": jf.Normal(0.01, relative=True), "initial.speed": jf.Normal(2.0)}
        >>> uncertain = jf.load_example("capsule").replace({"dispersions": dispersions})
    """

    sigma: Scalar = eqx.field(converter=as_array)
    mean: Scalar | None = eqx.field(converter=as_array, default=None, kw_only=True)
    min: Scalar | None = eqx.field(converter=as_array, default=None, kw_only=True)
    max: Scalar | None = eqx.field(converter=as_array, default=None, kw_only=True)

    def _centre(self, nominal: Nominal) -> Any:
        return nominal if self.mean is None else self.mean

    @property
    def _bounds(self) -> tuple[Scalar, Scalar]:
        low = -np.inf if self.min is None else self.min
        high = np.inf if self.max is None else self.max
        return low, high

    def check(self, nominal: Nominal) -> None:
        _require_finite(sigma=self.sigma, mean=self.mean, min=self.min, max=self.max)
        centre = self._centre(nominal)
        low, high = self._bounds
        _require(centre is not None, "the scenario gives it no value to vary about. Give one, or a `mean`.")
        _require(self.sigma >= 0, "sigma must be at least 0.")
        _require(low <= high, "min is above max.")
        _require(not self.relative or self.min is None or self.min >= 0, _NEGATIVE_FACTOR)
        reach = _FARTHEST_CUT * self.sigma
        _require(
            (low - centre <= reach) & (centre - high <= reach),
            f"min and max lie over {_FARTHEST_CUT} sigma from the nominal. "
            "They bound the value itself, not its change.",
        )

    def at(self, scores: np.ndarray, nominal: Nominal) -> np.ndarray:
        """Give the values at the quantiles of these scores.

        Cut off at the scores a and b, the score z becomes Φ⁻¹(Φ(a) Φ(-z) + Φ(b) Φ(z)), where Φ is the normal
        distribution function.
        """
        centre = self._centre(nominal)
        if self.min is None and self.max is None:
            return centre + self.sigma * scores
        numerics, special = _libraries_for(self, scores, centre)
        ndtr = special.ndtr
        nonzero_sigma = numerics.where(self.sigma > 0, self.sigma, 1)
        a = -np.inf if self.min is None else (self.min - centre) / nonzero_sigma
        b = np.inf if self.max is None else (self.max - centre) / nonzero_sigma
        # Each half is measured from its own tail, where probabilities keep their digits.
        lower_tail = ndtr(a) * ndtr(-scores) + ndtr(b) * ndtr(scores)
        upper_tail = ndtr(-a) * ndtr(-scores) + ndtr(-b) * ndtr(scores)
        is_lower = lower_tail < upper_tail
        from_tail = special.ndtri(numerics.where(is_lower, lower_tail, upper_tail))
        cut_scores = numerics.where(is_lower, from_tail, -from_tail)
        return numerics.clip(centre + self.sigma * cut_scores, *self._bounds)


class Uniform(AbstractDistribution):
    """A distribution in which all values between two bounds are equally likely.

    Args:
        min: The least value, in the input's SI unit or in radians.
        max: The greatest value, in the same unit.
        relative: Whether the numbers are factors on the nominal value, so that 0.95 is 5% less.
        correlation: By the name of another dispersed input, the correlation of the two normal scores, from -1 to 1.
    """

    min: Scalar = eqx.field(converter=as_array)
    max: Scalar = eqx.field(converter=as_array)

    def check(self, nominal: Nominal) -> None:
        _require_finite(min=self.min, max=self.max)
        _require(self.min <= self.max, "min is above max.")
        _require(not self.relative or self.min >= 0, _NEGATIVE_FACTOR)

    def at(self, scores: np.ndarray, nominal: Nominal) -> np.ndarray:
        _, special = _libraries_for(scores)
        return self.min + (self.max - self.min) * special.ndtr(scores)


class Choice(AbstractDistribution):
    """A distribution in which each of a few values is as likely as the next.

    Args:
        values: The values, in the input's SI unit or in radians. For `atmosphere.profile`, the default is all of its
            profiles.
        relative: Whether the numbers are factors on the nominal value, so that 0.95 is 5% less.
        correlation: By the name of another dispersed input, the correlation of the two normal scores, from -1 to 1.
    """

    values: Float[np.ndarray, " count"] | None = eqx.field(converter=_as_values, default=None)

    def check(self, nominal: Nominal) -> None:
        is_list = isinstance(self.values, np.ndarray | jax.Array) and self.values.ndim == 1 and self.values.size > 0
        _require(is_list, "a choice needs a list of numbers.")
        _require_finite(values=self.values)

    def at(self, scores: np.ndarray, nominal: Nominal) -> np.ndarray:
        numerics, special = _libraries_for(self, scores)
        values = numerics.asarray(self.values)
        indices = (special.ndtr(scores) * len(values)).astype(int)
        return values[numerics.minimum(indices, len(values) - 1)]


class RandomProfile(AbstractDistribution):
    """A random function of altitude about the nominal value, such as a gusty wind or uneven air.

    The profile is drawn at four rows to a correlation length, and held beyond its ends. An input that cannot be
    negative, such as `atmosphere.density_scale`, is lognormal, with the same mean and standard deviation.

    Args:
        sigma: The standard deviation in the input's SI unit, as a number or as a `Table` over altitude.
        correlation_length: The climb over which the correlation falls by a factor of e, in metres.
        bottom: The altitude at which the profile starts, in metres.
        top: The altitude at which the profile ends, in metres. Default: the initial altitude.
        relative: Whether the numbers are factors on the nominal value, so that a `sigma` of 0.05 is 5%.
        correlation: By the name of another dispersed input, the correlation of the two normal scores, from -1 to 1.
    """

    sigma: Scalar | Table = eqx.field(converter=as_array)
    correlation_length: Scalar = eqx.field(converter=as_array)
    bottom: Scalar = eqx.field(converter=as_array, default=0.0, kw_only=True)
    top: Scalar | None = eqx.field(converter=as_array, default=None, kw_only=True)

    def check(self, nominal: Nominal) -> None:
        sigma = self.sigma.value if isinstance(self.sigma, Table) else self.sigma
        _require_finite(sigma=sigma, correlation_length=self.correlation_length, bottom=self.bottom, top=self.top)
        is_over_altitude = isinstance(self.sigma, Table) and self.sigma.over == ("altitude",)
        _require(is_over_altitude or np.ndim(sigma) == 0, "sigma must be one number, or a table over altitude.")
        _require(sigma >= 0, "sigma must be at least 0.")
        assert self.top is not None
        _require(not any(map(np.ndim, (self.correlation_length, self.bottom, self.top))), "a length is one number.")
        _require(not has_tracers((self.correlation_length, self.bottom, self.top)), _TRACED_ROWS)
        _require(self.correlation_length > 0, "correlation_length must be above 0.")
        _require(self.top > self.bottom, "top must be above bottom. Give `top`, the highest altitude of the flight.")
        _require(
            (self.top - self.bottom) * _ROWS_PER_LENGTH / _MOST_PROFILE_ROWS <= self.correlation_length,
            f"from bottom to top may be at most {_MOST_PROFILE_ROWS // _ROWS_PER_LENGTH} correlation lengths.",
        )

    @property
    def altitudes(self) -> Float[np.ndarray, " rows"]:
        """The evenly spaced altitudes at which it is drawn. The last is at `top`, or just above it."""
        assert self.top is not None
        bottom = float(self.bottom)
        spacing = float(self.correlation_length) / _ROWS_PER_LENGTH
        intervals = np.ceil((float(self.top) - bottom) / spacing)
        return bottom + spacing * np.arange(intervals + 1)

    def sigmas(self) -> Float[np.ndarray | jax.Array, " rows"]:
        """Give the standard deviation at each of the `altitudes`."""
        if isinstance(self.sigma, Table):
            numerics, _ = _libraries_for(self.sigma)
            return numerics.interp(self.altitudes, self.sigma.points[0], self.sigma.value)
        return self.sigma * np.ones(self.altitudes.shape)

    def at(self, scores: np.ndarray, nominal: Nominal) -> np.ndarray:
        """Make a first-order Gauss-Markov process of unit variance from independent scores z.

        Row by row, x_k = ρ x_(k-1) + √(1 - ρ²) z_k, where ρ = exp(-spacing / correlation_length).
        """
        rho = float(np.exp(-1 / _ROWS_PER_LENGTH))
        innovation = float(np.sqrt(1 - rho**2))

        def next_row(below: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            row = rho * below + innovation * score
            return row, row

        by_row = scores.T
        if is_traced(scores):
            _, above_first = lax.scan(next_row, by_row[0], by_row[1:])
            return jnp.concatenate([by_row[:1], above_first]).T  # pyright: ignore[reportReturnType]
        process = by_row.copy()
        for row in range(1, len(process)):
            process[row], _ = next_row(process[row - 1], by_row[row])
        return process.T
