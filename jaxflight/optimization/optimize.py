"""`optimize`: the whole way from a scenario to a checked optimum."""

from collections.abc import Callable

import jax
import numpy as np
import optax

from jaxflight import limits
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import replace, whole
from jaxflight.optimization import guess, lagrangian, mesh, transcribe
from jaxflight.optimization.lagrangian import Solution
from jaxflight.optimization.optimum import Optimum, optimum_of
from jaxflight.optimization.outlining import steerable
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.program import Program, Unknowns
from jaxflight.optimization.search import Candidate, Progress, Search, Settings
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.excursions import warn_of_excursions

SOLVERS = {"auto": ("optax", "sqp"), "optax": ("optax",), "sqp": ("sqp",)}
# How far a start lies from the guess, in scaled unknowns. Even the first moves a little, in case the guess is a saddle.
_FIRST_NUDGE, _LATER_NUDGE = 1e-3, 0.5
# Further starts after a failure, in a problem with no controls, where they are cheap.
_RETRIES = 4


def optimize(
    scenario: Scenario,
    problem: Problem | None = None,
    *,
    solver: str = "auto",
    optimizer: optax.GradientTransformation | None = None,
    knots: int | None = None,
    segments: int = 1,
    refine: float | None = 1e-4,
    tolerance: float = 1e-6,
    starts: int = 1,
    seed: int = 0,
    warm_start: Optimum | None = None,
    max_rounds: int = 300,
    progress: Callable[[Progress], None] | None = None,
) -> Optimum:
    """Find a local optimum from the scenario's own values, and check it on an adaptive flight.

    A failure is a result whose `status` names the cause. So is Ctrl-C, once there is an iterate to keep.

    Args:
        problem: default: `scenario.optimize`.
        solver: "optax" for the augmented Lagrangian, "sqp" for SciPy's, or "auto" for one and then the other.
        optimizer: any Optax optimizer, for the augmented Lagrangian. Default: L-BFGS.
        knots: of each control at first, and fewer in each of several phases. Default: 65 or 129.
        segments: in each phase. More than one is multiple shooting.
        refine: knots are moved and doubled until the scaled objective is estimated to be this close. None: never.
        tolerance: the scaled violation that the adaptive flight may show.
        starts: the guess and then random ones near it, drawn from `seed`. The best answer is kept.
        warm_start: an answer to the same problem with other numbers, whose mesh, scales and multipliers carry over.
        max_rounds: of a solver on one mesh.
        progress: called after each round.
    """
    problem = transcribe.checked_problem(scenario, problem)
    knots, segments = transcribe.checked_mesh(scenario, problem, knots, segments)
    if solver not in SOLVERS:
        raise InputError(f"solver = {solver!r} is not a choice. {suggestion(str(solver), SOLVERS)}")
    for name, value in [("tolerance", tolerance), ("refine", 1.0 if refine is None else refine)]:
        if isinstance(value, bool) or not isinstance(value, int | float) or not 1e-7 <= value < np.inf:
            raise InputError(f"{name} must be a number of at least 1e-7, not {value!r}.")
    starts, seed = whole("starts", starts, 1, limits.STARTS), whole("seed", seed, 0, 2**32 - 1)
    max_rounds = whole("max_rounds", max_rounds, 1, 2**31 - 1)
    if optimizer is not None:
        lagrangian.check(optimizer)
    solvers = ("optax",) if solver == "auto" and optimizer is not None else SOLVERS[solver]
    settings = Settings(solvers, optimizer, refine if warm_start is None else None, tolerance, max_rounds, progress)
    search, interrupted = Search(replace(scenario, optimize=problem), settings), False
    try:
        if warm_start is None:
            _from_guess(search, problem, knots, segments, starts, seed)
        else:
            _from_answer(search, problem, warm_start)
        search.backtrack()
    except KeyboardInterrupt:
        if search.latest is None:
            raise
        search.checked(*search.latest)
        interrupted = True
    optimum = optimum_of(search.scenario, search.best(), search.history, tolerance, interrupted)
    warn_of_excursions(optimum.scenario, optimum.flight)
    return optimum


def _from_guess(search: Search, problem: Problem, knots: int, segments: int, starts: int, seed: int) -> None:
    scenario = guess.within_bounds(search.scenario, problem)
    program = transcribe.build(scenario, problem, guess.fly_guess(scenario, problem), knots, segments)
    for i in range(starts + (0 if problem.controls else _RETRIES)):
        if i >= starts and search.succeeds(search.best()):
            break
        _run(search, program, mesh.nudged(program, _LATER_NUDGE if i else _FIRST_NUDGE, seed + i))
    if not program.outline.stepped:
        return
    if search.best().check.violation > 1e-3 and "optax" in search.settings.solvers:
        _run(search, program, mesh.nudged(program, _FIRST_NUDGE, seed), lagrangian.begin_gently)
    best = search.best()
    answer = best.program.applied(search.scenario, best.check.parts, best.check.lengths)
    if ending := _rival_ending(best):
        rival = transcribe.build(answer, problem, best.check.flight, knots, segments, forced=ending)
        _run(search, rival, rival.guess)
    only_steps_agree = best.solution.violation < 1e-5 and best.check.violation > search.settings.tolerance
    if only_steps_agree and not search.succeeds(search.best()) and problem.running_cost is None:
        adaptive = transcribe.build(answer, problem, best.check.flight, knots, 1, stepped=False)
        _run(search, adaptive, adaptive.guess)


def _run(search: Search, program: Program, x: Unknowns, begin: Callable[..., Solution] = lagrangian.begin) -> None:
    program = mesh.joined(replace(program, guess=x, coarse=np.asarray(search.settings.refine is not None)))
    search.run(program, begin(program, x))


def _rival_ending(candidate: Candidate) -> dict[int, str]:
    """A phase that presses on another of its endings may do better to end by that one."""
    outline, forces = candidate.program.outline, candidate.solution.multipliers
    for row, at in zip(outline.rows, outline.slices, strict=True):
        span = outline.spans[row.phase]
        is_rival = row.kind in ("clear", "deadline") and row.key != span.ending and forces[at][-1] > 1e-4
        ends_flight = row.key == "ground" or row.key.startswith("stop.")
        is_varied = not span.free and any(name.endswith(span.ending) for name in candidate.program.problem.variables)
        if is_rival and not is_varied and (not ends_flight or row.phase == len(outline.spans) - 1):
            return {row.phase: row.key}
    return {}


def _from_answer(search: Search, problem: Problem, earlier: Optimum) -> None:
    if not isinstance(earlier, Optimum):
        raise InputError(f"warm_start takes an earlier Optimum, not {type(earlier).__name__}.")
    program, outline = earlier.program, earlier.program.outline
    phases = [[phase.name for phase in each.phases] for each in (search.scenario, earlier.scenario)]
    if jax.tree.structure(problem) != jax.tree.structure(program.problem) or phases[0] != phases[1]:
        raise InputError("warm_start must answer a problem with the same phases, objective, unknowns and constraints.")
    model = steerable(search.scenario, problem, outline.spans, outline.stepped)
    if model.plan.may_rest != outline.plan.may_rest:
        raise InputError("warm_start must start at rest if this scenario does, and only then.")
    program = replace(program, scenario=model.scenario, problem=problem, shifts=np.zeros_like(program.shifts))
    x = np.clip(earlier.solution.x, *map(np.asarray, program.bounds))
    search.run(program, lagrangian.begin(program, x, earlier.solution.multipliers, 1e-6))
