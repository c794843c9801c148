"""How a law is called, against a loop of SciPy flights from one call to the next."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxflight as jf
from tests import reference

PLANET = {"radius": 3396190.0, "mu": 4.282837e13, "rotation_rate": 7.08822e-5}
START = {"altitude": 60e3, "latitude": 0.3, "speed": 4000.0, "flight_path_angle": -0.2, "heading": 1.0}
NOMINAL = {
    "guidance.law.gain": 0.8,
    "guidance.law.period": 3.0,
    "guidance.bank_rate_limit": 0.06,
    "vehicle.mass": 1000.0,
    "guidance.bank": 0.2,
}
OUTPUTS = ["final.time", "final.latitude", "final.longitude", "final.speed", "peak.load"]


def steer(gain, total, now):
    total = total + now.flight_path_angle
    return {"bank": gain * now.load + 0.3 * total, "angle_of_attack": 0.3 + 0.1 * total}, total


class Integrating(jf.AbstractLaw):
    commands: ClassVar = ("bank", "angle_of_attack")
    gain: jax.Array

    def initial_state(self):
        return {"total": 0.5}

    def __call__(self, state, now):
        commands, total = steer(self.gain, state["total"], now)
        return commands, {"total": total}


SCENARIO = jf.Scenario(
    planet=jf.Planet(**PLANET),
    atmosphere=jf.Exponential(0.02, 8500),
    vehicle=jf.Vehicle(1000, 7, aero=jf.Aero(drag=1.4, lift=jf.Polynomial([0.1, 1.0]))),
    initial=jf.Initial(**START),
    guidance=jf.Guidance(angle_of_attack=0.1, law=Integrating(np.float64(0))),
    stop=jf.Stop(ground=20e3, time=70),
).replace(NOMINAL)


def scipy_loop(gain, period, limit, mass, bank):
    """The outputs, and the share of calls at which the rate limit acted."""
    model = PLANET | {"density": lambda h: 0.02 * np.exp(-h / 8500), "mass": mass, "reference_area": 7, "drag": 1.4}
    model |= {"lift": lambda _, alpha: 0.1 + alpha, "ground": 20e3}
    start, alpha, total, time, peak, limited = START, 0.1, 0.5, 0.0, 0.0, []
    now = reference.fly(**model, **start, alpha=alpha, stop_time=1e-3).at(0.0)
    while True:
        commands, total = steer(gain, total, now)
        wanted, pitch = (commands["bank"] - bank) / period, (commands["angle_of_attack"] - alpha) / period
        roll = np.clip(wanted, -limit, limit)
        ramps = {"bank": np.poly1d([roll, bank]), "alpha": np.poly1d([pitch, alpha])}
        now = reference.fly(**model, **start, **ramps, stop_time=min(period, 70 - time))
        time, peak, limited = time + now.time, max(peak, now.peak.load), [*limited, roll != wanted]
        if now.event == "ground" or time >= 70:
            return [time, now.latitude, now.longitude, now.speed, peak], np.mean(limited)
        bank, alpha = bank + roll * period, alpha + pitch * period
        start = {name: getattr(now, name) for name in ("altitude", "latitude", "longitude", "velocity_ned")}


def outputs(rows):
    out = jf.simulate_batch(SCENARIO, dict(zip(NOMINAL, rows.T, strict=True)), OUTPUTS)
    return jnp.array([out[name] for name in OUTPUTS]).T


# Lanes that differ in their period, that end on the ground or on time, and one that takes several windows of tape.
ROWS = np.array(
    [list(NOMINAL.values()), [0.2, 1.7, 9.0, 800, -0.4], [0.1, 7.0, 0.02, 600, 0.1], [0.8, 0.2, 0.06, 900, 0]]
)


def test_a_batch_follows_the_scipy_loop():
    expected, limited = zip(*(scipy_loop(*row) for row in ROWS[:3]), strict=True)
    assert 0 < limited[0] < 1 and limited[1] == 0
    assert {row[0] < 70 for row in expected} == {True, False}
    np.testing.assert_allclose(outputs(ROWS)[:3], expected, rtol=1e-8)


def test_derivatives_in_both_modes_match_differences():
    rng = np.random.default_rng(0)
    direction, weights = rng.normal(size=ROWS.shape), rng.normal(size=(len(ROWS), len(OUTPUTS)))
    scale, size = np.abs(ROWS) + 0.1, np.asarray(outputs(ROWS))

    @jax.jit
    def both(zero):
        _, push = jax.linearize(lambda x: outputs(ROWS + x * scale) / size, zero)
        return push(direction), jax.linear_transpose(push, zero)(weights)[0]

    steps = 1e-7 * np.eye(len(NOMINAL))
    jacobian = np.array([(outputs(ROWS + h * scale) - outputs(ROWS - h * scale)) / 2e-7 / size for h in steps])
    forward, backward = both(np.zeros_like(ROWS))
    np.testing.assert_allclose(forward, np.einsum("iro,ri->ro", jacobian, direction), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(backward, np.einsum("iro,ro->ri", jacobian, weights), rtol=1e-4, atol=1e-5)


class Throttling(jf.AbstractLaw):
    """Counts its calls, and opens the throttle by a tenth at each."""

    commands: ClassVar = ("throttle",)

    def initial_state(self):
        return 0.0

    def __call__(self, calls, now):
        return {"throttle": 0.1 * (calls + 1)}, calls + 1


def test_a_law_starts_with_its_phase_and_keeps_its_state_through_later_ones():
    law = Throttling(period=2.0)
    phases = [
        jf.Phase("open", jf.Until(duration=1.5)),
        jf.Phase("closed", jf.Until(duration=3), changes={"guidance.law": law}),
        jf.Phase("kept", jf.Until(duration=4)),
        jf.Phase("anew", jf.Until(duration=2), changes={"guidance.law": law, "guidance.throttle_rate_limit": 0.01}),
    ]
    scenario = jf.Scenario(
        planet=jf.Planet(6371e3, 0.0),
        vehicle=jf.Vehicle(1000, engine=jf.Engine(thrust=9806.65, isp=1000)),
        initial=jf.Initial(1e3, speed=100, flight_path_angle=1.0),
        guidance=jf.Guidance(throttle=0.0, throttle_rate_limit=1.0),
        phases=phases,
    )
    flight = jf.simulate(scenario, times=[1.0, 2.5, 3.5, 6.5, 8.0, 9.5], peaks=[])
    assert flight.trajectory.throttle == approx([0, 0.05, 0.1, 0.25, 0.325, 0.01])
    # At full throttle the engine burns 1 kg/s.
    assert flight.final.mass == approx(1000 - 0.35 * 7 / 2 - 0.02 * 2 / 2, abs=1e-9)


class Fixed(jf.AbstractLaw):
    commands: tuple
    given: dict
    state: object = ()

    def __call__(self, state, now):
        return self.given, self.state


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"guidance.law": Fixed(("bnak",), {})}, 'Did you mean "bank"'),
        ({"guidance.sigma": 0.1}, "so guidance.sigma must go"),
        ({"guidance.law": lambda state, now: None}, "guidance.law must be an AbstractLaw"),
        ({"guidance.law": Fixed(("bank",), {})}, "guidance.law must return one number for each of: bank"),
        ({"guidance.law": Fixed(("bank",), {"bank": np.ones(2)})}, "guidance.law must return one number for each"),
        ({"guidance.law": Fixed(("bank",), {"bank": 0.0}, 1.0)}, "a state like its initial_state"),
    ],
)
def test_a_faulty_law_is_named(changes, message):
    with pytest.raises(jf.InputError, match=message):
        jf.simulate(SCENARIO.replace(changes), peaks=[])
