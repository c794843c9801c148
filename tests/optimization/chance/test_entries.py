"""Entries under chance, whose answers are checked on samples that `by_hand.py` draws for itself."""

import pytest

import jaxflight as jf
from tests.optimization.chance.by_hand import Entry


@pytest.mark.slow
def test_the_highest_parachute_on_average(shared):
    """The figure is that of SLSQP over 16,384 Sobol samples."""
    found = jf.optimize(jf.load(shared / "scenarios/robust/mars-entry.toml"))
    altitude, misses = Entry("variables").misses(found.scenario)
    assert found.ok and all(constraint.active for constraint in found.constraints.values())
    assert found.objective == pytest.approx(11339, rel=5e-3) and altitude == pytest.approx(11339, rel=5e-3)
    assert abs(misses).max() < 3


@pytest.mark.slow
def test_the_gains_of_a_law_in_random_air():
    entry = Entry("law", has_profile=True, probability=0.95)
    found = jf.optimize(entry.scenario, samples=8192)
    altitude, misses = entry.misses(found.scenario, 20_000)
    assert found.ok and found.objective == pytest.approx(altitude, rel=2e-3)
    assert misses.max() < 3 and misses.max() > -4
    assert altitude > entry.misses(entry.flown, 2000)[0] + 2000
