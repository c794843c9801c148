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


@cache
def work(name):
    named = {"capsule": capsule_batch, "gradient": capsule_gradient, "later": later_calls}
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
