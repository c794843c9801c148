"""`optimize`: the whole way from a scenario to a checked optimum."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxflight import limits, native
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import replace, whole
from jaxflight.optimization import cautions, feasible_guess, guess, options, rescues, transcribe
from jaxflight.optimization.nlp import ipopt_library
from jaxflight.optimization.nlp.ipopt import Ipopt
from jaxflight.optimization.nlp.program import stalled_at
from jaxflight.optimization.nlp.sqp import Sqp
from jaxflight.optimization.optimum import Optimum, Solve, make_optimum
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.search import Candidate, OutOfTime, Progress, Search, Settings
from jaxflight.optimization.starts import SolverChoice, Starts
from jaxflight.optimization.transcription.base import AbstractTranscriber
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.optimization.transcription.outline import make_model
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.excursions import warn_of_excursions

if TYPE_CHECKING:
    import optax

SOLVERS = ("auto", "ipopt", "optax", "sqp")
_LEAST_SETTING = 1e-7


def optimize(
    scenario: Scenario,
    problem: Problem | None = None,
    *,
    solver: str = "auto",
    optimizer: "optax.GradientTransformation | None" = None,
    knots: int | None = None,
    segments: int = 1,
    refine: float | None = 1e-4,
    tolerance: float = 1e-6,
    starts: int = 1,
    seed: int = 0,
    warm_start: Optimum | None = None,
    max_rounds: int = 300,
    time_limit: float | None = 600.0,
    progress: Callable[[Progress], None] | None = None,
    samples: int | None = None,
) -> Optimum:
    """Find a local optimum from the scenario's own values, and check it on an adaptive flight.

    It needs double precision. A problem with a mean, a standard deviation or a probability is solved over the
    scenario's dispersions, and checked on fresh samples of them.

    Args:
        scenario: A scenario that flies. Its own values are the first guess.
        problem: What to optimize. Default: `scenario.optimize`, which is the `[optimize]` table of a file.
        solver: "ipopt", "optax" for the augmented Lagrangian, "sqp" for SciPy's, or "auto" for the one that suits.
        optimizer: Any Optax optimizer, for the augmented Lagrangian. Default: L-BFGS.
        knots: The number of knots that each control has at first. Each of several phases gets fewer. Default: 33, or 65
            with no refinement, or 17 under chance.
        segments: A number above 1 asks for multiple shooting on a problem with no controls. Controls always have it.
        refine: Knots are moved and doubled until the error of the scaled objective is estimated to be this small. With
            None, the mesh stays as it is.
        tolerance: The scaled violation of a constraint that the adaptive flight may show.
        starts: The number of starts: the guess, and then random ones near it. The best answer is kept.
        seed: The seed from which the random starts are drawn, and any samples.
        warm_start: An answer to the same problem with other numbers, whose mesh and scales carry over.
        max_rounds: The most rounds that a solver may take on one mesh. Three of IPOPT's iterations count as one.
        time_limit: The seconds allowed for each of the `starts`, or None for no limit. The best iterate by then is
            checked and kept.
        progress: A function that is called after each round, with the `Progress` of that round.
        samples: Under chance, the flights on which the answer is worked out. It is checked on twice as many fresh ones.
            Default: 65,536, or more for a probability above 0.998.

    Returns:
        The answer, in SI units and radians. A failure is a result whose `status` names the cause. So is Ctrl-C, once
        there is an iterate to keep.

    Examples:
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> problem = jf.Problem(maximize="final.downrange", variables={"initial.flight_path_angle": {"min": 0.1}})
        >>> optimum = jf.optimize(ball, problem)
        >>> angle = np.degrees(optimum.variables["initial.flight_path_angle"])
        >>> print(optimum.status, f"{optimum.objective:.0f} m at {angle:.0f} deg")
        ok 6168 m at 45 deg
    """
    started_at = time.monotonic()
    problem = transcribe.check_problem(scenario, problem)
    is_under_chance = problem.is_under_chance(Resolved(scenario))
    given_knots = knots
    knots, segments = transcribe.check_mesh(problem, knots, segments, will_refine=refine is not None)
    _check_setting("tolerance", tolerance)
    for name, value in {"refine": refine, "time_limit": time_limit}.items():
        if value is not None:
            _check_setting(name, value)
    starts = whole("starts", starts, 1, limits.STARTS)
    seed = whole("seed", seed, 0, 2**32 - 1)
    choose_solver = _make_solver_choice(solver, optimizer, whole("max_rounds", max_rounds, 1, 2**31 - 1))
    if not isinstance(warm_start, Optimum | None):
        raise InputError(f"warm_start takes an earlier Optimum, not {type(warm_start).__name__}.")
    if samples is not None and not is_under_chance:
        raise InputError("samples is for a problem with a mean, a std or a probability, and this has none.")
    if segments > 1 and is_under_chance:
        raise InputError("a problem under chance flies whole samples, so it takes no segments.")

    deadline = np.inf if time_limit is None else started_at + starts * time_limit
    settings = Settings(refine if warm_start is None else None, tolerance, deadline, progress, started_at)
    resolved = Resolved(guess.with_variables_in_bounds(replace(scenario, optimize=problem), problem))
    cautions.warn_of_problem(resolved, problem)
    # Each round waits for a few hundred short integrations, which an accelerator would only slow down.
    with native.on_cpu():
        if is_under_chance:
            from jaxflight.optimization.chance.optimize import optimize_under_chance

            optimum = optimize_under_chance(
                resolved, problem, choose_solver(False), settings, given_knots, samples, starts, seed, warm_start
            )
        else:
            search = Search(resolved, problem, settings)
            optimum = _optimize_nominal(search, choose_solver, knots, segments, starts, seed, warm_start)
    warn_of_excursions(optimum.scenario, optimum.flight)
    return optimum


def _optimize_nominal(
    search: Search,
    choose_solver: SolverChoice,
    knots: int,
    segments: int,
    starts: int,
    seed: int,
    warm_start: Optimum | None,
) -> Optimum:
    failure = None
    try:
        if warm_start is None:
            first_knots = search.settings.first_knots(knots)
            failure = _search_from_guess(search, choose_solver, first_knots, segments, starts, seed)
        else:
            _search_from_answer(search, choose_solver, warm_start)
    except (KeyboardInterrupt, OutOfTime) as stop:
        if search.best_iterate is None:
            raise
        search.add_candidate(*search.best_iterate)
        failure = search.settings.describe_stop(stop)
    return make_optimum(search, failure)


def _check_setting(name: str, value: object) -> None:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (is_number and _LEAST_SETTING <= value < np.inf):  # pyright: ignore
        raise InputError(f"{name} must be a number of at least 1e-7, not {value!r}.")


def _make_solver_choice(name: str, optimizer: "optax.GradientTransformation | None", max_rounds: int) -> SolverChoice:
    """Give the solver that the user has asked for. With "auto", a program with no second derivatives goes to SQP."""
    if name not in SOLVERS:
        raise InputError(f"solver = {name!r} is not a choice. {suggestion(str(name), SOLVERS)}")
    if optimizer is not None:
        from jaxflight.optimization.nlp import descent

        descent.check_usable(optimizer)
        if name == "auto":
            name = "optax"

    sqp = Sqp(max_rounds=max_rounds)
    if name == "sqp":
        solver = sqp
    elif name == "optax" or (name == "auto" and not ipopt_library.is_available()):
        from jaxflight.optimization.nlp.lagrangian import AugmentedLagrangian

        solver = AugmentedLagrangian(optimizer=optimizer, max_rounds=max_rounds)
    else:
        ipopt_library.library()  # This raises at once if IPOPT cannot be loaded.
        solver = Ipopt(max_rounds=max_rounds)
    return lambda has_hessian: sqp if name == "auto" and not has_hessian else solver


def _search_from_guess(
    search: Search, choose_solver: SolverChoice, knots: int, segments: int, start_count: int, seed: int
) -> str | None:
    """Search from the scenario's own values. Give the trouble with those, if that is why there is no optimum."""
    resolved, problem = search.resolved, search.problem
    flown, crash, flies = guess.fly_and_repair(search.fly, resolved, problem)
    transcriber, iterate = transcribe.prepare(resolved, problem, flown, knots, segments)
    if crash is None:
        _keep_guess_if_feasible(search, transcriber, iterate, flown)
    # A guess that does not fly may still do so at other values of the variables.
    if flies or problem.variables:
        starts = Starts(search, choose_solver, transcriber, iterate, knots, segments, np.random.default_rng(seed))
        _run_starts(starts, start_count)
    else:
        program = transcriber.transcribe(iterate, transcribe.choose_tuning(problem, on_first_mesh=True))
        search.add_candidate(program, stalled_at(program.nlp, program.x))
    return f"bad_guess: {crash}. Give one that flies" if crash and not search.has_succeeded else None


def _keep_guess_if_feasible(search: Search, transcriber: AbstractTranscriber, iterate: Iterate, flown: Flown) -> None:
    check = feasible_guess.check_guess(search.resolved, transcriber, flown, search.settings.tolerance)
    if check is not None:
        program = transcriber.transcribe(iterate, transcribe.choose_tuning(search.problem, on_first_mesh=True))
        search.feasible_guess = Candidate(program, stalled_at(program.nlp, program.x), check, is_guess=True)


def _run_starts(starts: Starts, count: int) -> None:
    starts.attempt(starts.nudge_guess(options.SMALL_NUDGE))
    random_attempts = starts.attempt_random_starts()
    for _ in range(count - 1):
        next(random_attempts)
    for rescue in rescues.BEFORE:
        rescue(starts)
    starts.follow(starts.best)
    for rescue in rescues.AFTER:
        rescue(starts)

    search = starts.search
    if not search.has_succeeded and search.best_iterate is not None:
        search.add_candidate(*search.best_iterate)


def _search_from_answer(search: Search, choose_solver: SolverChoice, earlier: Optimum) -> None:
    """Search from an earlier answer, and keep the structure of its program, its scales and its mesh."""
    if not isinstance(earlier.solve, Solve):
        raise InputError("warm_start is an optimum under chance. To start from it, optimize its `scenario`.")
    old = earlier.solve.transcriber
    scenario, problem = search.resolved.scenario, search.problem
    has_same_phases = [phase.name for phase in scenario.phases] == [phase.name for phase in earlier.scenario.phases]
    if jax.tree.structure(problem) != jax.tree.structure(old.constants.problem) or not has_same_phases:
        raise InputError("warm_start must answer a problem with the same phases, objective, unknowns and constraints.")
    model = make_model(scenario, problem, old.outline)
    if model.plan.may_start_at_rest != old.constants.model.plan.may_start_at_rest:
        raise InputError("warm_start must start at rest if this scenario does, and only then.")

    transcriber = type(old)(old.outline, old.constants._replace(model=model, problem=problem), old.scales)
    iterate = transcriber.clip_to_bounds(earlier.solve.answer)
    transcriber.check_warm_start(iterate)
    tuning = transcribe.choose_tuning(problem, on_first_mesh=False)._replace(jumps=earlier.solve.tuning.jumps)
    first_program = search.make_program(transcriber, iterate, tuning, {})
    solver = choose_solver(old.outline.has_fixed_steps)
    # If the new numbers are too far from the old for a warm start, a cold one may still get there.
    for warm_start in (True, False):
        if not search.has_succeeded:
            program, solution = search.solve(solver, first_program, warm_start)
            search.follow(solver, program, solution, on_first_mesh=False)
