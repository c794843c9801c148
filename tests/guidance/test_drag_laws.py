"""The jettison of a drag skirt and the air brakes: against their equations in SciPy, and at their limits."""

import jax
import numpy as np
import pytest
from pytest import approx

import jaxflight as jf
from tests import reference
from tests.guidance import law_reference as model
from tests.guidance.law_reference import MU, RADIUS
from tests.scenarios import differences

AIR = jf.Exponential(model.DENSITY, model.SCALE_HEIGHT, density_scale=1.15)
POSITION_ERROR = np.array([100.0, 50.0, -20.0])
VELOCITY_ERROR = np.array([0.2, -0.1, 0.1])
NAVIGATION = jf.Navigation(POSITION_ERROR, VELOCITY_ERROR)
BARE = jf.Phase("bare", jettison=15.0, changes={"vehicle.reference_area": 0.15})
SKIRT = jf.Scenario(
    jf.Planet(RADIUS, MU),
    jf.Vehicle(50, 1.8, aero=jf.Aero(1.5)),
    jf.Initial(125e3, speed=6000, flight_path_angle=np.radians(-10), heading=1.0),
    AIR,
    guidance=jf.Guidance(law=jf.DragJettisonLaw(2000e3, period=2.0, filter_time=3.0)),
    stop=jf.Stop(altitude={"above": 125e3}, time=1500),
    phases=[jf.Phase("skirt"), BARE],
    navigation=NAVIGATION,
)
CLIMB = np.array([30.0, 10.0, -250.0])
ROCKET = jf.Scenario(
    jf.Planet(RADIUS, MU),
    jf.Vehicle(5, 0.02, aero=jf.Aero(1.0), airbrake=jf.Airbrake(0.1)),
    jf.Initial(500, velocity_ned=CLIMB),
    AIR,
    guidance=jf.Guidance(law=jf.AirbrakeLaw(4500, period=2.0)),
    stop=jf.Stop(time=1000),
    navigation=NAVIGATION,
)
TIMES = np.arange(0, 60, 2.0)


def test_the_jettison_agrees_with_its_equations_in_scipy():
    flight = jf.simulate(SKIRT)
    velocity = 6000 * reference.direction_ned(np.radians(-10), 1.0)
    start = model.first_state(125e3, velocity, 50, POSITION_ERROR, VELOCITY_ERROR)
    time = model.jettison_time(start, 2.7, (35 / 0.15) / (50 / 1.8), 2000e3, 1.15, 2.0, 3.0, 0.05)
    assert flight.phases["skirt"].ended_by == "guidance.law"
    # What is left is the error of the law's coarse steps. With steps a quarter as long, it is 5e-5 s.
    assert flight.phases["skirt"].final.time == approx(time, abs=0.02)
    assert flight.ended_by == "stop.altitude.above" and flight.final.mass == 35


def test_with_no_errors_the_jettison_meets_the_apoapsis():
    exact = SKIRT.replace({"navigation.position_error": np.zeros(3), "navigation.velocity_error": np.zeros(3)})
    assert jf.simulate(exact.replace({"guidance.law.period": 0.5})).final.apoapsis == approx(2000e3, rel=2e-3)


@pytest.mark.parametrize(("degrees", "words"), [(-3, "too little"), (-8, "too little"), (-13, "too much")])
def test_an_apoapsis_out_of_reach_is_said(degrees, words):
    with pytest.warns(jf.InputWarning, match=f"cannot reach the apoapsis of 2,000 km: .* {words}"):
        flight = jf.simulate(SKIRT.replace({"initial.flight_path_angle": np.radians(degrees)}))
    assert flight.phases["skirt"].ended_by == "guidance.law" and flight.final.law.out_of_reach


def test_an_apoapsis_within_the_air_is_refused():
    with pytest.raises(jf.InputError, match="guidance.law.apoapsis must lie above the air"):
        jf.simulate(SKIRT.replace({"guidance.law.apoapsis": 80e3}))


@pytest.mark.parametrize("phases", [[], [jf.Phase("coast", jf.Until(duration=5)), jf.Phase("skirt"), BARE]])
def test_the_jettison_needs_a_next_phase_with_another_vehicle(phases):
    with pytest.raises(jf.InputError, match="the very next phase must give the vehicle without it"):
        jf.simulate(SKIRT.replace({"phases": phases}))


def test_the_brakes_agree_with_their_equations_in_scipy():
    flight = jf.simulate(ROCKET, TIMES)
    start = model.first_state(500, CLIMB, 5, POSITION_ERROR, VELOCITY_ERROR)
    apogee, openings = model.braked_coast(start, 0.02, 0.1, 4500, 1.15, 2.0, 1.0)
    assert flight.peak.height == approx(apogee, abs=0.05)
    assert flight.trajectory.airbrake_opening[:15] == approx(np.array(openings[:15]), abs=2e-3)
    assert 0.1 < openings[5] < 0.9
    # The law rests after the apogee, with the brakes shut.
    assert flight.final.law.has_finished and flight.final.airbrake_opening == approx(0, abs=1e-9)


@pytest.mark.parametrize(("apogee", "words"), [(9000, "shut"), (1500, "wide open")])
def test_an_apogee_out_of_reach_is_said(apogee, words):
    with pytest.warns(jf.InputWarning, match=f"cannot reach the apogee of {apogee:,} m: with the brakes {words}"):
        jf.simulate(ROCKET.replace({"guidance.law.apogee": apogee}), TIMES)


def test_brakes_with_no_law_add_their_open_area_to_the_drag():
    open_loop = ROCKET.replace({"guidance.law": None, "navigation": None})
    inputs = {"vehicle.airbrake.opening": np.array([0.3, 0.0]), "vehicle.reference_area": np.array([0.02, 0.05])}
    braked, larger = jf.simulate_batch(open_loop, inputs, ["final.time"])["final.time"]
    assert braked == approx(larger, rel=1e-9)


def test_the_law_needs_brakes():
    with pytest.raises(jf.InputError, match="the scenario has no vehicle.airbrake"):
        jf.simulate(ROCKET.replace({"vehicle.airbrake": None}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "goal", "output"),
    [(SKIRT, "guidance.law.apoapsis", "final.apoapsis"), (ROCKET, "guidance.law.apogee", "final.time")],
    ids=["jettison", "brakes"],
)
def test_derivatives_agree_with_differences(scenario, goal, output):
    names = [goal, "vehicle.mass", "atmosphere.density_scale"]

    def result(inputs):
        return jf.simulate(scenario.replace(dict(zip(names, inputs, strict=True))), peaks=[])[output]

    inputs = np.array([scenario[name] for name in names])
    value_and_gradient = jax.jit(jax.value_and_grad(result))
    expected = differences(lambda x: value_and_gradient(x)[0], inputs, inputs * 1e-5)
    assert value_and_gradient(inputs)[1] == approx(expected, rel=2e-4)
