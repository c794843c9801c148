"""Gradients by a field or a network that the flights of a batch share."""

import jax
import numpy as np
import pytest

import jaxflight as jf
from tests.generator.shared_arrays import WEIGHTS, NetworkDrag
from tests.native.test_shared_arrays import largest_own_array

DIVE = jf.Scenario(
    planet=jf.Planet(radius=6.4e6, mu=4e14),
    atmosphere=jf.Exponential(density=1.2, scale_height=8000),
    vehicle=jf.Vehicle(mass=100, reference_area=0.1, aero=jf.Aero(drag=0.5)),
    initial=jf.Initial(altitude=5000, speed=300, flight_path_angle=-0.5),
    stop=jf.Stop(time=12.0),
)
# The second phase is of another kind, so the two are branches of a switch within a scan.
PHASES = [
    jf.Phase("first", until=jf.Until(duration=5.0)),
    jf.Phase("second", changes={"vehicle.aero.drag": lambda now: 0.5 + now.time / 100}),
]
MASSES = np.linspace(80, 120, 11)
FIELD = 1 + 0.1 * np.random.default_rng(0).normal(size=(30, 20, 15))


def through(field):
    altitudes, speeds, times = (
        np.linspace(0, last, rows) for last, rows in zip((6e3, 400, 13), field.shape, strict=True)
    )
    return DIVE.replace(
        {"atmosphere.density_scale": jf.Table(altitude=altitudes, speed=speeds, time=times, value=field)}
    )


def with_network(weights):
    return DIVE.replace({"vehicle.components.network": NetworkDrag(weights, 1.0)})


def as_batch(scenario, masses=MASSES):
    results = jf.simulate_batch(scenario, {"vehicle.mass": masses}, ["final.speed"])
    return jax.numpy.where(results["ok"], results["final.speed"], 0).sum()


def in_phases(scenario):
    return as_batch(scenario.replace({"phases": PHASES}))


def by_vmap(scenario):
    def one(mass):
        flight = jf.simulate(scenario.replace({"vehicle.mass": mass}), np.array([3.0]), peaks=["load"])
        return flight.trajectory.speed[0] + flight.peak.load

    return jax.vmap(one)(MASSES).sum()


def in_steps(scenario):
    def one(mass):
        def step(state, _):
            flight = jf.advance(scenario.replace({"vehicle.mass": mass}), state, 4.0, peaks=[])
            return flight.state, flight.final.speed

        _, speeds = jax.lax.scan(step, jf.initial_state(scenario.replace({"vehicle.mass": mass})), length=2)
        return speeds.sum()

    return jax.vmap(one)(MASSES).sum()


@pytest.mark.parametrize("fly", [in_phases, by_vmap, in_steps])
def test_no_flight_has_a_copy_of_a_field(fly):
    assert largest_own_array(jax.grad(lambda field: fly(through(field))), FIELD) < FIELD.size / 4


@pytest.mark.parametrize(("scenario_of", "array"), [(through, FIELD), (with_network, WEIGHTS)])
@pytest.mark.slow
def test_a_gradient_agrees_with_differences_though_some_flights_fail(scenario_of, array):
    # One is invalid, one ends in NaN, and the others take different numbers of steps.
    masses = np.array([np.nan, 1e-300, *np.geomspace(5, 500, 9)])
    total = jax.jit(lambda array: as_batch(scenario_of(array), masses))
    step = 1e-5 * np.random.default_rng(1).normal(size=array.shape)
    difference = (total(array + step) - total(array - step)) / 2
    np.testing.assert_allclose((jax.grad(total)(array) * step).sum(), difference, rtol=1e-5)
