"""The two flights that bound an aerocapture corridor, and what each says about an entry angle."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxflight import native
from jaxflight.curves import Instant
from jaxflight.frames import Orbit, Vector
from jaxflight.guidance.guidance import Guidance
from jaxflight.inputs import as_array, changed, declare
from jaxflight.numerics import Scalar, angle, root
from jaxflight.simulation import names
from jaxflight.simulation.conditions import Stop
from jaxflight.simulation.flying import fly
from jaxflight.simulation.plan import Plan, has_heating
from jaxflight.simulation.scenario import Scenario
from jaxflight.simulation.stages import Course
from jaxflight.simulation.status import Status

# What can bound a corridor, in the order of `Trial.margins`.
BOUNDS = ("apoapsis", "ground", "max_load", "max_heat_rate")


class Corridor(eqx.Module):
    """What an aerocapture must achieve: the `[corridor]` table of a scenario."""

    apoapsis: Scalar = declare("number", "To leave with, as a height over the equatorial radius.", unit="m", above=0)
    exit_altitude: Scalar | None = declare(
        "number", "Where the apoapsis is read. Default: the initial altitude.", None, unit="m"
    )
    beta_ratio: Scalar | None = declare(
        "number", "For drag modulation: the highest ballistic coefficient over the vehicle's own.", None, low=1
    )
    max_load: Scalar | None = declare("number", "A limit on the peak load.", None, unit="g0", above=0)
    max_heat_rate: Scalar | None = declare("number", "A limit on the peak heat rate.", None, unit="W/m^2", above=0)


class Trial(NamedTuple):
    """An angle is shallow enough while all `margins` are positive. `demands` are the load, heat rate and heat load."""

    margins: Float[Array, " bounds"]
    demands: Float[Array, "3"]
    grounded: Array
    status: Status


class _Exit(eqx.Module):
    """Met when the vehicle is both above an altitude and climbing, so it may start above that altitude."""

    altitude: Scalar

    def __call__(self, now: Instant) -> Scalar:
        # The long time keeps the corner between the two far from the crossing.
        return jnp.maximum(self.altitude - now.altitude, -1000.0 * now.vertical_speed)


def unguided(scenario: Scenario) -> Scenario:
    """The vehicle of the first phase, with no engine, steering or stop but the ground, and with an entry angle."""
    first, initial = names.in_force(scenario)[0], scenario.initial
    if initial.velocity_ned is not None:
        north, east, down = initial.velocity_ned
        speed = root(north * north + east * east + down * down)
        initial = changed(initial, velocity_ned=None, speed=speed, heading=angle(east, north))
    mass = first.vehicle.mass - scenario.phases[0].jettison if scenario.phases else first.vehicle.mass
    return changed(
        first,
        initial=changed(initial, flight_path_angle=as_array(-0.1)),
        vehicle=changed(first.vehicle, mass=mass, engine=None, engines={}),
        guidance=Guidance(angle_of_attack=first.guidance.angle_of_attack),
        stop=Stop(ground=first.stop.ground),
        solver=changed(first.solver, parameterization="auto"),
    )


def exit_altitude(scenario: Scenario, corridor: Corridor) -> Scalar:
    return scenario.initial.altitude if corridor.exit_altitude is None else corridor.exit_altitude


def _lift_is_negative(scenario: Scenario) -> Scalar:
    course = Course(scenario, Plan(may_rest=False))
    leg, y = course.enter(course.stages[0], course.begin())
    lift = scenario.vehicle.aero(leg.at(0.0, y))[1]
    return False if lift is None else lift < 0


def entering(scenario: Scenario, corridor: Corridor, entry_angle: Scalar, undershoot: Scalar) -> Scenario:
    """An `unguided` scenario with the most braking that it has or, for the `undershoot` limit, the least."""
    planet, top = scenario.planet, exit_altitude(scenario, corridor)
    target = planet.radius + corridor.apoapsis
    ratio = 1.0 if corridor.beta_ratio is None else jnp.where(undershoot, corridor.beta_ratio, 1.0)
    highest = planet.radius + jnp.maximum(top, scenario.initial.altitude)
    stop = Stop(
        ground=scenario.stop.ground,
        function=_Exit(top),
        # These two only cut short the flights that are lost: too slow to rise to the target, or a whole orbit long.
        orbital_energy={"below": -planet.mu / target},
        time=2 * jnp.pi * jnp.sqrt(highest / planet.mu) * highest,
    )
    steered = {
        "initial.flight_path_angle": entry_angle,
        "guidance.bank": jnp.where(undershoot ^ _lift_is_negative(scenario), 0.0, jnp.pi),
        "vehicle.mass": scenario.vehicle.mass * ratio,
    }
    return changed(scenario.replace(steered), stop=stop)


@native.kernel
def try_angle(scenario: Scenario, corridor: Corridor, entry_angle: Scalar, undershoot: Scalar) -> Trial:
    planet, heated = scenario.planet, has_heating(scenario)
    target = planet.radius + corridor.apoapsis
    plan = Plan(
        finals=("position", "velocity", *["heat_load"] * heated),
        peaks=(("altitude", -1), ("load", 1), *[("heat_rate", 1)] * heated),
        may_rest=False,
    )
    flight = fly(entering(scenario, corridor, entry_angle, undershoot), jnp.zeros(0), plan=plan)

    position = Vector(*flight.final.position)
    orbit = Orbit(position, Vector(*flight.final.velocity) + planet.surface_velocity(position), planet.mu)
    heat_rate, heat_load = (flight.peak.heat_rate, flight.final.heat_load) if heated else (0.0, 0.0)
    limited = [(flight.peak.load, corridor.max_load), (heat_rate, corridor.max_heat_rate)]
    margins = [
        orbit.radial_energy_at(target) * planet.radius / planet.mu,
        (flight.lowest.altitude - scenario.stop.ground) / planet.radius,
        *(1.0 if limit is None else 1 - value / limit for value, limit in limited),
    ]
    demands = jnp.array([flight.peak.load, heat_rate, heat_load])
    return Trial(jnp.array(margins), demands, flight.ended_by == "ground", flight.status)
