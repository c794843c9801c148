"""From one start to a checked answer: solve, refine the mesh, close the error of the steps, and fly again.

A *transcription*, or program, is the nonlinear program on one mesh. It flies in fixed steps, with the corners of tables
rounded. Its *true* rows are its cost and constraints with far shorter steps and sharp corners. To *correct* it is to
offset each constraint to its true value, and to *polish* an answer is to move it the least that meets the true
constraints. The *margins* say how far each phase keeps off the events that are not to end it.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxflight.core.inputs import replace
from jaxflight.optimization import aids, endings, options, verify
from jaxflight.optimization.nlp import newton
from jaxflight.optimization.nlp.program import RUNNING, STALLED, Solution
from jaxflight.optimization.nlp.solver import AbstractSolver
from jaxflight.optimization.problem import Problem
from jaxflight.optimization.transcribe import choose_tuning, has_room_for
from jaxflight.optimization.transcription import mesh
from jaxflight.optimization.transcription.base import AbstractTranscriber, Margins, Transcription, Tuning
from jaxflight.optimization.transcription.iterate import Iterate
from jaxflight.scenario.resolved import Resolved

_LEAST_PHASE_LENGTH = 1e-3  # s


class Progress(NamedTuple):
    """One round of a solver.

    Attributes:
        solver: The name of the solver.
        knots: The number of knots of the mesh.
        steps: The number of steps that the solver has taken.
        objective: The value of the objective, in SI units or radians.
        violation: The worst miss of a constraint, as a fraction of its scale.
    """

    solver: str
    knots: int
    steps: int
    objective: float
    violation: float


@dataclasses.dataclass(frozen=True)
class Settings:
    """The arguments of `optimize` that a search needs. Its times are on the clock of `time.monotonic`."""

    refine: float | None
    tolerance: float
    deadline: float
    progress: Callable[[Progress], None] | None
    started_at: float = 0.0

    def first_knots(self, knots: int) -> int:
        """Give the knots of the first solve. If it is refined, it is a rough one on half the intervals."""
        return knots if self.refine is None else max(knots // 2 + 1, 3)

    def describe_stop(self, stop: "OutOfTime | KeyboardInterrupt") -> str:
        """Give the start of the status of a search that has been cut short."""
        if isinstance(stop, OutOfTime):
            return f"time_limit: stopped after {time.monotonic() - self.started_at:.0f} s"
        return "interrupted: stopped by Ctrl-C"


class OutOfTime(Exception):
    """The deadline has passed."""


class Candidate(NamedTuple):
    """An answer that has been flown.

    Attributes:
        transcription: The program that it answers.
        solution: Where the solver has ended in that.
        check: Its flight.
        mesh_change: The change of its scaled objective at the last refinement.
        is_guess: Whether that flight is the user's own guess, which the solver has not bettered.
        aid_cost: What the solver's aids may cost its scaled objective, if they could not be taken away.
    """

    transcription: Transcription
    solution: Solution
    check: verify.Check
    mesh_change: float = np.nan
    is_guess: bool = False
    aid_cost: float = 0.0


class Search:
    """The state of one call of `optimize`.

    It keeps every answer that it has checked as one of its `candidates`, and the `best_iterate` of any solver beside
    them, so that an interrupt loses nothing.
    """

    def __init__(self, resolved: Resolved, problem: Problem, settings: Settings):
        self.resolved = resolved
        self.problem = problem
        self.settings = settings
        self.fly = verify.make_flyer(resolved, problem)
        self.history: list[Progress] = []
        self.candidates: list[Candidate] = []
        self.feasible_guess: Candidate | None = None
        self.best_iterate: tuple[Transcription, Solution] | None = None

    def is_success(self, candidate: Candidate) -> bool:
        is_feasible = candidate.check.violation <= self.settings.tolerance
        return bool(candidate.solution.converged) and is_feasible and not candidate.check.disagreement

    def cost_of(self, candidate: Candidate) -> float:
        """Give the scaled objective of a candidate's flight, with the sign that makes less better."""
        return self.problem.sign * candidate.check.objective / candidate.transcription.transcriber.scales.objective

    @property
    def has_succeeded(self) -> bool:
        return any(map(self.is_success, self.candidates))

    def best_candidate(self) -> Candidate:
        """Give the best success, or else the best feasible answer, or else the one that is nearest to feasible."""

        def rank(candidate: Candidate) -> tuple[bool, float, float]:
            violation = max(candidate.check.violation, self.settings.tolerance)
            cost = np.nan_to_num(self.problem.sign * candidate.check.objective, nan=np.inf)
            return not self.is_success(candidate), violation, cost

        return min(self.candidates, key=rank)

    def answer(self) -> Candidate:
        """Give the best candidate, or the user's guess if that is feasible and better."""
        best = self.best_candidate()
        guess = self.feasible_guess
        if guess is None:
            return best
        if best.check.violation > self.settings.tolerance:
            return guess
        lead = self.problem.sign * (best.check.objective - guess.check.objective)
        if lead <= 0:
            return best
        # A guess that leads an optimum by no more than the error of its mesh is that very optimum.
        mesh_error = options.SAME_OPTIMUM * aids.size_of_cost(self.cost_of(best))
        is_same_optimum = lead <= mesh_error * best.transcription.transcriber.scales.objective
        has_same_phases = len(best.check.iterate.phases) == len(guess.check.iterate.phases)
        if self.is_success(best) and is_same_optimum and has_same_phases:
            return best._replace(check=guess.check, is_guess=True)
        return guess

    def add_candidate(self, transcription: Transcription, solution: Solution, mesh_change: float = np.nan) -> Candidate:
        """Fly an answer, and keep it."""
        check = verify.check_answer(self.fly, self.resolved, transcription, np.asarray(solution.x))
        self.candidates.append(Candidate(transcription, solution, check, mesh_change))
        return self.candidates[-1]

    def _record_round(self, solver_name: str, program: Transcription, solution: Solution, earlier_steps: int) -> None:
        def rank(solution: Solution) -> tuple[float, float]:
            return max(float(solution.violation), options.SMALL_MISS), self.problem.sign * float(solution.objective)

        if self.best_iterate is None or rank(solution) <= rank(self.best_iterate[1]):
            self.best_iterate = (program, replace(solution, status=RUNNING))
        progress = Progress(
            solver_name,
            knots=program.symbols.knot_count,
            steps=earlier_steps + int(solution.steps),
            objective=float(solution.objective),
            violation=float(solution.violation),
        )
        self.history.append(progress)
        if self.settings.progress is not None:
            self.settings.progress(progress)
        if time.monotonic() > self.settings.deadline:
            raise OutOfTime

    def make_program(
        self, transcriber: AbstractTranscriber, iterate: Iterate, tuning: Tuning, margins: Margins | None = None
    ) -> Transcription:
        """Transcribe an iterate in short enough steps. With `margins`, correct that to the true flight near it."""
        tuning = tuning._replace(shortfall=options.SHORTFALL_SHARE * self.settings.tolerance)
        program = transcriber.transcribe(transcriber.shorten_steps(iterate, tuning, tuning.step_error), tuning)
        if margins is None or not transcriber.outline.has_fixed_steps:
            return program
        return program.correct_at(program.x, margins)

    def solve(
        self, solver: AbstractSolver, program: Transcription, warm_start: bool, most_rounds: float = np.inf
    ) -> tuple[Transcription, Solution]:
        """Solve a program. A solve that finds its steps too long is taken up again with shorter ones."""
        last_round = len(self.history) + most_rounds

        def observe(solution: Solution) -> bool:
            self._record_round(solver.name, program, solution, earlier_steps)
            return len(self.history) < last_round and not _needs_shorter_steps(solver, program, solution)

        while True:
            earlier_steps = self.history[-1].steps if self.history else 0
            solution = solver.solve(program.nlp, program.x, warm_start, observe)
            if solution.status != RUNNING or len(self.history) >= last_round:
                return program, solution
            tuning = program.tuning
            if _is_circling(solver, solution):
                tuning = tuning._replace(step_error=options.SMOOTH_STEP_ERROR)
                warm_start = True
            # Between the samples of an iterate that is far from feasible, its paths may do anything.
            margins = program.margins if _is_nearly_solved(solution) else None
            program = self.make_program(program.transcriber, program.iterate_at(solution.x), tuning, margins)

    def follow(
        self, solver: AbstractSolver, program: Transcription, solution: Solution, on_first_mesh: bool = True
    ) -> None:
        """Go from a first solution to a checked answer, which joins the candidates."""
        if solution.status == RUNNING:
            program, solution = self.solve(solver, program.starting_at(solution.x), warm_start=False)
        program, solution, mesh_change = self._refine(solver, program, solution, on_first_mesh)
        margins: dict[tuple[str, int], float] = {}
        candidate = self._finish(solver, program, solution, margins, mesh_change)
        if self.is_success(candidate):
            self._take_away_aids(solver, candidate, margins)

    def _finish(
        self,
        solver: AbstractSolver,
        program: Transcription,
        solution: Solution,
        margins: dict[tuple[str, int], float],
        mesh_change: float,
        most_rounds: float = np.inf,
    ) -> Candidate:
        """Correct and solve on one mesh until the answer flies as the solver meant, and give the last one flown."""
        stalls = 0
        for _ in range(options.MOST_PASSES):
            stalls += not solution.converged
            if stalls > options.MOST_STALLS or not _is_nearly_solved(solution):
                break
            next_program = self._finish_or_correct(program, solution, margins, mesh_change)
            if next_program is None:
                return self.candidates[-1]
            program, solution = self.solve(solver, next_program, warm_start=True, most_rounds=most_rounds)
        polished = _is_nearly_solved(solution) and self._polish_and_fly(program, solution, margins, mesh_change)
        return polished or self.add_candidate(program, solution, mesh_change)

    def _take_away_aids(self, solver: AbstractSolver, answer: Candidate, margins: dict[tuple[str, int], float]) -> None:
        """Solve again with ever lighter aids, until they cost next to nothing. A failure is retried more gently."""
        solver = dataclasses.replace(solver, exacting=True)
        most_rounds = options.AID_ROUNDS_FACTOR * solver.usual_rounds
        other_candidates = [candidate for candidate in self.candidates if candidate is not answer]
        lightening = aids.Lightening(may_remesh=self.settings.refine is not None)
        for _ in range(options.MOST_AID_PASSES):
            lighter = lightening.propose(answer.transcription, answer.solution, answer.check)
            if lighter is None:
                return
            iterate, tuning = lighter
            new_margins = dict(margins)  # A pass that fails must not leave them wider.
            program = self.make_program(answer.transcription.transcriber, iterate, tuning, new_margins)
            program, solution = self.solve(solver, program, warm_start=True, most_rounds=most_rounds)
            new = self._finish(solver, program, solution, new_margins, answer.mesh_change, most_rounds)

            if self.is_success(new):
                gain = self.cost_of(answer) - self.cost_of(new)
                if gain < -options.LOSS_SHARE * aids.allowed_cost(self.cost_of(answer)):
                    return
                lightening.note_success(answer.transcription.tuning, answer.check.iterate, gain, self.cost_of(new))
                answer = new
                margins = new_margins
            elif not lightening.note_failure(tuning):
                break
            self.candidates = [*other_candidates, answer]
        aid_cost = aids.total_price(answer.transcription, answer.solution, answer.check.iterate)
        self.candidates = [*other_candidates, answer._replace(aid_cost=aid_cost)]

    def _finish_or_correct(
        self, program: Transcription, solution: Solution, margins: dict[tuple[str, int], float], mesh_change: float
    ) -> Transcription | None:
        """Give a truer program to solve next, or None if a solution has become a checked answer or is past help.

        The margin off an event that the flight has met by mistake is widened in place.
        """
        tuning = program.tuning
        true_violation = program.nlp.violation(program.evaluate_truly(solution.x, margins).rows)
        if solution.converged and true_violation <= options.SMALL_MISS:
            candidate = self._polish_and_fly(program, solution, margins, mesh_change)
            if candidate is None:
                return program.correct_at(solution.x, margins)
            if self.is_success(candidate):
                return None
            # Shorter steps can mend only a flight that ends at about the right time.
            expected_end = candidate.check.iterate.lengths.sum()
            if abs(candidate.check.flight.final.time - expected_end) < options.NEAR_END_SHARE * expected_end:
                tuning = tuning.with_finer_truth()
            if not candidate.check.disagreement:
                if candidate.check.violation > 10 * options.SMALL_MISS and tuning == program.tuning:
                    return None
                corrected = dataclasses.replace(program, tuning=tuning).correct_at(solution.x, margins)
                return corrected.with_tighter_limits(candidate.check.corrections)
            if stray := candidate.check.stray_ending:
                margins[stray] = options.MARGIN_GROWTH * margins.get(stray, tuning.event_margin)
        return self.make_program(program.transcriber, program.iterate_at(solution.x), tuning, margins)

    def _refine(
        self, solver: AbstractSolver, program: Transcription, solution: Solution, on_first_mesh: bool
    ) -> tuple[Transcription, Solution, float]:
        """Solve on finer meshes until the objective settles, and give its last change too."""
        transcriber = program.transcriber
        tolerance = self.settings.refine
        previous_cost = np.nan
        while _is_nearly_solved(solution):
            iterate = program.iterate_at(solution.x)
            cost = self._predict_true_cost(program, solution)
            change = abs(cost - previous_cost)
            is_fine_enough = tolerance is None or _has_settled(iterate, cost, change, tolerance)
            may_refine = (solution.converged or on_first_mesh) and _has_room_to_refine(transcriber, iterate)
            if may_refine and not is_fine_enough:
                iterate = transcriber.refine_mesh(self._stretch_to_flown_lengths(program, solution))
                previous_cost = cost
            elif on_first_mesh:
                # The first solve is only a rough one, so the same mesh is solved once more.
                tolerance = None
            else:
                return program, solution, float(change)
            tuning = choose_tuning(self.problem, on_first_mesh=False)._replace(step_error=program.tuning.step_error)
            program = self.make_program(transcriber, iterate, tuning, {})
            program, solution = self.solve(solver, program, warm_start=True)
            on_first_mesh = False
        return program, replace(solution, status=STALLED), np.nan

    def _predict_true_cost(self, program: Transcription, solution: Solution) -> float:
        """Give the scaled objective as the multipliers say it will be, once the true flight meets the constraints."""
        truly = program.evaluate_truly(solution.x, {})
        errors = np.nan_to_num(truly.rows - program.nlp.evaluate(solution.x).rows)[1:]
        cost = self.problem.sign * truly.objective / program.transcriber.scales.objective
        return float(cost + solution.multipliers[: len(errors)] @ errors)

    def _stretch_to_flown_lengths(self, program: Transcription, solution: Solution) -> Iterate:
        """Give the iterate, with knots that lie at fixed times spread over the time that each phase now takes."""
        iterate = program.iterate_at(solution.x)
        if program.transcriber.outline.has_fixed_steps:
            return iterate
        flight = self.add_candidate(program, replace(solution, status=RUNNING)).check.flight
        lengths = np.maximum(endings.phase_lengths(flight), _LEAST_PHASE_LENGTH)
        for index, (phase, length) in enumerate(zip(iterate.phases, lengths, strict=False)):
            knots = mesh.interpolate_knots(phase.mesh * phase.length, phase.knots, phase.mesh * length)
            iterate = iterate.with_phase(index, length=np.asarray(length), knots=knots)
        return iterate

    def _polish_and_fly(
        self, program: Transcription, solution: Solution, margins: Margins, mesh_change: float
    ) -> Candidate | None:
        """Polish a solution and fly it, and polish away what the flight then shows.

        Give None if the first polish falls short or costs too much, since the solver must then do its work.
        """
        x = np.asarray(solution.x)
        cost = program.evaluate_truly(x, margins).cost
        polish_tolerance = options.POLISHED_SHARE * self.settings.tolerance
        corrections = np.zeros(program.nlp.row_count)

        def flown_rows(x: np.ndarray) -> np.ndarray:
            """Give the true rows, with the corrections that the flights so far have shown."""
            return np.asarray(program.evaluate_truly(x, margins).rows) + corrections

        candidate = None
        for _ in range(options.MOST_POLISHES):
            x, violation = newton.polish(program.nlp, x, flown_rows, polish_tolerance)
            if violation > 10 * polish_tolerance or flown_rows(x)[0] - cost > options.SMALL_MISS:
                break
            candidate = self.add_candidate(program, replace(solution, x=x), mesh_change)
            check = candidate.check
            has_small_miss = self.settings.tolerance < check.violation < 10 * options.SMALL_MISS
            if check.disagreement or not has_small_miss:
                break
            corrections = np.where(check.corrections == 0, corrections, check.corrections)
        return candidate


def _is_circling(solver: AbstractSolver, solution: Solution) -> bool:
    """Say whether a solver has been long at work, and is so near to feasible that it should have finished."""
    is_late = solution.rounds >= options.CIRCLING_ROUNDS_FACTOR * solver.usual_rounds
    return bool(is_late and solution.violation < options.CIRCLING_VIOLATION and solver.penalty is None)


def _needs_shorter_steps(solver: AbstractSolver, program: Transcription, solution: Solution) -> bool:
    """Say, every few rounds, whether the error of the steps may be leading the solver astray."""
    if solution.rounds == 0 or solution.rounds % options.ROUNDS_PER_ERROR_CHECK:
        return False
    step_error = options.SMOOTH_STEP_ERROR if _is_circling(solver, solution) else program.tuning.step_error
    iterate = program.iterate_at(solution.x)
    shortened = program.transcriber.shorten_steps(iterate, program.tuning, options.GROSS_ERROR_FACTOR * step_error)
    return shortened is not iterate


def _is_nearly_solved(solution: Solution) -> bool:
    return bool(solution.converged or solution.violation < options.SMALL_MISS)


def _has_room_to_refine(transcriber: AbstractTranscriber, iterate: Iterate) -> bool:
    return iterate.knot_count > 0 and has_room_for(transcriber, [2 * len(phase.mesh) - 1 for phase in iterate.phases])


def _has_settled(iterate: Iterate, cost: float, change: float, tolerance: float) -> bool:
    """Say whether a mesh is fine enough, by the change of the cost from the mesh before."""
    # An error that goes as the square of the spacing is a third of its last change.
    is_small = change / 3 <= tolerance * aids.size_of_cost(cost)
    # Two meshes that are both far too coarse for the flight's own motion may agree by chance.
    stepped_phases = [phase for phase in iterate.phases if phase.has_controls and phase.substeps.size]
    return is_small and all(phase.substeps.mean() <= options.RESOLVING_SUBSTEPS for phase in stepped_phases)
