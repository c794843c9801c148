"""A root finder for laws, which takes the same work at every call and has derivatives."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxflight.core.numerics import Scalar


def falling_root(function: Callable[[Scalar], Scalar], low: Scalar, high: Scalar, halvings: int) -> Scalar:
    """Find where a function falls through zero between two limits. If it does not, give the limit that is nearer.

    The range is halved a few times, and a secant is drawn across what is left. Only the secant has a derivative.
    """

    def halve(start: Array, width: Array) -> tuple[Array, None]:
        middle = start + width
        return jnp.where(lax.stop_gradient(function(low + (high - low) * middle)) > 0, middle, start), None

    start, _ = lax.scan(halve, jnp.zeros(()), 0.5 ** jnp.arange(1.0, halvings + 1))
    ends = low + (high - low) * (start + jnp.array([0.0, 0.5**halvings]))
    before, after = lax.map(function, ends)
    is_bracketed = (before > 0) & (after < 0)
    share = jnp.where(is_bracketed, before / jnp.where(is_bracketed, before - after, 1), jnp.where(before > 0, 1, 0))
    return ends[0] + share * (ends[1] - ends[0])
