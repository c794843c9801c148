"""The rows that pad a batch, and those whose inputs are invalid, neither hang nor trouble the others."""

import jax
import numpy as np
import pytest
from pytest import approx

import jaxflight as jf
from tests.native.comparison import backend
from tests.scenarios import capsule, capsule_reference


def newton(now):
    """The square root of 1 by a loop that waits until it has converged, which on NaN it never does."""
    square = 1 + 0 * now.speed
    return jax.lax.while_loop(lambda x: ~(abs(x * x - square) < 1e-12), lambda x: (x + square / x) / 2, 2 * square)


def altitudes(speeds, scenario=None):
    scenario = scenario or capsule().replace({"vehicle.aero.drag": newton})
    return jf.simulate_batch(scenario, {"initial.speed": speeds}, ["final.altitude"])


@pytest.mark.parametrize("name", ["native", "xla"])
def test_a_model_with_a_loop_flies_beside_padding_and_an_invalid_sample(name):
    with backend(name):
        flown = altitudes([7600.0, np.nan, 7600.0, np.nan])
    assert flown["final.altitude"][::2] == approx([capsule_reference().altitude] * 2)
    assert np.isnan(flown["final.altitude"][1]) and "initial.speed" in str(flown["status"][1])


def test_it_has_derivatives_there_too():
    speeds = np.array([7600.0, np.nan, 7600.0])
    _, slopes = jax.jvp(lambda speeds: altitudes(speeds)["final.altitude"], (speeds,), (np.ones(3),))
    slope = (capsule_reference(speed=7600.1).altitude - capsule_reference(speed=7599.9).altitude) / 0.2
    assert np.asarray(slopes) == approx([slope, 0, slope], rel=1e-4)


def test_a_single_invalid_flight_does_not_reach_the_model():
    scenario = capsule().replace({"vehicle.aero.drag": newton})
    flight = jax.jit(lambda speed: jf.simulate(scenario.replace({"initial.speed": speed}), [0.0], peaks=[]))(np.nan)
    assert flight.status == "invalid_input" and flight.ended_by == "not reached" and flight.steps == 0
    assert np.isnan(flight.final.time) and np.isnan(flight.trajectory.altitude).all()


def test_healthy_flights_pass_debug_nans():
    def total(speeds):
        return altitudes(speeds, capsule())["final.altitude"].sum()

    expected = capsule_reference().altitude
    with jax.debug_nans():
        assert total(np.full(2, 7600.0)) == approx(2 * expected)
        assert jf.simulate(capsule(), trajectory=3, peaks=[]).trajectory.altitude[-1] == approx(expected)
        assert jf.advance(capsule(), jf.initial_state(capsule()), 700.0, peaks=[]).final.altitude == approx(expected)
        # Under a transformation, only a batch of more than one chunk is padded.
        value, slopes = jax.value_and_grad(total)(np.full(8193, 7600.0))
    assert value == approx(8193 * expected) and slopes[-1] == slopes[0] != 0
