"""Quantities that are integrated with the flight, where something reads them."""

from typing import Self

import jax.numpy as jnp

from jaxflight.core.numerics import Scalar, is_double
from jaxflight.dynamics.built_in import BuiltIn, Stage, built_in
from jaxflight.dynamics.instant import Instant, length_scale, usual_speed_scale
from jaxflight.dynamics.roles import FeelsImpulses
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.frames import Vector

_TYPICAL_HEAT_LOAD = 1e6  # J/m²
_HEAT_LOAD_LENIENCY = 1e3  # The heat load may have this many times the relative error of the position.
_ARC_ERROR = 1e-3  # rad in a step
_NEAR_TRACK_POLE = 1e-3  # Within this share of the radius from the track's axis, the arc's rate is held finite.


@built_in("heat_load", Stage.TRACKING)
class HeatLoad(BuiltIn):
    """The integral of the heat rate."""

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        is_heated = any(phase.vehicle.is_heated for phase in setting.phases)
        return cls() if is_heated and "heat_load" in setting.quantities_read else None

    def initial_state(self) -> Scalar:
        return 0.0

    def rates(self, state: Scalar, now: Instant) -> Scalar:
        return 0.0 if now.heat_rate is None else now.heat_rate

    def error_scale(self, state: Scalar, now: Instant) -> Scalar:
        return _HEAT_LOAD_LENIENCY * (jnp.abs(state) + _TYPICAL_HEAT_LOAD)


@built_in("arc", Stage.TRACKING)
class Arc(BuiltIn):
    """The angle flown along the track. It only counts the whole turns of the downrange, so it needs little accuracy."""

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        return cls() if "downrange" in setting.quantities_read else None

    def initial_state(self) -> Scalar:
        return 0.0

    def rates(self, state: Scalar, now: Instant) -> Scalar:
        outward, ahead, _ = now.start.track.resolve(now.position)
        outward_speed, ahead_speed, _ = now.start.track.resolve(now.velocity)
        swept = outward * ahead_speed - ahead * outward_speed
        return swept / (outward * outward + ahead * ahead + (_NEAR_TRACK_POLE * now.planet.radius) ** 2)

    def error_scale(self, state: Scalar, now: Instant) -> Scalar:
        return _ARC_ERROR / now.system.tolerance


@built_in("altitude", Stage.TRACKING)
class Altitude(BuiltIn):
    """The altitude as a state of its own, in float32. A position gives it only to half a metre, which is noisy."""

    first: Scalar

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        return None if is_double() else cls(setting.start.altitude)

    def initial_state(self) -> Scalar:
        return self.first

    def rates(self, state: Scalar, now: Instant) -> Scalar:
        return now.vertical_speed

    def error_scale(self, state: Scalar, now: Instant) -> Scalar:
        return length_scale(now)


@built_in("delta_v", Stage.TRACKING)
class DeltaV(BuiltIn, FeelsImpulses):
    """The integral of the thrust over the mass, and the sum of the impulses."""

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        may_thrust = any(phase.vehicle.all_engines or phase.vehicle.user_components for phase in setting.phases)
        return cls() if "delta_v" in setting.quantities_read and (may_thrust or setting.has_impulses) else None

    def initial_state(self) -> Scalar:
        return 0.0

    def rates(self, state: Scalar, now: Instant) -> Scalar:
        return now.thrust * now.per_mass

    def after_impulse(self, state: Scalar, now: Instant, change: Vector) -> Scalar:
        return state + change.norm()

    def error_scale(self, state: Scalar, now: Instant) -> Scalar:
        return usual_speed_scale(now)
