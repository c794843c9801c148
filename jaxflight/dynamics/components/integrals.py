"""Quantities that are integrated with the flight, where something reads them."""

from typing import Self

import jax.numpy as jnp

from jaxflight.core.numerics import Scalar, is_double
from jaxflight.dynamics.component import AbstractComponent
from jaxflight.dynamics.instant import TIME_SCALE, Instant
from jaxflight.dynamics.setting import Parts, Setting


class HeatLoad(AbstractComponent):
    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        return cls() if "heat_load" in setting.reads and any(p.vehicle.is_heated for p in setting.phases) else None

    def initial_state(self) -> Scalar:
        return 0.0

    def rates(self, state: Scalar, now: Instant) -> Scalar:
        return 0.0 if now.heat_rate is None else now.heat_rate

    def error_scale(self, state: Scalar, now: Instant) -> Scalar:
        return 1e3 * (jnp.abs(state) + 1e6)


class Arc(AbstractComponent):
    """The angle flown along the track. It only counts the whole turns of the downrange, so it needs little accuracy."""

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        return cls() if "downrange" in setting.reads else None

    def initial_state(self) -> Scalar:
        return 0.0

    def rates(self, state: Scalar, now: Instant) -> Scalar:
        (x, z, _), (dx, dz, _) = map(now.start.track.resolve, (now.position, now.velocity))
        return (x * dz - z * dx) / (x * x + z * z + (1e-3 * now.planet.radius) ** 2)

    def error_scale(self, state: Scalar, now: Instant) -> Scalar:
        return 1e-3 / now.system.tolerance


class Altitude(AbstractComponent):
    """In float32, a position gives the altitude only to half a metre, which would make the density noisy."""

    first: Scalar

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        return None if is_double() else cls(setting.start.altitude)

    def initial_state(self) -> Scalar:
        return self.first

    def rates(self, state: Scalar, now: Instant) -> Scalar:
        return now.vertical_speed

    def error_scale(self, state: Scalar, now: Instant) -> Scalar:
        return now.system.length_scale


class DeltaV(AbstractComponent):
    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        pushed = any(phase.vehicle.all_engines or phase.vehicle.own_components for phase in setting.phases)
        return cls() if "delta_v" in setting.reads and pushed else None

    def initial_state(self) -> Scalar:
        return 0.0

    def rates(self, state: Scalar, now: Instant) -> Scalar:
        return now.thrust * now.per_mass

    def error_scale(self, state: Scalar, now: Instant) -> Scalar:
        return now.system.length_scale / TIME_SCALE
