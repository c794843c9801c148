"""The quantities that follow from position and velocity alone."""

from functools import cached_property
from typing import Any

import jax.numpy as jnp

from jaxflight.frames import Axes, Orbit, Vector
from jaxflight.frames.geodesy import axes_under
from jaxflight.numerics import Scalar, angle, cos_sin, root
from jaxflight.simulation.layout import Layout
from jaxflight.simulation.quantities import quantity
from jaxflight.simulation.start import Start


class Motion:
    """Each attribute is computed when it is first read, so a flight pays only for what it uses."""

    def __init__(self, leg: Any, t: Scalar, y: tuple[Scalar, ...]):
        self.leg, self.t = leg, t
        self.layout: Layout = leg.layout
        self.start: Start = leg.start
        self.planet, self.vehicle = leg.scenario.planet, leg.scenario.vehicle
        self.coordinates, self.entries = self.layout.unpack(y)

    @cached_property
    def _cartesian(self) -> tuple[Vector, Vector]:
        return self.layout.form.to_cartesian(self.coordinates)

    @cached_property
    def up(self) -> Vector:
        return self.planet.ellipsoid.up(self.position)

    @cached_property
    def horizon(self) -> Axes:
        return axes_under(self.up)

    @quantity("s")
    def time(self) -> Scalar:
        """Since the start of the flight."""
        return self.t

    @quantity("s", peaked=False)
    def phase_time(self) -> Scalar:
        """Since the start of the phase."""
        return self.t - self.leg.clocks["phase"]

    @quantity("m")
    def altitude(self) -> Scalar:
        """Geometric height over the ellipsoid."""
        if "altitude" in self.entries:
            return self.entries["altitude"]
        return self.planet.ellipsoid.altitude(self.position)

    @quantity("rad")
    def latitude(self) -> Scalar:
        """Geodetic."""
        return angle(self.up.z, root(self.up.x**2 + self.up.y**2))

    @quantity("rad", circular=True)
    def longitude(self) -> Scalar:
        """East, in (-180°, 180°]."""
        return angle(self.position.y, self.position.x)

    @quantity("m/s")
    def speed(self) -> Scalar:
        """Relative to the planet."""
        return self.velocity.norm()

    @quantity("rad")
    def flight_path_angle(self) -> Scalar:
        """Up from the geodetic horizon."""
        return angle(self.vertical_speed, self.velocity.across(self.up).norm())

    @quantity("rad", circular=True)
    def heading(self) -> Scalar:
        """Clockwise from north, in (-180°, 180°]."""
        return angle(self.velocity_ned.y, self.velocity_ned.x)

    @quantity("m/s", peaked=False)
    def vertical_speed(self) -> Scalar:
        """The rate of the altitude."""
        return self.velocity.dot(self.up)

    @quantity("m/s", vector=True, peaked=False)
    def velocity_ned(self) -> Vector:
        """North, east and down, relative to the planet."""
        return self.horizon.resolve(self.velocity)

    @quantity("m", vector=True, peaked=False)
    def position(self) -> Vector:
        """Planet-fixed x, y and z."""
        return self._cartesian[0]

    @quantity("m/s", vector=True, peaked=False)
    def velocity(self) -> Vector:
        """Planet-fixed x, y and z, relative to the planet."""
        return self._cartesian[1]

    @quantity("m")
    def downrange(self) -> Scalar:
        """Along the great circle of the initial heading, at the equatorial radius. It grows on past a half turn."""
        outward, ahead, _ = self.start.track.resolve(self.position)
        arc = angle(ahead, outward)
        # The integrated arc only counts the whole turns.
        turns = jnp.round((self.entries.get("arc", arc) - arc) / (2 * jnp.pi))
        return self.planet.radius * (arc + 2 * jnp.pi * turns)

    @quantity("m")
    def crossrange(self) -> Scalar:
        """To the right of that circle."""
        outward, ahead, right = self.start.track.resolve(self.position)
        return self.planet.radius * angle(right, root(outward * outward + ahead * ahead))

    @cached_property
    def orbit(self) -> Orbit:
        """In the inertial axes that are the planet's at this instant."""
        return Orbit(self.position, self.velocity + self.planet.surface_velocity(self.position), self.planet.mu)

    def from_inertial(self, vector: Vector, sense: float = 1.0) -> Vector:
        """From the inertial axes, which are the planet's at time 0; with a `sense` of -1, to them."""
        cos, sin = cos_sin(sense * self.planet.rotation_rate * self.t)
        return Vector(cos * vector.x + sin * vector.y, cos * vector.y - sin * vector.x, vector.z)

    @cached_property
    def _fixed_orbit(self) -> Orbit:
        state = (self.from_inertial(vector, -1.0) for vector in (self.orbit.position, self.orbit.velocity))
        return Orbit(*state, mu=self.planet.mu)

    @quantity("m/s", peaked=False)
    def inertial_speed(self) -> Scalar:
        """Relative to the stars."""
        return self.orbit.velocity.norm()

    @quantity("m")
    def apoapsis(self) -> Scalar:
        """Height over the equatorial radius; infinite on an open orbit."""
        return self.orbit.apoapsis_radius - self.planet.radius

    @quantity("m")
    def periapsis(self) -> Scalar:
        """Height over the equatorial radius."""
        return self.orbit.periapsis_radius - self.planet.radius

    @quantity("rad")
    def inclination(self) -> Scalar:
        """Of the orbit, to the equator."""
        return self.orbit.inclination

    @quantity("J/kg", peaked=False)
    def orbital_energy(self) -> Scalar:
        """Per unit of mass; negative on a closed orbit."""
        return self.orbit.energy

    @quantity("m", peaked=False)
    def semi_major_axis(self) -> Scalar:
        """Negative on an open orbit."""
        return self.orbit.semi_major_axis

    @quantity("", peaked=False)
    def eccentricity(self) -> Scalar:
        """Of the orbit."""
        return self.orbit.eccentricity

    @quantity("rad", peaked=False, circular=True)
    def ascending_node(self) -> Scalar:
        """From the inertial x axis, which is longitude 0 at time 0, in [0°, 360°)."""
        return self._fixed_orbit.ascending_node

    @quantity("rad", peaked=False, circular=True)
    def argument_of_periapsis(self) -> Scalar:
        """In [0°, 360°)."""
        return self._fixed_orbit.argument_of_periapsis

    @quantity("rad", peaked=False, circular=True)
    def true_anomaly(self) -> Scalar:
        """In [0°, 360°)."""
        return self.orbit.true_anomaly
