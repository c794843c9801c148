"""What users of JAX do to any function."""

import contextlib
import functools
import gc
import subprocess
import sys
import types

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from pytest import approx

import jaxflight as jf
from tests.scenarios import capsule, capsule_reference, differences, on_the_ball


def altitude(changes):
    return jf.simulate(capsule().replace(changes), peaks=[]).final.altitude


def test_an_invalid_traced_input_gives_a_trajectory_of_nan():
    fly = jax.jit(lambda scale: jf.simulate(capsule().replace({"vehicle.aero.drag_scale": scale}), [0, 9.0], peaks=[]))
    flight = fly(-0.1)
    assert flight.status == "invalid_input" and all(np.isnan(x).all() for x in jax.tree.leaves(flight.trajectory))


@pytest.mark.parametrize("level", [60e3, 119_999.0])
def test_a_model_that_turns_nan_soon_says_so(level):
    flight = jf.simulate(capsule().replace({"vehicle.aero": _nan_below(level)}), peaks=[])
    assert flight.status == "not_finite" and flight.steps < 300 and flight.final.altitude == approx(level, abs=0.01)


def _nan_below(level):
    return lambda now: (jnp.where(now.altitude < level, jnp.nan, 1.0), 0.3)


def test_a_speed_on_the_rail_that_is_lost_before_lift_off_has_no_effect():
    def apogee(speed):
        rocket = jf.load_example("sounding-rocket").replace({"initial.speed": speed, "phases": (), "stop.apogee": True})
        return jf.simulate(rocket, peaks=[]).final.altitude

    both = jax.jit(lambda speed: jax.jvp(apogee, (speed,), (1.0,)))
    assert both(0.0)[1] == approx(float(both(1e-3)[0] - both(0.0)[0]) / 1e-3, abs=1e-3)


def test_a_gradient_prints_in_its_own_units():
    gradient = jax.grad(lambda scenario: jf.simulate(scenario, peaks=[]).final.altitude)(capsule())
    (line,) = (line for line in str(gradient).splitlines() if "initial.flight_path_angle" in line)
    assert line.split()[1:] == [f"{gradient.initial.flight_path_angle:.8g}", "per", "rad"]
    assert str(gradient).startswith("Gradient") and "deg" not in str(gradient) and "-3 deg" in str(capsule())


def test_a_numpy_float_after_a_python_one_compiles_nothing_under_grad(caplog):
    slope = jax.grad(lambda mass: altitude({"vehicle.mass": mass}))
    first = slope(3500.0)
    with jax.log_compiles():
        assert float(slope(np.float64(3500))) == float(first)
    # JAX's own conversions of a number may be new. They take a millisecond.
    assert not [each for each in caplog.messages if "Compiling" in each and "convert_element_type" not in each]


def test_it_flies_under_the_strictest_settings():
    """In a scenario of its own, so that it is really traced."""
    scenario = capsule(wind=jf.Wind(jf.Table(altitude=[0, 1, 2, 3, 4], value=np.zeros(5))))

    def outputs(mass):
        own = scenario.replace({"vehicle.mass": mass})
        batch = jf.simulate_batch(own, {"guidance.bank": np.zeros(2)}, ["final.altitude"])["final.altitude"]
        return batch[0], jf.simulate(own, trajectory=3, peaks=[]).trajectory.altitude[-1]

    with contextlib.ExitStack() as stack:
        # Each check for leaks would search all that earlier tests have left.
        gc.freeze()
        stack.callback(gc.unfreeze)
        for setting in (jax.checking_leaks(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict")):
            stack.enter_context(setting)
        (value, last), slope = jax.value_and_grad(outputs, has_aux=True)(3500.0)
    assert [value, last] == approx([capsule_reference().altitude] * 2) and slope < 0


@pytest.mark.parametrize(
    "model",
    [lambda k: lambda now: k, lambda k: functools.partial(lambda now, of: of(now), of=lambda now, k=(k,): k[0])],
)
def test_a_function_may_close_over_a_traced_value(model):
    slope = jax.grad(lambda k: altitude({"vehicle.aero.drag": model(k)}))(1.0)
    assert slope == approx(differences(lambda x: altitude({"vehicle.aero.drag": x[0]}), [1.0], [1e-3])[0])


def test_a_traced_value_that_is_out_of_reach_is_named():
    def flown(k):
        box = types.SimpleNamespace(k=k)
        return altitude({"vehicle.aero.drag": lambda now: box.k})

    assert jax.jit(flown)(1.0) == approx(capsule_reference().altitude)
    for function in (flown, jax.jit(flown)):
        with pytest.raises(jf.InputError, match="equinox.Module with that value as a field"):
            jax.grad(function)(1.0)


@pytest.mark.parametrize("method", [diffrax.KenCarp4(), diffrax.SemiImplicitEuler(), diffrax.Tsit5])
def test_a_solver_that_cannot_fly_is_refused(method):
    with pytest.raises(jf.InputError, match="solver.method"):
        jf.simulate(capsule(solver=jf.Solver(method=method)))


@pytest.mark.parametrize("optimizer", [optax.lookahead(optax.adam(0.1), 5, 0.5), optax.adam])
def test_an_optimizer_that_cannot_step_is_refused(optimizer):
    shot = on_the_ball(dispersions={"vehicle.mass": jf.Normal(1.0)})
    problem = jf.Problem(maximize="final.time", variables={"initial.speed": {"min": 1, "max": 200}})
    with pytest.raises(jf.InputError, match="optimizer"):
        jf.optimize(shot, problem, optimizer=optimizer)
    with pytest.raises(jf.InputError, match="optimizer"):
        jf.train(shot, lambda flight: flight.final.time, "initial.speed", optimizer=optimizer)


@pytest.mark.slow
def test_sharded_batches_and_their_gradients(monkeypatch, request):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "2")
    subprocess.run([sys.executable, "-W", "error", "-m", "tests.sharding"], check=True, cwd=request.config.rootpath)
