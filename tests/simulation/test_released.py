"""A spent stage, against the independent SciPy model, from the file to the map."""

from math import radians
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxflight as jf
from tests import reference
from tests.cli.conftest import cli  # noqa: F401
from tests.io.test_kml import placemarks
from tests.scenarios import differences

STAGED = """
planet.name = "earth"
atmosphere = { model = "exponential", density = 1.225, scale_height = 7200 }
wind.east = 12
initial = { altitude = 10, latitude = "58 deg", speed = 40, flight_path_angle = "80 deg", heading = "300 deg" }
vehicle = { mass = 900, reference_area = 0.2, aero.drag = 0.4, engine = { thrust = 40000, isp = 250 } }

[[phases]]
name = "boost"
until.time = 25

[[phases]]
name = "<coast>"
jettison = "150 kg"
released.drag_area = "1.1 m^2"
vehicle.engine.thrust = 0

[dispersions]
"phases.<coast>.released.drag_area" = { sigma = 0.1 }
"stop.time" = { min = 10, max = 2000 }
"""
BODY = "phases.<coast>.released"


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    (path := tmp_path_factory.mktemp("staged") / "staged.toml").write_text(STAGED)
    return path


@pytest.fixture(scope="module")
def truth():
    air = reference.WGS84 | {"density": lambda h: 1.225 * np.exp(-h / 7200), "wind": (0, 12)}
    start = {"altitude": 10, "latitude": radians(58), "speed": 40, "flight_path_angle": radians(80)}
    rocket = {"mass": 900, "reference_area": 0.2, "drag": 0.4, "thrust": 4e4, "mass_flow": 4e4 / 250 / reference.G0}
    boost = reference.fly(**air, **start, **rocket, heading=radians(300), stop_time=25)
    return reference.fly(**air, **reference.place_of(boost), mass=150, drag=1.1)


def test_a_stage_lands_where_scipy_says_and_has_derivatives(file, truth):
    scenario = jf.load(file)
    flight = jf.simulate(scenario, trajectory=20, peaks=["altitude"])
    body = flight.phases["<coast>"].released
    assert body.ok and np.linalg.norm(flight[f"{BODY}.final.position"] - truth.position) < 0.01
    assert [body.final.time, body.peak.altitude, body.final.mass] == approx([25 + truth.time, truth.peak.altitude, 150])
    assert body.trajectory.time[::19] == approx([25, 25 + truth.time]) and flight.final.time != approx(25 + truth.time)

    def landing(x):
        inputs = {"vehicle.mass": x[:1], f"{BODY}.drag_area": x[1:2], "phases.boost.until.time": x[2:]}
        out = jf.simulate_batch(scenario, inputs, [f"{BODY}.final.time", f"{BODY}.final.downrange"])
        return jnp.concatenate([out[f"{BODY}.final.time"], out[f"{BODY}.final.downrange"]])

    x, both = np.array([900, 1.1, 25]), jax.jit(jax.jacrev(lambda x: (landing(x),) * 2, has_aux=True))
    np.testing.assert_allclose(both(x)[0], differences(lambda x: both(x)[1], x, [1, 0.005, 0.05]), rtol=1e-5)


def test_run_reports_it_and_draws_it(cli, file, truth):  # noqa: F811
    answer = cli("run", file, "--json", "--out", "a.kml", "--report", "a.html")
    released = answer.json["phases"][1]["released"]
    assert released["status"] == "ok" and released["final"]["longitude"] == approx(np.degrees(truth.longitude))
    marks = placemarks("a.kml")
    assert marks["released in <coast>: end"][0][0] == approx(
        [*np.degrees([truth.longitude, truth.latitude]), 0], abs=1e-6
    )
    assert marks["end"][0][0, 0] == approx(answer.json["final"]["longitude"], abs=1e-6)
    assert "Where each released body ends" in (page := Path("a.html").read_text())
    assert "<coast>" not in page and f"{np.degrees(truth.latitude):.5f}" in cli("run", file).out

    lines = jf.plot.flight(jf.simulate(jf.load(file), trajectory=20, peaks=["altitude"])).axes[0].lines
    (dashed,) = (line for line in lines if line.get_linestyle() == "--")
    assert dashed.get_ydata().max() == approx(truth.peak.altitude / 1e3, rel=0.02)

    stuck = cli("run", file, "--set", "solver.max_time=60", "--set", "solver.max_steps=999")
    assert "the body released in <coast> did not land. time_limit" in stuck.err


def test_a_campaign_leaves_out_the_samples_that_never_release_it(cli, file):  # noqa: F811
    answer = cli(
        "montecarlo", file, "--samples", 500, "--out", "rows", "--out", "a.kml", "--report", "a.html", "--json"
    )
    campaign, report = jf.load_campaign("rows"), answer.json
    released, times = campaign["stop.time"] > 25, campaign[f"{BODY}.final.time"]
    assert report["failed"] == 0 < report["released"]["<coast>"]["failed"] == (~released).sum()
    assert report["statistics"][f"{BODY}.final.time"]["mean"] == approx(times[released].mean())
    assert campaign.percentile(f"{BODY}.final.time", 0).value == times[released].min()
    assert campaign.drivers[f"{BODY}.final.time"][f"{BODY}.drag_area"] > 0.9
    body = campaign.bodies["<coast>"]
    assert body.ellipse().latitude == approx(campaign[f"{BODY}.final.latitude"][released].mean())
    assert next(iter(body.failures)).startswith("not_released") and f"{released.sum()} landed" in str(campaign)
    assert "released in &lt;coast&gt;" in Path("a.kml").read_text()


def test_it_needs_a_mass_and_survives_a_round_trip(file, tmp_path):
    scenario = jf.load(file)
    jf.save(scenario, tmp_path / "again.toml")
    assert jf.load(tmp_path / "again.toml")[f"{BODY}.drag_area"] == 1.1
    with pytest.raises(jf.InputError, match="jettison above 0"):
        jf.simulate(scenario.replace({"phases.<coast>.jettison": 0}))
    with pytest.raises(jf.InputError, match="needs phases.boost.released.drag_area"):
        jf.simulate_batch(scenario, {"vehicle.mass": [900.0]}, ["phases.boost.released.final.time"])
