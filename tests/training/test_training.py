"""Training, on a flight with a closed form: with no gravity or air, the final altitude is h + v t."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import minimize_scalar

import jaxflight as jf
from jaxflight.training.batches import tail_weights
from jaxflight.uncertainties.draws import draw

RISE = jf.Scenario(
    planet=jf.Planet(6371e3, 0.0),
    vehicle=jf.Vehicle(1),
    initial=jf.Initial(100, speed=10, flight_path_angle=np.pi / 2),
    stop=jf.Stop(time=1),
    dispersions={
        "initial.altitude": jf.Choice([100, 100, 100, 108]),
        "initial.speed": jf.Normal(0.1),
        "vehicle.mass": jf.Normal(1),
    },
)


def loss(flight):
    return (flight.final.altitude - 130) ** 2


def train(scenario=RISE, inputs="initial.speed", **options):
    return jf.train(scenario, loss, inputs, batch_size=256, **options)


def sample_losses(speed, indices):
    drawn = draw(RISE, 0, indices)
    return ((drawn["initial.altitude"] + drawn["initial.speed"] + speed - 140) ** 2)[drawn["vehicle.mass"] > 0]


def test_a_step_follows_the_gradient_over_the_flights_that_did_not_fail():
    training = train(optimizer=optax.sgd(0.1), steps=2)
    speed = 10
    for step in range(2):
        indices = 256 * step + np.arange(256)
        assert training.losses[step] == approx(sample_losses(speed, indices).mean())
        assert training.failed[step] == 256 - len(sample_losses(speed, indices)) > 20
        speed -= 0.1 * (sample_losses(speed + 1, indices) - sample_losses(speed - 1, indices)).mean() / 2
    assert training.scenario.initial.speed == approx(speed)
    assert training.scenario.dispersions is RISE.dispersions


@pytest.mark.parametrize(("cvar", "rough"), [(0.0, 28), (0.9, 26)])
def test_it_finds_the_best_mean_and_the_best_tail(cvar, rough):
    def objective(speed):
        losses = np.sort(sample_losses(speed, np.arange(20_000)))
        return losses[int(cvar * len(losses)) :].mean()

    best = minimize_scalar(objective, bounds=(0, 50)).x
    training = train(optimizer=optax.sgd(lambda step: 0.5 / (step + 1)), steps=100, cvar=cvar)
    assert training.scenario.initial.speed == approx(best, abs=0.1) and best == approx(rough, abs=0.2)


@given(st.lists(st.tuples(st.floats(-9, 9), st.booleans()), min_size=8, max_size=8), st.floats(0, 0.99))
def test_the_tail_is_rockafellar_and_uryasevs(rows, level):
    losses, usable = map(np.array, zip(*rows, strict=True))
    weights, kept = np.asarray(jax.jit(tail_weights)(losses, usable, level)), losses[usable]
    expected = min((edge + np.maximum(kept - edge, 0).mean() / (1 - level) for edge in kept), default=0)
    assert weights @ losses == approx(expected, abs=1e-9) and not weights[~usable].any()


def test_it_stops_when_no_flight_is_of_use():
    with pytest.raises(jf.InputError, match="step 0.*no flight could be used.*vehicle.mass must be"):
        train(RISE.replace({"dispersions": RISE.dispersions | {"vehicle.mass": jf.Uniform(-2, -1)}}))


class Constant(jf.AbstractLaw):
    commands: ClassVar = ("throttle",)
    throttle: jax.Array

    def __call__(self, state, now):
        return {"throttle": self.throttle}, state


def test_a_law_is_trained_but_for_its_period():
    """Over one period the throttle ramps from 0 to x, so a vehicle of 1 m/s² gains x/6 metres."""
    engine = jf.Engine(thrust=1, isp=1e9)
    guided = RISE.replace({"vehicle.engine": engine, "guidance": jf.Guidance(throttle=0, law=Constant(jnp.ones(())))})
    guided = guided.replace({"dispersions": {"initial.speed": jf.Normal(0)}})
    law = jf.train(guided, loss, optimizer=optax.sgd(18), steps=2, batch_size=2).scenario.guidance.law
    assert law.throttle == approx(120, rel=1e-5) and law.period == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inputs": "guidance.law"}, "guidance.law has no real numbers"),
        ({"inputs": []}, "needs the name"),
        ({"inputs": "initial.sped"}, 'Did you mean "initial.speed"'),
        ({"inputs": "initial.altitude"}, "cannot be trained"),
        ({"inputs": "vehicle"}, "cannot be trained"),
        ({"inputs": ["stop", "stop.time"]}, "already includes"),
        ({"scenario": RISE.replace({"dispersions": None})}, "no dispersions"),
        ({"cvar": 90}, "give 0.9"),
        ({"cvar": 0.5, "batch_loss": jnp.mean}, "Give one of them"),
        ({"batch_loss": jnp.abs}, "batch_loss must give one real number"),
        ({"fixed": "initial.speed"}, "nothing to train"),
        ({"fixed": "initial.heading"}, "fixed: initial.heading is not among the inputs that are trained"),
        ({"bounds": {"initial.speed": 3}}, "takes a pair"),
        ({"bounds": {"initial.speed": (3, 2)}}, "lies above its greatest"),
        ({"fixed": {"initial.speed": 3}}, "takes a list of names"),
        ({"steps": 0}, "steps must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jf.InputError, match=message):
        train(**options)


class Pushes(jf.AbstractLaw):
    """Its throttle is a sum, so that all of its numbers have the same derivative."""

    commands: ClassVar = ("throttle",)
    parts: jax.Array
    other: jax.Array

    def __call__(self, state, now):
        return {"throttle": self.parts.sum() + self.other}, state


PUSHED = RISE.replace(
    {
        "vehicle.engine": jf.Engine(thrust=1, isp=1e9),
        "guidance": jf.Guidance(throttle=0, law=Pushes(jnp.ones(3), jnp.ones(()))),
        "dispersions": {"initial.speed": jf.Normal(0)},
    }
)


def test_fixed_numbers_stay_and_bounded_ones_stop_at_their_bounds():
    """Weight decay would move a number whose gradient is zero."""
    optimizer = optax.chain(optax.add_decayed_weights(1e-9), optax.sgd(9))
    held = {"fixed": ["guidance.law.parts.0", "guidance.law.other"], "bounds": {"guidance.law.parts.1": (None, 5)}}
    law = jf.train(PUSHED, loss, optimizer=optimizer, steps=40, batch_size=2, **held).scenario.guidance.law
    assert (law.parts[0], law.parts[1], law.other) == (1, 5, 1)
    assert law.parts[2] == approx(120 - 7, rel=1e-5)


def test_a_bound_on_what_is_not_trained_is_refused():
    with pytest.raises(jf.InputError, match="guidance.law.period holds no number that is trained"):
        jf.train(PUSHED, loss, bounds={"guidance.law.period": (2, 3)})


def test_a_loss_of_the_whole_batch_sees_the_flights_that_did_not_fail():
    def ends(flight):
        return {"altitude": flight.final.altitude, "pair": jnp.stack([flight.final.time, flight.final.speed])}

    def spread_and_miss(rows):
        return rows["altitude"].std() + (rows["altitude"].mean() - 130) ** 2 + 0 * rows["pair"].sum()

    training = jf.train(
        RISE, ends, "initial.speed", batch_loss=spread_and_miss, optimizer=optax.sgd(0.1), steps=1, batch_size=256
    )
    drawn = draw(RISE, 0, np.arange(256))
    altitudes = (drawn["initial.altitude"] + drawn["initial.speed"])[drawn["vehicle.mass"] > 0]
    assert training.losses[0] == approx(altitudes.std() + (altitudes.mean() - 130) ** 2)
    assert training.scenario.initial.speed == approx(10 - 0.2 * (altitudes.mean() - 130))


def test_flights_whose_loss_or_gradient_is_not_finite_are_left_out():
    def treacherous(flight):
        """The root of zero has no finite slope, and that of a negative number no value."""
        is_high = flight.final.altitude > 115
        return loss(flight) + 0 * jnp.sqrt(flight.final.speed - 9.9) + jnp.sqrt(~is_high + 0 * flight.final.speed)

    training = jf.train(RISE, treacherous, "initial.speed", optimizer=optax.sgd(0.1), steps=1, batch_size=40)
    drawn = draw(RISE, 0, np.arange(40))
    is_kept = (drawn["vehicle.mass"] > 0) & (drawn["initial.speed"] > 9.9) & (drawn["initial.altitude"] == 100)
    assert training.failed[0] == (~is_kept).sum() > (drawn["vehicle.mass"] <= 0).sum() + 5
    assert training.scenario.initial.speed == approx(10 - 0.2 * (drawn["initial.speed"][is_kept] - 30).mean())
