"""Scalar functions whose values and derivatives stay finite where the plain ones do not."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

# One real number and one truth value, traced or not. NumPy's float64 is a float.
Scalar: TypeAlias = Float[Array, ""] | float
Flag: TypeAlias = Bool[Array | np.ndarray, ""] | np.bool_ | bool
# The structure of a pytree. JAX's own class for it is not a type that pyright accepts.
if TYPE_CHECKING:
    Structure: TypeAlias = Any
else:
    Structure = jax.tree_util.PyTreeDef

STANDARD_GRAVITY = 9.80665


def is_double() -> bool:
    return jnp.result_type(float) == np.float64


def tiny() -> float:
    """Give a square that is negligible, yet whose powers in a derivative do not overflow."""
    return 1e-60 if is_double() else 1e-20


def roundoff() -> float:
    """Give the relative rounding error of a short chain of operations."""
    return 32 * float(np.finfo(np.float64).eps) if is_double() else 4 * float(np.finfo(np.float32).eps)


def just_after(t: Scalar) -> Scalar:
    """Give a time past any other that differs from `t` only by rounding."""
    return t + roundoff() * jnp.abs(t)


def rounding_margin(t: Scalar) -> Scalar:
    """Give a span that safely holds every time which `just_after` takes for the same as `t`."""
    return 4 * roundoff() * jnp.abs(t)


def is_traced(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)  # pyright: ignore[reportAttributeAccessIssue]


def is_known_to_be(value: object, number: float) -> bool:
    """Say whether a value is an array that is not traced, and whose entries all equal a number."""
    if isinstance(value, np.generic):
        return bool(value == number)
    is_known = isinstance(value, np.ndarray | jax.Array) and not is_traced(value)
    return is_known and bool(np.all(np.asarray(value) == number))


def kind_of(array: Array | np.ndarray | np.generic) -> str:
    """Give NumPy's letter for the kind of an array's type, such as "f". That of an array of JAX keys is "O"."""
    return getattr(array.dtype, "kind", "O")


def is_key(value: object) -> bool:
    """Say whether a value is a JAX key, or an array of them."""
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def numerics_for(*values: object) -> ModuleType:
    """Give `numpy`, which compiles nothing, or `jax.numpy` if one of the values is traced."""
    return jnp if any(map(is_traced, values)) else np


def has_tracers(tree: object) -> bool:
    """Say whether any leaf of a pytree is traced."""
    return any(map(is_traced, jax.tree.leaves(tree)))


def in_present_precision(shared: np.ndarray) -> Array:
    """Give JAX a copy of a cached array, since it remembers the precision in which it has first seen an array."""
    return jnp.asarray(shared.copy())


def safe_ratio(top: Scalar, bottom: Scalar) -> Scalar:
    """Give the quotient, and 0 where the bottom is 0."""
    return jnp.where(bottom == 0, 0, top / jnp.where(bottom == 0, 1, bottom))


def safe_rsqrt(square: Scalar) -> Scalar:
    """Give one over the square root, which is large but finite at 0."""
    return lax.rsqrt(jnp.asarray(square + tiny()))


def safe_sqrt(square: Scalar) -> Scalar:
    """Give the square root, with a derivative of 0 at 0."""
    return jnp.where(square == 0, 0, jnp.sqrt(square + tiny()))


def safe_arctan2(y: Scalar, x: Scalar) -> Scalar:
    """Give the angle of (x, y) in (-π, π], and 0 at the origin."""
    result = jnp.arctan2(y, jnp.where(x * x + y * y > tiny(), x, 1.0))
    return jnp.where(result <= -np.pi, result + 2 * np.pi, result)


def cos_sin(radians: Scalar) -> tuple[Scalar, Scalar]:
    return jnp.cos(radians), jnp.sin(radians)


def horner(coefficients: Sequence[Scalar] | Float[Array, " terms"], x: Scalar) -> Scalar:
    """Evaluate a polynomial, whose constant term comes first, by Horner's rule."""
    if len(coefficients) > 4:
        # A long one is a polynomial in x², whose terms a + b x can be worked out side by side (Estrin's scheme).
        pairs = [horner(coefficients[i : i + 2], x) for i in range(0, len(coefficients), 2)]
        return horner(pairs, x * x)
    value = coefficients[-1]
    for power in range(len(coefficients) - 2, -1, -1):
        value = value * x + coefficients[power]
    return value
