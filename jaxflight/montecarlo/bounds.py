"""How far an output of each flight lies within its bounds. Requirements and rare events measure that alike."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxflight.scenario.requirements import Requirement

Values = Float[np.ndarray, " samples"]


class Bounds(NamedTuple):
    """The bounds of an output, of which one may be infinite, and whether it is an angle that wraps."""

    least: float
    greatest: float
    circular: bool = False

    def unwrap(self, values: Values) -> Values:
        """Take an angle with two bounds to within half a turn of their middle, so that 359° lies between -5° and 5°."""
        if not self.circular or np.isinf(self.greatest - self.least):
            return values
        middle = (self.least + self.greatest) / 2
        return values - 2 * np.pi * np.round((values - middle) / (2 * np.pi))

    def slack(self, values: Values) -> Values:
        """Give the distance to the nearer bound, which is negative outside them. That of NaN is minus infinity."""
        values = self.unwrap(values)
        slack = np.full(np.shape(values), np.inf)
        if np.isfinite(self.least):
            slack = np.minimum(slack, values - self.least)
        if np.isfinite(self.greatest):
            slack = np.minimum(slack, self.greatest - values)
        return np.where(np.isnan(values), -np.inf, slack)


def columns_to_judge(output: str) -> list[str]:
    """Name an output, and what must be known beside the flight's status to tell whether a flight has it.

    A phase that is never reached still has outputs, and so does a released body that never lands.
    """
    first, phase, *rest = output.split(".")
    if first != "phases":
        return [output]
    return [output, f"phases.{phase}.released.status" if rest[0] == "released" else f"phases.{phase}.reached"]


def required_columns(requirements: Iterable[Requirement]) -> tuple[str, ...]:
    """Name the columns that a campaign must keep for some requirements."""
    return tuple(dict.fromkeys(name for requirement in requirements for name in columns_to_judge(requirement.output)))


def values_or_nan(output: str, flown: Mapping[str, np.ndarray]) -> Values:
    """Give an output of some flights, with NaN for each that has failed or lacks it."""
    has_it = flown["status"] == "ok"
    for name in columns_to_judge(output)[1:]:
        has_it = has_it & (flown[name] if name.endswith(".reached") else flown[name] == "ok")
    return np.where(has_it, np.asarray(flown[output], float), np.nan)
