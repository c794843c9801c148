"""These functions generate the code of exp, log, sin and the like, to within a few units in the last place.

A call of the C library takes one number, while plain arithmetic runs in all lanes of a SIMD vector at once. A `Value`
is a scalar of the generated program: `cond.where(a, b)` chooses, `x.like(1)` is a constant of the type of x, and
`x.view(integer)` reads its bits as an integer of its size.

Each reduces its argument to a short range, and sums a Taylor series there. It computes in its argument's own
precision, since most GPUs are 32 or 64 times slower in double. The rarer functions are left to the C library for one
number, and to `special_functions.py` for a vector or on a GPU.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from jaxflight.native.ssa import BOOL, DOUBLE, Value

_LOG_2 = "0.69314718055994530941723212145817656807550013436026"
_QUARTER_TURN = "1.57079632679489661923132169163975144209858469968755"


def _split(digits: str, count: int, short_bits: int) -> list[float]:
    """Write a number as a sum of floats. All but the last are so short that their multiples are exact."""
    rest = Fraction(digits)
    parts: list[float] = []
    for _ in range(count - 1):
        _, exponent = math.frexp(rest)
        scale = 2 ** (short_bits - exponent)
        parts.append(round(rest * scale) / scale)
        rest -= Fraction(parts[-1])
    return [*parts, float(rest)]


class Precision(NamedTuple):
    """The layout of a type of float, and the constants that go with it.

    Attributes:
        integer: The type of integer that holds its bits.
        mantissa_bits: The number of the bits that follow its exponent.
        exponent_bias: What is added to the exponent that it stores.
        exp_range: The arguments beyond which exp(x) is zero and infinite.
        exp_dominates: The size of x beyond which one of exp(x) and 1 is lost in the rounding of the other.
        largest_angle: The size up to which the reduction of an angle is exact. The C library takes larger ones.
        log_2: The logarithm of 2, in parts.
        quarter_turn: The number π/2, in parts.
        terms: The number of terms that each series takes.
    """

    integer: np.dtype
    mantissa_bits: int
    exponent_bias: int
    exp_range: tuple[int, int]
    exp_dominates: int
    largest_angle: float
    log_2: list[float]
    quarter_turn: list[float]
    terms: dict[str, int]

    @property
    def rounder(self) -> float:
        """Adding this rounds a float to a whole number, which the low bits of the sum then hold."""
        return 1.5 * 2**self.mantissa_bits

    @property
    def least_normal(self) -> float:
        return 2.0 ** (1 - self.exponent_bias)


DOUBLE_PRECISION = Precision(
    integer=np.dtype(np.int64),
    mantissa_bits=52,
    exponent_bias=1023,
    exp_range=(-746, 710),
    exp_dominates=40,
    largest_angle=1e6,
    log_2=_split(_LOG_2, 2, short_bits=32),
    quarter_turn=_split(_QUARTER_TURN, 3, short_bits=32),
    terms={"exp": 12, "log": 10, "sine": 8, "cosine": 8, "arctangent": 20},
)
_SINGLE_PRECISION = Precision(
    integer=np.dtype(np.int32),
    mantissa_bits=23,
    exponent_bias=127,
    exp_range=(-105, 89),
    exp_dominates=20,
    largest_angle=1e3,
    log_2=_split(_LOG_2, 2, short_bits=15),
    quarter_turn=_split(_QUARTER_TURN, 4, short_bits=13),
    terms={"exp": 7, "log": 4, "sine": 4, "cosine": 5, "arctangent": 9},
)
# The coefficient number n of each series, after the leading terms that its function writes out.
_COEFFICIENTS: dict[str, Callable[[int], float]] = {
    "exp": lambda n: 1 / math.factorial(n + 2),
    "log": lambda n: 2 / (2 * n + 3),
    "sine": lambda n: -((-1) ** n) / math.factorial(2 * n + 3),
    "cosine": lambda n: -((-1) ** n) / math.factorial(2 * n + 2),
    "arctangent": lambda n: -((-1) ** n) / (2 * n + 3),
}


def precision_of(x: Value) -> Precision:
    return DOUBLE_PRECISION if x.dtype == DOUBLE else _SINGLE_PRECISION


def library(name: str, *args: Value, where: Value | None = None) -> Value:
    """Call a function of the C library in double precision, but only if `where` holds in some lane."""
    builder = args[0].region.builder
    if where is None:
        where = builder.constant(True, BOOL)
    doubles = [arg.cast(DOUBLE) for arg in args]
    return builder.pure("library", DOUBLE, (where, *doubles), name).cast(args[0].dtype)


def subroutine(function: Callable[..., Value]) -> Callable[..., Value]:
    """Make a function one that a kernel holds only once, and calls wherever it is used.

    It must be plain arithmetic, with no loop, branch, table or call of the C library. Its operands and its result all
    have one type.
    """

    @functools.wraps(function)
    def call(*args: Value) -> Value:
        return args[0].region.builder.pure("subroutine", args[0].dtype, args, function)

    return call


def polynomial(coefficients: Sequence[float], x: Value) -> Value:
    """Sum a polynomial by Estrin's scheme, whose chain of dependent operations is far shorter than Horner's.

    Each round joins neighbours into a + b x, which are the coefficients of a polynomial in x².
    """
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        joined = [terms[i] + terms[i + 1] * x for i in range(0, len(terms) - 1, 2)]
        unpaired = terms[2 * len(joined) :]
        terms = joined + unpaired
        x = x * x
    return terms[0]


def _series(name: str, x: Value) -> Value:
    terms = range(precision_of(x).terms[name])
    return polynomial([_COEFFICIENTS[name](n) for n in terms], x)


def _reduce(x: Value, period: Sequence[float]) -> tuple[Value, Value]:
    """Write x = k period + r with a whole k, by Cody and Waite's method, and give k + the rounder and r.

    The period is a sum of parts, whose multiples are taken off one at a time.
    """
    rounder = precision_of(x).rounder
    shifted_k = x * (1 / sum(period)) + rounder
    r = x
    for part in period:
        r = r - (shifted_k - rounder) * part
    return shifted_k, r


def _power_of_two(shifted_k: Value) -> Value:
    """Give 2^k from k + the rounder, by writing k into the bits of an exponent."""
    precision = precision_of(shifted_k)
    biased = shifted_k.view(precision.integer) + precision.exponent_bias
    return (biased << precision.mantissa_bits).view(shifted_k.dtype)


def _exponential_factors(x: Value, lowest: float, tail: Value | None = None) -> tuple[Value, Value, Value]:
    """Give q, a and b of exp(x) = (1 + q) a b, for an x that is first raised to `lowest`.

    With x = k log 2 + r, q = exp(r) - 1 and a b = 2^k. One power of two could not reach both ends of the range.
    """
    precision = precision_of(x)
    _, highest = precision.exp_range
    x = (x > highest).where(highest, x)
    x = (x < lowest).where(lowest, x)
    shifted_k, r = _reduce(x, precision.log_2)
    if tail is not None:
        r = r + tail
    q = r + r * r * _series("exp", r)
    shifted_half = (shifted_k - precision.rounder) * 0.5 + precision.rounder
    a = _power_of_two(shifted_half)
    b = _power_of_two(shifted_k - (shifted_half - precision.rounder))
    return q, a, b


def exp(x: Value, tail: Value | None = None) -> Value:
    """Give exp(x), or exp(x + tail) for a tail that is too small to add to x."""
    lowest, _ = precision_of(x).exp_range
    q, a, b = _exponential_factors(x, lowest, tail)
    return (q * a + a) * b


def expm1(x: Value) -> Value:
    """Give exp(x) - 1 as q 2^k + (2^k - 1), which does not cancel near zero."""
    dominates = precision_of(x).exp_dominates
    q, a, b = _exponential_factors(x, -dominates)
    is_large = x > dominates
    return is_large.where((q * a + a) * b, q * (a * b) + (a * b - 1)).copysign(x)


def tanh(x: Value) -> Value:
    """Give tanh x from tanh |x| = t / (t + 2), with t = exp(2 |x|) - 1."""
    saturates = precision_of(x).exp_dominates // 2
    size = (abs(x) > saturates).where(saturates, abs(x))
    t = expm1(2 * size)
    return (t / (t + 2)).copysign(x)


def is_ordinary(x: Value) -> Value:
    """Say whether a number is positive, finite and not subnormal."""
    return (x >= precision_of(x).least_normal) & (x < math.inf)


def split_exponent(x: Value) -> tuple[Value, Value]:
    """Give the floats k and m of an ordinary x = m 2^k, where k is whole and m is within a factor of √2 of 1."""
    precision = precision_of(x)
    bits = x.view(precision.integer)
    k = (bits - x.like(math.sqrt(0.5)).view(precision.integer)) >> precision.mantissa_bits
    m = (bits - (k << precision.mantissa_bits)).view(x.dtype)
    shifted_k = (k + x.like(precision.rounder).view(precision.integer)).view(x.dtype)
    return shifted_k - precision.rounder, m


def log_out_of_range(x: Value) -> Value:
    """Give the logarithm of a number that is not ordinary. A subnormal one counts as zero, as in XLA on a CPU."""
    return (abs(x) < precision_of(x).least_normal).where(-math.inf, (x > 0).where(x, math.nan))


def log(x: Value) -> Value:
    """Give log x = k log 2 + log(1 + f), where x = (1 + f) 2^k and 1 + f is within a factor of √2 of 1.

    With s = f / (2 + f), log(1 + f) = 2 artanh s = f - s (f - R), where R = 2 s² / 3 + 2 s⁴ / 5 + ...
    """
    k, m = split_exponent(x)
    f = m - 1
    s = f / (2 + f)
    R = s * s * _series("log", s * s)
    log_2_high, log_2_low = precision_of(x).log_2
    result = k * log_2_high + (f - (s * (f - R) - k * log_2_low))
    return is_ordinary(x).where(result, log_out_of_range(x))


def sine_in_quadrant(r: Value, quadrant: Value) -> Value:
    """Give the sine of r plus a whole number of quarter turns, which is ±sin r or ±cos r. |r| is at most π/4."""
    r2 = r * r
    sine = (r + r * r2 * _series("sine", r2)).copysign(r)
    cosine = 1 + r2 * _series("cosine", r2)
    result = (quadrant & 1).equals(0).where(sine, cosine)
    return (quadrant & 2).equals(0).where(result, -result)


def _shifted_sine(x: Value, quarter_turns: int, library_name: str) -> Value:
    """Give the sine of x plus some quarter turns, from x = k π/2 + r."""
    precision = precision_of(x)
    shifted_k, r = _reduce(x, precision.quarter_turn)
    result = sine_in_quadrant(r, shifted_k.view(precision.integer) + quarter_turns)
    is_huge = abs(x) > precision.largest_angle
    return is_huge.where(library(library_name, x, where=is_huge), result)


def sin(x: Value) -> Value:
    # A zero keeps its sign.
    return x.equals(0).where(x, _shifted_sine(x, 0, "sin"))


def cos(x: Value) -> Value:
    return _shifted_sine(x, 1, "cos")


def atan2(y: Value, x: Value) -> Value:
    """Give the angle of a point, by reflecting that into the first octant and its angle back out of it.

    In the upper half of the octant, atan t = π/4 + atan((t - 1) / (t + 1)). So the series never goes past tan(π/8).
    """
    is_steep = abs(y) > abs(x)
    shorter = is_steep.where(abs(x), abs(y))
    longer = is_steep.where(abs(y), abs(x))
    # Two zeros, or two infinities, have no quotient.
    t = longer.equals(0).where(shorter, shorter.equals(longer).where(1, shorter / longer))
    is_upper_half = t > math.tan(math.pi / 8)
    z = is_upper_half.where((t - 1) / (t + 1), t)
    angle = z + z * (z * z) * _series("arctangent", z * z)

    angle = is_upper_half.where(angle + math.pi / 4, angle)
    angle = is_steep.where(math.pi / 2 - angle, angle)
    has_negative_x = x.view(precision_of(x).integer) < 0  # It holds for -0.0 too.
    return has_negative_x.where(math.pi - angle, angle).copysign(y)
