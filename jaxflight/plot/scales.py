"""Units, numbers and names as pictures and pages show them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxflight.core.angles import is_angular, written_unit


class _LargerUnit(NamedTuple):
    """A unit of some `size` in SI units, which is used once values reach the `threshold`."""

    threshold: float
    size: float
    symbol: str


# By SI unit, the largest first.
_LARGER_UNITS = {
    "s": [_LargerUnit(2e4, 3600, "h")],
    "m": [_LargerUnit(1e4, 1e3, "km")],
    "m/s": [_LargerUnit(3e3, 1e3, "km/s")],
    "kg": [_LargerUnit(1e5, 1e3, "t")],
    **{
        unit: [_LargerUnit(3e6, 1e6, f"M{unit}"), _LargerUnit(3e3, 1e3, f"k{unit}")]
        for unit in ("N", "Pa", "W/m^2", "J/m^2", "J/kg")
    },
}
_WORDS = {
    "flight_path_angle": "Flight-path angle",
    "mach": "Mach number",
    "semi_major": "Semi-major axis",
    "semi_minor": "Semi-minor axis",
}
_LEAST_WITH_EXPONENT = 1e9


class Scale(NamedTuple):
    """The unit in which some values are easiest to read, and its size in SI units. Calling it converts from SI."""

    size: float
    unit: str

    @classmethod
    def of(cls, unit: str, *values: ArrayLike) -> "Scale":
        """Choose the scale that suits the largest finite one of some values, which are in the SI `unit`."""
        magnitudes = np.abs(np.concatenate([[0.0], *map(np.ravel, values)]))
        largest = magnitudes[np.isfinite(magnitudes)].max()
        size = math.radians(1) if is_angular(unit) else 1.0
        symbol = written_unit(unit)
        for larger in _LARGER_UNITS.get(unit, ()):
            if largest >= larger.threshold:
                size = larger.size
                symbol = larger.symbol
                break
        return cls(size, symbol.replace("^2", "²").replace("^3", "³").replace("g0", "g"))

    def __call__(self, values: ArrayLike) -> np.ndarray:
        return np.asarray(values, float) / self.size

    def label(self, name: str) -> str:
        """Give the label of an axis, such as "Altitude (km)"."""
        return f"{name} ({self.unit})" if self.unit else name

    def text(self, value: ArrayLike, digits: int = 4) -> str:
        """Write a value that is in SI units, such as "12.5 km"."""
        return f"{format_number(float(self(value)), digits)} {self.unit}".rstrip()


def format_number(value: float, digits: int = 4) -> str:
    """Write a number to some significant digits, or whole if it has more digits than that before its point."""
    is_whole = 10**digits <= abs(value) < _LEAST_WITH_EXPONENT
    text = f"{value:z.0f}" if is_whole else f"{value:z.{digits}g}"
    return text.replace("-", "\N{MINUS SIGN}")


def name_in_words(quantity: str) -> str:
    """Write the name of a quantity as a label, such as "Heat rate" for "heat_rate"."""
    if quantity.startswith("command."):
        return f"Commanded {quantity.removeprefix('command.').removeprefix('vehicle.').replace('_', ' ')}"
    return _WORDS.get(quantity, quantity.replace("_", " ").capitalize())
