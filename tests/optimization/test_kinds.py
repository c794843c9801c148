"""Kinds of problem that each take another way through the transcription, on a straight burn in empty space."""

import numpy as np
import pytest

import jaxflight as jf
from jaxflight.optimization import guess, verify
from jaxflight.optimization.transcribe import _reads_euler_parameters
from jaxflight.scenario.resolved import Resolved

# Full throttle gives 10 m/s².
BURN = jf.Scenario(
    planet=jf.Planet(radius=1e9, mu=1.0),
    vehicle=jf.Vehicle(mass=100.0, engine=jf.Engine(thrust=1000.0, isp=1e12)),
    initial=jf.Initial(altitude=0.0, speed=10.0, flight_path_angle=np.pi / 2),
    guidance=jf.Guidance(throttle=1.0),
    stop=jf.Stop(time=10.0),
)
THROTTLE = {"guidance.throttle": {"min": 0.1, "max": 1}}
FEW = {"knots": 9, "refine": None}


def test_the_least_peak_load_is_an_even_one():
    problem = jf.Problem(minimize="peak.load", controls=THROTTLE, constraints={"final.altitude": 400.0})
    optimum = jf.optimize(BURN, problem, **FEW)
    assert optimum.ok and optimum.objective == pytest.approx(6 / 9.80665, rel=1e-5)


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
    resolved, problem = Resolved(scenario), jf.Problem(maximize="final.altitude", controls=THROTTLE)
    flight = guess.fly_and_repair(verify.make_flyer(resolved, problem), resolved, problem).flown.flight
    assert (flight.final.speed, flight.final.altitude) == pytest.approx((60, 100 + 500 - 1000 / 6), rel=1e-7)


def test_constraints_alone_are_met_by_an_even_control():
    optimum = jf.optimize(BURN, jf.Problem(controls=THROTTLE, constraints={"final.speed": 60.0}), **FEW)
    assert optimum.ok and optimum.objective == 0
    assert optimum.controls["guidance.throttle"].value == pytest.approx(0.5, abs=0.01)


# The same under a gravity of 5 m/s², from 100 m.
HOP = BURN.replace({"planet.mu": 5e18, "initial.altitude": 100.0, "guidance.pitch": np.pi / 2})


def test_a_cycle_closes_on_the_least_value_of_a_tables_entry():
    """To come back with the speed of the start, the mean acceleration is nil. It falls first and then rises, so the two
    entries of the thrust's polynomial have c0 + 5 c1 = 500 N, and the least c1 is that of the greatest c0."""
    scenario = HOP.replace({"vehicle.engine.thrust": jf.Polynomial([450.0, 20.0], over="time")})
    first, second = (f"vehicle.engine.thrust.polynomial.{i}" for i in (0, 1))
    problem = jf.Problem(
        minimize=second,
        variables={first: {"min": 0, "max": 400}, second: {}},
        constraints={"final.vertical_speed": "initial.vertical_speed"},
    )
    optimum = jf.optimize(scenario.replace({second: 35.0}), problem, segments=2, **FEW)
    assert optimum.ok and optimum.objective == optimum.variables[second] == pytest.approx(20, rel=1e-5)
    assert optimum.constraints["final.vertical_speed"].bounds == {"equal": pytest.approx(10)}


def test_a_peak_is_raised_while_a_path_keeps_under_another_output():
    """The speed may not pass that of the start, so the best is to keep it for as long as it can still be lost."""
    constraints = {"path.vertical_speed": {"max": "initial.speed"}, "final.vertical_speed": {"max": -10}}
    problem = jf.Problem(maximize="peak.altitude", controls=THROTTLE, constraints=constraints)
    optimum = jf.optimize(HOP.replace({"guidance.throttle": 0.3}), problem, knots=33, refine=None)
    assert optimum.ok and optimum.objective == pytest.approx(100 + 10 * 5 + 100 / 8, abs=0.1)


def test_a_guess_that_crashes_at_once_is_repaired_or_named():
    low = {"initial.altitude": 0.0, "initial.speed": 1e-3, "guidance.throttle": 0.3}
    problem = jf.Problem(maximize="final.altitude", controls=THROTTLE)
    optimum = jf.optimize(HOP.replace(low), problem, **FEW)
    assert optimum.ok and optimum.objective == pytest.approx(250.01, rel=1e-5)
    hopeless = jf.optimize(HOP.replace(low | {"vehicle.mass": 300.0}), problem, **FEW)
    assert hopeless.status.startswith("bad_guess: the first guess ends by the ground after 0.000")
    assert not hopeless.history


def test_a_soft_landing_ends_on_time_and_not_a_moment_before_on_the_ground():
    """The quickest way down is to fall at 4 m/s² and then brake at 5, each for as long as the other allows."""
    problem = jf.Problem(
        minimize="final.time",
        controls=THROTTLE,
        variables={"stop.time": {"min": 1, "max": 60}},
        constraints={"final.altitude": 0.0, "final.vertical_speed": 0.0},
    )
    optimum = jf.optimize(HOP.replace({"guidance.throttle": 0.2}), problem)
    fastest = np.sqrt((100 + 100 / 8) / (1 / 8 + 1 / 10))
    assert optimum.ok and optimum.objective == pytest.approx(10 / 4 + fastest / 4 + fastest / 5, rel=5e-4)
    assert optimum.flight.ended_by == "stop.time"


def test_a_model_that_reads_euler_parameters_keeps_its_form():
    thrust = {"solver.parameterization": "rv", "vehicle.engine.thrust": lambda now: 1000 * (1 + now.q_A.e1**2)}
    resolved = Resolved(BURN.replace(thrust))
    assert _reads_euler_parameters(resolved)
    assert not _reads_euler_parameters(Resolved(resolved.scenario.replace({"vehicle.engine.thrust": 1000.0})))


@pytest.mark.parametrize("solver", ["auto", "ipopt", "optax"])
def test_a_variable_that_its_bounds_pin_leaves_nothing_to_solve(solver):
    problem = jf.Problem(maximize="final.altitude", variables={"initial.speed": {"min": 20, "max": 20}})
    optimum = jf.optimize(BURN, problem, solver=solver)
    assert optimum.variables == {"initial.speed": 20}
    assert optimum.objective == pytest.approx(20 * 10 + 10 * 10**2 / 2)
