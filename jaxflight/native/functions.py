"""The elementary functions of a double, in arithmetic that runs in all lanes at once. Each is good to a few ulp.

The rarer ones are left to the C library, a lane at a time.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

from jaxflight.native.ssa import BOOL, DOUBLE, INDEX, Value

# Adding this rounds a double to a whole number, which the low bits of the sum then hold.
_ROUNDER = 1.5 * 2**52


def _parts(digits: str, count: int) -> list[float]:
    """A number as a sum of doubles. All but the last are so short that their multiples are exact."""
    rest, parts = Fraction(digits), []
    for _ in range(count - 1):
        scale = 2 ** (32 - math.frexp(rest)[1])
        parts.append(round(rest * scale) / scale)
        rest -= Fraction(parts[-1])
    return [*parts, float(rest)]


_LOG_2 = _parts("0.69314718055994530941723212145817656807550013436026", 2)
_QUARTER_TURN = _parts("1.57079632679489661923132169163975144209858469968755", 3)


def library(name: str, *args: Value, where: Value | None = None) -> Value:
    """A function of the C library. It is called only if `where` holds in some lane."""
    builder = args[0].region.builder
    return builder.pure("library", DOUBLE, (builder.constant(True, BOOL) if where is None else where, *args), name)


def _polynomial(coefficients: Sequence[float], x: Value) -> Value:
    """By Estrin's scheme, whose chain of dependent operations is far shorter than Horner's."""
    terms = [x.like(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        terms = [terms[i] + terms[i + 1] * x if i + 1 < len(terms) else terms[i] for i in range(0, len(terms), 2)]
        x = x * x
    return terms[0]


def _reduced(x: Value, period: Sequence[float]) -> tuple[Value, Value]:
    """The nearest multiple of a period, as a number with `_ROUNDER` added, and the remainder."""
    shifted = x * (1 / sum(period)) + _ROUNDER
    for part in period:
        x = x - (shifted - _ROUNDER) * part
    return shifted, x


def _power_of_two(shifted: Value) -> Value:
    return ((shifted.view(INDEX) + 1023) << 52).view(DOUBLE)


def _exponential(x: Value, low: float) -> tuple[Value, Value, Value]:
    """q, a and b of exp(x) = (1 + q) a b. One power of two could not reach both ends of the range."""
    x = (x > 710).where(710, x)
    shifted, r = _reduced((x < low).where(low, x), _LOG_2)
    q = r + r * r * _polynomial([1 / math.factorial(n) for n in range(2, 14)], r)
    half = (shifted - _ROUNDER) * 0.5 + _ROUNDER
    return q, _power_of_two(half), _power_of_two(shifted - (half - _ROUNDER))


def exp(x: Value) -> Value:
    q, a, b = _exponential(x, -746)
    return (q * a + a) * b


def expm1(x: Value) -> Value:
    q, a, b = _exponential(x, -40)
    return (x > 40).where((q * a + a) * b, q * (a * b) + (a * b - 1)).copysign(x)


def tanh(x: Value) -> Value:
    size = abs(x)
    t = expm1(2 * (size > 20).where(20, size))
    return (t / (t + 2)).copysign(x)


def log(x: Value) -> Value:
    # x = m 2^k, with m within a factor of √2 of 1. XLA takes a subnormal number for zero.
    bits = x.view(INDEX)
    k = (bits - x.like(math.sqrt(0.5)).view(INDEX)) >> 52
    f = (bits - (k << 52)).view(DOUBLE) - 1
    power = (k + x.like(_ROUNDER).view(INDEX)).view(DOUBLE) - _ROUNDER
    s = f / (2 + f)
    series = s * s * _polynomial([2 / (2 * n + 3) for n in range(10)], s * s)
    result = power * _LOG_2[0] + (f - (s * (f - series) - power * _LOG_2[1]))
    special = x.equals(0).where(-math.inf, (x > 0).where(x, math.nan))
    return ((x >= 2.0**-1022) & (x < math.inf)).where(result, special)


def _sine(x: Value, quarters: int, name: str) -> Value:
    """Of x plus some quarter turns."""
    shifted, r = _reduced(x, _QUARTER_TURN)
    square, quadrant = r * r, shifted.view(INDEX) + quarters
    sine = (
        r + r * square * _polynomial([(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 9)], square)
    ).copysign(r)
    cosine = 1 + square * _polynomial([(-1) ** n / math.factorial(2 * n) for n in range(1, 9)], square)
    result = (quadrant & 1).equals(0).where(sine, cosine)
    result = (quadrant & 2).equals(0).where(result, -result)
    far = abs(x) > 1e6
    return far.where(library(name, x, where=far), result)


def sin(x: Value) -> Value:
    return x.equals(0).where(x, _sine(x, 0, "sin"))


def cos(x: Value) -> Value:
    return _sine(x, 1, "cos")


def atan2(y: Value, x: Value) -> Value:
    steep = abs(y) > abs(x)
    low, high = steep.where(abs(x), abs(y)), steep.where(abs(y), abs(x))
    # Within an octant, measure from its nearer end.
    ratio = high.equals(0).where(low, low.equals(high).where(1, low / high))
    upper = ratio > math.tan(math.pi / 8)
    z = upper.where((ratio - 1) / (ratio + 1), ratio)
    angle = z + z * (z * z) * _polynomial([(-1) ** n / (2 * n + 1) for n in range(1, 21)], z * z)
    angle = upper.where(angle + math.pi / 4, angle)
    angle = steep.where(math.pi / 2 - angle, angle)
    return (x.view(INDEX) < 0).where(math.pi - angle, angle).copysign(y)
