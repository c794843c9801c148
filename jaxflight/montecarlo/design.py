"""A `Design` says what a campaign flies, and turns the indices of samples into their rows of inputs and outputs.

The nominal flight is the one with no dispersions. A part is a range of indices that is stored together.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Generator, Iterable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace
from jaxflight.core.numerics import is_double
from jaxflight.dynamics.ranges import WATCHED
from jaxflight.montecarlo.bounds import required_columns
from jaxflight.montecarlo.nominal import Nominal, outputs_for_nominal
from jaxflight.scenario.dispersions import Dispersed, gridded
from jaxflight.scenario.outputs import parse_output
from jaxflight.scenario.requirements import resolve_requirements
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.scenario.studies import without_studies
from jaxflight.simulation.batch import chunk_rows, simulate_batch, usual_workers
from jaxflight.uncertainties import draws
from jaxflight.uncertainties.columns import FINAL_PLACE, Column, choose_outputs, column_of
from jaxflight.uncertainties.track import NOMINAL_RANGES, NominalTrack, nominal_ranges_for

# Columns by name, in SI units and radians, with a row for each sample.
Rows: TypeAlias = dict[str, np.ndarray]

OUT_OF_REACH = "final.law.out_of_reach"
# The solver's own error is estimated by flying again at these multiples of its tolerance. Stored rows may differ from
# new ones by `_SOLVER_ERRORS_ALLOWED` times that error.
_TRIAL_TOLERANCES = (1 / 30, 4)
_SOLVER_ERRORS_ALLOWED = 10
_LENGTH_NEAR_ZERO = 1000  # m; a smaller length is compared as if it were this long, and any other value as if 1.
_BRIEF_GROUP = 0.3  # s
_LARGEST_GROWN_GROUP = 65536  # samples


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """All that decides a sample's row, but for its index.

    `double` says whether it is flown in double precision. Without `records_seeds`, no row holds its sample's seed.
    """

    scenario: Scenario
    seed: int
    sampling: str
    outputs: dict[str, Column]
    double: bool
    records_seeds: bool = True

    @classmethod
    def checked(
        cls, scenario: Scenario, seed: int, sampling: str, outputs: Sequence[str] | None, kept: Sequence[str] = ()
    ) -> "Design":
        """Check a user's arguments, and add the outputs that the requirements, the figures and the warnings need.

        `kept` names those that a folder has kept for earlier requirements.
        """
        draws.check_draws(seed, sampling)
        filled, columns = choose_outputs(scenario, outputs)
        resolved = Resolved(filled)
        required = required_columns(resolve_requirements(scenario))
        required_outputs = {name: column_of(parse_output(name, resolved)) for name in required}
        for name in kept:
            # If this scenario lacks the output, claiming the folder will say how it differs.
            with contextlib.suppress(InputError):
                required_outputs[name] = column_of(parse_output(name, resolved))
        columns |= required_outputs

        # The statistics of a released body are of the samples in which it lands.
        bodies = list(dict.fromkeys(name.split(".")[1] for name in columns if parse_output(name, resolved).released))
        for body in bodies:
            for output in ("status", *FINAL_PLACE):
                name = f"phases.{body}.released.{output}"
                columns[name] = column_of(parse_output(name, resolved))

        # `WATCHED` has quantities such as "outside_wind", which say how much of a flight was beyond a table's rows.
        # By default they are kept only for the user's own tables, and not for one made to hold a random profile.
        if not outputs:
            columns = {name: column for name, column in columns.items() if name.removeprefix("final.") not in WATCHED}
        columns |= _excursion_columns(Resolved(scenario), bodies) | required_outputs
        if OUT_OF_REACH.removeprefix("final.") in resolved.catalog:
            columns[OUT_OF_REACH] = Column("output")
        columns |= dict.fromkeys(nominal_ranges_for(scenario, columns), Column("output", "m"))
        flown = replace(without_studies(scenario), dispersions=scenario.dispersions)
        return cls(flown, int(seed), sampling, columns, is_double())

    @property
    def planet_shape(self) -> tuple[float, float]:
        """The radius and the flattening of the planet."""
        return float(self.scenario.planet.radius), float(self.scenario.planet.flattening)

    @functools.cached_property
    def _sampler(self) -> draws.Sampler:
        return draws.Sampler(self.scenario, self.seed, self.sampling)

    @functools.cached_property
    def _flown_scenario(self) -> Scenario:
        return gridded(self.scenario)

    @functools.cached_property
    def _track(self) -> NominalTrack:
        return NominalTrack.of(self._flown_scenario)

    @property
    def columns(self) -> dict[str, Column]:
        """The labels, the dispersed inputs and the outputs."""
        labels: dict[str, Column] = dict.fromkeys(("sample", "status", "ended_by"), Column("label"))
        if self.records_seeds and self._sampler.draws_seeds:
            labels["seed"] = Column("label")
        inputs = {dispersed.name: self._input_column(dispersed) for dispersed in self._sampler.dispersions}
        return labels | inputs | self.outputs

    def _input_column(self, dispersed: Dispersed) -> Column:
        # `atmosphere.profile` numbers alternatives: 0 is the mean, and the rest are those in `atmosphere.profiles`.
        profiles = self.scenario[f"{dispersed.name}s"] if dispersed.name.endswith("atmosphere.profile") else None
        return Column(
            "input",
            dispersed.unit,
            dispersed.shape,
            dispersed.meaning,
            altitudes=() if dispersed.altitudes is None else tuple(dispersed.altitudes.tolist()),
            levels=0 if profiles is None else len(profiles) + 1,
        )

    def fly(self, indices: ArrayLike, workers: int | None = None) -> Rows:
        """Give the rows of the samples with these indices."""
        indices = np.asarray(indices, np.int64)
        with jax.enable_x64(self.double):  # The range of the seeds depends on it.
            values = self._sampler.values(indices)
        rows = {"sample": indices} | values | self._fly_values(values, workers)
        return {name: np.asarray(rows[name]) for name in self.columns}

    def fly_nominal(self, workers: int | None = None) -> Nominal:
        """Fly the scenario's own values as one more sample, so that nothing else is compiled."""
        values = self._sampler.space.nominal_values()
        if self._sampler.draws_seeds:
            values["seed"] = np.array([self.scenario.seed])
        return Nominal.of(self._flown_scenario, self._fly_values(values, workers))

    def _fly_values(self, values: Rows, workers: int | None) -> Rows:
        scenario = self._flown_scenario
        outputs = [name for name in self.outputs if name not in NOMINAL_RANGES.values()]
        has_nominal_ranges = len(outputs) < len(self.outputs)
        outputs += outputs_for_nominal(scenario)
        if has_nominal_ranges:
            outputs.append("final.position")

        inputs = self._sampler.inputs(values)
        with jax.enable_x64(self.double):
            flown = simulate_batch(scenario, inputs, list(dict.fromkeys(outputs)), workers=workers)
            if has_nominal_ranges:
                flown |= self._track.ranges(flown["final.position"], flown.get("final.downrange"))
        return flown

    def find_changed_column(self, indices: ArrayLike, stored: Rows, precision: float) -> str | None:
        """Name a column in which these samples no longer give their stored rows, if there is one.

        Another release, processor or back end may take other steps. So the solver's own error is allowed for, which
        shows when they are flown at other tolerances.
        """

        @functools.cache
        def fly_at_tolerance(factor: float) -> Rows:
            scenario = self.scenario.replace({"solver.tolerance": factor * self.scenario.solver.tolerance})
            return dataclasses.replace(self, scenario=scenario).fly(indices)

        flown = self.fly(indices)
        for name, column in self.columns.items():
            if column.role == "label":
                continue
            new = flown[name]
            old = stored[name]
            allowance = precision * (_LENGTH_NEAR_ZERO if column.unit == "m" else 1)
            with np.errstate(invalid="ignore"):
                if column.circular:
                    # Angles that differ by whole turns are the same.
                    old = old + 2 * np.pi * np.nan_to_num(np.round((new - old) / (2 * np.pi)))
                if np.allclose(new, old, precision, allowance, equal_nan=True):
                    continue
                solver_errors = [new - fly_at_tolerance(factor)[name] for factor in _TRIAL_TOLERANCES]
            allowance += _SOLVER_ERRORS_ALLOWED * np.abs(np.nan_to_num(solver_errors, posinf=0, neginf=0)).max()
            if not np.allclose(new, old, precision, allowance, equal_nan=True):
                return name
        return None


def _excursion_columns(resolved: Resolved, bodies: Sequence[str]) -> dict[str, Column]:
    """Give the columns that say how far the flight, and each of some released bodies, has left its tables."""
    flights = {"": resolved}
    for body in bodies:
        flights[f"phases.{body}.released."] = resolved.bodies[resolved.names.index(body)]
    return {
        f"{prefix}final.{quantity}": Column("output")
        for prefix, flight in flights.items()
        for quantity in WATCHED
        if quantity in flight.watched
    }


def fly_here(design: Design, parts: Iterable[range], workers: int | None) -> Generator[tuple[range, Rows], None, None]:
    """Give each part with its rows. Parts are flown together until they fill every core or device.

    All cores but one rest between two such groups, so quick flights go in larger ones.
    """
    enough_samples = 2 * chunk_rows() * (workers or usual_workers())
    remaining = iter(parts)
    for first_part in remaining:
        group = [first_part]
        while sum(map(len, group)) < enough_samples and (part := next(remaining, None)):
            group.append(part)
        began = time.monotonic()
        rows = design.fly(np.concatenate([np.arange(part.start, part.stop) for part in group]), workers)
        if time.monotonic() - began < _BRIEF_GROUP and 2 * enough_samples <= _LARGEST_GROWN_GROUP:
            enough_samples *= 2
        start = 0
        for part in group:
            yield part, {name: column[start : start + len(part)] for name, column in rows.items()}
            start += len(part)
