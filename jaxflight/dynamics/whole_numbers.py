"""Integers and truth values in a state, which the integrator holds as real numbers, with no digit lost.

An integer is held as the nearest real number. If its type has more digits than a real number, a second one holds the
remainder: what is left once the upper half of the first one's digits is taken away.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike


def needs_remainder(dtype: np.dtype) -> bool:
    return dtype.kind in "iu" and 8 * dtype.itemsize > jnp.finfo(jnp.result_type(float)).nmant


def remainder_of(whole: ArrayLike, dtype: np.dtype) -> Array:
    value = jnp.asarray(whole, dtype)
    remainder = value - _upper_half(value.astype(float), dtype)
    return remainder.astype(_signed(dtype)).astype(float)


def restore(nearest: ArrayLike, remainder: ArrayLike, dtype: np.dtype) -> Array:
    """Give the integer that these two real numbers hold."""
    return _upper_half(jnp.asarray(nearest), dtype) + jnp.asarray(remainder).astype(_signed(dtype)).astype(dtype)


def _upper_half(nearest: Array, dtype: np.dtype) -> Array:
    """The largest integers round up past their type. The product then wraps around, and so does the remainder."""
    half_range = 2 ** (4 * dtype.itemsize)
    return jnp.floor(nearest / float(half_range)).astype(dtype) * np.asarray(half_range, dtype)


def _signed(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"i{dtype.itemsize}")
