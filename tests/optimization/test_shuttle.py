"""Betts's shuttle entry from its plain guess. The three solves share their compiled programs."""

import numpy as np
import pytest

import jaxflight as jf


@pytest.fixture(scope="module")
def shuttle():
    return jf.load_example("shuttle")


def test_the_published_optimum(shuttle):
    optimum = jf.optimize(shuttle, solver="optax")
    assert optimum.ok and np.degrees(optimum.objective) == pytest.approx(34.1412, abs=1e-3)


@pytest.mark.slow
def test_a_light_fast_entry_is_not_led_off_by_the_error_of_the_steps(shuttle):
    changes = {"vehicle.mass": 80133.2, "initial.speed": 8086.26, "initial.flight_path_angle": -0.01673}
    optimum = jf.optimize(shuttle.replace(changes), solver="optax")
    assert optimum.ok and np.degrees(optimum.objective) > 34.1412


def test_an_impossible_speed_is_blamed_and_a_real_flight_is_kept(shuttle):
    old = shuttle.optimize
    constraints = old.constraints | {"final.speed": 9144.0}
    problem = jf.Problem(
        maximize=old.objective, controls=old.controls, variables=old.variables, constraints=constraints
    )
    optimum = jf.optimize(shuttle, problem, solver="optax")
    assert optimum.status.startswith("infeasible: final.speed is")
    assert optimum.flight.final.speed > 5000
