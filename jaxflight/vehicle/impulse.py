"""A burn that is so short that it counts as a jump of the velocity."""

import equinox as eqx
import jax.numpy as jnp

from jaxflight.core.inputs import declare, documented
from jaxflight.core.numerics import STANDARD_GRAVITY, Flag, Scalar, roundoff
from jaxflight.frames import Axes, Vector

_ROUNDINGS_OF_ZERO = 100  # A part of the velocity counts as zero within this many roundings of the speeds at hand.


@documented
class Impulse(eqx.Module):
    """A jump of the velocity as a phase starts, after its jettison.

    Its three parts lie at right angles to each other, along the axes that the orbit has just before it.

    Examples:
        >>> descent = jf.Phase("descent", impulse=jf.Impulse(prograde=-120, isp=300))
    """

    prograde: Scalar = declare("number", "The part along the inertial velocity. Below 0 it brakes.", 0.0, unit="m/s")
    normal: Scalar = declare("number", "The part along the angular momentum of the orbit.", 0.0, unit="m/s")
    radial: Scalar = declare(
        "number",
        "The outward part, at right angles to the other two. At an apsis it points straight away from the centre.",
        0.0,
        unit="m/s",
    )
    isp: Scalar | None = declare(
        "number",
        "The specific impulse, with which the impulse uses mass by the rocket equation. Without it, it uses none.",
        None,
        unit="s",
        above=0,
    )

    @property
    def parts(self) -> Vector:
        """The prograde, the normal and the radial part."""
        return Vector(self.prograde, self.normal, self.radial)

    @property
    def mass_ratio(self) -> Scalar:
        """The mass after it over that before, which is exp(-Δv / (isp g0))."""
        return 1.0 if self.isp is None else jnp.exp(-self.parts.norm() / (self.isp * STANDARD_GRAVITY))

    def velocity_change(self, position: Vector, velocity: Vector, surface_velocity: Vector) -> tuple[Vector, Flag]:
        """Give the jump in planet-fixed axes, and whether each part that is not zero has an axis to lie along.

        Vertical flight has only the prograde axis. A vehicle that is at rest in space has only the radial one.
        """
        outward = position.unit()
        inertial = velocity + surface_velocity
        least_speed = _ROUNDINGS_OF_ZERO * roundoff() * (velocity.norm() + surface_velocity.norm())
        sweep = outward.cross(inertial)
        moves = inertial.norm() > least_speed
        has_plane = sweep.norm() > least_speed

        nowhere = Vector(0.0, 0.0, 0.0)
        prograde = inertial.unit().where(moves, nowhere)
        normal = sweep.unit().where(has_plane, nowhere)
        radial = prograde.cross(normal).where(moves, outward)
        has_axes = (moves | (self.prograde == 0)) & (has_plane | (self.normal == 0))
        has_axes &= has_plane | jnp.logical_not(moves) | (self.radial == 0)
        return Axes(prograde, normal, radial).compose(self.parts), has_axes
