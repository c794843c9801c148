"""The quantities that follow from the air, and the pieces of the tables that hold at an instant."""

from functools import cached_property
from typing import Any

import jax.numpy as jnp

from jaxflight.curves import AbstractPiecewise, evaluate
from jaxflight.environment.atmosphere import AbstractLayered
from jaxflight.frames import Vector
from jaxflight.numerics import Scalar, inverse_root, noise
from jaxflight.simulation.motion import Motion
from jaxflight.simulation.quantities import quantity
from jaxflight.vehicle.heating import Heating

_POLAR_CALM = 10.0  # m from the axis, within which the wind dies away, since north and east have no meaning there


class Air(Motion):
    """`switches` holds attributes as they were decided at the start of a step."""

    def __init__(self, leg: Any, t: Scalar, y: tuple[Scalar, ...], switches: dict[str, Any] | None = None):
        super().__init__(leg, t, y)
        self.atmosphere, self.guidance = leg.scenario.atmosphere, leg.scenario.guidance
        self._patches = {}
        if switches is not None:
            self.__dict__.update(switches)
            self._patches = dict(zip(map(id, leg.piecewise()), switches["patches"], strict=True))

    @cached_property
    def soon(self) -> Scalar:
        """A time past any switch that is due now but for rounding."""
        return self.t + noise() * jnp.abs(self.t)

    def patch_of(self, model: AbstractPiecewise) -> Any:
        if id(model) not in self._patches:
            patch = model.patch(*(self.soon if name == "time" else getattr(self, name) for name in model.over))
            if not any(model is each for each in self.leg.piecewise()):
                return patch
            self._patches[id(model)] = patch
        return self._patches[id(model)]

    @cached_property
    def patches(self) -> tuple[Any, ...]:
        return tuple(map(self.patch_of, self.leg.piecewise()))

    @cached_property
    def _air(self) -> Any:
        return self.patch_of(self.atmosphere) if isinstance(self.atmosphere, AbstractLayered) else self.atmosphere

    @quantity("kg/m^3")
    def density(self) -> Scalar:
        """Of the air."""
        return self._air.density_at(self.altitude) * evaluate(self.atmosphere.density_scale, self)

    @cached_property
    def air_velocity(self) -> Vector:
        """Of the vehicle through the air."""
        if self.leg.scenario.wind is None:
            return self.velocity
        (north, east), (x, y, _) = self.leg.scenario.wind(self), self.position
        eastward = Vector(-y, x, 0.0) * inverse_root(x * x + y * y + _POLAR_CALM**2)
        return self.velocity - self.up.cross(eastward) * north - eastward * east

    @quantity("m/s", peaked=False)
    def airspeed(self) -> Scalar:
        """Relative to the air."""
        return self.air_velocity.norm()

    @quantity("")
    def mach(self) -> Scalar | None:
        """Airspeed over the speed of sound."""
        speed_of_sound = self._air.speed_of_sound_at(self.altitude)
        return None if speed_of_sound is None else self.airspeed / speed_of_sound

    @quantity("Pa")
    def dynamic_pressure(self) -> Scalar:
        """Half the density times the square of the airspeed."""
        return 0.5 * self.density * self.air_velocity.dot(self.air_velocity)

    @quantity("W/m^2")
    def heat_rate(self) -> Scalar | None:
        """At the stagnation point."""
        heating = self.vehicle.heating
        lacking = isinstance(heating, Heating) and (heating.coefficient is None or self.vehicle.nose_radius is None)
        return None if heating is None or lacking else heating(self)

    @quantity("J/m^2")
    def heat_load(self) -> Scalar | None:
        """The integral of the heat rate."""
        return self.entries.get("heat_load")
