"""The one map from independent unit normals to the inputs of a flight.

A *score* is one of those normals. The scores are mixed to have their correlations, and each distribution turns its own
into a *value*, which is what a campaign records. A *column* is what that value sets, with a row for each sample: a
factor on a drag table, for example, sets all of the table's values.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import as_array
from jaxflight.core.numerics import is_traced, numerics_for
from jaxflight.environment.wind import COMPONENTS, POLAR
from jaxflight.scenario import paths
from jaxflight.scenario.chance import may_depend_on_seed
from jaxflight.scenario.dispersions import Dispersed, gridded, mixing, resolve
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.batch import simulate_batch
from jaxflight.simulation.model import check_and_warn
from jaxflight.uncertainties.statistics import consecutive_slices

# Arrays by dotted name, with a row for each sample.
ByName = dict[str, np.ndarray]
Scores = Float[ArrayLike, "samples size"]

_HIGH_SCORE = 8.0  # It gives about the largest value that a dispersion can.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Uncertainty:
    """The dispersions of a scenario, as a differentiable map from independent unit normals to its inputs.

    Attributes:
        size: The number of unit normals that a sample takes.
        slices: By the name of each dispersed input, the place of its normals among those.
    """

    _given: Scenario
    dispersions: list[Dispersed]

    @classmethod
    def of(cls, scenario: Scenario) -> "Uncertainty":
        return cls(scenario, resolve(scenario))

    @property
    def size(self) -> int:
        return sum(dispersed.size for dispersed in self.dispersions)

    @property
    def slices(self) -> dict[str, slice]:
        names = [dispersed.name for dispersed in self.dispersions]
        return consecutive_slices(names, (dispersed.size for dispersed in self.dispersions))

    @property
    def scenario(self) -> Scenario:
        """The scenario that the `columns` set: the same flight, with a table for each random profile."""
        return gridded(self._given)

    @functools.cached_property
    def draws_seeds(self) -> bool:
        """Whether each sample needs a seed of its own. A dispersion may bring noise that the nominal flight lacks."""
        if any(dispersed.name == "seed" for dispersed in self.dispersions):
            return False
        sample = self._given
        for dispersed in self.dispersions:
            if dispersed.key == dispersed.name:
                (value,) = dispersed.value(np.full((1, dispersed.size), _HIGH_SCORE))
                sample = paths.put(sample, dispersed.key, value, checked=False)
        return may_depend_on_seed(self._given) or may_depend_on_seed(sample)

    def inputs(self, normals: Float[ArrayLike, "*samples size"]) -> dict[str, Any]:
        """Give the inputs of the sample that has these unit normals.

        Args:
            normals: An array of `size` numbers, which may be traced. It may also have a row for each of many samples.

        Returns:
            The inputs by dotted name, for `scenario.replace`. Those of many samples are for `simulate_batch`.
        """
        scores = self._as_scores(normals, dimensions=(1, 2))
        if scores.ndim == 2:
            return jax.vmap(self.inputs)(scores) if self._reshaped_names else self.columns(scores)
        inputs = {key: rows[0] for key, rows in self.columns(scores[None]).items()}
        sample = self.scenario
        for name in self._reshaped_names:
            for key in [key for key in inputs if f"{key}.".startswith(f"{name}.")]:
                sample = paths.put(sample, key, inputs.pop(key), checked=False)
            inputs[name] = sample[name]
        return inputs

    @property
    def _reshaped_names(self) -> list[str]:
        """Name the inputs that a sample must set whole, since the scenario has them in another form."""
        names = [dispersed.name for dispersed in self.dispersions if dispersed.altitudes is not None]
        is_polar = getattr(self.scenario.wind, "is_polar", False)
        if is_polar != getattr(self._given.wind, "is_polar", False):
            names += [f"wind.{key}" for key in (POLAR if is_polar else COMPONENTS)]
        return list(dict.fromkeys(names))

    def simulate(
        self, normals: Scores, outputs: Sequence[str] | None = None, seeds: ArrayLike | None = None
    ) -> dict[str, Any]:
        """Fly a sample for each row of unit normals. It works under `jit`, `grad` and `jacfwd` too.

        Args:
            normals: An array with a row of `size` numbers for each sample.
            outputs: The dotted names of what to compute. Default: each final quantity and the main peaks.
            seeds: The `seed` of each sample, for a flight with noise. Default: the scenario's own, in all of them.

        Returns:
            What `simulate_batch` does: each output with a row for each sample, and also "ok" and "status".
        """
        columns: dict[str, Any] = self.columns(normals)
        if seeds is not None:
            columns["seed"] = seeds
        return simulate_batch(self.scenario, columns, outputs)

    def values(self, normals: Scores) -> ByName:
        """Give the value of each dispersed input, as a campaign records it, for each row of unit normals."""
        scores = self._as_scores(normals, dimensions=(2,))
        independent = {name: scores[:, place] for name, place in self.slices.items()}
        correlated = dict(independent)
        for name, weights in mixing(self.dispersions).items():
            correlated[name] = sum(weight * independent[source] for source, weight in weights.items())
        return {dispersed.name: dispersed.value(correlated[dispersed.name]) for dispersed in self.dispersions}

    def columns(self, normals: Scores) -> ByName:
        """Give what `simulate_batch` is to vary in `scenario`, for each row of unit normals."""
        return self.columns_for(self.values(normals))

    def columns_for(self, values: ByName) -> ByName:
        """Give the columns that some values set.

        A rail that is drawn past the vertical leans the other way, and a start past a pole lies on its far side.
        """
        scenario = self._given
        columns = {dispersed.key: dispersed.rows(values[dispersed.name]) for dispersed in self.dispersions}

        def current(name: str) -> np.ndarray:
            if name in columns:
                return columns[name]
            given = 0.0 if scenario[name] is None else scenario[name]
            return numerics_for(given).asarray(given)

        for name in angles_that_may_fold(self.dispersions):
            angle = columns[name]
            numerics = numerics_for(angle)
            is_past = (abs(angle) > np.pi / 2) & (abs(angle) < np.pi)
            half_turn = numerics.where(is_past, np.pi, 0.0)
            columns[name] = numerics.where(is_past, numerics.sign(angle) * np.pi - angle, angle)
            if name == "initial.latitude":
                columns["initial.longitude"] = current("initial.longitude") + half_turn
            if scenario.initial.velocity_ned is not None:
                signs = numerics.where(is_past[:, None], np.array([-1.0, -1.0, 1.0]), 1.0)
                columns["initial.velocity_ned"] = current("initial.velocity_ned") * signs
            elif scenario.initial.q_B is None:
                columns["initial.heading"] = current("initial.heading") + half_turn
        return columns

    def nominal_values(self) -> ByName:
        """Give the values that leave the scenario as it is, as one row. An input that it lacks takes its median."""
        values = {}
        for dispersed in self.dispersions:
            if dispersed.nominal is None:
                values[dispersed.name] = dispersed.value(np.zeros((1, dispersed.size)))
            else:
                unchanged = {"value": dispersed.nominal, "factor": 1.0, "offset": 0.0}[dispersed.meaning]
                values[dispersed.name] = numerics_for(unchanged).asarray(unchanged, float)[None]
        return values

    def _as_scores(self, normals: ArrayLike, dimensions: tuple[int, ...]) -> Any:
        scores = as_array(normals)
        shape = getattr(scores, "shape", None)
        if shape is None or len(shape) not in dimensions or shape[-1] != self.size:
            wanted = " or ".join({1: f"({self.size},)", 2: f"(samples, {self.size})"}[count] for count in dimensions)
            raise InputError(f"the unit normals must be an array of shape {wanted}, and not {shape or 'this'}.")
        return scores if is_traced(scores) else np.asarray(scores, float)

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dispersed.name}: {dispersed.size}" for dispersed in self.dispersions)
        return f"Uncertainty of {self.size} unit normals ({sizes})"


def angles_that_may_fold(dispersions: Sequence[Dispersed]) -> list[str]:
    """Name the angles of the start that may be drawn past the vertical, or past a pole."""
    names = ("initial.flight_path_angle", "initial.latitude")
    return [dispersed.name for dispersed in dispersions if dispersed.name in names and dispersed.passes(np.pi / 2)]


def uncertainty(scenario: Scenario) -> Uncertainty:
    """Give the dispersions of a scenario as a differentiable map from independent unit normals to its inputs.

    Campaigns draw their samples through the same map. It can be differentiated by the normals, by the scenario's
    nominal values and by the numbers of its distributions.

    Args:
        scenario: A scenario with `dispersions`.

    Returns:
        The map, with its `size`, `inputs` and `simulate`.

    Examples:
        >>> capsule = jf.load_example("capsule").replace({"dispersions": {"initial.speed": jf.Normal(2.0, mean=7000)}})
        >>> space = jf.uncertainty(capsule)
        >>> sample = capsule.replace(space.inputs(np.full(space.size, 3.0)))
        >>> print(sample["initial.speed"])
        7006.0
    """
    check_and_warn(scenario)
    return Uncertainty.of(scenario)
