"""The flight at one instant: the engines, and the one sum of forces."""

from functools import cached_property

import jax.numpy as jnp

from jaxflight.curves import evaluate
from jaxflight.environment.atmosphere import Vacuum
from jaxflight.frames import Vector
from jaxflight.frames.geodesy import direction
from jaxflight.numerics import STANDARD_GRAVITY, Scalar, cos_sin
from jaxflight.simulation.controls import Controls
from jaxflight.simulation.layout import gathered
from jaxflight.simulation.quantities import QUANTITIES, quantity

__all__ = ["QUANTITIES", "Instant"]


class Instant(Controls):
    """What a model, a condition or a guidance law of your own is given. Each quantity is an attribute, in SI units.

    One that the scenario cannot supply, such as `mach` in air with no speed of sound, is None.
    """

    # What is decided at the start of a step and kept through it, so that the step is smooth.
    SWITCHES = ("patches", "lit", "canopy", "on_rail", "held")

    # The engines

    @quantity("kg")
    def mass(self) -> Scalar:
        """Of the whole vehicle."""
        return self.entries.get("mass", self.leg.mass)

    @cached_property
    def _per_mass(self) -> Scalar:
        return 1 / self.mass if "mass" in self.layout else self.leg.per_mass

    @cached_property
    def spent(self) -> dict[str, Scalar]:
        return {
            name: (self.soon >= end) | (self.entries.get(f"{name}.propellant", 1.0) <= 0)
            for name, (_, end) in self.leg.burns.items()
        }

    @cached_property
    def lit(self) -> dict[str, Scalar]:
        return {name: (self.soon >= start) & ~self.spent[name] for name, (start, _) in self.leg.burns.items()}

    @cached_property
    def _throttled(self) -> dict[str, Scalar]:
        engines = self.vehicle.all_engines.items()
        return {
            name: jnp.where(self.lit[name], evaluate(each.thrust, self) * self.throttle, 0) for name, each in engines
        }

    @cached_property
    def flows(self) -> dict[str, Scalar]:
        return {name: thrust * self.leg.flow_per_thrust[name] for name, thrust in self._throttled.items()}

    @quantity("N", peaked=False)
    def thrust(self) -> Scalar:
        """Of all engines."""
        total = 0.0
        for name, engine in self.vehicle.all_engines.items():
            thrust = self._throttled[name] * engine.thrust_scale
            if engine.nozzle_area is not None:
                thrust = jnp.maximum(thrust - engine.nozzle_area * self._air.pressure_at(self.altitude), 0)
            total += thrust
        return total

    @cached_property
    def lagging(self) -> Scalar:
        """Whether the body's axis lags behind the airspeed, as in a rocket that started on a rail or at rest."""
        launch = self.leg.scenario.launch
        return (launch.attitude_lag > 0) & (self.start.at_rest | (launch.rail is not None))

    @cached_property
    def body_axis(self) -> Vector:
        """At no angle of attack."""
        return (
            gathered("axis", self.entries).unit().where(self.lagging, self._flow)
            if "axis" in self.layout
            else self._flow
        )

    @cached_property
    def thrust_axis(self) -> Vector:
        guidance = self.guidance
        if guidance.along_body:
            cos, sin = self.leg.turns.get("thrust") or cos_sin(self.angle_of_attack + guidance.thrust_offset)
            axis = (self.body_axis * cos + self.lift_axis * sin).unit()
            return axis if self.on_rail is None else self.start.aim.where(self.on_rail, axis)
        inertial = guidance.frame == "inertial"
        if guidance.direction is not None:
            pointing = Vector(*(evaluate(each, self) for each in guidance.direction)).unit()
        else:
            pointing = direction(
                self.control("pitch"), self.start.heading if guidance.yaw is None else self.control("yaw")
            )
            pointing = self.start.horizon.compose(pointing) if inertial else pointing
        return self.from_inertial(pointing) if inertial else self.horizon.compose(pointing)

    # The forces

    @cached_property
    def canopy(self) -> tuple[Scalar, ...]:
        """Whether the parachute has begun to open, and whether it is full."""
        return tuple(self.soon >= time for time in self.leg.opening)

    @cached_property
    def parachute_area(self) -> Scalar:
        if self.vehicle.parachute is None:
            return 0.0
        share = self.vehicle.parachute.share(self.t - self.leg.clocks["vehicle.parachute"], *self.canopy)
        return share * evaluate(self.vehicle.parachute.drag_area, self) + (1 - share) * self.leg.drogue

    @cached_property
    def _driven(self) -> Vector | None:
        """The acceleration from the air and the engines."""
        vehicle, parts = self.vehicle, []
        if not isinstance(self.atmosphere, Vacuum):
            drag, lift = (0.0, None) if vehicle.reference_area is None else vehicle.aero(self)
            area = 0.0 if vehicle.reference_area is None else vehicle.reference_area
            drag_area = drag * area
            if vehicle.parachute is not None:
                drag_area += self.parachute_area
            per_area = self.airspeed * (0.5 * self._per_mass)
            per_density = self.air_velocity * (-per_area * drag_area)
            if lift is not None:
                per_density += self._lift(per_area * self.airspeed * (lift * area))
            # The density takes longest to compute, so it comes last.
            parts.append(per_density * self.density)
        if vehicle.all_engines:
            parts.append(self.thrust_axis * (self.thrust * self._per_mass))
        return sum(parts[1:], parts[0]) if parts else None

    @cached_property
    def _free_fall(self) -> Vector:
        return self.planet.free_fall(self.position, self.velocity)

    @cached_property
    def _unconstrained(self) -> Vector:
        return self._free_fall if self._driven is None else self._free_fall + self._driven

    @cached_property
    def rail_length(self) -> Scalar:
        return 0.0 if self.leg.scenario.launch.rail is None else self.leg.scenario.launch.rail

    @cached_property
    def on_rail(self) -> Scalar | None:
        """A pad is a rail of no length."""
        return self.entries["rail"] <= self.rail_length if "rail" in self.layout else None

    @cached_property
    def push(self) -> Scalar:
        """Positive once the thrust exceeds the weight and moves the vehicle up the rail, or off the pad."""
        way = self.start.aim.where(self.rail_length > 0, -self.start.horizon.third)
        return jnp.minimum(self.thrust * self._per_mass - self._free_fall.norm(), self._unconstrained.dot(way))

    @cached_property
    def held(self) -> Scalar | None:
        """At rest on the pad or the rail, down which a vehicle never slides."""
        return None if self.on_rail is None else self.on_rail & (self.entries["rail_speed"] <= 0) & (self.push <= 0)

    @cached_property
    def acceleration(self) -> Vector:
        """As seen from the planet."""
        free = self._unconstrained
        if self.on_rail is None:
            return free
        guided = (self.start.aim * free.dot(self.start.aim)).where(self.rail_length > 0, free)
        return guided.where(self.on_rail, free) * jnp.where(self.held, 0.0, 1.0)  # pyright: ignore[reportArgumentType]

    @cached_property
    def sensed_acceleration(self) -> Vector:
        """What an accelerometer reads, in planet-fixed axes."""
        return self.acceleration - self._free_fall

    @quantity("g0")
    def load(self) -> Scalar:
        """The acceleration from all forces but gravity, in units of 9.80665 m/s²."""
        if self.on_rail is not None:
            return self.sensed_acceleration.norm() / STANDARD_GRAVITY
        return 0.0 if self._driven is None else self._driven.norm() / STANDARD_GRAVITY

    @quantity("m/s", peaked=False)
    def rail_exit_speed(self) -> Scalar | None:
        """On leaving the rail; until then, the speed along it."""
        return None if self.leg.scenario.launch.rail is None else self.entries.get("rail_speed")
