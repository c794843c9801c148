"""What a sweep gives back."""

import collections
import dataclasses
import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxflight.core.angles import written, written_unit
from jaxflight.core.errors import InputError
from jaxflight.core.tables import Cell, Measure, ResultTable, Row, UnitPlace
from jaxflight.core.text import FULL_DIGITS, as_text
from jaxflight.io.results import as_dataframe
from jaxflight.optimization.optimum import Optimum
from jaxflight.scenario.requirements import Requirement
from jaxflight.scenario.scenario import Scenario
from jaxflight.sweeps.axes import Axis
from jaxflight.sweeps.optima import SolvedPoints
from jaxflight.sweeps.points import NOT_REACHED, AbstractPoints, Column

if TYPE_CHECKING:
    import pandas

# Of these, the first few that vary are shown unless the user has named others.
_TELLING_OUTPUTS = (
    *("final.miss_distance", "peak.altitude", "final.downrange", "peak.load", "peak.heat_rate", "final.altitude"),
    *("final.mass", "final.time", "final.speed", "peak.dynamic_pressure", "final.heat_load", "final.crossrange"),
)
_USUAL_SHOWN = 6
_MOST_SHOWN_ROWS = 200
_MOST_SHOWN_CAUSES = 8
# A figure that spans less than this share of its size, or of one SI unit, does not vary.
_LEAST_VARIATION = 1e-5


class Verdict(NamedTuple):
    """A requirement, with the value of its figure at each point. The `slack` is by how much it may pass a bound."""

    requirement: Requirement
    values: Float[np.ndarray, " points"]
    slack: float

    @property
    def margins(self) -> tuple[np.ndarray, np.ndarray]:
        """The room that is left above the least value and below the greatest. It is negative where there is none."""
        least, greatest = self.requirement.bounds
        with np.errstate(invalid="ignore"):  # An apoapsis may be infinite, as a bound that is not given is.
            above_least = np.where(self.values == least, 0.0, self.values - least)
            below_greatest = np.where(self.values == greatest, 0.0, greatest - self.values)
        return above_least + self.slack, below_greatest + self.slack

    @property
    def is_met(self) -> Bool[np.ndarray, " points"]:
        return np.minimum(*self.margins) >= 0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The result of `sweep`, in SI units and radians. Its arrays have an axis for each varied input, in their order.

    `result["peak.load"]` gives an output at each point, with NaN where the point has failed. A sweep of optima also has
    "objective", "violation", each variable by its name, and each constraint's value as "constraints.NAME".

    Attributes:
        status: "ok" if the sweep has run to its end and any point has succeeded, and else the cause.
        inputs: The values along each axis, by the name of its input.
        ok: Whether each point has succeeded.
        statuses: For each point, "ok" or the cause of its failure.
        meets_requirements: Whether each point has succeeded and keeps the bounds of the scenario's `requirements`.
        optima: In a sweep of optima, the `Optimum` of each point, or None where there is none.
        scenario: The scenario that was varied.
    """

    scenario: Scenario
    _points: AbstractPoints
    _outputs: tuple[str, ...]
    _requirements: tuple[Requirement, ...]
    _was_interrupted: bool = False

    @property
    def status(self) -> str:
        statuses = self._points.statuses
        if self._was_interrupted:
            done = np.count_nonzero(statuses != NOT_REACHED)
            return f"interrupted: stopped after {done:,} of {len(statuses):,} points"
        return "ok" if self.ok.any() else f"all_failed: no point has succeeded. The first has {statuses[0]}"

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self._points.grid.axes

    @property
    def inputs(self) -> dict[str, Float[np.ndarray, " values"]]:
        return {axis.name: axis.values.copy() for axis in self.axes}

    @property
    def ok(self) -> Bool[np.ndarray, "*grid"]:
        return self._on_grid(self._points.ok)

    @property
    def statuses(self) -> np.ndarray:
        return self._on_grid(self._points.statuses.copy())

    @property
    def meets_requirements(self) -> Bool[np.ndarray, "*grid"]:
        return self._on_grid(np.all([self._points.ok, *(verdict.is_met for verdict in self.verdicts)], axis=0))

    @property
    def optima(self) -> np.ndarray:
        if not isinstance(self._points, SolvedPoints):
            raise InputError("a sweep of flights has no optima. Pass optimize=True for those.")
        optima: list[Optimum | None] = self._points.optima
        return self._on_grid(np.fromiter(optima, object))

    def __getitem__(self, name: str) -> Float[np.ndarray, "*grid"]:
        return self._on_grid(self.column(name).values)

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self._points.grid.shape)

    def column(self, name: str) -> Column:
        """Give a figure or a varied input at each point, with its unit."""
        repeated = self._points.grid.at_each_point([axis.values for axis in self.axes])
        for axis, values in zip(self.axes, repeated, strict=True):
            if name == axis.name:
                return Column(values, axis.unit)
        return self._points.column(name)

    @functools.cached_property
    def verdicts(self) -> list[Verdict]:
        """How the points fare against each requirement that they can be judged by."""
        verdicts = []
        for requirement in self._requirements:
            values = self._points.column(requirement.name).values
            size = np.abs(values[np.isfinite(values)]).max(initial=0)
            verdicts.append(Verdict(requirement, values, self._points.slack * size))
        return verdicts

    def shown_figures(self) -> list[str]:
        """Name the figures of the summary and the picture: those that were asked for, or else a few that vary."""
        required = [requirement.name for requirement in self._requirements]
        if self._outputs:
            return list(dict.fromkeys([*self._outputs, *required]))
        own_figures = self._points.own_figures()
        usual = self._points.usual_outputs()
        telling = [name for name in _TELLING_OUTPUTS if name in usual]
        others = [name for name in own_figures if name not in ("objective", "violation")] + telling
        names = list(dict.fromkeys([*own_figures[:1], *required]))
        for name in others:
            earlier = [self.column(shown).values for shown in (*self.inputs, *names)]
            if len(names) < _USUAL_SHOWN and _tells_more(self._points.column(name).values, earlier):
                names.append(name)
        return names or telling[:_USUAL_SHOWN]

    def _written_inputs(self) -> dict[str, np.ndarray]:
        repeated = self._points.grid.at_each_point([axis.written_values for axis in self.axes])
        return {axis.name: values for axis, values in zip(self.axes, repeated, strict=True)}

    def _unmet_requirements(self) -> list[list[str]]:
        """Name, for each point, the requirements that it is not known to meet."""
        is_met = {verdict.requirement.name: verdict.is_met for verdict in self.verdicts}
        return [[name for name in is_met if not is_met[name][point]] for point in range(self.ok.size)]

    def to_dict(self) -> dict[str, object]:
        """Give what `--json` prints, in SI units and degrees."""
        return {
            "status": self.status,
            "points": self.ok.size,
            "failed": int(np.count_nonzero(~self.ok)),
            "inputs": {
                axis.name: {"values": axis.written_values.tolist(), "unit": written_unit(axis.unit)}
                for axis in self.axes
            },
            "notes": list(self._points.notes),
            "rows": list(self._rows_as_dicts()),
        }

    def _rows_as_dicts(self) -> Iterator[dict[str, object]]:
        inputs = self._written_inputs()
        outputs = {name: written(*self._points.column(name)) for name in self._outputs}
        unmet = self._unmet_requirements()
        for point, status in enumerate(self._points.statuses):
            row: dict[str, object] = {"inputs": {name: float(values[point]) for name, values in inputs.items()}}
            row["status"] = status
            row |= self._points.entries_of(point)
            if outputs:
                row["outputs"] = {name: float(values[point]) for name, values in outputs.items()}
            if self.verdicts:
                row["unmet_requirements"] = unmet[point]
            yield row

    def columns_and_units(self) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """Give the table that a file holds, with angles in degrees, and the unit of each column of numbers."""
        points = self._points
        columns = self._written_inputs() | {"status": points.statuses, "ended_by": points.endings}
        units = {axis.name: written_unit(axis.unit) for axis in self.axes}
        if self.verdicts:
            columns["unmet_requirements"] = np.array(list(map(" ".join, self._unmet_requirements())), object)
        required = [requirement.name for requirement in self._requirements]
        for name in [*points.own_figures(), *self._outputs, *required, *points.usual_outputs()]:
            if name not in columns:
                values, unit = points.column(name)
                columns[name] = np.ma.masked_array(written(values, unit), np.isnan(values))
                units[name] = written_unit(unit)
        return columns, units

    def to_dataframe(self) -> "pandas.DataFrame":
        """Give a row for each point as a table for pandas, with angles in degrees. `attrs["units"]` has the units."""
        return as_dataframe(*self.columns_and_units())

    def tables(self) -> list[ResultTable]:
        """Give the main figures at each point, or their ranges if there are many, and then what has failed."""
        is_small = self.ok.size <= _MOST_SHOWN_ROWS
        notes = self._points.notes
        return [
            self._points_table() if is_small else self._ranges_table(),
            self._requirements_table(),
            self._failures_table(),
            ResultTable("Notes", [(note,) for note in notes], in_words=notes),
        ]

    def _heading(self) -> str:
        counts = " x ".join(f"{count:,}" for count in self.ok.shape)
        failed = np.count_nonzero(~self.ok)
        return f"Sweep of {counts} {self._points.noun}" + (f", of which {failed:,} failed:" if failed else ":")

    def _points_table(self) -> ResultTable:
        points = self._points
        columns: dict[str, list[Cell]] = {}
        for axis in self.axes:
            columns[axis.name] = [Measure(value, axis.unit, FULL_DIGITS) for value in self.column(axis.name).values]
        for name in self.shown_figures():
            values, unit = points.column(name)
            columns.setdefault(name, [Measure(None if np.isnan(value) else value, unit) for value in values])
        if len(set(points.endings[points.ok])) > 1:
            columns["ended by"] = list(np.where(points.ok, points.endings, ""))
        columns["status"] = list(map(_describe_point, points.statuses, self._unmet_requirements()))
        rows = list(zip(*columns.values(), strict=True))
        return ResultTable("Points", rows, list(columns), UnitPlace.IN_HEADER, heading=self._heading())

    def _ranges_table(self) -> ResultTable:
        rows: list[Row] = []
        for name in [*self.inputs, *self.shown_figures()]:
            values, unit = self.column(name)
            known = values[~np.isnan(values)]
            ends = (known.min(), known.max()) if known.size else (None, None)
            rows.append((name, *(Measure(end, unit) for end in ends)))
        return ResultTable("Ranges", rows, ("", "least", "greatest"), UnitPlace.BEFORE_ROW, heading=self._heading())

    def _requirements_table(self) -> ResultTable:
        def describe(is_met: np.ndarray) -> str:
            return f"met at {np.count_nonzero(is_met):,} of {is_met.size:,} points"

        rows: list[Row] = []
        for verdict in self.verdicts:
            rows.append((verdict.requirement.name, verdict.requirement.bounds_in_words(), describe(verdict.is_met)))
        if len(rows) > 1:
            rows.append(("all of them", "", describe(self.meets_requirements)))
        return ResultTable("Requirements", rows, heading="Requirements:" if rows else "")

    def _failures_table(self) -> ResultTable:
        counts = collections.Counter(self._points.statuses[~self._points.ok])
        rows: list[Row] = [(count, status) for status, count in counts.most_common(_MOST_SHOWN_CAUSES)]
        if rest := counts.total() - sum(count for _, count in counts.most_common(_MOST_SHOWN_CAUSES)):
            rows.append((rest, "other causes"))
        return ResultTable("Points that failed", rows, heading="Points that failed:" if rows else "")

    def __repr__(self) -> str:
        return as_text(self.tables())


def _tells_more(values: np.ndarray, earlier: list[np.ndarray]) -> bool:
    """Say whether a figure varies from point to point, and otherwise than each of the earlier ones."""
    is_known = np.isfinite(values)
    if not is_known.any():
        return False
    known = values[is_known]
    noise = _LEAST_VARIATION * max(np.abs(known).max(), 1)
    return np.ptp(known) > noise and not any(np.abs(known - other[is_known]).max() <= noise for other in earlier)


def _describe_point(status: str, unmet: list[str]) -> str:
    if status != "ok":
        return f"FAILED: {status.partition(':')[0]}"
    return f"breaks {', '.join(unmet)}" if unmet else "ok"
