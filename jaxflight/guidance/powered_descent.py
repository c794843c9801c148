"""A law that throttles and points an engine to a soft landing. `descent_plan.py` has the path that it follows."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxflight.core.curves import Readings
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import declare, documented
from jaxflight.core.numerics import Flag, Scalar, safe_sqrt
from jaxflight.core.parts import Place, Rule
from jaxflight.frames import Vector
from jaxflight.guidance.descent_plan import LEAST_GATE, Approach, Plan, demand_of, make_plan
from jaxflight.guidance.law import AbstractGoalLaw

# The gains grow as the time to go runs out. They are held at those of this many seconds, or of this many periods.
_SHORTEST_TIME_TO_GO = 4.0
_FEWEST_PERIODS_TO_GO = 4
_MOST_BURNT = 0.9  # of the mass, where no tank sets a limit
_LEAST_LIFT = 0.02  # of the full thrust; it keeps the thrust above the horizon, so that its direction never flips.
# The safeguard asks for the deceleration that stops the sink, once that is this share of what the engine can give.
# For each m/s² that it is less, the safeguard asks so many less.
_URGENT = 0.9
_URGENCY_GAIN = 4.0
_FADING_DRAG = 0.75  # The safeguard does not count on this share of the drag, which falls with the speed.
_ON_SITE = 5.0  # m; a plan that ends further off has given up the site.
_FAR_SIDE = 1e-3  # It keeps the way to the far side of the planet finite.
_NEGLIGIBLE = 1e-6  # of an acceleration in m/s², and of a share of the mass
_HARD_LANDING = 1.0  # m/s over the touchdown speed


class Memory(NamedTuple):
    """What the law keeps from one call to the next.

    Attributes:
        has_plan: Whether it has made a plan, which it does as soon as the engine burns.
        gate_time: The time at which the plan reaches the gate.
        aim: Where it ends on the ground, in planet-fixed axes: from the destination or, with none, from the centre.
        out_of_reach: Whether the plan gives up the destination, or asks for more than the engine has.
        cannot_hover: Whether the least thrust has been over the weight.
    """

    has_plan: Flag = False
    gate_time: Scalar = 0.0
    aim: Vector = Vector(0.0, 0.0, 0.0)
    out_of_reach: Flag = False
    cannot_hover: Flag = False


class _Site(NamedTuple):
    """The `destination`, if any, on a stereographic map about the point on the ground `below` the vehicle."""

    destination: Vector | None
    below: Vector
    up: Vector

    @classmethod
    def seen_from(cls, now: Readings) -> "_Site":
        destination = now.system.parts.destination
        position = None if destination is None else destination.position(now.planet, now.ground)
        return cls(position, now.position - now.up * now.height, now.up)

    @property
    def way(self) -> Vector | None:
        return None if self.destination is None else self._way_to(self.destination)

    def _way_to(self, place: Vector) -> Vector:
        chord = place - self.below
        return chord.across(self.up) * (2 / jnp.maximum(2 + chord.dot(self.up) / self.below.norm(), _FAR_SIDE))

    def _place_at(self, way: Vector) -> Vector:
        diameter = 2 * self.below.norm()
        drop = way.dot(way) / diameter
        return self.below + (way - self.up * drop) * (1 / (1 + drop / diameter))

    def plan_of(self, memory: Memory, time: Scalar) -> Plan:
        end = memory.aim if self.destination is None else self.destination + memory.aim
        return Plan(memory.gate_time - time, self._way_to(end), is_feasible=True)

    def memory_of(self, plan: Plan, time: Scalar) -> Memory:
        aim = self._place_at(plan.ground_way)
        out_of_reach = jnp.logical_not(plan.is_feasible)
        if self.destination is not None:
            is_off_site = (plan.ground_way - self._way_to(self.destination)).norm() > _ON_SITE
            aim = (aim - self.destination).where(is_off_site, Vector(0.0, 0.0, 0.0))
            out_of_reach |= is_off_site
        return Memory(jnp.ones((), bool), time + plan.time_to_go, aim, out_of_reach, jnp.zeros((), bool))


@documented
class PoweredDescentLaw(AbstractGoalLaw):
    """A law that throttles and points the engines to a soft touchdown, at the `destination` if there is one.

    It brakes to a gate over the site, and sinks from there at `touchdown_speed`. It knows its mass, its propellant and
    the thrust of its engines, and senses all other forces.
    """

    commands: ClassVar[tuple[str, ...]] = ("throttle", "direction")  # pyright: ignore[reportIncompatibleVariableOverride]
    owns_the_thrust: ClassVar[bool] = True

    touchdown_speed: Scalar = declare("number", "The speed at which to meet the ground.", 1.0, unit="m/s", above=0)
    gate_height: Scalar = declare(
        "number",
        "The height from which the vehicle sinks steadily. It should be well over the error of the believed height.",
        10.0,
        unit="m",
        low=0,
    )
    min_throttle: Scalar = declare("number", "The lowest throttle that the law commands.", 0.0, low=0)
    max_throttle: Scalar = declare("number", "The highest throttle that the law commands.", 1.0, above=0, high=1.5)

    def check_needs(self, place: Place) -> None:
        guided = (phase for phase in place.phases if isinstance(phase.guidance.law, PoweredDescentLaw))
        if not any(phase.vehicle.all_engines for phase in guided):
            raise InputError(f"{place.name} flies a powered descent, which needs vehicle.engine.")

    def number_rules(self, place: Place) -> Iterator[Rule]:
        text = f"{place.name}.min_throttle must be at most {place.name}.max_throttle"
        yield Rule(self.min_throttle <= self.max_throttle, text)

    def initial_state(self) -> Memory:
        return Memory()

    def __call__(self, state: Memory, now: Readings) -> tuple[dict, Memory]:
        approach = self._approach(now)
        is_burning = approach.most_thrust > _NEGLIGIBLE
        site = _Site.seen_from(now)
        memory = self._revised(state, approach, site, now.t, is_burning)
        cannot_hover = state.cannot_hover | (approach.least_thrust > approach.free_fall.norm())
        has_run_dry = state.has_plan & jnp.logical_not(is_burning)
        out_of_reach = memory.out_of_reach | cannot_hover | has_run_dry
        memory = memory._replace(out_of_reach=out_of_reach, cannot_hover=cannot_hover)

        present = now.sensed_acceleration + approach.gravity_at(now.velocity)
        wanted = self._acceleration(approach, site.plan_of(memory, now.t), present, is_under_way=state.has_plan)
        thrust = self._within_limits(approach, wanted)
        # Air that presses on a nozzle takes the same from any thrust, so the slope is not the thrust over the throttle.
        per_throttle = now.truth.at_throttle(self.max_throttle + 1).thrust / now.mass - approach.most_thrust
        throttle = self.max_throttle - (approach.most_thrust - thrust.norm()) / jnp.where(is_burning, per_throttle, 1)
        throttle = jnp.where(is_burning, throttle, now.throttle)
        direction = thrust.where(is_burning, now.up * 2 - now.velocity.unit())
        # The vehicle knows its attitude, so its errors of position do not turn the axes.
        is_inertial = now.system.parts.guidance.frame == "inertial"
        in_axes = now.from_inertial(direction, sense=-1.0) if is_inertial else now.truth.horizon.resolve(direction)
        return {"throttle": jnp.clip(throttle, self.min_throttle, self.max_throttle), "direction": in_axes}, memory

    def _revised(self, state: Memory, approach: Approach, site: _Site, time: Scalar, is_burning: Flag) -> Memory:
        """Keep the plan while the engine can fly it. While it falls short of the site, look for a better one."""
        old = site.plan_of(state, time)
        time_to_go, ground_way, _ = lax.stop_gradient(old)
        demand = demand_of(lax.stop_gradient(approach), jnp.maximum(time_to_go, 1), ground_way)
        # The last seconds need no new plan, unless a fix or a new site has moved the gate far from where it was.
        lag = (approach.way_to_gate(ground_way) - approach.gate_velocity * time_to_go).norm()
        coasting = approach.velocity.norm() * self._shortest_time_to_go
        is_on_course = lag < coasting + jnp.maximum(self.gate_height, LEAST_GATE)
        is_final = state.has_plan & (time_to_go < self._shortest_time_to_go) & is_on_course
        still_holds = state.has_plan & demand.is_feasible

        def replan() -> Memory:
            return site.memory_of(make_plan(approach, site.way, old._replace(is_feasible=still_holds)), time)

        is_content = is_final | (still_holds & jnp.logical_not(state.out_of_reach))
        return lax.cond(is_burning & ~is_content, replan, lambda: state)

    @property
    def _shortest_time_to_go(self) -> Scalar:
        return jnp.maximum(_SHORTEST_TIME_TO_GO, _FEWEST_PERIODS_TO_GO * self.period)

    def _approach(self, now: Readings) -> Approach:
        at_most = now.truth.at_throttle(self.max_throttle)
        most_thrust = jnp.maximum(at_most.thrust / now.mass, _NEGLIGIBLE)
        reserves = list(now.truth.answers("reserve").values())
        propellant = jnp.clip(sum(reserves) / now.mass, _NEGLIGIBLE, _MOST_BURNT) if reserves else _MOST_BURNT
        return Approach(
            up=now.up,
            radius=now.position.norm(),
            height=now.height,
            velocity=now.velocity,
            free_fall=now.free_fall,
            drag=now.sensed_acceleration - now.thrust_axis * (now.truth.thrust / now.mass),
            least_thrust=now.truth.at_throttle(self.min_throttle).thrust / now.mass,
            most_thrust=most_thrust,
            flow=0.0 if at_most.mass_rate is None else -at_most.mass_rate / now.mass,
            propellant=propellant,
            gate_height=self.gate_height,
            touchdown_speed=self.touchdown_speed,
        )

    def _acceleration(self, approach: Approach, plan: Plan, present: Vector, is_under_way: Flag) -> Vector:
        """Give the acceleration u that the path will ask for at the next call, which is when a command is reached.

        The law is u = 12 (r - v_g t) / T² - 6 (v - v_g) / T, with the time to go t. T is t too, until that has nearly
        run out. The way r and the velocity v are those after a period, in which the acceleration goes evenly from the
        `present` one to u. The first command takes effect at once.
        """
        period = self.period
        time_to_go = plan.time_to_go - period
        T = jnp.maximum(time_to_go, self._shortest_time_to_go)
        kept = jnp.where(is_under_way, 1.0, 0.0)
        velocity = approach.velocity + present * (kept * period / 2)
        way = approach.way_to_gate(plan.ground_way) - approach.velocity * period - present * (kept * period**2 / 3)
        without_u = (way - approach.gate_velocity * time_to_go) * (12 / T**2)
        without_u -= (velocity - approach.gate_velocity) * (6 / T)
        share = period / T
        return without_u * (1 / (1 + (6 - 3 * kept) * share + (6 - 4 * kept) * share**2))

    def _within_limits(self, approach: Approach, acceleration: Vector) -> Vector:
        """Give the thrust over the mass. Its upward part comes first, and is at least what will stop the sink."""
        up = approach.up
        unpowered = approach.gravity_at(approach.velocity) + approach.drag
        wanted = acceleration - unpowered
        most = approach.most_thrust
        least = approach.least_thrust

        sink = jnp.maximum(-approach.velocity.dot(up), self.touchdown_speed)
        margin = jnp.maximum(self.gate_height / 2, LEAST_GATE)
        stopping = (sink**2 - self.touchdown_speed**2) / (2 * jnp.maximum(approach.height - margin, margin))
        urgent = _URGENT * (most + unpowered.dot(up) - _FADING_DRAG * approach.drag.dot(up))
        safeguard = urgent - _URGENCY_GAIN * (urgent - stopping) - unpowered.dot(up)

        level = wanted.across(up)
        for_least_thrust = safe_sqrt(jnp.maximum(least**2 - level.dot(level), 0))
        lowest = jnp.maximum(jnp.maximum(safeguard, for_least_thrust), _LEAST_LIFT * most)
        upward = jnp.minimum(jnp.maximum(wanted.dot(up), lowest), most)
        level_room = safe_sqrt(jnp.maximum((most - upward) * (most + upward), 0))
        return up * upward + level * (level_room / jnp.maximum(level.norm(), level_room + _NEGLIGIBLE))

    def shortfall(self, state: Memory, end: Readings, has_landed: bool) -> str | None:
        is_hard = has_landed and end.speed > self.touchdown_speed + _HARD_LANDING
        is_on_site = end.miss_distance is None or end.miss_distance < _ON_SITE
        if not is_hard and (not state.out_of_reach or (has_landed and is_on_site)):
            return None
        miss = "" if end.miss_distance is None else f", {end.miss_distance:,.0f} m from the destination"
        outcome = f"It ends at {end.speed:.3g} m/s{miss}."
        if state.cannot_hover:
            return f"cannot land softly, since its least thrust is over the weight. {outcome} Lower its min_throttle."
        if is_hard or end.miss_distance is None:
            cure = (
                "Light the engines higher, and give each the thrust and the propellant to last. "
                "Keep its gate_height over the error of the believed height, and no higher than that needs."
            )
            return f"cannot land softly. {outcome} {cure}"
        return f"cannot reach the destination with its thrust, its propellant and its height. {outcome}"
