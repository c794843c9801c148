"""A law that opens a rocket's air brakes, so that it coasts up to a given apogee."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxflight.core.curves import Readings, evaluate
from jaxflight.core.inputs import declare, documented
from jaxflight.core.numerics import Flag, Scalar, safe_sqrt, tiny
from jaxflight.guidance.drag_law import AbstractDragLaw, ModelAir
from jaxflight.guidance.roots import falling_root

_OPENING = "vehicle.airbrake.opening"
_HALVINGS = 4
# Moving the brakes all the way must be worth this many metres, so they come to rest as they lose their effect.
_RELUCTANCE = 0.5
_WITHIN_REACH = 0.01  # of the apogee
_SHUT = 1e-6
_LEAST_GRAVITY = 1e-3  # m/s²

# The altitude gained, and the level speed.
_Coast = Float[Array, "2"]


class Memory(NamedTuple):
    """What the law keeps from one call to the next.

    Attributes:
        has_estimate: Whether it has sensed the drag of a coast yet.
        drag: The filtered acceleration by the body's drag alone, over the nominal density times the speed squared.
        apogee: The height of the apogee that it last predicted.
        out_of_reach: Whether that misses the goal by over 1%.
        has_finished: Whether the apogee has passed, and the brakes are shut.
    """

    has_estimate: Flag = False
    drag: Scalar = 0.0
    apogee: Scalar = 0.0
    out_of_reach: Flag = False
    has_finished: Flag = False


@documented
class AirbrakeLaw(AbstractDragLaw):
    """A law that finds the constant opening of `vehicle.airbrake` with which the coast would peak at `apogee`.

    It keeps the brakes shut until every engine is spent, and shuts them again after the apogee.
    """

    commands: ClassVar[tuple[str, ...]] = (_OPENING,)  # pyright: ignore[reportIncompatibleVariableOverride]
    steps: ClassVar[int] = 10

    apogee: Scalar = declare("number", "The height over the ground at which to stop climbing.", unit="m", above=0)
    rate_limit: Scalar | None = declare(
        "number", "The highest rate at which the opening changes.", None, unit="1/s", above=0
    )
    period: Scalar = declare(
        "number", "The time from one call of the law to the next.", 0.25, unit="s", above=0, kw_only=True
    )

    def initial_state(self) -> Memory:
        return Memory()

    def has_finished(self, state: Memory) -> Flag:
        return state.has_finished

    def __call__(self, state: Memory, now: Readings) -> tuple[dict[str, Scalar], Memory]:
        brake = now.vehicle.airbrake
        if brake is None:
            return {_OPENING: 0.0}, state
        opening = evaluate(brake.opening, now)
        is_coasting = now.burnt_out & (now.vertical_speed > 0)

        def wait() -> tuple[Scalar, Memory]:
            has_peaked = now.burnt_out & (state.apogee != 0)
            return jnp.zeros(()), state._replace(has_finished=has_peaked & (jnp.abs(opening) < _SHUT))

        command, memory = lax.cond(is_coasting, lambda: self._steer(state, now.anew(), opening), wait)
        if self.rate_limit is not None:
            most_change = self.rate_limit * self.period
            command = jnp.clip(command, opening - most_change, opening + most_change)
        return {_OPENING: command}, memory

    def _steer(self, state: Memory, now: Readings, opening: Scalar) -> tuple[Scalar, Memory]:
        air = self.model_air(now)
        brake_drag = evaluate(now.vehicle.airbrake.drag_area, now) / (2 * now.mass)
        deceleration = -now.sensed_acceleration.dot(now.velocity.unit())
        is_felt = now.load > self.start_load
        per_drag = now.velocity.dot(now.velocity) * jnp.exp(air.log_density(now.altitude))
        reading = jnp.maximum(deceleration / jnp.where(is_felt, per_drag + tiny(), 1) - opening * brake_drag, 0)
        drag = jnp.where(is_felt, self.filtered(state.drag, reading, state.has_estimate), state.drag)
        predict = _Climb(air, now.altitude, now.position.norm(), -now.free_fall.dot(now.up), now.vertical_speed)
        level_speed = now.velocity.across(now.up).norm()
        height = now.height

        def apogee_at(trial: Scalar) -> Scalar:
            return height + predict.rise(level_speed, drag + trial * brake_drag, self.steps)

        def excess(trial: Scalar) -> Scalar:
            return apogee_at(trial) - self.apogee - _RELUCTANCE * (trial - opening)

        command = falling_root(excess, 0.0, 1.0, _HALVINGS)
        apogee = apogee_at(command)
        out_of_reach = jnp.abs(apogee - self.apogee) > _WITHIN_REACH * self.apogee
        return command, Memory(state.has_estimate | is_felt, drag, apogee, out_of_reach, state.has_finished)

    def shortfall(self, state: Memory, end: Readings, has_landed: bool) -> str | None:
        if not state.out_of_reach:
            return None
        brakes = "wide open" if state.apogee > self.apogee else "shut"
        outcome = f"with the brakes {brakes}, it expects {state.apogee:,.0f} m"
        return f"cannot reach the apogee of {self.apogee:,.6g} m: {outcome}."


class _Climb(NamedTuple):
    """The start of a coast, with the gravity there and the rate of `climb`."""

    air: ModelAir
    altitude: Scalar
    radius: Scalar
    gravity: Scalar
    climb: Scalar

    def rise(self, level_speed: Scalar, drag: Scalar, steps: int) -> Scalar:
        """Give the height that is gained until the apogee, by Runge-Kutta steps in the rate of climb w.

        So the last step ends on the apogee itself. With the level speed u, the speed v and the density ρ,

            dh/dw = -w / a,    du/dw = drag ρ v u / a,    a = g + drag ρ v w.
        """
        step = -self.climb / steps

        def slopes(climb: Scalar, coast: _Coast) -> _Coast:
            gained, level = coast
            density = self.air.atmosphere.density_at(self.altitude + gained)
            braking = drag * density * safe_sqrt(level * level + climb * climb)
            distance = self.radius + gained
            gravity = self.gravity * (self.radius / distance) ** 2 - level * level / distance
            return jnp.array([-climb, braking * level]) / (jnp.maximum(gravity, _LEAST_GRAVITY) + braking * climb)

        def advance(coast: _Coast, count: Array) -> tuple[_Coast, None]:
            climb = self.climb + count * step
            k1 = slopes(climb, coast)
            k2 = slopes(climb + step / 2, coast + k1 * (step / 2))
            k3 = slopes(climb + step / 2, coast + k2 * (step / 2))
            k4 = slopes(climb + step, coast + k3 * step)
            return coast + (k1 + 2 * (k2 + k3) + k4) * (step / 6), None

        start = jnp.array([0.0, level_speed])
        (gained, _), _ = lax.scan(jax.checkpoint(advance, prevent_cse=False), start, jnp.arange(float(steps)))
        return gained
