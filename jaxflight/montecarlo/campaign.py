"""A `Campaign` is the result of a Monte Carlo run. Its rows stay in memory or on disk, and are read a part at a time.

A part is a few thousand consecutive samples. The nominal flight is the one with no dispersions, and the footprint is
the set of places where the samples land. A body is something that the vehicle releases, such as a spent stage. An
excursion is a flight beyond the rows of a data table, such as that of drag. A `ResultTable` is one to print.
"""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np

from jaxflight.core.angles import written, written_unit
from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import whole
from jaxflight.core.tables import Measure, ResultTable, UnitPlace, plain_numbers
from jaxflight.core.text import as_text
from jaxflight.dynamics.ranges import MATTERS, WATCHED
from jaxflight.montecarlo.design import Rows
from jaxflight.montecarlo.landings import Landings
from jaxflight.montecarlo.scorecard import Score, is_too_rare, judge, judge_as_rare, scorecard_status, scorecard_tables
from jaxflight.montecarlo.spread import Spread
from jaxflight.scenario.requirements import Requirement
from jaxflight.scenario.scenario import Scenario
from jaxflight.uncertainties.columns import FINAL_PLACE, Column
from jaxflight.uncertainties.draws import scenario_of_sample
from jaxflight.uncertainties.ellipse import Ellipse, Footprint
from jaxflight.uncertainties.highlights import STATISTIC_DIGITS, leading_drivers, main_outputs
from jaxflight.uncertainties.percentiles import Percentile, find_percentiles

if TYPE_CHECKING:
    import pandas

PERCENTS = (0.135, 1, 5, 50, 95, 99, 99.865)  # The outer two are ±3 sigma of a normal distribution.
_PRINTED_PERCENTS = (1, 50, 99)
_MOST_BINS = 100_000
_Figure = TypeVar("_Figure")


class Statistics(NamedTuple):
    """The statistics of one output over the successful samples, in SI units or radians.

    Attributes:
        mean: The mean, which is infinite if any sample is.
        std: The standard deviation, which is infinite if any sample is.
        min: The least value.
        max: The greatest value.
        percentiles: A `Percentile` by its percent, at 0.135, 1, 5, 50, 95, 99 and 99.865.
    """

    mean: float
    std: float
    min: float
    max: float
    percentiles: dict[float, Percentile]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Campaign:
    """Flown samples, from `monte_carlo` or `load_campaign`.

    `campaign["peak.load"]` is a column, in SI units and radians, with the failed samples in it. Statistics and drivers
    are of the successful samples, and the ellipse is of those among them that end as the nominal flight does. They need
    little memory however many the samples are.

    Attributes:
        samples: The number of samples.
        failed: The number of samples that failed.
        failures: The number that failed of each cause, the commonest first.
        endings: The number of samples by their `ended_by`, the commonest first.
        statistics: The `Statistics` of each scalar output, by its name. An angle runs on past 180° or 360° and does not
            wrap.
        drivers: `drivers[output][input]` is the fraction of the output's variance that the input explains in a linear
            fit.
        excursions: The number of successful samples that left their tables of "drag", "lift", "wind" or "atmosphere".
        requirements: The `Score` of each of the scenario's requirements, by its name.
        bodies: A campaign for each released body, by the name of its phase.
        columns: The role and the unit of each column, by its name.
        scenario: The nominal scenario, with its dispersions.
        seed: The seed from which the samples were drawn.
        sampling: "random" or "sobol".
    """

    seed: int
    sampling: str
    columns: dict[str, Column]
    _planet: tuple[float, float]  # its radius and flattening
    _double: bool  # whether it was flown in double precision
    _read: Callable[[Sequence[str]], Iterator[Rows]]
    _scenario: Callable[[], Scenario]
    _nominal_ending: Callable[[], str | None] = lambda: None
    _requirements: Sequence[Requirement] = ()
    _progress: bool | None = None  # whether to show that of the flights which a rare requirement takes

    @property
    def scenario(self) -> Scenario:
        """The nominal scenario, with its dispersions."""
        return self._scenario()

    def sample(self, index: int) -> Scenario:
        """Give the scenario of the sample of this `index`, counted from 0, to fly alone. It has the sample's noise."""
        with jax.enable_x64(self._double):  # The range of the seeds depends on it.
            return scenario_of_sample(self.scenario, self.seed, self.sampling, index)

    def parts(self, names: Sequence[str] | None = None) -> Iterator[Rows]:
        """Yield the columns of these `names`, or all, a few thousand rows at a time and in the order of the samples."""
        names = self._names_or_all(names)
        for name in names:
            if name not in self.columns:
                raise InputError(f'"{name}" is not a column of this campaign. {suggestion(str(name), self.columns)}')
        return self._read(list(dict.fromkeys(names)))

    def _names_or_all(self, names: Sequence[str] | None) -> list[str]:
        if names is None:
            return list(self.columns)
        return [names] if isinstance(names, str) else list(names)

    def __getitem__(self, name: str) -> np.ndarray:
        if name == "ok":
            return self["status"] == "ok"
        return np.concatenate([rows[name] for rows in self.parts([name])])

    def to_dataframe(self, names: Sequence[str] | None = None) -> "pandas.DataFrame":
        """Give the columns of these `names`, or all, for pandas.

        Angles are in degrees, and `attrs["units"]` has the units.
        """
        try:
            import pandas
        except ModuleNotFoundError:
            raise ModuleNotFoundError("A DataFrame needs pandas: pip install pandas") from None

        def series(name: str, values: np.ndarray) -> np.ndarray | list[np.ndarray]:
            values = written(values, self.columns[name].unit)
            return list(values) if values.ndim > 1 else values

        parts = self.parts(["sample", *self._names_or_all(names)])
        frame = pandas.concat(pandas.DataFrame({name: series(name, rows[name]) for name in rows}) for rows in parts)
        frame = frame.set_index("sample")
        frame.attrs["units"] = {name: written_unit(self.columns[str(name)].unit) for name in frame}
        return frame

    @cached_property
    def bodies(self) -> "dict[str, Campaign]":
        """A campaign for each released body, by the name of its phase. A sample fails there unless the body lands."""
        names = [name.split(".")[1] for name in self.columns if name.endswith(".released.status")]
        return {name: self._body(f"phases.{name}.released.") for name in names}

    def _body(self, prefix: str) -> "Campaign":
        """Give the campaign of the columns under a prefix, which shares the inputs of this one."""
        stored_names = {
            name: name for name, column in self.columns.items() if column.role == "input" or name == "sample"
        }
        for name in self.columns:
            if name.startswith(prefix) and name not in stored_names:
                stored_names[name.removeprefix(prefix)] = name

        def read(names: Sequence[str]) -> Iterator[Rows]:
            parts = self._read([stored_names[name] for name in names])
            return ({name: rows[stored_names[name]] for name in names} for rows in parts)

        columns = {name: self.columns[stored_name] for name, stored_name in stored_names.items()}
        return dataclasses.replace(self, columns=columns, _read=read, _requirements=())

    def owner_of(self, name: str) -> "tuple[Campaign, str]":
        """Give the campaign over whose successes the statistics of an output are taken, and its name there."""
        for phase, body in self.bodies.items():
            prefix = f"phases.{phase}.released."
            if name.startswith(prefix):
                return body, name.removeprefix(prefix)
        return self, name

    def _gather_from_bodies(self, figures_of: "Callable[[Campaign], dict[str, _Figure]]") -> dict[str, _Figure]:
        """Give some figures of each released body, by the names that its outputs have here."""
        return {
            f"phases.{phase}.released.{name}": figure
            for phase, body in self.bodies.items()
            for name, figure in figures_of(body).items()
        }

    def _read_outcomes(self, names: Sequence[str]) -> Iterator[Rows]:
        """Yield these columns with `status` and `ended_by`. A released body has no column for its one way to end."""
        if "ended_by" in self.columns:
            yield from self._read(["status", "ended_by", *names])
            return
        for rows in self._read(["status", *names]):
            causes = [status.partition(":")[0] for status in rows["status"]]
            yield rows | {"ended_by": np.where(rows["status"] == "ok", "ground", np.array(causes, object))}

    @cached_property
    def _outcome_counts(self) -> Counter[tuple[str, str]]:
        """The number of samples by their status and their ending."""
        counts: Counter[tuple[str, str]] = Counter()
        for rows in self._read_outcomes([]):
            statuses = rows["status"].tolist()
            endings = rows["ended_by"].tolist()
            # Most parts hold one outcome, which is several times quicker to see than to count pair by pair.
            if statuses and statuses.count(statuses[0]) == endings.count(endings[0]) == len(statuses):
                counts[statuses[0], endings[0]] += len(statuses)
            else:
                counts.update(zip(statuses, endings, strict=True))
        return counts

    @cached_property
    def _status_counts(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for (status, _), count in self._outcome_counts.items():
            counts[status] += count
        return counts

    @property
    def endings(self) -> dict[str, int]:
        """How many samples ended in each way, the commonest first. The failed ones are among them."""
        counts: Counter[str] = Counter()
        for (_, ending), count in self._outcome_counts.items():
            counts[ending] += count
        return dict(counts.most_common())

    @cached_property
    def _landings(self) -> Landings:
        endings = {ending: count for (status, ending), count in self._outcome_counts.most_common() if status == "ok"}
        # Finding the nominal ending may take a flight, so it is done only if the samples end in several ways.
        return Landings(endings, self._nominal_ending() if len(endings) > 1 else None)

    def _read_landing_places(self) -> Iterator[list[np.ndarray]]:
        """Yield the latitudes and longitudes of the samples that make up the footprint."""
        if not self._landings.differ:
            yield from (list(rows.values()) for rows in self._read_successes(FINAL_PLACE))
            return
        for rows in self._read_outcomes(FINAL_PLACE):
            is_kept = (rows["status"] == "ok") & (rows["ended_by"] == self._landings.ending)
            yield [rows[name][is_kept].astype(float, copy=False) for name in FINAL_PLACE]

    @property
    def samples(self) -> int:
        return self._status_counts.total()

    @property
    def failed(self) -> int:
        return self.samples - self._status_counts["ok"]

    @property
    def failures(self) -> dict[str, int]:
        """How many samples failed of each cause, the commonest first."""
        return {cause: count for cause, count in self._status_counts.most_common() if cause != "ok"}

    @cached_property
    def excursions(self) -> dict[str, int]:
        """How many successful samples left their tables of "drag", "lift", "wind" or "atmosphere" where it matters."""
        # `WATCHED` has quantities such as "outside_drag", which say how much of a flight was beyond a table's rows.
        names = [f"final.{quantity}" for quantity in WATCHED if f"final.{quantity}" in self.columns]
        counts: Counter[str] = Counter()
        for rows in self._read_successes(names) if names else ():
            for name in names:
                table = name.rpartition("_")[2]
                counts[table] += int((rows[name] > MATTERS).sum())
        left = {table: count for table, count in counts.items() if count}
        return left | self._gather_from_bodies(lambda body: body.excursions)

    def _read_successes(self, names: Sequence[str]) -> Iterator[Rows]:
        for rows in self._read(["status", *names] if self.failed else names):
            is_kept = rows["status"] == "ok" if self.failed else slice(None)
            yield {name: rows[name][is_kept].astype(float, copy=False) for name in names}

    @property
    def _success_count(self) -> int:
        return self._status_counts["ok"]

    @cached_property
    def _spread(self) -> Spread:
        scalars = [name for name, column in self.columns.items() if column.role == "output" and not column.shape]
        outputs = [name for name in scalars if self.owner_of(name)[0] is self]
        radius, _ = self._planet
        return Spread(self._read_successes, self.columns, outputs, radius, self._double)

    @cached_property
    def statistics(self) -> dict[str, Statistics]:
        """The statistics of each scalar output, if any sample has succeeded. An angle runs on, and does not wrap."""
        if not self._success_count:
            return {}
        spread = self._spread
        percentiles = find_percentiles(spread.read_and_total, spread.outputs, self._success_count, PERCENTS)
        statistics = {name: Statistics(*summary, percentiles[name]) for name, summary in spread.summaries.items()}
        return statistics | self._gather_from_bodies(lambda body: body.statistics)

    def _require_values(self, name: str) -> None:
        outputs = self._spread.outputs
        if name not in outputs:
            raise InputError(f'"{name}" is not a scalar output of this campaign. {suggestion(name, outputs)}')
        if not self._success_count:
            raise InputError(f"{name} has no values, since every sample failed. See `failures`.")

    def percentile(self, name: str, percent: float) -> Percentile:
        """Give the percentile of the output `name` at any `percent` from 0 to 100, with its confidence interval."""
        owner, name = self.owner_of(name)
        owner._require_values(name)
        if not isinstance(percent, int | float | np.number) or not 0 <= percent <= 100:
            raise InputError(f"a percentile lies from 0 to 100, not at {percent!r}.")
        return find_percentiles(owner._spread.read_unwrapped, [name], owner._success_count, [percent])[name][percent]

    def histogram(self, name: str, bins: int = 50) -> tuple[np.ndarray, np.ndarray]:
        """Give the counts and the edges of that many `bins`, over the finite values of the output `name`."""
        owner, name = self.owner_of(name)
        owner._require_values(name)
        return owner._spread.histogram(name, whole("bins", bins, 1, _MOST_BINS))

    @cached_property
    def drivers(self) -> dict[str, dict[str, float]]:
        """By output, the fraction of its variance that each input explains in a linear fit, the largest first.

        What they leave of 1 is not linear. An output that does not vary, or has too few samples to fit, has none.
        """
        if not self._success_count:
            return {}
        return self._spread.find_drivers() | self._gather_from_bodies(lambda body: body.drivers)

    @cached_property
    def _footprint(self) -> Footprint:
        return Footprint.of_places(self._read_landing_places, self._planet)

    def ellipse(self, probability: float = 0.99) -> Ellipse | None:
        """Give the ellipse that should hold this `probability` of the places where flights end.

        It is of the samples that end as the nominal flight does, and is None if every sample failed.
        """
        if not self._success_count:
            return None
        ellipse = Ellipse.around(*self._footprint, probability)
        if ellipse not in self._counts_inside:
            counts = (int(ellipse.contains(*places).sum()) for places in self._read_landing_places())
            self._counts_inside[ellipse] = sum(counts)
        return dataclasses.replace(ellipse, inside=self._counts_inside[ellipse] / self._landings.samples)

    @cached_property
    def _counts_inside(self) -> dict[Ellipse, int]:
        """How many landings each ellipse that was asked for holds."""
        return {}

    @cached_property
    def requirements(self) -> dict[str, Score]:
        """The score of each requirement. One that is too rare for these samples takes more flights, once it is read."""
        return {requirement.name: self._score(requirement) for requirement in self._requirements}

    def _score(self, requirement: Requirement) -> Score:
        counted = judge(requirement, self._read, self.columns[requirement.output].circular)
        if not is_too_rare(counted):
            return counted
        try:
            scenario = self.scenario
        except InputError:  # A folder cannot hold a scenario with Python code in it.
            return counted
        with warnings.catch_warnings(), jax.enable_x64(self._double):
            warnings.simplefilter("ignore")  # Those of the scenario were given when the campaign was flown.
            return judge_as_rare(counted, scenario, self.seed, self._progress)

    def _find_figures(self) -> None:
        """Find the statistics and the ellipse side by side. Both are kept."""
        _ = self._landings  # It may take a flight, which belongs in the caller's thread.
        with ThreadPoolExecutor(1) as thread:
            ellipse = thread.submit(self.ellipse)
            _ = self.statistics
            ellipse.result()

    def to_dict(self) -> dict[str, object]:
        """Give its figures as plain data, in SI units and degrees.

        It is "ok" unless all of the samples failed, or a requirement is not met.
        """
        self._find_figures()
        status = scorecard_status(self.requirements)
        entries: dict[str, object] = {
            "status": status if self._success_count else f"all_failed: {next(iter(self.failures))}",
            "samples": self.samples,
            "failed": self.failed,
            "failures": self.failures,
            "endings": self.endings,
            "excursions": self.excursions,
            "seed": self.seed,
            "sampling": self.sampling,
            "statistics": {
                name: _statistics_to_dict(statistics, self.columns[name].unit)
                for name, statistics in self.statistics.items()
            },
            "ellipse": self._ellipse_to_dict(),
            "drivers": self.drivers,
            "requirements": {name: score.to_dict() for name, score in self.requirements.items()},
        }
        if self.bodies:
            entries["released"] = {
                name: {"failed": body.failed, "failures": body.failures, "ellipse": body._ellipse_to_dict()}
                for name, body in self.bodies.items()
            }
        return entries

    def _ellipse_to_dict(self) -> dict[str, object] | None:
        ellipse = self.ellipse()
        return None if ellipse is None else ellipse.to_dict()

    def tables(self) -> list[ResultTable]:
        """Give the counts of the samples, the statistics of the main outputs, the ellipses and the scorecard."""
        failures_title = "Failures" if self._success_count else "Why every sample failed"
        # A terminal lists the endings only where the successful samples differ in them.
        ending_lines = _count_lines(self._landings.endings, "ended by ") if self._landings.differ else []
        excursion_lines = _count_lines(self.excursions, "left the table of ")
        tables = [
            self._samples_table(),
            _counts_table(failures_title, "cause", self.failures, _count_lines(self.failures)),
            _counts_table("Endings", "ended by", self.endings, ending_lines),
            _counts_table("Left a table", "table", self.excursions, excursion_lines),
        ]
        if self.statistics:
            tables += [self._statistics_table(), self._footprint_table()]
        tables += [body._released_table(phase) for phase, body in self.bodies.items()]
        return tables + scorecard_tables(self.requirements)

    def _samples_table(self) -> ResultTable:
        rows = [("Samples", self.samples), ("Failed", self.failed), ("Sampling", self.sampling)]
        rows.append(("Seed", str(self.seed)))
        noun = "sample" if self.samples == 1 else "samples"
        sentence = f"Campaign of {self.samples:,} {noun} ({self.sampling}, seed {self.seed}), {self.failed:,} failed"
        if 0 < self.failed < self.samples:
            sentence += ", which the figures leave out"
        return ResultTable("Campaign", rows, in_words=[sentence])

    def _statistics_table(self) -> ResultTable:
        header = ("output", "mean", "std", *(f"{percent}%" for percent in _PRINTED_PERCENTS), "driven by")
        means = {name: statistics.mean for name, statistics in self.statistics.items()}
        rows = []
        for name in main_outputs(self._spread.varying_outputs, means):
            statistics = self.statistics[name]
            percentiles = [statistics.percentiles[percent].value for percent in _PRINTED_PERCENTS]
            values = [statistics.mean, statistics.std, *percentiles]
            measures = [Measure(value, self.columns[name].unit, STATISTIC_DIGITS) for value in values]
            rows.append((name, *measures, leading_drivers(self.drivers[name])))
        return ResultTable("Successful samples", rows, header, UnitPlace.BEFORE_ROW, heading="")

    def _footprint_table(self) -> ResultTable:
        ellipse = self.ellipse()
        if ellipse is None:
            return ResultTable("99% ellipse", [], in_words=())
        table = ellipse.table()
        if not self._landings.differ:
            return table
        return table._replace(
            rows=[*table.rows, ("Drawn from", str(self._landings))],
            in_words=[*(table.in_words or ()), f"It is of {self._landings}."],
        )

    def _released_table(self, phase: str) -> ResultTable:
        """Sum up this campaign as that of the body which a phase releases."""
        footprint = self._footprint_table()
        opening = [f"Released in {phase}: {self._success_count:,} landed", *_count_lines(self.failures)]
        return ResultTable(
            f"Released in {phase}: {footprint.title}",
            [*footprint.rows, ("Not landed", self.failed)],
            in_words=[*opening, *(footprint.in_words or ())],
        )

    def __repr__(self) -> str:
        return as_text(self.tables())


def _statistics_to_dict(statistics: Statistics, unit: str) -> dict[str, object]:
    def convert(figures: Statistics | Percentile, *names: str) -> dict[str, object]:
        return {name: plain_numbers(getattr(figures, name), unit) for name in names}

    percentiles = {
        f"{percent:g}": convert(percentile, "value", "low", "high")
        for percent, percentile in statistics.percentiles.items()
    }
    return {"unit": written_unit(unit), **convert(statistics, "mean", "std", "min", "max"), "percentiles": percentiles}


def _counts_table(title: str, noun: str, counts: dict[str, int], lines: Sequence[str]) -> ResultTable:
    rows = [(count, name) for name, count in counts.items()]
    return ResultTable(title, rows, ("samples", noun), in_words=lines, continues=True)


def _count_lines(counts: dict[str, int], prefix: str = "") -> list[str]:
    return [f"{count:>10,}  {prefix}{name}" for name, count in counts.items()]
