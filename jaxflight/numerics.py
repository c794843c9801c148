"""Scalar functions whose values and derivatives stay finite where the plain ones do not."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

# A real number: a Python or NumPy float, or a JAX array of shape (), traced or not. Type checkers cannot follow
# arithmetic on that union, so the alias only documents.
Scalar: TypeAlias = Any

STANDARD_GRAVITY = 9.80665


def is_double() -> bool:
    return jnp.result_type(float) == np.float64


def tiny() -> float:
    """A square that is negligible, yet whose powers in a derivative do not overflow."""
    return 1e-60 if is_double() else 1e-20


def noise() -> float:
    """The relative rounding error of a short chain of operations."""
    return 32 * float(np.finfo(np.float64).eps) if is_double() else 4 * float(np.finfo(np.float32).eps)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]


def inverse_root(square: Scalar) -> Scalar:
    return lax.rsqrt(jnp.asarray(square + tiny()))


def root(square: Scalar) -> Scalar:
    """The square root, with a derivative of 0 at 0."""
    return square * inverse_root(square)


def angle(y: Scalar, x: Scalar) -> Scalar:
    """The angle of (x, y) in (-π, π], and 0 at the origin."""
    result = jnp.arctan2(y, jnp.where(x * x + y * y > tiny(), x, 1.0))
    return jnp.where(result <= -np.pi, result + 2 * np.pi, result)


def cos_sin(radians: Scalar) -> tuple[Scalar, Scalar]:
    return jnp.cos(radians), jnp.sin(radians)


def horner(coefficients: Any, x: Scalar) -> Scalar:
    """The polynomial with its constant term first."""
    if len(coefficients) > 5:  # Two chains of half the length run side by side.
        return horner(coefficients[::2], x * x) + x * horner(coefficients[1::2], x * x)
    value = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[power]
    return value
