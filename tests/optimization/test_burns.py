"""Optima that the rocket equation gives: impulses between orbits, a payload, and the best row of an engine's table."""

import re

import numpy as np
import pytest
from pytest import approx

import jaxflight as jf
from jaxflight.io.scenario import loads
from jaxflight.optimization import options

RADIUS = 6371e3
MU = 3.986e14
LOW = RADIUS + 300e3
IN_ORBIT = f"""
planet = {{ radius = {RADIUS}, mu = {MU} }}
vehicle.mass = 1000
[initial.orbit]
semi_major_axis = {LOW}
eccentricity = 0
inclination = "30 deg"
"""


def speed_at(radius, other_apsis):
    return np.sqrt(MU * (2 / radius - 2 / (radius + other_apsis)))


@pytest.mark.parametrize("segments", [1, 8])
def test_the_cheapest_transfer_is_hohmanns(segments):
    high = RADIUS + 2000e3
    scenario = loads(
        IN_ORBIT
        + """
        [[phases]]
        name = "transfer"
        impulse = { prograde = 300, radial = 50, isp = 300 }
        until.duration = 2800
        [[phases]]
        name = "arrival"
        impulse = { prograde = 300, radial = -30, isp = 300 }
        until.duration = 10
        """
    )
    impulses = [
        f"phases.{phase}.impulse.{axis}" for phase in ("transfer", "arrival") for axis in ("prograde", "radial")
    ]
    problem = jf.Problem(
        maximize="final.mass",
        variables=dict.fromkeys(impulses, {"min": -1000, "max": 1000})
        | {"phases.transfer.until.duration": {"min": 1000, "max": 5000}},
        constraints={"final.altitude": high - RADIUS, "final.eccentricity": 0},
    )
    optimum = jf.optimize(scenario, problem, segments=segments)
    delta_v = speed_at(LOW, high) - speed_at(LOW, LOW) + speed_at(high, high) - speed_at(high, LOW)
    assert optimum.ok and optimum.objective == approx(1000 * np.exp(-delta_v / (300 * 9.80665)), rel=1e-6)
    half_period = np.pi * np.sqrt(((LOW + high) / 2) ** 3 / MU)
    assert optimum.variables["phases.transfer.until.duration"] == approx(half_period, rel=5e-3)


def test_the_most_payload_through_a_crossing_that_starts_on_its_far_side():
    """In next to no gravity, a burn is best along the velocity, and the rocket equation gives the mass."""
    scenario = loads(
        """
        planet = { radius = 1e9, mu = 1 }
        vehicle = { mass = 400, payload = 100, engine = { thrust = 3000, isp = 300, propellant_mass = 200 } }
        initial = { altitude = 1000, speed = 100, flight_path_angle = "90 deg" }
        guidance.pitch = "70 deg"
        [[phases]]
        name = "burn"
        until.burnout = true
        until.altitude.falls_below = 5000
        """
    )
    problem = jf.Problem(
        maximize="vehicle.payload",
        controls={"guidance.pitch": {"min": 0, "max": np.pi}},
        variables={"vehicle.payload": {"min": 0, "max": 1000}},
        constraints={"final.vertical_speed": {"min": 1100}},
    )
    optimum = jf.optimize(scenario, problem)
    assert optimum.ok and optimum.objective == approx(200 / (1 - np.exp(-1000 / (300 * 9.80665))) - 400, rel=1e-5)


@pytest.fixture(scope="module")
def throttled():
    """The engine is best at one row of its table, so the fastest burn holds the throttle on that corner."""
    return loads(
        """
        planet = { radius = 1e9, mu = 1 }
        initial = { altitude = 1000, speed = 100, flight_path_angle = "90 deg" }
        guidance = { pitch = "90 deg", throttle = 0.9 }
        stop.mass.below = 300
        vehicle.mass = 500
        vehicle.engine = { thrust = 3000, isp = { throttle = [0.2, 0.6, 1], value = [200, 300, 280] } }
        [optimize]
        maximize = "final.speed"
        controls."guidance.throttle" = { min = 0.2, max = 1 }
        """
    )


def test_a_rounded_corner_costs_the_answer_nothing(throttled):
    optimum = jf.optimize(throttled)
    assert optimum.ok and optimum.objective == approx(100 + 300 * 9.80665 * np.log(5 / 3), rel=1e-4)
    assert not optimum.notes


def test_an_aid_that_could_not_be_taken_away_is_owned_up_to(throttled, monkeypatch):
    monkeypatch.setattr(options, "MOST_AID_PASSES", 0)
    optimum = jf.optimize(throttled)
    loss = 100 + 300 * 9.80665 * np.log(5 / 3) - optimum.objective
    assert 0.5 < loss < float(re.search(r"may cost up to ([\d.]+) m/s", optimum.notes[0])[1])
