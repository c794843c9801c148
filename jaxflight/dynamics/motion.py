"""The quantities that follow from position and velocity alone."""

import jax.numpy as jnp

from jaxflight.core.numerics import Scalar, safe_arctan2, safe_sqrt
from jaxflight.dynamics.evaluation import LazyReadings, computed
from jaxflight.dynamics.quantities import quantity
from jaxflight.frames import Axes, Orbit, Vector
from jaxflight.frames.geodesy import axes_under, latitude_of
from jaxflight.frames.vector import turned_about_z

_XYZ = ("x", "y", "z")


class Motion(LazyReadings):
    """The part of an `Instant` that needs neither the air nor any force."""

    @computed
    def _cartesian(self) -> tuple[Vector, Vector]:
        return self.layout.form.to_cartesian(self.coordinates)

    @computed
    def up(self) -> Vector:
        """The unit vector along the geodetic vertical."""
        return self.planet.ellipsoid.up(self.position)

    @computed
    def horizon(self) -> Axes:
        """The directions north, east and down."""
        return axes_under(self.up)

    @computed
    @quantity("s")
    def time(self) -> Scalar:
        """The time since the start of the flight."""
        return self.t

    @computed
    @quantity("s", peaked=False)
    def phase_time(self) -> Scalar:
        """The time since the start of the phase."""
        return self.t - self.system.phase_start

    @computed
    @quantity("m")
    def altitude(self) -> Scalar:
        """The geometric height of the vehicle over the ellipsoid."""
        if "altitude" in self.entries:
            return self.entries["altitude"]
        return self.planet.ellipsoid.altitude(self.position)

    @computed
    @quantity("m")
    def height(self) -> Scalar:
        """The height of the vehicle over the ground, which lies at `stop.ground`."""
        return self.altitude - self.ground

    @computed
    @quantity("rad")
    def latitude(self) -> Scalar:
        """The geodetic latitude of the vehicle."""
        return latitude_of(self.up)

    @computed
    @quantity("rad", circular=True)
    def longitude(self) -> Scalar:
        """The longitude east of the prime meridian, in (-180°, 180°]."""
        return safe_arctan2(self.position.y, self.position.x)

    @computed
    @quantity("m/s")
    def speed(self) -> Scalar:
        """The speed of the vehicle relative to the planet."""
        return self.velocity.norm()

    @computed
    @quantity("rad")
    def flight_path_angle(self) -> Scalar:
        """The angle of the planet-relative velocity up from the geodetic horizon."""
        return safe_arctan2(self.vertical_speed, self.velocity.across(self.up).norm())

    @computed
    @quantity("rad", circular=True)
    def heading(self) -> Scalar:
        """The direction of the planet-relative velocity, clockwise from north, in (-180°, 180°]."""
        return safe_arctan2(self.velocity_ned.y, self.velocity_ned.x)

    @computed
    @quantity("m/s", peaked=False)
    def vertical_speed(self) -> Scalar:
        """The rate at which the altitude grows."""
        return self.velocity.dot(self.up)

    @computed
    @quantity("m/s", axes=("north", "east", "down"))
    def velocity_ned(self) -> Vector:
        """The north, east and down components of the velocity relative to the planet."""
        return self.horizon.resolve(self.velocity)

    @computed
    @quantity("m", axes=_XYZ)
    def position(self) -> Vector:
        """The position from the planet's centre, along the planet-fixed x, y and z axes."""
        return self._cartesian[0]

    @computed
    @quantity("m/s", axes=_XYZ)
    def velocity(self) -> Vector:
        """The velocity relative to the planet, along the planet-fixed x, y and z axes."""
        return self._cartesian[1]

    @computed
    @quantity("m")
    def downrange(self) -> Scalar:
        """The distance along the great circle of the initial heading, at the equatorial radius. It grows on past a half
        turn."""
        outward, ahead, _ = self.start.track.resolve(self.position)
        arc = safe_arctan2(ahead, outward)
        # The integrated arc only counts the whole turns.
        turns = jnp.round((self.entries.get("arc", arc) - arc) / (2 * jnp.pi))
        return self.planet.radius * (arc + 2 * jnp.pi * turns)

    @computed
    @quantity("m")
    def crossrange(self) -> Scalar:
        """The distance to the right of the great circle of the initial heading, at the equatorial radius."""
        outward, ahead, right = self.start.track.resolve(self.position)
        return self.planet.radius * safe_arctan2(right, safe_sqrt(outward * outward + ahead * ahead))

    @computed
    @quantity("m")
    def distance(self) -> Scalar:
        """The distance along the surface from under the start to under the vehicle, at the equatorial radius."""
        start = self.start
        return self._distance_to(start.position + start.horizon.third * start.altitude)

    def _distance_to(self, surface_point: Vector) -> Scalar:
        here = (self.position - self.up * self.altitude).unit()
        there = surface_point.unit()
        return self.planet.radius * safe_arctan2(there.cross(here).norm(), there.dot(here))

    @computed
    def orbit(self) -> Orbit:
        """The orbit, in the inertial axes that are the planet's at this instant."""
        return Orbit(self.position, self.velocity + self.planet.surface_velocity(self.position), self.planet.mu)

    def from_inertial(self, vector: Vector, sense: float = 1.0) -> Vector:
        """Turn a vector from the inertial axes, which are the planet's at time 0. A `sense` of -1 turns it to them."""
        return turned_about_z(vector, -sense * self.planet.rotation_rate * self.t)

    @computed
    def _fixed_orbit(self) -> Orbit:
        """The orbit, in the inertial axes that were the planet's at time 0."""
        position = self.from_inertial(self.orbit.position, sense=-1.0)
        velocity = self.from_inertial(self.orbit.velocity, sense=-1.0)
        return Orbit(position, velocity, self.planet.mu)

    @computed
    @quantity("m/s", peaked=False)
    def inertial_speed(self) -> Scalar:
        """The speed of the vehicle in axes that do not turn with the planet."""
        return self.orbit.velocity.norm()

    @computed
    @quantity("m")
    def apoapsis(self) -> Scalar:
        """The height of the orbit's highest point over the equatorial radius. It is infinite on an open orbit."""
        return self.orbit.apoapsis_radius - self.planet.radius

    @computed
    @quantity("m")
    def periapsis(self) -> Scalar:
        """The height of the orbit's lowest point over the equatorial radius."""
        return self.orbit.periapsis_radius - self.planet.radius

    @computed
    @quantity("rad")
    def inclination(self) -> Scalar:
        """The angle between the plane of the orbit and the equator."""
        return self.orbit.inclination

    @computed
    @quantity("J/kg", peaked=False)
    def orbital_energy(self) -> Scalar:
        """The kinetic and potential energy of the orbit per unit of mass. It is negative on a closed orbit."""
        return self.orbit.energy

    @computed
    @quantity("m", peaked=False)
    def semi_major_axis(self) -> Scalar:
        """The semi-major axis of the orbit. It is negative on an open orbit."""
        return self.orbit.semi_major_axis

    @computed
    @quantity("", peaked=False)
    def eccentricity(self) -> Scalar:
        """The eccentricity of the orbit, which is 0 for a circle and 1 or more for an open orbit."""
        return self.orbit.eccentricity

    @computed
    @quantity("rad", peaked=False, circular=True)
    def ascending_node(self) -> Scalar:
        """The angle to the orbit's ascending node from the inertial x axis, which is longitude 0 at time 0. It lies in
        [0°, 360°), and is 0 on an equatorial orbit."""
        return self._fixed_orbit.ascending_node

    @computed
    @quantity("rad", peaked=False, circular=True)
    def argument_of_periapsis(self) -> Scalar:
        """The angle from the ascending node to the periapsis, in [0°, 360°). It is 0 on a circular orbit."""
        return self._fixed_orbit.argument_of_periapsis

    @computed
    @quantity("rad", peaked=False, circular=True)
    def true_anomaly(self) -> Scalar:
        """The angle from the periapsis to the vehicle, in [0°, 360°). On a circular orbit it counts from the ascending
        node."""
        return self._fixed_orbit.true_anomaly
