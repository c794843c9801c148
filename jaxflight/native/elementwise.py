"""These rules generate the code of JAX's elementwise primitives, for one element. `translation.py` applies them.

They compute nothing themselves. A `Value` stands for a scalar of the generated program, and each operation on it adds
an instruction. `cond.where(a, b)` is `a if cond else b`, and `x.like(0)` is the constant 0 in the type of x. Where C
leaves a result undefined, as for an integer over zero, a rule gives XLA's.

`functions.exp` and its like are our own series, which run on a whole SIMD vector at once. `functions.library` calls the
C library, or for a vector its stand-in from `special_functions.py`.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from jaxflight.native import functions
from jaxflight.native.arrays import Array
from jaxflight.native.inverse_erf import inverse_erf
from jaxflight.native.ssa import BOOL, INDEX, Index, Unsupported, Value

# A division by a constant between these sizes becomes a product with its reciprocal, as it does on XLA.
_LEAST_INVERTED = 1e-30
_GREATEST_INVERTED = 1e30


def broadcast_at(operand: Array, index: Sequence[Index]) -> Value:
    """Give an operand's element for an index of the result. The operand may be a scalar, or have axes of the size 1."""
    return operand.at([0 if size == 1 else i for size, i in zip(operand.shape, index, strict=False)])


def _divide(a: Value, b: Value) -> Value:
    """Divide as XLA does. An integer over zero has all its bits set."""
    if a.dtype.kind != "f":
        return b.equals(0).where(~a.like(0), a / _safe_divisor(a, b))
    if b.op == "constant" and _LEAST_INVERTED < abs(b.data) < _GREATEST_INVERTED:
        return a * (1 / float(b.data))
    if _is_inverse_root(a, b):  # JAX differentiates `rsqrt` so, and a product is far quicker than a quotient.
        return a * a * a
    if a.op == "constant" and a.data == 0.5 and b.op == "sqrt":  # It differentiates `sqrt` so. `rsqrt` has 1 / b too.
        return (1 / b) * a
    return a / b


def _is_inverse_root(value: Value, square: Value) -> bool:
    """Say whether a value is 1 / √square."""
    if value.op != "div":
        return False
    top, bottom = value.args
    return top.op == "constant" and top.data == 1 and bottom.op == "sqrt" and bottom.args[0] is square


def _remainder(a: Value, b: Value) -> Value:
    if a.dtype.kind == "f":
        return functions.library("fmod", a, b)
    return b.equals(0).where(a, a % _safe_divisor(a, b))


def _safe_divisor(a: Value, b: Value) -> Value:
    """Give the integer b, or 1 where the processor would trap on a / b."""
    traps = b.equals(0)
    if a.dtype.kind == "i":
        traps |= a.equals(np.iinfo(a.dtype).min) & b.equals(-1)
    return traps.where(1, b)


def _as_kind(x: Value, kind: str) -> Value:
    """Cast an integer to the signed ("i") or the unsigned ("u") type of its size."""
    return x.cast(np.dtype(f"{kind}{x.dtype.itemsize}"))


def _shift_rule(op: Callable[[Value, Value], Value], kind: str) -> Callable[[Value, Value], Value]:
    """Make the rule of a shift. One by the whole width or more leaves only the sign, if it is signed, or else zero."""

    def shift(x: Value, count: Value) -> Value:
        last_bit = 8 * x.dtype.itemsize - 1
        fits = _as_kind(count, "u") <= last_bit
        bits = _as_kind(x, kind)
        safe_count = _as_kind(fits.where(count, last_bit), kind)
        result = op(bits, safe_count).cast(x.dtype)
        return result if kind == "i" else fits.where(result, 0)

    return shift


def convert(x: Value, new_dtype: DTypeLike) -> Value:
    """Convert as XLA does: a float saturates as it becomes an integer, and NaN becomes 0."""
    dtype = np.dtype(new_dtype)
    if x.dtype.kind != "f" or dtype.kind not in "iu":
        return x.cast(dtype)
    limits = np.iinfo(dtype.str)
    is_below = x <= float(limits.min)
    is_above = x >= float(limits.max + 1)
    # Only NaN differs from itself.
    does_not_fit = is_below | is_above | x.differs(x)
    converted = does_not_fit.where(0, x).cast(dtype)
    return is_below.where(limits.min, is_above.where(limits.max, converted))


def in_total_order(x: Value) -> Value:
    """Give an integer that orders floats as IEEE 754's total order does."""
    if x.dtype.kind != "f":
        return x
    bits = x.view(np.dtype(f"i{x.dtype.itemsize}"))
    return (bits < 0).where(bits ^ np.iinfo(bits.dtype).max, bits)


def _next_after(x: Value, toward: Value) -> Value:
    """Give the neighbour of a float on one side. The bits of floats of one sign count up with their size."""
    bits = x.view(np.dtype(f"i{x.dtype.itemsize}"))
    grows = (x < toward).equals(x > 0)
    neighbour = grows.where(bits + 1, bits - 1).view(x.dtype)
    least = bits.like(1).view(x.dtype)
    result = x.equals(toward).where(toward, x.equals(0).where(least.copysign(toward), neighbour))
    return (x.differs(x) | toward.differs(toward)).where(math.nan, result)


def _integer_power(x: Value, y: int) -> Value:
    """Raise to a known power by repeated squaring."""
    result = x.like(1)
    square = x
    for bit in reversed(f"{abs(y):b}"):
        if bit == "1":
            result = result * square
        square = square * square
    return result if y >= 0 else _divide(x.like(1), result)


def _power(x: Value, y: Value) -> Value:
    if x.dtype.kind != "f":
        raise Unsupported("a power of integers")
    return functions.library("pow", x, y)


def _round(x: Value, rounding_method: int) -> Value:
    """Round a half to the even neighbour if `rounding_method` is set, and otherwise away from zero."""
    if rounding_method:
        return x.apply("rint")
    whole = abs(x).apply("floor")
    return (abs(x) - whole >= 0.5).where(whole + 1, whole).copysign(x)


def _reduce_precision(x: Value, exponent_bits: int, mantissa_bits: int) -> Value:
    """Allow only a type's own precision, which is what the gradient of `jax.checkpoint` asks for."""
    if exponent_bits < np.finfo(x.dtype).nexp or mantissa_bits < np.finfo(x.dtype).nmant:
        raise Unsupported("fewer bits than its type")
    return x


def _sign(x: Value) -> Value:
    """Give 1 or -1, or else the zero or the NaN itself."""
    is_positive = x > 0
    otherwise = x if x.dtype.kind == "u" else (x < 0).where(-1, x)
    return is_positive.where(1, otherwise)


def _select(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return which.where(cases[-1], cases[0])
    result = cases[0]
    for i, case in enumerate(cases[1:], start=1):
        result = (which.cast(INDEX) >= i).where(case, result)
    return result


def _add_tangents(a: Value, b: Value) -> Value:
    """Add, but skip a zero. Reverse mode adds many, and the sign of a zero tangent means nothing."""
    if a.op == "constant" and a.data == 0:
        return b
    if b.op == "constant" and b.data == 0:
        return a
    return a + b


def _horner(x: Value, *coefficients: Value, unroll: object = None) -> Value:
    """Sum a polynomial whose constant term comes first. JAX's `unroll` is ignored, as the sum is always unrolled."""
    return functools.reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1])


def _logical_or_numeric(
    logical: Callable[[Value, Value], Value], numeric: Callable[[Value, Value], Value]
) -> Callable[..., Value]:
    """Make the rule of an operation that means one thing for truth values, and another for numbers."""
    return lambda a, b: logical(a, b) if a.dtype == BOOL else numeric(a, b)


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
# Each of these takes tens of operations. So over an array, `translation.py` loops them where it would unroll a cheap
# rule, and stores their results where it would compute them at each read.
COSTLY: dict[str, Callable[..., Value]] = {
    **{name: getattr(functions, name) for name in ("exp", "expm1", "log", "sin", "cos", "tanh", "atan2")},
    **{name: functools.partial(functions.library, name) for name in _FROM_LIBRARY},
    "atan": lambda x: functions.atan2(x, x.like(1)),
    "logistic": lambda x: 1 / (1 + functions.exp(-x)),
    "pow": _power,
}
# The keys are the names of JAX's primitives. jax 0.10 lacks "log2", "one_minus_square" and "polynomial"; 0.12 has them.
# Each rule takes the operands of its primitive, and then its parameters by name.
RULES: dict[str, Callable[..., Value]] = {
    **COSTLY,
    **{name: getattr(operator, name) for name in ("sub", "neg", "abs", "xor", "lt", "le", "gt", "ge")},
    **{name: functools.partial(Value.apply, op=name) for name in ("sqrt", "floor", "ceil")},
    "add": _logical_or_numeric(operator.or_, operator.add),
    "mul": _logical_or_numeric(operator.and_, operator.mul),
    "max": _logical_or_numeric(operator.or_, Value.maximum),
    "min": _logical_or_numeric(operator.and_, Value.minimum),
    "add_any": _add_tangents,
    "div": _divide,
    "rem": _remainder,
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _horner,
    "rsqrt": lambda x: 1 / x.apply("sqrt"),
    "integer_pow": _integer_power,
    "erf_inv": inverse_erf,
    "nextafter": _next_after,
    "round": _round,
    "sign": _sign,
    "clamp": lambda low, x, high: x.maximum(low).minimum(high),
    "is_finite": lambda x: abs(x) < math.inf,
    "and": operator.and_,
    "or": operator.or_,
    "not": Value.__invert__,
    "eq": Value.equals,
    "ne": Value.differs,
    "eq_to": lambda a, b: in_total_order(a).equals(in_total_order(b)),
    "lt_to": lambda a, b: in_total_order(a) < in_total_order(b),
    "le_to": lambda a, b: in_total_order(a) <= in_total_order(b),
    "shift_left": _shift_rule(operator.lshift, "u"),
    "shift_right_logical": _shift_rule(operator.rshift, "u"),
    "shift_right_arithmetic": _shift_rule(operator.rshift, "i"),
    "select_n": _select,
    "convert_element_type": convert,
    "reduce_precision": _reduce_precision,
    "bitcast_convert_type": lambda x, new_dtype: x.view(np.dtype(new_dtype)),
}
