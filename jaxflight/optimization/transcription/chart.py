"""The coordinates of a node: altitude, range and crossrange about a great circle, and the velocity along those.

A solver's steps are straight in these. In Cartesian ones, a long step would leave the atmosphere or enter the planet.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxflight.core.numerics import Scalar, cos_sin
from jaxflight.frames import Axes, Vector

MOTION = 6  # the coordinates of a node that come before the entries of the components


class Chart(NamedTuple):
    """The first of the `axes` points to the start, and the third to a pole that the flight keeps far from."""

    axes: Float[np.ndarray, "3 3"]
    radius: Scalar

    @classmethod
    def around(cls, positions: np.ndarray, radius: float) -> "Chart":
        first = positions[0] / np.linalg.norm(positions[0])
        across = np.linalg.svd(first[None])[2][1:]
        second = np.linalg.svd(np.nan_to_num(positions - positions[0]) @ across.T, full_matrices=False)[2][0] @ across
        return cls(np.array([first, second, np.cross(first, second)]), np.float64(radius))

    @property
    def _home(self) -> Axes:
        return Axes(*(Vector(*each) for each in self.axes))

    def frame(self, node: Sequence[Scalar]) -> Axes:
        """Outward, ahead and to the side."""
        (cos, sin), (cos_side, sin_side) = cos_sin(node[1] / self.radius), cos_sin(node[2] / self.radius)
        first, second, pole = self._home
        under = first * cos + second * sin
        return Axes(under * cos_side + pole * sin_side, second * cos - first * sin, pole * cos_side - under * sin_side)

    def motion(self, node: Sequence[Scalar]) -> tuple[Vector, Vector]:
        frame = self.frame(node)
        return frame.first * (self.radius + node[0]), frame.compose(Vector(*node[3:MOTION]))

    def node(self, position: Vector, velocity: Vector) -> list[Scalar]:
        x, y, z = self._home.resolve(position)
        angles = jnp.arctan2(y, x), jnp.arctan2(z, jnp.sqrt(x * x + y * y))
        place = [position.norm() - self.radius, *(self.radius * each for each in angles)]
        return [*place, *self.frame(place).resolve(velocity)]

    def change(self, node: Sequence[Scalar], shift: Vector, gain: Vector) -> list[Scalar]:
        """Of a node whose position and velocity change by these. It loses no digits to the size of the planet."""
        frame, r, side = self.frame(node), self.radius + node[0], node[2] / self.radius
        (cos, sin), (outward, y, aside) = cos_sin(side), frame.resolve(shift)
        x, z = (r + outward) * cos - aside * sin, (r + outward) * sin + aside * cos
        level = jnp.sqrt(x * x + y * y)
        reach = jnp.sqrt(x * x + y * y + z * z)
        outward_speed, v_y, side_speed = frame.resolve(gain) + Vector(*node[3:MOTION])
        v_x, v_z = outward_speed * cos - side_speed * sin, outward_speed * sin + side_speed * cos
        under = (v_x * x + v_y * y) / level
        return [
            (2 * r * outward + shift.dot(shift)) / (reach + r),
            self.radius * jnp.arctan2(y, x),
            self.radius * (jnp.arctan2(z, level) - side),
            (under * level + v_z * z) / reach - node[3],
            (v_y * x - v_x * y) / level - node[4],
            (v_z * level - under * z) / reach - node[5],
        ]
