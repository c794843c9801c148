"""The optimizer from plain guesses, with default settings, beside YAPSS. Name parts to run only those:

    python benchmarks/optimization.py [cold] [warm] [optima] [optax] [variations] [paper] [chance]

Cold is the whole command in a new process with no cache, as processor time over that of importing JAX and Diffrax. Warm
is the best of five more solves from the guess, turn about with YAPSS on its coarsest mesh that is accurate. Our times
include flying the guess and checking the answer.
"""

import sys
import tempfile
import time
import warnings

import collocation
import optima
import processes

import jaxflight as jf

# How near to the reference YAPSS must come. Ours is printed beside it.
TOLERANCES = {"shuttle": 0.001, "delta-iii": 0.753, "dynamic-soaring": 3e-5, "thrust-deck": 0.032}
warnings.simplefilter("ignore", jf.InputWarning)


def cold():
    print(f"{'cold':<18} {'s':>6} {'/ import':>9} {'GB':>5} {'YAPSS / import':>15}")
    for name, case in optima.CASES.items():
        if case.constraints:
            continue
        base = min(processes.usage("-c", "import jax, diffrax")[1] for _ in range(2))
        code, seconds, memory = processes.usage("-m", "jaxflight", "optimize", case.file, "--json")
        peer = ""
        if name in collocation.CASES:
            mesh, _ = collocation.coarsest(name, case.reference, TOLERANCES[name])
            peer = (
                f"{processes.usage('-c', f'import collocation; collocation.solver({name!r}, {mesh})()')[1] / base:.1f}"
            )
        print(
            f"{name:<18} {seconds:6.1f} {seconds / base:9.1f} {memory:5.2f} {peer:>15}{'  FAILED' * bool(code)}",
            flush=True,
        )


def _best_times(*solves):
    times = [[] for _ in solves]
    for _ in range(5):
        for solve, own in zip(solves, times, strict=True):
            start = time.perf_counter()
            solve()
            own.append(time.perf_counter() - start)
    return tuple(map(min, times))


def race(name):
    """Our seconds and YAPSS's, its mesh, and how far each is from the reference."""
    case = optima.CASES[name]
    scenario, (mesh, theirs) = case.load(), collocation.coarsest(name, case.reference, TOLERANCES[name])
    our_error = case.factor * jf.optimize(scenario).objective / case.reference - 1
    errors = [our_error, theirs() / collocation.OWN_OPTIMA.get(name, case.reference) - 1]
    return *_best_times(lambda: jf.optimize(scenario), theirs), mesh, errors


def warm():
    print(f"{'warm':<18} {'s':>6} {'error':>8} {'YAPSS, s':>9} {'error':>8} {'mesh':>8} {'ours / YAPSS':>13}")
    for name in collocation.CASES:
        ours, theirs, mesh, errors = race(name)
        peer = f"{theirs:9.3f} {errors[1]:8.0e} {'x'.join(map(str, mesh)):>8}"
        print(f"{name:<18} {ours:6.3f} {errors[0]:8.0e} {peer} {ours / theirs:13.2f}", flush=True)


def _solved(solver):
    print(f"{solver:<18} {'ours':>12} {'reference':>10} {'error':>8} {'knots':>6} {'s':>6}  status")
    for name, case in optima.CASES.items():
        start, optimum = time.perf_counter(), jf.optimize(case.load(), solver=solver)
        value, knots = case.factor * optimum.objective, max(len(each.time) for each in optimum.controls.values())
        figures = f"{value:12.7g} {case.reference:10} {value / case.reference - 1:8.0e} {knots:6}"
        print(f"{name:<18} {figures} {time.perf_counter() - start:6.1f}  {optimum.status}", flush=True)


def variations():
    for name in optima.VARIED.keys() & optima.CASES.keys():
        statuses = [jf.optimize(each).status for each in optima.variations(name)]
        failures = [f"\n  {i}: {each}" for i, each in enumerate(statuses) if each != "ok"]
        print(f"variations of the {name}: {statuses.count('ok')} of {len(statuses)} are ok", *failures, flush=True)


def paper():
    for seed in range(5):
        start, optimum = time.perf_counter(), optima.paper(seed)
        figures = f"J = {optimum.objective:.4f} at {optimum.flight.final.time:.1f} s"
        print(
            f"the paper, seed {seed}: {figures}, in {time.perf_counter() - start:.0f} s: {optimum.status}", flush=True
        )


def chance():
    """An entry under chance in a new process, beside SLSQP over `simulate_batch` with no check of its answer."""
    from tests.optimization.chance.by_hand import Entry

    by_hand = "from tests.optimization.chance.by_hand import *; jax.config.update('jax_enable_x64', True); "
    by_hand += "Entry('variables').solve_by_hand(16384)"
    with tempfile.TemporaryDirectory() as folder:
        jf.save(Entry("variables").scenario, f"{folder}/entry.toml")
        work = {
            "import": ("-c", "import jax, diffrax"),
            "jaxflight optimize": ("-m", "jaxflight", "optimize", f"{folder}/entry.toml", "--json"),
            "SLSQP by hand": ("-c", by_hand),
        }
        print(f"{'under chance':<18} {'clock, s':>9} {'/ import':>9} {'processor, s':>13} {'/ import':>9} {'GB':>5}")
        base = None
        for name, arguments in work.items():
            runs = []
            for _ in range(2):
                start, (code, seconds, memory) = time.perf_counter(), processes.usage(*arguments)
                assert code == 0, f"{name} has failed"
                runs.append((time.perf_counter() - start, seconds, memory))
            clock, seconds, memory = min(runs)
            base = base or (clock, seconds)
            print(
                f"{name:<18} {clock:9.1f} {clock / base[0]:9.1f} {seconds:13.1f} {seconds / base[1]:9.1f} {memory:5.2f}"
            )


PARTS = {"cold": cold, "warm": warm, "optima": lambda: _solved("auto"), "optax": lambda: _solved("optax")}
PARTS |= {"variations": variations, "paper": paper, "chance": chance}

if __name__ == "__main__":
    if not optima.EVERYDAY.is_dir():
        print(f"The everyday problems are left out, since {optima.EVERYDAY} does not exist.")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
        print()
