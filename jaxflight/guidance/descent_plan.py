"""The plan of a powered descent: how long it is to take, and where it is to end.

The path is the quartic of Apollo's descent guidance (Klumpp, "Apollo lunar descent guidance", Automatica 10, 1974),
over a ground that is rolled out flat. It ends at a *gate* over the site, with no acceleration and the velocity v_g of
the final, steady descent. With the time to go T, the share x of it that is left, and the way r to the gate,

    v(x) = v_g + A x² + B x³,    A = 12 (r / T - v_g) - 3 (v - v_g),    B = v - v_g - A.

The time to go is the one that takes the least propellant, with a penalty wherever the path would need too much thrust
or too little, or would dip under the gate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxflight.core.numerics import Flag, Scalar, safe_sqrt
from jaxflight.frames import Vector
from jaxflight.guidance.roots import falling_root

_SAMPLES = 13  # along a path, its ends included
_PLANNED_THROTTLE = 0.8  # of the highest; the rest is kept for feedback.
_PENALTY = 300.0  # on the mean square of each excess, beside a cost of about 1 for the propellant
_LASTING_DRAG = 0.5  # A drag coefficient may fall to this share of the present one as the vehicle slows.
_MOST_STRAIN = 0.95  # with which a site counts as within reach
_STRAIN_OF_A_DIVERT = 1.02  # Where the landing itself needs more than that, a site may add this factor.
_MOST_BURNT = 0.95  # of the propellant, for a divert
_DEEPEST_DIP = 0.5  # of the gate's height
LEAST_GATE = 1.0  # m; a lower gate counts as this high wherever it sets a scale.
# With a free site, the path goes this share of the way that its present speed would take it, and so brakes most evenly.
_FREE_RUN = 0.4
# The times that are tried first, as powers of 2 in seconds. The best is refined by the slope of the cost.
_TIME_SPACING = 0.25
_LOG_TIMES = np.arange(1, 11.1, _TIME_SPACING)
_SLOPE_STEP = 0.02
_HALVINGS = 5
# A site that is out of reach gives way to places ever nearer, each this share of the divert before.
_NEARER = 0.5
_LEAST_DIVERT = 1.0  # m
_LEAST_GAIN = 0.05  # A plan that falls short is tried for a gain of at least about this share of its miss.


class Approach(NamedTuple):
    """What a lander knows at one call. Vectors are in planet-fixed axes, and accelerations in m/s².

    Attributes:
        up: The geodetic vertical.
        radius: The distance from the planet's centre.
        height: The height over the ground.
        velocity: The velocity over the ground.
        free_fall: The acceleration with no force but gravity.
        drag: The acceleration from all other forces but the thrust.
        least_thrust: The acceleration that the lowest throttle gives.
        most_thrust: That of the highest.
        flow: The share of the present mass that the highest throttle burns in a second.
        propellant: The share of the present mass that can be burnt.
        gate_height: The height of the gate.
        touchdown_speed: The rate of the descent from the gate.
    """

    up: Vector
    radius: Scalar
    height: Scalar
    velocity: Vector
    free_fall: Vector
    drag: Vector
    least_thrust: Scalar
    most_thrust: Scalar
    flow: Scalar
    propellant: Scalar
    gate_height: Scalar
    touchdown_speed: Scalar

    @property
    def gate_velocity(self) -> Vector:
        return self.up * -self.touchdown_speed

    def way_to_gate(self, ground_way: Vector) -> Vector:
        return ground_way + self.up * (self.gate_height - self.height)

    def gravity_at(self, velocity: Vector) -> Vector:
        """Give the acceleration of free fall over flat ground, which is less by the curve of the true ground."""
        level = velocity.across(self.up)
        return self.free_fall + self.up * (level.dot(level) / self.radius)


class Plan(NamedTuple):
    """A path, by its `time_to_go` and the `ground_way` to under its end. It `is_feasible` if the engine can fly it."""

    time_to_go: Scalar
    ground_way: Vector
    is_feasible: Flag


class Demand(NamedTuple):
    """What a path asks.

    Attributes:
        cost: What the time to go is chosen by.
        strain: The greatest share that it takes of the thrust, or of the room under the gate.
        burnt: The share of the propellant that it takes.
    """

    cost: Scalar
    strain: Scalar
    burnt: Scalar

    @property
    def is_feasible(self) -> Flag:
        return (self.strain <= 1) & (self.burnt <= 1)


def demand_of(approach: Approach, time_to_go: Scalar, ground_way: Vector) -> Demand:
    """Sample a path, and add up its thrust by the trapezoidal rule. The drag is taken to fall with the speed."""
    up = approach.up
    excess_velocity = approach.velocity - approach.gate_velocity
    A = (approach.way_to_gate(ground_way) * (1 / time_to_go) - approach.gate_velocity) * 12 - excess_velocity * 3
    B = excess_velocity - A
    first_speed_squared = approach.velocity.dot(approach.velocity) + approach.touchdown_speed**2
    lowest_allowed = jnp.minimum(approach.height - approach.gate_height, 0)
    room = _DEEPEST_DIP * jnp.maximum(approach.gate_height, LEAST_GATE)
    per_exhaust_speed = approach.flow / approach.most_thrust

    def add_sample(sums: tuple[Array, ...], sample: tuple[Array, Array]) -> tuple[tuple[Array, ...], None]:
        delta_v, penalty, strain = sums
        x, weight = sample
        velocity = approach.gate_velocity + (A + B * x) * (x * x)
        acceleration = (A * 2 + B * (3 * x)) * (-x / time_to_go)
        pressure_share = jnp.minimum(velocity.dot(velocity) / first_speed_squared, 1)
        drag = approach.drag * (pressure_share * (_LASTING_DRAG + (1 - _LASTING_DRAG) * pressure_share))
        thrust = acceleration - approach.gravity_at(velocity) - drag
        throttle_per_thrust = jnp.exp(-delta_v * per_exhaust_speed) / approach.most_thrust
        throttle = thrust.norm() * throttle_per_thrust

        over_gate = time_to_go * x * (approach.touchdown_speed - (A * (1 / 3) + B * (x / 4)).dot(up) * (x * x))
        dip = (lowest_allowed - over_gate) / room
        too_much = throttle - _PLANNED_THROTTLE
        too_little = approach.least_thrust / approach.most_thrust - throttle
        downward = -thrust.dot(up) * throttle_per_thrust
        squares = sum(jnp.maximum(excess, 0) ** 2 for excess in (too_much, too_little, downward, dip))
        strain = jnp.maximum(strain, jnp.maximum(throttle, dip))
        return (delta_v + weight * time_to_go * thrust.norm(), penalty + weight * squares, strain), None

    weights = jnp.array([0.5, *[1.0] * (_SAMPLES - 2), 0.5]) / (_SAMPLES - 1)
    zeros = (jnp.zeros(()),) * 3
    (delta_v, penalty, strain), _ = lax.scan(add_sample, zeros, (jnp.linspace(1, 0, _SAMPLES), weights))

    gravity = approach.free_fall.norm()
    # The ground may lie lower than it is believed to, by as much as it may lie higher.
    hovering = 2 * gravity * approach.gate_height / approach.touchdown_speed
    burnt = 1 - jnp.exp(-(delta_v + hovering) * per_exhaust_speed)
    speed_of_a_fall = safe_sqrt(first_speed_squared + 2 * gravity * jnp.abs(approach.height))
    return Demand(delta_v / speed_of_a_fall + _PENALTY * penalty, strain, burnt / approach.propellant)


def make_plan(approach: Approach, way_to_site: Vector | None, old: Plan) -> Plan:
    """Plan a descent to a site, or as near to it as can be reached. With no site, it lands where that is easiest.

    An `old` plan that is still feasible gives way only to one that ends nearer to the site.
    """
    easiest, least = _best_path(approach, None)
    if way_to_site is None:
        return easiest
    divert = way_to_site - old.ground_way.where(old.is_feasible, easiest.ground_way)
    allowed = jnp.maximum(_MOST_STRAIN, _STRAIN_OF_A_DIVERT * least.strain)
    least_share = jnp.maximum(_LEAST_DIVERT / (divert.norm() + _LEAST_DIVERT), _LEAST_GAIN * old.is_feasible)
    share = _share_within_reach(*lax.stop_gradient((approach, way_to_site, divert, allowed, least_share)))
    new, _ = _best_path(approach, way_to_site - divert * (1 - share))
    keeps_old = old.is_feasible & ((share == 0) | jnp.logical_not(new.is_feasible))
    return jax.tree.map(lambda kept, fresh: jnp.where(keeps_old, kept, fresh), old, new)


def _share_within_reach(
    approach: Approach, way_to_site: Vector, divert: Vector, allowed: Scalar, least_share: Scalar
) -> Scalar:
    """Try the whole divert to a site, and then ever less of it, until the strain is `allowed`. Give 0 if none is."""

    def try_share(search: tuple[Array, Array]) -> tuple[Array, Array]:
        share, _ = search
        _, demand = _best_path(approach, way_to_site - divert * (1 - share))
        is_within_reach = (demand.strain <= allowed) & (demand.burnt <= _MOST_BURNT)
        goes_on = share > least_share
        next_share = jnp.where(goes_on, share * _NEARER, 0)
        return jnp.where(is_within_reach, share, next_share), goes_on & ~is_within_reach

    share, _ = lax.while_loop(lambda search: search[1], try_share, (jnp.ones(()), jnp.ones((), bool)))
    return share


@jax.jit
def _best_path(approach: Approach, way_to_end: Vector | None) -> tuple[Plan, Demand]:
    """Give the cheapest path to a place on the ground, or with None to any, and what it asks."""

    def ground_way(time_to_go: Scalar) -> Vector:
        return approach.velocity.across(approach.up) * (_FREE_RUN * time_to_go) if way_to_end is None else way_to_end

    def demand(log_time: Scalar) -> Demand:
        time_to_go = jnp.exp2(log_time)
        return demand_of(approach, time_to_go, ground_way(time_to_go))

    def keep_cheaper(best: tuple[Array, Array], log_time: Array) -> tuple[tuple[Array, Array], None]:
        least_cost, best_log_time = best
        cost = lax.stop_gradient(demand(log_time).cost)
        is_cheaper = cost < least_cost
        return (jnp.where(is_cheaper, cost, least_cost), jnp.where(is_cheaper, log_time, best_log_time)), None

    def saving(log_time: Scalar) -> Scalar:
        shorter, longer = lax.map(demand, log_time + jnp.array([-_SLOPE_STEP, _SLOPE_STEP])).cost
        return shorter - longer

    log_times = jnp.array(_LOG_TIMES.tolist())
    (_, roughly), _ = lax.scan(keep_cheaper, (jnp.array(jnp.inf, log_times.dtype), log_times[0]), log_times)
    log_time = falling_root(saving, roughly - _TIME_SPACING, roughly + _TIME_SPACING, _HALVINGS)
    asked = lax.stop_gradient(demand(log_time))
    return Plan(jnp.exp2(log_time), ground_way(jnp.exp2(log_time)), asked.is_feasible), asked
