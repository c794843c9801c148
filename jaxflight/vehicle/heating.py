"""Heat rates at the stagnation point."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxflight.core.curves import Curve, Readings, Table, evaluate
from jaxflight.core.inputs import declare, documented
from jaxflight.core.numerics import Scalar, safe_sqrt
from jaxflight.vehicle import radiation_data as data


def _log(value: Scalar) -> Scalar:
    """A logarithm that is finite at zero, as its derivative is."""
    return jnp.log(value + 1e-30)


def _earth_radiation(density: Scalar, speed: Scalar, nose_radius: Scalar) -> Scalar:
    # The published table starts above zero. One more row brings it down without a jump.
    speeds = [2 * data.EARTH_SPEEDS[0] - data.EARTH_SPEEDS[1], *data.EARTH_SPEEDS]
    of_speed = Table(airspeed=speeds, value=[0.0, *data.EARTH_SPEED_FUNCTION]).at(speed)
    cap = jnp.asarray(data.EARTH_RADIUS_EXPONENT_CAPS)[sum(nose_radius > edge for edge in data.EARTH_RADIUS_BREAKS)]
    log_power = (
        np.log(data.EARTH_RADIUS_EXPONENT_FACTOR)
        + data.EARTH_RADIUS_EXPONENT_SPEED_POWER * _log(speed)
        + data.EARTH_RADIUS_EXPONENT_DENSITY_POWER * _log(density)
    )
    power = jnp.exp(jnp.minimum(log_power, jnp.log(cap)))
    rest = jnp.exp(power * _log(nose_radius) + data.EARTH_DENSITY_EXPONENT * _log(density))
    return data.EARTH_COEFFICIENT * of_speed * rest


def _venus_radiation(density: Scalar, speed: Scalar, nose_radius: Scalar) -> Scalar:
    band = sum(speed >= edge for edge in data.VENUS_SPEED_BREAKS)
    return jnp.exp(
        jnp.asarray(np.log(data.VENUS_COEFFICIENTS))[band]
        + jnp.asarray(data.VENUS_SPEED_EXPONENTS)[band] * _log(speed)
        + data.VENUS_DENSITY_EXPONENT * _log(density)
        + data.VENUS_RADIUS_EXPONENT * _log(nose_radius)
    )


_RADIATION = {"earth": _earth_radiation, "venus": _venus_radiation}


@documented
class Heating(eqx.Module):
    """The heat rate at the stagnation point: k ρ^a v^b / √nose_radius, and radiation on request.

    Any function of the instant that gives a heat rate in W/m² can stand in for it.
    """

    coefficient: Curve | None = declare(
        "curve",
        "The factor k of the convective heat rate k ρ^a v^b / √nose_radius, in SI units. Default: the named planet's "
        'own. In a file, "none" switches the heating off.',
        None,
        low=0,
    )
    density_exponent: Scalar = declare(
        "number", "The power a to which the density is raised in the convective heat rate.", 0.5, above=0
    )
    speed_exponent: Scalar = declare(
        "number", "The power b to which the airspeed is raised in the convective heat rate.", 3.0, above=0
    )
    radiation: str = declare(
        "choice",
        "The planet whose correlation for radiative heating is added to the convective heat rate.",
        "none",
        choices=("none", *_RADIATION),
    )

    # A flight is given None for these values, and then takes a root and a cube, which cost far less than logarithms.
    USUAL: ClassVar[dict[str, float]] = {"density_exponent": 0.5, "speed_exponent": 3.0}

    def radiative(self, now: Readings) -> Scalar:
        if self.radiation == "none":
            return 0.0
        return _RADIATION[self.radiation](now.density, now.airspeed, now.vehicle.nose_radius)

    def __call__(self, now: Readings) -> Scalar:
        a, b = self.density_exponent, self.speed_exponent
        of_density = safe_sqrt(now.density) if a is None else jnp.exp(a * _log(now.density))
        of_speed = now.airspeed**3 if b is None else jnp.exp(b * _log(now.airspeed))
        assert self.coefficient is not None
        convective = evaluate(self.coefficient, now) * of_density * of_speed * (1 / jnp.sqrt(now.vehicle.nose_radius))
        return jnp.where(now.density > 0, convective + self.radiative(now), 0)
