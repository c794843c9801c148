"""The quantities that follow from the air, and the pieces of the tables that hold at an instant."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import PyTree

from jaxflight.core.curves import AbstractPiecewise, HasCells, evaluate
from jaxflight.core.numerics import Flag, Scalar, just_after, safe_rsqrt
from jaxflight.dynamics.context import PhaseContext
from jaxflight.dynamics.evaluation import computed, computing
from jaxflight.dynamics.layout import Entries
from jaxflight.dynamics.motion import Motion
from jaxflight.dynamics.quantities import outlasts_its_phase, quantity
from jaxflight.environment.atmosphere import AbstractAtmosphere, AbstractLayered, LayerAir
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.environment.wind import wind_components
from jaxflight.frames import Vector

TURBULENCE = "wind.turbulence"  # the name of the component that adds gusts
_POLAR_CALM = 10.0  # m from the axis, within which the wind dies away, since north and east have no meaning there


def _scaled(reading: Scalar | None, factor: Scalar | None) -> Scalar | None:
    return reading if reading is None or factor is None else reading * factor


class Air(Motion):
    """The part of an `Instant` that reads the air and the tables.

    Within a step, it is given the `switches` and the `patches` of the tables as they were decided at the step's start.
    Without them, it decides for itself.
    """

    def __init__(
        self,
        system: PhaseContext,
        t: Scalar,
        coordinates: PyTree,
        entries: Entries,
        switches: Mapping[tuple[str, str], Flag] | None = None,
        patches: tuple[HasCells, ...] | None = None,
    ):
        super().__init__(system, t, coordinates, entries)
        self.switches = dict(switches or {})
        self._patches: dict[int, HasCells] = {}  # by the identity of each model
        if patches is not None:
            self._patches = dict(zip(map(id, system.piecewise_models()), patches, strict=True))

    @computed
    def soon(self) -> Scalar:
        """A time past any switch that is due now but for rounding."""
        return just_after(self.t)

    def _place_in(self, model: AbstractPiecewise) -> list[Scalar]:
        """Give the place at which the rows of a table are looked up."""
        return [self.soon if name == "time" else getattr(self, name) for name in model.over]

    def patch_of(self, model: AbstractPiecewise) -> Any:
        """Give the smooth piece of a model that holds now. It is kept through a step if steps end on its kinks."""
        if id(model) not in self._patches:
            patch = model.patch(*self._place_in(model))
            if not any(model is other for other in self.system.piecewise_models()):
                return patch
            self._patches[id(model)] = patch
        return self._patches[id(model)]

    @computed
    def patches(self) -> tuple[HasCells, ...]:
        return tuple(map(self.patch_of, self.system.piecewise_models()))

    @computed
    def _air(self) -> AbstractAtmosphere | LayerAir:
        air = self.atmosphere
        return LayerAir(self.patch_of(air)) if isinstance(air, AbstractLayered) else air

    def _air_factor(self, key: str) -> Scalar | None:
        """Give one of the factors by which a table of the air varies with place and time, if it has that."""
        curve = getattr(self.atmosphere, key) if isinstance(self.atmosphere, TabulatedAtmosphere) else None
        with computing(self, f"atmosphere.{key}"):
            return None if curve is None else evaluate(curve, self)

    @computed
    def _pressure_factor(self) -> Scalar | None:
        return self._air_factor("pressure_factor")

    @computed
    def _temperature_factor(self) -> Scalar | None:
        return self._air_factor("temperature_factor")

    @computed
    @quantity("kg/m^3")
    def density(self) -> Scalar:
        """The density of the air at the vehicle, with `atmosphere.density_scale` applied."""
        density = self._air.density_at(self.altitude)
        if self._pressure_factor is not None:
            density = density * self._pressure_factor
        if self._temperature_factor is not None:
            density = density / self._temperature_factor
        with computing(self, "atmosphere.density_scale"):
            return density * evaluate(self.atmosphere.density_scale, self)

    @computed
    @quantity("Pa")
    def pressure(self) -> Scalar | None:
        """The static pressure of the air at the vehicle."""
        return _scaled(self._air.pressure_at(self.altitude), self._pressure_factor)

    @computed
    @quantity("K")
    def temperature(self) -> Scalar | None:
        """The temperature of the air at the vehicle."""
        return _scaled(self._air.temperature_at(self.altitude), self._temperature_factor)

    @computed
    @quantity("", peaked=False)
    def profile(self) -> Scalar | None:
        """The value of `atmosphere.profile`, so that a wind can have a row for each member of an ensemble."""
        air = self.atmosphere
        return jnp.round(air.profile) if isinstance(air, TabulatedAtmosphere) and air.profiles is not None else None

    def _relative_to_air(self, velocity: Vector, north: Scalar, east: Scalar, down: Scalar | None) -> Vector:
        """Give a velocity as it is seen from air that moves with these components."""
        x, y, _ = self.position
        eastward = Vector(-y, x, 0.0) * safe_rsqrt(x * x + y * y + _POLAR_CALM**2)
        relative = velocity - self.up.cross(eastward) * north - eastward * east
        return relative if down is None else relative + self.up * down

    @computed
    def velocity_through_mean_wind(self) -> Vector:
        """The velocity of the vehicle through the air, as it would be with no gusts."""
        if self.system.parts.wind is None:
            return self.velocity
        with computing(self, "wind"):
            wind = wind_components(self.system.parts.wind, self)
        return self._relative_to_air(self.velocity, *wind)

    @computed
    def air_velocity(self) -> Vector:
        """The velocity of the vehicle through the air."""
        if TURBULENCE not in self.system.components:
            return self.velocity_through_mean_wind
        return self._relative_to_air(self.velocity_through_mean_wind, *self.gust)

    @computed
    @quantity("m/s", peaked=False)
    def airspeed(self) -> Scalar:
        """The speed of the vehicle relative to the air."""
        return self.air_velocity.norm()

    @computed
    @quantity("")
    def mach(self) -> Scalar | None:
        """The Mach number, which is the airspeed over the speed of sound."""
        speed_of_sound = self._air.speed_of_sound_at(self.altitude)
        if self._temperature_factor is not None:
            speed_of_sound = _scaled(speed_of_sound, jnp.sqrt(self._temperature_factor))
        return None if speed_of_sound is None else self.airspeed / speed_of_sound

    @computed
    @quantity("Pa")
    def dynamic_pressure(self) -> Scalar:
        """The dynamic pressure, which is half the density times the square of the airspeed."""
        return 0.5 * self.density * self.air_velocity.dot(self.air_velocity)

    @computed
    @quantity("W/m^2")
    def heat_rate(self) -> Scalar | None:
        """The heat that flows into a unit of area at the stagnation point in each second."""
        heating = self.vehicle.heating
        with computing(self, "vehicle.heating"):
            return heating(self) if heating is not None and self.vehicle.is_heated else None

    @computed
    @outlasts_its_phase
    @quantity("J/m^2")
    def heat_load(self) -> Scalar | None:
        """The heat rate integrated over the flight so far."""
        return self.entries.get("heat_load")
