"""Work that any release can do, through public names alone.

As a script, it does the work that each line of its input names, and prints the seconds and the answer.
"""

import json
import os
import sys
import time
from functools import cache

import jax
import models
import numpy as np
import racing

import jaxflight as jf

COUNT, CALLS = 4096, 100
_PEAKS = ["peak.load", "peak.dynamic_pressure", "peak.mach"]


def three_peaks(name):
    scenario, scales = jf.load_example(name), np.random.default_rng(0).normal(1, 0.03, (2, COUNT))
    inputs = {"vehicle.aero.drag_scale": scales[0], "atmosphere.density_scale": scales[1]}
    return lambda: jf.simulate_batch(scenario, inputs, ["final.position", *_PEAKS], workers=1)["final.position"]


def capsule_batch():
    return models.ours(models.CAPSULE, models.samples(COUNT))(1e-8)


def capsule_gradient():
    gradient, inputs = models.gradient(1e-8), models.samples(4 * COUNT)
    return lambda: np.asarray(gradient(inputs)["vehicle.mass"])


def later_calls():
    scenarios = [models.CAPSULE.replace({"vehicle.mass": 3500.0 + i}) for i in range(CALLS)]
    return lambda: [np.asarray(jf.simulate(each).final.position) for each in scenarios]


def rv_batch():
    return models.ours(models.CAPSULE.replace({"solver.parameterization": "rv"}), models.samples(COUNT))(1e-8)


def single_calls():
    @jax.jit
    def fly(mass):
        return jf.simulate(models.CAPSULE.replace({"vehicle.mass": mass, "solver.tolerance": 1e-8})).final.position

    mass = jax.numpy.array(3500.0)
    return lambda: [fly(mass).block_until_ready() for _ in range(10 * CALLS)]


def table_gradient():
    """A gradient through the rows of tables, phases and a parachute."""
    scenario = jf.load_example("mars-entry")

    def total(scales):
        return jf.simulate_batch(scenario, {"vehicle.aero.drag_scale": scales}, ["final.time"])["final.time"].sum()

    gradient, scales = jax.jit(jax.grad(total)), np.linspace(0.95, 1.05, COUNT // 4)
    return lambda: np.asarray(gradient(scales))[None, :3]


def rocket_fit():
    scenario = jf.load_example("rocket-fit")
    return lambda: [jf.fit(scenario).values]


def optimum(name):
    scenario = jf.load_example(name)
    return lambda: [[jf.optimize(scenario).objective]]


@cache
def work(name):
    named = {"capsule": capsule_batch, "gradient": capsule_gradient, "later": later_calls, "rv": rv_batch}
    named |= {"single": single_calls, "table-gradient": table_gradient, "fit": rocket_fit}
    if name.startswith("optimize-"):
        return optimum(name.removeprefix("optimize-"))
    return named[name]() if name in named else three_peaks(name)


if __name__ == "__main__":
    if os.environ.get("RACE_ON_ONE_CORE"):
        racing.pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    for line in sys.stdin:
        run = work(line.strip())
        began = time.perf_counter()
        ends = run()
        print(json.dumps([time.perf_counter() - began, np.asarray(ends)[:CALLS].tolist()]), flush=True)
