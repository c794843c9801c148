"""From a seed to a structure, and the pairs of features that structures cover."""

import itertools

import numpy as np

from tests.generator.draft import Draft
from tests.generator.features import FEATURES, plain_flight

# Each takes those that it needs with it. The time to compile grows faster than the number of pairs.
USUAL_FEATURES = 3


def structures(size=USUAL_FEATURES):
    """Yield sets of features without end. Each is built around pairs that have not met, until all have."""
    random = np.random.default_rng(0)
    while True:
        waiting = possible_pairs()
        while waiting:
            chosen = [FEATURES[name] for name in sorted(waiting)[random.integers(len(waiting))]]
            for _ in range(size - 2):
                chosen = _with_most_new_pairs(chosen, waiting, random)
            names = {feature.name for feature in _with_needs(chosen, random)}
            waiting -= pairs_in(names)
            yield names


def _with_most_new_pairs(chosen, waiting, random):
    def new_pairs(name):
        return sum(tuple(sorted((name, other.name))) in waiting for other in chosen)

    candidates = [name for name in random.permutation(list(FEATURES)) if _suits_all(FEATURES[name], chosen)]
    return [*chosen, FEATURES[max(candidates, key=new_pairs)]]


def _with_needs(chosen, random):
    """Give the features with one of each group that they need."""
    for group in sorted(
        {group for feature in chosen for group in feature.needs} - {feature.group for feature in chosen}
    ):
        candidates = [
            feature for feature in FEATURES.values() if feature.group == group and _suits_all(feature, chosen)
        ]
        return _with_needs([*chosen, candidates[random.integers(len(candidates))]], random)
    return chosen


def _suits_all(feature, chosen):
    return all(feature.suits(other) for other in chosen)


def draft_of(names, seed):
    draft = Draft(set(names), np.random.default_rng([seed, 1]))
    plain_flight(draft)
    for feature in FEATURES.values():
        if feature.name in names:
            feature.add_to(draft)
    return draft


def pairs_in(names):
    return set(itertools.combinations(sorted(names), 2))


def possible_pairs():
    return {(first, second) for first, second in pairs_in(FEATURES) if FEATURES[first].suits(FEATURES[second])}


def coverage(structures):
    """Give lines of text that say, for each feature, which others it has met in these sets of names."""
    covered, possible = set().union(*map(pairs_in, structures)), possible_pairs()
    lines = [f"{len(covered)} of {len(possible)} pairs of features are covered."]
    for name in FEATURES:
        met = sorted({other for pair in covered if name in pair for other in pair} - {name})
        missed = sorted({other for pair in possible - covered if name in pair for other in pair} - {name})
        if len(missed) < len(met):
            lines.append(f"{name} has met all others" + (f" but {', '.join(missed)}." if missed else "."))
        else:
            lines.append(f"{name} has met {', '.join(met) or 'no other'}.")
    return lines
