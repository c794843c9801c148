"""These rules generate code for factorizations and triangular solves, by the textbook's methods for small matrices.

The methods are those of Golub and Van Loan, Matrix Computations, and the conventions those of LAPACK, which XLA calls.
An operand's last two axes are its matrix, and any others are a *stack* of such matrices. JAX writes its solves,
inverses and determinants, and the derivatives of them all, in terms of these primitives.

Each rule takes a `ResultSite`, then the operands of its primitive, and then its parameters by JAX's names.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from jaxflight.native.arrays import Array, StoredArray, UnrolledArray, view_array
from jaxflight.native.shapes import ResultSite
from jaxflight.native.ssa import BOOL, Index, Unsupported, Value
from jaxflight.native.sweeps import Sweeper, swap_where

_Stack: TypeAlias = tuple[Index, ...]  # the place of one matrix in a stack
_Writable: TypeAlias = StoredArray | UnrolledArray

_ROW_NUMBER = np.dtype(np.int32)


def _cholesky(site: ResultSite, a: Array) -> Array:
    """Give the lower triangular L of A = L Lᵀ, from the lower triangle of A. If A is not positive definite, L is NaN.

    Column by column, L_ij L_jj = A_ij - Σ L_ik L_jk, with the sum over k < j.
    """
    n = a.shape[-1]
    sweeper = Sweeper(site.builder, math.prod(a.shape) * n, a.shape)
    L = sweeper.copy(a)

    def factor_column(stack: _Stack, j: Index, is_definite: Value) -> list[Value]:
        def remainder(i: Index) -> Value:
            return sweeper.sum(0, j, L.at((*stack, i, j)), lambda k: -L.at((*stack, i, k)) * L.at((*stack, j, k)))

        square = remainder(j)
        root = square.apply("sqrt")
        L.set((*stack, j, j), root)
        sweeper.sweep(j + 1, n, lambda i: L.set((*stack, i, j), remainder(i) / root))
        return [is_definite & (square > 0)]

    def factor(stack: _Stack) -> None:
        true = site.builder.constant(True, BOOL)
        (is_definite,) = sweeper.fold(0, n, [true], functools.partial(factor_column, stack))

        def finish(entry: tuple[Index, ...]) -> None:
            i, j = entry
            is_lower = sweeper.number(j) <= i
            L.set((*stack, i, j), is_lower.where(is_definite.where(L.at((*stack, i, j)), math.nan), 0))

        sweeper.sweep_all((n, n), finish)

    sweeper.sweep_all(a.shape[:-2], factor)
    return L


def _triangular_solve(
    site: ResultSite,
    a: Array,
    b: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    """Solve A X = B, or X A = B, with A or its transpose. Only one triangle of A is read.

    Each form is T x = b for the columns or the rows of B, where T is lower triangular once its indices are transposed
    or reversed. Then T_ii x_i = b_i - Σ T_ik x_k, with the sum over k < i.
    """
    n = a.shape[-1]
    is_transposed = transpose_a == left_side
    is_reversed = lower == is_transposed
    sweeper = Sweeper(site.builder, math.prod(b.shape) * n, b.shape)
    x = sweeper.copy(b)

    def in_order(i: Index) -> Index:
        return n - 1 - i if is_reversed else i

    def solve_vector(stack_and_vector: tuple[Index, ...]) -> None:
        *stack, vector = stack_and_vector

        def T(i: Index, k: Index) -> Value:
            row, column = (k, i) if is_transposed else (i, k)
            return a.at((*stack, in_order(row), in_order(column)))

        def place(i: Index) -> tuple[Index, ...]:
            return (*stack, in_order(i), vector) if left_side else (*stack, vector, in_order(i))

        def substitute(i: Index) -> None:
            remainder = sweeper.sum(0, i, x.at(place(i)), lambda k: -T(i, k) * x.at(place(k)))
            x.set(place(i), remainder if unit_diagonal else remainder / T(i, i))

        sweeper.sweep(0, n, substitute)

    vectors = b.shape[-1] if left_side else b.shape[-2]
    sweeper.sweep_all((*b.shape[:-2], vectors), solve_vector)
    return x


def _lu(site: ResultSite, a: Array) -> list[Array]:
    """Factor P A = L U by Gaussian elimination with partial pivoting. L, without its unit diagonal, lies below U.

    The other results are the row that each step swapped in, and the order of the rows in P A. A singular matrix leaves
    a zero on the diagonal of U.
    """
    *stack_shape, rows, columns = a.shape
    steps = min(rows, columns)
    sweeper = Sweeper(site.builder, math.prod(a.shape) * steps, a.shape, (*stack_shape, rows))
    LU = sweeper.copy(a)
    pivots = sweeper.places((*stack_shape, steps), -1, _ROW_NUMBER)
    permutation = sweeper.places((*stack_shape, rows), -1, _ROW_NUMBER)

    def find_pivot(stack: _Stack, k: Index) -> Value:
        def compare(i: Index, largest: Value, pivot: Value) -> list[Value]:
            size = abs(LU.at((*stack, i, k)))
            is_larger = size > largest
            return [is_larger.where(size, largest), is_larger.where(sweeper.number(i, _ROW_NUMBER), pivot)]

        _, pivot = sweeper.fold(k + 1, rows, [abs(LU.at((*stack, k, k))), sweeper.number(k, _ROW_NUMBER)], compare)
        return pivot

    def swap_if_pivot(stack: _Stack, k: Index, pivot: Value, i: Index) -> None:
        # Each lane has its own pivot, and to try all the rows is quicker than to fetch one a lane at a time.
        is_pivot = pivot.equals(sweeper.number(i, _ROW_NUMBER))
        swap_where(is_pivot, permutation, (*stack, k), (*stack, i))
        sweeper.sweep(0, columns, lambda j: swap_where(is_pivot, LU, (*stack, k, j), (*stack, i, j)))

    def eliminate(stack: _Stack, k: Index, i: Index) -> None:
        diagonal = LU.at((*stack, k, k))
        multiplier = LU.at((*stack, i, k)) / diagonal.equals(0).where(1, diagonal)
        LU.set((*stack, i, k), multiplier)

        def subtract(j: Index) -> None:
            LU.set((*stack, i, j), LU.at((*stack, i, j)) - multiplier * LU.at((*stack, k, j)))

        sweeper.sweep(k + 1, columns, subtract)

    def step(stack: _Stack, k: Index) -> None:
        pivot = find_pivot(stack, k)
        pivots.set((*stack, k), pivot)
        sweeper.sweep(k + 1, rows, functools.partial(swap_if_pivot, stack, k, pivot))
        sweeper.sweep(k + 1, rows, functools.partial(eliminate, stack, k))

    sweeper.sweep_all(a.shape[:-2], lambda stack: sweeper.sweep(0, steps, functools.partial(step, stack)))
    return [LU, pivots, permutation]


def _pivots_to_permutation(site: ResultSite, pivots: Array, *, permutation_size: int) -> Array:
    """Give the order of the rows after each row k in turn has been swapped with row `pivots[k]`."""
    sweeper = Sweeper(site.builder, math.prod(pivots.shape) * permutation_size, site.shape)
    permutation = sweeper.places(site.shape, -1, site.dtype)

    def swap_if_pivot(index: tuple[Index, ...]) -> None:
        *stack, k, i = index
        is_pivot = pivots.at((*stack, k)).equals(sweeper.number(i, pivots.dtype))
        swap_where(is_pivot, permutation, (*stack, k), (*stack, i))

    sweeper.sweep_all((*pivots.shape, permutation_size), swap_if_pivot)
    return permutation


def _qr(site: ResultSite, a: Array, *, pivoting: bool, full_matrices: bool, use_magma: bool | None) -> list[Array]:
    """Factor A = Q R by Householder's reflections H = I - τ v vᵀ, of which Q is the product.

    Step k takes what is left of column k, x, to β times the first axis, where β = -sign(x₀) |x|. Then v = x - β e₀,
    scaled so that v₀ = 1, and τ = (β - x₀) / β. A column that lies along that axis already is not reflected.
    """
    if pivoting:
        raise Unsupported("pivoting")
    *stack_shape, rows, columns = a.shape
    steps = min(rows, columns)
    sweeper = Sweeper(site.builder, 2 * math.prod(a.shape) * rows, a.shape, site.shape)
    # Each v, from its second element on, is kept below the diagonal of R.
    R = sweeper.copy(a)
    Q = sweeper.array(site.shape, a.dtype, lambda index: sweeper.number(index[-2]).equals(index[-1]).cast(a.dtype))
    zero = site.builder.constant(0, a.dtype)
    taus = sweeper.array((*stack_shape, steps), a.dtype, lambda index: zero)

    def reflect(stack: _Stack, k: Index, target: _Writable, j: Index) -> None:
        def column(i: Index) -> Value:
            return target.at((*stack, i, j))

        projection = sweeper.sum(k + 1, rows, column(k), lambda i: R.at((*stack, i, k)) * column(i))
        weight = taus.at((*stack, k)) * projection
        target.set((*stack, k, j), column(k) - weight)
        sweeper.sweep(k + 1, rows, lambda i: target.set((*stack, i, j), column(i) - weight * R.at((*stack, i, k))))

    def reduce_column(stack: _Stack, k: Index) -> None:
        def x(i: Index) -> Value:
            return R.at((*stack, i, k))

        # The norm is taken of x over its largest element, so that no square overflows or vanishes.
        head = x(k)
        (largest_below,) = sweeper.fold(k + 1, rows, [zero], lambda i, largest: [largest.maximum(abs(x(i)))])
        scale = largest_below.maximum(abs(head))
        squares = sweeper.sum(k, rows, zero, lambda i: (x(i) / scale) * (x(i) / scale))
        is_reflected = largest_below.differs(0)
        beta = is_reflected.where(-(scale * squares.apply("sqrt")).copysign(head), head)

        taus.set((*stack, k), is_reflected.where((beta - head) / beta, 0))
        R.set((*stack, k, k), beta)
        sweeper.sweep(k + 1, rows, lambda i: R.set((*stack, i, k), x(i) / is_reflected.where(head - beta, 1)))
        sweeper.sweep(k + 1, columns, functools.partial(reflect, stack, k, R))

    def factor(stack: _Stack) -> None:
        def apply_to_q(steps_done: Index) -> None:
            k = steps - 1 - steps_done
            sweeper.sweep(k, site.shape[-1], functools.partial(reflect, stack, k, Q))

        sweeper.sweep(0, steps, functools.partial(reduce_column, stack))
        sweeper.sweep(0, steps, apply_to_q)

    def upper_triangle(index: Sequence[Index]) -> Value:
        return (sweeper.number(index[-2]) <= index[-1]).where(R.at(index), 0)

    sweeper.sweep_all(a.shape[:-2], factor)
    return [Q, view_array(site.builder, upper_triangle, (*stack_shape, site.shape[-1], columns), a.dtype, [R])]


RULES: dict[str, Callable[..., "Array | list[Array]"]] = {
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
    "lu": _lu,
    "lu_pivots_to_permutation": _pivots_to_permutation,
    "qr": _qr,
}
