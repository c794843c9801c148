"""Kinds of problem that each take another way through the transcription, on a straight burn in empty space."""

import numpy as np
import pytest

import jaxflight as jf
from jaxflight.optimization.guess import fly_guess

# Full throttle gives 10 m/s².
BURN = jf.Scenario(
    planet=jf.Planet(radius=1e9, mu=1.0),
    vehicle=jf.Vehicle(mass=100.0, engine=jf.Engine(thrust=1000.0, isp=1e12)),
    initial=jf.Initial(altitude=0.0, speed=10.0, flight_path_angle=np.pi / 2),
    guidance=jf.Guidance(throttle=1.0),
    stop=jf.Stop(time=10.0),
)
THROTTLE = {"guidance.throttle": {"min": 0.1, "max": 1}}
FEW = {"solver": "sqp", "knots": 9, "refine": None}


def test_the_least_peak_load_is_an_even_one():
    problem = jf.Problem(minimize="peak.load", controls=THROTTLE, constraints={"final.altitude": 400.0})
    optimum = jf.optimize(BURN, problem, **FEW)
    assert optimum.ok and optimum.objective == pytest.approx(6 / 9.80665, rel=1e-5)


@pytest.mark.slow
def test_an_answer_that_presses_on_another_ending_is_solved_again_with_that_one():
    """The guess ends at 60 m/s. The best flight that ends so scores 9.4; one that idles until its time is up, 9.8."""
    problem = jf.Problem(maximize=lambda flight: flight.final.time - flight.final.speed / 100, controls=THROTTLE)
    optimum = jf.optimize(BURN.replace({"stop.speed.above": 60.0}), problem, **FEW)
    assert optimum.ok and optimum.flight.ended_by == "stop.time"
    assert optimum.objective == pytest.approx(9.8, rel=1e-5)


class Level(jf.AbstractLaw):
    commands = ("bank",)

    def __call__(self, state, now):
        return {"bank": 0.0}, state


def test_controls_beside_a_law_go_through_the_adaptive_flight():
    """Of the ways to a speed, the highest is full throttle first. It lasts for 40/9 s, which no knot meets."""
    problem = jf.Problem(maximize="final.altitude", controls=THROTTLE, constraints={"final.speed": 60.0})
    optimum = jf.optimize(BURN.replace({"guidance.law": Level(period=5.0)}), problem, **FEW)
    highest = 100 + 50 + 9 * (40 / 9) * (10 - 20 / 9)
    assert optimum.ok and highest - 2 < optimum.objective < highest
    assert optimum.controls["guidance.throttle"].value[[0, 2, -2, -1]] == pytest.approx([1, 1, 0.1, 0.1], abs=1e-4)


def test_a_guess_over_the_whole_flight_keeps_its_times_in_every_phase():
    phases = [jf.Phase("first", until=jf.Until(speed={"above": 30.0})), jf.Phase("second")]
    scenario = BURN.replace({"guidance.throttle": jf.Table(time=[0, 10], value=[1, 0]), "phases": phases})
    flight = fly_guess(scenario, jf.Problem(maximize="final.altitude", controls=THROTTLE))
    assert (flight.final.speed, flight.final.altitude) == pytest.approx((60, 100 + 500 - 1000 / 6), rel=1e-7)
