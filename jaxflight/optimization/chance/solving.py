"""One solve of a program under chance, by any of the solvers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxflight.optimization.chance import options
from jaxflight.optimization.chance.assessment import Rows
from jaxflight.optimization.chance.design import Design
from jaxflight.optimization.chance.optimality import Balance, close_misses, find_balance
from jaxflight.optimization.chance.program import Program
from jaxflight.optimization.nlp.program import Solution, stalled_at
from jaxflight.optimization.nlp.solver import AbstractSolver
from jaxflight.optimization.nlp.sqp import Sqp

_SMALL_MISS = 2e-5  # A solver may leave this, which is then closed by the least move.
_FINE_SLOPE = 1e-3  # A solver is stopped once so little of the gradient is left,
_FINE_SLOPE_WITH_CONTROLS = 5e-3
_FINE_SLACK_COST = 3e-5  # and its active constraints lie so nearly on their bounds.
_IDLE_STEPS = 40  # It is stopped too after so many steps with no gain.
_LEAST_GAIN = 1e-6
_MERIT_WEIGHT = 10.0  # of the worst miss, beside the cost
_SQP_STEPS = 80  # in a round, after which SLSQP forgets its curvature
_SQP_PATIENCE = 2


class Solved(NamedTuple):
    """Where a solve has ended.

    Attributes:
        program: The program.
        solution: The solver's own record.
        design: The design there.
        cost: The scaled cost there.
        balance: How near that is to an optimum.
        gain: How much better it is than the start, if that had been moved onto the active constraints.
        is_still: Whether no unknown moves each row.
    """

    program: Program
    solution: Solution
    design: Design
    cost: float
    balance: Balance
    gain: float
    is_still: np.ndarray

    @property
    def is_feasible(self) -> bool:
        return bool(self.solution.violation <= options.INFEASIBLE_MISS)

    @property
    def rank(self) -> tuple[bool, float]:
        """The better of two has the lower rank."""
        return not self.is_feasible, self.cost if self.is_feasible else float(self.solution.violation)


@dataclasses.dataclass
class _Watch:
    """What watches the steps of a solver, and tells it when to stop."""

    program: Program
    on_best: Callable[[Design], None]
    least_merit: float = np.inf
    idle_steps: int = 0

    def note_step(self, design: Design, rows: Rows) -> None:
        self.program.on_step(design, rows)
        merit = rows[0] + _MERIT_WEIGHT * self.program.formulation.worst_miss(rows[1:])
        self.idle_steps = 0 if merit < self.least_merit - _LEAST_GAIN else self.idle_steps + 1
        if merit < self.least_merit:
            self.least_merit = merit
            self.on_best(design)

    def goes_on(self, program: Program, solution: Solution) -> bool:
        program.raise_any_error()
        if solution.violation > _SMALL_MISS:
            return self.idle_steps < 4 * _IDLE_STEPS
        balance = find_balance(program.nlp, np.asarray(solution.x))
        fine_slope = _FINE_SLOPE_WITH_CONTROLS if program.design.tracks else _FINE_SLOPE
        is_done = balance.slope < fine_slope and balance.slack_cost < _FINE_SLACK_COST
        return not is_done and self.idle_steps < _IDLE_STEPS


def _suited_to(solver: AbstractSolver, program: Program) -> AbstractSolver:
    if not isinstance(solver, Sqp):
        return solver
    accuracy = options.ACCURACY_WITH_CONTROLS if program.design.tracks else options.ACCURACY
    if program.working.least < options.WORKING_SAMPLES:
        accuracy = options.ACCURACY_WITH_FEW_SAMPLES
    return dataclasses.replace(
        solver,
        most_room=np.inf,
        steps_without_hessian=_SQP_STEPS,
        patience=_SQP_PATIENCE,
        accuracy=accuracy,
        tolerance=max(accuracy, _SMALL_MISS),
    )


def solve(
    solver: AbstractSolver, program: Program, is_warm: bool, tolerance: float, on_best: Callable[[Design], None]
) -> Solved:
    """Solve to this scaled tolerance of the constraints. `on_best` is given each design that is the best so far."""
    watch = _Watch(program, on_best)
    watched = dataclasses.replace(program, on_step=watch.note_step)
    nlp, start = watched.nlp, watched.x

    first_rows = nlp.evaluate(start).rows
    solution = stalled_at(nlp, start)
    if len(start) and np.isfinite(first_rows).all():
        solution = _suited_to(solver, program).solve(nlp, start, is_warm, functools.partial(watch.goes_on, watched))
        watched.raise_any_error()

    x = np.clip(solution.x, nlp.low, nlp.high)
    balance = find_balance(nlp, x)
    is_still = watched.is_still(watched.design_at(x))
    x = close_misses(nlp, x, balance, tolerance)
    rows = nlp.evaluate(x).rows
    solution = dataclasses.replace(solution, x=x, violation=float(nlp.violation(rows)))
    gain = np.append(1, balance.multipliers) @ (first_rows - rows)
    return Solved(watched, solution, watched.design_at(x), float(rows[0]), balance, float(gain), is_still)
