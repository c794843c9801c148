"""What the three laws of whole missions achieve on the bundled examples, with their navigation errors.

    python benchmarks/missions.py [SAMPLES]

Each open loop does what meets the goal in the nominal flight: a jettison at a fixed time, and a fixed opening of the
brakes through the coast.
"""

import sys
import time

import jax
import numpy as np
from scipy.optimize import brentq

import jaxflight as jf

jax.config.update("jax_enable_x64", True)

SEED = 1


def campaign(scenario, samples, outputs):
    began = time.perf_counter()
    result = jf.monte_carlo(scenario, samples, seed=SEED, outputs=outputs)
    print(f"  {samples:,} samples, {result.failed} failed, {time.perf_counter() - began:.0f} s")
    return result


def with_goal_met(scenario, name, limits, output, goal):
    """Give the scenario with the value of one input at which its nominal flight meets a goal."""

    def miss(value):
        flown = jf.simulate_batch(scenario, {name: np.array([value])}, [output])
        return float(flown[output][0]) - goal

    return scenario.replace({name: brentq(miss, *limits)})


def print_scatter(label, misses, unit):
    """Print the standard deviation and the percentiles of the size of the misses. Give the first."""
    median, most, nearly_all = np.percentile(np.abs(misses), [50, 95, 99])
    sigma = np.std(misses)
    print(f"  {label}: sigma {sigma:.1f} {unit}; miss at 50, 95 and 99%: {median:.1f}, {most:.1f}, {nearly_all:.1f}")
    return sigma


def compare(guided, open_loop, samples, output, goal, unit):
    size = {"m": 1, "km": 1e3}[unit]
    sigmas = []
    for label, scenario in [("open loop", open_loop), ("closed loop", guided)]:
        misses = campaign(scenario, samples, [output])[output] - goal
        sigmas.append(print_scatter(label, misses / size, unit))
    print(f"  The law cuts the scatter {sigmas[0] / sigmas[1]:.1f} times.")


def lander(samples):
    print("mars-lander")
    outputs = ["final.speed", "final.miss_distance", "final.law.out_of_reach"]
    result = campaign(jf.load_example("mars-lander"), samples, outputs)
    speed = result["final.speed"]
    print(f"  {np.mean(speed < 1.5):.2%} touch down under 1.5 m/s, and the fastest at {speed.max():.2f} m/s.")
    print(f"  {np.mean(result['final.law.out_of_reach']):.2%} cannot reach the destination.")
    print_scatter("miss distance", result["final.miss_distance"], "m")


def skirt(samples):
    print("drag-skirt")
    guided = jf.load_example("drag-skirt")
    goal = float(guided["phases.skirt.guidance.law.apoapsis"])
    chosen = float(jf.simulate(guided).phases["skirt"].final.time)
    timed = guided.replace({"phases.skirt.guidance.law": None, "phases.skirt.until.time": chosen})
    timed = with_goal_met(timed, "phases.skirt.until.time", (chosen - 1, chosen + 1), "final.apoapsis", goal)
    compare(guided, timed, samples, "final.apoapsis", goal, "km")


def air_brakes(samples):
    print("airbrake-rocket")
    guided = jf.load_example("airbrake-rocket")
    goal = float(guided["phases.coast.guidance.law.apogee"])
    opening = "phases.coast.vehicle.airbrake.opening"
    fixed = guided.replace({"phases.coast.guidance.law": None, opening: 0.0})
    compare(guided, with_goal_met(fixed, opening, (0, 1), "peak.height", goal), samples, "peak.height", goal, "m")


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    for mission in (lander, skirt, air_brakes):
        mission(count)
