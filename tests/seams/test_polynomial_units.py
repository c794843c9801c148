"""The coefficients of a polynomial take units."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import jaxflight as jf
from jaxflight.io.scenario import dumps, loads
from jaxflight.montecarlo.design import Design
from jaxflight.montecarlo.manifest import Manifest

LAUNCHER = Path(__file__).parent / "cases" / "pitch-polynomial.toml"
IN_DEGREES = {"guidance.pitch.polynomial": ["90 deg", "-0.5 deg/s"]}
DEGREE = np.pi / 180


def test_a_pitch_in_degrees_reaches_its_altitude():
    assert jf.simulate(jf.load(LAUNCHER, IN_DEGREES)).final.altitude == approx(91.3e3, abs=50)


@pytest.mark.parametrize(
    ("name", "over", "written", "expected"),
    [
        ("guidance.pitch", "time", ["90°", "-30 deg/min", "1 deg/s²"], [90 * DEGREE, -0.5 * DEGREE, DEGREE]),
        ("guidance.pitch", "time", [1.57, -0.008], [1.57, -0.008]),
        ("guidance.pitch", "speed", ["90 deg", "-10 deg/(km/s)", 0], [90 * DEGREE, -0.01 * DEGREE, 0]),
        ("guidance.bank", "angle_of_attack", ["10 deg", 2], [10 * DEGREE, 2]),
        ("guidance.bank", "dynamic_pressure", [0, "5 deg/kPa"], [0, 0.005 * DEGREE]),
        ("guidance.bank", "time", [0, 3], [0, 3]),
        ("guidance.throttle", "angle_of_attack", [1, "0.1 1/deg", "2 /deg^2"], [1, 0.1 / DEGREE, 2 / DEGREE**2]),
        ("wind.east", "altitude", ["36 km/h", "2 m/s/km"], [10, 0.002]),
    ],
)
def test_each_coefficient_has_its_own_unit(name, over, written, expected):
    scenario = jf.load(LAUNCHER, IN_DEGREES | {name: {"polynomial": written, "over": over}})
    assert scenario[f"{name}.polynomial"] == approx(expected, rel=1e-14)
    assert np.array_equal(loads(dumps(scenario))[f"{name}.polynomial"], scenario[f"{name}.polynomial"])


@pytest.mark.parametrize(("written", "place"), [([90, -0.5], 0), ([1.57, -0.5], 1), (["90 deg", -0.1], 1)])
def test_bare_numbers_that_cannot_be_radians_are_kept_with_a_warning(written, place):
    with pytest.warns(jf.InputWarning, match=rf"guidance.pitch.polynomial.{place} = {written[place]} has no unit"):
        scenario = jf.load(LAUNCHER, {"guidance.pitch.polynomial": written})
    assert scenario["guidance.pitch.polynomial"][place] == written[place]
    # A saved file names the radians, and so reads back with no warning.
    assert np.array_equal(loads(dumps(scenario))["guidance.pitch.polynomial"], scenario["guidance.pitch.polynomial"])


def test_a_wrong_unit_is_refused_with_the_right_one():
    with pytest.raises(jf.InputError, match=r'guidance.pitch.polynomial.1 = "-0.5 deg".*"1.5 deg/s"'):
        jf.load(LAUNCHER, {"guidance.pitch.polynomial": ["90 deg", "-0.5 deg"]})


def test_one_coefficient_is_set_bounded_and_dispersed_with_its_unit():
    rate = "guidance.pitch.polynomial.1"
    studies = f"""
    [dispersions]
    "{rate}" = {{ sigma = "0.01 deg/s" }}
    [optimize]
    maximize = "final.speed"
    variables."{rate}" = {{ min = "-1 deg/s", max = 0 }}
    """
    scenario = loads(LAUNCHER.read_text() + studies, set=IN_DEGREES | {rate: "-0.4 deg/s"})
    assert scenario[rate] == approx(-0.4 * DEGREE)
    assert scenario.dispersions[rate].sigma == approx(0.01 * DEGREE)
    assert f"min = {-DEGREE!r}" in dumps(scenario)


def test_a_campaign_that_stored_bare_coefficients_is_the_same_campaign():
    settings = {"guidance.pitch.polynomial": ["90 rad", "-0.5 rad/s"], "dispersions": {"vehicle.mass": {"sigma": 1}}}
    asked = Manifest.of(Design.checked(jf.load(LAUNCHER, settings), 0, "random", []), 8, 8)
    bare = asked.scenario.replace('"90.0 rad"', "90.0").replace('"-0.5 rad/s"', "-0.5")
    assert bare != asked.scenario
    assert not list(dataclasses.replace(asked, scenario=bare, version="0.2.0").differences(asked))
