"""The bundled examples of whole missions do what their first lines say, and their pictures show it."""

import jax
import numpy as np
import pytest
from pytest import approx

import jaxflight as jf
from tests.io.test_kml import placemarks
from tests.plot.test_figures import panel, texts


def flown(name):
    return jax.tree.map(np.asarray, jf.simulate(jf.load_example(name), trajectory=True, peaks=["height"]))


@pytest.fixture(scope="module")
def launch():
    return flown("sun-synchronous")


def test_the_launcher_reaches_an_orbit_whose_node_follows_the_sun(launch):
    final = launch.final
    assert (final.periapsis, final.apoapsis) == approx((500e3, 500e3), abs=5e3)
    earth = jf.Planet.named("earth")
    mean_motion = np.sqrt(earth.mu / final.semi_major_axis**3)
    precession = -1.5 * earth.j2 * (earth.radius / final.semi_major_axis) ** 2 * mean_motion * np.cos(final.inclination)
    assert precession == approx(2 * np.pi / (365.2422 * 86400), rel=0.01)
    assert launch.phases["second-stage"].final.free_molecular_heat_rate == approx(1135)


def test_the_impact_trace_runs_from_the_pad_far_ahead_of_the_burn(launch, tmp_path):
    jf.write_kml(launch, tmp_path / "launch.kml")
    trace = np.vstack(placemarks(tmp_path / "launch.kml")["vacuum impact point"])
    assert trace[0] == approx([-120.6, 34.6], abs=1e-4)
    assert np.abs(np.diff(trace[:, 1])).max() < 1.01
    assert trace[:, 1].min() < np.degrees(launch.phases["no-fairing"].final.latitude) - 20
    assert "impact point" in texts(jf.plot.flight(launch))


@pytest.mark.slow
def test_the_booster_starts_at_the_launchers_staging_and_lands_at_its_pad(launch):
    booster = jf.load_example("booster-return")
    staging = launch.phases["gravity-turn"].final
    for name in ("altitude", "latitude", "longitude", "speed", "flight_path_angle"):
        assert booster[f"initial.{name}"] == approx(staging[name], rel=1e-4)
    assert booster.initial.heading == approx(staging.heading + 2 * np.pi, rel=1e-4)
    flight = flown("booster-return")
    assert flight.final.miss_distance < 1 and flight.final.speed == approx(1, abs=0.05)

    figure = jf.plot.flight(flight)
    assert panel(figure, "Throttle").lines
    pitch = np.vstack(
        [line.get_xydata() for line in panel(figure, "Commanded pitch (deg)").lines if line.get_ls() == "-"]
    )
    time, degrees = pitch[np.isfinite(pitch[:, 1])].T
    assert time.min() >= flight.phases["coast"].final.time and degrees[-1] == approx(90, abs=0.5)


@pytest.mark.slow
def test_the_capsule_splashes_down_near_its_site():
    flight = flown("deorbit")
    assert flight.phases["mains"].ended_by == "ground"
    assert flight.final.miss_distance < 1000 and flight.final.speed < 8
    with pytest.warns(jf.InputWarning, match="phases.entry.guidance.law cannot reach the destination by banking"):
        jf.simulate(
            jf.load_example("deorbit").replace({"destination.latitude": 0.7}), trajectory=True, peaks=["height"]
        )


@pytest.mark.slow
def test_dispersed_mars_landers_touch_down_softly_and_the_footprint_shows_their_site(tmp_path):
    with pytest.warns(jf.InputWarning, match="the law cannot reach its goal"):
        campaign = jf.monte_carlo(
            jf.load_example("mars-lander"), 200, seed=1, outputs=["final.speed", "final.miss_distance"]
        )
    assert campaign.failed == 0 and campaign["final.speed"].max() < 1.5
    assert np.median(campaign["final.miss_distance"]) < 30
    assert any(text.startswith("destination, ") for text in texts(jf.plot.campaign(campaign)))
    jf.write_kml(campaign, tmp_path / "footprint.kml")
    assert placemarks(tmp_path / "footprint.kml")["destination"][0] == approx(np.array([[77.5, 18.4]]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the law cannot reach its goal")
@pytest.mark.parametrize(
    ("name", "output", "goal", "bound"),
    [("airbrake-rocket", "peak.height", 3048, 12), ("drag-skirt", "final.apoapsis", 2e6, 7e4)],
)
def test_the_drag_laws_meet_their_goals_with_little_scatter(name, output, goal, bound):
    misses = jf.monte_carlo(jf.load_example(name), 64, outputs=[output])[output] - goal
    assert np.sqrt(np.mean(misses**2)) < bound
