"""The vacuum impact point, against closed forms and a coast in SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from jaxflight.frames import Ellipsoid, Vector
from jaxflight.frames.impact import vacuum_impact
from tests import reference
from tests.scenarios import MU, RADIUS, differences

FLATTENING = 1 / 150


def impact_over(flattening, mu=MU):
    @jax.jit
    def impact(state, ground=0.0):
        found = vacuum_impact(Vector(*state[:3]), Vector(*state[3:]), mu, Ellipsoid(RADIUS, flattening), ground)
        return found.exists, found.position.array(), found.time

    return impact


over_a_sphere = impact_over(None)
over_an_ellipsoid = impact_over(FLATTENING)


def thrown(speed, climb, altitude=0.0):
    return np.array([RADIUS + altitude, 0, 0, speed * np.sin(climb), speed * np.cos(climb), 0])


@given(speed=st.floats(10, 10_500), degrees=st.floats(1, 90))
def test_a_throw_from_the_ground_has_the_range_and_the_time_of_its_ellipse(speed, degrees):
    climb = np.radians(degrees)
    Q = speed**2 * RADIUS / MU
    arc = 2 * np.arctan2(Q * np.sin(climb) * np.cos(climb), 1 - Q * np.cos(climb) ** 2)
    axis = RADIUS / (2 - Q)
    e_sin_E = RADIUS * speed * np.sin(climb) / np.sqrt(MU * axis)
    time = 2 * np.sqrt(axis**3 / MU) * (np.arctan2(e_sin_E, RADIUS / axis - 1) + e_sin_E)

    exists, position, found_time = over_a_sphere(thrown(speed, climb))
    assert exists
    assert position == approx(RADIUS * np.array([np.cos(arc), np.sin(arc), 0]), abs=1e-5)
    assert found_time == approx(time, rel=1e-9)


ESCAPE_SPEED = np.sqrt(2 * MU / (RADIUS + 500e3))


@pytest.mark.parametrize(
    ("altitude", "speed", "degrees"),
    [
        (1000, 0, 0),
        (30e3, 1500, 50),
        (150e3, 7000, 2),
        (200e3, 7700, 0),
        (900e3, 7400, 8),  # It goes more than half way round.
        (20, 3000, 0),
        (500e3, ESCAPE_SPEED, -30),
        (500e3, 20e3, -40),
        (4e8, 3000, -89.5),
    ],
)
def test_over_an_ellipsoid_it_is_where_a_coast_ends(altitude, speed, degrees):
    start = {"altitude": altitude - 300, "latitude": 0.7, "heading": 2.5, "flight_path_angle": np.radians(degrees)}
    coast = reference.fly(radius=RADIUS, flattening=FLATTENING, speed=speed, ground=-300, stop_time=1e6, **start)
    first = coast.at(0.0)
    exists, position, time = over_an_ellipsoid(np.concatenate([first.position, first.velocity]), -300.0)
    assert exists and coast.event == "ground"
    assert position == approx(coast.position, abs=0.01)
    assert time == approx(coast.time, abs=1e-5)


def test_with_no_gravity_it_is_a_straight_line():
    exists, _, time = impact_over(None, mu=0.0)(thrown(100.0, -np.pi / 2, 1000.0))
    assert exists and time == approx(10)


AWKWARD = {
    "a circle": (thrown(np.sqrt(MU / (RADIUS + 4e5)), 0.0, 4e5), False),
    "an ellipse": (thrown(8500.0, -0.02, 4e5), False),
    "an escape from the ground": (thrown(12e3, 1.0), False),
    "nearly a parabola, on the way out": (thrown(1.00001 * ESCAPE_SPEED, 0.3, 500e3), False),
    "a flyby": (thrown(15e3, -0.1, 500e3), False),
    "rest on the ground": (thrown(0.0, 0.0), True),
    "a landing": (thrown(50.0, -1.0), True),
    "just under the ground": (thrown(1.0, -1.5, -1e-9), True),
}


@pytest.mark.parametrize("is_double", [True, False])
def test_values_and_derivatives_are_finite_where_there_is_no_impact_or_it_is_now(is_double):
    def total(state):
        exists, position, time = over_an_ellipsoid(state)
        return position.sum() + time, exists

    with jax.enable_x64(is_double):
        find = jax.jit(jax.value_and_grad(total, has_aux=True))
        for name, (state, comes_down) in AWKWARD.items():
            (value, exists), gradient = find(jnp.array(state))
            assert exists == comes_down, name
            assert np.isfinite([value, *gradient]).all(), name


def test_its_derivatives_agree_with_differences():
    def place_and_time(state):
        _, position, time = over_an_ellipsoid(state)
        return jnp.append(position, time)

    state = np.array([4.6e6, 1e5, 4.5e6, 2000.0, 4000.0, -500.0])
    expected = differences(place_and_time, state, [10.0] * 3 + [0.1] * 3)
    assert jax.jit(jax.jacfwd(place_and_time))(state) == approx(expected, rel=1e-6, abs=1e-8)
