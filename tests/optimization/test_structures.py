"""Phases and a rail, against a closed form for a flat planet with no air."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import jaxflight as jf

GRAVITY, PUSH, RAIL, BURN = 10.0, 30.0, 40.0, 5.0


def shot(elevation):
    """The range, the time of flight and the speed off the rail, for a thrust that stays parallel to the rail."""
    axis = np.array([np.cos(elevation), np.sin(elevation)])
    along = PUSH - GRAVITY * axis[1]
    exit_speed = np.sqrt(2 * along * RAIL)
    free, acceleration = BURN - exit_speed / along, PUSH * axis - [0, GRAVITY]
    distance, height = (RAIL + exit_speed * free) * axis + acceleration * free**2 / 2
    across, up = exit_speed * axis + acceleration * free
    coast = (up + np.sqrt(up**2 + 2 * GRAVITY * height)) / GRAVITY
    return distance + across * coast, BURN + coast, exit_speed


def test_the_longest_shot_from_a_rail_through_a_burn_and_a_coast():
    scenario = jf.Scenario(
        planet=jf.Planet(radius=1e9, mu=GRAVITY * 1e18),
        vehicle=jf.Vehicle(mass=100.0, engine=jf.Engine(thrust=100 * PUSH, isp=1e12)),
        initial=jf.Initial(altitude=0.0, speed=0.0, flight_path_angle=1.2),
        launch=jf.Launch(rail=RAIL, attitude_lag=1e12),  # The axis never turns.
        guidance=jf.Guidance(throttle=0.8),
        phases=[jf.Phase("burn", until=jf.Until(duration=BURN)), jf.Phase("coast", changes={"vehicle.engine": None})],
    )
    # Without a control, the problem would go through the adaptive flight and not through the fixed steps.
    problem = jf.Problem(
        maximize="final.downrange",
        controls={"phases.burn.guidance.throttle": {"min": 0.6, "max": 1}},
        variables={"initial.flight_path_angle": {"min": 0.7, "max": 1.4}},
    )
    optimum = jf.optimize(scenario, problem, knots=5, refine=None)

    best = minimize_scalar(lambda angle: -shot(angle)[0], bounds=(0.7, 1.4), options={"xatol": 1e-9}).x
    distance, time, exit_speed = shot(best)
    flight = optimum.flight
    assert optimum.ok and optimum.objective == pytest.approx(distance, rel=1e-5)
    assert optimum.variables["initial.flight_path_angle"] == pytest.approx(best, abs=1e-4)
    assert optimum.controls["phases.burn.guidance.throttle"].value == pytest.approx(1, abs=1e-5)
    assert (flight.final.time, flight.final.rail_exit_speed) == pytest.approx((time, exit_speed), rel=1e-4)
    assert flight.phases["burn"].final.time == pytest.approx(BURN) and flight.ended_by == "ground"
