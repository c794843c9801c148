"""Seeded random flights over every body, with poles, vertical flight and rest drawn far more often than by chance."""

from math import pi

import numpy as np

import jaxflight as jf
from tests.scenarios import DRAG, MACH

BODIES = ("earth", "venus", "mars", "jupiter", "saturn", "titan", "uranus", "neptune")
OUTPUTS = [
    "final.position",
    "final.velocity_ned",
    "final.time",
    "final.latitude",
    "final.heading",
    "final.periapsis",
    "peak.load",
]


def drawn(count, seed, form="auto"):
    """A scenario and its inputs. Any body's constants and air are inputs, so one compiled batch serves them all."""
    draw = np.random.default_rng(seed)

    def sometimes(values, *special):
        return np.where(draw.random(count) < 0.3, draw.choice(special, count), values)

    def spread(low, high):
        return np.exp(draw.uniform(np.log(low), np.log(high), count))

    body = draw.integers(len(BODIES), size=count)
    inputs = {
        f"planet.{name}": np.array([getattr(jf.Planet.named(each), name) for each in BODIES])[body]
        for name in ("radius", "mu", "flattening", "j2", "rotation_rate")
    }
    heights = np.array([0, 1e4, 3e4, 6e4, 1e5, 2e5, 5e5, 1e6])
    air = [jf.StandardAtmosphere(each) for each in BODIES]
    inputs |= {
        "atmosphere.density": np.array([each.density_at(heights) for each in air])[body],
        "atmosphere.speed_of_sound": np.array([each.speed_of_sound_at(heights) for each in air])[body],
        "initial.altitude": sometimes(spread(1, 1e6), 0),
        "initial.latitude": sometimes(draw.uniform(-pi / 2, pi / 2, count), pi / 2, -pi / 2, 0),
        "initial.longitude": sometimes(draw.uniform(-pi, pi, count), pi, 0),
        "initial.speed": sometimes(spread(1e-4, 1.6) * np.sqrt(inputs["planet.mu"] / inputs["planet.radius"]), 0),
        "initial.flight_path_angle": sometimes(draw.uniform(-pi / 2, pi / 2, count), pi / 2, -pi / 2, 0),
        "initial.heading": sometimes(draw.uniform(-pi, pi, count), 0, pi / 2),
        "vehicle.mass": spread(10, 1e4),
        "vehicle.aero.lift": sometimes(draw.uniform(0, 1, count), 0),
        "guidance.bank": sometimes(draw.uniform(-pi, pi, count), 0, pi),
        "wind.east": sometimes(draw.normal(0, 20, count), 0),
        "stop.time": spread(1, 3000),
    }
    thrust = inputs["vehicle.mass"] * sometimes(spread(0.1, 100), 0) * (draw.random(count) < 0.5)
    inputs |= {"vehicle.engine.thrust": thrust, "vehicle.engine.propellant_mass": 0.2 * inputs["vehicle.mass"]}
    scenario = jf.Scenario(
        jf.Planet(1e6, 1e12),
        jf.Vehicle(100, 1, aero=jf.Aero(jf.Table(mach=MACH, value=DRAG)), engine=jf.Engine(1, 250, 1)),
        jf.Initial(0, speed=0, flight_path_angle=0, heading=0),
        jf.TabulatedAtmosphere(heights, np.ones(8), np.ones(8)),
        solver=jf.Solver(form),
    )
    return scenario, inputs


def fly(count, seed, form="auto"):
    scenario, inputs = drawn(count, seed, form)
    return inputs, jf.simulate_batch(scenario, inputs, [*OUTPUTS, "steps"])


def all_finite(out):
    return all(np.isfinite(out[name]).all() for name in OUTPUTS)
