"""This module relates planet-fixed positions to altitude, latitude and the local axes, on an ellipsoid of revolution.

A flight needs the altitude and the vertical at each step, so those take no trigonometry and are regular at the poles.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxflight.core.numerics import Scalar, cos_sin, safe_arctan2, safe_rsqrt, safe_sqrt
from jaxflight.frames.vector import Axes, Vector

_ON_POLE = 1e-36  # A place is on a pole if the square of the cosine of its latitude is no more than this.


def local_axes(latitude: Scalar, longitude: Scalar) -> Axes:
    """Give the north, east and down axes of a place.

    Args:
        latitude: The geodetic latitude, in radians.
        longitude: The longitude east, in radians.

    Returns:
        The three unit vectors, in planet-fixed axes.

    Examples:
        >>> north, east, down = jf.frames.local_axes(0.0, 0.0)
        >>> print(north.z, east.y, down.x)
        1.0 1.0 -1.0
    """
    cos_lat, sin_lat = cos_sin(latitude)
    cos_lon, sin_lon = cos_sin(longitude)
    return Axes(
        Vector(-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat),
        Vector(-sin_lon, cos_lon, 0.0),
        Vector(-cos_lat * cos_lon, -cos_lat * sin_lon, -sin_lat),
    )


def axes_under(up: Vector) -> Axes:
    """Give the north, east and down axes from the unit vector `up`. On a pole they are those of longitude 0."""
    cos_lat_squared = up.x * up.x + up.y * up.y
    east = Vector(-up.y, up.x, 0.0) * safe_rsqrt(cos_lat_squared)
    east = east.where(cos_lat_squared > _ON_POLE, Vector(0.0, 1.0, 0.0))
    return Axes(up.cross(east), east, -up)


def latitude_of(up: Vector) -> Scalar:
    """Give the geodetic latitude of the place that has this vertical."""
    return safe_arctan2(up.z, safe_sqrt(up.x**2 + up.y**2))


def direction(elevation: Scalar, heading: Scalar) -> Vector:
    """Give the north, east and down components of the unit vector that has this elevation and heading."""
    horizontal, up = cos_sin(elevation)
    north, east = cos_sin(heading)
    return Vector(horizontal * north, horizontal * east, -up)


def elevation_and_heading(ned: Vector) -> tuple[Scalar, Scalar]:
    """Give the two angles of a vector from its north, east and down components."""
    north, east, down = ned
    return safe_arctan2(-down, safe_sqrt(north * north + east * east)), safe_arctan2(east, north)


class Ellipsoid(NamedTuple):
    """The shape of a planet, as an ellipsoid of revolution.

    Args:
        radius: The equatorial radius, in metres.
        flattening: One minus the polar radius over the equatorial one, or None for a sphere.

    Examples:
        >>> earth = jf.Planet.named("earth").ellipsoid
        >>> print(f"{earth.altitude(earth.position(0.5, 1.0, 1200.0)):.1f}")
        1200.0
    """

    radius: Scalar
    flattening: Scalar | None = None

    def position(self, latitude: Scalar, longitude: Scalar, altitude: Scalar) -> Vector:
        """Give the planet-fixed position in metres of a geodetic latitude and longitude and an altitude.

        The angles are in radians, and the altitude in metres.
        """
        up = -local_axes(latitude, longitude).third
        # With the radii a and b, the radius of curvature in the prime vertical is N = a / √(1 - (1 - b²/a²) sin² φ).
        ratio_squared = 1.0 if self.flattening is None else (1 - self.flattening) ** 2
        N = self.radius / jnp.sqrt(1 - (1 - ratio_squared) * up.z * up.z)
        return Vector(up.x * (N + altitude), up.y * (N + altitude), up.z * (N * ratio_squared + altitude))

    def altitude(self, position: Vector) -> Scalar:
        """Give the height in metres of a planet-fixed position over the ellipsoid.

        With the distance p from the axis, the geodetic latitude φ and the equatorial and polar radii a and b, it is
        p cos φ + z sin φ - √(a² cos² φ + b² sin² φ). That is stationary in φ, so one pass of the iteration for φ is
        enough: it errs by 10 µm at 1000 km over Saturn.
        """
        if self.flattening is None:
            # `norm` takes the same root as gravity does, so that is computed once.
            return position.norm() - self.radius
        p2 = position.x * position.x + position.y * position.y
        z2 = position.z * position.z
        k_p, k_z = self._normal_factors(p2, z2, passes=1)
        # These three terms are each too large by the length of the normal (k_p p, k_z z).
        p_term = p2 * k_p
        z_term = z2 * k_z
        tangent_plane = self.radius * jnp.sqrt(p_term * k_p + (1 - self.flattening) ** 2 * z_term * k_z)
        return (p_term + z_term - tangent_plane) * lax.rsqrt(p_term * k_p + z_term * k_z)

    def up(self, position: Vector) -> Vector:
        """Give the unit vector along the geodetic vertical at a planet-fixed position."""
        x, y, z = position
        if self.flattening is None:
            return position.unit()
        k_p, k_z = self._normal_factors(x * x + y * y, z * z, passes=2)
        return Vector(x * k_p, y * k_p, z * k_z).unit()

    def _normal_factors(self, p2: Scalar, z2: Scalar, passes: int) -> tuple[Scalar, Scalar]:
        """Give k_p and k_z, such that (k_p p, k_z z) lies along the normal at the distances p and z.

        Those are the distances from the axis and from the equator, and `p2` and `z2` are their squares. The method is
        Bowring's iteration between the geodetic latitude φ and the reduced latitude β, with the eccentricity e:

            tan β = (b / a) tan φ,    tan φ = (z + (a / b) a e² sin³ β) / (p - a e² cos³ β).
        """
        assert self.flattening is not None
        ratio = 1 - self.flattening  # b / a
        e2 = 1 - ratio * ratio
        per_a2 = 1 / self.radius**2
        # The first guess is exact on the surface.
        k_p = ratio * ratio
        k_z = 1.0
        for _ in range(passes):
            # These are cos² β and sin² β, each times their sum s².
            cos_part = p2 * (k_p**2 * per_a2)
            sin_part = z2 * ((ratio * k_z) ** 2 * per_a2)
            s2 = cos_part + sin_part
            # Both factors are scaled by s, so that the slow root and the slow quotient do not wait for each other.
            s = jnp.sqrt(s2)
            per_s2 = 1 / s2
            k_p = s - e2 * k_p * cos_part * per_s2
            k_z = s + e2 * k_z * sin_part * per_s2
        return k_p, k_z
