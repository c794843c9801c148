"""What one sparse factorization gives near an optimum: its multipliers, and the least move that closes a small miss."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxflight.optimization.nlp.program import NLP

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FIRM = 1e-13  # how far a row that is held gives way, so that rows may repeat one another
_NEAR = 1e-5  # the scaled room at which an inequality counts half as much as an equality
_POLISHES, _EXCHANGES = 8, 6


def jacobian_of(nlp: NLP, x: np.ndarray) -> "csr_array":
    """Of the cost and the constraints."""
    from scipy.sparse import csr_array

    entries = np.nan_to_num(nlp.derivatives(x)[0], posinf=0, neginf=0)
    return csr_array((entries, (nlp.first.rows, nlp.first.columns)), (len(nlp.shifts), len(x)))


class _Rows:
    """The constraints and then the bounds, linearized."""

    def __init__(self, nlp: NLP, x: np.ndarray):
        from scipy.sparse import csr_array, eye_array, vstack

        jacobian, bounds = jacobian_of(nlp, x), eye_array(len(x), format="csr")
        self._last: tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]] = np.zeros(0), np.copy
        self.nlp, self.equal = nlp, np.pad(nlp.equal, (0, 2 * len(x)))
        self.gradient, self.matrix = jacobian[[0]].toarray()[0], csr_array(vstack([jacobian[1:], bounds, -bounds]))

    def gaps(self, x: np.ndarray, scaled: np.ndarray) -> np.ndarray:
        return np.concatenate([scaled[1:], x - self.nlp.high, self.nlp.low - x])

    def solver(self, held: np.ndarray, give: np.ndarray | float) -> Callable[[np.ndarray], np.ndarray]:
        from scipy.sparse import block_array, diags_array
        from scipy.sparse.linalg import splu

        if not np.array_equal(held, self._last[0]):
            rows = self.matrix[np.flatnonzero(held)]
            corner = diags_array(-np.broadcast_to(give, held.shape)[held], shape=(held.sum(),) * 2)
            whole = block_array([[diags_array(self.nlp.weights), rows.T], [rows, corner]], format="csc")
            self._last = held.copy(), splu(whole).solve
        return self._last[1]


def balancing_multipliers(nlp: NLP, x: np.ndarray) -> np.ndarray:
    """Those that best balance the gradient, by least squares. An inequality with room gets next to none."""
    rows = _Rows(nlp, x)
    gaps = rows.gaps(x, np.asarray(nlp.values(x).scaled))
    room, held = np.where(rows.equal, 0, np.clip(-gaps, 0, 1)), rows.equal | (gaps > -1e-2)
    while True:
        multipliers = np.zeros(len(gaps))
        solve = rows.solver(held, _FIRM + (room / _NEAR) ** 2)
        multipliers[held] = solve(np.pad(-rows.gradient, (0, int(held.sum()))))[len(x) :]
        pulls = ~rows.equal & (multipliers < -1e-9)
        if not pulls.any():
            return np.where(rows.equal, multipliers, np.maximum(multipliers, 0))
        held &= ~pulls


def _least_move(rows: _Rows, gaps: np.ndarray, held: np.ndarray, enough: float) -> tuple[np.ndarray, np.ndarray]:
    """With the rows that it holds: those that it would otherwise break, less those that then pull."""
    size = len(rows.gradient)
    for _ in range(_EXCHANGES):
        step, multipliers = np.split(rows.solver(held, _FIRM)(np.pad(-gaps[held], (size, 0))), [size])
        new = gaps + rows.matrix @ step > enough
        new[held] = rows.equal[held] | (multipliers > 0)
        if np.array_equal(new, held):
            break
        held = new
    return step, held  # pyright: ignore[reportPossiblyUnboundVariable]


def polished(
    nlp: NLP, x: np.ndarray, scaled: Callable[[np.ndarray], np.ndarray], enough: float
) -> tuple[np.ndarray, float]:
    """The point nearest to x at which the constraints hold as `scaled` has them, or the best on the way there, with its
    violation."""
    rows, best, held = None, (x, np.inf), np.pad(nlp.equal, (0, 2 * len(x)))
    for _ in range(_POLISHES):
        # What each row leaves of the unknown that it defines adds up along a chain of them.
        violation = max(float(nlp.violation(values := scaled(x))), abs(values[1 + nlp.defining]).sum())
        gains, best = violation < 0.7 * best[1], min(best, (x, violation), key=lambda each: each[1])
        if violation <= enough or not gains:
            break
        rows = rows or _Rows(nlp, x)
        gaps = rows.gaps(x, values)
        step, held = _least_move(rows, gaps, held | (gaps > enough), enough / 2)
        x = np.clip(x + step, nlp.low, nlp.high)
    return best
