"""A problem's system as functions of arrays, each of which is traced once however often it is used."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxflight.integration.system import Piece, Problem, Watch
from jaxflight.numerics import Scalar

Vector = Float[Array, " entries"]


def _stacked(values: Any, dtype: type = float) -> Array:
    return jnp.array(list(values), dtype)


class Equations(eqx.Module):
    """All the leaves of this tree are arrays, so it passes through `jit` and through rules of differentiation."""

    arrays: list[Array | None]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, problem: Problem) -> "Equations":
        leaves, structure = jax.tree.flatten(problem)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        return cls(arrays, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves), structure)

    @property
    def problem(self) -> Problem:
        pairs = zip(self.arrays, self.others, strict=True)
        return self.structure.unflatten([other if array is None else array for array, other in pairs])

    def start(self) -> tuple[Scalar, Vector]:
        return jnp.asarray(self.problem.t, float), _stacked(self.problem.y)

    @jax.jit
    def piece(self, t: Scalar, y: Vector) -> Piece:
        return self.problem.system.piece(t, tuple(y))

    @jax.jit
    def rates(self, piece: Piece, t: Scalar, y: Vector) -> Vector:
        return _stacked(self.problem.system.rates(piece, t, tuple(y)))

    @jax.jit
    def tolerances(self, y: Vector) -> Vector:
        """The error that a step may make in each integrated entry."""
        return _stacked(self.problem.system.scales(tuple(y))) * self.problem.tolerance

    @jax.jit
    def due(self, t: Scalar, y: Vector) -> Bool[Array, ""] | None:
        due = self.problem.system.due(t, tuple(y))
        return None if due is None else jnp.asarray(due)

    @jax.jit
    def update(self, t: Scalar, y: Vector) -> Vector:
        return _stacked(self.problem.system.update(t, tuple(y)))

    @jax.jit
    def watches(self, piece: Piece, t: Scalar, y: Vector) -> tuple[Vector, Watch]:
        """Their values, which have derivatives, and the whole of them, stacked."""
        value, slack, ending, erratic = zip(*self.problem.system.watches(piece, t, tuple(y)), strict=True)
        watches = Watch(_stacked(value), _stacked(slack), _stacked(ending, jnp.int32), _stacked(erratic, bool))
        return watches.value, watches

    @jax.jit
    def gauges(self, piece: Piece, t: Scalar, y: Vector) -> tuple[Vector, None]:
        return _stacked(self.problem.system.gauges(piece, t, tuple(y))), None

    def watches_along(self, piece: Piece, t: Scalar, y: Vector, rate: Vector) -> tuple[Watch, Vector]:
        """The watches, and the rates of their values."""
        _, slope, watches = _along(self.watches, piece, t, y, rate)
        return watches, slope

    def gauges_along(self, piece: Piece, t: Scalar, y: Vector, rate: Vector) -> tuple[Vector, Vector]:
        """The gauges, and their rates."""
        return _along(self.gauges, piece, t, y, rate)[:2]


def _along(function: Callable[..., Any], piece: Piece, t: Scalar, y: Vector, rate: Vector) -> Any:
    def evaluate(t: Scalar, integrated: Vector) -> Any:
        return function(piece, t, with_held(integrated, y))

    return jax.jvp(evaluate, (t, y[: len(rate)]), (jnp.ones_like(t), rate), has_aux=True)


def with_held(integrated: Vector, y: Vector) -> Vector:
    """A whole state, from new integrated entries and the held ones of `y`."""
    return integrated if len(integrated) == len(y) else jnp.concatenate([integrated, y[len(integrated) :]])
