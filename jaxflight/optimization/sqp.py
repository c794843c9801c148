"""Sequential quadratic programming through SciPy's SLSQP, with exact Jacobians.

SLSQP starts from an identity Hessian, and its cost grows with the cube of its rows. So it runs in rounds, each in
coordinates where the Lagrangian's curvature is the identity, and each on the constraints that are near.
"""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxflight.core.inputs import replace
from jaxflight.optimization import lagrangian
from jaxflight.optimization.lagrangian import CONVERGED, FEASIBLE, INFEASIBLE, RUNNING, STALLED, Solution
from jaxflight.optimization.program import Program, evaluate, linearized

_STEPS = 12  # in a round, after which the curvature is stale
_PLAIN_STEPS = 40  # in a round that has no curvature
_NEAR = 0.3  # scaled room, past which a constraint is left out of a round
_FAILED = 1e6  # stands for each value of a flight that failed
_PATIENCE = 6  # rounds in which nothing improves


@eqx.filter_jit
def _curvature(program: Program, x: Array | np.ndarray, weights: Array) -> Array:
    return program.local(x).curvature(weights)


class _Model:
    """The program with its bounds as further rows, in NumPy."""

    def __init__(self, program: Program):
        self.program = jax.device_put(program) if all(map(eqx.is_array, jax.tree.leaves(program))) else program
        self.low, self.high = map(np.asarray, program.bounds)
        self.free, self.equal = self.low < self.high, np.pad(program.equal, (0, 2 * len(self.low)))
        self._linearized: tuple[bytes, Any] = (b"", None)

    def linearized(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective, the constraints and the bounds, and their Jacobian."""
        if self._linearized[0] != x.tobytes():
            scaled, jacobian = map(np.asarray, linearized(self.program, x))
            rows = np.vstack([np.nan_to_num(jacobian, posinf=0, neginf=0), np.eye(len(x)), -np.eye(len(x))])
            self._linearized = x.tobytes(), (self._with_bounds(x, scaled), rows * self.free)
        return self._linearized[1]

    def values(self, x: np.ndarray) -> np.ndarray:
        # An adaptive flight takes longer to compile a second time than to differentiate at every point.
        if not self.program.outline.stepped or self._linearized[0] == x.tobytes():
            return self.linearized(x)[0]
        return self._with_bounds(x, np.asarray(evaluate(self.program, x).scaled))

    def _with_bounds(self, x: np.ndarray, scaled: np.ndarray) -> np.ndarray:
        scaled = scaled if np.isfinite(scaled).all() else np.full(len(scaled), _FAILED)
        return np.concatenate([scaled, *(np.where(self.free, gap, -np.inf) for gap in (x - self.high, self.low - x))])

    def violation(self, values: np.ndarray) -> float:
        return float(np.max(np.where(self.equal, abs(values[1:]), values[1:]), initial=0))

    def multipliers(self, values: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Those that best balance the gradient, by least squares on the active constraints."""
        from scipy.optimize import nnls

        active, multipliers = self.equal | (values[1:] > -1e-6), np.zeros(len(self.equal))
        rows = jacobian / np.sqrt(self.program.weights)
        columns = np.vstack([rows[1:][active], -rows[1:][self.equal]]).T
        if columns.size:
            damped = np.vstack([columns, 1e-6 * np.eye(columns.shape[1])])
            found = nnls(damped, np.pad(-rows[0], (0, columns.shape[1])), maxiter=50 * columns.shape[1])[0]
            multipliers[active] = found[: active.sum()]
            multipliers[self.equal] -= found[active.sum() :]
        return multipliers

    def axes(self, x: np.ndarray, multipliers: np.ndarray, caution: float) -> np.ndarray:
        """Columns along which the curvature is 1. Active constraints are given some too, as it is only across them that
        the Lagrangian's own must be positive."""
        count, weights = len(self.program.equal), np.asarray(self.program.weights)
        values, jacobian = self.linearized(x)
        hessian = np.diag(weights)
        if self.program.outline.stepped:
            hessian = np.nan_to_num(_curvature(self.program, x, jnp.append(1.0, multipliers[:count])))
            held = jacobian[1:][self.equal]
            hessian = hessian + 10 * held.T @ held
        unit = (np.eye(len(x)) / np.sqrt(weights))[:, self.free]
        curvatures, axes = np.linalg.eigh(unit.T @ hessian @ unit)
        return unit @ axes / np.sqrt(abs(curvatures) + caution + self.violation(values))


def balancing_multipliers(program: Program, x: Array | np.ndarray) -> np.ndarray:
    """Those of the constraints at an optimum. They are more exact than an augmented Lagrangian's own."""
    model = _Model(program)
    return model.multipliers(*model.linearized(np.clip(x, model.low, model.high)))[: len(program.equal)]


def _round(model: _Model, x: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, int, bool]:
    """Where SLSQP ends, its steps, and whether it claims success."""
    from scipy.optimize import minimize

    values, jacobian = model.linearized(x)
    # A row that nothing moves would only make the subproblems singular.
    kept = (np.abs(jacobian[1:] @ axes).max(1, initial=0) > 1e-11) & np.isfinite(values[1:])
    is_bound = np.arange(len(kept)) >= len(model.program.equal)
    near = kept & ~model.equal & ((values[1:] > -_NEAR) | (is_bound & (len(x) < 50)))
    equal = kept & model.equal
    if equal.any():
        equal[equal] = _independent(jacobian[1:][equal] @ axes)
    cached: dict[bytes, np.ndarray] = {}

    def at(z: np.ndarray) -> np.ndarray:
        if z.tobytes() not in cached:
            cached[z.tobytes()] = model.values(x + axes @ z)
        return cached[z.tobytes()]

    def rows(kind: str, chosen: np.ndarray) -> dict[str, Any]:
        return {
            "type": kind,
            "fun": lambda z: -at(z)[1:][chosen],
            "jac": lambda z: -model.linearized(x + axes @ z)[1][1:][chosen] @ axes,
        }

    # SLSQP asks the same accuracy of the constraints, and what is left of those at a feasible point is rounding.
    violation = model.violation(values)
    accuracy = max(1e-9, 3 * violation) if violation < 1e-8 else 1e-9
    left_out = kept & ~near & ~model.equal
    result = minimize(
        # A constraint that is left out still costs dearly when broken, so that no step strays far past it.
        lambda z: at(z)[0] + 10 * np.max(at(z)[1:][left_out], initial=0),
        np.zeros(axes.shape[1]),
        jac=lambda z: model.linearized(x + axes @ z)[1][0] @ axes,
        constraints=[rows(kind, chosen) for kind, chosen in [("eq", equal), ("ineq", near)] if chosen.any()],
        method="SLSQP",
        options={"maxiter": _STEPS if model.program.outline.stepped else _PLAIN_STEPS, "ftol": accuracy},
    )
    return x + axes @ result.x, result.nit, result.success


def _independent(rows: np.ndarray) -> np.ndarray:
    """A largest set of rows of which none follows from the others. SLSQP stops at once on more."""
    from scipy.linalg import qr

    triangle, order = qr((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T, mode="r", pivoting=True)  # pyright: ignore
    return np.isin(np.arange(len(rows)), order[: np.sum(abs(np.diag(triangle)) > 1e-9)])


def rounds(program: Program, state: Solution, max_rounds: int) -> Iterator[Solution]:
    """The state after each round. Success is a round that ends feasible and changes nothing."""
    model = _Model(program)
    x = np.clip(state.x, model.low, model.high)
    caution, best, idle = (1e-4 if np.any(state.multipliers) else 0.1), (np.inf, np.inf), 0
    values, jacobian = model.linearized(x)
    multipliers = np.asarray(state.multipliers)
    while state.status == RUNNING and state.rounds < max_rounds:
        before, steps, claimed = values, 0, False
        if model.free.any() and values[0] < _FAILED:
            end, steps, claimed = _round(model, x, model.axes(x, multipliers, caution))
            end = np.clip(end, model.low, model.high)
            after = model.values(end)
            price = 10 + 2 * np.abs(multipliers[: len(program.equal)]).sum()
            sound = after[0] + price * model.violation(after) <= before[0] + price * model.violation(before) + 1e-7
            x, caution = (end, max(caution / 10, 1e-5)) if sound else (x, max(30 * caution, 0.1))
            claimed &= sound
        values, jacobian = model.linearized(x)
        multipliers, violation = model.multipliers(values, jacobian), model.violation(values)
        feasible, unchanged = violation <= FEASIBLE, abs(values[0] - before[0]) < 1e-7
        improved = violation < 0.95 * best[0] and best[0] > FEASIBLE or values[0] < best[1] - 1e-7 and violation < 1e-3
        idle = 0 if improved else idle + 1
        best = min(best[0], violation), (min(best[1], values[0]) if violation < 1e-3 else best[1])
        status = RUNNING if idle < _PATIENCE else STALLED if feasible else INFEASIBLE
        # Rounding in the flight can keep SLSQP from claiming a point at which the gradients balance.
        balanced = np.sum((np.append(1.0, multipliers) @ jacobian) ** 2 / program.weights) < 1e-6
        if feasible and unchanged and ((claimed and caution <= 1e-3) or balanced):
            status = CONVERGED
        state = replace(
            lagrangian.begin(program, x, multipliers),
            objective=program.problem.sign * values[0] * program.scales[0] if values[0] < _FAILED else np.nan,
            violation=violation if values[0] < _FAILED else np.inf,
            status=np.int32(status),
            rounds=state.rounds + 1,
            steps=state.steps + steps,
        )
        yield state
