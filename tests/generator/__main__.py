"""Check many structures, as in `python -m tests.generator 0 1200`, and print the pairs of features that they cover."""

import argparse
import itertools
import json
import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from tests.generator.checks import CHECKS
from tests.generator.run import run_or_exit, set_up_process
from tests.generator.structures import USUAL_FEATURES, coverage, structures

# A process keeps what it has compiled, so it is given only this many structures.
STRUCTURES_PER_PROCESS = 10
FAULTS_SHOWN = 4


def _run_in_processes(seeds, options):
    """Take seeds from an iterator that other threads share. A crash or a hang is a fault of that structure alone."""
    reports = []
    process = None
    for seed, features in seeds:
        if process is None:
            context = multiprocessing.get_context("spawn")
            process = ProcessPoolExecutor(1, context, set_up_process, max_tasks_per_child=STRUCTURES_PER_PROCESS)
        try:
            report = process.submit(run_or_exit, features, seed, options.draws, options.checks).result()
        except BrokenProcessPool:
            process = None
            report = {"seed": seed, "features": sorted(features), "faults": {"any": ["It hung or crashed."]}}
        _show(report, options.log)
        reports.append(report)
    return reports


def _show(report, log):
    """Print a report, and add it to the log if there is one."""
    verdict = "FAILED" if report["faults"] else "ok"
    lines = [f"{report['seed']}: {verdict}: {', '.join(report['features'])}"]
    for name, faults in report["faults"].items():
        lines += [f"    {name}, {len(faults)} in all: {fault}" for fault in faults[:FAULTS_SHOWN]]
    print("\n".join(lines), flush=True)
    if log:
        with log.open("a") as file:
            file.write(json.dumps(report) + "\n")


def _read_log(log):
    if log is None or not log.exists():
        return []
    return [json.loads(line) for line in log.read_text().splitlines()]


def _parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the seed of the first structure")
    parser.add_argument("count", type=int, help="the number of structures")
    parser.add_argument("--draws", type=int, default=20, help="the draws of numbers for each structure")
    parser.add_argument(
        "--features", type=int, default=USUAL_FEATURES, help="the features of each, but for their needs"
    )
    parser.add_argument("--checks", nargs="+", choices=list(CHECKS), default=list(CHECKS))
    parser.add_argument("--workers", type=int, default=1, help="the number of processes")
    parser.add_argument("--log", type=Path, help="a file of reports, whose structures are not run again")
    return parser.parse_args()


def main():
    options = _parse_options()
    wanted = range(options.first, options.first + options.count)
    reports = [report for report in _read_log(options.log) if report["seed"] in wanted]
    done = {report["seed"] for report in reports}
    numbered = itertools.islice(enumerate(structures(options.features)), wanted.start, wanted.stop)
    seeds = iter([(seed, features) for seed, features in numbered if seed not in done])
    with ThreadPoolExecutor(options.workers) as threads:
        runs = [threads.submit(_run_in_processes, seeds, options) for _ in range(options.workers)]
    for run in runs:
        reports += run.result()

    failed = sorted(report["seed"] for report in reports if report["faults"])
    derivatives = sum(report.get("counts", {}).get("derivatives", 0) for report in reports)
    print(*coverage([report["features"] for report in reports]), sep="\n")
    print(f"{len(reports)} structures, {derivatives} derivatives compared. Failed: {failed or 'none'}.")
    return bool(failed)


if __name__ == "__main__":
    raise SystemExit(main())
