"""Flights as native kernels and on XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflight as jf
from jaxflight.native.machine import Machine
from tests import backends, random_scenarios
from tests.native.comparison import backend
from tests.scenarios import capsule


@pytest.mark.slow
def test_random_scenarios_agree():
    statuses, apart, disagree = backends.compare(*random_scenarios.drawn(300, seed=3))
    assert not len(disagree) and statuses["ok"] > 250 and np.median(apart) < 1e-10


@pytest.mark.falls_back
def test_a_model_that_the_compiler_does_not_know_flies_on_xla_and_says_why():
    # Γ(2) = 1
    scenario = capsule().replace({"vehicle.aero.drag": lambda now: jnp.exp(jax.lax.lgamma(2 + 0 * now.time))})
    inputs = {"vehicle.mass": np.array([3000.0, 4000])}
    with backend("native"):
        assert jf.explain_backend(jf.simulate_batch, capsule(), inputs, ["final.position"]) == "native"
        (reason,) = jf.explain_backend(jf.simulate_batch, scenario, inputs, ["final.position"]).splitlines()
        assert "`lgamma`" in reason
        ends = [jf.simulate_batch(each, inputs, ["final.position"])["final.position"] for each in (capsule(), scenario)]
    np.testing.assert_allclose(*ends, rtol=0, atol=1e-3)


def test_a_flight_has_the_same_bits_wherever_it_lies_in_a_batch():
    scenario, inputs = random_scenarios.drawn(300, seed=3)
    inputs["solver.tolerance"], order = np.full(300, 1e-9), np.random.default_rng(0).permutation(300)[:101]
    with backend("native"):
        whole = jf.simulate_batch(scenario, inputs, backends.OUTPUTS)
        some = jf.simulate_batch(scenario, {name: rows[order] for name, rows in inputs.items()}, backends.OUTPUTS)
    for name in backends.OUTPUTS:
        np.testing.assert_array_equal(some[name], whole[name][order])


def test_any_kind_of_number_takes_the_same_kernel(monkeypatch):
    def fly(mass):
        return jf.simulate(capsule().replace({"vehicle.mass": mass}), peaks=[]).final.altitude

    with backend("native"):
        first, slope = fly(3500.0), jax.grad(fly)(3500.0)
        monkeypatch.setattr(Machine, "install", lambda *_: pytest.fail("it compiled again"))
        assert jax.grad(fly)(np.float64(3500)) == slope
        for mass in (np.float64(3500), 3500, np.int64(3500), np.array(3500.0), np.float32(3500)):
            assert fly(mass) == first
