"""The cubic through a value and its slope at both ends of a step, over the fraction x of the step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


class Cubic(NamedTuple):
    c0: Array
    c1: Array
    c2: Array
    c3: Array

    @classmethod
    def through(cls, start: Array, end: Array, start_slope: Array, end_slope: Array) -> "Cubic":
        change = end - start
        return cls(start, start_slope, 3 * change - 2 * start_slope - end_slope, start_slope + end_slope - 2 * change)

    def __call__(self, x: Array) -> Array:
        return self.c0 + x * (self.c1 + x * (self.c2 + x * self.c3))

    def slope(self, x: Array) -> Array:
        return self.c1 + x * (2 * self.c2 + 3 * x * self.c3)

    def curvature(self, x: Array) -> Array:
        return 2 * self.c2 + 6 * x * self.c3

    def turn(self, sense: float) -> Array:
        """Where the local minimum (`sense` 1) or maximum (-1) lies; NaN or infinite where there is none."""
        root = sense * jnp.sqrt(self.c2**2 - 3 * self.c1 * self.c3)
        # Of the two forms of the quadratic's root, take the one that does not cancel.
        alike = self.c2 * sense >= 0
        return jnp.where(alike, -self.c1, root - self.c2) / jnp.where(alike, self.c2 + root, 3 * self.c3)

    def root(self, below: Array) -> Array:
        """The zero between 0, where the cubic is positive, and `below`, where it is negative."""

        def improve(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, x = carry
            value, slope = self(x), self.slope(x)
            low, high = jnp.where(value > 0, x, low), jnp.where(value > 0, high, x)
            # The root of the local parabola, where Newton's would crawl at a graze or a start from rest.
            guess = x + 2 * value / (jnp.sqrt(jnp.maximum(slope**2 - 2 * value * self.curvature(x), 0)) - slope)
            return low, high, jnp.where((guess >= low) & (guess <= high), guess, (low + high) / 2)

        return lax.fori_loop(0, 4, improve, (jnp.zeros_like(below), below, below))[2]
