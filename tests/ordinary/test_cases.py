"""Scenarios as a new user writes them, each of which release 0.1.0 answered wrongly and in silence.

The right values are from an independent SciPy model.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxflight as jf
from jaxflight.examples import bundled
from jaxflight.io.scenario import loads

CASES = Path(__file__).parent / "cases"


def load(case, settings=None, name="s.toml"):
    return jf.load(CASES / case / name, settings)


def peak(scenario, quantity):
    flight = jf.simulate(scenario, peaks=[quantity])
    assert flight.ok
    return flight.peak[quantity]


def test_a_payload_falls_through_the_planets_air_above_its_sounding():
    with pytest.warns(jf.InputWarning, match="atmosphere covers altitude 0 m to 16210 m.*planet's own air"):
        flight = jf.simulate(load("above-sounding-top", name="balloon.toml"), peaks=["speed"])
    # In a calm it lands under its start, but for a few metres of Coriolis drift.
    assert flight.peak.speed == pytest.approx(40.7, abs=0.05) and flight.final.distance < 10


def test_a_rocket_climbs_through_it():
    with pytest.warns(jf.InputWarning, match="covers altitude 0 m to 5000 m"):
        assert peak(load("above-sounding-top", name="rocket.toml"), "altitude") == pytest.approx(16907, abs=3)


def test_one_row_is_a_sites_reading():
    assert peak(load("one-row-atmosphere"), "altitude") == pytest.approx(5262, abs=0.5)


def test_a_pad_above_the_default_ground():
    with pytest.warns(jf.InputWarning, match='Set stop.ground = "1400 m"'):
        load("ground-default")
    load("ground-default", {"stop.ground": 0})
    flight = jf.simulate(load("ground-default", {"stop.ground": 1400}), peaks=[])
    assert (flight.final.time, flight.final.height) == pytest.approx((148.5, 0), abs=0.05)


def test_a_swapped_motor_does_not_keep_the_old_propellant_in_silence():
    swap = {"vehicle.engine.thrust.file": str(CASES / "motor-swap-keeps-propellant/motor.eng"), "vehicle.mass": 12}
    with pytest.warns(jf.InputWarning, match="propellant_mass makes the motor burn 3.5 kg, but its file says 1 kg"):
        jf.load(bundled()["sounding-rocket"], swap)
    jf.load(bundled()["sounding-rocket"], swap | {"vehicle.engine.propellant_mass": 1})


def test_an_upper_stage_does_not_inherit_in_silence():
    with pytest.warns(jf.InputWarning, match="keeps the last one's propellant_mass = 1 kg and thrust_scale = 1.02"):
        load("stage-inherits", {"vehicle.engine.thrust_scale": 1.02})
    mended = load("stage-inherits", {"phases.upper.vehicle.engine.propellant_mass": 0.3})
    assert peak(mended, "altitude") == pytest.approx(1858.5, abs=0.1)


def test_a_cluster():
    with pytest.warns(jf.InputWarning, match="set vehicle.engine.count"):
        load("cluster-by-scale")
    mended = load("cluster-by-scale", {"vehicle.engine.thrust_scale": 1, "vehicle.engine.count": 3})
    assert peak(mended, "speed") == pytest.approx(511.6, abs=0.05)
    with pytest.raises(jf.InputError, match="propellant_mass must be less.*count.*13 kg and 12 kg"):
        load("cluster-by-scale", {"vehicle.engine.count": 13})


def test_a_nozzle_on_a_test_stands_curve():
    with pytest.warns(jf.InputWarning, match="reference_pressure"):
        load("nozzle-on-motor-file")
    mended = load("nozzle-on-motor-file", {"vehicle.engine.reference_pressure": "1 atm"})
    assert peak(mended, "altitude") == pytest.approx(1096, abs=0.5)


def test_no_apogee_while_an_engine_is_still_to_light():
    scenario = load("apogee-at-start")
    assert jf.simulate(scenario, peaks=[]).final.altitude == pytest.approx(59584, abs=0.5)
    # An apogee under a thrust that is too weak to go on climbing still counts.
    weak = jf.simulate(scenario.replace({"vehicle.engine.thrust": 400, "initial.flight_path_angle": 0.6}), peaks=[])
    assert weak.ended_by == "stop.apogee" and weak.final.thrust == 400 and abs(weak.final.vertical_speed) < 1e-6


@pytest.mark.parametrize(
    ("settings", "words"),
    [({}, '"mt" is ambiguous. Write "t"'), ({"vehicle.mass": "3.2 t"}, '"nm" is ambiguous. Write "nmi"')],
)
def test_units_with_two_meanings(settings, words):
    with pytest.raises(jf.InputError, match=words):
        load("unit-mt-nm", settings)


@pytest.mark.parametrize(("heading", "time", "expected"), [(90, 0, [0, 0, 40]), (60, 0, [40, 0, 0]), (90, 9, None)])
def test_the_elements_of_a_circular_orbit(heading, time, expected):
    scenario = load("circular-elements", {"initial.heading": f"{heading} deg", "stop.time": time, "planet.j2": 0})
    final = jf.simulate(scenario, peaks=[]).final
    expected = expected or [0, 0, 40 + np.degrees(time * 7668.558175407055 / 6778137)]
    angles = np.degrees([final.ascending_node, final.argument_of_periapsis, final.true_anomaly])
    assert angles == pytest.approx(expected, abs=1e-7)


def test_a_rail_that_is_drawn_past_the_vertical_leans_the_other_way():
    campaign = jf.monte_carlo(load("launch-angle-90"), 1024, outputs=["final.downrange"], sampling="sobol")
    ellipse, along = campaign.ellipse(), campaign.statistics["final.nominal_downrange"]
    # In the SciPy model it lands 76.2 m away for each degree of lean, and 99% of a normal scatter is 3.035 sigma.
    assert campaign.failed == 0 and abs(along.mean) < 0.5 and ellipse.semi_major == pytest.approx(231.3, rel=0.01)
    leaning = int(campaign["initial.flight_path_angle"].argmax())
    assert campaign["final.nominal_downrange"][leaning] == pytest.approx(along.min)
    assert campaign.sample(leaning).initial.heading == pytest.approx(np.pi)


def test_the_scatter_about_the_nominal_track_is_in_the_summary():
    scenario = load("crossrange-own-heading")
    campaign = jf.monte_carlo(scenario, 1024, outputs=["final.crossrange"], sampling="sobol")
    assert campaign.statistics["final.crossrange"].std < 0.1
    assert campaign.statistics["final.nominal_crossrange"].std == pytest.approx(65, abs=1.5)
    assert "final.nominal_crossrange" in str(campaign)
    linear = jf.linear_covariance(scenario, ["final.crossrange"])
    assert linear.std["final.nominal_crossrange"] == pytest.approx(65, abs=2.5)


def test_a_sweep_that_is_repeated_is_one_table(tmp_path):
    mach = np.tile(np.arange(1, 801) / 100, 2)
    drag = np.interp(mach, [0, 0.8, 1.1, 2, 4], [0.45, 0.45, 0.65, 0.5, 0.35])
    np.savetxt(tmp_path / "drag.csv", np.c_[mach, drag], "%.4f", ",")
    scenario = jf.load(shutil.copy(CASES / "repeated-drag-sweep/s.toml", tmp_path))
    assert peak(scenario, "altitude") == pytest.approx(16907, abs=1)


def test_a_header_of_tabs_and_spaces():
    air = load("mixed-tabs").atmosphere
    assert (air.altitude[1], air.temperature[1], air.pressure[1], air.density[1]) == (10e3, 195, 230, 0.0062)


def test_a_stops_duration_counts_from_the_start_of_the_flight():
    text = """planet = { radius = 1e6, mu = 0 }
    vehicle.mass = 1
    initial = { altitude = 1, speed = 0 }
    stop.duration = 10
    phases = [{ until.duration = 4 }, {}]"""
    assert jf.simulate(loads(text), peaks=[]).final.time == 10
