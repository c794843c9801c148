"""Two signs that a search has missed some ways to an event. The weights of the samples cannot show that."""

from collections.abc import Mapping, Sequence

from jaxflight.montecarlo.rare.event import Flights
from jaxflight.montecarlo.rare.search import Found, accounted_for, distinct

# Both figures are rough, so an interval allows for so many times as much.
_SAFETY = 2.0
_WELL_SAMPLED = 0.7  # standard deviations beyond the nearest way
_UNLUCKY_HITS = 2  # A count of hits may have fallen short by so many.


def share_missed(early: Sequence[Found], late: Sequence[Found]) -> float:
    """Give the share of the probability that more starts might add, by what the late starts added to the early ones.

    Each way counts as a flat edge at its distance.
    """
    from scipy.special import ndtr

    known = distinct(early)
    new = [way for way in distinct(late) if way.by_gradient and not way.is_among(early)]
    known_chance, new_chance = (sum(ndtr(-way.distance) for way in ways) for ways in (known, new))
    return _SAFETY * float(new_chance / (known_chance + new_chance)) if new_chance else 0.0


def probability_missed(ways: Sequence[Found], scattered: Mapping[float, Flights]) -> float:
    """Give the probability of a flat edge that would explain the scattered hits which no way accounts for.

    An edge at the distance d takes in the share Φ(-d / s) of samples with the spread s. Each spread must agree that the
    edge is so near, since wide samples reach much that is of no weight.
    """
    from scipy.special import ndtr, ndtri

    # A way that is found without a gradient may lie far beyond the edge. It counts only if many samples go there.
    nearest = min((way.distance for way in ways), default=0.0)
    trusted = [way for way in ways if way.by_gradient or way.distance < nearest + _WELL_SAMPLED]
    distances = []
    for spread, flights in scattered.items():
        strays = int((flights.are_hits & ~accounted_for(flights.normals, trusted)).sum())
        distances.append(-spread * ndtri(min((strays + _UNLUCKY_HITS) / flights.total, 0.5)))
    return _SAFETY * float(ndtr(-max(distances)))
