"""Smooth conditions in place of those on a quantity that has a corner, or that runs off to infinity."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight.core.numerics import Scalar
from jaxflight.environment.planet import Planet
from jaxflight.frames import Vector

Final = Callable[[str], Array]  # the quantities at the end of a phase
# What these conditions read, beside the quantity itself.
HELPERS = ("eccentricity", "orbital_energy", "position", "velocity", "velocity_ned", "speed")
THINNING = ("density", "pressure", "dynamic_pressure", "heat_rate")
# The quantities that have a corner at some value, and how many smooth conditions say the same.
CORNERS = {"flight_path_angle": 2, "eccentricity": 2, "inclination": 2, "speed": 3}


def logarithmic_gap(value: Scalar, bound: Scalar) -> Scalar:
    """The value less a lower bound, to first order. It keeps its slope where the air has thinned to nothing."""
    is_positive = bound > 0
    ratio = jnp.where(is_positive, value / jnp.where(is_positive, bound, 1), 1)
    return jnp.where(is_positive, bound * jnp.log(ratio + 1e-12), value - bound)


def final_gap(final: Final, quantity: str, bound: Scalar, planet: Planet) -> Scalar:
    """The final value less its bound, to first order. The size of an orbit goes by its inverse, which stays finite as
    the orbit opens."""
    if quantity == "apoapsis":
        size, inverse_axis = bound + planet.radius, -2 * final("orbital_energy") / planet.mu
        return size * (1 - size * inverse_axis / (1 + final("eccentricity")))
    if quantity == "semi_major_axis":
        return bound * (1 + 2 * bound * final("orbital_energy") / planet.mu)
    return final(quantity) - bound


def is_corner(quantity: str, bound: float) -> bool:
    if quantity == "flight_path_angle":
        return abs(abs(bound) - np.pi / 2) < 1e-9
    return quantity in CORNERS and bound == 0


def corner_gaps(final: Final, quantity: str, bound: Scalar, planet: Planet) -> list[Scalar]:
    """A vector whose length is, to first order, the distance from exactly vertical, circular, equatorial or at rest."""
    if quantity == "speed":
        return list(final("velocity_ned"))
    if quantity == "flight_path_angle":
        *level, down = final("velocity_ned")
        return [2 * each / (final("speed") - jnp.sign(bound) * down) for each in level]
    position = Vector(*final("position"))
    velocity = Vector(*final("velocity")) + planet.surface_velocity(position)
    if quantity == "inclination":
        *across, up = position.cross(velocity).unit()
        return [2 * each / (1 + up) for each in across]
    radius = position.norm()
    return [velocity.dot(velocity) * radius / planet.mu - 1, position.dot(velocity) / (planet.mu * radius) ** 0.5]
