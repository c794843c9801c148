"""Draws at natural bounds, winds by speed and direction, and the samples that leave their tables."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxflight as jf
from jaxflight.io.scenario import loads
from jaxflight.montecarlo import cluster
from jaxflight.scenario.dispersions import gridded
from jaxflight.uncertainties.draws import draw

# With no gravity and little drag, it climbs at a steady speed through air of one density.
CLIMB = """
planet = { radius = 1e9, mu = 0 }
atmosphere = { density = 1, scale_height = 1e12 }
wind.east = { altitude = [0, 1000], value = [1e-3, 2e-3] }
vehicle.mass = 1
initial = { altitude = 0, speed = 100, flight_path_angle = "90 deg" }
stop.time = 10
[dispersions]
"""


def test_a_campaign_counts_the_samples_that_leave_a_table(tmp_path):
    scenario = loads(CLIMB + '"stop.time" = { min = 5, max = 20 }').replace({"solver.max_step": 0.1})
    with pytest.warns(jf.InputWarning, match="of 200 samples left the table of wind.*final.outside_wind"):
        campaign = jf.monte_carlo(scenario, 200, outputs=["final.time"], out=tmp_path)
    past = np.maximum(100 * campaign["stop.time"] - 1000, 0)
    share = np.where(past < 50, past**2 / 100, past - 25) / (100 * campaign["stop.time"])
    assert campaign["final.outside_wind"] == pytest.approx(share, abs=1e-4)
    assert campaign.excursions == jf.load_campaign(tmp_path).excursions == {"wind": (share > 0.02).sum()}
    assert f"{(share > 0.02).sum()}  left the table of wind" in str(campaign)


def test_a_released_body_that_leaves_its_table_is_named():
    text = """planet = { radius = 6.4e6, mu = 4e14 }
    atmosphere = { density = 1.2, scale_height = 8000 }
    vehicle.mass = 2
    initial = { altitude = 900, speed = 0 }
    phases = [{ name = "drop", jettison = 1, released.drag_area = { speed = [0, 5], value = [0.01, 0.01] } }]
    dispersions."initial.altitude".sigma = 1"""
    # It nears its terminal speed, which is 41.6 m/s at 500 m.
    with pytest.warns(jf.InputWarning, match="phases.drop.released.drag_area covers speed 0 m/s to 5 m/s.*reached 41"):
        jf.simulate(loads(text))
    with pytest.warns(jf.InputWarning, match="3 of 3 samples.*column phases.drop.released.final.outside_drag"):
        campaign = jf.monte_carlo(loads(text), 3, outputs=["phases.drop.released.final.time"])
    assert campaign.excursions == {"phases.drop.released.drag": 3}


def test_a_wind_by_its_components_is_dispersed_in_speed_and_direction():
    scenario = loads(CLIMB + '"wind.speed" = { sigma = "60 %" }\n"wind.direction" = { sigma = "10 deg" }')
    assert gridded(scenario).wind.direction.value == pytest.approx(np.radians([270, 270]))
    drawn = draw(scenario, 0, np.arange(2000))
    assert np.degrees(drawn["wind.direction.value"]).std(axis=0) == pytest.approx([10, 10], rel=0.05)
    speeds = drawn["wind.speed.value"]
    assert speeds.min() == 0 and np.median(speeds, axis=0) == pytest.approx([1e-3, 2e-3], rel=0.05)


def test_a_wind_by_speed_and_direction_is_dispersed_in_its_components_but_not_both_ways():
    north, wind = '"wind.north" = { sigma = 1 }\n', {"wind": {"speed": 3, "direction": "180 deg"}}
    scenario = loads(CLIMB + north, set=wind)
    assert gridded(scenario).wind.speed is None
    assert draw(scenario, 0, np.arange(999))["wind.north"].mean() == pytest.approx(3, abs=0.1)
    with pytest.raises(jf.InputError, match="vary either wind.speed and wind.direction, or"):
        loads(CLIMB + north + '"wind.speed" = { sigma = 1 }', set=wind)


def test_a_wind_that_is_dispersed_the_other_way_keeps_its_step():
    wind = {"wind": {"north": {"altitude": [0, 500, 500, 1000], "value": [2, 2, 9, 9]}}}
    speed = gridded(loads(CLIMB + '"wind.speed" = { sigma = 1 }', set=wind)).wind.speed
    assert [speed.at(height) for height in (250.0, 499.0, 501.0)] == pytest.approx([2, 2, 9])


def test_a_smooth_table_stays_smooth_under_a_random_profile():
    table = jf.Table(altitude=[0, 500, 1000], value=[2, 9, 4], interpolation="smooth")
    profile = jf.RandomProfile(sigma=1.0, correlation_length=400.0, top=1000.0)
    scenario = loads(CLIMB + '"vehicle.mass" = { sigma = 0.01 }')
    scenario = scenario.replace({"wind.north": table, "dispersions": {"wind.north": profile}})
    assert gridded(scenario).wind.north.interpolation == "smooth"


def test_a_delay_is_never_drawn_below_zero():
    scenario = loads(CLIMB + '"vehicle.parachute.delay" = { sigma = 1 }', set={"vehicle.parachute.drag_area": 1})
    delays = draw(scenario, 0, np.arange(1000))["vehicle.parachute.delay"]
    assert delays.min() == 0 and np.mean(delays == 0) == pytest.approx(0.5, abs=0.05)


def test_a_start_that_is_drawn_past_a_pole_lies_on_its_far_side():
    initial = {"altitude": 0, "latitude": "90 deg", "velocity_ned": [1, 2, -3]}
    drawn = draw(loads(CLIMB + '"initial.latitude" = { sigma = "1 deg" }', set={"initial": initial}), 0, np.arange(99))
    beyond = drawn["initial.longitude"] == np.pi
    assert drawn["initial.latitude"].max() <= np.pi / 2 and 30 < beyond.sum() < 70
    assert (drawn["initial.velocity_ned"] == np.where(beyond[:, None], [-1, -2, -3], [1, 2, -3])).all()


def test_a_campaign_of_the_first_release_resumes_where_its_flights_were_corrected(tmp_path):
    """Release 0.1.0 wrote that folder, for a payload that starts above the top of its sounding."""
    folder = shutil.copytree(Path(__file__).parents[1] / "release" / "sounding-0.1.0", tmp_path / "rows")
    settings = {"dispersions": {"vehicle.mass": {"sigma": 0.1}}}
    scenario = jf.load(Path(__file__).parent / "cases/above-sounding-top/balloon.toml", settings)
    before = jf.load_campaign(folder)["final.time"]
    with pytest.warns(jf.InputWarning, match="begun by jaxflight 0.1.0.*is not what this release gives"):
        campaign = jf.monte_carlo(scenario, 6, out=folder, outputs=["final.time"])
    assert campaign.samples == 6 and list(campaign["final.time"][:3]) == list(before)


def test_a_dask_worker_with_another_jax_is_refused():
    cluster._check_versions(cluster._versions())
    with pytest.raises(jf.InputError, match="has jax .*Install jax 0.0.1 on every worker"):
        cluster._unpack(b"", cluster._versions() | {"jax": "0.0.1"})
