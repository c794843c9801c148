"""The table of speeds: `python benchmarks/speed.py`, or with the names of some races. It needs the `benchmarks` extra.

Each race runs in a process of its own, pinned to one core unless it is about cores. On an accelerator it runs as it is.
"""

import json
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import racing

# For each figure: the work, whether more is better, what it must reach, and the aim.
ROWS = {
    "capsule": ("Capsule, 4096 flights, one core, over heyoka's batch mode", False, 0.6, 0.33),
    "rv": ("The same in the rv form, over heyoka on the rv form", False, 0.6, 0.33),
    "mars-entry": ("`mars-entry`, three peaks: times faster than 0.1.0", True, 2.3, 4),
    "sounding-rocket": ("`sounding-rocket`, three peaks: times faster than 0.1.0", True, 2.3, 4),
    "campaign": ("A campaign of a million capsules, whole command: times faster than 0.1.0", True, 2.5, 5),
    "bundled_campaign": ("The same with the bundled `capsule`, on US76 and tables", True, 2.5, 5),
    "gradient": ("Batch gradient, over our own forward time", False, 5, 3),
    "gradient_stock": ("The same: times faster than stock Diffrax", True, 5, 15),
    "gradient_cores": ("That gradient under `jit`: times faster on two cores than on one", True, 1.7, 1.9),
    "single": ("One flight under `jit`, over heyoka's scalar mode", False, 1.2, 0.7),
    "later": ("A later `jf.simulate` with no `jit`: times faster than 0.1.0", True, 5, 20),
    "first": ("The first `jaxflight run` of the slowest bundled scenario, over import", False, 5, 3),
    "snippet": ("The README's Python, from an empty cache, over import", False, 6, 4),
    "xla": ("The capsule batch with `JAXFLIGHT_BACKEND=xla`, over 0.1.0", False, 2, 1),
    "lander": ("To the ground on US76, J2 and a Mach table: times faster than stock Diffrax", True, 5, 20),
    "cores": ("A batch on two cores: times faster than on one", True, 1.7, 1.9),
    "million": ("Time a flight at 1,000,000, over that at 10,000", False, 1.1, 1),
    "shuttle": ("Shuttle optimum, warm, over YAPSS", False, 2, 1),
    "startup": ("A second `jaxflight run`, over import", False, 2.5, 1.5),
}
RACES = ("capsule", "rv", "peaks", "campaign", "gradient", "gradient_cores", "single", "later", "first", "xla")
RACES += ("lander", "scale", "shuttle", "startup")
_ON_ALL_CORES = ("campaign", "gradient_cores", "first", "scale", "startup")


def processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.processor()
    )
    return name + (", AVX-512" if any("avx512f" in line for line in lines) else "")


def run_here(race):
    if race not in _ON_ALL_CORES:
        racing.pin_to_one_core()
    import jax

    jax.config.update("jax_enable_x64", True)
    import races

    print(json.dumps(getattr(races, race)()))


def main(chosen):
    versions = ", ".join(f"{name} {version(name)}" for name in ("jax", "diffrax", "heyoka", "scipy"))
    print(f"{processor()}; Python {platform.python_version()}, {versions}\n")
    print("| Work | Ratio | Must reach | Aim | Met | Times |\n|---|---|---|---|---|---|")
    for race in chosen or RACES:
        done = subprocess.run([sys.executable, __file__, "--here", race], check=True, stdout=subprocess.PIPE, text=True)
        for name, (ratio, detail) in json.loads(done.stdout.splitlines()[-1]).items():
            work, more_is_better, must, aim = ROWS[name]
            met = ratio >= must if more_is_better else ratio <= must
            print(f"| {work} | {ratio:.2f} | {must} | {aim} | {'yes' if met else 'no'} | {detail} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        run_here(sys.argv[2])
    else:
        main(sys.argv[1:])
