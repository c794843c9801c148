"""The pieces of the transcription, each by itself."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxflight as jf
from jaxflight.frames import Vector
from jaxflight.optimization import lagrangian, mesh, nodes, outputs
from jaxflight.optimization.outline import Span
from jaxflight.optimization.stepping import march
from jaxflight.scenario.resolved import Resolved
from jaxflight.simulation.model import Model
from jaxflight.simulation.sequence import PhaseSequence


def sequence_of(form="auto", **parts):
    parts = {
        "planet": jf.Planet(radius=6371e3, mu=3.986004418e14),
        "vehicle": jf.Vehicle(mass=100.0),
        "initial": jf.Initial(altitude=5e4, latitude=1.5, speed=3000.0, flight_path_angle=-0.4, heading=1.0),
    } | parts
    model = Model.of(jf.Scenario(solver=jf.Solver(parameterization=form), **parts), [])
    return PhaseSequence(Resolved(model.scenario), model.plan)


def packed(state):
    return jnp.stack(state.layout.pack(state.coordinates, state.entries))


@pytest.mark.parametrize("form", ["rv", "rvl", "rvh", "spherical", "cartesian"])
def test_a_node_has_seven_coordinates_in_every_form(form):
    sequence = sequence_of(form, guidance=jf.Guidance(sigma=0.3))
    reference, node = packed(sequence.begin()), np.array([900.0, 4e4, -7e4, 50.0, -200.0, 30.0, 0.8])
    state = nodes.state_of(sequence.layout, reference, node, True)
    assert nodes.node_of(sequence.layout, reference, state, True) == pytest.approx(node, abs=1e-6)
    position, _ = sequence.layout.form.to_cartesian(sequence.layout.unpack(tuple(state))[0])
    assert position.norm() == pytest.approx(6371e3 + 5e4 + 900)


def test_steps_end_on_an_ignition_and_a_dry_tank():
    """Both fall inside a step. With no gravity, the rocket equation gives the speed and the distance."""
    start = jf.Initial(altitude=0.0, speed=100.0, flight_path_angle=np.pi / 2)
    times = np.linspace(0, 40, 9)

    def height_and_mass(ignition):
        engine = jf.Engine(thrust=2000.0, isp=2000 / 9.80665, propellant_mass=13.0, ignition=ignition)
        sequence = sequence_of(
            planet=jf.Planet(radius=1e6, mu=1.0), vehicle=jf.Vehicle(100.0, engine=engine), initial=start
        )
        system, state = sequence.enter(sequence.phases[0], sequence.begin())
        y = packed(state)
        steps, kicks = np.column_stack([times[:-1], times[1:]])[None], np.zeros((1, 8, len(y)))
        states = march(system, np.asarray(2.0), y[None], steps, kicks, span=Span("stop.time", False, 4))
        end = system.at(40.0, tuple(states[0, -1]))
        return end.altitude, end.mass

    (height, mass), (by_ignition, _) = jax.jit(lambda t: jax.jvp(height_and_mass, (t,), (1.0,)))(7.0)
    gain = 2000 * np.log(100 / 87)
    assert mass == pytest.approx(87, abs=1e-6)
    assert height == pytest.approx(4000 + 2000 * 13 - 87 * gain + 20 * gain, abs=1e-3)
    assert by_ignition == pytest.approx(-gain, rel=1e-6)


def record(position, velocity):
    planet = jf.Planet(radius=6e6, mu=4e14)
    orbit = jf.frames.Orbit(Vector(*position), Vector(*velocity), planet.mu)
    final = {"position": position, "velocity": velocity, "orbital_energy": orbit.energy}
    final |= {"eccentricity": orbit.eccentricity, "speed": np.linalg.norm(velocity), "velocity_ned": velocity}
    return types.SimpleNamespace(final=final.get), planet, orbit


@given(st.floats(-5, 5), st.floats(-5, 5))
def test_a_corner_is_measured_by_a_smooth_vector_of_the_same_length(a, b):
    circular, planet, orbit = record([1e7, 0.0, 0.0], [a, np.sqrt(4e7) + b, a])
    for quantity in ("eccentricity", "inclination"):
        gaps = outputs.corner_gaps(circular, quantity, 0.0, planet)
        assert np.linalg.norm(gaps) == pytest.approx(float(getattr(orbit, quantity)), rel=2e-3, abs=1e-12)
    gaps = outputs.corner_gaps(record([1e7, 0.0, 0.0], [a, b, 1000.0])[0], "flight_path_angle", -np.pi / 2, planet)
    assert np.linalg.norm(gaps) == pytest.approx(np.arctan(np.hypot(a, b) / 1000), rel=1e-4, abs=1e-12)


def test_the_gap_to_an_apoapsis_rises_steadily_as_the_orbit_opens():
    flights = [record([1e7, 0.0, 0.0], [0.0, speed, 0.0]) for speed in (7000.0, 8000.0, 8944.3, 12000.0)]
    bound = flights[1][2].apoapsis_radius - 6e6
    gaps = [outputs.final_gap(each, "apoapsis", bound, planet) for each, planet, _ in flights]
    assert np.isfinite(gaps).all() and (np.diff(gaps) > 0).all() and abs(gaps[1]) < 1e-6


@given(st.integers(1, 12), st.integers(3, 300), st.integers(1, 12))
def test_intervals_pair_up_and_fill_the_segments(phases, knots, segments):
    count = mesh.intervals_for(phases, knots, segments)
    assert count >= 2 and count % 2 == 0 and count % segments == 0


@jax.tree_util.register_static
class Hock71:
    """Problem 71 of Hock and Schittkowski, with the face of a program. Its optimum is 17.0140173."""

    equal, weights, scales = np.array([True, False]), np.ones(4), np.array([10.0])
    bounds, problem = (np.full(4, 1.0), np.full(4, 5.0)), types.SimpleNamespace(sign=1)
    outline = types.SimpleNamespace(rows=[], each_row=lambda _: np.ones(2))

    def with_gradient(self, x):
        return jnp.stack([(x[0] * x[3] * x[:3].sum() + x[2]) / 10, x @ x / 40 - 1, 1 - x.prod() / 25])

    def local(self, x):
        curvature = lambda weights: jax.hessian(lambda x: weights @ self.with_gradient(x))(x)  # noqa: E731
        return self.with_gradient(x), jax.jacfwd(self.with_gradient)(x), curvature


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.sgd(0.3)])
def test_any_optax_optimizer_drives_the_lagrangian(optimizer):
    solution = lagrangian.solve(Hock71(), np.array([1.0, 5.0, 5.0, 1.0]), optimizer, 300)
    assert solution.converged and solution.objective == pytest.approx(17.0140173, abs=1e-5)


def test_many_starts_are_one_vmap():
    starts = np.array([[1.0, 5.0, 5.0, 1.0], [1.5, 4.0, 4.0, 2.0]])
    solutions = jax.jit(jax.vmap(lambda x: lagrangian.solve(Hock71(), x, None, 300)))(starts)
    assert solutions.converged.all() and solutions.objective == pytest.approx(17.0140173, abs=1e-5)


@jax.tree_util.register_static
class Wave(Hock71):
    """The farthest point along a winding constraint, which a penalty that rises too soon never reaches."""

    equal, weights, scales = np.array([True]), np.ones(2), np.ones(1)
    bounds = np.array([-1.0, -5.0]), np.array([12.0, 5.0])
    outline = types.SimpleNamespace(rows=[], each_row=lambda _: np.ones(1))

    def with_gradient(self, x):
        return jnp.stack([-x[0] / 20, 10 * (x[1] - jnp.sin(8 * x[0]) / 2)])


def test_the_lagrangian_follows_a_long_curved_valley():
    solution = lagrangian.solve(Wave(), np.zeros(2), None, 1000)
    assert solution.converged and solution.x == pytest.approx(np.array([12, np.sin(96) / 2]), abs=1e-4)
