"""The optimizer's peer: YAPSS, which is Radau collocation on CasADi and IPOPT, with exact second derivatives."""

import importlib
import warnings

import numpy as np

MESHES = [(2, 4), (3, 4), (4, 5), (5, 5), (5, 8), (10, 10), (20, 10)]
# Its own examples. On Goddard's rocket in one phase, it stays 0.04% off on all of these meshes.
EXAMPLES = {
    "delta-iii": "delta_iii_ascent",
    "dynamic-soaring": "dynamic_soaring",
    "thrust-deck": "minimum_time_to_climb",
}
# Its climb reads the same tables through other splines, and so has an optimum of its own. This is on 15 x 15 points.
OWN_OPTIMA = {"thrust-deck": 320.4588}
CASES = ("shuttle", *EXAMPLES)


def _shuttle():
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


def solver(case, mesh):
    """A function that solves it on so many intervals of so many points, and gives the objective."""
    problem = _shuttle() if case == "shuttle" else importlib.import_module(f"yapss.examples.{EXAMPLES[case]}").setup()
    segments, points = mesh
    for phase in problem.mesh.phase:
        phase.collocation_points, phase.fraction = (points,) * segments, (1 / segments,) * segments
    if case != "thrust-deck":  # Its splines are SciPy's, so that example keeps its central differences.
        problem.derivatives.method = "auto"
    problem.derivatives.order = "second"
    problem.ipopt_options.print_level, problem.ipopt_options.sb = 0, "yes"
    return lambda: (np.degrees if case == "shuttle" else float)(abs(problem.solve().objective))


def coarsest(case, reference, tolerance):
    """The first mesh that comes within the tolerance, with its solver."""
    warnings.filterwarnings("ignore", "Ipopt did not converge")
    for mesh in MESHES:
        if abs((solve := solver(case, mesh))() - OWN_OPTIMA.get(case, reference)) <= tolerance:
            return mesh, solve
    raise RuntimeError(f"YAPSS does not reach the optimum of {case}.")
