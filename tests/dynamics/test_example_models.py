"""The models in `examples/` against the independent SciPy model, and their gradients against differences."""

import runpy
import sys
from math import pi, radians
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from pytest import approx

import jaxflight as jf
from tests import reference
from tests.scenarios import capsule_reference, differences


@pytest.fixture
def example(monkeypatch, capsys):
    """It runs a script as a user would, and gives what that has defined."""

    def run(name):
        monkeypatch.setattr(sys, "argv", [name, "--quick"])
        defined = runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"), run_name="__main__")
        assert "nan" not in (report := capsys.readouterr().out.lower().split()) and report
        return SimpleNamespace(**defined)

    return run


def air(altitude):
    return 1.225 * np.exp(-altitude / 7200)


def test_the_meteoroid(example):
    def stone(now, state):
        drag = pi * (now.mass / (4 / 3 * pi * 3400)) ** (2 / 3) * now.density * now.airspeed**2 / 2
        loss = 1.4e-8 * drag * now.airspeed
        return -drag * now.forward, -loss, [0.05 * loss * now.airspeed**2 / 2]

    start = {"altitude": 120e3, "speed": 16e3, "flight_path_angle": radians(-40), "heading": radians(70)}
    own = {"own": stone, "own_state": [0.0], "until": lambda now, _: now.airspeed - 3000}
    truth = reference.fly(rotation_rate=7.292115e-5, density=air, mass=500, **start, **own)
    model = example("meteoroid")
    flight = jf.simulate(model.scenario, peaks=["luminosity"])
    assert flight.ok and flight.ended_by == "stop.speed.below" and truth.event == "until"
    for name in ("time", "altitude", "latitude", "longitude", "mass", "load"):
        assert flight.final[name] == approx(getattr(truth, name), rel=1e-6)
    assert flight.final.components["stone"]["light"] == approx(truth.own[0], rel=1e-6)
    brightest = max(truth.at(t).rates[2] for t in np.linspace(8.5, 10.5, 2001))
    assert flight.peak.luminosity == approx(brightest, rel=1e-6)

    x, unravel = ravel_pytree(model.Stone())
    expected = differences(lambda x: model.mass_left(unravel(x)), x, 1e-3 * x) * x
    np.testing.assert_allclose(ravel_pytree(jax.grad(model.mass_left)(model.Stone()))[0] * x, expected, 1e-6, 1e-6)


@pytest.mark.slow
def test_the_balloon(example):
    def diameter(now, state):
        return 2 * (state[0] / (0.138 * now.density) / (4 / 3 * pi)) ** (1 / 3)

    def balloon(now, state):
        section = pi * diameter(now, state) ** 2 / 4
        force = -state[0] / 0.138 * now.gravity - 0.3 * section * now.density * now.airspeed**2 / 2 * now.forward
        return force, -2e-8 * 4 * section, [-2e-8 * 4 * section]

    weather = {"density": air, "wind": lambda h: (0, np.interp(h, [0, 11e3, 20e3], [3, 25, 5])), "tolerance": 1e-11}
    own = {"own": balloon, "own_state": [0.6], "until": lambda now, state: 8 - diameter(now, state)}
    rise = reference.fly(**weather, mass=2.8, latitude=radians(52), **own)
    fall = reference.fly(**weather, mass=1.2, drag=0.8, **reference.place_of(rise))
    model = example("balloon")
    plain_weather = {
        "planet": jf.Planet(radius=6378137.0, mu=3.986004418e14),
        "atmosphere": jf.Exponential(density=1.225, scale_height=7200.0),
        "wind": jf.Wind(east=jf.Table(altitude=[0, 11e3, 20e3, 40e3], value=[3, 25, 5, 5])),
    }
    start = {"initial.latitude": radians(52), "initial.longitude": 0.0}
    flight = jf.simulate(model.scenario.replace(plain_weather | start), peaks=[])
    burst = flight.phases["rise"].final
    assert flight.ok and flight.phases["rise"].ended_by == "diameter.above" and flight.ended_by == "ground"
    found = [burst.time, burst.altitude, burst.mass, burst.components["balloon"], burst.longitude]
    assert found == approx([rise.time, rise.altitude, rise.mass, rise.own[0], rise.longitude], rel=1e-6)
    assert [flight.final.time, flight.final.longitude] == approx([rise.time + fall.time, fall.longitude], rel=1e-6)
    assert jax.grad(model.burst_altitude)(0.6) == approx(
        differences(lambda x: model.burst_altitude(x[0]), [0.6], [2e-4])[0], rel=1e-5
    )


@pytest.mark.slow
def test_the_neural_force(example):
    model = example("neural_force")
    trained = model.trained
    assert model.loss(trained) < model.loss(model.untrained) - 2 * np.log(20)
    hidden, last = ((np.asarray(each.weight), np.asarray(each.bias)) for each in trained.network.layers)

    def residual(now, state):
        drag, lift = (
            last[0] @ np.tanh(hidden[0] @ [now.airspeed / 4e3 - 1, now.altitude / 6e4 - 1] + hidden[1]) + last[1]
        )
        return (lift * now.lifting - drag * now.forward) * now.density * now.airspeed**2 / 2, 0.0, ()

    truth = capsule_reference(own=residual, stop_time=500).position_at(model.times)
    np.testing.assert_allclose(model.positions(trained), truth, rtol=0, atol=0.01)

    weights, rest = eqx.partition(model.untrained, eqx.is_array)
    x, unravel = ravel_pytree(weights)
    loss = jax.jit(lambda x: model.loss(eqx.combine(unravel(x), rest)))
    np.testing.assert_allclose(jax.grad(loss)(x), differences(loss, x, np.full(len(x), 1e-3)), rtol=1e-6, atol=1e-8)


def test_the_policy_that_steers_from_outside(example):
    model, gains = example("steering_from_outside"), np.array([-0.2, -1.0, 0.6])
    place, bank, loads = {}, 0.0, []
    for _ in range(model.CALLS):
        leg = capsule_reference(density=lambda h: 1.1 * air(h), bank=bank, stop_time=model.PERIOD, **place)
        bank = pi / (1 + np.exp(-gains @ [1, leg.load - 3, -leg.velocity_ned[2] / 100]))
        place, loads = reference.place_of(leg), [*loads, leg.load]
    np.testing.assert_allclose(model.loads(gains, 1.1), loads, rtol=1e-6)

    both = jax.jit(jax.value_and_grad(lambda gains: model.loss(gains, np.linspace(0.8, 1.2, 16))))
    np.testing.assert_allclose(both(gains)[1], differences(lambda x: both(x)[0], gains, [1e-3] * 3), rtol=1e-6)
