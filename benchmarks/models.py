"""The flights that are raced, on our side."""

from math import radians

import jax
import numpy as np

import jaxflight as jf

RADIUS, MU, SPIN, END = 6378137.0, 3.986004418e14, 7.292115e-5, 600.0
CAPSULE = jf.Scenario(
    jf.Planet(RADIUS, MU, rotation_rate=SPIN),
    jf.Vehicle(3500, 10, aero=jf.Aero(1.0, 0.3)),
    jf.Initial(120e3, speed=7600, flight_path_angle=radians(-3), heading=radians(60)),
    jf.Exponential(1.225, 7200),
    stop=jf.Stop(time=END),
)
# The same capsule to the ground, on US 1976, the ellipsoid, J2 and a Mach table.
DRAG = jf.Table(mach=[0, 0.8, 1.2, 2, 5, 25], value=[0.7, 0.8, 1.1, 1.25, 1.3, 1.28])
LANDER = jf.Scenario(jf.Planet.named("earth"), jf.Vehicle(3500, 10, 1.5, jf.Aero(DRAG, 0.3)), CAPSULE.initial)
PEAKS = ["peak.load", "peak.heat_rate", "peak.dynamic_pressure"]


def samples(count=4096):
    draw = np.random.default_rng(0).uniform
    return {"initial.flight_path_angle": np.radians(draw(-3.2, -2.8, count)), "vehicle.mass": draw(3150, 3850, count)}


def ours(scenario, inputs, extra=(), workers=1):
    """Through the public function, set-up included."""

    def side(tolerance):
        tuned = scenario.replace({"solver.tolerance": tolerance})
        return lambda: jf.simulate_batch(tuned, inputs, ["final.position", *extra], workers=workers)["final.position"]

    return side


def gradient(tolerance):
    """Of the sum of one coordinate of the capsule's ends, with respect to both inputs of each flight."""
    tuned = CAPSULE.replace({"solver.tolerance": tolerance})

    def total(inputs):
        return jf.simulate_batch(tuned, inputs, ["final.position"])["final.position"][:, 1].sum()

    return jax.jit(jax.grad(total))
