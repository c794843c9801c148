"""Whole solves, against the bilinear tangent law and the ballistic range. They share few compiled programs."""

import functools
import pickle
import re

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import fsolve

import jaxflight as jf
from jaxflight.io.scenario import dumps, loads
from jaxflight.optimization import verify

FEW = {"knots": 17, "refine": None}


def least_time(acceleration=20.0, climb=1000.0, gain=290.0):
    """The tangent of the best pitch falls linearly with time, and by symmetry passes zero halfway."""

    def misses(unknowns):
        end, slope = unknowns
        pitch = lambda t: np.arctan(slope * (1 - 2 * t / end))  # noqa: E731
        speed = quad(lambda t: acceleration * np.cos(pitch(t)), 0, end)[0]
        height = quad(lambda t: acceleration * np.sin(pitch(t)) * (end - t), 0, end)[0]
        return speed - gain, height - climb

    return fsolve(misses, [20.0, 1.0], xtol=1e-12)


def restated(scenario, **constraints):
    old = scenario.optimize
    changes = {f"final.{name}": value for name, value in constraints.items()}
    return jf.Problem(
        minimize=old.objective, controls=old.controls, variables=old.variables, constraints=old.constraints | changes
    )


@pytest.fixture(scope="module")
def optimum(steering):
    return jf.optimize(steering, knots=17, refine=1e-2)


def test_ipopt_finds_the_bilinear_tangent_law(optimum):
    end, slope = least_time()
    pitch = optimum.controls["guidance.pitch"]
    assert optimum.ok and optimum.violation <= 1e-6
    assert optimum.objective == pytest.approx(end, rel=2e-5)
    assert pitch.value == pytest.approx(np.arctan(slope * (1 - 2 * pitch.time / end)), abs=0.01)
    assert optimum.flight.final.altitude == pytest.approx(1100, abs=0.01)


@pytest.mark.parametrize(("asked", "solver"), [("auto", "optax"), ("sqp", "sqp")])
@pytest.mark.slow
def test_the_other_solvers_agree_and_need_no_ipopt(steering, asked, solver, monkeypatch):
    monkeypatch.setattr("jaxflight.optimization.nlp.ipopt_library._load", lambda: "it is not installed")
    with pytest.raises(jf.InputError, match="IPOPT cannot be loaded: it is not installed"):
        jf.optimize(steering, solver="ipopt")
    optimum = jf.optimize(steering, solver=asked, **FEW)
    assert optimum.ok and {each.solver for each in optimum.history} == {solver}
    assert optimum.objective == pytest.approx(least_time()[0], rel=2e-5)


def test_the_mesh_was_refined_and_the_result_tells_its_story(optimum):
    assert [optimum.history[i].knots for i in (0, -1)] == [9, 17] and optimum.history[0].solver == "ipopt"
    assert 0 < optimum.mesh_change < 1e-2
    assert optimum.constraints["final.speed"].active and not optimum.constraints["path.vertical_speed"].active
    assert "final.speed" in repr(optimum) and "equal to 300 m/s" in repr(optimum)


def test_multipliers_and_sensitivities_match_the_closed_form(optimum):
    by_speed = (least_time(gain=290.1)[0] - least_time(gain=289.9)[0]) / 0.2
    by_mass = (least_time(2000 / 100.1)[0] - least_time(2000 / 99.9)[0]) / 0.2
    assert optimum.constraints["final.speed"].multiplier == pytest.approx(by_speed, rel=1e-3)
    assert optimum.sensitivity("vehicle.mass") == pytest.approx(by_mass, rel=1e-3)
    with pytest.raises(jf.InputError, match="chosen by the optimizer"):
        optimum.sensitivity("stop.time")


def test_a_warm_start_compiles_nothing(steering, optimum, caplog):
    with jax.log_compiles():
        heavier = jf.optimize(steering.replace({"vehicle.mass": 110.0}), warm_start=optimum)
    assert heavier.ok and heavier.objective == pytest.approx(least_time(2000 / 110)[0], rel=2e-5)
    assert not [each for each in caplog.messages if "Compiling" in each]


def test_a_path_constraint_holds_between_the_knots(steering, optimum):
    old = steering.optimize
    problem = jf.Problem(
        minimize=old.objective,
        controls=old.controls,
        variables=old.variables,
        constraints=old.constraints | {"path.vertical_speed": {"max": 70.0}},
    )
    limited = jf.optimize(steering, problem, **FEW)
    assert limited.ok and limited.objective > optimum.objective + 0.01
    assert optimum.flight.trajectory.vertical_speed.max() > 80
    assert limited.flight.trajectory.vertical_speed.max() == pytest.approx(70, abs=0.01)
    assert limited.flight.peak.vertical_speed <= 70.001 and limited.constraints["path.vertical_speed"].multiplier < 0


def test_a_rate_limit_binds(steering):
    old = steering.optimize
    controls = {"guidance.pitch": old.controls["guidance.pitch"] | {"rate": 0.13}}
    problem = jf.Problem(
        minimize=old.objective, controls=controls, variables=old.variables, constraints=old.constraints
    )
    optimum = jf.optimize(steering, problem, starts=2, **FEW)
    pitch = optimum.controls["guidance.pitch"]
    assert optimum.ok and np.abs(np.diff(pitch.value) / np.diff(pitch.time)).max() == pytest.approx(0.13, rel=1e-3)


def test_an_impossible_problem_names_its_constraint(steering):
    optimum = jf.optimize(steering, restated(steering, speed=2000.0), **FEW)
    assert not optimum.ok and optimum.status.startswith("infeasible: final.speed is")
    assert optimum.flight.final.speed > 1000  # The most that 60 s can give is 1210 m/s.
    assert optimum.constraints["final.speed"].state == "VIOLATED" and not optimum.constraints["final.speed"].active


def test_an_interrupt_keeps_the_best_so_far(steering):
    def progress(now):
        if now.violation < 1e-3:
            raise KeyboardInterrupt

    optimum = jf.optimize(steering, progress=progress, **FEW)
    assert optimum.status.startswith("interrupted") and optimum.violation < 0.1
    assert not optimum.ok and "ok" not in optimum.status


def test_a_time_limit_ends_the_solve(steering):
    optimum = jf.optimize(steering, time_limit=1e-6, **FEW)
    assert optimum.status.startswith("time_limit: stopped after") and len(optimum.history) == 1


def test_a_solver_that_has_not_converged_is_not_ok(steering, monkeypatch):
    monkeypatch.setattr("jaxflight.optimization.nlp.ipopt._STATUS", {})
    monkeypatch.setattr("jaxflight.optimization.rescues.AFTER", ())
    optimum = jf.optimize(steering, **FEW)
    assert optimum.status.startswith("not_converged: every constraint holds")


def test_a_flight_that_is_not_the_solvers_is_not_ok(steering, monkeypatch):
    """Here the flight meets every constraint, but it is made to last longer than the solver meant."""
    applied = verify.apply_iterate
    monkeypatch.setattr(verify, "apply_iterate", lambda *given: applied(*given).replace({"stop.time": 30.0}))
    old = steering.optimize
    problem = jf.Problem(
        minimize=old.objective,
        controls=old.controls,
        variables=old.variables,
        constraints={"final.speed": {"min": 300}},
    )
    optimum = jf.optimize(steering, problem, **FEW)
    assert optimum.status.startswith(
        "not_converged: flown again, the flight ends at 30 s by stop.time, and not at 14.5"
    )


def test_another_mesh_and_another_solver_compile_no_kernel(steering, optimum, monkeypatch):
    monkeypatch.setattr("jaxflight.native.cpu.build", lambda _: pytest.fail("A kernel was compiled."))
    assert jf.optimize(steering, solver="sqp", knots=23, refine=None).ok


def test_the_answer_is_a_scenario_file(optimum):
    again = loads(dumps(optimum.scenario))
    assert again.stop.time == optimum.variables["stop.time"]
    assert again.guidance.pitch.value == pytest.approx(optimum.controls["guidance.pitch"].value, abs=1e-15)
    assert jax.tree.all(jax.tree.map(np.array_equal, again.optimize, optimum.scenario.optimize))


def test_an_optimum_and_a_program_can_be_pickled(steering, optimum):
    again, program = pickle.loads(pickle.dumps((optimum, optimum.program)))
    assert jf.optimize(steering, warm_start=again).objective == pytest.approx(optimum.objective, rel=1e-7)
    assert program.objective(again.solution.x) == optimum.program.objective(optimum.solution.x)


def test_the_plain_functions_match_differences(optimum):
    program, x = optimum.program, optimum.solution.x + 0.01
    way = np.random.default_rng(0).normal(size=len(x))
    differences = np.asarray(program.scaled(x + 1e-4 * way) - program.scaled(x - 1e-4 * way)) / 2e-4
    assert program.gradient(x) @ way == pytest.approx(differences[0], abs=1e-5)
    assert np.asarray(program.jacobian(x)) @ way == pytest.approx(differences[1:], abs=1e-4)
    assert jax.grad(program.objective)(x) == pytest.approx(np.asarray(program.gradient(x)), abs=1e-12)
    assert len(program.names) == len(program.equal) == len(program.constraints(x))


def test_a_program_shows_the_inputs_that_it_holds(steering):
    program = jf.transcribe(steering, knots=17)
    heavier = program.replace({"vehicle.mass": 120.0})
    assert isinstance(program.scenario, jf.Scenario)
    assert (program.scenario["vehicle.mass"], heavier.scenario["vehicle.mass"]) == (100, 120)
    with pytest.raises(jf.InputError, match='only the bounds that it has. Write {"max": ...}'):
        program.replace({"path.vertical_speed": 400.0})


@pytest.mark.slow
def test_a_sweep_of_whole_solves_is_one_vmap(steering):
    program, masses = jf.transcribe(steering, knots=17), np.array([90.0, 120.0])
    sweep = jax.jit(jax.vmap(lambda mass: program.replace({"vehicle.mass": mass}).solve()))(masses)
    assert sweep.converged.all() and sweep.objective == pytest.approx(
        [least_time(2000 / m)[0] for m in masses], rel=1e-4
    )


def test_a_sweep_lowers_for_accelerators_with_no_host_callback(optimum):
    sweep = jax.jit(jax.vmap(lambda mass: optimum.program.replace({"vehicle.mass": mass}).solve().objective))
    exported = jax.export.export(sweep, platforms=["cuda", "tpu"])(np.array([90.0, 120.0]))
    calls = re.findall(r"custom_call @(\w+)", exported.mlir_module())
    assert calls and not [name for name in calls if "callback" in name]


@functools.cache
def throw():
    return loads(
        """
        planet = { radius = 1e9, mu = 1e19 }
        vehicle.mass = 1
        initial = { altitude = 0, speed = 100, flight_path_angle = "20 deg" }
        [optimize]
        maximize = "final.downrange"
        variables.initial.flight_path_angle = { min = "5 deg", max = "85 deg" }
        constraints."peak.altitude" = { max = 1000 }
        """
    )


@pytest.mark.parametrize(("ceiling", "angle"), [(1000.0, 45), (125.0, 30)])
def test_variables_alone_go_through_the_adaptive_flight(ceiling, angle):
    old = throw().optimize
    problem = jf.Problem(
        maximize=old.objective, variables=old.variables, constraints={"peak.altitude": {"max": ceiling}}
    )
    optimum = jf.optimize(throw(), problem)
    assert optimum.ok and np.degrees(optimum.variables["initial.flight_path_angle"]) == pytest.approx(angle, abs=0.01)
    assert optimum.objective == pytest.approx(1000 * np.sin(np.radians(2 * angle)), rel=1e-5)


def test_multiple_shooting_with_a_running_cost_to_an_event():
    """Thrust straight up to a speed. With no gravity and a cost of throttle², the best throttle is even."""
    scenario = loads(
        """
        planet = { radius = 1e9, mu = 1 }
        vehicle = { mass = 100, engine = { thrust = 1000, isp = 1e12 } }
        initial = { altitude = 0, speed = 10, flight_path_angle = "90 deg" }
        guidance.throttle = { time = [0, 10], value = [1, 0.4] }
        stop.speed.above = 60
        """
    )
    problem = jf.Problem(
        minimize=lambda flight: flight.final.time / 4,
        running_cost=lambda now, rates: now.throttle**2,
        controls={"guidance.throttle": {"min": 0.1, "max": 1}},
    )
    # The cost is (1/4 + u²) 5 / u, which is least at u = 1/2.
    optimum = jf.optimize(scenario, problem, knots=9, segments=4, refine=None)
    assert optimum.ok and optimum.objective == pytest.approx(5, rel=1e-5)
    assert optimum.controls["guidance.throttle"].value == pytest.approx(0.5, abs=5e-3)


def test_an_answer_as_the_guess_is_not_made_worse(steering, optimum):
    again = jf.optimize(optimum.scenario, steering.optimize, **FEW)
    assert again.ok and again.objective <= optimum.objective


def test_a_feasible_guess_is_kept_if_the_solver_finds_nothing_better(steering, optimum):
    again = jf.optimize(optimum.scenario, steering.optimize, max_rounds=1, knots=3, refine=None)
    assert again.status.startswith("not_converged: the solver has found nothing better. The first guess meets")
    assert again.objective == pytest.approx(optimum.objective, rel=1e-12) and again.violation <= 1e-6
    assert np.array_equal(again.scenario.guidance.pitch.value, optimum.scenario.guidance.pitch.value)


def test_a_guess_that_breaks_the_bounds_of_a_control_is_not_kept(steering, optimum):
    old = steering.optimize
    steepest = float(optimum.controls["guidance.pitch"].value.max())
    controls = {"guidance.pitch": old.controls["guidance.pitch"] | {"max": 0.9 * steepest}}
    problem = jf.Problem(
        minimize=old.objective, controls=controls, variables=old.variables, constraints=old.constraints
    )
    again = jf.optimize(optimum.scenario, problem, **FEW)
    assert again.ok and again.objective > optimum.objective


def test_an_optimum_says_that_it_leaves_out_the_dispersions(steering, optimum):
    dispersed = jf.optimize(steering.replace({"dispersions": {"vehicle.mass": jf.Normal(sigma=1.0)}}), **FEW)
    assert "nominal flight" in repr(dispersed) and "nominal flight" in dispersed.to_dict()["notes"][0]
    assert optimum.notes == () and "nominal" not in repr(optimum)
