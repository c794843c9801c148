"""What a campaign flies, and the rows that come of it."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxflight import limits
from jaxflight.core.errors import InputError
from jaxflight.core.inputs import replace, whole
from jaxflight.core.numerics import is_double, is_traced
from jaxflight.dynamics.ranges import WATCHED
from jaxflight.montecarlo import draws
from jaxflight.montecarlo.nominal import Nominal, outputs_for_nominal
from jaxflight.montecarlo.track import NOMINAL, Track, nominal_outputs
from jaxflight.scenario import dispersions, paths
from jaxflight.scenario.outputs import LABEL, Output, default_outputs, parse_output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.simulation.batch import chunk_rows, simulate_batch, usual_workers
from jaxflight.simulation.model import checked

# Columns by name, in SI units and radians, with a row for each sample.
Rows: TypeAlias = dict[str, np.ndarray]
PLACE = ("final.latitude", "final.longitude")


class Column(NamedTuple):
    """A `role` is "label", "input" or "output". For `meaning` and `altitudes`, see `Dispersed`.

    An input with `levels` numbers that many alternatives, so its size means nothing. A `circular` output wraps.
    """

    role: str
    unit: str = ""
    shape: tuple[int, ...] = ()
    meaning: str = "value"
    altitudes: tuple[float, ...] = ()
    levels: int = 0
    circular: bool = False


def column_of(output: Output) -> Column:
    if output.scope == LABEL:
        return Column("label")
    circular = output.traits.circular and output.scope == "final"
    return Column("output", output.traits.unit, output.shape, circular=circular)


def chosen_outputs(scenario: Scenario, outputs: Sequence[str] | None) -> tuple[Scenario, dict[str, Column]]:
    """The checked scenario, with a value for each input that only its dispersion gives, and the outputs to compute."""
    checked(scenario)
    if any(map(is_traced, jax.tree.leaves(scenario))):
        raise InputError("a study of dispersions cannot run under jit, vmap or grad. Use simulate_batch there.")
    filled = dispersions.gridded(scenario)
    for each in dispersions.resolve(scenario):
        if each.nominal is None:
            filled = paths.put(filled, each.key, each.value(np.zeros((1, 1)))[0], checked=False)
    resolved = checked(filled)
    names = default_outputs(resolved) if outputs is None else [outputs] if isinstance(outputs, str) else outputs
    names = [{nominal: own for own, nominal in NOMINAL.items()}.get(name, name) for name in names]
    columns = {name: column_of(parse_output(name, resolved)) for name in [*names, *PLACE]}
    return filled, {name: column for name, column in columns.items() if outputs is not None or not column.shape}


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """All that decides a sample's row, but for its index."""

    scenario: Scenario
    seed: int
    sampling: str
    outputs: dict[str, Column]
    double: bool

    @classmethod
    def checked(cls, scenario: Scenario, seed: int, sampling: str, outputs: Sequence[str] | None) -> "Design":
        draws.check_draws(seed, sampling)
        filled, columns = chosen_outputs(scenario, outputs)
        # The statistics of a released body are of the samples in which it lands.
        resolved, given = Resolved(filled), Resolved(scenario)
        bodies = dict.fromkeys(name.split(".")[1] for name in columns if parse_output(name, resolved).released)
        for name in (f"phases.{body}.released.{each}" for body in bodies for each in ("status", *PLACE)):
            columns[name] = column_of(parse_output(name, resolved))
        # The table that a random profile makes is not the user's, so leaving it is not counted.
        columns = {
            name: each for name, each in columns.items() if outputs or name.removeprefix("final.") not in WATCHED
        }
        flights = {f"phases.{body}.released.": given.bodies[given.names.index(body)] for body in bodies}
        for prefix, own in ({"": given} | flights).items():
            columns |= {f"{prefix}final.{name}": Column("output") for name in WATCHED if name in own.watched}
        columns |= dict.fromkeys(nominal_outputs(scenario, columns), Column("output", "m"))
        return cls(replace(scenario, corridor=None, optimize=None, fit=None), int(seed), sampling, columns, is_double())

    @functools.cached_property
    def _dispersed(self) -> tuple[list[dispersions.Dispersed], Scenario]:
        return dispersions.resolve(self.scenario), dispersions.gridded(self.scenario)

    @functools.cached_property
    def _track(self) -> Track:
        return Track.of(self._dispersed[1])

    @property
    def columns(self) -> dict[str, Column]:
        columns: dict[str, Column] = dict.fromkeys(("sample", "status", "ended_by"), Column("label"))
        for each in self._dispersed[0]:
            profiles = self.scenario[f"{each.name}s"] if each.name.endswith("atmosphere.profile") else None
            altitudes = () if each.altitudes is None else tuple(each.altitudes.tolist())
            levels = 0 if profiles is None else len(profiles) + 1
            columns[each.name] = Column("input", each.unit, each.shape, each.meaning, altitudes, levels)
        return columns | self.outputs

    def fly(self, indices: ArrayLike, workers: int | None = None) -> Rows:
        dispersed, _ = self._dispersed
        indices = np.asarray(indices, np.int64)
        drawn = draws.values(dispersed, self.seed, indices, self.sampling)
        rows = {"sample": indices} | drawn | self._fly_values(drawn, workers)
        return {name: np.asarray(rows[name]) for name in self.columns}

    def fly_nominal(self, workers: int | None = None) -> Nominal:
        """Fly the scenario's own values as one more sample, so that nothing else is compiled."""
        dispersed, scenario = self._dispersed
        values = {each.name: _nominal_value(each) for each in dispersed}
        return Nominal.of(scenario, self._fly_values(values, workers))

    def _fly_values(self, values: Rows, workers: int | None) -> Rows:
        dispersed, scenario = self._dispersed
        own = [name for name in self.outputs if name not in NOMINAL.values()]
        has_track = len(own) < len(self.outputs)
        wanted = dict.fromkeys([*own, *outputs_for_nominal(scenario), *["final.position"] * has_track])
        inputs = draws.inputs_of(scenario, dispersed, values)
        with jax.enable_x64(self.double):
            flown = simulate_batch(scenario, inputs, list(wanted), workers=workers)
            if has_track:
                flown |= self._track.ranges(flown["final.position"], flown.get("final.downrange"))
        return flown

    def first_to_differ(self, indices: ArrayLike, stored: Rows, precision: float) -> str | None:
        """A column in which these samples no longer give their stored rows, if there is one.

        Another release, processor or back end may take other steps. So the solver's own error is allowed for, which
        shows when they are flown at other tolerances.
        """

        @functools.cache
        def flown_at(factor: float) -> Rows:
            scenario = self.scenario.replace({"solver.tolerance": factor * self.scenario.solver.tolerance})
            return dataclasses.replace(self, scenario=scenario).fly(indices)

        again = self.fly(indices)
        for name, column in self.columns.items():
            if column.role == "label":
                continue
            ours, theirs, near_zero = again[name], stored[name], precision * (1000 if column.unit == "m" else 1)
            with np.errstate(invalid="ignore"):
                if column.circular:
                    theirs = theirs + 2 * np.pi * np.nan_to_num(np.round((ours - theirs) / (2 * np.pi)))
                if np.allclose(ours, theirs, precision, near_zero, equal_nan=True):
                    continue
                changes = [ours - flown_at(factor)[name] for factor in (1 / 30, 4)]
            own_error = np.abs(np.nan_to_num(changes, posinf=0, neginf=0)).max()
            if not np.allclose(ours, theirs, precision, near_zero + 10 * own_error, equal_nan=True):
                return name
        return None


def _nominal_value(dispersed: dispersions.Dispersed) -> np.ndarray:
    """Give the value that leaves an input as the scenario has it, as one row. One that it lacks takes its median."""
    if dispersed.nominal is None:
        return dispersed.value(np.zeros((1, dispersed.size)))
    unchanged = {"value": dispersed.nominal, "factor": 1.0, "offset": 0.0}
    return np.asarray(unchanged[dispersed.meaning], float)[None]


def one_sample(scenario: Scenario, seed: int, sampling: str, index: int) -> Scenario:
    """The scenario that a sample flies. An input out of range is left for the flight to refuse."""
    drawn = draws.draw(scenario, seed, [whole("a sample's index", index, 0, limits.SAMPLES - 1)], sampling)
    sample = replace(dispersions.gridded(scenario), dispersions=None)
    for name, rows in drawn.items():
        sample = paths.put(sample, name, rows[0], checked=False)
    return sample


def fly_here(design: Design, parts: Iterable[range], workers: int | None) -> Iterator[tuple[range, Rows]]:
    """Each part with its rows. Parts are flown together until they fill every core or device."""
    enough = 2 * chunk_rows() * (workers or usual_workers())
    remaining = iter(parts)
    for first in remaining:
        group = [first]
        while sum(map(len, group)) < enough and (part := next(remaining, None)):
            group.append(part)
        rows, start = design.fly(np.concatenate([np.arange(part.start, part.stop) for part in group]), workers), 0
        for part in group:
            yield part, {name: column[start : start + len(part)] for name, column in rows.items()}
            start += len(part)
