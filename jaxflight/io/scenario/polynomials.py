"""The coefficients of a polynomial, each in its own unit: "90 deg", then "-0.5 deg/s", then "0.001 deg/s^2"."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxflight.core.curves import Polynomial
from jaxflight.core.errors import InputError, warn
from jaxflight.dynamics.catalog import QUANTITIES
from jaxflight.io.units import is_number, is_percentage, quoted, to_si
from jaxflight.scenario import paths
from jaxflight.scenario.scenario import Scenario

_HIGHEST_POWER = 9  # that a unit can be written with
_WITHIN_HALF_A_TURN = ("pitch", "angle_of_attack")
_MAY_SPIN = ("bank", "sigma")
_BRIEF = 10.0  # s, in which an angle that does not spin stays within its range
# A coefficient among the keys of a study, as in "variables.guidance.pitch.polynomial.1.min".
_COEFFICIENT = re.compile(r"(?:variables\.)?(.+)\.polynomial\.([0-9]{1,2})\.\w+")


def read_coefficients(raw: Any, unit: str, over: str, key: str) -> np.ndarray:
    """Read the coefficients of an input in `unit`, over a quantity. A bare number is in SI units and radians."""
    if not isinstance(raw, list) or not raw or any(isinstance(term, list) for term in raw):
        raise InputError(f"{key}: a polynomial needs a list of 1 to 32 numbers, with the constant term first.")
    terms = [_coefficient(term, unit, over, power, f"{key}.polynomial.{power}") for power, term in enumerate(raw)]
    has_unit = [isinstance(term, str) and not is_number(term.strip()) for term in raw]
    if (power := _doubtful_term(terms, has_unit, unit, over, key)) is not None:
        own = _unit_of_term(unit, over, power) or ""
        number = f"{terms[power]:.12g}"
        warn(
            f"{key}.polynomial.{power} = {number} has no unit, so it is flown as {number} {own}. "
            f'Give each coefficient its unit, as in "{number} {own.replace("rad", "deg")}".'
        )
    return np.array(terms)


def written_coefficients(polynomial: Polynomial, unit: str, key: str) -> list[float | str]:
    """Give the coefficients for a file: bare, unless reading them so would bring a warning."""
    terms = np.asarray(polynomial.polynomial).tolist()
    if _doubtful_term(terms, [False] * len(terms), unit, polynomial.over, key) is None:
        return terms
    units = [_unit_of_term(unit, polynomial.over, power) for power in range(len(terms))]
    return [f"{term!r} {own}" if own else term for term, own in zip(terms, units, strict=True)]


def with_bare_coefficients(table: Any, scenario: Scenario, study: str, key: str = "") -> Any:
    """Convert to SI each bound or spread of a coefficient that a study's table gives with a unit."""
    if isinstance(table, dict):
        return {
            name: with_bare_coefficients(entry, scenario, study, f"{key}.{name}".lstrip("."))
            for name, entry in table.items()
        }
    match = _COEFFICIENT.fullmatch(key)
    if match and isinstance(table, list):
        return [with_bare_coefficients(entry, scenario, study, key) for entry in table]
    if not match or not isinstance(table, str) or is_percentage(table):
        return table
    name, power = match.groups()
    try:
        curve = scenario[name]
    except InputError:  # The study's own reader says what is wrong with the name.
        return table
    if not isinstance(curve, Polynomial):
        return table
    unit = paths.describe(scenario, name).unit
    return _coefficient(table, unit, curve.over, int(power), f"{study}.{key}", is_spread=key.endswith(".sigma"))


def _coefficient(raw: Any, unit: str, over: str, power: int, key: str, is_spread: bool = False) -> float:
    own = _unit_of_term(unit, over, power)
    if own is None and isinstance(raw, str) and not is_number(raw.strip()):
        raise InputError(f"{key} = {quoted(raw)} is of too high a power to take a unit. Write it bare, in SI units.")
    return to_si(raw, own or "", key, bare_angle=True, difference=is_spread or power > 0)


def _unit_of_term(unit: str, over: str, power: int) -> str | None:
    """Divide a unit by that of a quantity to some power. The result is None if it cannot be written."""
    exponents = _exponents(unit)
    per = QUANTITIES[over].unit if over in QUANTITIES else ""
    exponents.subtract({name: power * exponent for name, exponent in _exponents(per).items()})
    if any(abs(exponent) > _HIGHEST_POWER for exponent in exponents.values()):
        return None

    def factors(side: Counter[str]) -> list[str]:
        return [name if exponent == 1 else f"{name}^{exponent}" for name, exponent in side.items()]

    above = " ".join(factors(+exponents))
    below = factors(-exponents)
    return "/".join([above or "1", *below]) if below else above


def _exponents(unit: str) -> Counter[str]:
    """Split one of the package's own units, such as "kg/m^3", into its factors."""
    exponents: Counter[str] = Counter()
    for place, part in enumerate(unit.split("/")):
        for name, exponent in re.findall(r"([A-Za-z]\w*)(?:\^([0-9.]+))?", part):
            size: Any = float(exponent) if "." in exponent else int(exponent or 1)
            exponents[name] += -size if place else size
    return exponents


def _doubtful_term(terms: Sequence[float], has_unit: Sequence[bool], unit: str, over: str, key: str) -> int | None:
    """Find the first bare coefficient of an angle that was probably meant in degrees."""
    name = key.rpartition(".")[2]
    widest = math.pi if name in _WITHIN_HALF_A_TURN else 2 * math.pi
    largest = {0: widest} if unit == "rad" else {}
    if unit == "rad" and over in ("time", "phase_time") and name not in _MAY_SPIN:
        largest[1] = widest / _BRIEF
    for power, term in enumerate(terms):
        is_angular = "rad" in unit and "rad" in (_unit_of_term(unit, over, power) or "")
        if is_angular and term != 0 and not has_unit[power]:
            is_too_large = abs(term) > largest.get(power, math.inf)
            if is_too_large or any(has_unit):
                return power
    return None
