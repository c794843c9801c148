"""`jf.probability` against closed forms. `rare_cases.py` has the longer run."""

import json

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxflight as jf
from jaxflight.montecarlo.rare.doubts import share_missed
from jaxflight.montecarlo.rare.event import Cause
from jaxflight.montecarlo.rare.proposal import Proposal
from jaxflight.montecarlo.rare.search import Found
from tests.montecarlo import rare_cases
from tests.montecarlo.rare_cases import SPEED, ball, level_for, speed_to_reach

ANGLE = 0.4
THROW = ball(ANGLE, {"initial.speed": jf.Normal(1.0)})


def range_at(score):
    """Give the range of `THROW` with its speed so many sigmas high."""
    return level_for(1, lambda distance: speed_to_reach(distance, ANGLE) / (SPEED + score), 1, 2e4)


def solve(kind):
    case = kind(np.random.default_rng(1), 1e-6)
    return jf.probability(case.scenario, case.output, **case.levels)


@pytest.mark.parametrize(
    ("kind", "causes"),
    [
        (rare_cases.one_way, ["above"]),
        (rare_cases.long_or_short, ["above", "below"]),
        (rare_cases.steep_or_flat, ["below", "below"]),
        (rare_cases.long_or_failed, ["above", "failed"]),
        (rare_cases.bounded, ["above"]),
        (rare_cases.chosen, ["above"]),
    ],
)
def test_one_in_a_million_is_found_with_its_ways(kind, causes):
    rare = solve(kind)
    assert rare.ok and rare.flights < 20_000
    assert rare.value == pytest.approx(1e-6, rel=0.2) and rare.low < rare.value < rare.high < 1.5 * rare.low
    assert sorted(way.cause for way in rare.ways) == causes
    assert sum(rare.drivers.values()) == pytest.approx(1)


@settings(max_examples=8)
@given(score=st.floats(-1, 7), side=st.sampled_from([1, -1]))
def test_a_flat_edge_has_the_normal_tail_from_common_to_very_rare(score, side):
    level = {"above" if side > 0 else "below": range_at(side * score)}
    found = jf.probability(THROW, "final.downrange", **level)
    assert found.value == pytest.approx(stats.norm.sf(score), abs=found.high - found.low)
    assert found.ok and found.high < 1.3 * found.low


def test_the_way_is_the_likeliest_flight_and_a_level_may_have_a_unit():
    rare = jf.probability(THROW, "final.downrange", above=f"{range_at(5) / 1000} km")
    (way,) = rare.ways
    assert (way.sigmas, way.inputs["initial.speed"]) == pytest.approx((5, SPEED + 5), abs=0.05)
    assert way.drivers["initial.speed"] == pytest.approx(1)
    assert "initial.speed 100%" in repr(rare)
    (entry,) = json.loads(json.dumps(rare.to_dict()))["ways"]
    assert entry["inputs"]["initial.flight_path_angle"] == {"value": pytest.approx(np.degrees(ANGLE)), "unit": "deg"}


def test_a_driver_is_the_input_that_matters_and_not_one_that_is_correlated_with_it():
    tied = {"initial.speed": jf.Normal(1.0, correlation={"vehicle.mass": 0.8}), "vehicle.mass": jf.Normal(0.01)}
    rare = jf.probability(ball(ANGLE, tied), "final.downrange", above=range_at(5))
    assert rare.drivers["initial.speed"] == pytest.approx(1, abs=0.01)
    assert rare.ways[0].inputs["vehicle.mass"] == pytest.approx(1 + 0.8 * 5 * 0.01, abs=1e-3)


def test_two_levels_in_rising_order_are_a_band():
    rare = jf.probability(THROW, "final.downrange", above=range_at(4), below=range_at(4.2))
    assert rare.value == pytest.approx(stats.norm.sf(4) - stats.norm.sf(4.2), rel=0.15)


def test_an_impossible_event_is_negligible_and_a_certain_one_is_counted():
    within_one = ball(ANGLE, {"initial.speed": jf.Uniform(SPEED - 1, SPEED + 1)})
    never = jf.probability(within_one, "final.downrange", above=range_at(1.01))
    assert (never.ok, never.value, never.low, never.ways) == (True, 0, 0, []) and never.high <= 1e-12
    always = jf.probability(within_one, "final.downrange", below=range_at(1.01))
    assert (always.ok, always.value, always.high) == (True, 1, 1) and always.low > 0.999


def test_an_event_of_noise_is_unresolved_and_its_interval_still_holds():
    case = rare_cases.gusty(np.random.default_rng(0), 1e-6, noise_share=0.95)
    with pytest.warns(jf.InputWarning, match="unresolved.*noise"):
        rare = jf.probability(case.scenario, case.output, **case.levels)
    assert not rare.ok and rare.low <= 1e-6 <= rare.high < 0.01


def test_a_flight_that_refuses_its_gradient_is_searched_without_one(monkeypatch):
    def refuse(*_, **__):
        raise ValueError("no derivative")

    monkeypatch.setattr(jax, "vjp", refuse)
    assert jf.probability(THROW, "final.downrange", above=range_at(5)).value == pytest.approx(stats.norm.sf(5), rel=0.2)


@given(centres=st.lists(st.lists(st.floats(-2, 2), min_size=2, max_size=2), max_size=4))
@settings(max_examples=10)
def test_the_weights_undo_any_proposal(centres):
    """The third normal is a choice among four, and the hits that the proposal has learnt from crowd into a corner."""
    generator = np.random.default_rng(0)
    hits = np.array([1, 1, 0.9]) + 0.2 * generator.standard_normal((50, 3))
    proposal = Proposal.around([np.array([*centre, 0]) for centre in centres], 3, {2: np.full(4, 0.25)})
    proposal = proposal.with_narrow_parts([(hits, np.ones(50))], np.array([True, True, False]))
    normals, weights = proposal.fitted_to(hits, np.ones(50)).draw(40_000, generator)
    counted = weights * np.all(normals > 0.5, axis=1)
    assert counted.mean() == pytest.approx(stats.norm.sf(0.5) ** 3, abs=4 * stats.sem(counted))


def test_late_starts_raise_doubt_only_by_a_new_way_that_matters():
    def way(*normals):
        return Found(np.array(normals, float), Cause.ABOVE, by_gradient=True)

    assert share_missed([way(5, 0)], [way(5, 0.1)]) == 0
    assert share_missed([way(5, 0)], [way(0, 7)]) < 1e-4
    assert share_missed([way(5, 0)], [way(0, 5)]) >= 0.5


@pytest.mark.parametrize(
    ("output", "options", "message"),
    [
        ("final.downrange", {}, "above=, below= or both"),
        ("final.downrang", {"above": 1}, "downrange"),
        ("mean.final.downrange", {"above": 1}, "is not an output"),
        ("final.position", {"above": 1}, "is not one number"),
        ("final.downrange", {"above": "3 kg"}, "above = .*3 kg"),
        ("final.downrange", {"below": float("nan")}, "below"),
        ("final.downrange", {"above": 1, "flights": 10}, "flights must be"),
        ("final.downrange", {"above": 1, "seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments_are_refused_by_name(output, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.probability(THROW, output, **options)
