"""The on-board model of a predictor-corrector: a coarse flight ahead, from what the vehicle knows and has sensed."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxflight.core.curves import Readings, Table
from jaxflight.core.errors import InputError
from jaxflight.core.numerics import Scalar, cos_sin, is_traced, safe_rsqrt, tiny
from jaxflight.environment.data.profiles import layers
from jaxflight.environment.planet import Planet
from jaxflight.environment.standard import StandardAtmosphere
from jaxflight.environment.tabulated import TabulatedAtmosphere
from jaxflight.frames import Orbit, Vector
from jaxflight.parameterizations.bank import lift_by_beta

_ROWS = 512
# A step changes the density by at most this many factors of e, and the speed by at most this share.
_MOST_DENSITY_CHANGE = 1.0
_MOST_SPEED_CHANGE = 0.2
# These keep a step finite where nothing changes, and in level flight.
_LEAST_PACE_SQUARED = 1e-6  # 1/s²
_LEAST_CLIMB_SQUARED = 1e-6  # m²/s²
# The first steps are no longer than it takes to turn the bank in this many.
_SLEW_STEPS = 3
_LEAST_DRAG = 1e-6  # m/s²; it keeps a logarithm finite in a vacuum.


class OnboardAir(Protocol):
    """The air that a law believes in."""

    def around(self, altitude: Scalar) -> tuple[Scalar, Scalar]:
        """Give the logarithm of the density and its slope."""
        ...


def check_density(table: object) -> None:
    """Raise InputError unless a law's `density` is a table that it can believe in."""
    if not (isinstance(table, Table) and table.over == ("altitude",) and len(table.value) > 1):
        raise InputError("guidance.law.density takes a table over altitude, of two rows or more.")
    altitudes = table.points[0]
    if not is_traced(altitudes) and not (np.diff(altitudes) > 0).all():
        raise InputError("guidance.law.density: the altitude must rise from each row to the next.")


def sensed_drag(now: Readings) -> Scalar:
    """Give the sensed deceleration along the velocity."""
    return jnp.maximum(-now.sensed_acceleration.dot(now.velocity.unit()), _LEAST_DRAG)


def sensed_log_drag(now: Readings, air: OnboardAir) -> Scalar:
    """Give the `log_drag` of a `Predictor` as it is sensed. It covers the errors in density, mass and drag together."""
    return jnp.log(sensed_drag(now) / (now.velocity.dot(now.velocity) + tiny())) - air.around(now.altitude)[0]


def exit_bounds(now: Readings, exit_altitude: Scalar | None) -> tuple[Scalar, Scalar]:
    """Give the floor and the ceiling of an aerocapture. By default, it leaves the air where it has entered."""
    entry = now.planet.ellipsoid.altitude(now.start.position)
    return now.ground, entry if exit_altitude is None else exit_altitude


def apoapsis_miss(planet: Planet, position: Vector, velocity: Vector, apoapsis: Scalar) -> Scalar:
    """Give a smooth measure that is positive if the orbit of a planet-relative state rises over an apoapsis."""
    orbit = Orbit(position, velocity + planet.surface_velocity(position), planet.mu)
    return orbit.radial_energy_at(planet.radius + apoapsis) * planet.radius / planet.mu


class NominalAir(NamedTuple):
    """The logarithm of a nominal density at evenly spaced altitudes, which needs no search to read."""

    bottom: Scalar
    spacing: Scalar
    log_density: Float[Array, " rows"]

    @classmethod
    def nominal(cls, planet: Planet, table: Table | None) -> "NominalAir":
        """Sample a table of the density, or else the planet's standard atmosphere."""
        if table is None:
            assert planet.name is not None
            atmosphere = StandardAtmosphere(body=planet.name)
            heights = layers(planet.name).edges
        else:
            heights = table.points[0]
            atmosphere = TabulatedAtmosphere(heights, table.value)
        density = jax.vmap(atmosphere.density_at)(jnp.linspace(heights[0], heights[-1], _ROWS))
        return cls(heights[0], (heights[-1] - heights[0]) / (_ROWS - 1), jnp.log(density))

    def around(self, altitude: Scalar) -> tuple[Scalar, Scalar]:
        """Give the logarithm of the density and its slope, along a line between two rows or past the last ones."""
        place = (altitude - self.bottom) / self.spacing
        row = jnp.clip(place, 0, _ROWS - 2).astype(jnp.int32)
        next_row = row + 1
        low = self.log_density.at[row].get(mode="promise_in_bounds")
        high = self.log_density.at[next_row].get(mode="promise_in_bounds")
        return low + (high - low) * (place - row), (high - low) / self.spacing


class PredictedEnd(NamedTuple):
    """Where a predicted flight ends. `swept` is roughly the angle that it has gone round the planet, with no wrap."""

    position: Vector
    velocity: Vector
    swept: Scalar


class Predictor(NamedTuple):
    """A vehicle's own model of its flight, from its present `position`, `velocity` and `bank`.

    The deceleration by drag is exp(`log_drag`) times the nominal density and the square of the speed. A prediction ends
    on the way down at `floor`, or on the way up at `ceiling`. With None for `lift_to_drag`, it is ballistic. Its
    steps have `step_share` of their usual length.
    """

    planet: Planet
    air: OnboardAir
    log_drag: Scalar
    lift_to_drag: Scalar | None
    position: Vector
    velocity: Vector
    bank: Scalar
    bank_rate: Scalar
    floor: Scalar
    ceiling: Scalar
    step_share: float = 1.0

    def fly(self, command: Scalar, steps: int) -> PredictedEnd:
        """Predict the end of the flight, if the bank turns to `command` and stays there.

        The bank is held at that of each step's middle. The count of steps is fixed and their lengths follow the flight
        smoothly, so the result has derivatives. Once the flight has ended, the steps have no length.
        """
        turn = command - self.bank
        slew_time = jnp.abs(turn) / self.bank_rate

        def advance(carry: tuple[Scalar, PredictedEnd], index: Array) -> tuple[tuple[Scalar, PredictedEnd], None]:
            t, (r, v, swept) = carry
            h = self._step_length(r, v)
            h = jnp.where(index < _SLEW_STEPS, jnp.minimum(h, slew_time / _SLEW_STEPS), h)
            possible_turn = self.bank_rate * (t + h / 2)
            bank = cos_sin(self.bank + jnp.clip(turn, -possible_turn, possible_turn))
            position, velocity = self.step(r, v, h, bank)
            # The angle only counts whole turns, so it needs neither accuracy nor a derivative.
            turned = lax.stop_gradient(h * r.cross(v).norm() / r.dot(r))
            return (t + h, PredictedEnd(position, velocity, swept + turned)), None

        zero = jnp.zeros_like(slew_time)
        start = zero, PredictedEnd(self.position, self.velocity, zero)
        # Reverse mode would keep hundreds of values for each step. It is quicker to take the step again.
        (_, prediction), _ = lax.scan(jax.checkpoint(advance, prevent_cse=False), start, jnp.arange(steps))
        return prediction

    def step(self, r: Vector, v: Vector, h: Scalar, bank: tuple[Scalar, Scalar]) -> tuple[Vector, Vector]:
        """Take a step of the classical Runge-Kutta method for r'' = a(r, v).

        It is r += h (v + h (a1 + a2 + a3) / 6), and v += h (a1 + 2 a2 + 2 a3 + a4) / 6.
        """
        a1 = self._acceleration(r, v, bank)
        a2 = self._acceleration(r + v * (h / 2), v + a1 * (h / 2), bank)
        a3 = self._acceleration(r + (v + a1 * (h / 2)) * (h / 2), v + a2 * (h / 2), bank)
        a4 = self._acceleration(r + (v + a2 * (h / 2)) * h, v + a3 * h, bank)
        return r + (v + (a1 + a2 + a3) * (h / 6)) * h, v + (a1 + (a2 + a3) * 2 + a4) * (h / 6)

    def _drag_per_speed(self, position: Vector, velocity: Vector) -> tuple[Scalar, Scalar, Scalar]:
        """Give the drag's deceleration over the speed, the altitude, and the slope of the density's logarithm."""
        altitude = self.planet.ellipsoid.altitude(position)
        log_density, slope = self.air.around(altitude)
        return jnp.exp(log_density + self.log_drag) * velocity.norm(), altitude, slope

    def _acceleration(self, position: Vector, velocity: Vector, bank: tuple[Scalar, Scalar]) -> Vector:
        """Give the acceleration at a `bank`, which is given as its cosine and sine."""
        drag_per_speed, _, _ = self._drag_per_speed(position, velocity)
        ballistic = self.planet.free_fall(position, velocity) - velocity * drag_per_speed
        if self.lift_to_drag is None:
            return ballistic
        lift = drag_per_speed * velocity.norm() * self.lift_to_drag
        return ballistic + lift_by_beta(position, velocity, *bank) * lift

    def _step_length(self, position: Vector, velocity: Vector) -> Scalar:
        """Give a step in which neither the density nor the speed changes much, and which stops at the flight's end.

        Each limit is a pace, or the inverse of a time, and the paces add in squares.
        """
        drag_per_speed, altitude, slope = self._drag_per_speed(position, velocity)
        climb = velocity.dot(self.planet.ellipsoid.up(position))
        gravity = self.planet.mu / position.dot(position)
        pace_squared = (
            (climb * slope / _MOST_DENSITY_CHANGE) ** 2
            + (drag_per_speed / _MOST_SPEED_CHANGE) ** 2
            + gravity * jnp.abs(slope)  # In level flight, the pace is that of a fall through a scale height.
            + _LEAST_PACE_SQUARED
        )
        longest = self.step_share * safe_rsqrt(pace_squared)
        height_left = jnp.where(climb > 0, self.ceiling - altitude, altitude - self.floor)
        time_left = height_left * safe_rsqrt(climb * climb + _LEAST_CLIMB_SQUARED)
        return jnp.clip(time_left, 0, longest)
