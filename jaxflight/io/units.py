"""Numbers with units, as people write them, in SI.

Pint takes half a second to load and evaluates whatever it is given. So numbers and unit expressions are parsed here,
the usual units stand in a table, and Pint is only ever asked what one unusual word means.
"""

import functools
import math
import numbers
import re
import unicodedata
from typing import Any, NamedTuple

from jaxflight.core.errors import InputError


class _Unit(NamedTuple):
    scale: float
    powers: tuple[float, ...]  # of _BASES
    offset: float = 0.0


# Unlike Pint, count the angle as a dimension: "5 deg" is no drag coefficient, and "5 %" no heading.
_BASES = ("meter", "kilogram", "second", "kelvin", "radian")
_FOOT, _POUND, _G0, _DEGREE = 0.3048, 0.45359237, 9.80665, math.pi / 180
_LBF = _POUND * _G0
_SCALES = {
    (0, 0, 0, 0, 0): {"%": 0.01},
    (1, 0, 0, 0, 0): {"m": 1, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": _FOOT, "in": 0.0254, "nmi": 1852},
    (0, 1, 0, 0, 0): {"kg": 1, "g": 1e-3, "t": 1e3, "lb": _POUND, "slug": _LBF / _FOOT},
    (0, 0, 1, 0, 0): {"s": 1, "ms": 1e-3, "min": 60, "h": 3600, "day": 86400},
    (0, 0, 0, 1, 0): {"K": 1, "degR": 5 / 9},
    (0, 0, 0, 0, 1): {"rad": 1, "deg": _DEGREE},
    (1, 0, -1, 0, 0): {"knot": 1852 / 3600, "mph": 0.44704},
    (1, 0, -2, 0, 0): {"g0": _G0},
    (1, 1, -2, 0, 0): {"N": 1, "kN": 1e3, "MN": 1e6, "lbf": _LBF, "kgf": _G0},
    (-1, 1, -2, 0, 0): {"Pa": 1, "hPa": 100, "kPa": 1e3, "MPa": 1e6, "bar": 1e5, "psi": _LBF / 0.0254**2},
    (2, 1, -2, 0, 0): {"J": 1, "kJ": 1e3, "MJ": 1e6},
    (2, 1, -3, 0, 0): {"W": 1, "kW": 1e3, "MW": 1e6},
}
COMMON_UNITS = {name: _Unit(scale, powers) for powers, scales in _SCALES.items() for name, scale in scales.items()}
COMMON_UNITS["atm"] = _Unit(101325, COMMON_UNITS["Pa"].powers)
COMMON_UNITS["degC"] = _Unit(1, (0, 0, 0, 1, 0), 273.15)
COMMON_UNITS["degF"] = _Unit(5 / 9, (0, 0, 0, 1, 0), 459.67 * 5 / 9)

# Words that Pint lacks, or takes for something that no flight needs (the coulomb, the farad).
_SYNONYMS = {
    **{"°": "deg", "°C": "degC", "°F": "degF", "°K": "K", "°R": "degR", "C": "degC", "F": "degF"},
    **{"lbm": "lb", "kts": "knot", "Kg": "kg", "KG": "kg", "Km": "km", "KM": "km", "KN": "kN", "DEG": "deg"},
    **{"Deg": "deg", "psf": "lbf/ft^2", "Ns": "N s", "mb": "hPa", "hpa": "hPa", "kpa": "kPa"},
}
# Words that people use for two units of one kind, or that Pint takes for a unit that they hardly mean.
_TWO_MEANINGS = {
    "mt": '"t" for metric tons',
    "nm": '"nmi" for nautical miles, or "N m" for newton metres',
    "ton": '"t" for metric tons, "short_ton" for 2000 lb, or "long_ton" for 2240 lb',
    "mil": '"mi" for miles, "thou" for thousandths of an inch, or "mrad" or "deg" for an angle',
    "gal": '"L" for litres, "US_liquid_gallon" or "imperial_gallon"',
    "gallon": '"US_liquid_gallon" or "imperial_gallon"',
    "grad": '"deg" for degrees, or "gon" for gradians',
    "gr": '"g" for grams, or "grain"',
    "cwt": '"lb" or "kg"',
    "fm": '"fathom", or "m"',
}
_LIKELY_MEANT = {
    **dict.fromkeys((("lb", "N"), ("lbs", "N")), ' Pounds of force are "lbf".'),
    ("kg", "N"): ' Kilograms of force are "kgf".',
    ("kn", "N"): ' Kilonewtons are "kN".',
    ("kt", "kg"): ' It is ambiguous: here "kt" is the knot, and a thousand metric tons are "1000 t".',
    ("ms", "m/s"): ' Metres per second are "m/s".',
}
_KINDS = {
    **{"a pure number": "", "a length": "m", "an area": "m^2", "a mass": "kg", "a time": "s", "an angle": "rad"},
    **{"an angular rate": "rad/s", "a speed": "m/s", "an acceleration": "m/s^2", "a force": "N", "a pressure": "Pa"},
    **{"a density": "kg/m^3", "a temperature": "K", "a heat flux": "W/m^2"},
}

_EXPONENT = r"(?:[eEdD][+-]?\d+)?"  # Fortran writes 1.0D-03
_NUMBERS = {
    ".": re.compile(rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[, '_]\d{{3}})+)(?:\.\d*)?|\.\d+){_EXPONENT}", re.ASCII),
    ",": re.compile(rf"[+-]?(?:\d+|[1-9]\d{{0,2}}(?:[. '_]\d{{3}})+)(?:,\d+)?{_EXPONENT}", re.ASCII),
}
_TO_FLOAT = {
    ".": str.maketrans("dD", "ee", ", '_"),
    ",": str.maketrans("dD,", "ee.", ". '_"),
}
_QUANTITY = re.compile(r"([+-]?[.,]?\d(?:[\d.,'_]| (?=\d{3}))*(?:[eE][+-]?\d+)?)\s*(.*)", re.ASCII)
_FACTOR = re.compile(r"\s*(g0\b|%|°?[^\W\d]+|°)(?:\s*(?:\^|\*\*)\s*(-?\d(?:\.\d{1,6})?)|(-?\d))?(?![\w^]|\.\d|\*\*)\s*")
_SUPERSCRIPTS = re.compile("[⁻⁰¹²³⁴-⁹]+")
_LOOKALIKES = str.maketrans("−–º˚·⋅’", "--°°**'", "\u200b\u200e\u200f\ufeff")
_LONGEST = 100


def plain(text: str) -> str:
    """`text` with typographic signs, superscripts and full-width characters as a keyboard writes them."""
    if text.isascii():
        return text
    text = _SUPERSCRIPTS.sub(r"^\g<0>", text).translate(_LOOKALIKES)
    return unicodedata.normalize("NFKC", text).replace("−", "-")


def quoted(value: object) -> str:
    """A user's value for a message: short, and with nothing that a terminal would obey."""
    text = "".join(c if c.isprintable() else " " if c == "\t" else "?" for c in str(value)[:61])
    text = text if len(text) <= 60 else text[:57] + "..."
    return f'"{text}"' if isinstance(value, str) else text


def parse_number(text: str, decimal: str) -> float | None:
    """The number that `text` spells with that decimal mark, thousands marks allowed, or None."""
    return float(text.translate(_TO_FLOAT[decimal])) if _NUMBERS[decimal].fullmatch(text) else None


def is_number(text: str) -> bool:
    """Whether `text` spells a number with either decimal mark."""
    return bool(_NUMBERS["."].fullmatch(text) or _NUMBERS[","].fullmatch(text))


def is_percentage(value: object) -> bool:
    return isinstance(value, str) and plain(value).strip().endswith(("%", "percent"))


def to_si(value: object, unit: str, key: str, *, bare_angle: bool = False, difference: bool = False) -> float:
    """A scenario's value in `unit`: an SI unit such as "kg/m^3" or "rad", "" for a pure number, or "g0" for a load.

    A bare number is in `unit` already, but an angle or angular rate other than 0 must carry its unit unless
    `bare_angle` is set. With `difference`, as for a standard deviation, "2 degC" is 2 K. Errors name `key`.
    """
    wanted = _parse_unit(unit)
    is_angular = wanted.powers[-1] != 0
    usual = unit.replace("rad", "deg")
    example = f'"1.5 {usual}"' if any(wanted.powers) else "1.5"
    takes = f"It takes {_kind(wanted, unit)}, such as {example}."
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise InputError(f"{key} = {quoted(value)} is not a number. {takes}")
    if isinstance(value, int) and value.bit_length() > 1000:
        raise InputError(f"{key} is too large. {takes}")
    where = f"{key} = {quoted(value)}"
    number, given = _split(value, where, takes) if isinstance(value, str) else (float(value), "")
    if given:
        try:
            scale, offset = conversion(given, unit)
        except InputError as error:
            raise InputError(f"{where}: {error} {takes}") from None
        number = number * scale + (0.0 if difference else offset)
    if not math.isfinite(number):
        raise InputError(f"{where} is not finite. {takes}")
    if not given and is_angular and number != 0 and not bare_angle:
        raise InputError(f'{where} has no unit. Write "{number:.12g} {usual}" or "{number:.12g} {unit}".')
    return number


def conversion(given: str, unit: str) -> tuple[float, float]:
    """The scale and offset that take a number in the unit `given` to the SI unit `unit`."""
    wanted = _parse_unit(unit)
    if given in ("g", "G") and wanted.powers == COMMON_UNITS["g0"].powers:
        given = "g0"
    found = _parse_unit(plain(given).strip())
    if not all(math.isclose(a, b, abs_tol=1e-9) for a, b in zip(found.powers, wanted.powers, strict=True)):
        hint = _LIKELY_MEANT.get((given, unit), "")
        raise InputError(f"{quoted(given)} measures {_kind(found, None)}.{hint}")
    return found.scale / wanted.scale, found.offset


def _kind(found: _Unit, unit: str | None) -> str:
    other = "something else" if unit is None else f"a value in {unit}"
    return next((kind for kind, example in _KINDS.items() if _parse_unit(example).powers == found.powers), other)


def _split(text: str, where: str, takes: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(plain(text).strip()) if len(text) <= _LONGEST else None
    digits, given = match.groups() if match else ("", "")
    point, comma = parse_number(digits, "."), parse_number(digits, ",")
    if point is not None and comma is not None and "," in digits:
        options = [f"{number:.12g} {given}".strip() for number in (point, comma)]
        raise InputError(f"{where} is ambiguous. Write {quoted(options[0])} or {quoted(options[1])}.")
    number = comma if point is None else point
    if number is None:
        raise InputError(f"{where} is not a finite number with a unit. {takes}")
    return number, given


@functools.lru_cache(maxsize=512)
def _parse_unit(text: str) -> _Unit:
    """A product of named units with one-digit powers. What follows "/" divides, up to the next "*" outside brackets."""
    unreadable = InputError(f"{quoted(text)} is not a unit, and arithmetic is not evaluated.")
    if len(text) > _LONGEST:
        raise unreadable
    rest = re.sub(r"^(1$|1\s*(?=/))", "", re.sub(r"(?:°|\bdeg)\s+([CFKR])$", r"deg\1", text))
    scale, powers, offsets, sign, bracketed = 1.0, (0.0,) * len(_BASES), [], 1, False
    outer_sign = 1  # of the bracket that is open, as in deg/(km/s)
    while rest:
        if match := _FACTOR.match(rest):
            factor, power = _named_unit(match[1]), sign * float(match[2] or match[3] or 1)
            try:
                scale *= factor.scale**power
            except OverflowError:
                raise unreadable from None
            powers = tuple(total + power * own for total, own in zip(powers, factor.powers, strict=True))
            offsets.append(factor.offset if power == 1 else 0.0)
            rest = rest[match.end() :]
            continue
        symbol, rest = rest[0], rest[1:].lstrip()
        if symbol == ")" and bracketed:
            bracketed = False
            sign = outer_sign
        elif symbol == "(" and not bracketed and ")" in rest:
            bracketed = True
            outer_sign = sign
        elif symbol == "/" and rest:
            sign = -outer_sign if bracketed else -1
        elif symbol in "*.-" and rest[:1].isalpha() and offsets:
            if symbol == "*":
                sign = outer_sign if bracketed else 1
        else:
            raise unreadable
    if not 0 < scale < math.inf:
        raise unreadable
    # In a product such as J/kg/degC, a temperature is a difference.
    return _Unit(scale, powers, offsets[0] if len(offsets) == 1 else 0.0)


def two_meanings(word: str) -> str | None:
    """The spellings to use in place of a word that may mean two units."""
    if word in ("mPa", "mpa"):
        return '"MPa" for megapascals, or "Pa"'
    return _TWO_MEANINGS.get(word.casefold()) or _TWO_MEANINGS.get(word.casefold().removesuffix("s"))


def _named_unit(name: str) -> _Unit:
    if name in COMMON_UNITS:
        return COMMON_UNITS[name]
    if name in _SYNONYMS:
        return _parse_unit(_SYNONYMS[name])
    if spellings := two_meanings(name):
        raise InputError(f"{quoted(name)} is ambiguous. Write {spellings}.")
    unknown = InputError(f"{quoted(name)} is not a known unit.")
    registry = _registry()
    try:
        canonical = registry.get_name(name)
        zero, one = (registry.Quantity(x, canonical).to_base_units() for x in (0.0, 1.0))
    except Exception:  # Pint raises errors of many unrelated types.
        raise unknown from None
    powers = dict(one.to_tuple()[1])
    is_logarithmic = zero.magnitude != 0 and powers != {"kelvin": 1}
    if powers.keys() - _BASES or is_logarithmic or one.magnitude <= zero.magnitude:
        raise unknown
    return _Unit(one.magnitude - zero.magnitude, tuple(powers.get(base, 0) for base in _BASES), zero.magnitude)


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
