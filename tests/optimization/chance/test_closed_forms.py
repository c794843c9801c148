"""Optima under chance of a ball that is thrown in a vacuum over flat ground, at a speed that is normal."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

import jaxflight as jf
from jaxflight.optimization.chance import options, starts

GRAVITY, SPEED, SIGMA = 10.0, 100.0, 5.0
ANGLE = "initial.flight_path_angle"
ANY_ANGLE = {ANGLE: {"min": 0.05, "max": 1.5}}
BALL = jf.Scenario(
    planet=jf.Planet(radius=1e9, mu=GRAVITY * 1e18),
    vehicle=jf.Vehicle(mass=1.0),
    initial=jf.Initial(altitude=0.0, speed=SPEED, flight_path_angle=0.3, heading=0.0),
    dispersions={"initial.speed": jf.Normal(SIGMA)},
)
MEAN_SQUARE = SPEED**2 + SIGMA**2
STD_OF_SQUARE = np.sqrt(4 * SPEED**2 * SIGMA**2 + 2 * SIGMA**4)


def speed_at(probability, speed=SPEED):
    return speed + SIGMA * stats.norm.ppf(probability)


def under_ceiling(ceiling=100.0, probability=0.99, scatter=1e3):
    constraints = {
        "peak.altitude": {"max": ceiling, "probability": probability},
        "std.final.downrange": {"max": scatter},
    }
    return jf.Problem(maximize="mean.final.downrange", variables=ANY_ANGLE, constraints=constraints)


def best_mean_range(ceiling=100.0, probability=0.99, speed=SPEED):
    angle = np.arcsin(np.sqrt(2 * GRAVITY * ceiling) / speed_at(probability, speed))
    return (speed**2 + SIGMA**2) * np.sin(2 * angle) / GRAVITY


@pytest.fixture(scope="module")
def optimum():
    return jf.optimize(BALL, under_ceiling())


def test_a_bound_with_a_probability(optimum):
    assert optimum.status == "ok"
    assert optimum.objective == pytest.approx(best_mean_range(), rel=5e-4)
    ceiling = optimum.constraints["peak.altitude"]
    assert ceiling.active and ceiling.value == pytest.approx(100, rel=1e-3) and ceiling.value <= 100
    assert not optimum.constraints["std.final.downrange"].active

    fastest = np.sqrt(2 * GRAVITY * 100) / np.sin(optimum.variables[ANGLE])
    truth = stats.norm.cdf(fastest, SPEED, SIGMA)
    estimate = optimum.estimates["peak.altitude"]
    assert 0.99 <= truth < 0.9903
    assert estimate.low < truth < estimate.high
    assert estimate.solved != estimate.value and estimate.solved == pytest.approx(truth, abs=2e-4)


def test_the_derivatives_of_the_optimum(optimum):
    by_ceiling = (best_mean_range(100.01) - best_mean_range(99.99)) / 0.02
    by_speed = (best_mean_range(speed=SPEED + 0.01) - best_mean_range(speed=SPEED - 0.01)) / 0.02
    assert optimum.constraints["peak.altitude"].multiplier == pytest.approx(by_ceiling, rel=5e-3)
    assert optimum.sensitivity("initial.speed") == pytest.approx(by_speed, rel=1e-2)


def test_a_bound_on_the_scatter_from_a_warm_start(optimum):
    narrow = jf.optimize(BALL, under_ceiling(scatter=50.0), warm_start=pickle.loads(pickle.dumps(optimum)))
    assert narrow.ok and narrow.constraints["std.final.downrange"].active
    assert narrow.objective == pytest.approx(50 * MEAN_SQUARE / STD_OF_SQUARE, rel=1e-3)
    assert narrow.constraints["std.final.downrange"].multiplier == pytest.approx(MEAN_SQUARE / STD_OF_SQUARE, rel=5e-3)


@pytest.mark.parametrize(("solver", "probability"), [("ipopt", 0.5), ("optax", 0.9), ("sqp", 0.1), ("sqp", 0.999)])
def test_each_solver_and_other_probabilities(solver, probability):
    found = jf.optimize(BALL, under_ceiling(probability=probability), solver=solver, samples=16384)
    assert found.ok and found.history[-1].solver == solver
    assert found.objective == pytest.approx(best_mean_range(probability=probability), rel=5e-3)
    assert found.objective < best_mean_range(probability=probability)


def test_a_bound_that_cannot_be_met_is_named():
    found = jf.optimize(BALL, under_ceiling(ceiling=1.3), samples=2048)
    share = stats.norm.cdf(np.sqrt(2 * GRAVITY * 1.3) / np.sin(0.05), SPEED, SIGMA)
    assert found.status.startswith("infeasible: peak.altitude is at most 1.3 m in 65.")
    assert found.estimates["peak.altitude"].value == pytest.approx(share, abs=2e-3)
    assert found.violation > 1e-6 and found.constraints["peak.altitude"].state == "VIOLATED"


def test_failed_samples_count_against_the_design():
    """A flight of more than 8 s fails. The longest throws would be those in which only the slowest balls land."""
    found = jf.optimize(BALL.replace({"solver.max_time": 8.0}), under_ceiling(ceiling=1e4))
    failed = stats.norm.sf(GRAVITY * 8 / 2 / np.sin(found.variables[ANGLE]), SPEED, SIGMA)
    assert found.ok and 0.006 < failed < 0.01
    assert found.estimates["peak.altitude"].value == pytest.approx(1 - failed, abs=1e-4)
    assert "time_limit" in found.notes[0] and "held back" in found.notes[1]

    speeds = stats.norm(SPEED, SIGMA)
    survivors = speeds.expect(np.square, ub=speeds.isf(failed), conditional=True)
    assert found.objective < 0.999 * survivors * np.sin(2 * found.variables[ANGLE]) / GRAVITY


def test_failures_that_no_design_avoids_are_reported():
    fragile = BALL.replace({"dispersions": {"initial.speed": jf.Normal(SIGMA), "vehicle.mass": jf.Normal(0.6)}})
    found = jf.optimize(fragile, under_ceiling(), samples=2048)
    assert found.status.startswith("infeasible: at most 1% may fail, and 4.") and "vehicle.mass" in found.status


def test_a_guess_whose_samples_all_fail():
    found = jf.optimize(BALL.replace({"solver.max_time": 0.1}), under_ceiling(), samples=2048)
    assert found.status.startswith("bad_guess") and "time_limit" in found.status


def test_a_stop_keeps_the_best_so_far():
    def interrupt(progress):
        if progress.steps == 2:
            raise KeyboardInterrupt

    for solver in ("sqp", "optax"):
        found = jf.optimize(BALL, under_ceiling(), progress=interrupt, solver=solver)
        assert found.status.startswith("interrupted") and not found.ok
        assert found.objective == pytest.approx(MEAN_SQUARE * np.sin(2 * found.variables[ANGLE]) / GRAVITY, rel=1e-3)
        assert "solved as" not in repr(found)
    assert jf.optimize(BALL, under_ceiling(), time_limit=1e-3).status.startswith("time_limit")


def test_slow_flights_get_fewer_samples(monkeypatch):
    monkeypatch.setattr(starts, "_SHARE_OF_TIME", 1e-9)
    found = jf.optimize(BALL, under_ceiling())
    assert found.ok and "fewer samples" in found.notes[0] and found.to_dict()["samples"]["solved"] == 2048
    assert found.objective == pytest.approx(best_mean_range(), rel=5e-3)


def test_a_phase_that_a_sample_does_not_reach_breaks_its_bound():
    """Only a ball that rises to 100 m starts the second phase, so the flattest throw is set by the slowest."""
    phases = [jf.Phase("low", until=jf.Until(altitude={"above": 100.0})), jf.Phase("high")]
    problem = jf.Problem(
        minimize=ANGLE, variables=ANY_ANGLE, constraints={"phases.high.peak.altitude": {"max": 1e4, "probability": 0.9}}
    )
    found = jf.optimize(BALL.replace({"phases": phases, ANGLE: 0.8}), problem, samples=16384)
    reached = stats.norm.sf(np.sqrt(2 * GRAVITY * 100) / np.sin(found.variables[ANGLE]), SPEED, SIGMA)
    assert found.ok and 0.9 < reached < 0.93 and "not_reached" in found.notes[0]


def test_two_bounds_hold_together_beside_a_function_and_a_nominal_bound():
    """The slowest mean speed that lands in a window 9 times in 10 has both tails to count. Its angle is held."""
    problem = jf.Problem(
        minimize=lambda flight: flight.mean.initial.speed + 2 * flight["std.initial.speed"],
        variables={**ANY_ANGLE, "initial.speed": {"min": 50, "max": 200}},
        constraints={
            "final.downrange": {"min": 800, "max": 1150, "probability": 0.9},
            "initial.flight_path_angle": {"max": 0.6},
        },
    )
    found = jf.optimize(BALL, problem, samples=16384)
    edges = np.sqrt(np.array([800, 1150]) * GRAVITY / np.sin(1.2))
    speed = optimize.brentq(lambda speed: np.diff(stats.norm.cdf(edges, speed, SIGMA))[0] - 0.9, 80, edges.mean())
    assert found.ok and found.objective == pytest.approx(speed + 2 * SIGMA, rel=5e-4)
    assert speed > edges[0] + 1.001 * SIGMA * stats.norm.ppf(0.9)
    assert found.variables[ANGLE] == pytest.approx(0.6, abs=1e-6)
    assert found.constraints["final.downrange"].value == pytest.approx(800, rel=1e-3)
    assert "nominal flight alone" in found.notes[0]


def test_a_mean_that_must_have_a_value_across_the_wrap_of_an_angle():
    """Half of the headings read as nearly a whole turn."""
    scenario = BALL.replace({"dispersions": {"initial.speed": jf.Normal(SIGMA), "initial.heading": jf.Normal(0.1)}})
    problem = jf.Problem(
        minimize="std.final.time",
        variables={**ANY_ANGLE, "initial.heading": {"min": -1, "max": 1}},
        constraints={"mean.final.downrange": 600.0, "mean.final.heading": -0.02, "std.final.heading": {"max": 0.11}},
    )
    found = jf.optimize(scenario, problem, samples=16384)
    angle = np.arcsin(600 * GRAVITY / MEAN_SQUARE) / 2
    assert found.ok and found.objective == pytest.approx(2 * SIGMA * np.sin(angle) / GRAVITY, rel=5e-4)
    assert found.variables["initial.heading"] == pytest.approx(-0.02, abs=1e-4)
    assert found.constraints["std.final.heading"].value == pytest.approx(0.1, rel=1e-3)


def test_an_answer_that_fresh_samples_refute_is_solved_again(monkeypatch):
    """A margin on the wrong side of the bound stands for a large sample that misleads."""
    monkeypatch.setattr(options, "MARGIN_ERRORS", -3.0)
    assert jf.optimize(BALL, under_ceiling(), samples=4096).status.startswith("infeasible: peak.altitude")

    monkeypatch.setattr(options, "MARGIN_ERRORS", 0.01)
    answers = [jf.optimize(BALL, under_ceiling(), samples=2048, seed=seed) for seed in range(4)]
    assert any(found.to_dict()["samples"]["solved"] > 2048 for found in answers)
    assert all(found.ok == (found.estimates["peak.altitude"].value >= 0.99) for found in answers)
