"""A rocket engine: its thrust, its flow and its tank."""

from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp

from jaxflight.core.curves import delay_tables, evaluate
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import Flag, Scalar, is_double, roundoff
from jaxflight.dynamics.boundary import Boundary
from jaxflight.dynamics.built_in import BuiltIn, Stage, built_in
from jaxflight.dynamics.component import switch
from jaxflight.dynamics.controls import inputs_steered_by
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.roles import Clocked, Entering, Exhaustible, ForeseesBoundaries, Propulsive
from jaxflight.dynamics.setting import Parts, Setting
from jaxflight.frames import Vector
from jaxflight.vehicle.engine import Engine

# The state of an engine. It has the "propellant" that is left if the tank is metered, and is otherwise empty.
Tank = dict[str, Scalar]
_CLIMBING = 1e-3  # m/s; a step ends at about this rate of climb, from where an apogee can come.
# A share of the tank that is well over the rounding of its meter, in double and in single precision.
_TANK_MARGIN = 1e-10
_TANK_MARGIN_SINGLE = 1e-5
_VANISHING_AIRSPEED = 0.05  # m/s


@built_in("vehicle.engine", Stage.ENGINES)
class Propulsion(BuiltIn, Propulsive, Clocked, Entering, ForeseesBoundaries, Exhaustible):
    """The thrust of one engine, and the propellant that it uses.

    Attributes:
        engine: The engine. Once it has been started, its thrust and its isp are over the flight's own time.
        is_metered: Whether its propellant may run out at a time that is not known beforehand, and so is a state.
        burn: The times of the flight between which it can burn.
        flow_per_thrust: Its mass flow for each newton of thrust, or None if that varies with its isp.
        is_guarded: Whether the optimizer keeps it from running dry. See `never_spent`.
    """

    clock_inputs: ClassVar[tuple[str, ...]] = ("thrust",)
    state_inputs: ClassVar[tuple[str, ...]] = ("propellant_mass",)
    pushes_at_rest: ClassVar[bool] = False  # It counts as thrust.
    switches_together: ClassVar[bool] = True

    engine: Engine
    is_metered: bool = eqx.field(static=True)
    burn: tuple[Scalar, Scalar] = (0.0, 0.0)
    flow_per_thrust: Scalar | None = 0.0
    is_guarded: Flag | None = None

    @classmethod
    def of(cls, parts: Parts, setting: Setting) -> dict[str, Self]:
        def is_metered(name: str) -> bool:
            return any(_may_run_dry(name, phase, setting) for phase in setting.phases)

        return {name: cls(engine, is_metered(name)) for name, engine in parts.vehicle.all_engines.items()}

    def initial_state(self) -> Tank:
        return {"propellant": 0.0} if self.is_metered else {}

    def started(self, clock: Scalar) -> Self:
        engine = self.engine
        ignition = clock + engine.ignition
        thrust, isp = delay_tables((engine.thrust, engine.isp), "time", ignition)
        return replace(
            self,
            engine=replace(engine, thrust=thrust, isp=isp),
            burn=tuple(ignition + time for time in engine.burn),
            flow_per_thrust=engine.flow_per_thrust,
        )

    def enter(self, state: Tank, now: Instant, restarts: Flag) -> Tank:
        if not self.is_metered:
            return state
        size = self._tank_size()
        if size is None:
            # A tank of no stated size holds more than the vehicle could burn.
            return {"propellant": 2 * now.mass}
        return {"propellant": jnp.where(restarts, size, state["propellant"])}

    def _tank_size(self) -> Scalar | None:
        """Give the propellant, and a trace more if a full burn uses just that much, so that the table ends the burn."""
        engine = self.engine
        size = engine.all_propellant
        if size is None or engine.curve is None or self.flow_per_thrust is None:
            return size
        margin = _TANK_MARGIN if is_double() else _TANK_MARGIN_SINGLE
        if engine.isp is None:  # The flow then follows from the propellant, so a full burn always uses just that much.
            return size * (1 + margin)
        full_burn = self.flow_per_thrust * engine.impulse
        is_just_enough = jnp.abs(full_burn - size) < size * margin / 2
        return size * (1 + jnp.where(is_just_enough, margin, 0))

    def break_times(self, state: Tank, now: Instant) -> tuple[Scalar, Scalar]:
        return self.burn

    def boundaries(self, state: Tank, now: Instant) -> list[Boundary]:
        is_lit = self.lit(state, now)
        boundaries = []
        if self.is_metered:
            share_left = state["propellant"] / now.system.phase_mass
            boundaries.append(Boundary(jnp.where(is_lit, share_left, 1), roundoff()))
        if now.system.awaits_apogee:
            is_sinking = is_lit & self.postpones_apogee(state, now) & now.flies_free
            boundaries.append(Boundary(jnp.where(is_sinking, -now.vertical_speed, 1), _CLIMBING))
        return boundaries

    def time_to_boundary(self, state: Tank, now: Instant) -> Scalar | None:
        if not self.is_metered:
            return None
        flow = -self.mass_rate(state, now)
        drains = self._unless_guarded(flow > 0)
        return jnp.where(drains, state["propellant"] / jnp.where(drains, flow, 1), jnp.inf)

    def reserve(self, state: Tank, now: Instant) -> Scalar | None:
        return state.get("propellant")

    def never_spent(self, is_guarded: Flag) -> Self:
        return replace(self, is_guarded=is_guarded)

    def _unless_guarded(self, flag: Flag) -> Flag:
        return flag if self.is_guarded is None else flag & jnp.logical_not(self.is_guarded)

    @switch
    def is_spent(self, state: Tank, now: Instant) -> Flag:
        is_dry = state.get("propellant", 1.0) <= 0
        return (now.soon >= self.burn[1]) | self._unless_guarded(is_dry)

    @switch
    def lit(self, state: Tank, now: Instant) -> Flag:
        return (now.soon >= self.burn[0]) & jnp.logical_not(self.is_spent(state, now))

    @switch
    def postpones_apogee(self, state: Tank, now: Instant) -> Flag:
        """An apogee waits until the engine has lit, and then until the vehicle climbs or the engine is spent."""
        waits = (now.soon < self.burn[0]) | (now.vertical_speed <= 0)
        return waits & jnp.logical_not(self.is_spent(state, now))

    def thrust_chatters(self, state: Tank, now: Instant) -> Flag | None:
        """A thrust that brakes along the airspeed, or along the speed, turns about each time that it passes zero."""
        if now.guidance.follows_ground_velocity and now.guidance.point == "retrograde":
            return (now.thrust > 0) & (now.speed < _VANISHING_AIRSPEED) & now.flies_free
        if not now.guidance.along_body:
            return None
        brakes = now.thrust * jnp.cos(now.thrust_to_flow_angle) < 0
        return brakes & (now.airspeed < _VANISHING_AIRSPEED) & now.flies_free

    def _throttled_thrust(self, state: Tank, now: Instant) -> Scalar:
        return jnp.where(self.lit(state, now), evaluate(self.engine.thrust, now) * now.throttle, 0)

    def engine_thrust(self, state: Tank, now: Instant) -> Scalar:
        engine = self.engine
        thrust = self._throttled_thrust(state, now) * (engine.thrust_scale * engine.count)
        if engine.nozzle_area is None:
            return thrust
        assert now.pressure is not None
        # The air pushes back on the nozzle, as the air in which the thrust was measured has done already.
        regained = jnp.where(self.lit(state, now), engine.reference_pressure * now.throttle, 0)
        return jnp.maximum(thrust + (engine.nozzle_area * engine.count) * (regained - now.pressure), 0)

    def force(self, state: Tank, now: Instant) -> Vector:
        return now.thrust_axis * self.engine_thrust(state, now)

    def mass_rate(self, state: Tank, now: Instant) -> Scalar:
        thrust = self._throttled_thrust(state, now)
        if self.flow_per_thrust is not None:
            return -thrust * self.flow_per_thrust
        assert self.engine.isp is not None
        isp = jnp.where(self.lit(state, now), evaluate(self.engine.isp, now), 1.0)
        # A polynomial or a function may fall below zero. The flight then fails, and does not gain mass.
        return -thrust * self.engine.flow_at(jnp.where(isp > 0, isp, jnp.nan))

    def rates(self, state: Tank, now: Instant) -> Tank:
        return {key: self.mass_rate(state, now) for key in state}

    def error_scale(self, state: Tank, now: Instant) -> Tank:
        return dict.fromkeys(state, now.mass)


def _may_run_dry(name: str, phase: Parts, setting: Setting) -> bool:
    """Say whether an engine may use up its propellant in a phase, other than just at the end of its thrust table."""
    engine = phase.vehicle.all_engines.get(name)
    if engine is None or engine.propellant_mass is None:
        return False
    if engine.curve is None or engine.isp is not None:
        return True
    steered: list[str] = []
    for component in phase.vehicle.user_components.values():
        steered += inputs_steered_by(component)
    return setting.is_steered_from_outside or phase.guidance.throttle is not None or "throttle" in steered
