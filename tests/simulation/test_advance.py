"""A flight in pieces against the flight in one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import jaxflight as jf
from tests.scenarios import capsule, capsule_reference, differences, on_the_ball

ROCKET = jf.load_example("sounding-rocket")


def stepped(scenario, durations):
    def step(state, duration):
        flight = jf.advance(scenario, state, duration, peaks=[])
        return flight.state, flight.final

    return jax.lax.scan(step, jf.initial_state(scenario), durations)


def test_two_hundred_calls_take_the_rocket_where_one_flight_does():
    whole, state, endings = jf.simulate(ROCKET, peaks=[]), jf.initial_state(ROCKET), []
    for _ in range(200):
        flight = jf.advance(ROCKET, state, whole.final.time / 199.5, peaks=[])
        state, endings = flight.state, [*endings, str(flight.ended_by)]
    assert endings == ["paused"] * 199 + ["ground"] and flight.ok and state.done and state.phase == 3
    assert np.linalg.norm(flight.final.position - whole.final.position) < 1e-3
    assert flight.final.rail_exit_speed == approx(float(whole.final.rail_exit_speed))
    again = jf.advance(ROCKET, state, 5.0, peaks=[])
    assert again.ok and again.ended_by == "ground" and again.final.time == flight.final.time


@given(st.lists(st.sampled_from([0, 0.08, 3.72, 3.8]) | st.floats(0, 30), max_size=6))
def test_it_may_stop_anywhere(durations):
    state = jf.initial_state(ROCKET)
    for duration in [*durations, np.inf]:
        state = (flight := jf.advance(ROCKET, state, duration, peaks=[])).state
    assert np.linalg.norm(flight.final.position - jf.simulate(ROCKET, peaks=[]).final.position) < 1e-3


@pytest.mark.slow
def test_derivatives_pass_through_the_stops_and_the_phases():
    motor = jf.Engine(jf.Table(time=[0, 2, 3], value=[4000, 3000, 0]), propellant_mass=5)
    phases = [jf.Phase("burn", jf.Until(burnout=True)), jf.Phase("coast", jettison=10)]
    hop = on_the_ball(speed=0, climb=80, engine=motor, launch=jf.Launch(3), phases=phases)

    def outputs(x):
        scenario = hop.replace({"vehicle.mass": x[0], "vehicle.engine.ignition": x[1]})
        final = stepped(scenario, jnp.full(12, x[2]))[1]
        return jnp.array([final.altitude[2], final.time[-1], final.downrange[-1]])

    # The engine lights, and a row of its table falls, just on a stop.
    x, both = np.array([100, 2.0, 2.0]), jax.jit(jax.jacrev(lambda x: (outputs(x),) * 2, has_aux=True))
    np.testing.assert_allclose(both(x)[0], differences(lambda x: both(x)[1], x, [0.1, 1e-3, 1e-4]), 1e-4, 1e-4)


def test_a_stretch_has_its_own_samples_and_peaks_and_new_inputs_take_effect():
    first = jf.advance(capsule(), jf.initial_state(capsule()), 200.0, [250.0], peaks=["load"])
    second = jf.advance(capsule().replace({"guidance.bank": 1.0}), first.state, 1e4, [250.0], peaks=["load"])
    truth = capsule_reference(bank=lambda t: float(t > 200), breaks=[200])
    assert second.ended_by == "stop.time" and first.trajectory.time[0] == 200
    assert first.peak.load == approx(capsule_reference(stop_time=200).peak.load)
    np.testing.assert_allclose(second.trajectory.position[0], truth.position_at(250), rtol=0, atol=1e-3)
    np.testing.assert_allclose(second.final.position, truth.position, rtol=0, atol=1e-3)


def test_a_law_keeps_its_memory_and_its_clock():
    guided = jf.load_example("mars-aerocapture")
    whole, (state, final) = jf.simulate(guided, peaks=[]), stepped(guided, np.full(40, 37.7))
    assert state.done and final.apoapsis[-1] == approx(float(whole.final.apoapsis), rel=1e-6)


def test_a_failed_flight_stays_failed_and_harms_no_other():
    masses = np.array([3500, -1.0])
    state, final = jax.vmap(lambda mass: stepped(capsule().replace({"vehicle.mass": mass}), np.full(3, 50.0)))(masses)
    assert list(state.done) == [False, True] and np.isnan(final.altitude[1]).all()
    assert final.altitude[0, -1] == approx(capsule_reference(stop_time=150).altitude)


def test_bad_input_is_named():
    state = jf.initial_state(capsule())
    for arguments, words in [
        ((capsule(), None, 1.0), "state must come from initial_state"),
        ((capsule(), state, -1.0), "duration must be"),
        ((capsule(), state, "1 s"), "duration must be"),
        ((capsule(), state, [1.0, 2.0]), "use jax.vmap"),
        ((ROCKET, state, 1.0), "another kind of scenario"),
    ]:
        with pytest.raises(jf.InputError, match=words):
            jf.advance(*arguments)
