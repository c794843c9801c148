"""From the `initial` of a scenario, in any of the ways in which it may be given, to the vectors of the start."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxflight.core.numerics import Scalar, safe_rsqrt
from jaxflight.dynamics.start import Start
from jaxflight.environment.planet import Planet
from jaxflight.frames import Axes, Ellipsoid, EulerParameters, Vector, local_axes
from jaxflight.frames.geodesy import axes_under, direction, elevation_and_heading
from jaxflight.parameterizations.base import EulerState
from jaxflight.parameterizations.euler import position_frame
from jaxflight.scenario.initial import Initial

_NEWTON_STEPS = 4
_NEAR_VERTICAL = 1e-6  # the square of the angle in radians within which the velocity has no way up of its own


def start_of(planet: Planet, initial: Initial) -> Start:
    """Work out the start of a flight. q_A turns the planet's axes to the position frame A, and q_B turns A to B."""
    q_A = _normalize(initial.q_A)
    q_B = _normalize(initial.q_B)
    altitude = initial.altitude
    velocity_ned = None if initial.velocity_ned is None else Vector(*initial.velocity_ned)
    if altitude is None:
        position, given_velocity = initial.fixed_vectors(planet)
        altitude = planet.ellipsoid.altitude(position)
        horizon = axes_under(planet.ellipsoid.up(position))
        velocity_ned = horizon.resolve(given_velocity)
    elif q_A is None:
        position = planet.ellipsoid.position(initial.latitude, initial.longitude, altitude)
        horizon = local_axes(initial.latitude, initial.longitude)
        if q_B is not None:
            q_A = EulerParameters.from_axes(position_frame(position))
    else:
        position = _point_on_ray(q_A.axes().first, planet.ellipsoid, altitude)
        horizon = axes_under(planet.ellipsoid.up(position))
    C_BE = None if q_A is None or q_B is None else Axes(*map(q_A.axes().compose, q_B.axes()))

    climb = jnp.pi / 2 if initial.flight_path_angle is None else initial.flight_path_angle
    heading = 0.0 if initial.heading is None else initial.heading
    if C_BE is not None:
        climb, heading = elevation_and_heading(horizon.resolve(C_BE.first))
    if velocity_ned is None:
        assert initial.speed is not None
        velocity_ned = direction(climb, heading) * initial.speed
    if initial.velocity_frame == "inertial":
        velocity_ned -= horizon.resolve(planet.surface_velocity(position))

    # At rest, the angles that were given are the pointing.
    at_rest = velocity_ned.dot(velocity_ned) == 0
    if initial.frame == "inertial" or initial.speed is None:
        moving_climb, moving_heading = elevation_and_heading(velocity_ned)
        climb = jnp.where(at_rest, climb, moving_climb)
        heading = jnp.where(at_rest, heading, moving_heading)

    aim = horizon.compose(direction(climb, heading))
    outward = position.unit()
    lift_up = _lift_up(outward, aim, horizon, climb, heading)
    ahead = horizon.compose(direction(0.0, heading)).across(outward).unit()
    track = Axes(outward, ahead, ahead.cross(outward))

    b2 = lift_up if C_BE is None else C_BE.second
    euler = None
    if q_A is not None:
        if q_B is None:
            b2 = b2.across(aim).unit()
            C_BA = Axes(*map(q_A.axes().resolve, (aim, b2, aim.cross(b2))))
            q_B = EulerParameters.from_axes(C_BA)
        euler = EulerState(position.norm(), q_A, velocity_ned.norm(), q_B)
    velocity = horizon.compose(velocity_ned)
    return Start(position, velocity, altitude, horizon, heading, aim, b2, track, at_rest, euler)


def _normalize(given: Float[Array, "4"] | None) -> EulerParameters | None:
    return None if given is None else EulerParameters(*(given * safe_rsqrt(jnp.sum(given * given))))


def _point_on_ray(ray: Vector, ellipsoid: Ellipsoid, altitude: Scalar) -> Vector:
    """Find the point of a ray from the centre that has an altitude, by Newton's method on its distance r."""
    r = ellipsoid.radius + altitude
    for _ in range(0 if ellipsoid.flattening is None else _NEWTON_STEPS):
        r += (altitude - ellipsoid.altitude(ray * r)) / ellipsoid.up(ray * r).dot(ray)
    return ray * r


def _lift_up(outward: Vector, aim: Vector, horizon: Axes, climb: Scalar, heading: Scalar) -> Vector:
    """Give the direction of the lift at a bank of 0. On the vertical, the heading still says which way that is."""
    upward = outward.across(aim)
    pitched_up = horizon.compose(direction(climb + jnp.pi / 2, heading))
    unit_upward = upward.unit()
    is_off_vertical = jnp.minimum(upward.dot(upward), jnp.cos(climb) ** 2) > _NEAR_VERTICAL
    return unit_upward.where(is_off_vertical, pitched_up)
