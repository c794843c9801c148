"""The on-board model of a predictor-corrector: a coarse flight ahead, from what the vehicle knows and has sensed."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxflight.core.curves import Table
from jaxflight.core.numerics import Scalar, cos_sin, safe_rsqrt
from jaxflight.environment.data.profiles import layers
from jaxflight.environment.planet import Planet
from jaxflight.environment.standard import StandardAtmosphere
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.frames import Vector
from jaxflight.parameterizations.bank import lift_by_beta

_ROWS = 512
# A step changes the density by at most this many factors of e, and the speed by at most this share.
_CLIMB, _BRAKING = 1.0, 0.2
_SLEW_STEPS = 3


class Air(NamedTuple):
    """The logarithm of a nominal density at evenly spaced altitudes, which needs no search to read."""

    bottom: Scalar
    spacing: Scalar
    log_density: Float[Array, " rows"]

    @classmethod
    def nominal(cls, planet: Planet, table: Table | None) -> "Air":
        if table is None:
            assert planet.name is not None
            model, heights = StandardAtmosphere(body=planet.name), layers(planet.name).edges
        else:
            model, heights = TabulatedAtmosphere(table.points[0], table.value), table.points[0]
        density = jax.vmap(model.density_at)(jnp.linspace(heights[0], heights[-1], _ROWS))
        return cls(heights[0], (heights[-1] - heights[0]) / (_ROWS - 1), jnp.log(density))

    def around(self, altitude: Scalar) -> tuple[Scalar, Scalar]:
        """The logarithm of the density, and its slope."""
        place = (altitude - self.bottom) / self.spacing
        row = jnp.clip(place, 0, _ROWS - 2).astype(jnp.int32)
        low, high = (self.log_density.at[i].get(mode="promise_in_bounds") for i in (row, row + 1))
        return low + (high - low) * (place - row), (high - low) / self.spacing


class Prediction(NamedTuple):
    """Where a predicted flight ends. `swept` is roughly the angle that it has gone round the planet, with no wrap."""

    position: Vector
    velocity: Vector
    swept: Scalar


class Predictor(NamedTuple):
    """The drag is exp(`log_drag`) times the nominal density and the square of the speed.

    A prediction ends on the way down at `floor`, or on the way up at `ceiling`.
    """

    planet: Planet
    air: Air
    log_drag: Scalar
    lift_to_drag: Scalar
    position: Vector
    velocity: Vector
    bank: Scalar
    bank_rate: Scalar
    floor: Scalar
    ceiling: Scalar

    def fly(self, command: Scalar, steps: int) -> Prediction:
        """Predict the end of the flight, if the bank turns to `command` and stays there.

        The count of steps is fixed and their lengths follow the flight smoothly, so the result has derivatives.
        """
        turn = command - self.bank
        slew = jnp.abs(turn) / self.bank_rate

        def step(carry: tuple[Scalar, Prediction], index: Array) -> tuple[tuple[Scalar, Prediction], None]:
            t, (r, v, swept) = carry
            h = self._step_length(r, v)
            h = jnp.where(index < _SLEW_STEPS, jnp.minimum(h, slew / _SLEW_STEPS), h)
            reach = self.bank_rate * (t + h / 2)
            bank = cos_sin(self.bank + jnp.clip(turn, -reach, reach))
            # The classical Runge-Kutta method, for a second-order equation.
            a1 = self._acceleration(r, v, bank)
            a2 = self._acceleration(r + v * (h / 2), v + a1 * (h / 2), bank)
            a3 = self._acceleration(r + (v + a1 * (h / 2)) * (h / 2), v + a2 * (h / 2), bank)
            a4 = self._acceleration(r + (v + a2 * (h / 2)) * h, v + a3 * h, bank)
            position = r + (v + (a1 + a2 + a3) * (h / 6)) * h
            velocity = v + (a1 + (a2 + a3) * 2 + a4) * (h / 6)
            # The angle only counts whole turns, so it needs neither accuracy nor a derivative.
            turned = lax.stop_gradient(h * r.cross(v).norm() / r.dot(r))
            return (t + h, Prediction(position, velocity, swept + turned)), None

        zero = jnp.zeros_like(slew)
        start = zero, Prediction(self.position, self.velocity, zero)
        # Reverse mode would keep hundreds of values for each step. It is quicker to take the step again.
        (_, prediction), _ = lax.scan(jax.checkpoint(step, prevent_cse=False), start, jnp.arange(steps))
        return prediction

    def _drag_per_speed(self, position: Vector, velocity: Vector) -> tuple[Scalar, Scalar, Scalar]:
        """The drag's deceleration over the speed, the altitude, and the slope of the density's logarithm."""
        altitude = self.planet.ellipsoid.altitude(position)
        log_density, slope = self.air.around(altitude)
        return jnp.exp(log_density + self.log_drag) * velocity.norm(), altitude, slope

    def _acceleration(self, position: Vector, velocity: Vector, bank: tuple[Scalar, Scalar]) -> Vector:
        drag = self._drag_per_speed(position, velocity)[0]
        lift = lift_by_beta(position, velocity, *bank) * (drag * velocity.norm() * self.lift_to_drag)
        return self.planet.free_fall(position, velocity) - velocity * drag + lift

    def _step_length(self, position: Vector, velocity: Vector) -> Scalar:
        drag, altitude, slope = self._drag_per_speed(position, velocity)
        climb = velocity.dot(self.planet.ellipsoid.up(position))
        gravity = self.planet.mu / position.dot(position)
        # In level flight, the pace is that of a fall through a scale height.
        h = safe_rsqrt((climb * slope / _CLIMB) ** 2 + (drag / _BRAKING) ** 2 + gravity * jnp.abs(slope) + 1e-6)
        room = jnp.where(climb > 0, self.ceiling - altitude, altitude - self.floor)
        return jnp.clip(room * safe_rsqrt(climb * climb + 1e-6), 0, h)
