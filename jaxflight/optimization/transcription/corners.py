"""Smooth conditions in place of those on a quantity that has a corner, or that runs off to infinity.

A *corner* is a value at which a quantity has no derivative, as the speed |v| has none at 0. A solver cannot settle
there, so "speed = 0" becomes three conditions, one on each component of v. A *gap* is a value less its bound.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight.core.numerics import Scalar, safe_sqrt
from jaxflight.environment.planet import Planet
from jaxflight.frames import Vector
from jaxflight.scenario.scenario import Scenario

ReadFinal = Callable[[str], Array]  # It gives a quantity at the end of a phase, by its name.

# These conditions read the following, beside the quantity itself.
QUANTITIES_READ = (
    "latitude",
    "longitude",
    "eccentricity",
    "orbital_energy",
    "position",
    "velocity",
    "velocity_ned",
    "speed",
)
# These fall by orders of magnitude as the air thins.
THINNING_QUANTITIES = ("density", "pressure", "dynamic_pressure", "heat_rate", "free_molecular_heat_rate")
# A flight may well pass through the corner that these have at 0.
ANGLES_OF_ATTACK = ("total_angle_of_attack", "q_alpha")
# These are the lengths of vectors, so an upper bound on one is a cone, with a corner at 0.
MAGNITUDES = ("speed", "airspeed", "miss_distance", "eccentricity", *ANGLES_OF_ATTACK)
# The quantities that have a corner at some value, and how many smooth conditions say the same.
CONDITIONS_AT_CORNER = {"flight_path_angle": 2, "eccentricity": 2, "inclination": 2, "miss_distance": 2, "speed": 3}

_LEAST_RATIO = 1e-12
_VERTICAL_TOLERANCE = 1e-9  # rad


def logarithmic_gap(value: Scalar, bound: Scalar) -> Scalar:
    """Give bound log(value / bound). It is value - bound to first order, and keeps its slope in the thinnest air."""
    is_positive = bound > 0
    ratio = jnp.where(is_positive, value / jnp.where(is_positive, bound, 1), 1)
    return jnp.where(is_positive, bound * jnp.log(ratio + _LEAST_RATIO), value - bound)


def hyperbolic_gap(value: Scalar, bound: Scalar, widths: float) -> Scalar:
    """Give the gap of a magnitude under its upper bound b, with the cone rounded over r = `widths` b.

    It is √(value² + r²) - √(b² + r²), scaled so that it is value - b to first order. So it has the same root. The cone
    itself is straight along each ray, so Newton's step would pass through its tip and out on the other side.
    """
    stretch = math.hypot(1, widths)
    rounded = stretch * (safe_sqrt(value**2 + (widths * bound) ** 2) - stretch * bound)
    return jnp.where(bound > 0, rounded, value - bound)


def final_gap(final: ReadFinal, quantity: str, bound: Scalar, planet: Planet) -> Scalar:
    """Give the final value less its bound, to first order.

    The size of an orbit is compared as b (1 - b / size), where b is its bound. That stays finite as the orbit opens.
    """
    if quantity == "apoapsis":
        bound_radius = bound + planet.radius
        inverse_axis = -2 * final("orbital_energy") / planet.mu
        return bound_radius * (1 - bound_radius * inverse_axis / (1 + final("eccentricity")))
    if quantity == "semi_major_axis":
        return bound * (1 + 2 * bound * final("orbital_energy") / planet.mu)
    return final(quantity) - bound


def is_corner(quantity: str, bound: float) -> bool:
    """Say whether a bound asks for exactly vertical, circular, equatorial, at the destination or at rest."""
    if quantity == "flight_path_angle":
        return abs(abs(bound) - np.pi / 2) < _VERTICAL_TOLERANCE
    return quantity in CONDITIONS_AT_CORNER and bound == 0


def corner_gaps(final: ReadFinal, quantity: str, bound: Scalar, planet: Planet) -> list[Scalar]:
    """Give a smooth vector whose length is, to first order, the distance of the quantity from its corner.

    A direction is given by its stereographic projection from the opposite pole, which is zero at that corner alone.
    """
    if quantity == "speed":
        return list(final("velocity_ned"))
    if quantity == "flight_path_angle":
        north, east, down = final("velocity_ned")
        denominator = final("speed") - jnp.sign(bound) * down
        return [2 * north / denominator, 2 * east / denominator]

    position = Vector(*final("position"))
    velocity = Vector(*final("velocity")) + planet.surface_velocity(position)
    if quantity == "inclination":
        normal_x, normal_y, normal_z = position.cross(velocity).unit()
        return [2 * normal_x / (1 + normal_z), 2 * normal_y / (1 + normal_z)]
    # These are e cos E and, to first order, e sin E, with the eccentric anomaly E.
    radius = position.norm()
    return [velocity.dot(velocity) * radius / planet.mu - 1, position.dot(velocity) / (planet.mu * radius) ** 0.5]


def destination_gaps(final: ReadFinal, scenario: Scenario) -> list[Scalar]:
    """Give how far north and east of its destination a flight ends, by the same projection of the vertical there."""
    site = scenario.destination
    assert site is not None
    latitude = final("latitude")
    longitude = final("longitude") - site.longitude
    from_axis = jnp.cos(latitude) * jnp.cos(longitude)
    east = jnp.cos(latitude) * jnp.sin(longitude)
    north = jnp.cos(site.latitude) * jnp.sin(latitude) - jnp.sin(site.latitude) * from_axis
    up = jnp.sin(site.latitude) * jnp.sin(latitude) + jnp.cos(site.latitude) * from_axis
    return [2 * scenario.planet.radius * part / (1 + up) for part in (north, east)]
