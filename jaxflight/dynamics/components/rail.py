"""A launch rail, down which a vehicle never slides. A pad is a rail of no length."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxflight.core.numerics import Flag, Scalar, roundoff
from jaxflight.dynamics.component import AbstractComponent, Boundary, Constraint, switch
from jaxflight.dynamics.instant import TIME_SCALE, Instant
from jaxflight.dynamics.quantities import quantity
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.frames import Vector
from jaxflight.integration.masks import select
from jaxflight.vehicle.vehicle import OWN

# The travel on a pad only tells whether the vehicle has left. At its true speed, which starts from zero, it would take
# some time to outgrow its rounding, and so blur the time from which the vehicle may turn.
_PACE_OFF_PAD = 1.0  # m/s


class Slide(NamedTuple):
    travel: Scalar
    speed: Scalar


class Rail(AbstractComponent):
    """It lies along the initial pointing. With no `length`, it is a pad that the scenario does not declare."""

    continuous_switches: ClassVar[tuple[str, ...]] = ("on_pad", "holds_still")
    transient: ClassVar[bool] = True

    length: Scalar | None
    way: Vector  # along the rail, or up from the pad

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        length, start = setting.launch.rail, setting.start
        if length is None and not (setting.may_rest and setting.powered):
            return None
        up = -start.horizon.third
        return cls(length, up if length is None else start.aim.where(length > 0, up))

    @property
    def _length(self) -> Scalar:
        return 0.0 if self.length is None else self.length

    def initial_state(self) -> Slide:
        return Slide(0.0, 0.0)

    def enter(self, state: Slide, now: Instant, restarts: Flag) -> Slide:
        start = now.start
        on_pad = start.at_rest & (start.altitude <= now.ground + roundoff() * now.planet.radius)
        first = Slide(jnp.where(on_pad | (self._length > 0), 0.0, 1.0), start.velocity.dot(start.aim))
        return select(restarts, first, state)

    def stopped(self, state: Slide) -> Slide:
        return state._replace(speed=0.0)

    @switch
    def short_of_the_end(self, state: Slide, now: Instant) -> Flag:
        return state.travel <= self._length

    @switch
    def on_pad(self, state: Slide, now: Instant) -> Flag:
        return state.travel <= 0

    def _on_rail(self, state: Slide, now: Instant) -> Array:
        return jnp.where(self._length > 0, self.short_of_the_end(state, now), self.on_pad(state, now))

    def _push(self, now: Instant) -> Scalar:
        """Positive once the thrust exceeds the weight and moves the vehicle up the rail, or off the pad."""
        own = [force.dot(self.way) for name, force in now.forces.items() if name.startswith(OWN)]
        surplus = sum(own, now.thrust) * now.per_mass - now.free_fall.norm()
        return jnp.minimum(surplus, now.free_acceleration.dot(self.way))

    def constraint(self, state: Slide, now: Instant) -> Constraint:
        on_rail = self._on_rail(state, now)
        return Constraint(on_rail, now.start.aim, on_rail & (state.speed <= 0))

    @switch
    def holds_still(self, state: Slide, now: Instant) -> Flag:
        return self.constraint(state, now).resting & (self._push(now) <= 0)

    def constrained(self, state: Slide, now: Instant, acceleration: Vector) -> Vector:
        along, guided = self.way * acceleration.dot(self.way), self._on_rail(state, now) & (self._length > 0)
        return along.where(guided, acceleration) * jnp.where(self.holds_still(state, now), 0.0, 1.0)

    def rates(self, state: Slide, now: Instant) -> Slide:
        on_rail = self._on_rail(state, now)
        moving = on_rail & jnp.logical_not(self.holds_still(state, now))
        pace = jnp.where(self._length > 0, state.speed, _PACE_OFF_PAD)
        return Slide(jnp.where(moving, pace, 0), jnp.where(on_rail, now.acceleration.dot(self.way), 0))

    def error_scale(self, state: Slide, now: Instant) -> Slide:
        return Slide(now.system.length_scale, now.system.length_scale / TIME_SCALE)

    def boundaries(self, state: Slide, now: Instant) -> tuple[Boundary, Boundary]:
        held = self.holds_still(state, now)
        moving = self._on_rail(state, now) & jnp.logical_not(held)
        return (
            Boundary(jnp.where(moving, self._length - state.travel, 1), roundoff() * (self._length + 1e3)),
            Boundary(jnp.where(held, -self._push(now), jnp.where(moving, state.speed, 1)), 1e2 * roundoff()),
        )

    def time_to_boundary(self, state: Slide, now: Instant) -> Scalar | None:
        if self.length is None:
            return None
        left, gain = jnp.maximum(self.length - state.travel, 0), jnp.maximum(now.acceleration.dot(self.way), 0)
        speeds = state.speed + jnp.sqrt(state.speed**2 + 2 * gain * left + 1e-12)
        return jnp.where(self._on_rail(state, now) & (self.length > 0), 2 * left / speeds, jnp.inf)

    @quantity("m/s", peaked=False)
    def rail_exit_speed(self, state: Slide, now: Instant) -> Scalar | None:
        """The speed at which the vehicle left the rail. Until it does, this is its speed along the rail."""
        return None if self.length is None else state.speed
