"""The units in which results are shown and written: SI, but with angles in degrees."""

import numpy as np
from numpy.typing import ArrayLike


def written_unit(unit: str) -> str:
    return unit.replace("rad", "deg")


def written(value: ArrayLike, unit: str) -> np.ndarray:
    """Convert a value in SI units and radians to its `written_unit`."""
    return np.degrees(np.asarray(value)) if "rad" in unit else np.asarray(value)


def from_written(value: np.ndarray, unit: str) -> np.ndarray:
    """Convert a value in the `written_unit` of a unit back to that unit."""
    return np.radians(value) if "rad" in unit else value
