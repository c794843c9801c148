"""Hessians against differences of the gradient, through events, peaks, samples and phases."""

from math import radians

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

import jaxflight as jf
from tests.scenarios import DRAG, MACH, MU, RADIUS, capsule, differences, on_the_ball


def assert_close(hessian, expected, steps, rtol=1e-4):
    """Each entry is taken over a step in both inputs, which makes the entries comparable."""
    found, expected = (np.asarray(each) * np.outer(steps, steps) for each in (hessian, expected))
    floor = 1e-3 * np.abs(expected).max(axis=(-2, -1), keepdims=True)
    assert (np.abs(found - expected) / (np.abs(expected) + floor)).max() < rtol


def with_hessian(function):
    """The gradient and the Hessian, which share their compiled code."""
    both = jax.jit(jax.jacfwd(lambda *args: (jax.jacrev(function)(*args),) * 2, has_aux=True))
    return lambda *args: both(*args)[1], lambda *args: both(*args)[0]


@pytest.mark.slow
def test_the_time_of_a_drop_in_every_order_of_the_modes():
    def time(height):
        return jf.simulate(on_the_ball(speed=0).replace({"initial.altitude": height}), peaks=[]).final.time

    def exact(height):
        x = RADIUS / (RADIUS + height)
        return jnp.sqrt((RADIUS + height) ** 3 / (2 * MU)) * (jnp.sqrt(x * (1 - x)) + jnp.arccos(jnp.sqrt(x)))

    for outer in (jax.jacfwd, jax.jacrev):
        for inner in (jax.jacfwd, jax.jacrev):
            assert jax.jit(outer(inner(time)))(5e4) == pytest.approx(float(jax.hessian(exact)(5e4)), rel=1e-7)
    with pytest.raises(NotImplementedError, match="first and second derivatives"):
        jax.eval_shape(jax.jacfwd(jax.hessian(time)), 5e4)


@pytest.mark.slow
def test_landing_time_peak_load_and_a_sample():
    """Also in so many steps that they fill several windows."""
    entry = capsule(
        vehicle=jf.Vehicle(3500, 10, aero=jf.Aero(jf.Table(mach=MACH, value=DRAG), 0.3)),
        atmosphere=jf.Exponential(1.225, 7200, speed_of_sound=300),
        stop=jf.Stop(),
        solver=jf.Solver(tolerance=1e-14),
    )

    def outputs(x, max_step):
        changes = {"vehicle.mass": x[0], "initial.flight_path_angle": x[1], "guidance.bank": x[2]}
        flight = jf.simulate(entry.replace(changes | {"solver.max_step": max_step}), x[3:], peaks=["load"])
        return jnp.array([flight.final.time, flight.peak.load, *flight.trajectory.altitude])

    gradient, hessian = with_hessian(outputs)
    x, steps = np.array([3500, radians(-3), 0.6, 150.0]), np.array([5, 1e-4, 2e-3, 0.1])
    expected = differences(lambda x: gradient(x, 1e3), x, steps)
    for max_step in (1e3, 1.0):
        assert_close(hessian(x, max_step), expected, steps)


@pytest.mark.slow
def test_the_drift_of_a_rocket_under_its_parachutes():
    rocket = jf.load_example("sounding-rocket").replace({"solver.tolerance": 1e-14})
    names = ["vehicle.mass", "wind.north", "phases.drogue.until.altitude.below", "launch.rail"]
    names += ["phases.drogue.vehicle.parachute.delay"]

    def drift(x):
        final = jf.simulate(rocket.replace(dict(zip(names, x, strict=True))), peaks=[]).final
        return jnp.hypot(final.downrange, final.crossrange)

    gradient, hessian = with_hessian(drift)
    x, steps = np.array([24, 1, 1850, 5.2, 1.0]), np.array([0.02, 0.02, 2, 0.02, 0.01])
    assert_close(hessian(x), differences(gradient, x, steps), steps)


@pytest.mark.slow
def test_optimistix_differentiates_a_fit_implicitly():
    """The fitted drag, by the mass that the fit assumes. Only their ratio shows in a flight."""
    times = np.linspace(200, 400, 8)

    def altitudes(drag, mass):
        scenario = capsule().replace({"vehicle.aero.drag_scale": drag, "vehicle.aero.lift": 0.0, "vehicle.mass": mass})
        return jf.simulate(scenario, times, peaks=[]).trajectory.altitude / 1e3

    measured = altitudes(1.1, 3500.0) + np.random.default_rng(0).normal(0, 0.5, len(times))

    def fitted(mass):
        solver = optimistix.GaussNewton(1e-10, 1e-10)
        return optimistix.least_squares(lambda drag, mass: altitudes(drag, mass) - measured, solver, 1.0, mass).value

    drag, slope = jax.jit(jax.value_and_grad(fitted))(3500.0)
    assert drag == pytest.approx(1.1, rel=0.1) and slope == pytest.approx(float(drag) / 3500, rel=1e-6)
