"""The values of a varied input, from a text such as "-18 deg:-12 deg:7" or "10, 20, 50 km"."""

import functools
import re
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np
from jaxtyping import Float

from jaxflight import limits
from jaxflight.core.angles import from_written, is_angular, written
from jaxflight.core.errors import InputError, warn
from jaxflight.io.units import is_number, normalize_characters, quoted, to_si

Values = Float[np.ndarray, " values"]

_USAGE = 'Write FIRST:LAST:COUNT, such as "3 t:4 t:5", or a list, such as "3 t, 3.2 t, 4 t".'
_COUNT_AND_UNIT = re.compile(r"(\d{1,12})\s*((?:[^\W\d]|[°%]).*)?")
_NUMBER_AND_UNIT = re.compile(r"[-+\d.]+(?:[eE][-+]?\d+)?\s*(.*)")
_THOUSANDS = re.compile(r"\d,0\d\d")
_DECIMAL_DIGITS = 15  # A float keeps so many through a conversion to radians and back.


def parse_values(text: str, unit: str, name: str, is_difference: bool = False) -> Values:
    """Give the values that a range or a list stands for, in the SI `unit`. Errors call the input `name`."""
    plain_text = normalize_characters(text).strip().strip("[]")
    where = f"{name} = {quoted(text)}"
    convert = functools.partial(to_si, unit=unit, key=name, difference=is_difference)
    if ":" in plain_text:
        ends, count = _split_range(plain_text, where)
        first, last = _convert_ends(ends, convert, unit, where)
        return _space_evenly(first, last, count, unit)
    if _THOUSANDS.search(plain_text):
        raise InputError(f"{where}: in a list a comma parts two values, so it cannot mark thousands. {_USAGE}")
    return np.array(list(map(convert, _split_list(plain_text))))


def without_rounding_noise(value: float) -> float:
    """Give 30 for 29.999999999999996, which is what 30 degrees are after a turn through radians."""
    return float(f"{value:.{_DECIMAL_DIGITS}g}")


def _split(text: str, separator: str) -> list[str]:
    return [piece.strip().strip("\"'") for piece in text.split(separator)]


def _unit_in(text: str) -> str:
    match = _NUMBER_AND_UNIT.fullmatch(text)
    return match[1] if match and not is_number(text) else ""


def _with_unit(texts: Sequence[str], unit: str) -> list[str]:
    """Give this unit to each number that has none."""
    return [f"{text} {unit}".rstrip() if is_number(text) else text for text in texts]


def _split_list(text: str) -> list[str]:
    """Give the text of each value. A unit that only the last one has is that of all."""
    texts = _split(text, ",")
    return _with_unit(texts, _unit_in(texts[-1])) if all(map(is_number, texts[:-1])) else texts


def _split_range(text: str, where: str) -> tuple[list[str], int]:
    """Give the texts of the two ends, and the count. A unit after the count is that of both ends."""
    pieces = _split(text, ":")
    if len(pieces) != 3:
        raise InputError(f"{where} is not a range. {_USAGE}")
    *ends, count_text = pieces
    match = _COUNT_AND_UNIT.fullmatch(count_text)
    if match is None or not 1 <= int(match[1]) <= limits.SWEEP_POINTS:
        raise InputError(
            f"{where} must end in the count of its values, a whole number from 1 to {limits.SWEEP_POINTS:,}. {_USAGE}"
        )
    if trailing_unit := match[2]:
        if not all(map(is_number, ends)):
            raise InputError(f"{where} ends in a step, where it takes the count of its values. {_USAGE}")
        ends = _with_unit(ends, trailing_unit)
    return ends, int(match[1])


def _convert_ends(ends: list[str], convert: Callable[[str], float], unit: str, where: str) -> list[float]:
    """Convert the ends of a range. A bare number is in SI units, but a bare angle takes the unit of the other end."""
    with_shared_unit = _with_unit(ends, _unit_in(ends[0]) or _unit_in(ends[1]))
    if is_angular(unit):
        ends = with_shared_unit
    values = list(map(convert, ends))
    for end, value, perhaps_meant in zip(ends, values, with_shared_unit, strict=True):
        if value != convert(perhaps_meant):
            taken = f"{end} {unit}".rstrip()
            warn(f"{where}: {end} has no unit, so it is taken as {taken}. If it is {perhaps_meant}, write that.")
    return values


def _space_evenly(first: float, last: float, count: int, unit: str) -> Values:
    """Divide a range in decimal arithmetic, so that each value is the one that a person would have typed."""
    start, end = (Fraction(repr(without_rounding_noise(float(written(value, unit))))) for value in (first, last))
    step = (end - start) / max(count - 1, 1)
    return from_written(np.array([float(start + place * step) for place in range(count)]), unit)
