"""Races between two processes. A release is taken from the git history, and runs with the same libraries."""

import contextlib
import json
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from racing import ACCURACY, miss, seconds

COMMIT = "9187f5e"
HERE = Path(__file__).resolve().parent


def checkout(**settings):
    """The environment in which this checkout runs, with no cache."""
    inherited = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    return inherited | {"JAXFLIGHT_CACHE": "off", "PYTHONPATH": str(HERE.parent)} | settings


@contextlib.contextmanager
def release(commit=COMMIT):
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "archive", "--output", archive, commit, "jaxflight"], cwd=HERE.parent, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        yield checkout(PYTHONPATH=folder)


def turn_about(work, *environments, rounds=9):
    """The best warm seconds of a piece of workloads.py in each of two environments, whose answers must agree."""

    def timed(worker):
        print(work, file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    command, pipes = [sys.executable, HERE / "workloads.py"], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with contextlib.ExitStack() as stack:
        workers = [stack.enter_context(subprocess.Popen(command, env=env, text=True, **pipes)) for env in environments]
        (_, ours), (_, theirs) = map(timed, workers)
        if not miss(ours, theirs) <= ACCURACY:
            raise RuntimeError(f"the two answers to {work} are {miss(ours, theirs):.2g} apart")
        return np.min([[timed(worker)[0] for worker in workers] for _ in range(rounds)], axis=0)


def whole_process(arguments, *environments, rounds=2):
    """The best seconds of a new Python process in each environment."""

    def run(environment):
        # What it writes stays out of the checkout.
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, *map(str, arguments)]
            subprocess.run(command, env=environment, cwd=folder, check=True, capture_output=True)

    return np.min([[seconds(lambda env=env: run(env)) for env in environments] for _ in range(rounds)], axis=0)


def whole_command(arguments, *environments, rounds=2):
    """The best seconds of a `jaxflight` command in each environment."""
    return whole_process(["-m", "jaxflight", *arguments], *environments, rounds=rounds)


def readme_python():
    """The one block of Python in the README."""
    readme = (HERE.parent / "README.md").read_text(encoding="utf-8")
    (block,) = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)
    return block


@contextlib.contextmanager
def long_log():
    """The path of the bundled log, resampled to a million rows. Another process makes it, so this one stays small."""
    make = """if True:
        import sys, numpy as np
        from tests.estimation.logs import EXAMPLE
        times = np.linspace(0, 69, 10**6)
        heights = np.interp(times, *np.loadtxt(EXAMPLE, delimiter=",", skiprows=3).T)
        rows = np.column_stack([times, np.random.default_rng(0).normal(heights, 2)])
        np.savetxt(sys.argv[1], rows, "%.6f,%.2f", header="time (s),altitude (m)", comments="")
    """
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/long.csv"
        subprocess.run([sys.executable, "-c", make, path], env=checkout(), check=True)
        yield path


def work_on_log(path):
    """Python's arguments for each process that reads a log."""
    return {
        "read_log": ["-c", f"from jaxflight.io.readers import read_log; read_log({path!r}, 'barometric_height')"],
        "pandas.read_csv": ["-c", f"import pandas; pandas.read_csv({path!r})"],
        "jaxflight fit": ["-m", "jaxflight", "fit", "rocket-fit", "--set", f"fit.data.0.file={path}"],
    }


def usage(*arguments):
    """Of a new Python process with no cache: its exit code, its processor time and its peak memory in GB."""
    environment = checkout(JAX_ENABLE_COMPILATION_CACHE="false")
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    child = subprocess.Popen([sys.executable, *map(str, arguments)], env=environment, cwd=HERE, **quiet)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    return child.returncode, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6
