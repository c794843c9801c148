"""The starts of a search. Each is solved roughly on the first mesh, and only the best is followed to its end.

A *start* is a guess of all unknowns, and several are tried since a program may have many local optima. A *gentle*
attempt first solves with light penalties in place of the constraints. An *elastic* one may miss them at a cost.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxflight.optimization import options
from jaxflight.optimization.controls import is_throttle
from jaxflight.optimization.endings import input_of_level
from jaxflight.optimization.nlp.program import Solution
from jaxflight.optimization.nlp.solver import AbstractSolver
from jaxflight.optimization.search import Search
from jaxflight.optimization.transcribe import choose_tuning
from jaxflight.optimization.transcription.base import AbstractTranscriber, Transcription
from jaxflight.optimization.transcription.chart import MOTION_SIZE
from jaxflight.optimization.transcription.iterate import Iterate

_WAVES = 3  # A nudge adds so many cosines to a control, each weaker than the last.

# It is told whether a program has second derivatives, and gives the solver that suits it.
SolverChoice = Callable[[bool], AbstractSolver]


class Attempt(NamedTuple):
    """A rough solve from one start."""

    program: Transcription
    solution: Solution
    rounds: int

    @property
    def cost(self) -> float:
        return float(np.nan_to_num(self.program.nlp.evaluate(self.solution.x).cost, nan=np.inf))

    @property
    def rank(self) -> tuple[float, float]:
        """A key to sort by. Those that have converged go by their cost, and the rest after them by their violation."""
        # The 1 puts even a feasible attempt that has not converged after all that have.
        return 0.0 if self.solution.converged else float(self.solution.violation) + 1, self.cost


@dataclasses.dataclass
class Starts:
    """The attempts at one transcription of a problem. Its `guess` lies on the first mesh, which has so many `knots`."""

    search: Search
    choose_solver: SolverChoice
    transcriber: AbstractTranscriber
    guess: Iterate
    knots: int
    segments: int
    random: np.random.Generator
    attempts: list[Attempt] = dataclasses.field(default_factory=list)

    @property
    def has_fixed_steps(self) -> bool:
        return self.transcriber.outline.has_fixed_steps

    @property
    def solver(self) -> AbstractSolver:
        return self.choose_solver(self.has_fixed_steps)

    @property
    def best(self) -> Attempt:
        return min(self.attempts, key=lambda attempt: attempt.rank)

    @property
    def is_best_confirmed(self) -> bool:
        """Whether two attempts have converged to the best cost."""
        costs = sorted(attempt.cost for attempt in self.attempts if attempt.solution.converged)
        return len(costs) > 1 and costs[1] - costs[0] < options.SAME_COST

    def nudge_guess(self, size: float) -> Iterate:
        """Give the guess with its variables moved at random, and smooth waves on its controls. Its nodes stay."""
        transcriber, iterate = self.transcriber, self.guess
        for index, phase in enumerate(iterate.phases):
            waves = np.cos(np.pi * np.arange(_WAVES) * phase.mesh[:, None]) / np.arange(1, _WAVES + 1)
            amplitudes = self.random.normal(size=(_WAVES, phase.knots.shape[1]))
            knot_moves = waves @ amplitudes * transcriber.control_scales(index)
            iterate = iterate.with_phase(index, knots=phase.knots + size * knot_moves)

        variable_scales = [transcriber.scales.inputs[name] for name in transcriber.outline.variables]
        variable_moves = self.random.normal(size=len(variable_scales)) * variable_scales
        share = options.VARIABLE_NUDGE_SHARE if self.search.problem.controls else 1
        return transcriber.clip_to_bounds(iterate._replace(variables=iterate.variables + size * share * variable_moves))

    @property
    def _times_the_end(self) -> Bool[np.ndarray, " variables"]:
        """Whether each variable sets the time at which the last phase ends."""
        outline = self.transcriber.outline
        ending = outline.phases[-1].ending
        level_input = input_of_level(self.search.resolved.phases[len(outline.phases) - 1], ending.name)
        return np.array([ending.is_timed and name == level_input for name in outline.variables], bool)

    @property
    def has_free_length(self) -> bool:
        """Whether a start may differ from the guess in the length of its last phase."""
        phase = self.transcriber.outline.phases[-1]
        burns_steadily = phase.ending.is_burnout and not any(map(is_throttle, phase.inputs))
        ends_by_event = not (phase.ending.is_timed or burns_steadily)
        return self.has_fixed_steps and (ends_by_event or bool(self._times_the_end.any()))

    def _scale_last_phase(self, iterate: Iterate, share: float) -> Iterate:
        """Multiply the length of the last phase by a share, as far as that length is free."""
        if not self.has_free_length:
            return iterate
        last = len(iterate.phases) - 1
        length = iterate.lengths[last]
        iterate = iterate._replace(variables=iterate.variables - (1 - share) * length * self._times_the_end)
        return self.transcriber.clip_to_bounds(iterate.with_phase(last, length=share * length))

    def attempt_listed_starts(self, starts: Iterable[options.FurtherStart]) -> Iterator[Attempt]:
        """Make an attempt from each of these starts, one by one."""
        if self.has_fixed_steps:
            for start in starts:
                yield self._attempt_start(start, options.SMALL_NUDGE)

    def attempt_random_starts(self) -> Iterator[Attempt]:
        """Make attempts from random starts, for as long as they are asked for."""
        while True:
            start = options.FurtherStart(self.random.uniform(*options.RANDOM_LENGTH_SHARES), is_gentle=True)
            yield self._attempt_start(start, options.RANDOM_NUDGE)

    def _attempt_start(self, start: options.FurtherStart, nudge: float) -> Attempt:
        iterate = self.nudge_guess(nudge)
        if self.has_fixed_steps:
            iterate = self.transcriber.fly(self._scale_last_phase(iterate, start.length_share))
        if start.is_straight:
            iterate = _straighten(iterate)
        return self.attempt(iterate, is_gentle=start.is_gentle)

    def attempt(self, iterate: Iterate, *, is_gentle: bool = False, is_elastic: bool = False) -> Attempt:
        """Solve roughly from an iterate. The attempt is kept unless it is elastic, and so answers another problem."""
        search = self.search
        rounds_before = len(search.history)
        solver = dataclasses.replace(self.solver, rough=True)
        most_rounds = options.ATTEMPT_ROUNDS_FACTOR * solver.usual_rounds
        tuning = choose_tuning(search.problem, on_first_mesh=True)._replace(is_elastic=is_elastic)
        program = search.make_program(self.transcriber, iterate, tuning)

        if is_gentle and self.has_fixed_steps:
            for penalty in solver.gentle_penalties:
                gentle_solver = dataclasses.replace(solver, penalty=penalty)
                program, solution = search.solve(gentle_solver, program, warm_start=False, most_rounds=most_rounds / 2)
                program = program.starting_at(solution.x)
        program, solution = search.solve(solver, program, warm_start=False, most_rounds=most_rounds)
        attempt = Attempt(program, solution, len(search.history) - rounds_before)
        if not is_elastic:
            self.attempts.append(attempt)
        return attempt

    def follow(self, attempt: Attempt) -> None:
        self.search.follow(self.solver, attempt.program, attempt.solution)


def _straighten(iterate: Iterate) -> Iterate:
    """Put the position and the velocity on a line from the start of each phase to its end."""
    for index, phase in enumerate(iterate.phases):
        first, last = phase.nodes[[0, -1], :MOTION_SIZE]
        nodes = phase.nodes.copy()
        nodes[:, :MOTION_SIZE] = first + phase.mesh[:, None] * (last - first)
        iterate = iterate.with_phase(index, nodes=nodes)
    return iterate
