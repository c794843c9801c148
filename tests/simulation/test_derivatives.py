"""Both modes of derivative against differences."""

from math import pi, radians

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflight as jf
from tests.scenarios import DRAG, MACH, capsule, differences, on_the_ball


def both_modes(function):
    """The values, the forward Jacobian and the reverse one. The first two share their compiled code."""
    forward = jax.jit(jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True))
    return lambda x: forward(x)[1], lambda x: forward(x)[0], jax.jit(jax.jacrev(function))


def assert_matches_differences(modes, x, steps, rtol=1e-5):
    function, *jacobians = modes
    # Each entry is the change of an output over a step, which makes the columns comparable.
    expected = differences(function, x, steps) * steps
    # Differences cannot see below the solver's tolerance.
    jitter = 1e-14 * np.abs(function(np.array(x, float)))[:, None]
    floor = 1e-3 * np.abs(expected).max(axis=1, keepdims=True) + jitter / rtol
    for jacobian in jacobians:
        error = np.abs(jacobian(np.array(x, float)) * np.array(steps) - expected) / (np.abs(expected) + floor)
        assert error.max() < rtol


INPUTS = [
    "vehicle.mass",
    "initial.altitude",
    "initial.speed",
    "initial.flight_path_angle",
    "vehicle.aero.lift",
    "wind.east",
]
ENTRY = capsule(
    planet=jf.Planet.named("earth"),
    atmosphere=jf.StandardAtmosphere("earth"),
    vehicle=jf.Vehicle(3500, 10, aero=jf.Aero(jf.Table(mach=MACH, value=DRAG), 0.3)),
    guidance=jf.Guidance(bank=0.6),
    stop=jf.Stop(),
    solver=jf.Solver(tolerance=1e-14),
).replace({"initial.latitude": 0.4})


def _landing(x):
    flight = jf.simulate(ENTRY.replace(dict(zip(INPUTS, x, strict=True))), peaks=["load"])
    return jnp.array([flight.final.time, flight.final.latitude, flight.final.longitude, flight.peak.load])


LANDING = both_modes(_landing)


@pytest.mark.parametrize(
    ("x", "varied"),
    [
        ([3500, 120e3, 7600, radians(-3), 0.3, 5], [0, 1, 2, 3, 4, 5]),
        ([3500, 30e3, 0, 0, 0, 5], [0, 1, 5]),
        ([3500, 10, 300, pi / 2, 0, 5], [0, 1, 2, 5]),
    ],
    ids=["lifting entry", "drop from rest", "vertical shot"],
)
def test_landing_and_peak_load(x, varied):
    x, steps = np.array(x, float), np.array([1, 3, 0.1, 1e-5, 1e-4, 0.05])[varied]

    def part(function, columns):
        def of(some):
            whole = x.copy()
            whole[varied] = some
            return np.asarray(function(whole))[..., columns]

        return of

    function, forward, reverse = LANDING
    assert_matches_differences(
        [part(function, slice(None)), part(forward, varied), part(reverse, varied)], x[varied], steps
    )


@pytest.mark.parametrize(
    "x", [[3500, 30e3, 0, 0, 0.3, 0], [3500, 0, 300, pi / 2, 0.3, 0], [3500, 80e3, 3000, -pi / 2, 0.3, 0]]
)
def test_lift_in_vertical_flight_leaves_derivatives_finite(x):
    values, forward, reverse = (np.asarray(each(np.array(x, float))) for each in LANDING)
    assert np.isfinite([*values, *forward.flat, *reverse.flat]).all() and forward[0, 0] != 0
    np.testing.assert_allclose(reverse[:, 0], forward[:, 0], rtol=1e-6, atol=1e-13)


def test_the_time_of_a_drop_and_a_sample_of_it():
    def drop(x):
        flight = jf.simulate(on_the_ball(speed=0).replace({"initial.altitude": x[0]}), x[1:], peaks=[])
        return jnp.array([flight.final.time, *flight.trajectory.altitude])

    modes = both_modes(drop)
    assert modes[2](np.array([1000.0, 5.0, 20.0]))[0, 0] == pytest.approx(0.00713829, abs=1e-8)
    assert_matches_differences([lambda x, f=f: f(x)[:2] for f in modes], [1000.0, 5.0, 20.0], [1.0, 0.01, 0.01])


@pytest.mark.slow
def test_a_rocket_from_the_rail_to_the_parachute():
    names = [
        "vehicle.mass",
        "vehicle.engine.thrust_scale",
        "phases.drogue.until.altitude.below",
        "vehicle.engine.ignition",
    ]
    names += ["launch.rail", "phases.main.vehicle.parachute.delay", "vehicle.engines.sustainer.propellant_mass"]
    motor = jf.Engine(jf.Table(time=[0, 0.1, 2, 2.2], value=[0, 900, 700, 200]), propellant_mass=1)
    rocket = jf.Scenario(
        jf.Planet.named("earth"),
        jf.Vehicle(12, 0.008, aero=jf.Aero(0.5), engine=motor, parachute=jf.Parachute(0.0)),
        jf.Initial(0, 0.5, speed=0, flight_path_angle=radians(85), heading=1),
        jf.Exponential(1.225, 8000),
        jf.Wind(3, -4),
        jf.Launch(4),
        solver=jf.Solver(tolerance=1e-14),
        phases=[
            jf.Phase("burn", jf.Until(burnout=True)),
            jf.Phase("coast", jf.Until(apogee=True), jettison=0.5),
            jf.Phase("drogue", jf.Until(altitude={"below": 300}), changes={"vehicle.parachute.drag_area": 0.1}),
            jf.Phase("main", changes={"vehicle.parachute": jf.Parachute(2.0, 1.0, 1.5)}),
        ],
    ).replace({"vehicle.engines.sustainer": jf.Engine(150, isp=200, propellant_mass=0.3, ignition=1)})

    def outputs(x):
        flight = jf.simulate(rocket.replace(dict(zip(names, x, strict=True))), peaks=["altitude", "load"])
        final, peak = flight.final, flight.peak
        return jnp.array([peak.altitude, peak.load, final.time, final.latitude, final.longitude, final.rail_exit_speed])

    x = [12, 1, 300, 0.2, 4, 1, 0.3]
    assert_matches_differences(both_modes(outputs), x, [0.02, 0.002, 1, 0.005, 0.02, 0.02, 0.002])


class LearntDrag(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, now):
        return 1 + 0.2 * jnp.tanh(self.network(jnp.array([now.altitude / 1e5, now.speed / 8e3])))


def test_gradients_reach_the_weights_of_a_network_through_a_long_flight():
    """So many steps that the replay needs several windows."""
    drag = LearntDrag(eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=jax.random.key(0)))

    @eqx.filter_jit
    def altitude(drag):
        return jf.simulate(
            capsule(solver=jf.Solver(max_step=0.25)).replace({"vehicle.aero.drag": drag}), peaks=[]
        ).final.altitude

    def nudged(step):
        weight = drag.network.layers[0].weight
        return altitude(eqx.tree_at(lambda drag: drag.network.layers[0].weight, drag, weight + step.reshape(4, 2)))

    gradient = eqx.filter_jit(eqx.filter_grad(altitude))(drag).network.layers[0].weight
    np.testing.assert_allclose(gradient.ravel(), differences(nudged, np.zeros(8), [1e-3] * 8), rtol=1e-5)
    along = jax.jit(lambda step: jax.jvp(nudged, (0 * step,), (step,))[1])(np.ones(8))
    assert along == pytest.approx(float(gradient.sum()), rel=1e-9)


def test_a_peak_a_sample_and_a_landing_far_apart_in_a_long_flight():
    """With more windows of steps than checkpoints, and with few."""

    def outputs(x, max_step):
        changes = {"vehicle.mass": x[0], "initial.flight_path_angle": x[1], "solver.max_step": max_step}
        scenario = capsule(stop=jf.Stop(), solver=jf.Solver(tolerance=1e-13)).replace(changes)
        flight = jf.simulate(scenario, [40.0, 500.0], peaks=["load"])
        return jnp.array([flight.final.time, flight.peak.load, *flight.trajectory.altitude, flight.steps])

    x, function = np.array([3500, radians(-3)]), jax.jit(outputs)
    assert function(x, 1e3)[-1] < 4 * 128 < 64 * 128 < function(x, 0.05)[-1]
    expected = differences(lambda x: function(x, 1e3)[:-1], x, [1.0, 1e-6])
    for jacobian in (jax.jit(jax.jacfwd(outputs)), jax.jit(jax.jacrev(outputs))):
        for max_step in (1e3, 1.0, 0.05):
            np.testing.assert_allclose(jacobian(x, max_step)[:-1], expected, rtol=1e-4)
