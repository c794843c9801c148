"""Work that any release can do, through public names alone. As a script, it times the work named on each line of its
input, and prints the seconds and the answer."""

import json
import sys
import time
from functools import cache

import jax
import numpy as np

import jaxflight as jf

jax.config.update("jax_enable_x64", True)
COUNT, CALLS = 4096, 100
_PEAKS = ["peak.load", "peak.dynamic_pressure", "peak.mach"]


def three_peaks(name):
    scenario, scales = jf.load_example(name), np.random.default_rng(0).normal(1, 0.03, (2, COUNT))
    inputs = {"vehicle.aero.drag_scale": scales[0], "atmosphere.density_scale": scales[1]}
    return lambda: jf.simulate_batch(scenario, inputs, ["final.position", *_PEAKS], workers=1)["final.position"]


def capsule_batch():
    import models

    return models.ours(models.CAPSULE, models.samples(COUNT))(1e-8)


def later_calls():
    import models

    scenarios = [models.CAPSULE.replace({"vehicle.mass": 3500.0 + i}) for i in range(CALLS)]
    return lambda: [np.asarray(jf.simulate(each).final.position) for each in scenarios]


@cache
def work(name):
    return {"capsule": capsule_batch, "later": later_calls}.get(name, lambda: three_peaks(name))()


if __name__ == "__main__":
    for line in sys.stdin:
        run = work(line.strip())
        began = time.perf_counter()
        ends = run()
        print(json.dumps([time.perf_counter() - began, np.asarray(ends)[:CALLS].tolist()]), flush=True)
