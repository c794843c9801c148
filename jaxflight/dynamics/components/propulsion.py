"""A rocket engine: its thrust, its flow and its tank."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp

from jaxflight.core.curves import delayed, evaluate
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Flag, Scalar, is_double, roundoff
from jaxflight.dynamics.component import AbstractComponent, Boundary, switch
from jaxflight.dynamics.events import Apogee
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.frames import Vector
from jaxflight.vehicle.engine import Engine

# Empty, unless the tank is metered.
Tank = dict[str, Scalar]
_CLIMBING = 1e-3  # m/s; a step ends at about this rate of climb, from where an apogee can come.
# A share of the tank that is well over the rounding of its meter, in double and in single precision.
_TANK_MARGIN, _TANK_MARGIN_SINGLE = 1e-10, 1e-5


class Propulsion(AbstractComponent):
    """It is `metered` if its propellant may run out at a time that is not known beforehand."""

    clock_inputs: ClassVar[tuple[str, ...]] = ("thrust",)
    state_inputs: ClassVar[tuple[str, ...]] = ("propellant_mass",)

    engine: Engine
    metered: bool = eqx.field(static=True)
    burn: tuple[Scalar, Scalar] = (0.0, 0.0)
    flow_per_thrust: Scalar = 0.0
    guarded: Flag | None = None  # see `never_spent`

    @classmethod
    def of(cls, name: str, parts: Parts, setting: Setting) -> Self:
        def may_run_dry(phase: Parts) -> bool:
            engine, guidance = phase.vehicle.all_engines.get(name), phase.guidance
            if engine is None or engine.propellant_mass is None:
                return False
            steered = {control for each in phase.vehicle.own_components.values() for control in each.steers()}
            steered |= set(() if guidance.law is None else guidance.law.commands)
            throttled = setting.steered or guidance.throttle is not None or "throttle" in steered
            return throttled or engine.curve is None or engine.isp is not None

        return cls(parts.vehicle.all_engines[name], any(map(may_run_dry, setting.phases)))

    def initial_state(self) -> Tank:
        return {"propellant": 0.0} if self.metered else {}

    def started(self, clock: Scalar) -> Self:
        engine, ignition = self.engine, clock + self.engine.ignition
        return replace(
            self,
            engine=replace(engine, thrust=delayed(engine.thrust, "time", ignition)),
            burn=tuple(ignition + time for time in engine.burn),
            flow_per_thrust=engine.flow_per_thrust,
        )

    def enter(self, state: Tank, now: Instant, restarts: Flag) -> Tank:
        size = self._tank_size() if self.metered else None
        # A tank of no stated size holds more than the vehicle could burn.
        return {key: 2 * now.mass if size is None else jnp.where(restarts, size, left) for key, left in state.items()}

    def _tank_size(self) -> Scalar | None:
        """Give the propellant, and a trace more if a full burn uses just that much, so that the table ends the burn."""
        engine, size = self.engine, self.engine.all_propellant
        if size is None or engine.curve is None:
            return size
        margin = _TANK_MARGIN if is_double() else _TANK_MARGIN_SINGLE
        if engine.isp is None:
            return size * (1 + margin)
        full_burn = engine.flow_per_thrust * engine.impulse
        is_just_enough = jnp.abs(full_burn - size) < size * margin / 2
        return size * (1 + jnp.where(is_just_enough, margin, 0))

    def break_times(self, state: Tank, now: Instant) -> tuple[Scalar, Scalar]:
        return self.burn

    def boundaries(self, state: Tank, now: Instant) -> list[Boundary]:
        lit, mass = self.lit(state, now), now.system.phase_mass
        boundaries = [Boundary(jnp.where(lit, left / mass, 1), roundoff()) for left in state.values()]
        if any(isinstance(event, Apogee) for event in now.system.events):
            sinking = lit & self.postpones_apogee(state, now) & now.flies_free
            boundaries.append(Boundary(jnp.where(sinking, -now.vertical_speed, 1), _CLIMBING))
        return boundaries

    def time_to_boundary(self, state: Tank, now: Instant) -> Scalar | None:
        if not self.metered:
            return None
        flow = -self.mass_rate(state, now)
        drains = (flow > 0) & jnp.logical_not(False if self.guarded is None else self.guarded)
        return jnp.where(drains, state["propellant"] / jnp.where(drains, flow, 1), jnp.inf)

    def reserve(self, state: Tank, now: Instant) -> Scalar | None:
        return state.get("propellant")

    def never_spent(self, guarded: Flag) -> Self:
        return replace(self, guarded=guarded)

    @switch
    def is_spent(self, state: Tank, now: Instant) -> Flag:
        is_dry = state.get("propellant", 1.0) <= 0
        return (now.soon >= self.burn[1]) | (is_dry if self.guarded is None else is_dry & jnp.logical_not(self.guarded))

    @switch
    def lit(self, state: Tank, now: Instant) -> Flag:
        return (now.soon >= self.burn[0]) & jnp.logical_not(self.is_spent(state, now))

    @switch
    def postpones_apogee(self, state: Tank, now: Instant) -> Flag:
        """Until it has lit, and then until the vehicle climbs or the engine is spent."""
        waits = (now.soon < self.burn[0]) | (now.vertical_speed <= 0)
        return waits & jnp.logical_not(self.is_spent(state, now))

    def _throttled(self, state: Tank, now: Instant) -> Scalar:
        return jnp.where(self.lit(state, now), evaluate(self.engine.thrust, now) * now.throttle, 0)

    def engine_thrust(self, state: Tank, now: Instant) -> Scalar:
        engine = self.engine
        thrust = self._throttled(state, now) * (engine.thrust_scale * engine.count)
        if engine.nozzle_area is None:
            return thrust
        assert now.pressure is not None
        regained = jnp.where(self.lit(state, now), engine.reference_pressure * now.throttle, 0)
        return jnp.maximum(thrust + (engine.nozzle_area * engine.count) * (regained - now.pressure), 0)

    def force(self, state: Tank, now: Instant) -> Vector:
        return now.thrust_axis * self.engine_thrust(state, now)

    def mass_rate(self, state: Tank, now: Instant) -> Scalar:
        return -self._throttled(state, now) * self.flow_per_thrust

    def rates(self, state: Tank, now: Instant) -> Tank:
        return {key: self.mass_rate(state, now) for key in state}

    def error_scale(self, state: Tank, now: Instant) -> Tank:
        return dict.fromkeys(state, now.mass)
