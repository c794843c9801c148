"""The paper's own variables, as outputs and as initial values. SciPy's rotations read them."""

import jax
import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicHermiteSpline
from scipy.spatial.transform import Rotation

import jaxflight as jf
from tests.scenarios import capsule, differences

TIMES = np.linspace(0, 600, 7)
Q_A, Q_B = Rotation.from_euler("zyx", [0.4, -0.3, 1.0]).as_quat(), Rotation.from_euler("ZX", [1.62, 0.7]).as_quat()


def in_form(form):
    return capsule(guidance=jf.Guidance(sigma=0.3), solver=jf.Solver(form))


@pytest.mark.parametrize("form", ["rv", "rvl", "rvh"])
def test_they_start_a_flight_and_give_its_position_and_velocity(form):
    path = jf.simulate(in_form(form).replace({"initial.q_A": Q_A, "initial.q_B": Q_B}), TIMES, peaks=[]).trajectory
    A, B = Rotation.from_quat(np.array(path.q_A)), Rotation.from_quat(np.array(path.q_B))
    np.testing.assert_allclose(A.apply([1, 0, 0]) * (6378137 + path.altitude[:, None]), path.position, 0, 1e-3)
    np.testing.assert_allclose((A * B).apply([1, 0, 0]) * path.speed[:, None], path.velocity, 0, 1e-6)
    np.testing.assert_allclose(path.sigma, 0.3)
    first = Rotation.from_quat(Q_A) * Rotation.from_quat(Q_B)
    np.testing.assert_allclose(path.velocity[0], first.apply([7600, 0, 0]), 0, 1e-8)
    if form == "rvh":  # Its gauge leaves no freedom: a3 lies along the angular momentum.
        normal = np.cross(path.position, path.velocity)
        np.testing.assert_allclose(A.apply([0, 0, 1]), normal / np.linalg.norm(normal, axis=1)[:, None], 0, 1e-9)
    else:
        np.testing.assert_allclose([path.q_A[0], path.q_B[0]], [Q_A, Q_B], 0, 1e-14)


def test_they_are_in_the_gauge_that_was_integrated():
    """In the rv form, A never turns about a1. So a2 turns only as much as it must to stay level."""
    times = np.linspace(0, 300, 301)
    path = jf.simulate(in_form("rv").replace({"initial.q_A": Q_A, "initial.q_B": Q_B}), times, peaks=[]).trajectory
    place = CubicHermiteSpline(times, path.position, path.velocity)

    def turning(t, a2):
        return -place(t) * (a2 @ place(t, 1)) / (place(t) @ place(t))

    a2 = solve_ivp(turning, (0, 300), Rotation.from_quat(Q_A).apply([0, 1, 0]), rtol=1e-10, max_step=0.5).y[:, -1]
    np.testing.assert_allclose(Rotation.from_quat(np.array(path.q_A[-1])).apply([0, 1, 0]), a2, 0, 1e-7)


def test_a_flight_goes_on_from_them_in_any_form_and_has_their_gradient():
    whole = jf.simulate(in_form("rv").replace({"initial.q_A": Q_A, "initial.q_B": Q_B}), TIMES, peaks=[])
    start = {f"initial.{name}": whole.trajectory[name][3] for name in ("q_A", "q_B", "altitude", "speed")}
    rest = in_form("auto").replace(start | {"stop.time": 300})

    def end(q_B):
        return jf.simulate(rest.replace({"initial.q_B": q_B}), peaks=[]).final.position

    q_B = np.asarray(start["initial.q_B"])
    np.testing.assert_allclose(end(q_B), whole.final.position, 0, 0.01)
    np.testing.assert_allclose(jax.jacfwd(end)(q_B), differences(end, q_B, [1e-5] * 4), 1e-5, 1)


def test_in_a_file_they_stand_for_the_angles(tmp_path):
    jf.save(in_form("rv").replace({"initial.q_A": Q_A, "initial.q_B": Q_B}), tmp_path / "a.toml")
    loaded = jf.load(tmp_path / "a.toml")
    assert loaded.initial.q_B == approx(Q_B) and loaded.initial.heading is None
    for change, words in [
        ({"initial.heading": 1.0}, "both give the velocity"),
        ({"initial.latitude": 1.0}, "must be left out"),
        ({"initial.q_A": [1, 1, 0, 0]}, "length of 1"),
        ({"initial.q_A": [1, 0, 0]}, "four numbers"),
    ]:
        with pytest.raises(jf.InputError, match=words):
            jf.simulate(loaded.replace(change))
    with pytest.raises(jf.InputError, match="needs solver.parameterization"):
        jf.simulate_batch(capsule(), {"vehicle.mass": [1.0]}, ["final.q_A"])
