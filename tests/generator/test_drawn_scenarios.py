"""A seeded few of the generator's structures. `python -m tests.generator` runs as many as you like."""

import faulthandler
import itertools

import pytest

from tests.generator.checks import CHECKS
from tests.generator.features import FEATURES
from tests.generator.run import HANG_SECONDS, run_structure
from tests.generator.structures import draft_of, pairs_in, possible_pairs, structures

# By their seeds, structures in which the derivatives are hardest to get right.
KEPT = {
    2: {"parachute", "peak_load"},  # a peak on a switch that ends a phase
    13: {"phases_by_altitude", "sigma_schedule", "smooth_drag"},  # a constant beside another phase's smooth table
    51: {"at_rest_by_components", "engine_with_nozzle", "roll_rate", "wind_over_time"},  # a wind along b2
    54: {"earth", "rail", "steady_engine", "stop_at_load"},  # a stop by a switch that ends a phase
    101: {"motor", "phases_by_burnout", "throttle_law", "sensor"},  # a burnout on the call of a law
    175: {"engine_with_nozzle", "flaps", "phases_by_duration", "throttle_schedule"},  # new and inherited edges
    360: {"engine_with_nozzle", "peak_speed_and_altitude", "pitch_schedule", "spherical_form"},  # a peak at the start
}
SEEDED = dict(enumerate(itertools.islice(structures(), 2))) | KEPT


@pytest.fixture(autouse=True)
def _ends_a_hang():
    faulthandler.dump_traceback_later(HANG_SECONDS, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDED, ids=lambda seed: "+".join(sorted(SEEDED[seed])))
def test_every_draw_passes_the_checks(seed):
    # The kept structures are here for their derivatives, which the check under uncertainty would only compile again.
    checks = [name for name in CHECKS if seed not in KEPT or name != "under_uncertainty"]
    report = run_structure(SEEDED[seed], seed, checks=checks)
    assert not report["faults"]
    assert report["counts"]["derivatives"] > 500


def test_twelve_hundred_structures_cover_every_pair_of_features():
    drawn = list(itertools.islice(structures(), 1200))
    assert set().union(*map(pairs_in, drawn)) == possible_pairs()


@pytest.mark.parametrize("name", FEATURES)
def test_the_numbers_of_a_feature_are_inputs_by_their_dotted_names(name):
    draft = draft_of(next(features for features in structures() if name in features), seed=0)
    values = draft.draw(draft.random)
    scenario = draft.build(values)
    assert all((scenario[key] == value).all() for key, value in values.items())
