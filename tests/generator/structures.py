"""Structures, which are sets of the names of features, and the pairs of features that they cover."""

import itertools

import numpy as np

from tests.generator import fields, learning, manoeuvres, missions, shared_arrays  # noqa: F401 (they register their features)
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
            pair = sorted(waiting)[random.integers(len(waiting))]
            chosen = [FEATURES[name] for name in pair]
            for _ in range(size - 2):
                chosen = _with_most_new_pairs(chosen, waiting, random)
            names = {feature.name for feature in _with_needs(chosen, random)}
            waiting -= pairs_in(names)
            yield names


def _with_most_new_pairs(chosen, waiting, random):
    """Give the features with one more: that which makes the most pairs that are still waiting."""

    def new_pairs(name):
        return sum(tuple(sorted((name, other.name))) in waiting for other in chosen)

    candidates = [name for name in random.permutation(list(FEATURES)) if _suits_all(FEATURES[name], chosen)]
    return [*chosen, FEATURES[max(candidates, key=new_pairs)]]


def _with_needs(chosen, random):
    """Give the features with one of each group that they need, and so on for those."""
    needed_groups = {group for feature in chosen for group in feature.needs}
    missing_groups = needed_groups - {feature.group for feature in chosen}
    if not missing_groups:
        return chosen
    group = min(missing_groups)
    candidates = [feature for feature in FEATURES.values() if feature.group == group and _suits_all(feature, chosen)]
    added = candidates[random.integers(len(candidates))]
    return _with_needs([*chosen, added], random)


def _suits_all(feature, chosen):
    return all(feature.suits(other) for other in chosen)


def draft_of(names, seed):
    """Give the draft of a plain flight with these features. The seed decides the choices that they make."""
    draft = Draft(set(names), np.random.default_rng([seed, 1]))
    plain_flight(draft)
    # The phases come first, from whichever file, since other features put their changes into them.
    for feature in sorted(FEATURES.values(), key=lambda feature: feature.group != "phases"):
        if feature.name in names:
            feature.add_to(draft)
    return draft


def pairs_in(names):
    return set(itertools.combinations(sorted(names), 2))


def possible_pairs():
    return {(first, second) for first, second in pairs_in(FEATURES) if FEATURES[first].suits(FEATURES[second])}


def _partners(name, pairs):
    """List the features that are paired with this one."""
    members = set().union(*(pair for pair in pairs if name in pair))
    return sorted(members - {name})


def coverage(structures):
    """Give lines of text that say, for each feature, which others it has met in these sets of names."""
    covered = set().union(*map(pairs_in, structures))
    possible = possible_pairs()
    lines = [f"{len(covered)} of {len(possible)} pairs of features are covered."]
    for name in FEATURES:
        met = _partners(name, covered)
        missed = _partners(name, possible - covered)
        if len(missed) >= len(met):
            lines.append(f"{name} has met {', '.join(met) or 'no other'}.")
        elif missed:
            lines.append(f"{name} has met all others but {', '.join(missed)}.")
        else:
            lines.append(f"{name} has met all others.")
    return lines
