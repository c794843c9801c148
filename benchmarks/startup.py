"""The time of `jaxflight run`, first and second, against `python -c "import jax, diffrax"`."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from processes import readme_python

from jaxflight.examples import bundled

ROOT = Path(__file__).resolve().parents[1]


def _timed(arguments: list[str], cache: str) -> tuple[float, float]:
    """Wall-clock and processor seconds of a new Python process."""
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    used, start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    subprocess.run(
        [sys.executable, *arguments],
        env=environment | {"JAXFLIGHT_CACHE": cache, "PYTHONPATH": str(ROOT)},
        cwd=cache,  # The README's Python writes a picture.
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used


def first_answers(repeats: int = 3) -> tuple[float, dict[str, float]]:
    """Median processor seconds from an empty cache: of the imports, and of each example and the README's Python."""
    commands = {name: ["-m", "jaxflight", "run", name] for name in bundled()} | {"README": ["-c", readme_python()]}
    imports, times = [], {name: [] for name in commands}
    for name in [*commands] * repeats:
        with tempfile.TemporaryDirectory() as cache:
            imports.append(_timed(["-c", "import jax, diffrax"], cache)[1])
            times[name].append(_timed(commands[name], cache)[1])
    return statistics.median(imports), {name: statistics.median(each) for name, each in times.items()}


def measure(scenario: str = "capsule", repeats: int = 5) -> dict[str, float]:
    """Median seconds, and the `ratio` of `second` to `imports`. Keys that end in `_cpu` count processor time.

    Every later run changes the drag, so the figure also shows that a changed number compiles nothing.
    """
    run = ["-m", "jaxflight", "run", scenario]
    with tempfile.TemporaryDirectory() as cache:
        times = {"first": [_timed(run, cache)], "second": [], "imports": [], "help": []}
        for i in range(repeats):
            times["imports"].append(_timed(["-c", "import jax, diffrax"], cache))
            times["second"].append(_timed([*run, "--set", f"vehicle.aero.drag_scale={1.001 + i / 1000}"], cache))
            times["help"].append(_timed(["-m", "jaxflight", "--help"], cache))
    figures = {}
    for clock, suffix in enumerate(("", "_cpu")):
        figures |= {name + suffix: statistics.median(each[clock] for each in runs) for name, runs in times.items()}
        figures["ratio" + suffix] = figures["second" + suffix] / figures["imports" + suffix]
    return figures


if __name__ == "__main__":
    figures = measure(*sys.argv[1:2])
    labels = {
        "help": "--help, s",
        "imports": "import jax, diffrax, s",
        "first": "first run, s",
        "second": "second run, s",
    }
    print(f"{'':26}{'wall':>8}{'cpu':>8}")
    for name, label in (labels | {"ratio": "second run / import"}).items():
        print(f"{label:26}{figures[name]:8.2f}{figures[name + '_cpu']:8.2f}")
