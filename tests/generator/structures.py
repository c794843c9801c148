"""From a seed to a structure, and the pairs of features that structures cover."""

import itertools

import numpy as np

from tests.generator.draft import Draft
from tests.generator.features import FEATURES, plain_flight

FEWEST_FEATURES, MOST_FEATURES = 3, 6


def features_of(seed):
    """Draw features that suit each other, with those that they need."""
    random = np.random.default_rng([seed, 0])
    count = random.integers(FEWEST_FEATURES, MOST_FEATURES + 1)
    chosen = []
    for name in random.permutation(list(FEATURES)):
        if len(chosen) < count:
            chosen = _with_feature(chosen, FEATURES[name], random) or chosen
    return {feature.name for feature in chosen}


def _with_feature(chosen, feature, random):
    """Give the list with a feature and all that it needs, or None if they do not suit it."""
    if not all(feature.suits(other) for other in chosen):
        return None
    chosen = [*chosen, feature]
    for group in feature.needs:
        if chosen is not None and not any(other.group == group for other in chosen):
            candidates = [other for other in FEATURES.values() if other.group == group]
            chosen = _with_feature(chosen, candidates[random.integers(len(candidates))], random)
    return chosen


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
