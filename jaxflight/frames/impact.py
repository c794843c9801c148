"""Where a coast under central gravity first comes down to a height over an ellipsoid.

The coast is written in Stumpff's universal functions G of the variable s, with dt = r ds, so one form serves a vertical
throw, an ellipse and a hyperbola. With β = 2μ / r₀ - v₀² and η = r₀ · v₀, the radius and the time are

    r = r₀ G₀ + η G₁ + μ G₂,    t = r₀ G₁ + η G₂ + μ G₃.

In the tangent of half the anomaly, w = tan(√β s / 2) / √β, the first three are rational:

    G₀ = (1 - β w²) / (1 + β w²),    G₁ = 2 w / (1 + β w²),    G₂ = 2 w² / (1 + β w²).

So the coast has come down by a height h where (2μ - β (2 r₀ - h)) w² + 2 η w + h = 0. That is exact over a sphere. Over
an ellipsoid it is solved again from where it leads, each time with the geodetic height and rate of climb there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxflight.core.numerics import Flag, Scalar, horner, roundoff, safe_sqrt, tiny
from jaxflight.frames.geodesy import Ellipsoid
from jaxflight.frames.vector import Vector

_PASSES_OVER_AN_ELLIPSOID = 4
_ARRIVED = 2e-6  # A coast has come down if it is within this share of the radius from the ground.
# Below this size of z = β w², the closed form of G₃ loses digits. It is 2 w³ times this series in z.
_SMALL_ANOMALY = 0.01
_G3_SERIES = tuple((-1) ** k * (2 * k + 2) / (2 * k + 3) for k in range(8))


class Impact(NamedTuple):
    """The end of a coast.

    Attributes:
        exists: Whether it comes down at all.
        position: Where it does, in the inertial axes of its start.
        time: How long it takes.
    """

    exists: Flag
    position: Vector
    time: Scalar


class _Coast(NamedTuple):
    position: Vector
    velocity: Vector
    time: Scalar


class _Tangent(NamedTuple):
    """The tangent w as a fraction, since it passes through infinity after half a turn."""

    top: Scalar
    bottom: Scalar


def vacuum_impact(position: Vector, velocity: Vector, mu: Scalar, ellipsoid: Ellipsoid, ground: Scalar) -> Impact:
    """Find where a coast from a position and an inertial velocity comes down to the altitude `ground`."""
    # In these units every term is near 1, so that no power overflows in single precision.
    length = lax.stop_gradient(position.norm())
    speed = lax.stop_gradient(jnp.sqrt(velocity.dot(velocity) + mu / length + tiny()))
    mu = mu / length / speed**2
    shape = Ellipsoid(ellipsoid.radius / length, ellipsoid.flattening)

    def height_of(coast: _Coast) -> Scalar:
        return shape.altitude(coast.position) - ground / length

    def come_down(coast: _Coast, is_first: Array) -> tuple[_Coast, None]:
        climb = coast.velocity.dot(shape.up(coast.position))
        return _advance(coast, _tangent_to_ground(coast, mu, height_of(coast), climb, is_first), mu), None

    start = _Coast(position * (1 / length), velocity * (1 / speed), jnp.zeros_like(length))
    passes = 1 if ellipsoid.flattening is None else _PASSES_OVER_AN_ELLIPSOID
    end, _ = lax.scan(come_down, start, jnp.arange(passes) == 0)
    escapes = (_beta(start, mu) <= 0) & (position.dot(velocity) > 0)
    has_arrived = jnp.abs(height_of(end)) < _ARRIVED * end.position.norm()
    return Impact(has_arrived & ~escapes, end.position * length, end.time * (length / speed))


def _beta(coast: _Coast, mu: Scalar) -> Scalar:
    return 2 * mu / coast.position.norm() - coast.velocity.dot(coast.velocity)


def _tangent_to_ground(coast: _Coast, mu: Scalar, height: Scalar, climb: Scalar, is_first: Flag) -> _Tangent:
    """Give the root on the way down. With none, the first pass goes to the lowest point, and a later one stays."""
    radius = coast.position.norm()
    beta = _beta(coast, mu)
    eta = radius * climb
    curvature = 2 * mu - beta * (2 * radius - height)
    discriminant = eta * eta - curvature * height
    has_root = discriminant > 0
    eta_at_ground = safe_sqrt(jnp.where(has_root, discriminant, 0))

    # Each form of the root is taken where it subtracts no like numbers.
    goes_over_the_top = is_first & (eta >= 0)
    top = jnp.where(goes_over_the_top, eta + eta_at_ground, jnp.where(has_root, height, -eta))
    bottom = jnp.where(goes_over_the_top, -curvature, jnp.where(has_root, eta_at_ground - eta, curvature))

    is_on_the_conic = bottom * bottom + beta * top * top > roundoff() * (bottom * bottom + top * top) + tiny()
    is_ahead = (bottom > 0) | (goes_over_the_top & (beta > 0))
    moves = is_on_the_conic & is_ahead & (is_first | has_root)
    size = lax.stop_gradient(jnp.where(moves, jnp.abs(top) + jnp.abs(bottom), 1))
    return _Tangent(jnp.where(moves, top / size, 0), jnp.where(moves, bottom / size, 1))


def _advance(coast: _Coast, tangent: _Tangent, mu: Scalar) -> _Coast:
    """Move along the conic, by Lagrange's coefficients f and g."""
    position, velocity, time = coast
    top, bottom = tangent
    radius = position.norm()
    beta = _beta(coast, mu)
    twice_top = 2 * top / (bottom * bottom + beta * top * top)
    G1 = twice_top * bottom
    G2 = twice_top * top

    f = 1 - mu * G2 / radius
    g = radius * G1 + position.dot(velocity) * G2
    new_position = position * f + velocity * g
    mu_over_r = mu / (new_position.norm() + tiny())
    new_velocity = position * (-mu_over_r * G1 / radius) + velocity * (1 - mu_over_r * G2)
    return _Coast(new_position, new_velocity, time + g + mu * _G3(tangent, beta, G1))


def _G3(tangent: _Tangent, beta: Scalar, G1: Scalar) -> Scalar:
    """Give G₃ = (s - G₁) / β. Each branch gets harmless numbers where it is not taken, for the derivative's sake."""
    top, bottom = tangent
    is_small = (jnp.abs(beta) * top * top < _SMALL_ANOMALY * bottom * bottom) & (bottom > 0)
    w = top / jnp.where(is_small, bottom, 1)
    by_series = 2 * w**3 * horner(_G3_SERIES, beta * w * w)

    beta = jnp.where(is_small, 1, beta)
    root = jnp.sqrt(jnp.abs(beta) + tiny())
    tanh = jnp.where(beta < 0, root * top, 0) / jnp.where(beta < 0, bottom, 1)
    half_anomaly = jnp.where(beta < 0, jnp.log((1 + tanh) / (1 - tanh)) / 2, jnp.arctan2(root * top, bottom))
    return jnp.where(is_small, by_series, (2 * half_anomaly / root - G1) / beta)
