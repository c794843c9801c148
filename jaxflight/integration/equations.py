"""A problem's system as functions of arrays, each of which is traced once however often it is used."""

import functools
from collections.abc import Callable, Iterable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxflight.core import compiled
from jaxflight.core.numerics import Structure, just_after
from jaxflight.integration.masks import when
from jaxflight.integration.system import EventFunction, InitialValueProblem, Piece

# Unlike a system's own numbers, these are never Python's.
Real = Float[Array, ""]
Vector = Float[Array, " entries"]
_More = TypeVar("_More")


def _stacked(values: Iterable[ArrayLike], dtype: DTypeLike = float) -> Array:
    return jnp.array(list(values), dtype)


class Equations(eqx.Module):
    """All the leaves of this tree are arrays, so it passes through `jit` and through rules of differentiation.

    An array that stands at several places of the problem is held once, and so has one derivative to accumulate.
    """

    arrays: list[Array | None]
    places: tuple[int | None, ...] = eqx.field(static=True)  # of each leaf among the arrays
    others: tuple[object, ...] = eqx.field(static=True)
    structure: Structure = eqx.field(static=True)

    @classmethod
    def of(cls, problem: InitialValueProblem) -> "Equations":
        leaves, structure = jax.tree.flatten(problem)
        arrays = {id(leaf): leaf for leaf in leaves if eqx.is_array(leaf)}
        places = {key: place for place, key in enumerate(arrays)}
        others = tuple(None if id(leaf) in arrays else leaf for leaf in leaves)
        return cls(list(arrays.values()), tuple(places.get(id(leaf)) for leaf in leaves), others, structure)

    @property
    def problem(self) -> InitialValueProblem:
        pairs = zip(self.places, self.others, strict=True)
        return self.structure.unflatten([other if place is None else self.arrays[place] for place, other in pairs])

    def with_arrays(self, arrays: Iterable[Array | None]) -> "Equations":
        return Equations(list(arrays), self.places, self.others, self.structure)

    def moving_part(self, tangent: "Equations") -> "Equations":
        """A tangent, with None for each array that is not real."""
        pairs = zip(self.arrays, tangent.arrays, strict=True)
        return self.with_arrays(moved if eqx.is_inexact_array(array) else None for array, moved in pairs)

    def start(self) -> tuple[Real, Vector]:
        return jnp.asarray(self.problem.t, float), _stacked(self.problem.y)

    @compiled.jit
    def piece(self, t: Real, y: Vector) -> Piece:
        return self.problem.system.piece(t, tuple(y))

    @compiled.jit
    def rates(self, piece: Piece, t: Real, y: Vector) -> Vector:
        return _stacked(self.problem.system.rates(piece, t, tuple(y)))

    @compiled.jit
    def tolerances(self, t: Real, y: Vector) -> Vector:
        """The error that a step may make in each integrated entry."""
        return _stacked(self.problem.system.scales(t, tuple(y))) * self.problem.tolerance

    @compiled.jit
    def surfaces(self, piece: Piece, t: Real, y: Vector) -> tuple[Vector, Vector]:
        """Give the heights over the edges of a piece, and over the endings of the solve."""
        edges, endings = self.problem.system.surfaces(piece, t, tuple(y))
        return _stacked(edges), _stacked(endings)

    @compiled.jit
    def new_edges(self, piece: Piece, t: Real, y: Vector) -> Bool[Array, " edges"]:
        return _stacked(self.problem.system.new_edges(piece, t, tuple(y)), bool)

    @compiled.jit
    def piece_between(self, before: Piece, unpassed: Bool[Array, " edges"], t: Real, y: Vector) -> Piece:
        return self.problem.system.piece_between(before, tuple(unpassed), t, tuple(y))

    @compiled.jit
    def update_times(self, t: Real, y: Vector) -> Vector:
        return _stacked(self.problem.system.update_times(t, tuple(y)))

    def due(self, t: Real, y: Vector) -> Bool[Array, " updaters"] | None:
        """Flag the updates that come before the next step. A system that has none gives None."""
        times = self.update_times(t, y)
        return just_after(t) >= times if len(times) else None

    def apply_due_updates(self, t: Real, y: Vector, update: Callable[[int, _More], _More], carry: _More) -> _More:
        """Pass `carry` through `update` for each updater that is due at this state, of which there is at least one."""
        due = self.due(t, y)
        assert due is not None
        if len(due) == 1:
            return update(0, carry)
        for updater in range(len(due)):
            carry = when(due[updater], functools.partial(update, updater, carry), carry)
        return carry

    @compiled.jit
    def update(self, updater: int, t: Real, y: Vector, before: Vector) -> Vector:
        return _stacked(self.problem.system.update(updater, t, tuple(y), tuple(before)))

    @compiled.jit
    def event_functions(self, piece: Piece, t: Real, y: Vector) -> tuple[Vector, EventFunction]:
        """Their values, which have derivatives, and the whole of them, stacked."""
        value, tolerance, code, erratic = zip(*self.problem.system.event_functions(piece, t, tuple(y)), strict=True)
        values = _stacked(value)
        return values, EventFunction(values, _stacked(tolerance), _stacked(code, jnp.int32), _stacked(erratic, bool))

    @compiled.jit
    def monitors(self, piece: Piece, t: Real, y: Vector) -> tuple[Vector, None]:
        return _stacked(self.problem.system.monitors(piece, t, tuple(y))), None

    def event_functions_along(self, piece: Piece, t: Real, y: Vector, rate: Vector) -> tuple[EventFunction, Vector]:
        """The event functions, and the rates of their values."""
        _, slope, whole = _along(self.event_functions, piece, t, y, rate)
        return whole, slope

    def monitors_along(self, piece: Piece, t: Real, y: Vector, rate: Vector) -> tuple[Vector, Vector]:
        """The monitors, and their rates."""
        return _along(self.monitors, piece, t, y, rate)[:2]

    def monitor_curvatures(self, piece: Piece, t: Real, y: Vector) -> Vector:
        def slopes(piece: Piece, t: Real, y: Vector) -> tuple[Vector, None]:
            return self.monitors_along(piece, t, y, self.rates(piece, t, y))[1], None

        return _along(slopes, piece, t, y, self.rates(piece, t, y))[1]


def _along(
    function: Callable[[Piece, Real, Vector], tuple[Vector, _More]], piece: Piece, t: Real, y: Vector, rate: Vector
) -> tuple[Vector, Vector, _More]:
    def evaluate(t: Real, integrated: Vector) -> tuple[Vector, _More]:
        return function(piece, t, with_held(integrated, y))

    return jax.jvp(evaluate, (t, y[: len(rate)]), (jnp.ones_like(t), rate), has_aux=True)


def with_held(integrated: Vector, y: Vector) -> Vector:
    """A whole state, from new integrated entries and the held ones of `y`."""
    return integrated if len(integrated) == len(y) else jnp.concatenate([integrated, y[len(integrated) :]])
