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
        ({"steps": 0}, "steps must be"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(jf.InputError, match=message):
        train(**options)
