"""JAX's elementwise primitives on one element, with XLA's answers where C has none."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxflight.native import functions
from jaxflight.native.ssa import BOOL, DOUBLE, INDEX, Unsupported, Value


def _divide(a: Value, b: Value) -> Value:
    if a.dtype.kind != "f":
        return b.equals(0).where(~a.like(0), a / _safe_divisor(a, b))
    # XLA does the same.
    return a * (1 / float(b.data)) if b.op == "constant" and 1e-30 < abs(b.data) < 1e30 else a / b


def _remainder(a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return _in_double(functools.partial(functions.library, "fmod"))(a, b)
    return b.equals(0).where(a, a % _safe_divisor(a, b))


def _safe_divisor(a: Value, b: Value) -> Value:
    traps = b.equals(0)
    if a.dtype.kind == "i":
        traps |= a.equals(np.iinfo(a.dtype).min) & b.equals(-1)
    return traps.where(1, b)


def _as_kind(x: Value, kind: str) -> Value:
    return x.cast(np.dtype(f"{kind}{x.dtype.itemsize}"))


def _shift(op: Callable[[Value, Value], Value], kind: str) -> Callable[[Value, Value], Value]:
    def shifted(x: Value, count: Value) -> Value:
        last = 8 * x.dtype.itemsize - 1
        fits = _as_kind(count, "u") <= last
        result = op(_as_kind(x, kind), _as_kind(fits.where(count, last), kind)).cast(x.dtype)
        return result if kind == "i" else fits.where(result, 0)

    return shifted


def convert(x: Value, new_dtype: Any) -> Value:
    """A float saturates as it becomes an integer, and NaN becomes 0."""
    dtype = np.dtype(new_dtype)
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.cast(dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    below, above = x <= float(low), x >= float(high + 1)
    return below.where(low, above.where(high, (below | above | x.differs(x)).where(0, x).cast(dtype)))


def _in_total_order(x: Value) -> Value:
    """An integer that orders floats as IEEE 754's total order does."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(np.dtype(f"i{x.dtype.itemsize}"))
    return (bits < 0).where(bits ^ np.iinfo(bits.dtype).max, bits)


def _integer_power(x: Value, y: int) -> Value:
    result, square = x.like(1), x
    for bit in reversed(f"{abs(y):b}"):
        result, square = result * square if bit == "1" else result, square * square
    return result if y >= 0 else _divide(x.like(1), result)


def _power(x: Value, y: Value) -> Value:
    if x.dtype.kind != "f":
        raise Unsupported("a power of integers")
    return functions.library("pow", x.cast(DOUBLE), y.cast(DOUBLE)).cast(x.dtype)


def _round(x: Value, rounding_method: int) -> Value:
    if rounding_method:  # to the nearest even number
        return x.apply("rint")
    whole = abs(x).apply("floor")
    return (abs(x) - whole >= 0.5).where(whole + 1, whole).copysign(x)


def _reduce_precision(x: Value, exponent_bits: int, mantissa_bits: int) -> Value:
    """The gradient of `jax.checkpoint` asks for a type's own precision."""
    if exponent_bits < np.finfo(x.dtype).nexp or mantissa_bits < np.finfo(x.dtype).nmant:
        raise Unsupported("fewer bits than its type")
    return x


def _sign(x: Value) -> Value:
    return (x > 0).where(1, x if x.dtype.kind == "u" else (x < 0).where(-1, x))


def _select(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return which.where(cases[-1], cases[0])
    result = cases[0]
    for i, case in enumerate(cases[1:], start=1):
        result = (which.cast(INDEX) >= i).where(case, result)
    return result


def _add_tangents(a: Value, b: Value) -> Value:
    """Reverse mode adds many zeros, and the sign of a zero tangent means nothing."""
    return b if a.op == "constant" and a.data == 0 else a if b.op == "constant" and b.data == 0 else a + b


def _or_for_truth(
    logical: Callable[[Value, Value], Value], op: Callable[[Value, Value], Value]
) -> Callable[..., Value]:
    return lambda a, b: logical(a, b) if a.dtype == BOOL else op(a, b)


def _in_double(function: Callable[..., Value]) -> Callable[..., Value]:
    return lambda *args: function(*(arg.cast(DOUBLE) for arg in args)).cast(args[0].dtype)


_FROM_LIBRARY = (
    "tan",
    "asin",
    "acos",
    "sinh",
    "cosh",
    "asinh",
    "acosh",
    "atanh",
    "log1p",
    "log2",
    "exp2",
    "cbrt",
    "erf",
    "erfc",
)
# Each of these takes tens of operations.
COSTLY: dict[str, Callable[..., Value]] = {
    **{name: _in_double(getattr(functions, name)) for name in ("exp", "expm1", "log", "sin", "cos", "tanh", "atan2")},
    **{name: _in_double(functools.partial(functions.library, name)) for name in _FROM_LIBRARY},
    "atan": _in_double(lambda x: functions.atan2(x, x.like(1))),
    "logistic": _in_double(lambda x: 1 / (1 + functions.exp(-x))),
    "pow": _power,
}
RULES: dict[str, Callable[..., Value]] = {
    **COSTLY,
    **{name: getattr(operator, name) for name in ("sub", "neg", "abs", "xor", "lt", "le", "gt", "ge")},
    **{name: functools.partial(Value.apply, op=name) for name in ("sqrt", "floor", "ceil")},
    "add": _or_for_truth(operator.or_, operator.add),
    "mul": _or_for_truth(operator.and_, operator.mul),
    "max": _or_for_truth(operator.or_, Value.maximum),
    "min": _or_for_truth(operator.and_, Value.minimum),
    "add_any": _add_tangents,
    "div": _divide,
    "rem": _remainder,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *terms, unroll=None: functools.reduce(lambda total, term: total * x + term, terms[::-1]),
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "integer_pow": _integer_power,
    "round": _round,
    "sign": _sign,
    "clamp": lambda low, x, high: x.maximum(low).minimum(high),
    "is_finite": lambda x: abs(x) < math.inf,
    "and": operator.and_,
    "or": operator.or_,
    "not": Value.__invert__,
    "eq": Value.equals,
    "ne": Value.differs,
    "eq_to": lambda a, b: _in_total_order(a).equals(_in_total_order(b)),
    "lt_to": lambda a, b: _in_total_order(a) < _in_total_order(b),
    "le_to": lambda a, b: _in_total_order(a) <= _in_total_order(b),
    "shift_left": _shift(operator.lshift, "u"),
    "shift_right_logical": _shift(operator.rshift, "u"),
    "shift_right_arithmetic": _shift(operator.rshift, "i"),
    "select_n": _select,
    "convert_element_type": convert,
    "reduce_precision": _reduce_precision,
    "bitcast_convert_type": lambda x, new_dtype: x.view(np.dtype(new_dtype)),
}
