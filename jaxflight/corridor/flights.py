"""The flights of an aerocapture corridor, and what each says about an entry angle.

One number, the `switch`, picks a flight among those that the vehicle can fly, and a larger one brakes more:

- Above zero, the vehicle keeps its own ballistic coefficient for that many seconds, with the lift down.
- Below zero, it has its highest ballistic coefficient throughout, and keeps the lift up for that many seconds.

After that time it flies with the highest ballistic coefficient and the lift down.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxflight import native
from jaxflight.core.inputs import as_array, replace
from jaxflight.core.numerics import Scalar, safe_arctan2, safe_sqrt
from jaxflight.dynamics.instant import Instant
from jaxflight.dynamics.status import Status
from jaxflight.frames import Orbit, Vector
from jaxflight.guidance.guidance import Guidance
from jaxflight.scenario import paths
from jaxflight.scenario.conditions import Phase, Stop, Until
from jaxflight.scenario.corridor import Corridor
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.scenario.start import start_of
from jaxflight.simulation.model import Model
from jaxflight.simulation.plan import Plan
from jaxflight.simulation.sequence import PhaseSequence, instant_of

# What can bound a corridor, in the order of `Trial.margins`.
BOUNDS = ("apoapsis", "ground", "max_load", "max_heat_rate")
APOAPSIS, GROUND, LOAD, HEAT_RATE = range(len(BOUNDS))
# The switches that never come, of the overshoot limit and of the undershoot limit.
MOST_BRAKING = np.inf
LEAST_BRAKING = -np.inf

# `_Exit` is max(exit altitude - altitude, -this * vertical speed). A long time keeps the kink of that maximum far from
# its zero.
_CLIMB_TIME = 1000.0  # s
_ANY_ENTRY_ANGLE = -0.1  # rad; a placeholder, which `entering` replaces


class Trial(NamedTuple):
    """One flight. Its angle is shallow enough while all `margins` are positive.

    Its `demands` are the peak load, the peak heat rate and the heat load.
    """

    margins: Float[Array, " bounds"]
    demands: Float[Array, "3"]
    grounded: Array
    status: Status

    @property
    def leaves_high(self) -> Array:
        """Whether the flight leaves the air for the target apoapsis or a higher one."""
        return (self.status.code == 0) & ~self.grounded & (self.margins[..., APOAPSIS] > 0)


class _Exit(eqx.Module):
    """The condition that the vehicle is both above an altitude and climbing, so that it may start above that."""

    altitude: Scalar

    def __call__(self, now: Instant) -> Scalar:
        return jnp.maximum(self.altitude - now.altitude, -_CLIMB_TIME * now.vertical_speed)


def unguided(scenario: Scenario) -> Scenario:
    """Give the vehicle of the first phase, with an entry angle, and no engine, steering or stop but the ground."""
    first = paths.in_force(scenario)[0]
    initial = scenario.initial.by_place(scenario.planet)
    if initial.velocity_ned is not None:
        north, east, down = initial.velocity_ned
        speed = safe_sqrt(north * north + east * east + down * down)
        initial = replace(initial, velocity_ned=None, speed=speed, heading=safe_arctan2(east, north))
    if initial.q_B is not None:
        initial = replace(initial, q_B=None, heading=start_of(scenario.planet, initial).heading)
    mass = first.vehicle.loaded_mass - (scenario.phases[0].jettison if scenario.phases else 0.0)
    return replace(
        first,
        initial=replace(initial, flight_path_angle=as_array(_ANY_ENTRY_ANGLE)),
        vehicle=replace(first.vehicle, mass=mass, payload=as_array(0.0), engine=None, engines={}),
        guidance=Guidance(angle_of_attack=first.guidance.angle_of_attack),
        stop=Stop(ground=first.stop.ground),
        solver=replace(first.solver, parameterization="auto"),
    )


def exit_altitude(scenario: Scenario, corridor: Corridor) -> Scalar:
    return scenario.initial.altitude_over(scenario.planet) if corridor.exit_altitude is None else corridor.exit_altitude


def _lift_is_negative(scenario: Scenario) -> Scalar:
    sequence = PhaseSequence(Resolved(scenario), Plan())
    system, state = sequence.enter(sequence.phases[0], sequence.begin())
    _, lift = scenario.vehicle.aero(instant_of(system, state))
    return False if lift is None else lift < 0


def longest_pass(scenario: Scenario, corridor: Corridor) -> Scalar:
    """Give the period of an orbit at the top of the air, which no pass through the air outlasts."""
    planet = scenario.planet
    highest = planet.radius + jnp.maximum(exit_altitude(scenario, corridor), scenario.initial.altitude_over(planet))
    return 2 * jnp.pi * jnp.sqrt(highest / planet.mu) * highest


def entering(scenario: Scenario, corridor: Corridor, entry_angle: Scalar, switch: Scalar) -> Scenario:
    """Make an `unguided` scenario enter at an angle, and brake as the `switch` says."""
    planet = scenario.planet
    target = planet.radius + corridor.apoapsis
    longest = longest_pass(scenario, corridor)
    stop = Stop(
        ground=scenario.stop.ground,
        function=_Exit(exit_altitude(scenario, corridor)),
        # These two only cut short the flights that are lost: too slow to rise to the target, or a whole orbit long.
        orbital_energy={"below": -planet.mu / target},
        time=longest,
    )
    lift_down = jnp.where(_lift_is_negative(scenario), 0.0, jnp.pi)
    lift_up = jnp.pi - lift_down
    # More mass stands in for less area, which a model of the user's own might not heed.
    own_mass = scenario.vehicle.mass
    highest_mass = own_mass if corridor.beta_ratio is None else own_mass * corridor.beta_ratio
    before = {
        "initial.flight_path_angle": entry_angle,
        "guidance.bank": jnp.where(switch < 0, lift_up, lift_down),
        "vehicle.mass": jnp.where(switch < 0, highest_mass, own_mass),
    }
    after = {"guidance.bank": lift_down, "vehicle.mass": highest_mass}
    # An infinite switch becomes a finite time that the flight never reaches.
    switch_time = jnp.minimum(jnp.abs(switch), 2 * longest)
    phases = Phase("entry", until=Until(time=switch_time)), Phase("switched", changes=after)
    return replace(scenario.replace(before), stop=stop, phases=phases)


def outputs_needed(resolved: Resolved) -> list[str]:
    of_heating = ["peak.heat_rate", "final.heat_load"] if resolved.scenario.vehicle.is_heated else []
    return ["final.position", "final.velocity", "lowest.altitude", "peak.load", *of_heating]


@native.kernel
def try_angle(model: Model, corridor: Corridor, entry_angle: Scalar, switch: Scalar) -> Trial:
    """Fly one entry. The margin of its apoapsis is the radial energy that its last orbit has at the target's radius."""
    scenario = model.scenario
    planet = scenario.planet
    target = planet.radius + corridor.apoapsis
    flight = replace(model, scenario=entering(scenario, corridor, entry_angle, switch)).fly()

    position = Vector(*flight.final.position)
    orbit = Orbit(position, Vector(*flight.final.velocity) + planet.surface_velocity(position), planet.mu)
    heat_rate = flight.peak.heat_rate if scenario.vehicle.is_heated else 0.0
    heat_load = flight.final.heat_load if scenario.vehicle.is_heated else 0.0
    limited = [(flight.peak.load, corridor.max_load), (heat_rate, corridor.max_heat_rate)]
    margins = [
        orbit.radial_energy_at(target) * planet.radius / planet.mu,
        (flight.lowest.altitude - scenario.stop.ground) / planet.radius,
        *(1.0 if limit is None else 1 - value / limit for value, limit in limited),
    ]
    demands = jnp.array([flight.peak.load, heat_rate, heat_load])
    return Trial(jnp.array(margins), demands, flight.ended_by == "ground", flight.status)
