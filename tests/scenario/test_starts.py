"""Starts by orbital elements and by vectors, and the ICRF against published values."""

import datetime
from unittest import mock

import erfa
import jax
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import jaxflight as jf
from jaxflight.core.inputs import declared
from jaxflight.corridor.flights import unguided
from jaxflight.environment.data.bodies import BODIES
from jaxflight.environment.data.rotations import ROTATIONS
from jaxflight.io import readers
from jaxflight.io.scenario.reading import loads
from jaxflight.scenario.start import start_of
from jaxflight.uncertainties.track import nominal_ranges_for
from tests import reference
from tests.scenarios import differences

EARTH = jf.Planet.named("earth")
ELEMENTS = list(declared(jf.OrbitalElements))
PLANET = 'planet.name = "earth"\natmosphere.model = "none"\nvehicle.mass = 100\nstop.time = 0\n[initial]\n'
ORBIT = 'orbit = { semi_major_axis = "7000 km", inclination = "51.6 deg" }\n'
VECTORS = 'position = ["7000 km", 0, 0]\nvelocity = [0, "7 km/s", 0]\n'
PLACE = 'altitude = "400 km"\nlatitude = "10 deg"\nspeed = 7000\nflight_path_angle = 0\n'
ICRF = 'frame = "icrf"\nepoch = 2031-02-18T20:44:30Z\n'


def in_icrf(planet, epoch, position, velocity=(0.0, 0.0, 0.0)):
    return start_of(planet, jf.Initial(position=position, velocity=velocity, frame="icrf", epoch=epoch))


@pytest.fixture(scope="module")
def orbiting():
    return loads(PLANET + ORBIT)


angles = st.floats(0.01, 2 * np.pi - 0.01)
eccentricities = st.floats(0.001, 0.99) | st.floats(1.01, 5)


@given(st.floats(6.6e6, 1e8), eccentricities, st.floats(0.01, 3.13), angles, angles, angles)
def test_the_quantities_give_the_elements_back(orbiting, periapsis, eccentricity, inclination, node, argument, anomaly):
    assume(1 + eccentricity * np.cos(anomaly) > 0.05)
    elements = [periapsis / (1 - eccentricity), eccentricity, inclination, node, argument, anomaly]
    changes = {f"initial.orbit.{name}": [value] for name, value in zip(ELEMENTS, elements, strict=True)}
    out = jf.simulate_batch(orbiting, changes, [f"final.{name}" for name in ELEMENTS])
    np.testing.assert_allclose([out[f"final.{name}"][0] for name in ELEMENTS], elements, rtol=1e-10, atol=1e-11)


def test_each_way_gives_the_flight_of_the_scipy_model(orbiting):
    place = {"altitude": 3e5, "latitude": 0.6, "longitude": -2.0, "speed": 7500, "flight_path_angle": 0.1, "heading": 1}
    expected = reference.fly(**reference.WGS84, **place, stop_time=3000)
    first = expected.at(0)
    inertial = first.velocity + np.cross([0, 0, EARTH.rotation_rate], first.position)
    orbit = jf.frames.Orbit(jf.frames.Vector(*first.position), jf.frames.Vector(*inertial), EARTH.mu)
    for start in [
        jf.Initial(position=first.position, velocity=first.velocity),
        jf.Initial(position=first.position, velocity=inertial, frame="inertial"),
        jf.Initial(orbit=jf.OrbitalElements(*(getattr(orbit, name) for name in ELEMENTS))),
    ]:
        out = jf.simulate_batch(orbiting.replace({"initial": start}), {"stop.time": [3000]}, ["final.position"])
        np.testing.assert_allclose(out["final.position"][0], expected.position, rtol=0, atol=0.01)
        converted = start.by_place(EARTH)
        np.testing.assert_allclose([converted.altitude, converted.latitude, converted.longitude], [3e5, 0.6, -2.0])


def test_derivatives_by_elements_in_the_icrf_equal_differences():
    scenario = loads(PLANET + ORBIT + ICRF, set={"stop.time": 1000, "solver.tolerance": 1e-13})

    def downrange(x):
        changes = {f"initial.orbit.{name}": x[place : place + 1] for place, name in enumerate(ELEMENTS)}
        return jf.simulate_batch(scenario, changes, ["final.downrange"])["final.downrange"][0]

    x = np.array([-2e7, 1.4, 0.9, 1.0, 2.0, -0.5])
    np.testing.assert_allclose(jax.grad(downrange)(x), differences(downrange, x, [1e3] + [1e-3] * 5), rtol=1e-6)


def test_earth_agrees_with_vallados_example():
    """This is example 3-15 of Fundamentals of Astrodynamics and Applications, fourth edition."""
    celestial = [5102508.958, 6123011.401, 6378136.928], [-4743.220157, 790.536497, 5533.755727]
    position = np.array([-1033479.3830, 7901295.2754, 6380356.5958])
    velocity = np.array([-3225.636520, -2872.451450, 5531.924446])
    start = in_icrf(EARTH, "2004-04-06 07:51:28.386009", *celestial)
    assert np.linalg.norm(start.position.array() - position) < 300

    # The rest is the UT1 - UTC of -0.4399619 s and the polar motion, which the example has and we leave out.
    start = in_icrf(EARTH, "2004-04-06 07:51:27.946047", *celestial)
    x_pole, y_pole = np.radians([-0.140682, 0.333309]) / 3600
    wobble = np.array([[1, 0, x_pole], [0, 1, -y_pole], [-x_pole, y_pole, 1]])
    np.testing.assert_allclose(wobble @ start.position.array(), position, rtol=0, atol=0.02)
    np.testing.assert_allclose(wobble @ start.velocity.array(), velocity, rtol=0, atol=1e-4)


def test_the_sun_stands_over_mars_where_mars24_says():
    """This is the first worked example of NASA's Mars24, whose model of the seasons is good to about 0.01°."""
    mars = erfa.plan94(2451549.5, 64.184 / 86400, 4)
    apparent_sun = -mars["p"] / np.linalg.norm(mars["p"]) + mars["v"] / erfa.DC
    x, y, z = in_icrf(jf.Planet.named("mars"), "2000-01-06", apparent_sun * 4e6).position
    assert np.degrees(np.arctan2(y, x)) == pytest.approx(-174.726, abs=0.01)
    # Its declination is planetographic, which by its own formula adds 0.25° times the sine of Ls = 277.19°.
    assert np.degrees(np.arctan2(z, np.hypot(x, y))) == pytest.approx(-25.228 + 0.248, abs=0.01)


@pytest.mark.parametrize("body", ROTATIONS)
def test_each_body_turns_in_the_sky_at_its_own_rate(body):
    planet = jf.Planet.named(body)
    before, after = (in_icrf(planet, f"2040-01-01 00:{minute}", [1e8, 0, 0]).position for minute in (10, 20))
    turn = np.angle(complex(before.x, before.y) / complex(after.x, after.y))
    assert turn / 600 == pytest.approx(BODIES[body].rotation_rate, rel=0.01 if body == "neptune" else 1e-5)


def test_an_epoch_may_be_written_in_many_ways():
    noon = datetime.datetime(2031, 2, 18, 12)
    ways = [noon, np.datetime64(noon), "2031-02-18 12:00 UTC", "2031-02-18T12:00:00.000Z", "2031-02-18T14:00+02:00"]
    assert len({in_icrf(EARTH, epoch, [7e6, 0, 0]).position for epoch in ways}) == 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "initial.altitude is missing"),
        (ORBIT + VECTORS, "initial.orbit and initial.position both"),
        (ORBIT + "speed = 7000", "initial.orbit and initial.speed both"),
        (VECTORS + "altitude = 0", "initial.position and initial.altitude both"),
        (VECTORS + 'latitude = "5 deg"', "initial.position stands for initial.latitude"),
        ("position = [7e6, 0, 0]", "initial.position needs initial.velocity"),
        ("position = [7e6, 0]\nvelocity = [0, 0, 0]", "initial.position takes three numbers"),
        ("position = [7000, 0, 0]\nvelocity = [0, 7.5, 0]", "initial.position counts from the planet's centre"),
        ("position = [0, 0, 0]\nvelocity = [0, 0, 0]", "initial.position counts from the planet's centre"),
        ("orbit.eccentricity = 0.1", "needs initial.orbit.semi_major_axis"),
        ('orbit.semi_major_axis = "400 km"', "initial.orbit counts from the planet's centre"),
        ("orbit = { semi_major_axis = 7e6, eccentricity = 1 }", "parabola"),
        ("orbit = { semi_major_axis = 7e6, eccentricity = 2 }", "negative if it is over"),
        ('orbit = { semi_major_axis = -7e6, eccentricity = 2, true_anomaly = "-130 deg" }', "130 deg and 120 deg"),
        (ORBIT + 'frame = "icrf"', "needs initial.epoch"),
        (ORBIT + 'frame = "icrf"\nepoch = "18/02/2031"', "no date and time"),
        (ORBIT + 'frame = "icrf"\nepoch = "1931-02-18"', "before 1960"),
        (PLACE + ICRF, "goes with initial.orbit"),
    ],
)
def test_a_faulty_start_is_refused(text, words):
    with pytest.raises(jf.InputError, match=words):
        loads(PLANET + text)


def test_a_batch_refuses_a_second_way_and_fails_only_its_bad_rows(orbiting):
    with pytest.raises(jf.InputError, match=r"initial\.orbit and initial\.speed both"):
        jf.simulate_batch(orbiting, {"initial.speed": [7000.0]}, ["final.time"])
    out = jf.simulate_batch(orbiting, {"initial.orbit.eccentricity": [0, 0.5, 1, 2]}, ["final.time"])
    assert out["ok"].tolist() == [True, False, False, False]


def test_a_whole_start_takes_the_place_of_another():
    settings = {
        ORBIT: {"orbit.semi_major_axis": 7e6, "orbit.inclination": "51.6 deg"},
        VECTORS: {"position": [7e6, 0, 0], "velocity": [0, 7e3, 0]},
        PLACE: {"altitude": 4e5, "latitude": "10 deg", "speed": 7000, "flight_path_angle": 0},
    }
    for new, changes in settings.items():
        expected = loads(PLANET + new)
        as_written = {f"initial.{name}": value for name, value in changes.items()}
        for old in settings:
            assert repr(loads(PLANET + old, set=as_written)) == repr(expected)
            assert repr(loads(PLANET + old).replace({name: expected[name] for name in as_written})) == repr(expected)


@pytest.mark.parametrize("text", [ORBIT + ICRF, VECTORS])
def test_a_start_is_saved_and_read_back(text, tmp_path):
    scenario = loads(PLANET + text)
    jf.save(scenario, tmp_path / "saved.toml")
    assert repr(jf.load(tmp_path / "saved.toml")) == repr(scenario)


def test_what_reads_the_start_finds_it_however_it_is_given():
    """These are the weather's place, the corridor's entry, the top of a random profile and the nominal track."""
    dispersions = """
        [dispersions]
        "initial.orbit.true_anomaly" = { sigma = "1 deg" }
        "wind.east" = { sigma = 1, correlation_length = "10 km" }
    """
    scenario = loads(PLANET + ORBIT + ICRF + dispersions)
    place = scenario.initial.by_place(EARTH)
    np.testing.assert_allclose(start_of(EARTH, place).velocity, start_of(EARTH, scenario.initial).velocity)
    assert unguided(scenario).initial.speed == pytest.approx(np.sqrt(EARTH.mu / 7e6))
    assert nominal_ranges_for(scenario, ["final.downrange"]) == ["final.nominal_downrange"]
    reader = mock.patch.object(readers, "read_wind", side_effect=jf.InputError("read"))
    with reader as read_wind, pytest.raises(jf.InputError, match="read"):
        loads('wind.file = "era5.nc"\n' + PLANET + ORBIT + ICRF)
    assert read_wind.call_args.kwargs == {"latitude": place.latitude, "longitude": place.longitude}
