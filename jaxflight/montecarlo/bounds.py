"""How far an output of each flight lies within its bounds. Requirements and rare events measure that alike."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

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


def statuses_for(output: str) -> list[str]:
    """Name the statuses that must be "ok" for an output to count: the flight's, and that of a body that it is of."""
    words = output.split(".")
    is_of_a_body = words[0] == "phases" and words[2] == "released"
    return ["status", f"phases.{words[1]}.released.status"] if is_of_a_body else ["status"]


def values_or_nan(output: str, flown: Mapping[str, np.ndarray]) -> Values:
    """Give an output of some flights, with NaN for each that has failed."""
    has_succeeded = np.all([flown[name] == "ok" for name in statuses_for(output)], axis=0)
    return np.where(has_succeeded, np.asarray(flown[output], float), np.nan)
