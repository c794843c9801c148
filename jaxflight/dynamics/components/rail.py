"""A launch rail, down which a vehicle never slides. A pad is a rail of no length."""

from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from jaxflight.core.numerics import Flag, Scalar, roundoff
from jaxflight.dynamics.boundary import Boundary
from jaxflight.dynamics.built_in import BuiltIn, Stage, built_in, pushes_at_rest
from jaxflight.dynamics.component import switch
from jaxflight.dynamics.instant import Guide, Instant, length_scale, usual_speed_scale
from jaxflight.dynamics.quantities import quantity
from jaxflight.dynamics.roles import Contact, Entering, ForeseesBoundaries
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.frames import Vector
from jaxflight.integration.masks import select

# The travel on a pad only tells whether the vehicle has left. At its true speed, which starts from zero, it would take
# some time to outgrow its rounding, and so blur the time from which the vehicle may turn.
_PACE_OFF_PAD = 1.0  # m/s
# Below this speed, the direction of flight may swing round faster than a step resolves.
_CREEPING_SPEED = 1.0  # m/s
_MOST_ACCELERATION = 100.0  # m/s² at lift-off


class Slide(NamedTuple):
    """How far the vehicle has come along the rail, and how fast. Neither changes once it has left."""

    travel: Scalar
    speed: Scalar


@built_in("rail", Stage.CONTACT)
class Rail(BuiltIn, Contact, Entering, ForeseesBoundaries):
    """The support on which a flight starts.

    Attributes:
        length: The length of the rail. With None, it is a pad that the scenario does not declare.
        direction: The way along the rail, which is the initial pointing, or straight up from a pad.
    """

    continuous_switches: ClassVar[tuple[str, ...]] = ("on_pad", "holds_still")
    switches_together: ClassVar[bool] = True

    length: Scalar | None
    direction: Vector

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> Self | None:
        length = setting.launch.rail
        may_lift_off = setting.may_start_at_rest and setting.powered_phases
        if length is None and not may_lift_off:
            return None
        up = -setting.start.horizon.third
        return cls(length, up if length is None else setting.start.aim.where(length > 0, up))

    @property
    def _length(self) -> Scalar:
        return 0.0 if self.length is None else self.length

    def initial_state(self) -> Slide:
        return Slide(0.0, 0.0)

    def enter(self, state: Slide, now: Instant, restarts: Flag) -> Slide:
        start = now.start
        on_pad = start.at_rest & (start.altitude <= now.ground + roundoff() * now.planet.radius)
        # A vehicle that starts on neither counts as having left.
        travel = jnp.where(on_pad | (self._length > 0), 0.0, 1.0)
        first = Slide(travel, start.velocity.dot(start.aim))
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
        """Give an acceleration that is positive once the thrust exceeds the weight and moves the vehicle along."""
        components = now.system.components
        lifting = [force.dot(self.direction) for name, force in now.forces.items() if pushes_at_rest(components[name])]
        surplus = sum(lifting, now.thrust) * now.per_mass - now.free_fall.norm()
        return jnp.minimum(surplus, now.free_acceleration.dot(self.direction))

    def constraint(self, state: Slide, now: Instant) -> Guide:
        on_rail = self._on_rail(state, now)
        return Guide(on_rail, now.start.aim, on_rail & (state.speed <= 0))

    @switch
    def holds_still(self, state: Slide, now: Instant) -> Flag:
        return self.constraint(state, now).is_resting & (self._push(now) <= 0)

    def constrained(self, state: Slide, now: Instant, acceleration: Vector) -> Vector:
        along_rail = self.direction * acceleration.dot(self.direction)
        is_guided = self._on_rail(state, now) & (self._length > 0)
        return along_rail.where(is_guided, acceleration) * jnp.where(self.holds_still(state, now), 0.0, 1.0)

    def creeps_off_support(self, state: Slide, now: Instant) -> Flag:
        return now.velocity.dot(now.velocity) < _CREEPING_SPEED**2

    def lift_off_speed_scale(self, state: Slide, now: Instant) -> Scalar | None:
        """Just after lift-off, the error that the velocity may have goes with the speed.

        The thrust follows the direction of flight, so an error that is large beside the speed then grows with it.
        """
        follows_the_flight = now.guidance.along_body or now.guidance.follows_ground_velocity
        if not (now.vehicle.all_engines and follows_the_flight):
            return None
        usual = usual_speed_scale(now)
        # The rounding of the time leaves an error of the acceleration times that, which no step could get under.
        least = _MOST_ACCELERATION * roundoff() * (1 + jnp.abs(now.t)) / now.system.tolerance
        at_lift_off = jnp.minimum(jnp.maximum(usual * now.velocity.norm() / _CREEPING_SPEED, least), usual)
        return jnp.where(now.flies_free & (now.thrust > 0), at_lift_off, usual)

    def rates(self, state: Slide, now: Instant) -> Slide:
        on_rail = self._on_rail(state, now)
        moving = on_rail & jnp.logical_not(self.holds_still(state, now))
        pace = jnp.where(self._length > 0, state.speed, _PACE_OFF_PAD)
        return Slide(jnp.where(moving, pace, 0), jnp.where(on_rail, now.acceleration.dot(self.direction), 0))

    def error_scale(self, state: Slide, now: Instant) -> Slide:
        return Slide(length_scale(now), usual_speed_scale(now))

    def boundaries(self, state: Slide, now: Instant) -> tuple[Boundary, Boundary]:
        """The first is the end of the rail. The second is where the vehicle starts to move, or comes to rest again."""
        is_held = self.holds_still(state, now)
        is_sliding = self._on_rail(state, now) & jnp.logical_not(is_held)
        length_left = jnp.where(is_sliding, self._length - state.travel, 1)
        start_or_stop = jnp.where(is_held, -self._push(now), jnp.where(is_sliding, state.speed, 1))
        return Boundary(length_left, roundoff() * (self._length + 1e3)), Boundary(start_or_stop, 1e2 * roundoff())

    def time_to_boundary(self, state: Slide, now: Instant) -> Scalar | None:
        """At a constant acceleration, the time to the end is the length that is left over the mean speed."""
        if self.length is None:
            return None
        length_left = jnp.maximum(self.length - state.travel, 0)
        acceleration = jnp.maximum(now.acceleration.dot(self.direction), 0)
        exit_speed = jnp.sqrt(state.speed**2 + 2 * acceleration * length_left + 1e-12)
        is_on_rail = self._on_rail(state, now) & (self.length > 0)
        return jnp.where(is_on_rail, 2 * length_left / (state.speed + exit_speed), jnp.inf)

    @quantity("m/s", peaked=False)
    def rail_exit_speed(self, state: Slide, now: Instant) -> Scalar | None:
        """The speed at which the vehicle left the rail. Until it does, this is its speed along the rail."""
        return None if self.length is None else state.speed
