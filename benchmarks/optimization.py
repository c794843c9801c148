"""The shuttle and the Delta III against YAPSS, cold and warm, at equal accuracy.

Each side runs at its coarsest listed mesh that comes within the tolerance of the published optimum, from the plain
guess. Cold is a new process with no cache, imports included. Warm is the best of five more solves from the guess. Our
times include flying the guess and checking the answer on the adaptive integrator.
"""

import time

STARTED = time.perf_counter()

import json  # noqa: E402
import os  # noqa: E402
import subprocess  # noqa: E402
import sys  # noqa: E402

import numpy as np  # noqa: E402

OPTIMA = {"shuttle": (34.1412, 0.001), "delta-iii": (7529.712, 0.753)}
MESHES = {"jaxflight": [33, 65], "yapss": [(2, 4), (3, 4), (4, 5), (5, 5), (5, 8), (10, 10)]}


def ours(case, knots=None):
    import jax

    import jaxflight as jf

    jax.config.update("jax_enable_x64", True)
    scenario = jf.load_example(case)

    def solve():
        optimum = jf.optimize(scenario, **({} if knots is None else {"knots": knots, "refine": None}))
        return (np.degrees if case == "shuttle" else float)(optimum.objective) if optimum.ok else np.nan

    return solve


def _yapss_shuttle():
    """Betts's equations, in feet and slugs, scaled by hand."""
    import yapss
    from yapss.math import cos, exp, sin

    problem, deg = yapss.Problem(name="shuttle", nx=[5], nu=[2]), np.pi / 180

    def objective(arg):
        arg.objective = -arg.phase[0].final_state[1]

    def continuous(arg):
        (h, latitude, v, gamma, psi), (alpha, bank) = arg.phase[0].state, arg.phase[0].control
        r, per_coefficient = 20902900 + h, 0.5 * 0.002378 * exp(-h / 23800) * v**2 * 2690 / 6309.442407
        g, lift = 1.4076539e16 / r**2, per_coefficient * (-0.20704 + 1.675557776 * alpha)
        drag = per_coefficient * (0.07854 - 0.352896165 * alpha + 2.039962128 * alpha**2)
        arg.phase[0].dynamics[:] = (
            v * sin(gamma),
            v / r * cos(gamma) * cos(psi),
            -drag - g * sin(gamma),
            lift * cos(bank) / v + cos(gamma) * (v / r - g / v),
            lift * sin(bank) / (v * cos(gamma)) + v * cos(gamma) * sin(psi) * sin(latitude) / (r * cos(latitude)),
        )

    problem.functions.objective, problem.functions.continuous = objective, continuous
    first, last = [260000, 0, 25600, -deg, 90 * deg], [80000, 0, 2500, -5 * deg, 90 * deg]
    bounds = problem.bounds.phase[0]
    bounds.initial_time.lower = bounds.initial_time.upper = 0
    bounds.final_time.lower, bounds.final_time.upper = 1000, 3000
    bounds.initial_state.lower[:] = bounds.initial_state.upper[:] = first
    for i in (0, 2, 3):
        bounds.final_state.lower[i] = bounds.final_state.upper[i] = last[i]
    bounds.state.lower[:4], bounds.state.upper[:4] = [0, -89 * deg, 1, -89 * deg], [1e6, 89 * deg, 1e5, 89 * deg]
    bounds.control.lower[:], bounds.control.upper[:] = [-90 * deg, -89 * deg], [90 * deg, deg]
    guess, scale = problem.guess.phase[0], problem.scale.phase[0]
    guess.time, guess.state, guess.control = [0, 2000], np.transpose([first, last]), [[17.4 * deg] * 2, [-75 * deg, 0]]
    scale.state[:] = scale.dynamics[:] = [1e5, 1, 1e4, 0.1, 1]
    scale.time = 1000
    return problem


def theirs(case, mesh):
    from yapss.examples import delta_iii_ascent

    problem, (segments, points) = _yapss_shuttle() if case == "shuttle" else delta_iii_ascent.setup(), mesh
    for phase in problem.mesh.phase:
        phase.collocation_points, phase.fraction = (points,) * segments, (1 / segments,) * segments
    problem.derivatives.method, problem.derivatives.order = "auto", "second"
    problem.ipopt_options.print_level, problem.ipopt_options.sb = 0, "yes"

    def solve():
        return (np.degrees if case == "shuttle" else float)(abs(problem.solve().objective))

    return solve


def accurate(side, case):
    """The coarsest mesh that is good enough, and a solve on it that has run once."""
    published, tolerance = OPTIMA[case]
    for mesh in MESHES[side]:
        solve = (ours if side == "jaxflight" else theirs)(case, mesh)
        if abs(solve() - published) <= tolerance:
            return mesh, solve
    raise RuntimeError(f"{side} does not reach the optimum of {case}")


def best_times(*solves):
    """Turn about."""
    times = [[] for _ in solves]
    for _ in range(5):
        for solve, own in zip(solves, times, strict=True):
            start = time.perf_counter()
            solve()
            own.append(time.perf_counter() - start)
    return tuple(map(min, times))


def warm_shuttle():
    """Our seconds, and YAPSS's."""
    return best_times(*(accurate(side, "shuttle")[1] for side in MESHES))


def _in_new_process(side, case, mesh):
    """The objective, the cold time and the warm time."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, __file__, json.dumps([side, case, mesh])]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def main():
    print(f"{'case':<10} {'solver':<10} {'mesh':<8} {'optimum':>11} {'cold, s':>8} {'warm, s':>8} {'warm / YAPSS':>13}")
    for case, (published, tolerance) in OPTIMA.items():
        peer = None
        for side, meshes in [("yapss", [accurate("yapss", case)[0]]), ("jaxflight", MESHES["jaxflight"]), ("", [None])]:
            for mesh in meshes:
                value, cold, warm = _in_new_process(side or "jaxflight", case, mesh)
                if abs(value - published) <= tolerance:
                    break
            peer, label = peer or warm, "x".join(map(str, np.ravel(mesh))) if mesh else "default"
            missed = "" if abs(value - published) <= tolerance else "  MISSED"
            figures = f"{value:11.5f} {cold:8.1f} {warm:8.3f} {warm / peer:13.2f}"
            print(f"{case:<10} {side or 'jaxflight':<10} {label:<8} {figures}{missed}", flush=True)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        side, case, mesh = json.loads(sys.argv[1])
        solve = (ours if side == "jaxflight" else theirs)(case, mesh)
        print(json.dumps([solve(), time.perf_counter() - STARTED, *best_times(solve)]))
