"""Impulses, against closed forms and the SciPy model."""

import jax
import numpy as np
import pytest

import jaxflight as jf
from tests import reference
from tests.scenarios import MU, RADIUS, capsule, capsule_reference, differences, on_the_ball

LOW = RADIUS + 300e3
HIGH = 42164e3
CIRCULAR = np.sqrt(MU / LOW)
FIRST_BURN = CIRCULAR * (np.sqrt(2 * HIGH / (LOW + HIGH)) - 1)
SECOND_BURN = np.sqrt(MU / HIGH) * (1 - np.sqrt(2 * LOW / (LOW + HIGH)))
PARTS = "prograde", "normal", "radial"
OUTPUTS = [f"final.{name}" for name in ("time", "apoapsis", "periapsis", "inclination", "mass", "delta_v")]


def hohmann():
    start = jf.Initial(300e3, speed=CIRCULAR, flight_path_angle=0, heading=np.pi / 2, frame="inertial")
    out = jf.Phase("out", jf.Until(vertical_speed={"falls_below": 0}), impulse=jf.Impulse(FIRST_BURN, isp=300))
    round_off = jf.Phase("round", jf.Until(duration=0), jettison=50, impulse=jf.Impulse(SECOND_BURN, isp=200))
    phases = [out, round_off, jf.Phase("coast", jf.Until(duration=100))]
    planet = jf.Planet(RADIUS, MU, rotation_rate=7e-5)
    return jf.Scenario(planet, jf.Vehicle(1000), start, phases=phases, solver=jf.Solver(tolerance=1e-13))


def fly(scenario, parts, outputs=OUTPUTS):
    """Fly with the prograde, normal and radial parts of the impulse of the phase "round"."""
    names = [f"phases.round.impulse.{part}" for part in PARTS]
    out = jf.simulate_batch(scenario, {name: parts[place : place + 1] for place, name in enumerate(names)}, outputs)
    return {name.removeprefix("final."): out[name][0] for name in outputs}


def test_a_hohmann_transfer_keeps_to_the_rocket_equation():
    final = fly(hohmann(), np.array([SECOND_BURN, 0, 0]))
    assert final["time"] - 100 == pytest.approx(np.pi * np.sqrt(((LOW + HIGH) / 2) ** 3 / MU), rel=1e-11)
    np.testing.assert_allclose([final["apoapsis"], final["periapsis"]], HIGH - RADIUS, rtol=1e-11)
    assert final["delta_v"] == pytest.approx(FIRST_BURN + SECOND_BURN, rel=1e-14)
    mass = (1000 * np.exp(-FIRST_BURN / (300 * reference.G0)) - 50) * np.exp(-SECOND_BURN / (200 * reference.G0))
    assert final["mass"] == pytest.approx(mass, rel=1e-14)


def test_a_plane_change_turns_the_orbit_by_its_angle():
    circular = np.sqrt(MU / HIGH)
    arrival = circular - SECOND_BURN
    final = fly(hohmann(), np.array([circular * np.cos(0.5) - arrival, circular * np.sin(0.5), 0]))
    assert final["inclination"] == pytest.approx(0.5, rel=1e-11)
    np.testing.assert_allclose([final["apoapsis"], final["periapsis"]], HIGH - RADIUS, rtol=1e-11)
    by_law_of_cosines = np.sqrt(arrival**2 + circular**2 - 2 * arrival * circular * np.cos(0.5))
    assert final["delta_v"] == pytest.approx(FIRST_BURN + by_law_of_cosines, rel=1e-14)


def test_derivatives_equal_differences():
    def outputs(parts):
        return jax.numpy.stack(list(fly(hohmann(), parts).values())[1:])

    parts = np.array([900.0, 300.0, -200.0])
    expected = differences(outputs, parts, [0.1] * 3)
    np.testing.assert_allclose(jax.jacfwd(outputs)(parts), expected, rtol=1e-7, atol=1e-14)


def kicked_entry(form="auto", **changes):
    kicked = jf.Phase("round", jettison=100, released=jf.Released(1.0), impulse=jf.Impulse(-300, 200, 100, isp=250))
    phases = [jf.Phase("before", jf.Until(time=50)), kicked]
    return capsule(phases=phases, solver=jf.Solver(parameterization=form)).replace(changes)


@pytest.mark.parametrize("form", ["cartesian", "rv", "rvh", "spherical"])
def test_every_form_agrees_with_the_scipy_model(form):
    before = capsule_reference(stop_time=50)
    mass = 3400 * np.exp(-np.sqrt(300**2 + 200**2 + 100**2) / (250 * reference.G0))
    start = reference.after_impulse(before, 7.292115e-5, prograde=-300, normal=200, radial=100)
    expected = capsule_reference(**start, mass=mass, stop_time=550)
    final = fly(kicked_entry(form), np.array([-300.0, 200, 100]), ["final.position"])
    np.testing.assert_allclose(final["position"], expected.position, rtol=0, atol=0.01)


def test_sigma_turns_with_the_velocity_alike_in_two_forms():
    parts = np.array([-3000.0, 2000, 300])
    rv, cartesian = (
        fly(kicked_entry(form, **{"guidance.sigma": 1.0}), parts, ["final.position"]) for form in ("rv", "cartesian")
    )
    np.testing.assert_allclose(rv["position"], cartesian["position"], rtol=0, atol=0.01)


def test_the_navigator_feels_an_impulse_and_a_released_body_does_not():
    changes = {"navigation.accelerometer.scale_error": 0.01, "phases.round.until.duration": 0}
    ends = ["phases.before.final", "final"]
    outputs = [f"{end}.{name}" for end in ends for name in ("velocity_ned", "velocity_error")]
    landing = "phases.round.released.final.position"
    out = jf.simulate_batch(kicked_entry(**changes), {"phases.round.impulse.prograde": [-300, 0]}, [*outputs, landing])
    velocity_before, error_before, velocity, error = (out[name] for name in outputs)
    np.testing.assert_allclose(error - error_before, 0.01 * (velocity - velocity_before), atol=1e-10)
    np.testing.assert_array_equal(out[landing][0], out[landing][1])


def test_advance_gives_each_impulse_once():
    scenario = hohmann()
    state = jf.initial_state(scenario)
    for duration in (0, 0, 10, 1e4, 1e4, 1e4):
        flight = jf.advance(scenario, state, duration, peaks=[])
        state = flight.state
    assert flight.final.delta_v == pytest.approx(FIRST_BURN + SECOND_BURN, rel=1e-14)
    assert flight.final.periapsis == pytest.approx(HIGH - RADIUS, rel=1e-10)


def test_a_part_with_no_direction_fails_and_so_does_an_impulse_on_the_pad():
    phases = [jf.Phase("hop", jf.Until(duration=0), impulse=jf.Impulse())]
    scenario = on_the_ball(engine=jf.Engine(0.0), phases=phases)
    # These are the altitude, the vertical speed and the three parts, and the vertical speed that they leave.
    cases = [
        ((10, 100, 5, 0, 0), 105),
        ((10, 100, 0, 5, 0), None),
        ((10, 100, 0, 0, 5), None),
        ((10, 0, 0, 0, 5), 5),
        ((10, 0, 5, 0, 0), None),
        ((0, 0, 0, 0, 5), None),
    ]
    names = ["initial.altitude", "initial.speed", *(f"phases.hop.impulse.{part}" for part in PARTS)]
    changes = dict(zip(names, np.array([inputs for inputs, _ in cases], float).T, strict=True))
    out = jf.simulate_batch(scenario, changes, ["final.vertical_speed"])
    for (_, expected), status, speed in zip(cases, out["status"], out["final.vertical_speed"], strict=True):
        assert status.startswith("impossible_impulse") if expected is None else speed == pytest.approx(expected)


def test_the_mass_budget_counts_what_an_impulse_uses():
    with pytest.raises(jf.InputError, match=r"round\.jettison must be less than the mass left"):
        jf.simulate(hohmann().replace({"phases.round.jettison": 500}))


def test_impulses_are_saved_and_read_back(tmp_path):
    jf.save(hohmann(), tmp_path / "transfer.toml")
    assert repr(jf.load(tmp_path / "transfer.toml")) == repr(hohmann())
