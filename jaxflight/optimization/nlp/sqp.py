"""Sequential quadratic programming through SciPy's SLSQP, with exact Jacobians.

SLSQP starts from an identity Hessian, and its cost grows with the cube of its size. So it runs on the independent
unknowns, in rounds, each in coordinates z where the Lagrangian's curvature is the identity and on the constraints that
are near. A round is accepted if it lowers the merit function, cost + weight * violation.

The *independent* unknowns are those that no equality defines, as `reduced.py` finds them. A point's *rows* are its cost
and then its constraints. The *room* of an inequality is how far it lies inside its bound.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np

from jaxflight.optimization.nlp.program import CONVERGED, INFEASIBLE, NLP, RUNNING, STALLED, Mask, Solution, stalled_at
from jaxflight.optimization.nlp.reduced import ReducedPoint, ReducedProgram
from jaxflight.optimization.nlp.solver import AbstractSolver, Observer

_FAILED_ROW = 1e6  # This stands for each row at a point that cannot be worked out.
_ACTIVE_ROOM = 1e-6
_MULTIPLIER_DAMPING = 1e-6
_EQUALITY_CURVATURE = 10
_DEPENDENT_PIVOT = 1e-9
_STILL_SLOPE = 1e-11  # A constraint that moves less would only make the subproblems singular.
_FEW_UNKNOWNS = 50  # With fewer, every bound takes part in each round.
_LEFT_OUT_PENALTY = 10
_ROUNDING_VIOLATION = 1e-8

# The regularization is added to each curvature. It falls tenfold after a good round, and rises after a bad one.
_COLD_REGULARIZATION = 0.1
_WARM_REGULARIZATION = 1e-4
_LEAST_REGULARIZATION = 1e-5
_TRUSTED_REGULARIZATION = 1e-3  # With more, SLSQP may claim success only because its steps are short.
_REGULARIZATION_GROWTH = 30

_LEAST_MERIT_WEIGHT = 10
_COST_RESOLUTION = 1e-7
_NEARLY_FEASIBLE = 1e-3
_LEAST_PROGRESS = 0.95
_BALANCED_SQUARE = 1e-6  # of the Lagrangian's gradient


def _estimate_multipliers(program: ReducedProgram, point: ReducedPoint) -> np.ndarray:
    """Give the multipliers that best balance the gradient, by non-negative least squares on the active constraints."""
    from scipy.optimize import nnls

    is_active = program.equal | (point.rows[1:] > -_ACTIVE_ROOM)
    jacobian = program.linearize(point.x) / np.sqrt(program.norm_weights)
    # An equality stands once with each sign.
    normals = np.vstack([jacobian[1:][is_active], -jacobian[1:][program.equal]]).T
    multipliers = np.zeros(len(program.equal))
    if normals.size:
        count = normals.shape[1]
        damped = np.vstack([normals, _MULTIPLIER_DAMPING * np.eye(count)])
        found = nnls(damped, np.pad(-jacobian[0], (0, count)), maxiter=50 * count)[0]
        multipliers[is_active] = found[: is_active.sum()]
        multipliers[program.equal] -= found[is_active.sum() :]
    return multipliers


def _whitening_axes(
    program: ReducedProgram, point: ReducedPoint, multipliers: np.ndarray, regularization: float
) -> np.ndarray:
    """Give the columns along which the regularized curvature is 1."""
    equalities = program.linearize(point.x)[1:][program.equal]
    if program.nlp.has_hessian:
        # The Lagrangian's own curvature need be positive only along the equalities, so some is added across them.
        hessian = program.hessian(multipliers) + _EQUALITY_CURVATURE * equalities.T @ equalities
    else:
        hessian = np.diag(program.norm_weights)
    unit_lengths = 1 / np.sqrt(program.norm_weights)
    curvatures, axes = np.linalg.eigh(hessian * unit_lengths * unit_lengths[:, None])
    return unit_lengths[:, None] * axes / np.sqrt(abs(curvatures) + regularization + program.violation(point))


def _find_independent_rows(rows: np.ndarray) -> Mask:
    """Flag a largest set of rows of which none follows from the others. SLSQP stops at once on more."""
    from scipy.linalg import qr

    unit_rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    triangle, order = qr(unit_rows.T, mode="r", pivoting=True)  # pyright: ignore
    rank = np.sum(abs(np.diag(triangle)) > _DEPENDENT_PIVOT)
    return np.isin(np.arange(len(rows)), order[:rank])


class _Subproblem:
    """The program of one round, in the coordinates z along some axes from its start."""

    def __init__(self, program: ReducedProgram, start: ReducedPoint, axes: np.ndarray):
        self._program = program
        self._start = start
        self._axes = axes
        self._start_jacobian = program.linearize(start.x)
        self.origin = np.zeros(axes.shape[1])
        self._points: dict[bytes, ReducedPoint | None] = {self.origin.tobytes(): start}

    def point_at(self, z: np.ndarray) -> ReducedPoint | None:
        key = z.tobytes()
        if key not in self._points:
            self._points[key] = self._program.point_at(self._start.x[self._program.independent] + self._axes @ z)
        return self._points[key]

    def rows(self, z: np.ndarray) -> np.ndarray:
        point = self.point_at(z)
        return np.full(len(self._start.rows), _FAILED_ROW) if point is None else point.rows

    def _reduced_jacobian(self, z: np.ndarray) -> np.ndarray:
        point = self.point_at(z)
        return self._start_jacobian if point is None else self._program.linearize(point.x)

    def cost_gradient(self, z: np.ndarray) -> np.ndarray:
        return self._reduced_jacobian(z)[0] @ self._axes

    def for_scipy(self, kind: str, is_chosen: Mask) -> dict[str, object]:
        """Give some of the constraints as SciPy takes them, which is with the other sign."""
        return {
            "type": kind,
            "fun": lambda z: -self.rows(z)[1:][is_chosen],
            "jac": lambda z: -self._reduced_jacobian(z)[1:][is_chosen] @ self._axes,
        }

    def sort_constraints(self, most_room: float) -> tuple[Mask, Mask, Mask]:
        """Flag the equalities and the inequalities that take part, and the inequalities that are left out."""
        program = self._program
        jacobian = self._start_jacobian[1:]
        moves = np.abs(jacobian @ self._axes).max(axis=1, initial=0) > _STILL_SLOPE
        equalities = moves & program.equal
        if equalities.any():
            equalities[equalities] = _find_independent_rows(jacobian[equalities] @ self._axes)

        is_bound = np.arange(len(moves)) >= program.constraint_count
        is_near = (self._start.rows[1:] > -most_room) | (is_bound & (len(self.origin) < _FEW_UNKNOWNS))
        inequalities = moves & ~program.equal
        return equalities, inequalities & is_near, inequalities & ~is_near


class _Round(NamedTuple):
    """Where SLSQP has ended, if that can be worked out."""

    end: ReducedPoint | None = None
    steps: int = 0
    claims_success: bool = False


@dataclasses.dataclass
class _Record:
    """The least violation so far, the least cost of a nearly feasible point, and the rounds since either fell."""

    violation: float = np.inf
    cost: float = np.inf
    idle_rounds: int = 0

    def note(self, cost: float, violation: float, tolerance: float) -> None:
        is_nearer = self.violation > tolerance and violation < _LEAST_PROGRESS * self.violation
        is_cheaper = violation < _NEARLY_FEASIBLE and cost < self.cost - _COST_RESOLUTION
        self.idle_rounds = 0 if is_nearer or is_cheaper else self.idle_rounds + 1
        self.violation = min(self.violation, violation)
        if violation < _NEARLY_FEASIBLE:
            self.cost = min(self.cost, cost)


def _lowers_merit(program: ReducedProgram, before: ReducedPoint, after: ReducedPoint, multipliers: np.ndarray) -> bool:
    weight = _LEAST_MERIT_WEIGHT + 2 * np.abs(multipliers[: program.constraint_count]).sum()
    merit_before = before.cost + weight * program.violation(before)
    return after.cost + weight * program.violation(after) <= merit_before + _COST_RESOLUTION


def _is_balanced(program: ReducedProgram, point: ReducedPoint, multipliers: np.ndarray) -> bool:
    gradient = np.append(1.0, multipliers) @ program.linearize(point.x)
    return bool(np.sum(gradient**2 / program.norm_weights) < _BALANCED_SQUARE)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sqp(AbstractSolver):
    """The solver. It has converged when a round ends feasible and changes nothing.

    Attributes:
        steps: The steps in a round, after which the curvature is stale.
        steps_without_hessian: The steps in a round that has no curvature.
        most_room: The scaled room past which a constraint is left out of a round.
        patience: How many rounds in a row may gain nothing.
        tolerance: The violation that counts as feasible.
        accuracy: The change of the cost at which SLSQP ends a round.
    """

    name: ClassVar[str] = "sqp"
    usual_rounds: ClassVar[int] = 6
    steps: int = 12
    steps_without_hessian: int = 40
    most_room: float = 0.3
    patience: int = 6
    tolerance: float = 1e-7
    accuracy: float = 1e-9

    def _run_round(self, program: ReducedProgram, start: ReducedPoint, axes: np.ndarray) -> _Round:
        from scipy.optimize import minimize

        subproblem = _Subproblem(program, start, axes)
        equalities, inequalities, left_out = subproblem.sort_constraints(self.most_room)
        chosen = {"eq": equalities, "ineq": inequalities}

        def cost(z: np.ndarray) -> float:
            # A constraint that is left out still costs dearly when broken, so that no step strays far past it.
            rows = subproblem.rows(z)
            return rows[0] + _LEFT_OUT_PENALTY * np.max(rows[1:][left_out], initial=0)

        # SLSQP asks the same accuracy of the constraints, and what is left of those at a feasible point is rounding.
        violation = program.violation(start)
        accuracy = max(self.accuracy, 3 * violation) if violation < _ROUNDING_VIOLATION else self.accuracy
        steps = self.steps if program.nlp.has_hessian else self.steps_without_hessian
        result = minimize(
            cost,
            subproblem.origin,
            jac=subproblem.cost_gradient,
            constraints=[subproblem.for_scipy(kind, mask) for kind, mask in chosen.items() if mask.any()],
            method="SLSQP",
            options={"maxiter": steps, "ftol": accuracy},
        )
        return _Round(subproblem.point_at(result.x), result.nit, result.success)

    def solve(self, nlp: NLP, x: np.ndarray, warm_start: bool, observer: Observer) -> Solution:
        program = ReducedProgram(nlp, x)
        point = program.point_at(x[program.independent])
        if point is None:
            return stalled_at(nlp, x)
        # A cold start has multipliers of 0.
        multipliers = _estimate_multipliers(program, point) * warm_start
        regularization = _WARM_REGULARIZATION if warm_start else _COLD_REGULARIZATION
        record = _Record()
        steps = 0

        rounds = 0
        while True:
            rounds += 1
            start = point
            found = _Round()
            if len(program.independent):
                found = self._run_round(program, start, _whitening_axes(program, start, multipliers, regularization))
            steps += found.steps
            if found.end is not None and _lowers_merit(program, start, found.end, multipliers):
                point = found.end
                regularization = max(regularization / 10, _LEAST_REGULARIZATION)
            else:
                regularization = max(_REGULARIZATION_GROWTH * regularization, _COLD_REGULARIZATION)
            multipliers = _estimate_multipliers(program, point)
            violation = program.violation(point)
            record.note(point.cost, violation, self.tolerance)

            # Rounding can keep SLSQP from claiming a point at which the gradients balance.
            is_trusted = found.claims_success and regularization <= _TRUSTED_REGULARIZATION
            is_stationary = is_trusted or _is_balanced(program, point, multipliers)
            has_settled = is_stationary and abs(point.cost - start.cost) < _COST_RESOLUTION
            solution = Solution(
                x=np.clip(point.x, nlp.low, nlp.high),
                objective=nlp.evaluate(point.x).objective,
                violation=violation,
                multipliers=program.whole_multipliers(multipliers),
                status=self._status(violation, has_settled, record.idle_rounds, rounds),
                rounds=rounds,
                steps=steps,
            )
            if not observer(solution) or solution.status != RUNNING:
                return solution

    def _status(self, violation: float, has_settled: bool, idle_rounds: int, rounds: int) -> int:
        is_feasible = violation <= self.tolerance
        if is_feasible and has_settled:
            return CONVERGED
        if idle_rounds >= self.patience:
            return STALLED if is_feasible else INFEASIBLE
        return STALLED if rounds >= self.max_rounds else RUNNING
