"""`jf.probability` goes from a first look at an event to its probability, in four stages.

1. Plain samples show whether the event is rare at all. If it is not, more of them count it.
2. Samples that are scattered several times as widely give the starts from which its ways are sought.
3. A few rounds of samples around the ways show what those have missed, and which of them matter.
4. Fresh samples give the estimate, which is unbiased since nothing is learnt from them. If a few of them carry all the
   weight, or the search was still finding new ways, it cannot be trusted, and plain samples bound the probability.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxflight import limits
from jaxflight.core.errors import InputError, warn
from jaxflight.core.inputs import whole
from jaxflight.core.numerics import has_tracers
from jaxflight.io.units import to_si
from jaxflight.montecarlo.progress import showing_progress
from jaxflight.montecarlo.rare.doubts import probability_missed, share_missed
from jaxflight.montecarlo.rare.event import Event, Flights
from jaxflight.montecarlo.rare.proposal import Proposal
from jaxflight.montecarlo.rare.result import Probability
from jaxflight.montecarlo.rare.search import Found, Search
from jaxflight.montecarlo.rare.tally import Estimate, Tally
from jaxflight.montecarlo.rare.ways import describe_ways, group_by_way
from jaxflight.scenario.requirements import parse_bounded_output
from jaxflight.scenario.resolved import Resolved
from jaxflight.scenario.scenario import Scenario
from jaxflight.uncertainties.columns import choose_outputs, column_of
from jaxflight.uncertainties.draws import check_draws
from jaxflight.uncertainties.intervals import probability_interval
from jaxflight.uncertainties.space import Uncertainty

USUAL_FLIGHTS = 18_000
_FEWEST_FLIGHTS = 2_000
# The stages before the last take their flights in lots, of which the whole has so many. A lot grows only so far.
_LOTS = 18
_LARGEST_LOT = 4_000
_SPREADS = (2.0, 3.0, 4.0)  # A lot is scattered with each of these standard deviations.
_LOTS_OF_EARLY_SEARCH = 1.6
_LOTS_OF_LATE_SEARCH = 0.8
_LEARNING_ROUNDS = 3
_LOTS_OF_SEARCH_IN_A_ROUND = 0.5
_COMMON = 0.02  # An event that is likelier is counted in plain samples.
_TRIAL_SHARE = 0.5  # So much of the last stage is flown before its weights are judged.
_FEWEST_EFFECTIVE_HITS = 100
_MOST_MISSED_SHARE = 0.3
_FEWEST_PLAIN_HITS = 10
# An event is negligible if it is less likely than this, as a flat edge at seven standard deviations is.
NEGLIGIBLE = 1e-12
_NEGLIGIBLE_DISTANCE = 7.0
_MOST_COMBINATIONS = 200  # of choices, if each is to be drawn often enough to rule the event out
_STRAY_HITS = (
    "unresolved: widely scattered samples reach the event in ways that the search has not found. "
    "The interval allows for those roughly, and the value leaves them out."
)


class Answer(NamedTuple):
    """An estimate with its status, the samples that it rests on, and the ways that were found."""

    estimate: Estimate
    status: str
    tally: Tally
    found: list[Found]


def probability(
    scenario: Scenario,
    output: str,
    *,
    above: float | str | None = None,
    below: float | str | None = None,
    seed: int = 0,
    flights: int = USUAL_FLIGHTS,
    progress: bool | None = None,
) -> Probability:
    """Find the probability that an output passes a level over a scenario's dispersions, even if that is very rare.

    It follows the gradient to the likeliest ways in which that happens, and samples around them. A flight that fails
    counts as part of the event. If the result cannot be trusted, it warns, is not `ok`, and has a wide interval.

    Args:
        scenario: A scenario with `dispersions`, or with noise.
        output: The dotted name of a scalar output, such as "peak.load".
        above: The event is that the output is greater than this. It is in SI units or radians, or a text such as
            "14 km".
        below: The event is that the output is less than this. With `above` too, the event is either of the two, or
            that the output lies between them if `above` is the lower.
        seed: The seed from which every sample is drawn.
        flights: The most flights to spend, at least 2,000. Four times as many halve the interval.
        progress: Whether to show progress on standard error. Default: as `monte_carlo` does.

    Returns:
        The probability as its `value`, with a 95% interval from `low` to `high`, and the `ways` that lead there.

    Examples:
        >>> throw = jf.Initial(altitude=0, speed=100, flight_path_angle=0.3)
        >>> ball = jf.Scenario(jf.Planet(radius=1737e3, mu=4.9e12), jf.Vehicle(mass=1), throw)
        >>> uncertain = ball.replace({"dispersions": {"initial.speed": jf.Normal(1.0)}})
        >>> rare = jf.probability(uncertain, "final.downrange", above="3820 m")
        >>> print(f"{rare.value:.0e}, at {rare.ways[0].inputs['initial.speed']:.1f} m/s")
        2e-06, at 104.6 m/s
    """
    result, _ = find_probability(scenario, output, above, below, seed, flights, progress)
    if not result.ok:
        warn(f"the probability of {output} is {result.status}")
    return result


def find_probability(
    scenario: Scenario,
    output: str,
    above: float | str | None,
    below: float | str | None,
    seed: int,
    flights: int,
    progress: bool | None,
) -> tuple[Probability, Tally]:
    """Check the arguments of `probability`, and give its result with the samples that it rests on."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario takes a Scenario, such as jf.load gives, not {type(scenario).__name__}.")
    if has_tracers((scenario, above, below)):
        raise InputError("probability cannot run under jit, vmap or grad. Use jf.uncertainty there.")
    if above is None and below is None:
        raise InputError("probability needs a level: give above=, below= or both.")
    check_draws(seed, "random")
    flights = whole("flights", flights, _FEWEST_FLIGHTS, limits.SAMPLES)
    filled, _ = choose_outputs(scenario, [])
    column = column_of(parse_bounded_output(output, Resolved(filled), "output"))
    above = _as_level(above, column.unit, "above")
    below = _as_level(below, column.unit, "below")

    with showing_progress(flights, 0, progress) as advance:
        event = Event(Uncertainty.of(scenario), output, above, below, column.circular, advance)
        answer = estimate(event, flights, np.random.default_rng(seed))
    result = Probability(
        *answer.estimate,
        flights=event.flights,
        status=answer.status,
        ways=describe_ways(event, *answer.tally.first_hits, answer.found),
        _output=output,
        _unit=column.unit,
        _above=above,
        _below=below,
        _input_units={dispersed.name: dispersed.unit for dispersed in event.space.dispersions},
    )
    return result, answer.tally


def _as_level(given: object, unit: str, key: str) -> float | None:
    if given is None:
        return None
    is_one_number = isinstance(given, np.generic | np.ndarray | jax.Array) and given.shape == ()
    level = np.asarray(given).item() if is_one_number else given
    return to_si(level, unit, key, bare_angle=not isinstance(level, str))


def estimate(event: Event, flights: int, generator: np.random.Generator) -> Answer:
    """Spend so many flights on the probability of an event."""
    size = event.space.size
    lot = min(flights // _LOTS, _LARGEST_LOT)
    plain = Tally(event, Proposal.plain(size), generator)
    first_look = event.fly_with_new_noise(generator.standard_normal((lot, size)), generator)
    if first_look.are_hits.mean() >= _COMMON or not event.is_continuous.any():
        return _counted(event, plain.add(flights - event.flights))

    scattered = {spread: _scatter(event, lot, spread, generator) for spread in _SPREADS}
    search, missed_share = _search(event, first_look, scattered, lot)
    search.allowance = event.flights + lot
    search.try_alternatives(generator)
    weighted = Tally(event, _learn_proposal(event, search, lot, generator), generator)
    weighted.add(int(_TRIAL_SHARE * (flights - event.flights)))
    is_complete = missed_share < _MOST_MISSED_SHARE
    if is_complete and weighted.effective_hits >= _TRIAL_SHARE * _FEWEST_EFFECTIVE_HITS:
        weighted.add(flights - event.flights)

    value, low, high = weighted.estimate()
    missed = probability_missed(search.ways, scattered)
    if is_complete and weighted.effective_hits >= _FEWEST_EFFECTIVE_HITS:
        status = "ok" if missed < max(_MOST_MISSED_SHARE * value, NEGLIGIBLE) else _STRAY_HITS
        return Answer(Estimate(value, low, min(high * (1 + missed_share) + missed, 1)), status, weighted, search.ways)
    if value < NEGLIGIBLE / 1000 and missed < NEGLIGIBLE and _is_out_of_reach(event, search):
        return Answer(Estimate(value, 0.0, NEGLIGIBLE), "ok", weighted, search.ways)

    if event.flights < flights:
        counted = _counted(event, plain.add(flights - event.flights))
        if counted.status == "ok":
            return counted
        bound = counted.estimate
    else:
        hit_count = int(first_look.are_hits.sum())
        bound = Estimate(hit_count / lot, *probability_interval(hit_count, lot))
    # The weighted value may be far too low, so only the plain samples give the interval.
    guess = bound.value if value < bound.low else min(value, bound.high)
    return Answer(bound._replace(value=guess), _unresolved(event), weighted, search.ways)


def _search(event: Event, first_look: Flights, scattered: dict[float, Flights], lot: int) -> tuple[Search, float]:
    """Search for the ways, and give the share that may be missing. Every third start is held back to show that."""
    starts = Flights.join([first_look, *scattered.values()])
    is_late = np.arange(starts.total) % 3 == 0
    search = Search(event, float(np.nanmedian(first_look.values)))
    search.follow_trend(first_look)
    search.allowance = event.flights + int(_LOTS_OF_EARLY_SEARCH * lot)
    search.start_at_origin(starts.select(~is_late))
    search.explore(starts.select(~is_late))

    early_count = len(search.ways)
    search.allowance = event.flights + int(_LOTS_OF_LATE_SEARCH * lot)
    search.explore(starts.select(is_late))
    return search, share_missed(search.ways[:early_count], search.ways[early_count:])


def _scatter(event: Event, count: int, spread: float, generator: np.random.Generator) -> Flights:
    """Fly samples whose normals are so many times as large. Those of choices stay as they are, to keep their odds."""
    normals = generator.standard_normal((count, event.space.size)) * np.where(event.is_continuous, spread, 1)
    return event.fly_with_new_noise(normals, generator)


def _learn_proposal(event: Event, search: Search, lot: int, generator: np.random.Generator) -> Proposal:
    """Sample around the ways for a few rounds. The hits of the greatest weight lie where the centres are too few."""
    size = event.space.size
    proposal = Proposal.around(search.centres, size, search.odds)
    rounds: list[tuple[Flights, np.ndarray]] = []
    for _ in range(_LEARNING_ROUNDS):
        new_hits, new_weights = Tally(event, proposal, generator).add(lot).first_hits
        search.allowance = event.flights + int(_LOTS_OF_SEARCH_IN_A_ROUND * lot)
        search.start_from(new_hits.select(np.argsort(-new_weights)))

        rounds.append((new_hits, new_weights))
        hits = Flights.join(hits for hits, _ in rounds)
        weights = np.concatenate([weights for _, weights in rounds])
        groups = list(group_by_way(hits, weights, search.ways))
        means = [group.mean(event) for group in groups]
        proposal = Proposal.around([*search.centres, *filter(np.any, means)], size, search.odds)
        weighted_hits = [(group.hits.normals, group.weights) for group in groups]
        proposal = proposal.with_narrow_parts(weighted_hits, event.is_continuous)
        proposal = proposal.fitted_to(hits.normals, weights)
    return proposal


def _counted(event: Event, plain: Tally) -> Answer:
    """Answer from plain samples alone."""
    status = "ok" if plain.effective_hits >= _FEWEST_PLAIN_HITS else _unresolved(event)
    return Answer(plain.estimate(), status, plain, [])


def _is_out_of_reach(event: Event, search: Search) -> bool:
    """Say whether the search shows the event to be negligible. Noise is beyond it, and so are very many choices."""
    if event.space.draws_seeds or math.prod(event.choices.values()) > _MOST_COMBINATIONS:
        return False
    return all(way.distance > _NEGLIGIBLE_DISTANCE for way in search.ways)


def _unresolved(event: Event) -> str:
    if event.space.draws_seeds:
        cause = "the flight's noise may lead there, and no search can steer that"
    elif event.choices:
        cause = "a choice may lead there, and it has no gradient to follow"
    elif not event.has_gradient:
        cause = "the flight has no gradient to follow"
    else:
        cause = "the ways that lead there are too many, or too narrow"
    return (
        f"unresolved: too few samples have reached the event, since {cause}. "
        "Trust only the interval, which plain samples give. More flights would narrow it."
    )
