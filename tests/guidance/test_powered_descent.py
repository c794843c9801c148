"""The powered descent: against its equations in SciPy, at its limits, and under differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxflight as jf
from tests.guidance import law_reference as model
from tests.guidance.law_reference import MU, RADIUS
from tests.scenarios import differences

VELOCITY = np.array([60.0, -10.0, 70.0])
POSITION_ERROR = np.array([20.0, -15.0, 2.0])
VELOCITY_ERROR = np.array([0.1, 0.05, -0.02])
SITE = (1200 / RADIUS, 300 / RADIUS)
LANDER = jf.Scenario(
    jf.Planet(RADIUS, MU),
    jf.Vehicle(1000, 5, aero=jf.Aero(1.0), engine=jf.Engine(9000, isp=225, propellant_mass=250)),
    jf.Initial(1800, velocity_ned=VELOCITY),
    jf.Exponential(model.DENSITY, model.SCALE_HEIGHT),
    guidance=jf.Guidance(law=jf.PoweredDescentLaw(touchdown_speed=0.8, gate_height=12.0)),
    stop=jf.Stop(time=600),
    destination=jf.Destination(*SITE),
    navigation=jf.Navigation(POSITION_ERROR, VELOCITY_ERROR),
)
INFORMED = LANDER.replace({"navigation.position_error": np.zeros(3), "navigation.velocity_error": np.zeros(3)})


def fly(scenario, **changes):
    return jf.simulate(scenario.replace(changes), peaks=["throttle"], lowest=["throttle"])


def test_it_agrees_with_its_equations_in_scipy():
    final = jax.tree.map(np.asarray, fly(LANDER).final)
    site = -RADIUS * model.reference.north_east_down(*SITE)[2]
    lander = model.Lander(thrust=9000, isp=225, drag_area=5, site=site, period=1.0, sink=0.8, gate=12.0)
    start = model.first_state(1800, VELOCITY, 1000, POSITION_ERROR, VELOCITY_ERROR)
    assert final.law.gate_time == approx(lander.best_time_to_go(start), rel=2e-3)

    time, end = lander.land(start, final.law.gate_time)
    assert final.time == approx(time, abs=1e-4)
    assert final.position == approx(end[:3], abs=1e-4)
    assert final.mass == approx(end[6], abs=1e-4)
    # It lands where it believes the site to be.
    assert final.miss_distance == approx(np.hypot(*final.position_error[:2]), abs=0.01)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"guidance.law.min_throttle": 0.3, "guidance.law.max_throttle": 0.85},
        {"guidance.law.period": 0.1},
        {"destination.latitude": -800 / RADIUS},
        {"initial.velocity_ned": np.array([1.0, 0.0, 0.0]), "initial.altitude": 600.0},
        {"initial.latitude": np.pi / 2 - 1000 / RADIUS, "destination.latitude": np.pi / 2},
        {"vehicle.engine.thrust": 90e3},
        {"vehicle.engine.ignition": 2.5},
    ],
    ids=str,
)
def test_it_touches_down_on_the_site_within_its_throttle(changes):
    scenario = INFORMED.replace(changes)
    flight = fly(scenario)
    assert flight.ended_by == "ground" and not flight.final.law.out_of_reach
    assert flight.final.speed == approx(0.8, abs=0.01)
    assert flight.final.miss_distance < 0.05
    law = scenario.guidance.law
    assert law.min_throttle - 1e-12 <= flight.lowest.throttle <= flight.peak.throttle <= law.max_throttle + 1e-12


@pytest.mark.parametrize("latitude", [0.1, -0.002])
def test_a_site_out_of_reach_is_said_and_the_landing_is_still_soft(latitude):
    with pytest.warns(jf.InputWarning, match=r"guidance.law cannot reach the destination .* m from the destination"):
        flight = fly(INFORMED.replace({"destination.latitude": latitude}))
    assert flight.final.law.out_of_reach and flight.final.speed == approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    "changes",
    [{"vehicle.engine.thrust": 4500.0}, {"vehicle.engine.propellant_mass": 40.0}, {"guidance.law.min_throttle": 0.6}],
    ids=str,
)
def test_a_crash_is_said(changes):
    with pytest.warns(jf.InputWarning, match="guidance.law cannot land softly"):
        assert fly(INFORMED.replace(changes)).final.law.out_of_reach


def test_a_divert_never_takes_the_propellant_that_a_soft_landing_needs():
    inputs = {"vehicle.engine.propellant_mass": np.linspace(85, 125, 41)}
    far = INFORMED.replace({"destination.latitude": 2500 / RADIUS})
    to_site, anywhere = (
        jf.simulate_batch(scenario, inputs, ["final.speed"])["final.speed"] < 1
        for scenario in (far, far.replace({"destination": None}))
    )
    assert 0 < anywhere.sum() < 41 and np.array_equal(to_site, anywhere)


def test_with_no_destination_it_lands_where_it_can():
    flight = fly(INFORMED, destination=None)
    assert flight.final.speed == approx(0.8, abs=0.01) and flight.final.miss_distance is None


def test_a_late_fix_that_shows_the_ground_far_below_gets_a_new_plan():
    fixed = jf.Phase("fixed", changes={"navigation.position_error": np.zeros(3)})
    phases = [jf.Phase("deceived", jf.Until(height={"below": 155.0})), fixed]
    flight = fly(INFORMED.replace({"phases": phases, "navigation.position_error": np.array([0, 0, 150.0])}))
    assert flight.phases["deceived"].final.speed < 1
    assert flight.final.speed == approx(0.8, abs=0.01)


def test_bad_inputs_are_named():
    with pytest.raises(jf.InputError, match="needs vehicle.engine"):
        fly(LANDER.replace({"vehicle.engine": None}))
    with pytest.raises(jf.InputError, match="min_throttle must be at most guidance.law.max_throttle"):
        fly(LANDER.replace({"guidance.law.min_throttle": 1.2}))


def test_a_campaign_counts_the_samples_that_fall_short():
    scenario = INFORMED.replace({"dispersions": {"destination.latitude": jf.Uniform(0.0, 0.01)}})
    with pytest.warns(jf.InputWarning, match=r"in \d+ of 16 samples, the law cannot reach its goal"):
        campaign = jf.monte_carlo(scenario, 16, outputs=["final.miss_distance"])
    assert np.array_equal(campaign["final.law.out_of_reach"] > 0, campaign["final.miss_distance"] > 5)


@pytest.mark.slow
def test_its_derivatives_agree_with_differences():
    names = ["vehicle.mass", "initial.altitude", "destination.latitude", "guidance.law.touchdown_speed"]

    def landing(inputs):
        scenario = LANDER.replace(dict(zip(names, inputs, strict=True)))
        final = jf.simulate(scenario, peaks=[]).final
        return final.mass + final.time

    inputs = np.array([1000.0, 1800.0, SITE[0], 0.8])
    value_and_gradient = jax.jit(jax.value_and_grad(landing))
    expected = differences(lambda x: value_and_gradient(jnp.array(x))[0], inputs, inputs * 1e-5)
    assert value_and_gradient(inputs)[1] == approx(expected, rel=1e-4)
