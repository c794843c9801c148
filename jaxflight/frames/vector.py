"""Vectors and bases are tuples of scalars, so that in a batch of flights each component is one contiguous array."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflight.core.numerics import Flag, Scalar, cos_sin, safe_rsqrt, safe_sqrt


class Vector(NamedTuple):
    """A vector as three separate numbers. `Vector(*array)` makes one from an array.

    Vectors add and subtract. Write a product with a number with the vector first.

    Args:
        x: The first component.
        y: The second component.
        z: The third component.

    Examples:
        >>> print((jf.frames.Vector(3.0, 4.0, 0.0) * 2).norm())
        10.0
    """

    x: Scalar
    y: Scalar
    z: Scalar

    # These replace a tuple's concatenation and repetition, which is why the type checker objects.
    def __add__(self, other: "Vector") -> "Vector":  # pyright: ignore[reportIncompatibleMethodOverride]
        return Vector(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.x - other.x, self.y - other.y, self.z - other.z)

    def __neg__(self) -> "Vector":
        return Vector(-self.x, -self.y, -self.z)

    def __mul__(self, factor: Scalar) -> "Vector":  # pyright: ignore[reportIncompatibleMethodOverride]
        return Vector(self.x * factor, self.y * factor, self.z * factor)

    __rmul__ = __mul__  # pyright: ignore[reportAssignmentType]

    def dot(self, other: "Vector") -> Scalar:
        """Give the scalar product with another vector."""
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, other: "Vector") -> "Vector":
        """Give the vector product with another vector."""
        x, y, z = other
        return Vector(self.y * z - self.z * y, self.z * x - self.x * z, self.x * y - self.y * x)

    def norm(self) -> Scalar:
        """Give the length, whose derivative is finite at zero too."""
        return safe_sqrt(self.dot(self))

    def unit(self) -> "Vector":
        """Give the direction, or the zero vector for the zero vector."""
        return self * safe_rsqrt(self.dot(self))

    def across(self, direction: "Vector") -> "Vector":
        """Give the part that is normal to a unit vector."""
        return self - direction * self.dot(direction)

    def where(self, condition: Flag, otherwise: "Vector") -> "Vector":
        """Give this vector where the condition holds, and the other one elsewhere."""
        return Vector(*(jnp.where(condition, a, b) for a, b in zip(self, otherwise, strict=True)))

    def array(self) -> Float[Array, "3"]:
        """Give the three components as one array."""
        return jnp.stack([jnp.asarray(component, float) for component in self])


class Axes(NamedTuple):
    """An orthonormal basis, or the passive direction cosine matrix that has these vectors as its rows.

    Args:
        first: The unit vector along the first axis.
        second: The unit vector along the second axis.
        third: The unit vector along the third axis.
    """

    first: Vector
    second: Vector
    third: Vector

    def resolve(self, vector: Vector) -> Vector:
        """Give the components of a vector along these axes."""
        return Vector(*(axis.dot(vector) for axis in self))

    def compose(self, components: Vector) -> Vector:
        """Give the vector that has these components along these axes."""
        return self.first * components.x + self.second * components.y + self.third * components.z


def turned_about_z(vector: Vector, angle: Scalar) -> Vector:
    """Turn a vector about the z axis, from x toward y."""
    cos, sin = cos_sin(angle)
    return Vector(cos * vector.x - sin * vector.y, cos * vector.y + sin * vector.x, vector.z)


def is_three_numbers(value: object) -> bool:
    """Say whether what a user's code gave can be taken as a vector: a tuple, a list or an array of three numbers."""
    if isinstance(value, tuple | list):
        return len(value) == 3 and not any(map(np.ndim, value))
    return getattr(value, "shape", None) == (3,)
