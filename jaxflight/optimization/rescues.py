"""This module holds what `optimize` tries when its first start is hard or fails, in the order of trying.

A *start* is a guess from which the program is solved roughly. To *follow* one is to refine and check its answer. An
*elastic* program may miss the user's constraints, at a cost.
"""

import dataclasses
import itertools
from collections.abc import Mapping

from jaxflight.core.inputs import replace
from jaxflight.optimization import options, transcribe
from jaxflight.optimization.endings import ends_flight, input_of_level
from jaxflight.optimization.nlp.program import INFEASIBLE
from jaxflight.optimization.outputs import Flown
from jaxflight.optimization.starts import Starts
from jaxflight.optimization.transcription import mesh


def try_more_starts(starts: Starts) -> None:
    """Try further starts if the first was hard, since the program is then likely to have several optima."""
    first = starts.attempts[0]
    if first.solution.converged and first.rounds <= starts.solver.usual_rounds:
        return
    if first.solution.converged and starts.has_free_length:
        # These are cheap, and a guess that loops once too often is the commonest way to a poor optimum.
        shorter = list(starts.attempt_listed_starts(options.SHORTER_STARTS))
        if all(attempt.solution.converged for attempt in shorter) and starts.is_best_confirmed:
            return
    if starts.search.settings.refine is not None:
        # A finer mesh tells the optima apart better.
        phases = starts.guess.phases
        meshes = [mesh.halve_intervals(phase.mesh) if phase.has_controls else phase.mesh for phase in phases]
        starts.guess = starts.transcriber.remesh(starts.guess, meshes)
    attempts = itertools.chain(starts.attempt_listed_starts(options.FURTHER_STARTS), starts.attempt_random_starts())
    for count, _ in enumerate(itertools.islice(attempts, options.MOST_FURTHER_STARTS), start=1):
        if count >= options.LEAST_FURTHER_STARTS and starts.is_best_confirmed:
            return


def try_elastic_constraints(starts: Starts) -> None:
    """Come as near to the stated constraints as a true flight can, if no start has converged.

    If that is all the way, the search goes on from there. If it is not, that flight shows which of them is to blame.
    """
    search = starts.search
    if starts.best.solution.converged or not (starts.has_fixed_steps and search.problem.constraints):
        return
    program, solution, _ = starts.attempt(starts.guess, is_elastic=True)
    search.add_candidate(program, replace(solution, status=INFEASIBLE))
    if program.largest_slack(solution.x) < options.GROSS_STEP_ERROR:
        starts.attempt(program.iterate_at(solution.x))


def try_adaptive_flight(starts: Starts) -> None:
    """Solve a near failure again through the adaptive flight.

    Fixed steps can fail on a state that flips, as a rocket's axis does at the top of a vertical shot.
    """
    search = starts.search
    if search.has_succeeded or not starts.has_fixed_steps or search.problem.running_cost:
        return
    best = search.best_candidate()
    if best.check.violation < options.GROSS_STEP_ERROR:
        _solve_again(starts, best.check.flown, segments=1, may_fix_steps=False)


def try_rival_ending(starts: Starts) -> None:
    """Solve again with another event as the end of a phase, if keeping off that event holds the optimum back."""
    search = starts.search
    best = search.best_candidate()
    outline = best.transcription.transcriber.outline
    for row, phase_index, constraints, _ in best.transcription.groups:
        multiplier_at_end = best.solution.multipliers[constraints[-1]]
        # These two kinds of constraint keep a phase from meeting an event that is not to end it.
        if row.kind not in ("clear", "deadline") or multiplier_at_end < options.RIVAL_MULTIPLIER:
            continue
        ending = outline.phases[phase_index].ending
        level_input = input_of_level(search.resolved.phases[phase_index], ending.name)
        has_varied_time = ending.is_timed and level_input in outline.variables
        would_skip_phases = ends_flight(row.key) and phase_index < len(outline.phases) - 1
        if row.key != ending.name and not has_varied_time and not would_skip_phases:
            _solve_again(starts, best.check.flown, starts.segments, forced_endings={phase_index: row.key})
            return


def try_keeping_near_guess(starts: Starts) -> None:
    """Solve from a feasible guess without first straying from it, if nothing as good has been found."""
    search = starts.search
    guess = search.feasible_guess
    if guess is None or (search.has_succeeded and search.answer() is not guess):
        return
    knots = 2 * starts.knots - 1 if search.settings.refine is not None else starts.knots
    transcriber, iterate = transcribe.prepare(
        search.resolved, search.problem, guess.check.flown, knots, starts.segments
    )
    tuning = transcribe.choose_tuning(search.problem, on_first_mesh=False)
    program = search.make_program(transcriber, iterate, tuning, {})
    program, solution = search.solve(starts.solver, program, warm_start=True)
    search.follow(starts.solver, program, solution, on_first_mesh=False)


def _solve_again(
    starts: Starts,
    answer: Flown,
    segments: int,
    may_fix_steps: bool = True,
    forced_endings: Mapping[int, str] | None = None,
) -> None:
    """Transcribe the problem in another way, with an answer as its guess, and follow that to its end."""
    search = starts.search
    transcriber, guess = transcribe.prepare(
        search.resolved,
        search.problem,
        answer,
        starts.knots,
        segments,
        may_fix_steps=may_fix_steps,
        forced_endings=forced_endings,
    )
    new_starts = dataclasses.replace(starts, transcriber=transcriber, guess=guess, attempts=[])
    new_starts.follow(new_starts.attempt(guess))


# These are tried before the best start is followed to its end, and after.
BEFORE = (try_more_starts, try_elastic_constraints)
AFTER = (try_keeping_near_guess, try_adaptive_flight, try_rival_ending)
