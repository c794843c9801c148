"""The quantities that a launcher's engineer reads: the loads of the air, and the impact point for range safety."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp

from jaxflight.core.numerics import Flag, Scalar, cos_sin, safe_arctan2
from jaxflight.dynamics.built_in import BuiltIn, Stage, built_in
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.quantities import quantity
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.frames import Vector
from jaxflight.frames.geodesy import latitude_of
from jaxflight.frames.impact import vacuum_impact
from jaxflight.frames.vector import turned_about_z


class _ImpactPoint(NamedTuple):
    """The geodetic vertical at the impact point in planet-fixed axes, or under the vehicle if no such point exists."""

    exists: Flag
    up: Vector


@built_in("launcher_readings", Stage.TRACKING)
class LauncherReadings(BuiltIn):
    """A component with no state and no force, which only declares quantities."""

    discrete: ClassVar[bool] = True
    yields_its_names: ClassVar[bool] = True

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self:
        return cls()

    @quantity("rad")
    def total_angle_of_attack(self, state: tuple[()], now: Instant) -> Scalar:
        """The angle from the body's axis to the velocity through the air, however the vehicle is steered."""
        if not (now.vehicle.all_engines or now.constraints):
            # Nothing turns the body but its angle of attack, and this form has no rounding for a peak to be found in.
            cos, sin = cos_sin(now.angle_of_attack)
            return safe_arctan2(jnp.abs(sin), cos)
        return safe_arctan2(now._long_axis.cross(now._flow).norm(), now._long_axis.dot(now._flow))

    @quantity("Pa*rad")
    def q_alpha(self, state: tuple[()], now: Instant) -> Scalar:
        """The dynamic pressure times the total angle of attack, with which the bending of a launcher grows."""
        return now.dynamic_pressure * self.total_angle_of_attack(state, now)

    @quantity("W/m^2")
    def free_molecular_heat_rate(self, state: tuple[()], now: Instant) -> Scalar:
        """Half the density times the cube of the airspeed, by which a fairing's jettison is timed."""
        return now.dynamic_pressure * now.airspeed

    @quantity("rad", peaked=False)
    def impact_latitude(self, state: tuple[()], now: Instant) -> Scalar:
        """The geodetic latitude at which the vehicle would come down in a vacuum, if its thrust ended now."""
        return latitude_of(_impact_point(now).up)

    @quantity("rad", peaked=False, circular=True)
    def impact_longitude(self, state: tuple[()], now: Instant) -> Scalar:
        """The longitude at which the vehicle would come down in a vacuum, if its thrust ended now."""
        x, y, _ = _impact_point(now).up
        return safe_arctan2(y, x)

    @quantity("", peaked=False)
    def has_impact_point(self, state: tuple[()], now: Instant) -> Scalar:
        """1 if the vehicle would come down in a vacuum, and 0 in orbit or on the way out. With 0, the impact point is
        given as the point under the vehicle."""
        return jnp.where(_impact_point(now).exists, 1.0, 0.0)


def _impact_point(now: Instant) -> _ImpactPoint:
    """Find the impact point once for each instant."""
    if "_impact_point" not in vars(now):
        planet = now.planet
        impact = vacuum_impact(now.position, now.orbit.velocity, planet.mu, planet.ellipsoid, now.ground)
        up = turned_about_z(planet.ellipsoid.up(impact.position), -planet.rotation_rate * impact.time)
        vars(now)["_impact_point"] = _ImpactPoint(impact.exists, up.where(impact.exists, now.up))
    return vars(now)["_impact_point"]
