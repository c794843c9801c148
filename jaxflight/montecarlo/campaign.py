"""The result of a Monte Carlo campaign. Its rows stay where they are kept, and are read a part at a time."""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from jaxflight.core.errors import InputError, suggestion
from jaxflight.core.inputs import whole
from jaxflight.dynamics.ranges import MATTERS, WATCHED
from jaxflight.io.results import written, written_unit
from jaxflight.montecarlo import printing
from jaxflight.montecarlo.design import PLACE, Column, Rows, one_sample
from jaxflight.montecarlo.ellipse import Ellipse, Map, place, vertical
from jaxflight.montecarlo.landings import Landings
from jaxflight.montecarlo.statistics import Moments, Percentile, fitted_shares, percentiles, varies
from jaxflight.scenario.scenario import Scenario

if TYPE_CHECKING:
    import pandas

PERCENTS = (0.135, 1, 5, 50, 95, 99, 99.865)  # The outer two are ±3 sigma of a normal distribution.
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
        bodies: A campaign for each released body, by the name of its phase.
        columns: The role and the unit of each column, by its name.
        scenario: The nominal scenario, with its dispersions.
        seed: The seed from which the samples were drawn.
        sampling: "random" or "sobol".
    """

    seed: int
    sampling: str
    columns: dict[str, Column]
    _planet: tuple[float, float]
    _double: bool
    _read: Callable[[Sequence[str]], Iterator[Rows]]
    _scenario: Callable[[], Scenario]
    _nominal_ending: Callable[[], str | None] = lambda: None

    @property
    def scenario(self) -> Scenario:
        """The nominal scenario, with its dispersions."""
        return self._scenario()

    def sample(self, index: int) -> Scenario:
        """The scenario of the sample of this `index`, counted from 0, to fly alone."""
        return one_sample(self.scenario, self.seed, self.sampling, index)

    def parts(self, names: Sequence[str] | None = None) -> Iterator[Rows]:
        """Yield the columns of these `names`, or all, a few thousand rows at a time and in the order of the samples."""
        names = list(self.columns) if names is None else [names] if isinstance(names, str) else list(names)
        for name in names:
            if name not in self.columns:
                raise InputError(f'"{name}" is not a column of this campaign. {suggestion(str(name), self.columns)}')
        return self._read(list(dict.fromkeys(names)))

    def __getitem__(self, name: str) -> np.ndarray:
        if name == "ok":
            return self["status"] == "ok"
        return np.concatenate([rows[name] for rows in self.parts([name])])

    def to_dataframe(self, names: Sequence[str] | None = None) -> "pandas.DataFrame":
        """The columns of these `names`, or all, for pandas. Angles are in degrees, and `attrs["units"]` has the
        units."""
        try:
            import pandas
        except ModuleNotFoundError:
            raise ModuleNotFoundError("A DataFrame needs pandas: pip install pandas") from None

        def series(name: str, values: np.ndarray) -> np.ndarray | list[np.ndarray]:
            values = written(values, self.columns[name].unit)
            return list(values) if values.ndim > 1 else values

        names = list(self.columns) if names is None else [names] if isinstance(names, str) else names
        parts = self.parts(["sample", *names])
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
        shared = [name for name, column in self.columns.items() if column.role == "input" or name == "sample"]
        own = [name for name in self.columns if name.startswith(prefix) and name not in shared]
        stored = {name: name for name in shared} | {name.removeprefix(prefix): name for name in own}

        def read(names: Sequence[str]) -> Iterator[Rows]:
            parts = self._read([stored[name] for name in names])
            return ({name: rows[stored[name]] for name in names} for rows in parts)

        return dataclasses.replace(self, columns={key: self.columns[name] for key, name in stored.items()}, _read=read)

    def owner_of(self, name: str) -> "tuple[Campaign, str]":
        """The campaign over whose successes the statistics of an output are taken, and its name there."""
        for phase, body in self.bodies.items():
            if name.startswith(prefix := f"phases.{phase}.released."):
                return body, name.removeprefix(prefix)
        return self, name

    def _of_bodies(self, figures: "Callable[[Campaign], dict[str, _Figure]]") -> dict[str, _Figure]:
        bodies = self.bodies.items()
        return {f"phases.{phase}.released.{k}": v for phase, body in bodies for k, v in figures(body).items()}

    def _outcomes(self, names: Sequence[str]) -> Iterator[Rows]:
        """Yield these columns with `status` and `ended_by`. A released body has no column for its one way to end."""
        if "ended_by" in self.columns:
            yield from self._read(["status", "ended_by", *names])
            return
        for rows in self._read(["status", *names]):
            causes = [status.partition(":")[0] for status in rows["status"]]
            yield rows | {"ended_by": np.where(rows["status"] == "ok", "ground", np.array(causes, object))}

    @cached_property
    def _counts(self) -> Counter[tuple[str, str]]:
        """The number of samples by their status and their ending."""
        counts: Counter[tuple[str, str]] = Counter()
        for rows in self._outcomes([]):
            statuses, endings = rows["status"].tolist(), rows["ended_by"].tolist()
            # Most parts hold one outcome, which is several times quicker to see than to count pair by pair.
            if statuses and statuses.count(statuses[0]) == endings.count(endings[0]) == len(statuses):
                counts[statuses[0], endings[0]] += len(statuses)
            else:
                counts.update(zip(statuses, endings, strict=True))
        return counts

    @cached_property
    def _statuses(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for (status, _), count in self._counts.items():
            counts[status] += count
        return counts

    @property
    def endings(self) -> dict[str, int]:
        """How many samples ended in each way, the commonest first. The failed ones are among them."""
        counts: Counter[str] = Counter()
        for (_, ending), count in self._counts.items():
            counts[ending] += count
        return dict(counts.most_common())

    @cached_property
    def _landings(self) -> Landings:
        endings = {ending: count for (status, ending), count in self._counts.most_common() if status == "ok"}
        # A stored campaign has to fly its nominal scenario to know, so it is asked only if there is a choice.
        return Landings(endings, self._nominal_ending() if len(endings) > 1 else None)

    def _places(self) -> Iterator[list[np.ndarray]]:
        """Yield the latitudes and longitudes of the samples that make up the footprint."""
        if not self._landings.differ:
            yield from (list(rows.values()) for rows in self._successes(PLACE))
            return
        for rows in self._outcomes(PLACE):
            kept = (rows["status"] == "ok") & (rows["ended_by"] == self._landings.ending)
            yield [rows[name][kept].astype(float, copy=False) for name in PLACE]

    @property
    def samples(self) -> int:
        return self._statuses.total()

    @property
    def failed(self) -> int:
        return self.samples - self._statuses["ok"]

    @property
    def failures(self) -> dict[str, int]:
        """How many samples failed of each cause, the commonest first."""
        return {cause: count for cause, count in self._statuses.most_common() if cause != "ok"}

    @cached_property
    def excursions(self) -> dict[str, int]:
        """How many successful samples left their tables of "drag", "lift", "wind" or "atmosphere" where it matters."""
        names = [name for quantity in WATCHED if (name := f"final.{quantity}") in self.columns]
        counts: Counter[str] = Counter()
        for rows in self._successes(names) if names else ():
            counts.update({name.rpartition("_")[2]: int((rows[name] > MATTERS).sum()) for name in names})
        return dict(+counts) | self._of_bodies(lambda body: body.excursions)

    @cached_property
    def _outputs(self) -> list[str]:
        scalars = [name for name, column in self.columns.items() if column.role == "output" and not column.shape]
        return [name for name in scalars if self.owner_of(name)[0] is self]

    def _successes(self, names: Sequence[str]) -> Iterator[Rows]:
        for rows in self._read(["status", *names] if self.failed else names):
            kept = rows["status"] == "ok" if self.failed else slice(None)
            yield {name: rows[name][kept].astype(float, copy=False) for name in names}

    @cached_property
    def _centres(self) -> dict[str, float]:
        """The mean direction of each angle whose values may lie on both sides of where it wraps."""
        names = [name for name in self._outputs if self.columns[name].circular]
        lows, highs = np.full(len(names), np.inf), np.full(len(names), -np.inf)
        for rows in self._successes(names):
            lows = np.minimum(lows, [rows[name].min(initial=np.inf) for name in names])
            highs = np.maximum(highs, [rows[name].max(initial=-np.inf) for name in names])
        centres = {}
        for name, low, high in zip(names, lows, highs, strict=True):
            if high - low > np.pi:
                centre = float(np.angle(sum(np.exp(1j * rows[name]).sum() for rows in self._successes([name]))))
                centres[name] = centre % (2 * np.pi) if low >= 0 else centre
        return centres

    def _unwrapped(self, names: Sequence[str]) -> Iterator[Rows]:
        centres = {name: centre for name, centre in self._centres.items() if name in names}
        for rows in self._successes(names):
            yield rows | {n: rows[n] - 2 * np.pi * np.round((rows[n] - c) / (2 * np.pi)) for n, c in centres.items()}

    @cached_property
    def _fit(self) -> tuple[Moments, dict[str, slice], np.ndarray]:
        """The moments of the inputs and then the outputs; where each input lies in them; and each output's extremes."""
        inputs = {name: column for name, column in self.columns.items() if column.role == "input"}
        edges = np.cumsum([0, *(column.levels or math.prod(column.shape) for column in inputs.values())]).tolist()
        moments = Moments(edges[-1] + len(self._outputs))
        extremes = np.array([[np.inf], [-np.inf]]).repeat(len(self._outputs), axis=1)
        for rows in self._unwrapped([*inputs, *self._outputs]):
            outputs = np.array([rows[name] for name in self._outputs])
            if count := outputs.shape[1]:
                features = [
                    np.round(rows[name])[:, None] == np.arange(column.levels) if column.levels else rows[name]
                    for name, column in inputs.items()
                ]
                finite = np.where(np.isfinite(outputs), outputs, 0)
                moments.add(np.vstack([*(each.reshape(count, -1).T for each in features), finite]).T)
                extremes = np.array([np.minimum(extremes[0], outputs.min(1)), np.maximum(extremes[1], outputs.max(1))])
        return moments, {name: slice(*edges[i : i + 2]) for i, name in enumerate(inputs)}, extremes

    @cached_property
    def _spread(self) -> dict[str, tuple[float, float, float, float]]:
        """The mean, standard deviation, least and greatest of each output."""
        if self.failed == self.samples:
            return {}
        (moments, _, (lows, highs)), count = self._fit, len(self._outputs)
        means = np.where(np.isinf(highs), highs, np.where(np.isinf(lows), lows, moments.mean[-count:]))
        stds = np.where(np.isinf(means), np.inf, np.sqrt(np.diag(moments.covariance)[-count:]))
        return dict(zip(self._outputs, map(tuple, np.array([means, stds, lows, highs]).T.tolist()), strict=True))

    @cached_property
    def statistics(self) -> dict[str, Statistics]:
        """By scalar output; empty if every sample failed. An angle runs on past 180° or 360° rather than wrap."""
        if not self._spread:
            return {}
        found = percentiles(self._unwrapped, self._outputs, self.samples - self.failed, PERCENTS)
        own = {name: Statistics(*spread, found[name]) for name, spread in self._spread.items()}
        return own | self._of_bodies(lambda body: body.statistics)

    def _require(self, name: str) -> None:
        if name not in self._outputs:
            raise InputError(f'"{name}" is not a scalar output of this campaign. {suggestion(name, self._outputs)}')
        if self.failed == self.samples:
            raise InputError(f"{name} has no values, since every sample failed. See `failures`.")

    def percentile(self, name: str, percent: float) -> Percentile:
        """The percentile of the output `name` at any `percent` from 0 to 100, with its confidence interval."""
        if (owner := self.owner_of(name))[0] is not self:
            return owner[0].percentile(owner[1], percent)
        self._require(name)
        if not isinstance(percent, int | float | np.number) or not 0 <= percent <= 100:
            raise InputError(f"a percentile lies from 0 to 100, not at {percent!r}.")
        return percentiles(self._unwrapped, [name], self.samples - self.failed, [percent])[name][percent]

    def histogram(self, name: str, bins: int = 50) -> tuple[np.ndarray, np.ndarray]:
        """The counts and the edges of that many `bins`, over the finite values of the output `name`."""
        if (owner := self.owner_of(name))[0] is not self:
            return owner[0].histogram(owner[1], bins)
        self._require(name)
        low, high = math.inf, -math.inf
        for rows in self._unwrapped([name]):
            finite = rows[name][np.isfinite(rows[name])]
            low, high = finite.min(initial=low), finite.max(initial=high)
        low, high = (low, high) if low <= high else (0.0, 0.0)
        margin = 0 if high - low > 1e-9 * abs(low) else 1e-6 * abs(low) or 0.5
        edges = np.linspace(low - margin, high + margin, whole("bins", bins, 1, 100_000) + 1)
        counts = (np.histogram(rows[name], edges)[0] for rows in self._unwrapped([name]))
        return sum(counts, np.zeros(len(edges) - 1, int)), edges

    @cached_property
    def _varying(self) -> list[str]:
        means, stds = np.array([spread[:2] for spread in self._spread.values()]).reshape(-1, 2).T
        units = [self.columns[name].unit for name in self._spread]
        moving = varies(means, stds, units, self._planet[0], self._double)
        return [name for name, moves in zip(self._spread, moving, strict=True) if moves]

    @cached_property
    def drivers(self) -> dict[str, dict[str, float]]:
        """By output, the fraction of its variance that each input explains in a linear fit, the largest first.

        What they leave of 1 is not linear. An output that does not vary, or has too few samples to fit, has none.
        """
        moments, places, _ = self._fit
        width = len(moments.mean) - len(self._outputs)
        fitted = fitted_shares(moments, places, {name: width + self._outputs.index(name) for name in self._varying})
        own = {name: fitted.get(name, {}) for name in self._spread}
        return own and own | self._of_bodies(lambda body: body.drivers)

    @cached_property
    def _footprint(self) -> tuple[Map, np.ndarray]:
        places = self._places
        total = sum((vertical(*each).sum(axis=0) for each in places()), np.zeros(3))
        near, moments = Map.at(place(total), self._planet), Moments(2)
        for each in places():
            moments.add(near.forward(*each))
        # The mean of the verticals is not quite the mean on the map, if the footprint is long and skewed.
        centre, moments = Map.at(near.back(moments.mean), self._planet), Moments(2)
        for each in places():
            moments.add(centre.forward(*each))
        return centre, moments.covariance

    def ellipse(self, probability: float = 0.99) -> Ellipse | None:
        """The ellipse that should hold this `probability` of the places where flights end.

        It is of the samples that end as the nominal flight does, and is None if every sample failed.
        """
        if self.failed == self.samples:
            return None
        ellipse = Ellipse.around(*self._footprint, probability)
        if ellipse not in self._inside:
            self._inside[ellipse] = sum(int(ellipse.contains(*place).sum()) for place in self._places())
        return dataclasses.replace(ellipse, inside=self._inside[ellipse] / self._landings.samples)

    @cached_property
    def _inside(self) -> dict[Ellipse, int]:
        """How many landings each ellipse that was asked for holds."""
        return {}

    def __repr__(self) -> str:
        lines = [f"Campaign of {self.samples:,} sample{'s' * (self.samples != 1)} ({self.sampling}, seed {self.seed})"]
        lines[0] += f", {self.failed:,} failed" + ", which the figures leave out" * (0 < self.failed < self.samples)
        lines += [f"{count:>10,}  {cause}" for cause, count in self.failures.items()]
        if self._landings.differ:
            lines += [f"{count:>10,}  ended by {ending}" for ending, count in self._landings.endings.items()]
        lines += [f"{count:>10,}  left the table of {name}" for name, count in self.excursions.items()]
        if self.statistics:
            rows = [["output", "unit", "mean", "std", "1%", "50%", "99%", "driven by"]]
            for name in printing.main_outputs(self._varying, {n: each.mean for n, each in self.statistics.items()}):
                entry = self.statistics[name]
                values = entry.mean, entry.std, *(entry.percentiles[percent].value for percent in (1, 50, 99))
                rows += [
                    [name, *printing.figures(self.columns[name].unit, *values), printing.leading(self.drivers[name])]
                ]
            lines += ["", printing.table(rows), "", str(self.ellipse())]
            if self._landings.differ:
                lines += [f"It is of {self._landings}."]
        for name, body in self.bodies.items():
            lines += ["", f"Released in {name}: {body.samples - body.failed:,} landed"]
            lines += [f"{count:>10,}  {cause}" for cause, count in body.failures.items()]
            lines += [str(ellipse)] if (ellipse := body.ellipse()) else []
        return printing.joined(lines)
