"""The pieces of the transcription, each by itself."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import quad

import jaxflight as jf
from jaxflight.frames import Vector
from jaxflight.optimization.transcription import corners, mesh
from jaxflight.optimization.transcription.chart import Chart
from jaxflight.optimization.transcription.rounding import RoundedTable

SHARES = st.tuples(*[st.floats(-1, 1)] * 6)


@given(SHARES, SHARES)
def test_the_change_of_a_node_is_that_of_its_cartesian_state(place, move):
    chart = Chart.around(np.array([[4e6, 3e6, 4e6], [3e6, 5e6, 2e6]]), 6371e3)
    node, move = np.multiply(place, [1e5, 1e7, 4e6, 900, 7e3, 2e3]), np.multiply(move, [*[3e5] * 3, *[500] * 3])
    (position, velocity), shift, gain = chart.to_cartesian(node), Vector(*move[:3]), Vector(*move[3:])
    assert np.array(chart.from_cartesian(position, velocity)) == approx(node, abs=1e-6)
    moved = np.array(chart.from_cartesian(position + shift, velocity + gain))
    assert node + np.array(chart.change_of_node(node, shift, gain)) == approx(moved, abs=1e-6)


def test_a_node_on_a_flat_planet_loses_no_digits():
    chart = Chart(np.eye(3), 1e10)
    assert chart.change_of_node(np.array([10.0, 0, 0, 0, 0, 0]), Vector(1e-9, 0.0, 0.0), Vector(0.0, 0.0, 0.0))[
        0
    ] == approx(1e-9)


@pytest.mark.parametrize("x", [-1, 0.1, 0.85, 1.0, 1.2, 1.9, 2.6, 3.4, 5])
def test_a_rounded_table_is_the_table_under_a_triangular_mean(x):
    table = jf.Table(mach=[0, 1, 2, 3], value=[1.0, 3, 0, 2])
    mean = quad(
        lambda s: np.interp(x + s, *table.points, table.value) * (1 - abs(s) / 0.4) / 0.4, -0.4, 0.4, points=[0]
    )
    assert RoundedTable(table, 0.4).at(x) == approx(mean[0], abs=1e-7)


def test_with_no_rounding_a_table_over_two_quantities_is_itself():
    random = np.random.default_rng(0)
    table = jf.Table(mach=[0, 1, 1, 4], altitude=np.sort(random.uniform(0, 9, 70)), value=random.normal(size=(4, 70)))
    places = random.uniform(-1, 10, (2, 300))
    assert jax.jit(jax.vmap(RoundedTable(table, 0.0).at))(*places) == approx(table.at_each(*places), abs=1e-12)


def test_steps_end_on_an_ignition_and_a_dry_tank():
    """Both fall inside a step. With no gravity, the rocket equation gives the speed and the distance."""
    engine = jf.Engine(thrust=2000.0, isp=2000 / 9.80665, propellant_mass=13.0, ignition=7.0)
    scenario = jf.Scenario(
        planet=jf.Planet(radius=1e6, mu=1.0),
        vehicle=jf.Vehicle(100.0, engine=engine),
        initial=jf.Initial(altitude=0.0, speed=100.0, flight_path_angle=np.pi / 2),
        stop=jf.Stop(time=40.0),
    )
    gain, variables = 2000 * np.log(100 / 87), {"vehicle.engine.ignition": {"min": 0, "max": 25}}
    height = 4000 + 2000 * 13 - 87 * gain + (40 - 13 - 9.3) * gain
    problem = jf.Problem(variables=variables, constraints={"final.altitude": height})
    optimum = jf.optimize(scenario, problem, segments=2, knots=5, refine=None)
    assert optimum.ok and optimum.variables["vehicle.engine.ignition"] == approx(9.3, abs=1e-5)
    # The height is linear in the ignition, so with the right derivatives Newton's method needs next to no steps.
    assert optimum.objective == 0 and optimum.history[-1].steps < 12


def record(position, velocity):
    planet = jf.Planet(radius=6e6, mu=4e14)
    orbit = jf.frames.Orbit(Vector(*position), Vector(*velocity), planet.mu)
    final = {"position": position, "velocity": velocity, "orbital_energy": orbit.energy}
    final |= {"eccentricity": orbit.eccentricity, "speed": np.linalg.norm(velocity), "velocity_ned": velocity}
    return final.get, planet, orbit


@given(st.floats(-5, 5), st.floats(-5, 5))
def test_a_corner_is_measured_by_a_smooth_vector_of_the_same_length(a, b):
    circular, planet, orbit = record([1e7, 0.0, 0.0], [a, np.sqrt(4e7) + b, a])
    for quantity in ("eccentricity", "inclination"):
        gaps = corners.corner_gaps(circular, quantity, 0.0, planet)
        assert np.linalg.norm(gaps) == pytest.approx(float(getattr(orbit, quantity)), rel=2e-3, abs=1e-12)
    gaps = corners.corner_gaps(record([1e7, 0.0, 0.0], [a, b, 1000.0])[0], "flight_path_angle", -np.pi / 2, planet)
    assert np.linalg.norm(gaps) == pytest.approx(np.arctan(np.hypot(a, b) / 1000), rel=1e-4, abs=1e-12)


def test_the_gap_to_an_apoapsis_rises_steadily_as_the_orbit_opens():
    flights = [record([1e7, 0.0, 0.0], [0.0, speed, 0.0]) for speed in (7000.0, 8000.0, 8944.3, 12000.0)]
    bound = flights[1][2].apoapsis_radius - 6e6
    gaps = [corners.final_gap(each, "apoapsis", bound, planet) for each, planet, _ in flights]
    assert np.isfinite(gaps).all() and (np.diff(gaps) > 0).all() and abs(gaps[1]) < 1e-6


def test_a_finer_mesh_gathers_where_a_control_bends():
    even = mesh.first_mesh(16, False, False)
    finer = mesh.adapt(even, abs(even[:, None] - 0.25), 32)
    widths = np.diff(finer)
    assert (
        finer[[0, -1]] == approx([0, 1])
        and abs(finer[widths.argmin()] - 0.25) < 0.07
        and widths.min() < widths.max() / 4
    )
