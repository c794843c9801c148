"""This module *transcribes* a problem: it turns it into a nonlinear program with finitely many unknowns.

It flies the first guess to find what ends each phase and how large each quantity is. Then it chooses a *transcriber*,
which makes the program on any mesh: `Shooting` in fixed steps, or `Direct` through the adaptive integrator.
"""

from collections.abc import Mapping, Sequence
from typing import cast

import jax
import numpy as np

from jaxflight import limits
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import whole
from jaxflight.core.numerics import is_double
from jaxflight.optimization import endings, guess, options, verify
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.program import Program
from jaxflight.optimization.transcription.base import AbstractTranscriber, Tuning
from jaxflight.optimization.transcription.chart import Chart
from jaxflight.optimization.transcription.direct import Direct
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.optimization.transcription.outline import make_model, make_outline
from jaxflight.optimization.transcription.physics import Constants
from jaxflight.optimization.transcription.scaling import Scales, find_scales
from jaxflight.optimization.transcription.shooting import Shooting
from jaxflight.scenario import validation
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.scenario.solver import EULER_FORMS
from jaxflight.simulation.model import Model
from jaxflight.simulation.specialization import quantities_read

_SLOPE_SHARE = 0.1  # An objective in Python is taken to change by at least this share of the sum of its slopes.


def transcribe(
    scenario: Scenario, problem: Problem | None = None, *, knots: int | None = None, segments: int = 1
) -> Program:
    """Give the nonlinear program of a problem, for `jit`, `vmap` or a solver of your own.

    This itself cannot be traced: it flies the first guess, to find the scales and what ends each phase.

    Args:
        scenario: A scenario that flies. Its own values are the first guess.
        problem: What to optimize. Default: `scenario.optimize`, which is the `[optimize]` table of a file.
        knots: The number of knots that each control has. Each of several phases gets fewer. Default: 65.
        segments: A number above 1 asks for multiple shooting on a problem with no controls. Controls always have it.

    Returns:
        The program, as pure functions of scaled unknowns.

    Examples:
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> problem = jf.Problem(maximize="final.downrange", variables={"initial.flight_path_angle": {"min": 0.1}})
        >>> program = jf.transcribe(ball, problem)
        >>> program.guess.shape
        (1,)
    """
    problem = check_problem(scenario, problem)
    if problem.is_under_chance(Resolved(scenario)):
        raise InputError("a problem with a mean, a std or a probability has no such program. See `jf.uncertainty`.")
    knots, segments = check_mesh(problem, knots, segments, will_refine=False)
    resolved = Resolved(guess.with_variables_in_bounds(scenario, problem))
    flown = guess.fly_and_repair(verify.make_flyer(resolved, problem), resolved, problem).flown
    transcriber, iterate = prepare(resolved, problem, flown, knots, segments)
    tuning = choose_tuning(problem, on_first_mesh=False)
    iterate = transcriber.shorten_steps(iterate, tuning, options.FINE_STEP_ERROR)
    return Program(transcriber.transcribe(iterate, tuning))


def check_problem(scenario: Scenario, problem: Problem | None) -> Problem:
    """Give the problem, or else the scenario's own, once both have been found sound."""
    validation.check(scenario)
    problem = cast("Problem | None", scenario.optimize) if problem is None else problem
    if not isinstance(problem, Problem):
        raise InputError("there is nothing to optimize: add an [optimize] table to the scenario, or pass a Problem.")
    if not is_double():
        raise InputError('optimization needs double precision: call jax.config.update("jax_enable_x64", True) first.')
    problem.check(scenario)
    return problem


def most_knots(problem: Problem) -> int:
    """Give the most knots that each control may have."""
    return limits.KNOTS // max(1, len(problem.controls))


def has_room_for(transcriber: AbstractTranscriber, point_counts: Sequence[int]) -> bool:
    """Say whether the meshes of the phases may have so many points."""
    outline = transcriber.outline
    most_in_phase = options.MOST_KNOTS if outline.has_fixed_steps else options.MOST_ADAPTIVE_KNOTS
    intervals = sum(count - 1 for count, phase in zip(point_counts, outline.phases, strict=True) if phase.controls)
    return max(point_counts) <= most_in_phase and intervals < most_knots(transcriber.constants.problem)


def check_mesh(problem: Problem, knots: int | None, segments: int, will_refine: bool) -> tuple[int, int]:
    """Give the user's counts of knots and of segments. A mesh that will not be refined has more knots by default."""
    if knots is None:
        default = options.DEFAULT_KNOTS if will_refine else 2 * options.DEFAULT_KNOTS - 1
        knots = min(default, most_knots(problem))
    return whole("knots", knots, 3, most_knots(problem)), whole("segments", segments, 1, limits.SEGMENTS)


def choose_tuning(problem: Problem, on_first_mesh: bool) -> Tuning:
    if on_first_mesh:
        tuning = Tuning(options.FIRST_ROUNDING, options.FIRST_SMOOTHING, is_rough=True)
    else:
        tuning = Tuning(options.LATER_ROUNDING, options.LATER_SMOOTHING)
    if problem.objective is None and problem.running_cost is None:
        return tuning._replace(smoothing=options.SMOOTHING_WITHOUT_OBJECTIVE)
    return tuning


def prepare(
    resolved: Resolved,
    problem: Problem,
    flown: Flown,
    knots: int,
    segments: int,
    *,
    may_fix_steps: bool = True,
    forced_endings: Mapping[int, str] | None = None,
) -> tuple[AbstractTranscriber, Iterate]:
    """Give the transcriber and its first iterate, for a guess that has been flown."""
    chosen_endings = endings.choose_endings(resolved, problem, flown.flight, forced_endings or {})
    needs_fixed_steps = problem.running_cost is not None or segments > 1
    has_fixed_steps = (
        may_fix_steps
        and (needs_fixed_steps or bool(problem.controls))
        and endings.suits_fixed_steps(resolved, problem, chosen_endings)
        and not _reads_euler_parameters(resolved)
    )
    if needs_fixed_steps and not has_fixed_steps:
        raise InputError(
            "optimize: a running cost and multiple shooting need fixed steps, which cannot fly a closed-loop law, "
            "a condition in Python, a component's boundaries or updates, a released body, or the burnout of several "
            "tanks, and which have no Euler parameters."
        )

    outline = make_outline(resolved, problem, chosen_endings, flown, has_fixed_steps)
    model = make_model(resolved.scenario, problem, outline)
    chart = Chart.around(np.asarray(flown.flight["trajectory.position"]), float(flown.scenario.planet.radius))
    objective = 0.0 if outline.objective is None else np.nan_to_num(flown(outline.objective), posinf=0, neginf=0)
    constants = Constants(model, problem, chart, np.float64(objective))

    # The scales come from the nodes, which only a transcriber can fly.
    no_scales = Scales(objective=1.0, rows={}, inputs={}, levels=np.zeros(0), nodes=np.zeros(0), time=1.0)
    transcriber = (Shooting if has_fixed_steps else Direct)(outline, constants, no_scales)
    iterate = guess.first_iterate(outline, problem, flown, knots, from_rest=model.plan.may_start_at_rest)
    iterate = transcriber.fly(transcriber.clip_to_bounds(iterate))
    transcriber = transcriber.with_scales(find_scales(outline, problem, resolved, flown, iterate))
    if callable(problem.objective) or problem.running_cost is not None:
        transcriber = _with_measured_objective_scale(transcriber, iterate)
    return transcriber, iterate


def _reads_euler_parameters(resolved: Resolved) -> bool:
    """Say whether a user's model needs Euler parameters, which the Cartesian state of the fixed steps lacks."""
    scenario = resolved.scenario
    if scenario.solver.parameterization not in EULER_FORMS:
        return False
    if not {"q_A", "q_B", "sigma"} & quantities_read(resolved):
        return False
    try:
        # The test is whether the flight can be traced without them.
        model = Model.of(scenario.replace({"solver.parameterization": "cartesian"}), [])
        jax.eval_shape(lambda: model.fly().ok)
    except (InputError, TypeError, AttributeError):
        return True
    return False


def _with_measured_objective_scale(transcriber: AbstractTranscriber, iterate: Iterate) -> AbstractTranscriber:
    """Take an objective in Python to be as large as its value at the guess, or as its change nearby."""
    program = transcriber.transcribe(iterate, Tuning(rounding=0.0, smoothing=0.0))
    nlp, scales = program.nlp, transcriber.scales
    slopes = np.asarray(nlp.jacobian_entries(program.x))[nlp.jacobian.rows == 0] * scales.objective
    value = float(nlp.evaluate(program.x).objective)
    scale = np.nanmax([abs(value), _SLOPE_SHARE * abs(slopes).sum(), 0.0]) or 1.0
    return transcriber.with_scales(scales._replace(objective=float(scale)))
