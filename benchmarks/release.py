"""Races against release 0.1.0, which is taken from the git history and run with the same libraries."""

import contextlib
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from racing import ACCURACY, miss, seconds

COMMIT = "9187f5e"
HERE = Path(__file__).resolve().parent


@contextlib.contextmanager
def sides(**settings):
    """The environments of this checkout, with these settings, and of the release."""
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "release.tar")
        subprocess.run(["git", "archive", "--output", archive, COMMIT, "jaxflight"], cwd=HERE.parent, check=True)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        shared = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
        shared["JAXFLIGHT_CACHE"] = "off"
        yield shared | settings | {"PYTHONPATH": str(HERE.parent)}, shared | {"PYTHONPATH": folder}


def turn_about(work, rounds=9, **settings):
    """The best warm seconds of a piece of workloads.py: ours, and the release's."""

    def timed(worker):
        print(work, file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    command, pipes = [sys.executable, HERE / "workloads.py"], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with sides(**settings) as environments, contextlib.ExitStack() as stack:
        workers = [stack.enter_context(subprocess.Popen(command, env=env, text=True, **pipes)) for env in environments]
        (_, ours), (_, theirs) = map(timed, workers)
        if not miss(ours, theirs) <= ACCURACY:
            raise RuntimeError(f"{work} ends {miss(ours, theirs):.2g} m from where it did in the release")
        return np.min([[timed(worker)[0] for worker in workers] for _ in range(rounds)], axis=0)


def whole_command(*arguments, rounds=2):
    """The best seconds of a `jaxflight` command, from an empty cache: ours, and the release's."""

    def run(environment):
        command = [sys.executable, "-m", "jaxflight", *map(str, arguments)]
        subprocess.run(command, env=environment, cwd=HERE, check=True, capture_output=True)

    with sides() as environments:
        return np.min([[seconds(lambda env=env: run(env)) for env in environments] for _ in range(rounds)], axis=0)
