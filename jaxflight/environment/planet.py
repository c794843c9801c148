"""A rotating ellipsoid and its gravity."""

from typing import Self

import equinox as eqx

from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import declare, declared, documented, replace
from jaxflight.core.numerics import Scalar, safe_rsqrt
from jaxflight.core.parts import IsKnown, Part
from jaxflight.environment.data.bodies import BODIES
from jaxflight.frames import Ellipsoid, Vector


@documented
class Planet(Part):
    """A rotating ellipsoid and its gravity: `Planet.named("mars")`, or a body of your own.

    A subclass may override `gravity`.

    Args:
        name: The built-in body whose atmosphere and heating constant a scenario takes by default. `named` sets it.

    Examples:
        >>> moon = jf.Planet(radius=1737e3, mu=4.9e12)
    """

    radius: Scalar = declare("number", "The radius of the planet at its equator.", unit="m", above=0)
    mu: Scalar = declare(
        "number",
        "The gravitational parameter, which is the constant of gravitation times the planet's mass.",
        unit="m^3/s^2",
        low=0,
    )
    flattening: Scalar = declare(
        "number",
        "The flattening of the ellipsoid: one minus the polar radius over the equatorial one.",
        0.0,
        low=0,
        high=0.25,
    )
    j2: Scalar = declare(
        "number", "The second zonal harmonic of the gravity field, which comes from the equatorial bulge.", 0.0
    )
    rotation_rate: Scalar = declare(
        "number",
        "The rate at which the planet turns about its north pole. Unlike other rates of turn, it may be a bare number"
        " in a file, which is then in rad/s.",
        0.0,
        unit="rad/s",
    )
    name: str | None = eqx.field(static=True, default=None)

    @classmethod
    def named(cls, name: str, **overrides: Scalar) -> "Planet":
        """Make a built-in body.

        Args:
            name: One of "earth" (WGS-84), "venus", "mars", "jupiter", "saturn", "titan", "uranus" and "neptune".
            **overrides: Any constants to change, by the names and in the units of the class.

        Returns:
            The planet, which brings its atmosphere and heating constant to a scenario.

        Examples:
            >>> print(jf.Planet.named("earth", rotation_rate=0).radius)
            6378137.0
        """
        key = name.strip().lower()
        if key not in BODIES:
            advice = "For any other, such as the Moon, give planet.radius and planet.mu in place of a name."
            raise InputError(f"planet.name = {name!r} is not a known body. {suggestion(key, BODIES)} {advice}")
        constants = {constant: getattr(BODIES[key], constant) for constant in declared(Planet)}
        return cls(name=key, **(constants | overrides))

    @property
    def ellipsoid(self) -> Ellipsoid:
        return Ellipsoid(self.radius, self.flattening)

    def without_known_terms(self, is_known: IsKnown) -> Self:
        absent = [key for key in ("flattening", "j2") if is_known(key, 0.0)]
        return replace(self, **dict.fromkeys(absent)) if absent else self

    def gravity(self, position: Vector) -> Vector:
        """Give the acceleration of gravitation alone in m/s², at a position in metres, both in planet-fixed axes."""
        # g = -μ/r³ [r + 3/2 J2 (R/r)² ((1 - 5 z²/r²) r + 2 z ẑ)]
        per_r = safe_rsqrt(position.dot(position))
        central = -self.mu * per_r * per_r * per_r
        if self.j2 is None:
            return position * central
        oblate = 1.5 * self.j2 * (self.radius * per_r) ** 2 * central
        radial = central + oblate * (1 - 5 * (position.z * per_r) ** 2)
        axial = 2 * oblate
        return Vector(position.x * radial, position.y * radial, position.z * (radial + axial))

    def free_fall(self, position: Vector, velocity: Vector) -> Vector:
        """Give the acceleration under gravity alone as seen from the planet, with Coriolis and centrifugal terms."""
        spin = self.rotation_rate
        x, y, z = self.gravity(position)
        return Vector(
            x + spin * (spin * position.x + 2 * velocity.y),
            y + spin * (spin * position.y - 2 * velocity.x),
            z,
        )

    def surface_velocity(self, position: Vector) -> Vector:
        """Give the inertial velocity of a point that turns with the planet."""
        return Vector(-self.rotation_rate * position.y, self.rotation_rate * position.x, 0.0)
