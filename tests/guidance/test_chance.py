"""The keys of laws and updates, a law's state as an output, and the seeds of campaigns and trainings."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from pytest import approx

import jaxflight as jf
from tests import noise_reference
from tests.native.comparison import backend


def key_of(seed, caller, call):
    return jax.random.wrap_key_data(np.array(noise_reference.block(seed, caller, call), np.uint32))


class Walker(jf.AbstractLaw):
    """It walks at random, and keeps something of every type."""

    commands: ClassVar = ()
    stride: jax.Array

    def initial_state(self):
        return {"walk": 0, "calls": 0, "odd": False, "bits": jnp.zeros(2, jnp.uint32), "key": jax.random.key(5)}

    def __call__(self, state, now):
        walk = state["walk"] + self.stride * jax.random.normal(now.key)
        bits = jax.random.bits(now.key, (2,), jnp.uint32)
        own_key, _ = jax.random.split(state["key"])
        return {}, {"walk": walk, "calls": state["calls"] + 1, "odd": ~state["odd"], "bits": bits, "key": own_key}


class Die(jf.AbstractComponent):
    discrete = True

    def initial_state(self):
        return {"next": 0.0, "key": jax.random.key(0)}

    def next_update(self, state, now):
        return state["next"]

    def update(self, state, now):
        return {"next": now.time + 2, "key": now.key}


RISE = jf.Scenario(
    planet=jf.Planet(6371e3, 0.0),
    vehicle=jf.Vehicle(1),
    initial=jf.Initial(100, speed=10, flight_path_angle=np.pi / 2),
    guidance=jf.Guidance(law=Walker(np.float64(2))),
    stop=jf.Stop(time=4.5),
)
WITH_DICE = RISE.replace({"vehicle.components.a": Die(), "vehicle.components.b": Die(), "seed": 9})


def expected_walk(seed, calls=5):
    return 2 * sum(float(jax.random.normal(key_of(seed, "guidance.law", call))) for call in range(calls))


def check_last_states(final):
    own_key = jax.random.key(5)
    for _ in range(5):
        own_key, _ = jax.random.split(own_key)
    law = final.law
    assert law["walk"] == approx(expected_walk(9)) and law["key"] == own_key
    assert law["calls"] == 5 and law["calls"].dtype.kind == "i" and law["odd"].dtype == bool and law["odd"]
    assert (law["bits"] == jax.random.bits(key_of(9, "guidance.law", 4), (2,), jnp.uint32)).all()
    for label in "ab":
        assert final.components[label]["key"] == key_of(9, f"vehicle.components.{label}", 2)


def test_each_call_has_its_own_key_and_states_keep_their_types():
    flight = jf.simulate(WITH_DICE, times=[0.5, 2.5], peaks=[])
    check_last_states(flight.final)
    assert flight["final.law.walk"] == flight["final.law"]["walk"] == flight.final.law["walk"]
    assert flight["final.velocity_ned.down"] == flight.final.velocity_ned[2]
    assert flight.trajectory.law["calls"].tolist() == [1, 3] and flight.trajectory.law["key"].shape == (2,)
    assert flight.trajectory.law["walk"] == approx([expected_walk(9, 1), expected_walk(9, 3)])


def test_a_flight_in_pieces_draws_the_same():
    state = jf.initial_state(WITH_DICE)
    for duration in (1.0, 0.7, 0.0, 9.0):
        flight = jf.advance(WITH_DICE, state, duration, peaks=[])
        state = flight.state
    check_last_states(flight.final)


@pytest.mark.parametrize("name", ["gpu-on-cpu", pytest.param("xla", marks=[pytest.mark.falls_back, pytest.mark.slow])])
def test_another_back_end_draws_the_same(name):
    with backend(name):
        out = jf.simulate_batch(RISE, {"seed": np.arange(3)}, ["final.law.walk"])
    assert out["final.law.walk"] == approx([expected_walk(seed) for seed in range(3)], rel=1e-12)


@pytest.mark.filterwarnings("ignore::jaxflight.PrecisionWarning")
def test_single_precision_keeps_every_bit_and_refuses_a_seed_that_it_would_round():
    with jax.enable_x64(False):
        final = jf.simulate(WITH_DICE, peaks=[]).final
        assert final.components["a"]["key"] == key_of(9, "vehicle.components.a", 2)
        assert (final.law["bits"] == jax.random.bits(key_of(9, "guidance.law", 4), (2,), jnp.uint32)).all()
        with pytest.raises(jf.InputError, match="below 2.24 in single precision"):
            jf.simulate(WITH_DICE.replace({"seed": 2**24 + 1}), peaks=[])


class Counter(jf.AbstractLaw):
    commands: ClassVar = ()

    def initial_state(self):
        return 0.0

    def __call__(self, state, now):
        return {}, state + 1


def test_calls_at_a_period_that_no_real_number_holds_keep_to_the_round_times():
    """With navigation's noise at the same period, each call and its draw also share one step."""
    scenario = RISE.replace({"guidance.law": Counter(), "navigation.accelerometer.noise": 0.1})
    periods = np.array([0.1, 0.1, 0.2, 0.01, 0.1])
    ends = np.array([1, 10, 10, 10, 300])
    inputs = {"guidance.law.period": periods, "navigation.accelerometer.period": periods, "stop.time": ends}
    out = jf.simulate_batch(scenario, inputs, ["final.law", "steps"])
    assert out["final.law"].tolist() == [10, 100, 50, 1000, 3000] and out["steps"][-1] < 3100


def test_a_law_that_is_never_reached_shows_its_initial_state():
    phases = [jf.Phase("early", jf.Until(time=9)), jf.Phase("late", changes={"guidance.law": RISE.guidance.law})]
    final = jf.simulate(RISE.replace({"guidance.law": None, "phases": phases}), peaks=[]).final
    assert final.law["key"] == jax.random.key(5)


def test_each_phase_shows_the_state_of_its_own_law():
    phases = [
        jf.Phase("counted", jf.Until(time=2.5), changes={"guidance.law": Counter()}),
        jf.Phase("walked", jf.Until(time=4), changes={"guidance.law": RISE.guidance.law}),
        jf.Phase("free", changes={"guidance.law": None}),
    ]
    flight = jf.simulate(RISE.replace({"guidance.law": None, "phases": phases}), peaks=[])
    assert flight.phases["counted"].final.law == 3
    assert flight.final.law["calls"] == 2
    assert flight.final.law["walk"] == approx(expected_walk(0, 5) - expected_walk(0, 3))


def test_a_campaign_gives_each_sample_its_own_seed_and_replays_it(tmp_path):
    campaign = jf.monte_carlo(RISE, 3000, seed=4, out=tmp_path, outputs=["final.law.walk"])
    seeds = campaign["seed"]
    assert len(set(seeds)) == 3000 and campaign.statistics["final.law.walk"].std == approx(2 * 5**0.5, rel=0.04)
    assert campaign.sample(17).seed == seeds[17]
    assert campaign["final.law.walk"][17] == approx(expected_walk(int(seeds[17])))
    assert campaign.to_dict()["drivers"]["final.law.walk"] == {} and jf.plot.campaign(campaign)
    longer = jf.monte_carlo(RISE, 3100, seed=4, out=tmp_path, outputs=["final.law.walk"])
    assert (longer["seed"][:3000] == seeds).all()
    assert not set(jf.monte_carlo(RISE, 3000, seed=5, outputs=["final.law.walk"])["seed"]) & set(seeds)


class OwnKey(Counter):
    key: jax.Array

    def __call__(self, state, now):
        return {}, jax.random.uniform(self.key)


def test_a_law_with_a_key_of_its_own_flies_in_a_stored_campaign(tmp_path):
    scenario = RISE.replace({"guidance.law": OwnKey(jax.random.key(3))})
    campaign = jf.monte_carlo(scenario, 2, out=tmp_path, outputs=["final.law"])
    assert (campaign["final.law"] == jax.random.uniform(jax.random.key(3))).all()


def test_noise_that_only_a_dispersion_brings_gets_seeds_too():
    quiet = RISE.replace({"guidance.law": None, "dispersions": {"initial.speed": jf.Normal(1)}})
    assert "seed" not in jf.monte_carlo(quiet, 2, outputs=[]).columns
    noisy = quiet.replace({"dispersions": {"navigation.accelerometer.noise": jf.Choice([0.0, 0.1])}})
    assert len(set(jf.monte_carlo(noisy, 9, outputs=[])["seed"])) == 9


@pytest.mark.slow
def test_a_training_draws_fresh_noise_and_its_gradient_passes_through():
    """The loss is the square of a walk of five steps, whose mean is 5 stride²."""

    def train(rate):
        return jf.train(
            RISE, lambda flight: flight.final.law["walk"] ** 2, optimizer=optax.sgd(rate), steps=3, batch_size=2048
        )

    losses = train(0.0).losses
    assert len(set(losses)) == 3 and losses == approx(20, rel=0.1)
    assert train(0.05).scenario.guidance.law.stride == approx(2 * 0.5**3, rel=0.15)


def test_a_linear_covariance_says_that_it_leaves_out_the_noise():
    changes = {"navigation.accelerometer.noise": 0.1, "dispersions": {"initial.speed": jf.Normal(1)}}
    with pytest.warns(jf.InputWarning, match="leaves out the scatter from navigation.accelerometer"):
        jf.linear_covariance(RISE.replace({"guidance.law": None} | changes), ["final.altitude"])


def test_a_key_outside_a_call_is_refused():
    with pytest.raises(AttributeError, match="now.key is there only in the call of a law"):
        jf.simulate(RISE.replace({"wind.east": lambda now: jax.random.normal(now.key)}), peaks=[])


class OldNames(jf.AbstractComponent):
    @jf.quantity("m/s")
    def gust(self, state, now):
        return 3.0

    @jf.quantity()
    def law(self, state, now):
        return 4.0


def test_a_users_quantity_keeps_a_name_that_a_later_release_has_taken():
    named = RISE.replace({"vehicle.components.own": OldNames()})
    final = jf.simulate(named, peaks=[]).final
    assert (final.gust, final.law) == (3, 4)
    with pytest.raises(jf.InputError, match='cannot be named "gust"'):
        jf.simulate(named.replace({"wind.turbulence": jf.Turbulence(1.0, 100.0)}), peaks=[])
