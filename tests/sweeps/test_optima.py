import dataclasses

import numpy as np
import pytest

import jaxflight as jf
from jaxflight.sweeps import optima
from jaxflight.sweeps.grid import Grid
from tests.sweep_cases import ANGLE, BALL, SPEED, angle_for_height, reach

CEILING = "optimize.constraints.peak.altitude.max"


@pytest.fixture
def solves(monkeypatch):
    """Note the `warm_start` of each solve. A test may put a status in `statuses`, by the number of a solve."""

    def optimize(scenario, **options):
        optimum = jf.optimize(scenario, **options)
        status = optimize.statuses.get(len(optimize.starts), optimum.status)
        optimize.starts.append(options.get("warm_start"))
        return dataclasses.replace(optimum, status=status)

    optimize.starts = []
    optimize.statuses = {}
    monkeypatch.setattr(optima, "optimize", optimize)
    return optimize


def test_a_pareto_front_over_two_inputs_follows_its_closed_form(solves):
    scenario = BALL.replace({"requirements": {"peak.altitude": {"max": 800}}})
    result = jf.sweep(scenario, {SPEED: [100, -1, 110], CEILING: "0.6:1:3 km"}, optimize=True)
    speeds = np.array([[100], [np.nan], [110]])
    angles = angle_for_height(speeds, np.array([600, 800, 1000]))
    np.testing.assert_allclose(result[ANGLE], angles, rtol=1e-5)
    np.testing.assert_allclose(result["objective"], reach(speeds, angles), rtol=1e-5)
    assert result.statuses[1, 0].startswith("invalid_input: initial.speed")
    assert result.meets_requirements.tolist() == [[True, True, False], [False] * 3, [True, True, False]]
    assert solves.starts == [None, *result.optima[0, :2], result.optima[0, 0], *result.optima[2, :2]]


def test_a_point_that_fails_is_tried_from_its_guess_and_from_a_later_neighbour(solves):
    solves.statuses = dict.fromkeys([0, 2, 3], "not_converged: as the test has it")
    result = jf.sweep(BALL, {"peak.altitude": [600, 800, 1000]}, optimize=True)
    solved = result.optima[1]
    assert solves.starts == [None, None, solved, None, solved]
    assert result.ok.tolist() == [True, True, False]
    expected = [*reach(100, angle_for_height(100, np.array([600, 800]))), np.nan]
    np.testing.assert_allclose(result["final.downrange"], expected, rtol=1e-5)
    assert list(result.inputs) == ["peak.altitude.max"]


def test_ctrl_c_within_a_solve_stops_the_whole_sweep(solves):
    solves.statuses = {1: "interrupted: stopped by Ctrl-C"}
    result = jf.sweep(BALL, {CEILING: [600, 800, 1000]}, optimize=True)
    assert result.status == "interrupted: stopped after 1 of 3 points"
    assert result.ok.tolist() == [True, False, False]
    assert len(solves.starts) == 2


def test_a_varied_variable_is_held():
    variables = {ANGLE: {"min": 0.1, "max": 1.5}, SPEED: {"min": 10, "max": 500}}
    problem = jf.Problem(maximize="final.downrange", variables=variables, constraints={"peak.altitude": {"max": 1000}})
    result = jf.sweep(BALL, {SPEED: [100, 110]}, optimize=problem)
    np.testing.assert_allclose(result[ANGLE], angle_for_height(np.array([100, 110]), 1000), rtol=1e-5)
    assert "The sweep sets initial.speed" in str(result)


def test_the_numbers_of_studies_take_the_units_of_their_subjects():
    problem = jf.Problem(
        maximize="final.downrange",
        controls={"guidance.bank": {"min": 0}},
        constraints={"mine": {"function": lambda flight: flight.final.time, "max": 60}},
    )
    air = jf.StandardAtmosphere(site=jf.Site(altitude=0, temperature=290, pressure=1e5))
    dispersions = {"atmosphere.site.temperature": jf.Normal(5.0)}
    scenario = BALL.replace({"optimize": problem, "atmosphere": air, "dispersions": dispersions})
    vary = {
        'optimize.controls."guidance.bank".rate': "90:180:2 deg/s",
        "dispersions.atmosphere.site.temperature.sigma": "1:3:2 degC",
    }
    last = Grid.of(scenario, vary, is_optimized=True).scenario_at(3)
    assert last.optimize.controls["guidance.bank"] == {"min": 0, "rate": np.pi}
    assert last.optimize.functions == problem.functions
    assert last.dispersions["atmosphere.site.temperature"].sigma == 3
