"""Whether a point is an optimum of a program, to the accuracy that matters beside sampling errors.

The solvers' own tests ask for more than that, and than a flight with noise or a sampled law can give. Lengths are in
the program's norm.
"""

from typing import NamedTuple

import numpy as np

from jaxflight.optimization.chance import options
from jaxflight.optimization.nlp.newton import sparse_jacobian
from jaxflight.optimization.nlp.program import NLP

_DAMPING = 1e-6
_LEAST_SINGULAR_SHARE = 1e-6  # Constraints that are so nearly dependent count as one.
_MOST_CLOSING_STEPS = 4
_MOST_PROBED_AXES = 8


class Balance(NamedTuple):
    """How well the active constraints balance the gradient of the cost.

    Attributes:
        slope: The length of what is left of the gradient.
        slack_cost: What the cost would gain if each constraint that holds it back lay exactly on its bound.
        multipliers: The multipliers of the constraints.
        free_directions: Columns of unit length, along which those constraints do not change.
        is_held: Whether each constraint holds the cost back or is missed, and then each upper and each lower bound.
        restoring_steps: The least move that takes a unit from the gap of each of those.
    """

    slope: float
    slack_cost: float
    multipliers: np.ndarray
    free_directions: np.ndarray
    is_held: np.ndarray
    restoring_steps: np.ndarray


def _all_gaps(nlp: NLP, x: np.ndarray) -> np.ndarray:
    return np.concatenate([nlp.evaluate(x).constraints, x - nlp.high, nlp.low - x])


def find_balance(nlp: NLP, x: np.ndarray) -> Balance:
    from scipy.linalg import null_space
    from scipy.optimize import nnls

    unit_steps = 1 / np.sqrt(nlp.norm_weights)
    constraint_count = len(nlp.equal)
    gaps = _all_gaps(nlp, x)
    jacobian = np.vstack([sparse_jacobian(nlp, x).toarray(), np.eye(len(x)), -np.eye(len(x))]) * unit_steps
    if not np.isfinite(jacobian).all():
        none_held = np.zeros(len(gaps), bool)
        return Balance(
            np.inf, np.inf, np.zeros(constraint_count), np.diag(unit_steps), none_held, np.zeros((len(x), 0))
        )
    gradient = jacobian[0]
    normals = jacobian[1:]
    is_equality = np.pad(nlp.equal, (0, 2 * len(x)))
    is_active = is_equality | (gaps > -options.ACTIVE_ROOM)

    multipliers = np.zeros(len(gaps))
    if is_active.any():
        # An equality stands once with each sign.
        columns = np.vstack([normals[is_active], -normals[is_equality]]).T
        count = columns.shape[1]
        found, _ = nnls(
            np.vstack([columns, _DAMPING * np.eye(count)]), np.pad(-gradient, (0, count)), maxiter=50 * count
        )
        multipliers[is_active] = found[: is_active.sum()]
        multipliers[is_equality] -= found[is_active.sum() :]

    holds_back = is_equality | (multipliers > 0)
    free_directions = null_space(normals[holds_back]) if holds_back.any() else np.eye(len(x))
    is_held = holds_back | (gaps > 0)
    return Balance(
        slope=float(np.linalg.norm(gradient + multipliers @ normals)),
        slack_cost=float(abs(multipliers[holds_back]) @ abs(gaps[holds_back])),
        multipliers=multipliers[:constraint_count],
        free_directions=unit_steps[:, None] * free_directions,
        is_held=is_held,
        restoring_steps=-unit_steps[:, None] * np.linalg.pinv(normals[is_held], rcond=_LEAST_SINGULAR_SHARE),
    )


def close_misses(nlp: NLP, x: np.ndarray, balance: Balance, tolerance: float) -> np.ndarray:
    """Move a point that is nearly feasible onto its active constraints, by the chord method."""
    violation = nlp.violation(nlp.evaluate(x).rows)
    for _ in range(_MOST_CLOSING_STEPS):
        if not tolerance < violation < options.INFEASIBLE_MISS:
            break
        moved = np.clip(x + balance.restoring_steps @ _all_gaps(nlp, x)[balance.is_held], nlp.low, nlp.high)
        new_violation = nlp.violation(nlp.evaluate(moved).rows)
        if not new_violation < violation:
            break
        x, violation = moved, new_violation
    return x


def _choose_axes(free_directions: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Give the free directions or, if those are many, some random mixtures of them."""
    count = free_directions.shape[1]
    if count <= _MOST_PROBED_AXES:
        return free_directions
    mixtures, _ = np.linalg.qr(random.normal(size=(count, _MOST_PROBED_AXES)))
    return free_directions @ mixtures


def probe_for_better(
    nlp: NLP, x: np.ndarray, balance: Balance, least_gain: float, random: np.random.Generator
) -> np.ndarray | None:
    """Look along the active constraints for a point that is better by some gain, with no use of the cost's gradient.

    A kink keeps that gradient from vanishing at an optimum, and a jump in some flights makes it misleading.
    """
    is_free = (balance.multipliers == 0) & ~nlp.equal

    def lagrangian(point: np.ndarray) -> float:
        evaluation = nlp.evaluate(point)
        if not np.all(evaluation.constraints[is_free] <= options.ACTIVE_ROOM):
            return np.inf
        return float(np.nan_to_num(evaluation.cost + balance.multipliers @ evaluation.constraints, nan=np.inf))

    to_beat = lagrangian(x) - least_gain
    axes = _choose_axes(balance.free_directions, random)
    directions = [*axes.T, *-axes.T]
    for step in options.PROBE_STEPS if directions else ():
        points = [np.clip(x + step * direction, nlp.low, nlp.high) for direction in directions]
        values = list(map(lagrangian, points))
        if min(values) < to_beat:
            return points[np.argmin(values)]
    return None


def touches_wall(nlp: NLP, x: np.ndarray) -> bool:
    """Say whether a short step down the cost's gradient leads to where the program has no value."""
    downhill = -nlp.gradient(x, np.eye(nlp.row_count)[0]) / nlp.norm_weights
    length = np.sqrt(nlp.norm_weights @ downhill**2) or 1
    ahead = np.clip(x + options.PROBE_STEPS[-1] * downhill / length, nlp.low, nlp.high)
    return not np.isfinite(nlp.evaluate(ahead).rows).all()
