"""A control under chance: the steering of a burn in empty space, whose thrust is normal."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxflight as jf

ACCELERATION, SIGMA, DURATION, CLIMB = 20.0, 0.05, 20.0, 2000.0
BURN = jf.Scenario(
    planet=jf.Planet(radius=1e9, mu=1.0),
    vehicle=jf.Vehicle(mass=100.0, engine=jf.Engine(thrust=100 * ACCELERATION, isp=1e12)),
    initial=jf.Initial(altitude=100.0, speed=10.0, flight_path_angle=0.0, heading=np.pi / 2),
    guidance=jf.Guidance(pitch=0.5),
    phases=[jf.Phase("first", until=jf.Until(duration=8.0)), jf.Phase("second", until=jf.Until(duration=DURATION - 8))],
    dispersions={"vehicle.engine.thrust_scale": jf.Normal(SIGMA)},
)


def problem(**control):
    return jf.Problem(
        maximize="mean.final.velocity_ned.east",
        controls={"guidance.pitch": {"min": -1.5, "max": 1.5, **control}},
        constraints={"final.altitude": {"min": 100 + CLIMB, "probability": 0.99}},
    )


def test_it_is_the_linear_tangent_of_the_weakest_burn_that_must_get_there():
    weakest = ACCELERATION * (1 - SIGMA * stats.norm.ppf(0.99))

    def climb(rate):
        return weakest * integrate.quad(lambda left: left * np.sin(np.arctan(rate * left)), 0, DURATION)[0]

    rate = optimize.brentq(lambda rate: climb(rate) - CLIMB, 1e-3, 10)
    found = jf.optimize(BURN, problem(), samples=16384)
    assert found.ok and found.objective == pytest.approx(
        10 + ACCELERATION * np.arcsinh(rate * DURATION) / rate, rel=1e-3
    )
    pitch = found.controls["guidance.pitch"]
    assert pitch.time[0] == 0 and pitch.time[-1] == pytest.approx(DURATION)
    assert pitch.value == pytest.approx(np.arctan(rate * (DURATION - pitch.time)), abs=0.03)


def test_its_rate_and_its_ends_are_held():
    found = jf.optimize(BURN, problem(rate=0.1, initial=0.6, final=0.3), samples=16384, knots=9, refine=None)
    time, value, _, _ = found.controls["guidance.pitch"]
    assert found.ok and value[[0, -1]] == pytest.approx([0.6, 0.3])
    assert np.max(abs(np.diff(value)) - 0.1 * np.diff(time)) == pytest.approx(0, abs=1e-6)
    campaign = jf.monte_carlo(found.scenario, 20_000, outputs=["final.altitude"])
    assert np.mean(campaign["final.altitude"] >= 100 + CLIMB) == pytest.approx(0.99, abs=0.002)


@pytest.mark.parametrize(
    ("name", "distribution", "words"),
    [
        ("guidance.pitch", jf.Normal(0.01), 'Disperse "phases.first.guidance.pitch"'),
        ("guidance.pitch", jf.Uniform(0.4, 0.6), "would change no sample"),
    ],
)
def test_a_dispersion_and_a_control_that_would_hide_each_other(name, distribution, words):
    with pytest.raises(jf.InputError, match=words):
        jf.optimize(BURN.replace({"dispersions": {name: distribution}}), problem())
