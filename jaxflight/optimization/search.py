"""From one guess to a checked answer: solve, fly again, refine the mesh, and close what the flight shows."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxflight import limits
from jaxflight.core.inputs import replace
from jaxflight.optimization import endings, lagrangian, mesh, sqp, verify
from jaxflight.optimization.lagrangian import CONVERGED, INFEASIBLE, RUNNING, STALLED, Solution
from jaxflight.optimization.program import Program, Unknowns, evaluate
from jaxflight.scenario.scenario import Scenario

_PASSES = 18
_MOST_SUBSTEPS = 64
# Fixed steps that differ more than this from the adaptive flight, on a constraint's scale, are split.
_DISCREPANCY = 3e-3
# Between these lies the scaled distance at which a flight that grazes an event is kept from it.
_FIRST_MARGIN, _LAST_MARGIN = 1e-4, 0.3
# Past this many unknowns, the mesh is refined no further.
_MOST_UNKNOWNS = 600


class Progress(NamedTuple):
    """One round of a solver. `objective` is in SI units, and `violation` is scaled."""

    solver: str
    knots: int
    steps: int
    objective: float
    violation: float


@dataclasses.dataclass(frozen=True)
class Settings:
    solvers: tuple[str, ...]
    optimizer: Any
    refine: float | None
    tolerance: float
    max_rounds: int
    progress: Callable[[Progress], None] | None


class Candidate(NamedTuple):
    """`change` is that of the scaled objective at the last refinement."""

    program: Program
    solution: Solution
    check: verify.Check
    change: float = np.nan


def knots_of(program: Program) -> int:
    intervals = sum(span.intervals for span in program.outline.spans if span.controls)
    return intervals and intervals // (2 if program.coarse else 1) + 1


class Search:
    """It keeps every answer that it has checked, and the `latest` iterate, so that an interrupt loses nothing."""

    def __init__(self, scenario: Scenario, settings: Settings):
        self.scenario, self.settings = scenario, settings
        self.history: list[Progress] = []
        self._winner: str | None = None  # the solver that settled the last solve, which goes first in the next
        self.candidates: list[Candidate] = []
        self.latest: tuple[Program, Solution] | None = None
        self._trail: list[tuple[Program, Solution]] = []  # each iterate that came a tenth nearer to feasible

    def succeeds(self, candidate: Candidate) -> bool:
        return bool(candidate.solution.converged) and candidate.check.violation <= self.settings.tolerance

    def best(self) -> Candidate:
        """A success, or else a feasible answer, by its objective; or else the one nearest to feasible."""

        def rank(each: Candidate) -> tuple[bool, float, float]:
            violation = each.check.violation
            cost = np.nan_to_num(each.program.problem.sign * each.check.objective, nan=np.inf)
            return not self.succeeds(each), max(violation, self.settings.tolerance), cost

        return min(self.candidates, key=rank)

    def checked(self, program: Program, solution: Solution, change: float = np.nan) -> Candidate:
        self.candidates.append(Candidate(program, solution, verify.check(self.scenario, program, solution.x), change))
        return self.candidates[-1]

    def backtrack(self) -> None:
        """Pressing on the impossible can end in a flight that only the fixed steps believe. Check earlier iterates."""
        for program, state in reversed(self._trail):
            if self.best().check.violation < max(2 * state.violation, _DISCREPANCY):
                break
            self.checked(program, state)

    def _rounds(self, solver: str, program: Program, state: Solution) -> Iterator[Solution]:
        if solver == "sqp":
            return sqp.rounds(program, state, self.settings.max_rounds)
        return lagrangian.rounds(program, state, self.settings.max_rounds, self.settings.optimizer)

    def _solve_with(self, solver: str, program: Program, state: Solution) -> tuple[Program, Solution]:
        """A round that gains from the error of the steps is taken again, with shorter ones."""
        done, rounds = self.history[-1].steps if self.history else 0, self._rounds(solver, program, state)
        while (after := next(rounds, None)) is not None:
            if (finer := _outrun(program, after)) is not None:
                program, rounds = finer, self._rounds(solver, finer, state)
                continue
            self.latest = program, (state := after)
            if not self._trail or state.violation < 0.9 * self._trail[-1][1].violation:
                self._trail.append(self.latest)
            figures = done + int(state.steps), float(state.objective), float(state.violation)
            self.history.append(Progress(solver, knots_of(program), *figures))
            if self.settings.progress is not None:
                self.settings.progress(self.history[-1])
        return program, state

    def _solve(self, program: Program, start: Solution) -> tuple[Program, Solution]:
        """Each solver in turn until one converges. Two that stall at one feasible objective have converged too."""
        self.latest, found = (program, start), []
        order = self.settings.solvers[:: 1 if program.outline.stepped else -1]
        for solver in sorted(order, key=lambda each: each != self._winner):
            is_near = found and found[-1].violation < 1e-3
            program, solution = self._solve_with(solver, program, _resumed(program, found[-1]) if is_near else start)
            # A second solver on an adaptive flight is slow to compile, and would meet the same wall.
            if solution.converged or (solution.status == INFEASIBLE and not program.outline.stepped):
                self._winner = solver
                return program, solution
            found.append(solution)
        feasible = [each for each in found if each.violation <= self.settings.tolerance / 2]
        if len(feasible) > 1 and np.ptp([each.objective for each in feasible]) < 1e-5 * program.scales[0]:
            return program, replace(feasible[-1], status=np.int32(CONVERGED))
        return program, min(found, key=lambda each: (max(each.violation, 1e-5), program.problem.sign * each.objective))

    def run(self, program: Program, state: Solution) -> Candidate:
        """Follow one start to its end."""
        refine, previous, change, candidate = self.settings.refine, np.nan, np.nan, None
        program, self._winner = _steady(program, state.x), None
        for _ in range(_PASSES):
            program, solution = self._solve(program, state)
            candidate = self.checked(program, solution, change)
            check, outline = candidate.check, program.outline
            state, near = _resumed(program, solution), solution.violation < 1e-5
            if outline.stepped and near and (truer := _truer(candidate)) is not None:
                program = truer
                continue
            if not (near or (program.coarse and solution.violation < 0.05)):
                break
            if refine is not None and knots_of(program) and np.isnan(change):
                # An error that goes as the square of the spacing leaves a third of its last change.
                change = abs(_corrected(candidate) - previous)
                if program.coarse or (not change / 3 <= refine and _can_refine(program)):
                    flown = check.lengths if outline.stepped else np.maximum(endings.flown_lengths(check.flight), 1e-3)
                    finer = mesh.refined(program, check.parts, np.maximum(flown, 1e-6 * program.lengths))
                    multipliers = mesh.moved_multipliers(program, finer, solution.multipliers)
                    state = lagrangian.begin(finer, finer.guess, multipliers, 1e-5)
                    program, previous, change = finer, _corrected(candidate), np.nan
                    self.candidates[-1] = candidate._replace(solution=replace(solution, status=np.int32(RUNNING)))
                    continue
                self.candidates[-1] = candidate = candidate._replace(change=change)
            is_done = check.violation <= self.settings.tolerance and solution.status != RUNNING
            if is_done or not outline.stepped or solution.status > STALLED:
                break
            program = replace(program, shifts=check.shifts)
        assert candidate is not None
        return candidate


def _corrected(candidate: Candidate) -> float:
    """The scaled objective, as the multipliers say it will be once the adaptive flight meets the constraints."""
    program, solution, check, _ = candidate
    cost = solution.multipliers[: len(program.equal)] @ (check.shifts - program.shifts)[1:]
    return float(program.problem.sign * check.objective / program.scales[0] + cost)


def _resumed(program: Program, solution: Solution) -> Solution:
    state = lagrangian.begin(program, np.asarray(solution.x), solution.multipliers, 0.0)
    return replace(state, penalty=np.clip(solution.penalty, state.penalty, 1e5)[...])


def _can_split(program: Program) -> bool:
    return bool(program.substeps < _MOST_SUBSTEPS)


def _can_refine(program: Program) -> bool:
    return 2 * len(program.guess) <= _MOST_UNKNOWNS and 2 * knots_of(program) <= min(limits.KNOTS, mesh.PADDED_ROWS + 1)


def _halved(program: Program, x: Unknowns) -> tuple[Program, float]:
    """With steps half as long, and how much that changes."""
    finer = replace(program, substeps=np.asarray(2 * program.substeps))
    before, after = (np.asarray(evaluate(each, x).scaled) for each in (program, finer))
    return finer, float(np.abs(after - before).max())


def _steady(program: Program, x: Unknowns) -> Program:
    """With steps short enough that halving them changes little at the guess."""
    while program.outline.stepped and _can_split(program):
        finer, change = _halved(program, x)
        if change <= _DISCREPANCY:
            break
        program = finer
    return program


def _outrun(program: Program, state: Solution) -> Program | None:
    """With shorter steps, if an iterate has gone where these are wrong. Near the constraints, it seldom moves far."""
    is_due = state.violation > 1e-2 or state.rounds % 8 == 0
    if not (is_due and program.outline.stepped and 4 * program.substeps < _MOST_SUBSTEPS):
        return None
    finer, change = _halved(program, state.x)
    return finer if change > 10 * _DISCREPANCY else None


def _truer(candidate: Candidate) -> Program | None:
    """Where the adaptive flight went another way: shorter steps if they matter, or else a wider berth of the events
    that it met between them."""
    program, solution, check, _ = candidate
    if not check.strays and check.discrepancy <= _DISCREPANCY:
        return None
    program = replace(program, shifts=np.zeros_like(program.shifts))
    finer, change = _halved(program, solution.x)
    if _can_split(program) and not (check.strays and change < max(program.margin, _FIRST_MARGIN)):
        return finer
    if check.strays and program.margin < _LAST_MARGIN:
        return replace(program, margin=np.asarray(max(5 * program.margin, _FIRST_MARGIN)))
    return None
