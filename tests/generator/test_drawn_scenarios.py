"""A seeded few of the generator's structures. `python -m tests.generator` runs as many as you like."""

import faulthandler
import itertools

import pytest

from tests.generator.features import FEATURES
from tests.generator.run import HANG_SECONDS, run_structure
from tests.generator.structures import draft_of, pairs_in, possible_pairs, structures

# These have shown faults.
KEPT = [
    {"parachute", "peak_load", "earth", "heating"},
    {"motor", "phases_by_burnout", "throttle_law", "sensor"},
]
DRAWN = list(itertools.islice(structures(), 3))


@pytest.fixture(autouse=True)
def _ends_a_hang():
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.mark.slow
@pytest.mark.parametrize("features", DRAWN + KEPT, ids=lambda features: "+".join(sorted(features)))
def test_every_draw_passes_every_check(features):
    report = run_structure(features, seed=(DRAWN + KEPT).index(features))
    assert not report["faults"]
    assert report["counts"]["derivatives"] > 500


def test_five_hundred_structures_cover_every_pair_of_features():
    drawn = list(itertools.islice(structures(), 500))
    assert set().union(*map(pairs_in, drawn)) == possible_pairs()


@pytest.mark.parametrize("name", FEATURES)
def test_the_numbers_of_a_feature_are_inputs_by_their_dotted_names(name):
    draft = draft_of(next(features for features in structures() if name in features), seed=0)
    values = draft.draw(draft.random)
    scenario = draft.build(values)
    assert all((scenario[key] == value).all() for key, value in values.items())
