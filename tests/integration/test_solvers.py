"""The integrator with other Diffrax solvers, and when it must give up."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import DOP853

import jaxflight as jf
from jaxflight.integration import tableau
from jaxflight.integration.cubic import Cubic
from tests.scenarios import capsule, capsule_reference, on_the_ball


@pytest.mark.parametrize("method", [diffrax.Tsit5(), diffrax.Kvaerno5()], ids=["explicit", "implicit"])
def test_any_diffrax_solver(method):
    flight = jf.simulate(capsule(solver=jf.Solver(method=method), stop=jf.Stop()), peaks=[])
    assert flight.ok
    np.testing.assert_allclose(flight.final.position, capsule_reference(stop_time=1e4).position, atol=0.05, rtol=0)


def test_a_solver_with_no_error_estimate_and_its_gradient():
    def time(altitude):
        drop = on_the_ball(speed=0, solver=jf.Solver(method=diffrax.Euler(), tolerance=1e-13))
        return jf.simulate(drop.replace({"initial.altitude": altitude}), peaks=[]).final.time

    value, slope = jax.jit(jax.value_and_grad(time))(1000.0)
    assert value == pytest.approx(14.272844, rel=1e-4) and slope == pytest.approx(0.00713829, rel=1e-3)


@pytest.mark.parametrize("name", ["A", "B", "C", "E3", "E5", "A_EXTRA", "C_EXTRA", "D"])
def test_the_tableau_is_scipys(name):
    np.testing.assert_array_equal(getattr(tableau, name), getattr(DOP853, name)[: len(getattr(tableau, name))])


def test_dop853_in_a_solve_of_your_own_interpolates_and_has_second_derivatives():
    times = np.array([0.3, 1.7, 2.9])

    def swing(rate):
        term = diffrax.ODETerm(lambda t, y, args: {"x": rate * y["v"], "v": -rate * y["x"]})
        options = {"stepsize_controller": diffrax.PIDController(1e-11, 1e-11), "adjoint": diffrax.ForwardMode()}
        saved = diffrax.SaveAt(ts=times)
        return diffrax.diffeqsolve(term, jf.Dop853(), 0, 3, 0.1, {"x": 0.0, "v": 1.0}, saveat=saved, **options).ys["x"]

    found = jax.jit(lambda rate: (swing(rate), jax.jacfwd(jax.jacfwd(swing))(rate)))(2.0)
    np.testing.assert_allclose(found, [np.sin(2 * times), -(times**2) * np.sin(2 * times)], atol=1e-7)


def test_each_step_goes_through_the_solvers_own_method():
    class Halted(jf.Dop853):
        def step(self, terms, t0, t1, y0, *rest):
            return y0, *super().step(terms, t0, t1, y0, *rest)[1:]

    flight = jf.simulate(capsule(solver=jf.Solver(method=Halted())), peaks=[])
    assert flight.final.time == 600 and flight.final.altitude == pytest.approx(120e3)


def drag_with_a_hole(now):
    return jnp.sqrt((now.altitude - 6e4) / 1e4)


def test_a_flight_that_cannot_go_on_says_why():
    inputs = {
        "initial.altitude": [120e3, 50e3, 120e3, 120e3],
        "solver.max_steps": [1e5, 1e5, 3, 1e5],
        "stop.time": [600, 600, 600, 50],
    }
    out = jf.simulate_batch(
        capsule().replace({"vehicle.aero.drag": drag_with_a_hole, "vehicle.aero.lift": 0}), inputs, ["final.altitude"]
    )
    assert [text.partition(":")[0] for text in out["status"]] == ["not_finite", "not_finite", "step_limit", "ok"]
    assert out["final.altitude"][0] == pytest.approx(6e4, abs=1)


def test_a_force_that_jumps_to_no_end_stalls():
    engine = jf.Engine(lambda now: jnp.where(now.time > 10, 1e30, 0.0), isp=1e40)
    flight = jf.simulate(on_the_ball(engine=engine, altitude=1.0), peaks=[])
    assert flight.status == "stalled" and flight.final.time == pytest.approx(10)


@given(st.floats(0.01, 1), st.floats(-5, -1.1), st.floats(1.1, 5))
def test_the_root_of_a_cubic(root, before, after):
    cubic = Cubic(*map(jnp.asarray, np.poly([root, before, after])[::-1]))
    assert jax.jit(Cubic.root)(cubic, jnp.array(1.0)) == pytest.approx(root, abs=1e-12)


@given(st.floats(0.01, 0.99), st.floats(1.01, 5), st.booleans())
def test_a_cubic_that_turns_down_within_a_step_is_not_passed_over(top, other, is_dip_first):
    """Its slope has the roots `top` and a dip, which lies before it or after it, within the step or beyond."""
    dip = top - other / 5 if is_dip_first else top + other / 5
    slope = np.poly([top, dip]) * (-1 if is_dip_first else 1)
    assert Cubic(*map(jnp.asarray, np.polyint(slope)[::-1])).may_have_maximum()


def test_a_landing_that_can_be_foreseen_takes_no_second_attempt():
    """The drop takes a step for each whole second, and one for the rest."""
    drop = on_the_ball(altitude=1000.0, speed=0, solver=jf.Solver(max_step=1.0))
    flight = jf.simulate(drop, peaks=[])
    assert flight.ended_by == "ground" and flight.final.altitude == pytest.approx(0, abs=1e-6)
    assert flight.steps == np.ceil(flight.final.time)
