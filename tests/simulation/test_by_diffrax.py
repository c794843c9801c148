"""`diffeqsolve` and Diffrax's own adjoints, as a second opinion on jaxflight's loop and its adjoint."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxflight as jf
from tests.dynamics.test_components import Counter
from tests.scenarios import capsule, on_the_ball

pytestmark = pytest.mark.falls_back


def with_jacobian(mode, function, x, adjoint):
    return jax.jit(mode(lambda x: (function(x, adjoint),) * 2, has_aux=True))(np.array(x, float))


def entry(x, adjoint):
    changes = {"vehicle.mass": x[0], "initial.flight_path_angle": x[1], "solver.adjoint": adjoint}
    flight = jf.simulate(capsule(stop=jf.Stop()).replace(changes), [100.0], peaks=["load"])
    return jnp.array([flight.final.time, flight.final.latitude, flight.peak.load, *flight.trajectory.altitude])


@pytest.mark.parametrize(
    ("adjoint", "mode"),
    [
        (diffrax.RecursiveCheckpointAdjoint(), jax.jacrev),
        (diffrax.ForwardMode(), jax.jacfwd),
        (diffrax.DirectAdjoint(), jax.jacrev),
        (diffrax.BacksolveAdjoint(), jax.jacrev),
    ],
)
def test_an_entry(adjoint, mode):
    found, expected = (with_jacobian(m, entry, [3500, -0.05], a) for m, a in [(mode, adjoint), (jax.jacfwd, None)])
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-8)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-5)


def rocket(x, adjoint):
    names = ["vehicle.mass", "launch.rail", "phases.drogue.vehicle.parachute.delay", "solver.adjoint"]
    flight = jf.simulate(
        jf.load_example("sounding-rocket").replace(dict(zip(names, [*x, adjoint], strict=True))), peaks=[]
    )
    final = flight.final
    return jnp.array([flight.phases["coast"].final.altitude, final.time, final.downrange, final.rail_exit_speed])


def test_a_rocket_from_its_rail_to_its_parachutes():
    found, expected = (with_jacobian(jax.jacfwd, rocket, [24, 5.2, 1], each) for each in (diffrax.ForwardMode(), None))
    np.testing.assert_allclose(found[1], expected[1], rtol=1e-6)
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-4, atol=1e-5)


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
