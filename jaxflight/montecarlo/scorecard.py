"""A campaign's scorecard says of each requirement whether the samples show it to be met, and by what margin.

The *slack* of a sample is the distance from its output to the nearer bound, which is negative if it breaks one. A
requirement is met only if its whole 95% interval is on the right side, so too few samples meet none.
"""

import bisect
import dataclasses
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from jaxflight import limits
from jaxflight.core.angles import written_unit
from jaxflight.core.tables import Cell, Measure, ResultTable, UnitPlace, plain_numbers
from jaxflight.montecarlo.bounds import Bounds, Values, columns_to_judge, values_or_nan
from jaxflight.montecarlo.design import Rows
from jaxflight.montecarlo.rare.estimate import NEGLIGIBLE, USUAL_FLIGHTS, find_probability
from jaxflight.montecarlo.rare.result import Probability
from jaxflight.scenario.requirements import Requirement
from jaxflight.scenario.scenario import Scenario
from jaxflight.uncertainties.highlights import leading_drivers
from jaxflight.uncertainties.intervals import mean_interval, probability_interval, std_interval
from jaxflight.uncertainties.percentiles import find_percentiles

MET, NOT_MET, TOO_FEW_SAMPLES = "met", "not met", "too few samples"

# A requirement is too rare for a campaign if its probability is over the first of these, and allows fewer of the
# samples to break it than the second.
_RARE_PROBABILITY = 0.99
_FEW_BREAKS = 10
_SURE = 0.999  # With this confidence, the campaign's own count may overrule the search for a rare event.
_SAMPLES_FOR_A_SPREAD = 10
_MARGIN_DIGITS = 4
_FIGURE_DIGITS = 5

# It makes one pass over all samples, and gives the columns of some names part by part.
Read = Callable[[Sequence[str]], Iterator[Rows]]


@dataclasses.dataclass(frozen=True)
class Score:
    """How a campaign does on one requirement, in SI units or radians.

    Attributes:
        requirement: Its `name`, `min`, `max` and the `probability` that it asks for.
        met: Whether the samples show that it is met.
        verdict: "met", "not met", or "too few samples" if they cannot tell.
        probability: The share of the flights that keep the bounds. It is None for a mean or a standard deviation.
        value: That mean or standard deviation, and else None.
        low: The lower end of the 95% interval of whichever of those two it has.
        high: The upper end of that interval.
        margin: How far the bounds could be tightened before the estimate would miss the requirement, in the output's
            unit. It is negative if they would have to be loosened.
        samples: The number of the campaign's samples.
        kept: The number of those that succeeded and, unless it is of a mean or a standard deviation, kept the bounds.
        samples_needed: If the samples are too few, about how many would tell. It is None if no campaign could.
        rare: If it is too rare for the campaign, the `Probability` of breaking it, from which the figures come.
    """

    requirement: Requirement
    verdict: str
    probability: float | None
    value: float | None
    low: float
    high: float
    margin: float
    samples: int
    kept: int
    samples_needed: int | None = None
    rare: Probability | None = None

    @property
    def met(self) -> bool:
        return self.verdict == MET

    def to_dict(self) -> dict[str, object]:
        """Give its figures as plain data, in SI units and degrees."""
        requirement = self.requirement

        def in_unit(number: float | None) -> object:
            return None if number is None else plain_numbers(number, requirement.unit)

        is_statistic = requirement.statistic is not None
        return {
            "met": self.met,
            "verdict": self.verdict,
            "probability": self.probability,
            "value": in_unit(self.value),
            "low": in_unit(self.low) if is_statistic else self.low,
            "high": in_unit(self.high) if is_statistic else self.high,
            "margin": in_unit(self.margin),
            "unit": written_unit(requirement.unit),
            "min": in_unit(requirement.min),
            "max": in_unit(requirement.max),
            "required_probability": requirement.probability,
            "kept": self.kept,
            "samples_needed": self.samples_needed,
            "rare": None if self.rare is None else self.rare.to_dict(),
        }


def judge(requirement: Requirement, read: Read, circular: bool) -> Score:
    """Judge a requirement by a campaign's samples alone."""
    bounds = Bounds(*requirement.bounds, circular)

    def read_values() -> Iterator[Values]:
        output = requirement.output
        return (values_or_nan(output, rows) for rows in read(["status", *columns_to_judge(output)]))

    if requirement.statistic is not None:
        return _judge_statistic(requirement, np.concatenate(list(read_values())), bounds)
    return _judge_share(requirement, lambda: map(bounds.slack, read_values()))


def _judge_share(requirement: Requirement, read_slacks: Callable[[], Iterable[Values]]) -> Score:
    samples = kept = 0
    for slacks in read_slacks():
        samples += len(slacks)
        kept += int(np.count_nonzero(slacks >= 0))
    low, high = probability_interval(kept, samples)

    required = requirement.probability
    percent = 0 if required is None else 100 * (1 - required)
    percentiles = find_percentiles(lambda _: ({"": slacks} for slacks in read_slacks()), [""], samples, [percent])
    margin = percentiles[""][percent].value
    if required is None:
        return Score(
            requirement, MET if kept == samples else NOT_MET, kept / samples, None, low, high, margin, samples, kept
        )
    verdict = _verdict(low, high, required, math.inf)
    needed = _samples_to_tell(kept / samples, required, samples) if verdict == TOO_FEW_SAMPLES else None
    return Score(requirement, verdict, kept / samples, None, low, high, margin, samples, kept, needed)


def _verdict(low: float, high: float, least: float, greatest: float) -> str:
    """Compare an interval with the range in which its figure must lie."""
    if least <= low and high <= greatest:
        return MET
    return NOT_MET if high < least or low > greatest else TOO_FEW_SAMPLES


def _samples_to_tell(share: float, required: float, samples: int) -> int | None:
    """Count the samples whose interval would leave out the required probability, if the same share were kept."""

    def would_tell(count: int) -> bool:
        low, high = probability_interval(share * count, count)  # pyright: ignore[reportArgumentType]
        return not low < required <= high

    return _rounded_up(bisect.bisect_left(range(limits.SAMPLES + 1), True, lo=samples + 1, key=would_tell))


def _rounded_up(samples: float) -> int | None:
    """Round a number of samples up to two digits, or give None if a campaign cannot have so many."""
    if not samples <= limits.SAMPLES:
        return None
    step = 10 ** max(len(str(int(samples))) - 2, 0)
    return step * math.ceil(samples / step)


def _judge_statistic(requirement: Requirement, values: Values, bounds: Bounds) -> Score:
    """The figure is of the successful samples. A failed one could have moved it anywhere, so none may fail."""
    samples = len(values)
    values = values[~np.isnan(values)]
    kept = len(values)
    if not kept:
        return Score(requirement, NOT_MET, None, None, -math.inf, math.inf, -math.inf, samples, kept)
    is_mean = requirement.statistic == "mean"
    if bounds.circular:
        values = _unwrapped(values, bounds if is_mean else None)

    if np.isinf(values).any():
        value = low = high = float(values[np.isinf(values)][0]) if is_mean else math.inf
    elif is_mean:
        value = float(values.mean())
        low, high = mean_interval(values)
    else:
        value = float(values.std(ddof=1)) if kept > 1 else 0.0
        low, high = std_interval(values)

    margin = float(Bounds(bounds.least, bounds.greatest).slack(np.array(value)))
    verdict = NOT_MET if kept < samples else _verdict(low, high, bounds.least, bounds.greatest)
    needed = None
    if verdict == TOO_FEW_SAMPLES and margin:
        # The interval narrows as the root of the number of samples. That of one sample has no ends.
        reach = max(value - low, high - value)
        needed = _rounded_up(samples * (reach / margin) ** 2 if math.isfinite(reach) else _SAMPLES_FOR_A_SPREAD)
    return Score(requirement, verdict, None, value, low, high, margin, samples, kept, needed)


def _unwrapped(angles: Values, bounds: Bounds | None) -> Values:
    """Take angles to within half a turn of their mean direction, as a campaign's statistics do."""
    direction = float(np.angle(np.exp(1j * angles).sum()))
    if angles.min() >= 0:
        direction %= 2 * np.pi
    if bounds is not None:
        direction = float(bounds.unwrap(np.array(direction)))
    return Bounds(direction, direction, circular=True).unwrap(angles)


def is_too_rare(score: Score) -> bool:
    """Say whether a requirement allows so few breaks that the campaign could not tell."""
    required = score.requirement.probability
    if score.verdict != TOO_FEW_SAMPLES or required is None:
        return False
    return required > _RARE_PROBABILITY and score.samples * (1 - required) < _FEW_BREAKS


def judge_as_rare(counted: Score, scenario: Scenario, seed: int, progress: bool | None) -> Score:
    """Judge a requirement again by the probability of breaking it. The count stands if it is the better of the two."""
    requirement = counted.requirement
    required = requirement.probability
    assert required is not None
    above, below = requirement.max, requirement.min
    rare, tally = find_probability(scenario, requirement.output, above, below, seed, USUAL_FLIGHTS, progress)
    low = 1 - max(rare.high, NEGLIGIBLE)  # A smaller chance would round to certainty.
    verdict = _verdict(low, 1 - rare.low, required, math.inf)
    least_breaking, _ = probability_interval(counted.samples - counted.kept, counted.samples, _SURE)
    if least_breaking > rare.high or (not rare.ok and rare.high > 1 - counted.low):
        return counted

    needed = None
    if verdict == TOO_FEW_SAMPLES:
        needed = _samples_to_tell(1 - rare.value, required, counted.samples)
    return dataclasses.replace(
        counted,
        verdict=verdict,
        probability=1 - rare.value,
        low=low,
        high=1 - rare.low,
        margin=-tally.excess_at(1 - required) if rare.ok else counted.margin,
        samples_needed=needed,
        rare=rare,
    )


def scorecard_status(scores: Mapping[str, Score]) -> str:
    """Give "ok" if every requirement is met, and else name those that are not."""
    for verdict, cause in [(NOT_MET, "requirement_not_met"), (TOO_FEW_SAMPLES, "too_few_samples")]:
        if names := [name for name, score in scores.items() if score.verdict == verdict]:
            return f"{cause}: {', '.join(names)}"
    return "ok"


def scorecard_tables(scores: Mapping[str, Score]) -> list[ResultTable]:
    """Give the table of the requirements, and under it a sentence on each that needs one."""
    if not scores:
        return []
    header = ("requirement", "bounds", "needs", "found", "95% interval", "margin", "verdict")
    met_count = sum(score.met for score in scores.values())
    title = f"Requirements: {met_count} of {len(scores)} met"
    notes = [note for score in scores.values() for note in _notes_on(score)]
    return [
        ResultTable(title, list(map(_row_of, scores.values())), header, UnitPlace.IN_HEADER),
        ResultTable("Notes on the requirements", [(note,) for note in notes], in_words=notes),
    ]


def _row_of(score: Score) -> tuple[Cell, ...]:
    requirement = score.requirement
    if score.probability is None:
        needs = ""
        value, low, high = (Measure(x, requirement.unit, _FIGURE_DIGITS) for x in (score.value, score.low, score.high))
    else:
        needs = "all" if requirement.probability is None else as_percent(requirement.probability, digits=6)
        value, low, high = (as_percent(share, digits=3) for share in (score.probability, score.low, score.high))
    # A phrase keeps its unit beside it, and the rows differ in theirs.
    margin = (Measure(score.margin, requirement.unit, _MARGIN_DIGITS),)
    return requirement.name, requirement.bounds_in_words(), needs, (value,), (low, " to ", high), margin, score.verdict


def as_percent(share: float, digits: int = 2) -> str:
    """Write a share to so many digits of what it lacks of 100%, and never as 100% unless it is."""
    if share >= 1:
        return "100%"
    lacking = float(f"{100 * (1 - share):.{max(digits, 3) if share < 0.9 else digits}g}")
    return f"{100 - lacking:.15g}%"


def _notes_on(score: Score) -> Iterator[str]:
    """Yield some sentences, of which the first starts with the name of the requirement."""
    name = score.requirement.name
    statistic = score.requirement.statistic
    if score.rare is not None:
        yield f"{name} is too rare for {_samples(score.samples)}, so it took {score.rare.flights:,} more flights."
        yield from _notes_on_breaking(score.rare)
    if score.verdict == TOO_FEW_SAMPLES:
        needed = score.samples_needed
        remedy = "No campaign would be large enough." if needed is None else f"About {needed:,} would do."
        yield f"{name} has too few samples to tell. {remedy}"
    elif statistic is not None and score.kept < score.samples:
        yield f"{name} is of all the samples, and {score.samples - score.kept:,} failed."
    elif score.margin == -math.inf:
        yield f"{name} has no margin, since too many flights fail or lack a finite value of it."


def _notes_on_breaking(rare: Probability) -> Iterator[str]:
    if rare.high <= NEGLIGIBLE:
        yield f"  No way to break it was found with a probability over {NEGLIGIBLE:g}."
        return
    if not rare.ok:
        yield f"  They show only that it is broken with a probability from {rare.low:.2g} to {rare.high:.2g}."
        return
    yield f"  It is broken with a probability of {rare.value:.2g}, from {rare.low:.2g} to {rare.high:.2g}."
    if drivers := leading_drivers(rare.drivers):
        yield f"  What leads there is {drivers}."
    if failed := sum(way.share for way in rare.ways if way.cause == "failed"):
        yield f"  Flights that fail are {failed:.0%} of that probability."


def _samples(count: int) -> str:
    return f"{count:,} sample" if count == 1 else f"{count:,} samples"
