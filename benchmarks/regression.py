"""The time of this checkout over that of a commit: `python benchmarks/regression.py COMMIT [NAME...]`.

The two take turns, and the best time of each counts. Warm work runs on one core, and a command starts with no cache.
"""

import sys
import tempfile

import processes

WARM = ("capsule", "rv", "gradient", "single", "later", "mars-entry", "sounding-rocket", "table-gradient", "fit")
WARM += ("optimize-shuttle", "optimize-delta-iii", "optimize-dynamic-soaring")
COMMANDS = {
    "first-run": "run sounding-rocket",
    "second-run": "run capsule",
    "first-fit": "fit rocket-fit",
    "first-shuttle": "optimize shuttle",
    "first-delta-iii": "optimize delta-iii",
    "first-soaring": "optimize dynamic-soaring",
    "campaign": "montecarlo capsule --samples 200000",
}
ON_LONG_LOG = {"read-long-log": "read_log", "fit-long-log": "jaxflight fit"}


def times(name, ours, theirs):
    if name in WARM:
        pinned = [side | {"RACE_ON_ONE_CORE": "1"} for side in (ours, theirs)]
        return processes.turn_about(name, *pinned, rounds=2 if name.endswith("soaring") else 9)
    if name == "readme":
        return processes.whole_process(["-c", processes.readme_python()], ours, theirs)
    if name in ON_LONG_LOG:
        with processes.long_log() as path:
            return processes.whole_process(processes.work_on_log(path)[ON_LONG_LOG[name]], ours, theirs)
    with tempfile.TemporaryDirectory() as folder:
        if name == "second-run":
            ours, theirs = (side | {"JAXFLIGHT_CACHE": folder} for side in (ours, theirs))
        return processes.whole_command(COMMANDS[name].split(), ours, theirs, rounds=4 if name.endswith("run") else 2)


if __name__ == "__main__":
    commit, *names = sys.argv[1:]
    print(f"{'':26}{'now, s':>10}{commit + ', s':>12}{'ratio':>8}")
    with processes.release(commit) as release:
        for name in names or [*WARM, *COMMANDS, "readme", *ON_LONG_LOG]:
            now, then = times(name, processes.checkout(), release)
            print(f"{name:26}{now:10.4f}{then:12.4f}{now / then:8.2f}", flush=True)
