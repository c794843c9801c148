"""These rules generate the code that adds terms to totals, as `terms.py` defines those.

A total is either a case's own, or *shared*: one buffer to which many cases add. Each rule takes the `_Adder` of a
term's destination, then the term's operands, and then the parameters of its primitive by JAX's names.
"""

from collections.abc import Callable, Sequence

from jax import lax
from jax.extend.core import JaxprEqn, Var

from jaxflight.native import indexing
from jaxflight.native.arrays import LOOPED, SMALL, Array, StoredArray, for_each, strided_position
from jaxflight.native.shapes import make_index
from jaxflight.native.ssa import BOOL, Buffer, Index, OuterProductData, SsaBuilder, Value
from jaxflight.native.terms import NOTE_GUARD, Destination, Term

# A row of fewer elements would not fill a SIMD vector.
_SHORTEST_ROW = 8
_ADDITION_COST = 4  # operations


class _Adder:
    """A destination in a `total`, to which a case adds only if its `guard` holds."""

    def __init__(self, builder: SsaBuilder, total: Buffer, destination: Destination, guard: Value):
        self.builder = builder
        self.total = total
        self.destination = destination
        self.guard = guard

    def guarded(self, value: Value) -> Value:
        """Give a value in the total's precision, or else zero. It is a choice, since NaN times zero would be NaN."""
        return self.guard.where(value.cast(self.total.dtype), 0)

    def add(self, index: Sequence[Index], value: Value) -> None:
        unknown, offset = strided_position(self.destination.strides, index)
        self.builder.add(self.total, unknown, self.destination.offset + offset, self.guarded(value))


def _add_whole(adder: _Adder, x: Array) -> None:
    for_each(adder.builder, x.shape, lambda index: adder.add(index, x.at(index)), cost=_ADDITION_COST)


def _add_window(adder: _Adder, update: Array, *starts: Array) -> None:
    corner = indexing.corner_of(adder.destination.shape, update.shape, starts)

    def add_element(index: Sequence[Index]) -> None:
        adder.add(indexing.from_corner(index, corner), update.at(index))

    for_each(adder.builder, update.shape, add_element, cost=SMALL)


def _add_scattered(
    adder: _Adder,
    starts: Array,
    update: Array,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    **hints: object,
) -> None:
    shape = adder.destination.shape
    window = indexing.scattered_window(len(shape), update.shape, dimension_numbers)

    def add_element(index: Sequence[Index]) -> None:
        place, fits = indexing.locate(adder.builder, shape, starts, dimension_numbers, window, index)
        value = update.at(index)
        adder.add(place, value if mode == lax.GatherScatterMode.CLIP else fits.where(value, 0))

    for_each(adder.builder, update.shape, add_element, cost=SMALL)


_Vector = Callable[[Index], Value]


def _add_outer_product(adder: _Adder, left: _Vector, right: _Vector) -> None:
    """Add the matrix whose element (i, j) is `left(i) * right(j)`."""
    builder, total, destination = adder.builder, adder.total, adder.destination
    rows, columns = destination.shape
    row_stride, column_stride = destination.strides
    if row_stride < column_stride:
        transposed = destination._replace(shape=(columns, rows), strides=(column_stride, row_stride))
        _add_outer_product(_Adder(builder, total, transposed, adder.guard), right, left)
        return

    def stored(vector: _Vector, length: int) -> Buffer:
        array = StoredArray.blank(builder, (length,), total.dtype)
        return array.fill(lambda index: adder.guarded(vector(index[0])), cost=LOOPED).buffer

    is_shared = total in builder.shared_totals
    if is_shared and builder.has_lanes and column_stride == 1 and columns >= _SHORTEST_ROW:
        place = OuterProductData(total, destination.offset, rows, columns, row_stride)
        builder.add_outer_product(place, stored(left, rows), stored(right, columns))
    elif is_shared and not builder.has_lanes:
        _add_from_own_column(adder, left, right)
    else:
        _add_row_by_row(adder, left, right)


def _add_row_by_row(adder: _Adder, left: _Vector, right: _Vector) -> None:
    def add_element(index: Sequence[Index]) -> None:
        row, column = index
        adder.add(index, _times(left(row), right(column)))

    for_each(adder.builder, adder.destination.shape, add_element, cost=_ADDITION_COST)


def _add_from_own_column(adder: _Adder, left: _Vector, right: _Vector) -> None:
    """Have each case start at a column of its own. The threads of a GPU would otherwise all wait for one address."""
    rows, columns = adder.destination.shape

    def add_column(index: Sequence[Index]) -> None:
        column = (adder.builder.case + index[0]) % columns
        factor = right(column)
        for_each(adder.builder, (rows,), lambda row: adder.add((*row, column), _times(left(row[0]), factor)), LOOPED)

    for_each(adder.builder, (columns,), add_column, cost=LOOPED)


def _times(a: Value, b: Value) -> Value:
    wider = max(a.dtype, b.dtype)
    return a.cast(wider) * b.cast(wider)


def _add_product(
    adder: _Adder, a: Array, b: Array, *, dimension_numbers: lax.DotDimensionNumbers, **hints: object
) -> None:
    (a_summed, b_summed), _ = dimension_numbers

    def add_one(summed: Sequence[Index]) -> None:
        def left(i: Index) -> Value:
            return a.at(make_index(len(a.shape), (a_summed, summed), rest=[i]))

        def right(j: Index) -> Value:
            return b.at(make_index(len(b.shape), (b_summed, summed), rest=[j]))

        _add_outer_product(adder, left, right)

    for_each(adder.builder, tuple(a.shape[axis] for axis in a_summed), add_one, cost=LOOPED)


_RULES: dict[str, Callable[..., None]] = {
    "copy": _add_whole,
    "dynamic_update_slice": _add_window,
    "scatter-add": _add_scattered,
    "dot_general": _add_product,
}


class Additions:
    """The buffers of a program's `totals` by their numbers, and the guards that its equations have noted."""

    def __init__(self, builder: SsaBuilder, totals: dict[int, Buffer]):
        self._builder = builder
        self._totals = totals
        self._guards: dict[Var, Value] = {}

    def apply(self, equation: JaxprEqn, operands: Sequence[Array]) -> None:
        """Translate one of the equations of `terms.py`."""
        if equation.primitive is NOTE_GUARD:
            self._guards[equation.params["variable"]] = operands[0].at(())
            return
        term: Term = equation.params["term"]
        holds = self._builder.constant(True, BOOL)
        for variable, wanted in term.destination.guards:
            holds &= self._guards[variable] if wanted else ~self._guards[variable]
        adder = _Adder(self._builder, self._totals[term.destination.total], term.destination, holds)
        _RULES[term.operation](adder, *operands, **term.params)
