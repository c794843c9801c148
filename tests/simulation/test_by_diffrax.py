"""`diffeqsolve` and Diffrax's own adjoints, as a second opinion on jaxflight's loop and its adjoint."""

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflight as jf
from jaxflight.native.batching import Batch, Target
from tests.dynamics.test_components import Counter
from tests.scenarios import capsule, on_the_ball

pytestmark = pytest.mark.falls_back


def with_jacobian(mode, function, x, adjoint):
    return jax.jit(mode(lambda x: (function(x, adjoint),) * 2, has_aux=True))(np.array(x, float))


def entry(x, adjoint):
    changes = {"vehicle.mass": x[0], "initial.flight_path_angle": x[1], "solver.adjoint": adjoint}
    flight = jf.simulate(capsule(stop=jf.Stop()).replace(changes), [100.0], peaks=["load"])
    return jnp.array([flight.final.time, flight.final.latitude, flight.peak.load, *flight.trajectory.altitude])


def assert_same(function, x, mode, adjoint):
    found, expected = with_jacobian(mode, function, x, adjoint), with_jacobian(jax.jacfwd, function, x, None)
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-8)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-4, atol=1e-8)


@pytest.mark.slow
def test_an_entry_with_a_peak_and_a_sample():
    assert_same(entry, [3500, -0.05], jax.jacrev, diffrax.RecursiveCheckpointAdjoint())


def hop(x, adjoint):
    motor = jf.Engine(jf.Table(time=[0, 0.2, 2, 3], value=[0, 4000, 3000, 0]), propellant_mass=5)
    phases = [jf.Phase("burn", jf.Until(burnout=True)), jf.Phase("coast", jf.Until(apogee=True), jettison=10)]
    rocket = on_the_ball(speed=0, climb=80, engine=motor, phases=phases, solver=jf.Solver(tolerance=1e-13))
    changes = {"vehicle.mass": x[0], "launch.rail": x[1], "vehicle.engine.ignition": x[2], "solver.adjoint": adjoint}
    final = jf.simulate(rocket.replace(changes), peaks=[]).final
    return jnp.array([final.altitude, final.time, final.downrange, final.rail_exit_speed])


@pytest.mark.slow
def test_a_rail_a_thrust_table_and_phases():
    assert_same(hop, [100, 3, 0.5], jax.jacfwd, diffrax.ForwardMode())


@pytest.mark.slow
def test_the_continuous_adjoint():
    def time(x, adjoint):
        shot = on_the_ball().replace({"initial.speed": x[0], "solver.adjoint": adjoint})
        return jf.simulate(shot, peaks=[]).final.time

    assert_same(time, [100], jax.jacrev, diffrax.BacksolveAdjoint())


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"solver.adjoint": diffrax.ImplicitAdjoint()}, "for steady states"),
        ({"solver.adjoint": diffrax.ForwardMode}, "takes a Diffrax adjoint"),
        ({"vehicle.components.clock": Counter()}, "vehicle.components.clock changes its state in jumps"),
        ({"guidance.law": jf.AerocaptureLaw(apoapsis=4e5)}, "guidance.law changes its state in jumps"),
    ],
)
def test_what_it_cannot_do_is_refused(changes, words):
    with pytest.raises(jf.InputError, match=words):
        jf.simulate(on_the_ball(solver=jf.Solver(adjoint=diffrax.ForwardMode())).replace(changes))


@pytest.mark.parametrize(
    ("adjoint", "mode", "words"),
    [
        (diffrax.ForwardMode(), jax.grad, "has only forward mode"),
        (diffrax.RecursiveCheckpointAdjoint(), jax.jacfwd, "has only reverse mode"),
        (diffrax.ForwardMode(), lambda f: jax.jacfwd(jax.jacfwd(f)), "only first derivatives"),
    ],
)
def test_a_derivative_that_an_adjoint_lacks_is_refused(adjoint, mode, words):
    shot = on_the_ball(solver=jf.Solver(adjoint=adjoint))
    with pytest.raises(jf.InputError, match=words):
        jax.jit(mode(lambda speed: jf.simulate(shot.replace({"initial.speed": speed}), peaks=[]).final.time)).lower(9.0)


def test_a_batch_on_xla_differentiates_a_checkpointed_loop_within_a_branch():
    """A flight's gradient has that shape with `RecursiveCheckpointAdjoint`, and takes a minute to compile."""

    def squared_until_large(x):
        return eqxi.while_loop(lambda y: y < 10, lambda y: y * y, x, max_steps=4, kind="checkpointed")

    @jax.grad
    def slope(x):
        return jax.lax.cond(x > 1, squared_until_large, jnp.zeros_like, x)

    jaxpr = jax.make_jaxpr(slope)(2.0)
    (slopes,) = jax.jit(lambda x: Batch(3, Target(8)).call(jaxpr, [x], (True,)))(jnp.array([0.5, 2.0, 4.0]))
    assert slopes.tolist() == [0, 4 * 2**3, 2 * 4]
