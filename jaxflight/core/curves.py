"""Inputs that vary in flight: tables and polynomials over any quantity, and the pieces on which they are smooth."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike

from jaxflight import limits
from jaxflight.core import hermite
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import as_array, replace
from jaxflight.core.numerics import Scalar, horner, is_traced

_Tree = TypeVar("_Tree")
# In a table with more rows than this over anything but time, rows are too close for their kinks to matter.
DENSE_ROWS = 512
INTERPOLATIONS = ("linear", "smooth")


class Readings(Protocol):
    """What a model needs of the flight at one instant: each quantity as an attribute."""

    def __getattr__(self, name: str) -> Any: ...

    def patch_of(self, model: "AbstractPiecewise") -> Any: ...


# A function is given the whole instant, of which these layers know only its readings.
Curve: TypeAlias = Scalar | Callable[[Any], Scalar]


def evaluate(curve: Curve, now: object) -> Scalar:
    return curve(now) if callable(curve) else curve


class Cell(NamedTuple):
    """The span between two rows, or beyond the last. `base` is a finite point of it and `width` its finite size."""

    low: Scalar
    high: Scalar
    base: Scalar
    width: Scalar


def locate(points: Float[Array | np.ndarray, " rows"], x: Scalar) -> tuple[Array, Array, Cell]:
    """The rows below and above `x`, which are one and the same beyond the ends, and the cell between them."""
    points = jnp.asarray(points)
    last = len(points) - 1
    if last < 64:  # A plain comparison takes far fewer operations than one of `searchsorted`.
        count = (points <= jnp.asarray(x)[..., None]).sum(axis=-1)
    else:
        count = jnp.searchsorted(points, x, side="right", method="scan_unrolled")
    lower, upper = jnp.maximum(count - 1, 0), jnp.minimum(count, last)
    low, high = points[lower], points[upper]
    width = jnp.where(high > low, high - low, (points[-1] - points[0]) / (last + 1) + (points[-1] == points[0]))
    return lower, upper, Cell(jnp.where(count > 0, low, -jnp.inf), jnp.where(count <= last, high, jnp.inf), low, width)


def four_rows(lower: Array, upper: Array, count: int) -> tuple[Array, ...]:
    """The two rows of a cell, and the one on either side of them if there is one."""
    return jnp.maximum(lower - 1, 0), lower, upper, jnp.minimum(upper + 1, count - 1)


class HasCells(Protocol):
    @property
    def cells(self) -> tuple[Cell, ...]: ...


class AbstractPiecewise(eqx.Module):
    """A model with kinks at known values of the quantities that it is `over`. The integrator ends steps on them."""

    over: eqx.AbstractVar[tuple[str, ...]]

    @abc.abstractmethod
    def patch(self, *x: Scalar) -> Any:
        """The smooth model that holds around `x`, with its `cells`."""


class Patch(NamedTuple):
    """A line or a cubic in the first quantity, and over two quantities one of those for each power of the second."""

    cells: tuple[Cell, ...]
    coefficients: tuple[Scalar, ...]

    def at(self, *x: Scalar) -> Scalar:
        first, terms = x[0] - self.cells[0].base, self.coefficients
        if len(x) == 1:
            return horner(terms, first)
        size = math.isqrt(len(terms))
        along_first = [horner(terms[i : i + size], first) for i in range(0, len(terms), size)]
        return horner(along_first, x[1] - self.cells[1].base)

    def level_beyond_the_rows(self) -> "Patch":
        """Cut off the terms that vanish there. In reverse mode they would cancel, and far away take all the digits."""
        size = len(self.coefficients) if len(self.cells) == 1 else math.isqrt(len(self.coefficients))
        are_inside = [(cell.low > -math.inf) & (cell.high < math.inf) for cell in self.cells]
        coefficients = []
        for place, coefficient in enumerate(self.coefficients):
            for power, is_inside in zip((place % size, place // size), are_inside, strict=False):
                coefficient = jnp.where(is_inside, coefficient, 0) if power else coefficient
            coefficients.append(coefficient)
        return Patch(self.cells, tuple(coefficients))


class Table(AbstractPiecewise):
    """Values over one or two quantities: linear between rows, and held beyond the ends.

    Any input that may vary takes one. Two rows at one point make a step.

    Args:
        value: The values, in the input's SI unit or in radians. Over two quantities, it has a row for each point of the
            first.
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

    def __init__(self, *, value: ArrayLike, interpolation: str = "linear", **points: ArrayLike):
        self.interpolation = interpolation
        self.over = tuple(points)
        self.points = tuple(as_array(each) for each in points.values())
        self.value = as_array(value)
        self.check()

    def check(self) -> None:
        if not isinstance(self.interpolation, str) or self.interpolation not in INTERPOLATIONS:
            hint = suggestion(str(self.interpolation), INTERPOLATIONS)
            raise InputError(f"interpolation = {self.interpolation!r} is not a choice. {hint}")
        if len(self.over) not in (1, 2):
            raise InputError("a table needs `value` and one or two quantities, such as `mach` or `time`.")
        for name, numbers in [*zip(self.over, self.points, strict=True), ("value", self.value)]:
            if not eqx.is_array(numbers) or not numbers.size or (name != "value" and numbers.ndim != 1):
                raise InputError(f"a table's `{name}` must be a list of numbers.")
        shape = tuple(len(points) for points in self.points)
        if self.value.shape != shape:
            sizes = ", ".join(f"`{name}` has {size}" for name, size in zip(self.over, shape, strict=True))
            raise InputError(
                f"the lists differ in length: {sizes}, `value` has {' by '.join(map(str, self.value.shape))}."
            )
        if self.value.size > limits.TABLE_ROWS:
            raise InputError(f"a table may have at most {limits.TABLE_ROWS} values.")
        for name, points in zip(self.over, self.points, strict=True):
            if not is_traced(points) and not (np.isfinite(points).all() and (np.diff(points) >= 0).all()):
                raise InputError(f"a table's `{name}` must be finite and in rising order.")

    def patch(self, *x: Scalar) -> Patch:
        patch = self._smooth_patch(*x) if self.interpolation == "smooth" else self._linear_patch(*x)
        return patch.level_beyond_the_rows()

    def _linear_patch(self, *x: Scalar) -> Patch:
        value = jnp.asarray(self.value)
        (i0, i1, row), *second = (locate(points, each) for points, each in zip(self.points, x, strict=True))
        if not second:
            return Patch((row,), (value[i0], (value[i1] - value[i0]) / row.width))
        j0, j1, column = second[0]
        near, far = ((value[i0, j], (value[i1, j] - value[i0, j]) / row.width) for j in (j0, j1))
        return Patch((row, column), (*near, *((b - a) / column.width for a, b in zip(near, far, strict=True))))

    def _smooth_patch(self, *x: Scalar) -> Patch:
        value, cells, rows, places = jnp.asarray(self.value), [], [], []
        for points, each in zip(self.points, x, strict=True):
            lower, upper, cell = locate(points, each)
            cells.append(cell)
            rows.append(four_rows(lower, upper, len(points)))
            places.append([jnp.asarray(points)[row] for row in rows[-1]])
        if len(x) == 1:
            near = [value[row] for row in rows[0]]
            slopes = hermite.slopes(places[0], near)
            return Patch((cells[0],), hermite.cubic(cells[0].width, near[1], near[2], *slopes))
        grid = [[value[row, column] for column in rows[1]] for row in rows[0]]
        return Patch(tuple(cells), hermite.bicubic(places[0], places[1], grid, (cells[0].width, cells[1].width)))

    @property
    def integral(self) -> Scalar:
        """The area under a table over one quantity, from its first row to its last."""
        x, y = self.points[0], self.value
        areas = (y[1:] + y[:-1]) * (x[1:] - x[:-1]) / 2
        if self.interpolation == "smooth":
            lower = np.arange(len(x) - 1)
            rows = np.clip(lower + np.arange(-1, 3)[:, None], 0, len(x) - 1)
            first, second = hermite.slopes([x[row] for row in rows], [y[row] for row in rows])
            areas = areas + (first - second) * (x[1:] - x[:-1]) ** 2 / 12
        return areas.sum()

    def at(self, *x: Scalar) -> Scalar:
        """The value at a place, given as one number for each quantity that the table is over."""
        return self.patch(*x).at(*x)

    def at_each(self, *x: np.ndarray) -> np.ndarray:
        """The values at many known places."""
        return np.asarray(self.at(*(jnp.asarray(each) for each in x)))

    def __call__(self, now: Readings) -> Scalar:
        return now.patch_of(self).at(*(getattr(now, name) for name in self.over))

    def padded(self, rows: int) -> "Table":
        """The same function with its last row repeated, so that tables of any length can share compiled code."""
        index = np.minimum(np.arange(rows), len(self.value) - 1)
        return replace(self, points=(self.points[0][index], *self.points[1:]), value=self.value[index])


class Delayed(AbstractPiecewise):
    """A table whose `clock` axis counts from `start`, seen as one over the flight's own time."""

    table: Table
    start: Scalar
    clock: str = eqx.field(static=True)
    over: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, table: Table, start: Scalar, clock: str):
        self.table, self.start, self.clock = table, start, clock
        self.over = tuple("time" if name == clock else name for name in table.over)

    def patch(self, *x: Scalar) -> Patch:
        shifts = [self.start if name == self.clock else 0 for name in self.table.over]
        patch = self.table.patch(*(each - shift for each, shift in zip(x, shifts, strict=True)))
        cells = (
            Cell(cell.low + shift, cell.high + shift, cell.base + shift, cell.width)
            for cell, shift in zip(patch.cells, shifts, strict=True)
        )
        return Patch(tuple(cells), patch.coefficients)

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
        if not eqx.is_array(self.polynomial) or self.polynomial.ndim != 1 or not 0 < len(self.polynomial) <= 32:
            raise InputError("a polynomial needs a list of 1 to 32 numbers, with the constant term first.")

    def __call__(self, now: Readings) -> Scalar:
        return horner(self.polynomial, getattr(now, self.over))


def is_piecewise(node: object) -> bool:
    return isinstance(node, AbstractPiecewise)


def kinked_in(tree: PyTree) -> list[AbstractPiecewise]:
    """The models on whose kinks the steps should end."""

    def counts(node: object) -> bool:
        axes = zip(node.over, node.points, strict=True) if isinstance(node, Table) else ()
        return is_piecewise(node) and all(name.endswith("time") or len(points) <= DENSE_ROWS for name, points in axes)

    return list(filter(counts, jax.tree.leaves(tree, is_leaf=is_piecewise)))


def delayed(tree: _Tree, clock: str, start: Scalar) -> _Tree:
    """With each table over `clock` seen as one over the flight's own time."""

    def delay(node: object) -> object:
        return Delayed(node, start, clock) if isinstance(node, Table) and clock in node.over else node

    return jax.tree.map(delay, tree, is_leaf=lambda node: isinstance(node, Table | Delayed))
