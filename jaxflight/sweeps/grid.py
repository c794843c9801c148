"""The points of a sweep, and the scenario at each."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jaxflight import limits
from jaxflight.core.errors import InputError
from jaxflight.scenario import validation
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.sweeps.axes import Axis

_MOST_AXES = 2
_MOST_TRIED_POINTS = 101  # A scenario that is refused at so many points, all over the grid, is itself at fault.


@dataclasses.dataclass(frozen=True)
class Grid:
    """A scenario, and the axes along which it varies."""

    scenario: Scenario
    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, scenario: Scenario, vary: Mapping[str, ArrayLike | str], is_optimized: bool) -> "Grid":
        if not isinstance(vary, Mapping) or not vary:
            raise InputError('a sweep needs values by the name of an input, such as {"vehicle.mass": [900, 1000]}.')
        if len(vary) > _MOST_AXES:
            raise InputError(f"a sweep varies one or two inputs, and not {len(vary)}: {', '.join(map(str, vary))}.")
        grid = cls(scenario, tuple(Axis.of(scenario, name, given, is_optimized) for name, given in vary.items()))
        if len({axis.target.full_name for axis in grid.axes}) < len(vary):
            raise InputError(f"{' and '.join(vary)} are the same number. Keep one.")
        if grid.size > limits.SWEEP_POINTS:
            raise InputError(f"the sweep has {grid.size:,} points, and the limit is {limits.SWEEP_POINTS:,}.")
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.values) for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def input_names(self) -> list[str]:
        """The dotted names of the inputs of the flight that vary."""
        return [axis.target.full_name for axis in self.axes if axis.target.is_input]

    def at_each_point(self, values_by_axis: list[np.ndarray]) -> list[Float[np.ndarray, " points"]]:
        """Repeat some values along each axis, so that there is one for each point."""
        return [values.ravel() for values in np.meshgrid(*values_by_axis, indexing="ij")]

    def scenario_at(self, point: int) -> Scenario:
        """Give the scenario of a point, or raise InputError if one of its values is out of range."""
        scenario = self.scenario
        for axis, place in zip(self.axes, np.unravel_index(point, self.shape), strict=True):
            scenario = axis.target.put(scenario, axis.values[place])
        return scenario

    def check_some_point(self) -> Resolved:
        """Give the scenario of a point that is sound. If there seems to be none, raise the first one's error."""
        tried = np.unique(np.linspace(0, self.size - 1, _MOST_TRIED_POINTS).round().astype(int))
        errors = []
        for point in tried:
            try:
                return validation.check(self.scenario_at(point))
            except InputError as error:
                errors.append(error)
        raise errors[0]
