"""Inertial navigation, which carries the errors of the believed position and velocity along the flight."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxflight.core.numerics import Flag
from jaxflight.dynamics.built_in import BuiltIn, Stage, built_in
from jaxflight.dynamics.calls import Belief
from jaxflight.dynamics.instant import Instant, length_scale, usual_speed_scale
from jaxflight.dynamics.quantities import quantity
from jaxflight.dynamics.roles import Entering, FeelsImpulses, Navigating
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.frames import Vector
from jaxflight.guidance.navigation import Navigation, WhiteNoise
from jaxflight.integration.masks import select

_NED = ("north", "east", "down")


class Errors(NamedTuple):
    """The believed position and velocity less the true ones, in planet-fixed axes."""

    position: Vector
    velocity: Vector


def _along_each_axis(factors: Float[Array, "*axes"], vector: Vector) -> Vector:
    """Multiply the components of a vector by one factor, or each by its own."""
    return Vector(*(factor * component for factor, component in zip(jnp.broadcast_to(factors, 3), vector, strict=True)))


@built_in("navigation", Stage.TRACKING)
class Navigator(BuiltIn, Entering, FeelsImpulses, Navigating):
    """The errors δr and δv of a navigator that integrates its accelerometer's readings.

    With the acceleration f of free fall, and the error δa of a reading, they follow

        δr' = δv,    δv' = f(r + δr, v + δv) - f(r, v) + δa.
    """

    state_inputs: ClassVar[tuple[str, ...]] = ("position_error", "velocity_error")

    navigation: Navigation
    white_noise: WhiteNoise | None

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        if parts.navigation is None:
            return None
        sensor = parts.navigation.accelerometer
        white_noise = None if sensor.noise is None else WhiteNoise(seed=setting.seed, period=sensor.period)
        return cls(parts.navigation, white_noise)

    def initial_state(self) -> Errors:
        return Errors(Vector(0.0, 0.0, 0.0), Vector(0.0, 0.0, 0.0))

    def enter(self, state: Errors, now: Instant, restarts: Flag) -> Errors:
        # Over a pole, only the start's own horizon says which way is north.
        horizon = select(now.system.is_first_phase, now.start.horizon, now.horizon)
        position_error = horizon.compose(Vector(*self.navigation.position_error))
        velocity_error = horizon.compose(Vector(*self.navigation.velocity_error))
        return select(restarts, Errors(position_error, velocity_error), state)

    def after_impulse(self, state: Errors, now: Instant, change: Vector) -> Errors:
        """An impulse takes no time, so the bias and the noise add nothing to it."""
        axes = now.start.horizon
        misread = _along_each_axis(self.navigation.accelerometer.scale_error, axes.resolve(change))
        return Errors(state.position, state.velocity + axes.compose(misread))

    def _reading_error(self, now: Instant) -> Vector:
        """Give the accelerometer's reading less the true acceleration, in planet-fixed axes."""
        sensor = self.navigation.accelerometer
        axes = now.start.horizon
        error = Vector(*jnp.broadcast_to(sensor.bias, 3))
        error += _along_each_axis(sensor.scale_error, axes.resolve(now.sensed_acceleration))
        if self.white_noise is not None:
            error += _along_each_axis(sensor.noise, now.patch_of(self.white_noise).value)
        return axes.compose(error)

    def belief(self, state: Errors, now: Instant) -> Belief:
        reading = now.sensed_acceleration + self._reading_error(now)
        return Belief(now.position + state.position, now.velocity + state.velocity, reading)

    def rates(self, state: Errors, now: Instant) -> Errors:
        believed_free_fall = now.planet.free_fall(now.position + state.position, now.velocity + state.velocity)
        return Errors(state.velocity, believed_free_fall - now.free_fall + self._reading_error(now))

    def error_scale(self, state: Errors, now: Instant) -> Errors:
        ones = Vector(1.0, 1.0, 1.0)
        return Errors(ones * length_scale(now), ones * usual_speed_scale(now))

    @quantity("m", axes=_NED)
    def position_error(self, state: Errors, now: Instant) -> Vector:
        """The position that the vehicle believes less the true one, along north, east and down."""
        return now.horizon.resolve(state.position)

    @quantity("m/s", axes=_NED)
    def velocity_error(self, state: Errors, now: Instant) -> Vector:
        """The velocity that the vehicle believes less the true one, along north, east and down."""
        return now.horizon.resolve(state.velocity)
