"""Published optima from their plain guesses, with default settings. `benchmarks/optimization.py` has all of them."""

import numpy as np
import pytest

import jaxflight as jf


@pytest.fixture(scope="module")
def shuttle():
    return jf.load_example("shuttle")


def test_the_shuttle(shuttle):
    optimum = jf.optimize(shuttle)
    assert optimum.ok and np.degrees(optimum.objective) == pytest.approx(34.1412, abs=1e-3)


def test_a_light_fast_entry_is_not_led_off_by_the_error_of_the_steps(shuttle):
    changes = {"vehicle.mass": 80133.2, "initial.speed": 8086.26, "initial.flight_path_angle": -0.01673}
    optimum = jf.optimize(shuttle.replace(changes))
    assert optimum.ok and np.degrees(optimum.objective) > 34.1412


@pytest.mark.slow
def test_an_impossible_speed_is_blamed_and_a_real_flight_is_kept(shuttle):
    old = shuttle.optimize
    constraints = old.constraints | {"final.speed": 9144.0}
    problem = jf.Problem(
        maximize=old.objective, controls=old.controls, variables=old.variables, constraints=constraints
    )
    optimum = jf.optimize(shuttle, problem)
    assert optimum.status.startswith("infeasible: final.speed is")
    assert optimum.flight.final.speed > 5000


def test_goddards_singular_arc_does_not_chatter():
    """Between 13.751 s and 21.987 s, the throttle is that which keeps m g = D (1 + v / c)."""
    optimum = jf.optimize(jf.load_example("goddard"))
    assert optimum.ok and optimum.objective / 0.3048 == pytest.approx(18550.872, rel=2e-5)
    time, throttle, *_ = optimum.controls["guidance.throttle"]
    assert throttle[time < 12].min() > 0.99 and throttle[(time > 24) & (time < 40)].max() < 0.01
    assert abs(np.diff(throttle)).sum() < 1.25 and np.ptp(throttle[(time > 16) & (time < 20)]) < 0.06


def test_a_glide_that_skims_its_last_altitude_is_clear_of_it_to_the_end(shared):
    optimum = jf.optimize(jf.load(shared / "scenarios/optima/glider.toml"))
    assert optimum.ok and optimum.objective == pytest.approx(8434.17, rel=1e-4)
    assert optimum.flight.final.speed == pytest.approx(18, abs=0.01)


def test_a_climb_is_not_stopped_by_the_corners_of_its_tables(shared):
    optimum = jf.optimize(jf.load(shared / "scenarios/optima/climb.toml"))
    assert optimum.ok and optimum.objective == pytest.approx(321.59, rel=5e-4)


def test_zhaos_loop_is_found_from_a_guess_that_loops_twice():
    optimum = jf.optimize(jf.load_example("dynamic-soaring"))
    assert optimum.ok and optimum.objective == pytest.approx(0.0635866, rel=1e-3)
    assert optimum.flight.final.time == pytest.approx(25.37, abs=0.1)
    assert optimum.flight.final.speed == pytest.approx(optimum.variables["initial.speed"], abs=1e-3)
