"""Engines whose thrust and specific impulse are tables, against the SciPy model and closed forms."""

from math import radians

import jax
import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import jaxflight as jf
from jaxflight.io.scenario.reading import loads
from tests import reference
from tests.scenarios import differences

MACH = [0.0, 0.8, 2.0]
ALTITUDES = [0.0, 3000.0, 12000.0]
THRUST = np.array([[9e3, 7e3, 3e3], [10e3, 8e3, 4e3], [12e3, 9e3, 5e3]])
ISP = np.array([[900.0, 950, 1000], [800, 820, 900], [600, 650, 700]])
JET = """
planet = { radius = 6378137, mu = 3.986004418e14 }
atmosphere = { density = 1.225, scale_height = 8000, speed_of_sound = 340, pressure = 1e5 }
initial = { altitude = 100, speed = 150, flight_path_angle = "60 deg" }
stop.burnout = true

[vehicle]
mass = 400
payload = 50
reference_area = 0.3
aero.drag = 0.4
engine = { thrust.file = "deck.csv", isp.file = "deck.csv", propellant_mass = 20, count = 2 }
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deck")
    rows = ["Mach,Altitude (km),Thrust (kN),Isp (s)"]
    for i, j in np.ndindex(3, 3):
        rows.append(f"{MACH[i]},{ALTITUDES[j] / 1e3},{THRUST[i, j] / 1e3},{ISP[i, j]}")
    (folder / "deck.csv").write_text("\n".join(rows))
    return folder


def test_a_jet_burns_out_where_the_scipy_model_does(folder):
    thrust_at, isp_at = (RegularGridInterpolator((MACH, ALTITUDES), table) for table in (THRUST, ISP))

    def engines(now, _):
        place = np.clip([now.airspeed / 340, now.altitude], 0, [MACH[-1], ALTITUDES[-1]])
        thrust = 2 * thrust_at(place).item()
        return thrust * now.forward, -thrust / (isp_at(place).item() * reference.G0), ()

    expected = reference.fly(
        density=lambda altitude: 1.225 * np.exp(-altitude / 8000),
        mass=450,
        reference_area=0.3,
        drag=0.4,
        altitude=100,
        speed=150,
        flight_path_angle=radians(60),
        own=engines,
        until=lambda now, _: now.mass - 410,
    )
    out = jf.simulate_batch(loads(JET, folder), {"vehicle.payload": [50.0]}, ["final.position", "final.time"])
    assert out["final.time"][0] == pytest.approx(expected.time, abs=1e-6)
    np.testing.assert_allclose(out["final.position"][0], expected.position, rtol=0, atol=1e-3)


@pytest.mark.slow
def test_derivatives_by_a_smooth_deck_equal_differences(folder):
    smooth = {f"vehicle.engine.{key}.interpolation": "smooth" for key in ("thrust", "isp")}
    scenario = loads(JET, folder, set=smooth | {"solver.tolerance": 1e-13})
    names = "vehicle.engine.thrust.value.1.1", "vehicle.engine.isp.value.1.0", "vehicle.payload"

    @jax.jit
    def altitude(x):
        varied = scenario.replace(dict(zip(names, x, strict=True)))
        return jf.simulate_batch(varied, {"seed": np.zeros(1)}, ["final.altitude"])["final.altitude"][0]

    x = np.array([8e3, 800.0, 50.0])
    np.testing.assert_allclose(jax.grad(altitude)(x), differences(altitude, x, [1, 0.1, 0.01]), rtol=1e-5)


def test_a_deck_is_saved_and_read_back(folder):
    scenario = loads(JET, folder, set={"vehicle.engine.isp.interpolation": "smooth"})
    jf.save(scenario, folder / "saved.toml")
    assert repr(jf.load(folder / "saved.toml")) == repr(scenario)
    assert jf.load(folder / "saved.toml").vehicle.engine.isp.interpolation == "smooth"


def test_a_nozzle_beside_a_deck_over_altitude_brings_a_warning(folder):
    with pytest.warns(jf.InputWarning, match="takes the air's pressure off it again"):
        loads(JET, folder, set={"vehicle.engine.nozzle_area": 0.1})


def test_a_deck_needs_an_isp(folder):
    with pytest.raises(jf.InputError, match=r"vehicle\.engine needs isp"):
        loads(JET, folder, set={"vehicle.engine.isp": False})


def test_a_deck_over_time_ends_with_its_last_row_and_isp_shares_its_clock():
    # The thrust and the isp both double in 10 s, so the flow is steady.
    thrust = jf.Table(altitude=[0, 1e9], time=[0, 10], value=[[1e3, 2e3], [1e3, 2e3]])
    engine = jf.Engine(thrust, isp=jf.Table(time=[0, 10], value=[100, 200]), ignition=5)
    start = jf.Initial(1e6, speed=100, flight_path_angle=0)
    scenario = jf.Scenario(jf.Planet(1e6, 0), jf.Vehicle(100, engine=engine), start, stop=jf.Stop(burnout=True))
    out = jf.simulate_batch(scenario, {"vehicle.mass": [100.0]}, ["final.time", "final.mass"])
    assert out["final.time"][0] == 15
    assert out["final.mass"][0] == pytest.approx(100 - 100 / reference.G0, rel=1e-12)
