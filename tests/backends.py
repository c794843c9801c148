"""The same flights as native kernels and on XLA. `python -m tests.backends` compares 20,000 random ones, and more.

The two round differently, and so may take different steps. They agree if they differ by no more than the solver's own
error, which shows when the native flight is flown again at nearby tolerances, with the inputs' last bits changed.
"""

import sys
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np

import jaxflight as jf
from jaxflight.scenario import dispersions
from jaxflight.uncertainties import draws
from tests import random_scenarios
from tests.native.comparison import backend

OUTPUTS = ["final.position", "final.velocity", "final.time", "peak.load"]
EXACT = 1e-6  # of a value's size, below which a difference needs no excuse
EXAMPLES = ("capsule", "mars-entry", "sounding-rocket", "launcher", "mars-aerocapture")


def widely_dispersed(name, count):
    """A bundled example, with its dispersions three times as wide."""
    scenario = jf.load_example(name)
    drawn = draws.draw(scenario, 0, np.arange(count))
    return dispersions.gridded(scenario), {key: 3 * rows - 2 * rows.mean(axis=0) for key, rows in drawn.items()}


def _values(scenario):
    def fly(inputs):
        out = jf.simulate_batch(scenario, inputs, OUTPUTS)
        return {name: out[name] for name in OUTPUTS}, [text.partition(":")[0] for text in out["status"]]

    return fly


def _gradients(scenario):
    """Of a mixture of the outputs, by the logarithm of each input."""

    def mixture(inputs):
        out = jf.simulate_batch(scenario, inputs, OUTPUTS)
        position, velocity, time, load = (out[name] for name in OUTPUTS)
        each = position @ jnp.array([1e-3, 2e-3, 3e-3]) + velocity.sum(axis=1) + time + 10 * load
        return jnp.where(out["ok"], each, 0).sum(), out["status"]

    gradient = jax.jit(jax.grad(mixture, has_aux=True))

    def fly(inputs):
        slopes, status = gradient(inputs)
        columns = [np.reshape(slopes[name] * rows, (len(rows), -1)) for name, rows in inputs.items()]
        return {"gradient": np.hstack(columns)}, [text.partition(":")[0] for text in status.text]

    return fly


def _apart(ours, theirs):
    """The largest difference of each flight, over the size of the value."""

    def size(rows):
        return np.linalg.norm(np.reshape(rows, (len(rows), -1)), axis=1)

    return np.max([size(ours[name] - theirs[name]) / (size(ours[name]) + 1) for name in ours], axis=0)


def compare(scenario, inputs, gradients=False):
    """The count of each status, the relative difference of each flight that is ok, and the flights that disagree."""
    count, kind = len(next(iter(inputs.values()))), _gradients if gradients else _values

    def at(factor):
        noise = np.random.default_rng(int(100 * factor)).uniform
        nudged = {name: rows * (1 - noise(0, 1e-15 * (factor != 1), rows.shape)) for name, rows in inputs.items()}
        return nudged | {"solver.tolerance": np.full(count, factor * scenario.solver.tolerance)}

    with backend("xla"):
        theirs, their_status = kind(scenario)(at(1))
    with backend("native"):
        fly = kind(scenario)
        ours, status = fly(at(1))
        own_error = np.max([_apart(ours, fly(at(factor))[0]) for factor in np.geomspace(0.1, 2, 12)], axis=0)
    ok, apart = np.array(status) == "ok", _apart(ours, theirs)
    disagree = (np.array(status) != their_status) | (ok & ~(apart <= EXACT + 3 * own_error))
    return Counter(status), apart[ok], np.flatnonzero(disagree)


def main(chosen):
    jax.config.update("jax_enable_x64", True)
    families = {"random": lambda count: random_scenarios.drawn(10 * count, 1)}
    families |= {name: lambda count, name=name: widely_dispersed(name, count) for name in EXAMPLES}
    print(
        "| Flights | Compared | Statuses | Median difference | 99% | Largest | Over 1e-6 | Disagree |\n"
        + "|---" * 8
        + "|"
    )
    failures = 0
    for name in chosen or families:
        for what, count in [("values", 2000), ("gradients", 200)]:
            statuses, apart, disagree = compare(*families[name](count), what == "gradients")
            tally = ", ".join(f"{number} {status}" for status, number in statuses.most_common())
            sizes = " | ".join(f"{each:.0e}" for each in np.percentile(apart, [50, 99, 100]))
            sizes += f" | {(apart > EXACT).sum()}"
            print(
                f"| {name} | {what} | {tally} | {sizes} | {len(disagree)} {disagree[:8].tolist() or ''} |", flush=True
            )
            failures += len(disagree)
            jax.clear_caches()
    return failures


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]) > 0)
