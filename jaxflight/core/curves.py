"""Inputs that vary in flight: tables and polynomials over any quantity, and the pieces on which they are smooth."""

import abc
import math
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from jaxflight import limits
from jaxflight.core import compiled, hermite
from jaxflight.core.cells import TURN, Span, across_the_date_line, find_span, near_cell
from jaxflight.core.cells import Cell as Cell
from jaxflight.core.errors import InputError, suggestion, warn
from jaxflight.core.inputs import as_array, as_arrays, replace
from jaxflight.core.numerics import Scalar, horner, is_traced
from jaxflight.core.patches import Patch, cubic_patch, linear_patch
from jaxflight.core.smooth_fields import BezierPatch, bezier_patch

_Tree = TypeVar("_Tree")
MOST_AXES = 4
# In a table of one or two axes, more rows than this are too close for their kinks to matter. That is not so of rows
# over time, latitude or longitude, of which a flight may cross only a few.
DENSE_ROWS = 512
_MOST_TERMS = 32  # of a polynomial
INTERPOLATIONS = ("linear", "smooth")


class Readings(Protocol):
    """The flight at one instant, as the layers below it see it: each quantity is an attribute."""

    def __getattr__(self, name: str) -> Any: ...

    def patch_of(self, model: "AbstractPiecewise") -> Any:
        """Give the smooth piece of a model that holds through the present step."""
        ...


# An input that may vary in flight: a number, or a function of the instant, whose class lies in a higher layer.
Curve: TypeAlias = Scalar | Callable[[Any], Scalar]


def evaluate(curve: Curve, now: object) -> Scalar:
    """Give the value of a curve at an instant."""
    return curve(now) if callable(curve) else curve


class HasCells(Protocol):
    """A smooth piece of a model, which has a cell for each quantity that the model is over."""

    @property
    def cells(self) -> tuple[Cell, ...]: ...


class AbstractPiecewise(eqx.Module):
    """A model with kinks at known values of the quantities that it is `over`. The integrator ends steps on them."""

    over: eqx.AbstractVar[tuple[str, ...]]

    @abc.abstractmethod
    def patch(self, *x: Scalar) -> Any:
        """Give the smooth model that holds around `x`. It has `cells`, and is otherwise the subclass's own."""


def place_in_patch(model: AbstractPiecewise, patch: HasCells, now: Readings) -> list[Scalar]:
    """Give the quantities that a model is over, as they are compared with the cells of one of its patches."""
    return [near_cell(name, cell, getattr(now, name)) for name, cell in zip(model.over, patch.cells, strict=True)]


class Table(AbstractPiecewise):
    """Values over one to four quantities: linear between rows, and held beyond the ends.

    Any input that may vary takes one. Two rows at one point make a step. Longitudes may lie in any turn, and close on
    themselves if they go round the planet.

    Args:
        value: The values, in the input's SI unit or in radians. It has an axis for each quantity, in their order.
        interpolation: "linear", or "smooth" for cubics with continuous slopes and no overshoot.
        **points: The rising points of each quantity by its name, such as `mach` or `time`, in SI units or radians.

    Examples:
        >>> drag = jf.Table(mach=[0, 1, 3], value=[0.4, 0.9, 0.7])
        >>> print(f"{drag.at(2.0):.2f}")
        0.80
    """

    over: tuple[str, ...] = eqx.field(static=True)
    points: tuple[Float[Array, " _rows"], ...]
    value: Float[Array, "*rows"]
    interpolation: str = eqx.field(static=True)
    # A field is too large to be copied for each flight of a batch, so these two vary all of its values at once.
    factor: Scalar | None = eqx.field(repr=False)
    offset: Scalar | None = eqx.field(repr=False)

    def __init__(self, *, value: ArrayLike, interpolation: str = "linear", **points: ArrayLike):
        axes = as_arrays(points)
        if "longitude" in axes:
            axes["longitude"] = across_the_date_line(axes["longitude"])
        self.interpolation = interpolation
        self.over = tuple(axes)
        self.points = tuple(axes.values())
        self.value = as_array(value)
        self.factor = None
        self.offset = None
        self.check()
        self._warn_of_degrees()

    def check(self) -> None:
        """Raise InputError unless the rows make a table."""
        if not isinstance(self.interpolation, str) or self.interpolation not in INTERPOLATIONS:
            hint = suggestion(str(self.interpolation), INTERPOLATIONS)
            raise InputError(f"interpolation = {self.interpolation!r} is not a choice. {hint}")
        if not 1 <= len(self.over) <= MOST_AXES:
            raise InputError("a table needs `value` and one to four quantities, such as `mach` or `time`.")
        for name, numbers in [*zip(self.over, self.points, strict=True), ("value", self.value)]:
            if not eqx.is_array(numbers) or not numbers.size or (name != "value" and numbers.ndim != 1):
                raise InputError(f"a table's `{name}` must be a list of numbers.")
        shape = tuple(len(points) for points in self.points)
        if self.value.shape != shape:
            sizes = ", ".join(f"`{name}` has {size}" for name, size in zip(self.over, shape, strict=True))
            value_size = " by ".join(map(str, self.value.shape))
            raise InputError(f"the lists differ in length: {sizes}, `value` has {value_size}.")
        if max(shape) > limits.TABLE_ROWS:
            raise InputError(f"a table may have at most {limits.TABLE_ROWS:,} rows along each quantity.")
        if self.value.size > limits.TABLE_VALUES:
            raise InputError(f"a table may have at most {limits.TABLE_VALUES:,} values.")
        for name, points in zip(self.over, self.points, strict=True):
            if not is_traced(points) and not (np.isfinite(points).all() and (np.diff(points) >= 0).all()):
                raise InputError(f"a table's `{name}` must be finite and in rising order.")

    def _warn_of_degrees(self) -> None:
        """The bounds leave room for rows that only pad an axis."""
        largest_angles = {"latitude": math.pi, "longitude": 2 * TURN}
        for name, points in zip(self.over, self.points, strict=True):
            if name in largest_angles and not is_traced(points):
                largest = np.abs(points).max()
                if largest > largest_angles[name]:
                    warn(f"a table's `{name}` reaches {largest:g} rad. If it is in degrees, convert it to radians.")

    @property
    def is_field(self) -> bool:
        """Whether it is over three or four quantities."""
        return len(self.over) > 2

    def spans(self, *x: Scalar) -> list[Span]:
        """Find where a place lies along each axis."""
        if len(x) != len(self.over):
            raise InputError(f"a place in this table has a number for each of {', '.join(self.over)}.")
        return list(map(find_span, self.over, self.points, x))

    @property
    def can_be_varied(self) -> bool:
        """Whether it takes a `factor` and an `offset`, as a field does, and a grid that is as large as one."""
        return self.is_field or np.size(self.value) > limits.TABLE_ROWS

    @property
    def is_varied(self) -> bool:
        """Whether it has a `factor` or an `offset`."""
        return self.factor is not None or self.offset is not None

    def unvaried(self) -> "Table":
        """Give the table without its `factor` and its `offset`."""
        return replace(self, factor=None, offset=None)

    def varied(self, values: Scalar) -> Scalar:
        """Give some of its values with the `factor` and the `offset` applied."""
        scaled = values if self.factor is None else values * self.factor
        return scaled if self.offset is None else scaled + self.offset

    def patch(self, *x: Scalar) -> Patch | BezierPatch:
        return _find_patch_of_field(self, *map(jnp.asarray, x)) if self.is_field else _find_patch(self, *x)

    @property
    def integral(self) -> Scalar:
        """The area under a table over one quantity, from its first row to its last."""
        x = self.points[0]
        y = self.value
        areas = (y[1:] + y[:-1]) * (x[1:] - x[:-1]) / 2
        if self.interpolation == "smooth":
            # A cubic of width h, with the slopes a and b at its ends, has (a - b) h² / 12 more than its trapezium.
            lower = np.arange(len(x) - 1)
            rows = np.clip(lower + np.arange(-1, 3)[:, None], 0, len(x) - 1)
            start_slopes, end_slopes = hermite.slopes([x[row] for row in rows], [y[row] for row in rows])
            areas = areas + (start_slopes - end_slopes) * (x[1:] - x[:-1]) ** 2 / 12
        return areas.sum()

    def at(self, *x: Scalar) -> Scalar:
        """Give the value at a place, which has one number for each quantity that the table is over."""
        if self.is_field and self.interpolation == "smooth" and any(map(np.ndim, x)):
            return jnp.vectorize(self.at)(*x)  # Its patch holds arrays of its own, and so is for one place.
        return self.patch(*x).at(*x)

    def at_each(self, *x: np.ndarray) -> np.ndarray:
        """Give the values at many known places."""
        return np.asarray(self.at(*map(jnp.asarray, x)))

    def __call__(self, now: Readings) -> Scalar:
        patch = now.patch_of(self)
        return patch.at(*place_in_patch(self, patch, now))

    @property
    def can_be_padded(self) -> bool:
        """Whether `padded` leaves it the same function. The last cell of longitudes tells if they go round."""
        return len(self.over) == 1 and self.over != ("longitude",)

    def padded(self, rows: int) -> "Table":
        """Give the same function with its last row repeated, so that tables of any length can share compiled code."""
        index = np.minimum(np.arange(rows), len(self.value) - 1)
        return replace(self, points=(self.points[0][index], *self.points[1:]), value=self.value[index])


def _find_patch(table: Table, *x: Scalar) -> Patch | BezierPatch:
    value = jnp.asarray(table.value)
    smooth_patch = bezier_patch if table.is_field else cubic_patch
    make_patch = smooth_patch if table.interpolation == "smooth" else linear_patch
    return make_patch(table.spans(*x), lambda rows: table.varied(value[rows]))


# A field takes hundreds of operations. They are then traced and differentiated once for all fields of its shape.
_find_patch_of_field = compiled.jit(_find_patch)


class Delayed(AbstractPiecewise):
    """A table whose `clock` axis counts from `start`, seen as one over the flight's own time."""

    table: Table
    start: Scalar
    clock: str = eqx.field(static=True)
    over: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, table: Table, start: Scalar, clock: str):
        self.table = table
        self.start = start
        self.clock = clock
        self.over = tuple("time" if name == clock else name for name in table.over)

    def patch(self, *x: Scalar) -> Patch | BezierPatch:
        shifts = [self.start if name == self.clock else 0 for name in self.table.over]
        patch = self.table.patch(*(coordinate - shift for coordinate, shift in zip(x, shifts, strict=True)))
        cells = (
            Cell(cell.low + shift, cell.high + shift, cell.base + shift, cell.width)
            for cell, shift in zip(patch.cells, shifts, strict=True)
        )
        return patch._replace(cells=tuple(cells))

    __call__ = Table.__call__


class Polynomial(eqx.Module):
    """The value c0 + c1 x + c2 x² + ... of one quantity x. Any input that may vary takes one.

    Args:
        polynomial: The coefficients, with the constant term first, for x in SI units or radians.
        over: The name of the quantity x.

    Examples:
        >>> aero = jf.Aero(drag=jf.Polynomial([0.08, -0.35, 2.04]))
    """

    polynomial: Float[Array, " terms"] = eqx.field(converter=as_array)
    over: str = eqx.field(static=True, default="angle_of_attack")

    def __check_init__(self) -> None:
        is_list = eqx.is_array(self.polynomial) and self.polynomial.ndim == 1
        if not is_list or not 0 < len(self.polynomial) <= _MOST_TERMS:
            raise InputError(f"a polynomial needs a list of 1 to {_MOST_TERMS} numbers, with the constant term first.")

    def __call__(self, now: Readings) -> Scalar:
        return horner(self.polynomial, getattr(now, self.over))


def is_piecewise(node: object) -> bool:
    return isinstance(node, AbstractPiecewise)


def axes_of(curve: object) -> tuple[str, ...]:
    """Give the quantities that a table or a polynomial is over. Anything else has none that are known."""
    if isinstance(curve, Table):
        return curve.over
    return (curve.over,) if isinstance(curve, Polynomial) else ()


def tables_with_kinks(
    tree: PyTree, is_skipped: Callable[[object], bool] = lambda node: False
) -> list[AbstractPiecewise]:
    """Find the models in a pytree on whose kinks the steps should end. None is sought under a node that is skipped."""

    def has_kinks(node: object) -> bool:
        if not isinstance(node, Table):
            return is_piecewise(node)
        axes = zip(node.over, node.points, strict=True)
        long_axes = [name for name, points in axes if len(points) > DENSE_ROWS]
        return node.is_field or all(name.endswith("time") or name in ("latitude", "longitude") for name in long_axes)

    nodes = jax.tree.leaves(tree, is_leaf=lambda node: is_piecewise(node) or is_skipped(node))
    return list(filter(has_kinks, nodes))


def delay_tables(tree: _Tree, clock: str, start: Scalar) -> _Tree:
    """Give a pytree in which each table over `clock`, which starts at `start`, is one over the flight's own time."""

    def delay(node: object) -> object:
        return Delayed(node, start, clock) if isinstance(node, Table) and clock in node.over else node

    return jax.tree.map(delay, tree, is_leaf=lambda node: isinstance(node, Table | Delayed))
