"""A program in its independent unknowns alone. Newton's method finds the others from the rows that define them."""

from typing import NamedTuple

import numpy as np

from jaxflight.optimization.nlp.newton import jacobian_of
from jaxflight.optimization.nlp.program import NLP

_EXACT, _NOISY = 1e-12, 1e-8
_ITERATIONS = 30


class Point(NamedTuple):
    """`values` are the cost, the other constraints, and then the bounds of all unknowns."""

    x: np.ndarray
    values: np.ndarray


class Reduced:
    """It is linear about the point that `linearized` was last given."""

    def __init__(self, nlp: NLP, x: np.ndarray):
        self.nlp, self._defined, self._defining = nlp, np.asarray(nlp.defined), np.asarray(nlp.defining) + 1
        self.free = np.setdiff1d(np.arange(len(x)), self._defined)
        self._others = np.setdiff1d(np.arange(len(nlp.shifts)), self._defining)
        self._upper, self._lower = (np.flatnonzero(np.isfinite(each)) for each in (nlp.high, nlp.low))
        self.constraints, self.weights = len(self._others) - 1, np.asarray(nlp.weights)[self.free]
        self.equal = np.pad(nlp.equal[self._others[1:] - 1], (0, len(self._upper) + len(self._lower)))
        self._origin = np.full(len(x), np.nan)
        self.linearized(x)

    def _factor(self, x: np.ndarray) -> None:
        from scipy.sparse.linalg import splu

        self._jacobian = jacobian_of(self.nlp, x)
        self._factors = splu(self._jacobian[self._defining][:, self._defined].tocsc())

    def linearized(self, x: np.ndarray) -> np.ndarray:
        """The Jacobian of a point's values by the independent unknowns."""
        if not np.array_equal(x, self._origin):
            self._factor(x)
            self._origin, self._moves = x, np.zeros((len(x), len(self.free)))
            self._moves[self.free] = np.eye(len(self.free))
            self._moves[self._defined] = -self._factors.solve(self._jacobian[self._defining][:, self.free].toarray())
            rows = self._jacobian[self._others] @ self._moves, self._moves[self._upper], -self._moves[self._lower]
            self._slopes, self._at_origin = np.vstack(rows), (self._jacobian, self._factors)
        return self._slopes

    def at(self, independent: np.ndarray) -> Point | None:
        """None where the others cannot be found."""
        nlp, x, last = self.nlp, self._origin + self._moves @ (independent - self._origin[self.free]), np.inf
        self._jacobian, self._factors = self._at_origin
        for _ in range(_ITERATIONS):
            scaled = np.asarray(nlp.values(x).scaled)
            if not np.isfinite(scaled).all() or (miss := np.max(abs(scaled[self._defining]), initial=0)) > 1e3:
                return None
            if miss <= _EXACT or 0.5 * last < miss <= _NOISY:
                gaps = (x - nlp.high)[self._upper], (nlp.low - x)[self._lower]
                return Point(x, np.concatenate([scaled[self._others], *gaps]))
            if miss > max(0.2 * last, _NOISY):
                try:
                    self._factor(x)
                except RuntimeError:  # It is singular.
                    return None
            x, last = x.copy(), miss
            x[self._defined] -= self._factors.solve(scaled[self._defining])
        return None

    def whole(self, multipliers: np.ndarray) -> np.ndarray:
        """The multipliers of the whole program, from those of a point's values."""
        (jacobian, factors), size = self._at_origin, len(self._origin)
        weights, upper, lower = np.zeros(len(self.nlp.shifts)), np.zeros(size), np.zeros(size)
        weights[self._others], upper[self._upper], lower[self._lower] = np.split(
            np.append(1.0, multipliers), np.cumsum([len(self._others), len(self._upper)])
        )
        weights[self._defining] = -factors.solve((weights @ jacobian + upper - lower)[self._defined], "T")
        return np.concatenate([weights[1:], upper, lower])

    def curvature(self, multipliers: np.ndarray) -> np.ndarray:
        from scipy.sparse import csr_array

        nlp, weights = self.nlp, np.append(1.0, self.whole(multipliers)[: len(self.nlp.equal)])
        rows, columns, _ = nlp.second
        entries = np.nan_to_num(np.asarray(nlp.derivatives(self._origin, weights)[1]), posinf=0, neginf=0)
        lower = csr_array((np.where(rows == columns, entries / 2, entries), (rows, columns)), (len(self._origin),) * 2)
        half = self._moves.T @ (lower @ self._moves)
        return half + half.T
