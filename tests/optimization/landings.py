"""Seeded variations of two soft landings, each solved from its plain guess with default settings. Run it by hand:

    python -m tests.optimization.landings [COUNT [SEED]]

Half of the landings end at a time that is a variable, and half simply end by the ground. The exit code is 1 if more
than a tenth of either kind of vehicle is not `ok`.
"""

import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxflight as jf

MISSIONS = Path(__file__).parent / "missions"


def restated(scenario, **changes):
    """Give a scenario with other entries in the tables of its problem. An entry of None is left out."""
    old = scenario.optimize
    tables = {}
    for group in ("controls", "variables", "constraints"):
        entries = getattr(old, group) | changes.get(group, {})
        tables[group] = {name: bounds for name, bounds in entries.items() if bounds is not None}
    problem = jf.Problem(minimize=old.minimize, maximize=old.maximize, **tables)
    return scenario.replace({"optimize": problem})


def scaled_at_random(scenario, random, shares):
    """Move each input by up to its share of itself."""
    return scenario.replace({name: scenario[name] * (1 + random.uniform(-1, 1) * shares[name]) for name in shares})


def ended_by_ground(booster):
    """Give the booster with nothing but the ground to end its last phase."""
    duration = "phases.landing.until.duration"
    booster = restated(booster, variables={duration: None}, constraints={"final.altitude": None})
    return booster.replace({duration: None})


def booster(random, ends_by_ground):
    shares = {
        "vehicle.mass": 0.06,
        "vehicle.aero.drag_scale": 0.15,
        "initial.altitude": 0.1,
        "initial.speed": 0.08,
        "initial.flight_path_angle": 0.12,
        "phases.boostback.vehicle.engine.thrust": 0.08,
        "phases.landing.vehicle.engine.thrust": 0.08,
        "phases.boostback.until.duration": 0.1,
        "phases.coast.until.duration": 0.1,
    }
    scenario = scaled_at_random(jf.load(MISSIONS / "booster.toml"), random, shares)
    touchdown = {
        "final.speed": {"max": random.uniform(0.5, 3)},
        "final.latitude": np.radians(28.5 + random.uniform(-0.05, 0.05)),
        "final.longitude": np.radians(-80.55 + random.uniform(-0.1, 0.1)),
    }
    scenario = restated(scenario, constraints=touchdown)
    return ended_by_ground(scenario) if ends_by_ground else scenario


def lunar_lander(random, ends_by_ground):
    shares = {
        "vehicle.mass": 0.15,
        "vehicle.engine.thrust": 0.15,
        "vehicle.engine.isp": 0.05,
        "initial.altitude": 0.4,
        "initial.speed": 0.01,
        "guidance.throttle": 0.1,
    }
    scenario = scaled_at_random(jf.load(MISSIONS / "lunar-landing.toml"), random, shares)
    scenario = restated(
        scenario,
        controls={"guidance.throttle": {"min": random.uniform(0.1, 0.6), "max": 1}},
        constraints={"final.speed": {"max": random.uniform(0.5, 3)}},
    )
    if ends_by_ground:
        return scenario
    return restated(scenario.replace({"stop.time": 500.0}), variables={"stop.time": {"min": 200, "max": 1200}})


def variation(vehicle, index, seed=0):
    return vehicle(np.random.default_rng([seed, index]), ends_by_ground=index % 2 == 1)


def count_successes(vehicle, count, seed):
    successes = 0
    for index in range(count):
        start = time.process_time()
        optimum = jf.optimize(variation(vehicle, index, seed))
        successes += optimum.ok
        figures = f"{optimum.objective:9.2f} kg at {optimum.flight.final.speed:.3f} m/s"
        print(f"{vehicle.__name__} {index:2}: {figures}, in {time.process_time() - start:4.1f} s: {optimum.status}")
    print(f"{vehicle.__name__}: {successes} of {count} are ok\n", flush=True)
    return successes


def main(count=30, seed=0):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jf.InputWarning)
    successes = [count_successes(vehicle, count, seed) for vehicle in (booster, lunar_lander)]
    return int(10 * min(successes) < 9 * count)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
