"""Conditions that wait for a crossing, on an ellipse whose times Kepler's equation gives."""

import diffrax
import jax
import numpy as np
import pytest

import jaxflight as jf
from jaxflight.simulation.misfires import PhaseEnd, misfires_of
from tests.scenarios import BALL, MU, RADIUS, differences

AXIS = 8e6
ECCENTRICITY = 0.1
PERIOD = 2 * np.pi * np.sqrt(AXIS**3 / MU)
PERIAPSIS = AXIS * (1 - ECCENTRICITY) - RADIUS
APOAPSIS = AXIS * (1 + ECCENTRICITY) - RADIUS
FASTEST = np.sqrt(MU / AXIS * (1 + ECCENTRICITY) / (1 - ECCENTRICITY))
LEVEL = "phases.a.until.altitude.falls_below"
ENDS = ["phases.a.final.time", "phases.b.final.time"]


def from_periapsis(first, second=None, **parts):
    start = jf.Initial(PERIAPSIS, speed=FASTEST, flight_path_angle=0, heading=np.pi / 2)
    phases = [jf.Phase("a", jf.Until(**first)), jf.Phase("b", jf.Until(**second or first))]
    return jf.Scenario(BALL, jf.Vehicle(100), start, phases=phases, **{"stop": jf.Stop(time=3 * PERIOD)} | parts)


def time_of_rise(altitude):
    """Give the time from the periapsis up to an altitude."""
    anomaly = np.arccos((1 - (RADIUS + altitude) / AXIS) / ECCENTRICITY)
    return (anomaly - ECCENTRICITY * np.sin(anomaly)) / (2 * np.pi) * PERIOD


def falling(**parts):
    return from_periapsis({"altitude": {"falls_below": 1.5e6}}, **parts)


def ends_of(scenario, changes=None):
    out = jf.simulate_batch(scenario, changes or {"seed": [0]}, ENDS)
    assert out["ok"].all()
    return np.squeeze([out[name] for name in ENDS])


@pytest.mark.parametrize("tolerance", [1e-13, 1e-11, 1e-8])
def test_a_crossing_waits_on_the_far_side_and_on_the_level(tolerance):
    """The second phase starts where the first has ended, on the level, and so lasts a whole orbit."""
    levels = np.linspace(PERIAPSIS + 1e4, APOAPSIS - 1e4, 200)
    changes = {LEVEL: levels, LEVEL.replace(".a.", ".b."): levels}
    first, second = ends_of(falling(solver=jf.Solver(tolerance=tolerance)), changes)
    np.testing.assert_allclose(first, PERIOD - time_of_rise(levels), rtol=1e3 * tolerance)
    np.testing.assert_allclose(second - first, PERIOD, rtol=1e3 * tolerance)


def test_two_crossings_within_a_step_are_found():
    levels = APOAPSIS - np.geomspace(0.1, 1e4, 200)
    first, _ = ends_of(falling(), {LEVEL: levels, LEVEL.replace(".a.", ".b."): levels})
    assert (PERIOD / 2 - time_of_rise(levels)).min() < 1
    np.testing.assert_allclose(first, PERIOD - time_of_rise(levels), atol=0.01)


def test_a_start_on_the_level_may_leave_it_either_way():
    scenario = from_periapsis({"vertical_speed": {"rises_above": 0}}, {"vertical_speed": {"falls_below": 0}})
    np.testing.assert_allclose(ends_of(scenario), [PERIOD, 1.5 * PERIOD], rtol=1e-8)


def test_an_angle_crosses_its_level_and_not_its_jump():
    east_twice = from_periapsis({"longitude": {"rises_above": np.pi}})
    levels = {f"phases.{name}.until.longitude.rises_above": [np.pi, 0, 0] for name in "ab"}
    first, second = ends_of(east_twice, levels | {"initial.heading": np.array([1, 1, -1]) * np.pi / 2})
    # A flight to the west never rises above any longitude, and runs into the stop.
    np.testing.assert_allclose(first / PERIOD, [0.5, 1, 3], rtol=1e-8)
    np.testing.assert_allclose(second / PERIOD, [1.5, 2, 3], rtol=1e-8)


def test_a_stop_stays_armed_from_phase_to_phase_and_is_met_by_a_jump():
    stop = jf.Stop(time=100, mass={"falls_below": 90})
    scenario = from_periapsis({"duration": 0}, {"duration": 50}, stop=stop)
    changes = {"phases.b.jettison": [20, 5, 20], "vehicle.mass": [100, 100, 90], "phases.a.until.duration": [0, 9, 9]}
    np.testing.assert_array_equal(ends_of(scenario, changes)[1], [0, 59, 59])


def test_derivatives_equal_differences():
    scenario = falling(solver=jf.Solver(tolerance=1e-13))

    def first_end(x):
        return jf.simulate_batch(scenario, {LEVEL: x[:1], "initial.speed": x[1:]}, ENDS)[ENDS[0]][0]

    x = np.array([2e6, FASTEST])
    np.testing.assert_allclose(jax.grad(first_end)(x), differences(first_end, x, [10, 0.01]), rtol=1e-6)


def test_advance_remembers_that_the_level_was_passed():
    scenario = falling()
    crossing = PERIOD - time_of_rise(1.5e6)
    state = jf.initial_state(scenario)
    # The pauses fall on the passage upward, on the crossing, and beside both.
    for pause in [time_of_rise(1.5e6), PERIOD / 2, crossing - 1e-9, crossing + 1, 3 * PERIOD]:
        state = jf.advance(scenario, state, pause - state.time, peaks=[]).state
        assert state.phase == (pause > crossing) or pause == crossing - 1e-9
    assert state.time == pytest.approx(crossing + PERIOD, rel=1e-8)


@pytest.mark.slow
@pytest.mark.falls_back
def test_diffeqsolve_waits_for_a_crossing_too():
    scenario = falling(solver=jf.Solver(adjoint=diffrax.RecursiveCheckpointAdjoint()))
    crossing = PERIOD - time_of_rise(1.5e6)
    np.testing.assert_allclose(ends_of(scenario), [crossing, crossing + PERIOD], rtol=1e-7)


def test_the_warning_of_a_phase_that_ends_at_once_names_the_crossing():
    scenario = from_periapsis({"altitude": {"below": 1.5e6}}, {"duration": 1})
    (warning,) = misfires_of(scenario, [PhaseEnd(0.0, "altitude.below"), PhaseEnd(1.0, "duration")])
    assert warning.endswith("write until.altitude.falls_below.")
