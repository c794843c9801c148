"""Flights that break other tools. Values are closed forms, or from SciPy at 1e-13."""

from math import pi, radians, sqrt

import numpy as np
import pytest

import jaxflight as jf
from tests import nesc_cases, reference
from tests.scenarios import DRAG, MACH, MU, RADIUS, capsule, capsule_reference, on_the_ball


def ball_flight(**inputs):
    return jf.simulate(on_the_ball(**inputs), peaks=["altitude", "downrange"])


def test_straight_up_and_back():
    flight = ball_flight()
    assert flight.ok and flight.ended_by == "ground"
    assert flight.peak.altitude == pytest.approx(509.192675, abs=1e-6)
    assert flight.final.time == pytest.approx(20.368250, abs=1e-6)
    assert flight.final.speed == pytest.approx(100, abs=1e-7)


def test_a_tiny_hop_lands():
    assert ball_flight(speed=1).final.time == pytest.approx(0.203661, abs=1e-6)


def test_a_drop_from_rest():
    assert ball_flight(speed=0, altitude=1000).final.time == pytest.approx(14.272844, abs=1e-6)


def test_heading_down_from_the_ground_ends_at_once():
    flight = ball_flight(climb=-30)
    assert flight.ok and flight.final.time == 0


@pytest.mark.parametrize("ground", [-400.0, 3000.0])
def test_the_ground_may_lie_anywhere(ground):
    flight = ball_flight(altitude=5000, stop=jf.Stop(ground=ground))
    assert flight.final.altitude == pytest.approx(ground, abs=1e-6)


def test_an_orbit_ends_at_the_time_limit():
    radius = RADIUS + 400e3
    flight = ball_flight(altitude=400e3, speed=sqrt(MU / radius), climb=0)
    assert not flight.ok and flight.status == "time_limit" and "solver.max_time" in str(flight.status)
    # Northward over both poles, turn after turn.
    assert flight.final.downrange == pytest.approx(RADIUS * sqrt(MU / radius**3) * 864_000, rel=1e-8)


@pytest.mark.parametrize(("latitude", "longitude", "heading"), [(0, 170, 90), (80, 20, 0), (-90, 0, 0)])
def test_downrange_grows_smoothly_over_the_date_line_and_the_poles(latitude, longitude, heading):
    radius, times = RADIUS + 400e3, np.linspace(0, 7000, 50)
    start = {"latitude": latitude, "longitude": longitude, "heading": heading}
    orbit = on_the_ball(400e3, sqrt(MU / radius), 0, stop=jf.Stop(time=6000))
    path = jf.simulate(
        orbit.replace({f"initial.{k}": radians(v) for k, v in start.items()}), times, peaks=[]
    ).trajectory
    np.testing.assert_allclose(path.time, np.minimum(times, 6000), atol=1e-9)
    np.testing.assert_allclose(path.downrange, RADIUS * sqrt(MU / radius**3) * path.time, atol=1e-3)
    np.testing.assert_allclose(path.crossrange, 0, atol=1e-3)
    assert np.all(np.abs(path.longitude) <= pi)


def test_every_quantity_and_peak_of_an_entry():
    scenario = capsule(
        planet=jf.Planet.named("earth"),
        vehicle=jf.Vehicle(3500, 10, 1.5, jf.Aero(jf.Table(mach=MACH, value=DRAG), 0.3), jf.Heating(1.7e-4)),
        atmosphere=jf.Exponential(1.225, 7200, speed_of_sound=310),
        guidance=jf.Guidance(bank=jf.Table(time=[0, 150, 160, 400], value=np.radians([10, 70, -70, 0]))),
        stop=jf.Stop(),
    ).replace({"initial.latitude": 0.6, "initial.frame": "inertial"})
    truth = capsule_reference(
        **reference.WGS84,
        drag=lambda mach, alpha: np.interp(mach, MACH, DRAG),
        bank=lambda t: np.interp(t, [0, 150, 160, 400], np.radians([10, 70, -70, 0])),
        breaks=[150, 160, 400],
        speed_of_sound=310,
        heating=1.7e-4,
        nose_radius=1.5,
        latitude=0.6,
        frame="inertial",
        stop_time=1e4,
        tolerance=1e-13,
    )
    flight = jf.simulate(scenario, trajectory=True)
    assert flight.ok
    np.testing.assert_allclose(flight.final.position, truth.position, atol=2e-3, rtol=0)
    np.testing.assert_allclose(flight.final.velocity_ned, truth.velocity_ned, atol=1e-5)
    angles = ["latitude", "longitude", "flight_path_angle", "heading", "inclination"]
    for name in ["time", "speed", "heat_load", "periapsis", *angles]:
        assert flight.final[name] == pytest.approx(getattr(truth, name), rel=1e-7), name
    for name in ["load", "heat_rate", "dynamic_pressure", "mach", "altitude"]:
        assert flight.peak[name] == pytest.approx(getattr(truth.peak, name), rel=1e-7), name
    path = flight.trajectory
    assert path.time[0] == 0 and path.time[-1] == pytest.approx(float(flight.final.time), abs=1e-9)
    expected = [truth.position_at(min(t, truth.time)) for t in np.asarray(path.time)]
    np.testing.assert_allclose(path.position, expected, atol=2e-3, rtol=0)
    for name, peak in flight.peak.items():
        assert peak is None or peak >= np.max(path[name]) - 1e-9 * abs(peak), name


def descent(body, mass, area, lift, altitude, speed, climb, bank=0.0):
    initial = jf.Initial(altitude, speed=speed, flight_path_angle=radians(climb), heading=pi / 2)
    vehicle = jf.Vehicle(mass, area, aero=jf.Aero(1.0, lift))
    return jf.Scenario(jf.Planet.named(body), vehicle, initial, guidance=jf.Guidance(bank=bank))


def test_lift_down_dives_to_the_vertical_and_lands():
    flight = jf.simulate(descent("venus", 300, 300 / 78, 0.35, 180e3, 12e3, -8, bank=pi), peaks=[])
    assert flight.ok and flight.ended_by == "ground" and flight.steps < 10_000
    assert flight.final.flight_path_angle == pytest.approx(-pi / 2, abs=1e-3)
    assert flight.final.speed == pytest.approx(sqrt(2 * 78 * 8.87 / flight.final.density), rel=1e-3)


def test_huygens_lands_hours_later():
    flight = jf.simulate(descent("titan", 318, 318 / 35, 0, 1270e3, 6e3, -65.4), peaks=[])
    assert flight.ok and flight.ended_by == "ground" and flight.final.time > 2 * 3600
    assert flight.final.speed == pytest.approx(sqrt(2 * 35 * 1.354 / flight.final.density), rel=1e-3)


@pytest.mark.parametrize("case", nesc_cases.CHANGES)
def test_nesc_check_cases(case):
    assert nesc_cases.compare(case)[2] < 0.002
