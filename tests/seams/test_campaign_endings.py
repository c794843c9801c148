"""A campaign whose samples end in different ways, and the progress that it writes to a log."""

import json
import re
import time
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import jaxflight as jf
from jaxflight.montecarlo import progress
from jaxflight.montecarlo.design import Design

# A throw on a flat planet with a gravity of 10 m/s². It lasts a tenth of its speed, so those over 100 m/s are stopped.
THROW = """
planet = { radius = 1e9, mu = 1e19 }
vehicle.mass = 1
initial = { altitude = 0, speed = 90, flight_path_angle = "30 deg", heading = 0 }
stop.time = 10
dispersions."initial.speed" = { min = 80, max = 160 }
"""
SAMPLES = 200


@pytest.fixture
def throw(cli):
    Path("throw.toml").write_text(THROW)
    return lambda *options: cli("montecarlo", "throw.toml", "--samples", SAMPLES, "--output", "final.time", *options)


def test_the_ellipse_is_of_the_samples_that_end_as_the_nominal_flight_does(throw):
    answer = throw("--json", "--out", "results", "--out", "map.kml", "--report", "page.html")
    stored = jf.load_campaign("results")
    speeds = stored["initial.speed"]
    landed = speeds[speeds < 100]
    assert 0 < len(landed) < SAMPLES / 2
    assert answer.json["endings"] == stored.endings == {"stop.time": SAMPLES - len(landed), "ground": len(landed)}
    assert answer.json["failed"] == 0 and "warning: the samples end in different ways" in answer.err

    ranges = landed**2 * np.sin(np.radians(60)) / 10
    semi_major = np.std(ranges, ddof=1) * np.sqrt(-2 * np.log(0.01))
    assert answer.json["ellipse"]["semi_major"] == approx(semi_major, rel=1e-4)
    assert stored.ellipse().semi_major == approx(semi_major, rel=1e-4)
    assert stored.ellipse().latitude == approx(ranges.mean() / 1e9, rel=1e-4)

    which = f"the {len(landed)} samples that end by ground, as the nominal flight does"
    assert which in str(stored) and which in Path("page.html").read_text("utf-8")
    assert f"{len(landed)} of {len(landed)} landings" in Path("map.kml").read_text("utf-8")
    assert len(jf.plot.campaign(stored).axes[0].collections[0].get_offsets()) == len(landed)


def test_the_commonest_ending_stands_in_if_no_sample_ends_as_the_nominal_flight(throw):
    answer = throw("--set", "initial.speed=1000", "--set", "stop.altitude.above=1000")
    assert "by stop.time, which is the commonest ending" in answer.out


def test_samples_that_end_alike_bring_no_warning(throw):
    answer = throw("--json", "--set", "stop.time=100")
    assert answer.json["endings"] == {"ground": SAMPLES} and "warning" not in answer.err


def test_a_log_shows_progress_while_one_chunk_is_slow(throw, monkeypatch):
    fly = Design.fly

    def fly_slowly(*arguments):
        time.sleep(0.5)
        return fly(*arguments)

    monkeypatch.setattr(Design, "fly", fly_slowly)
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0.05)
    answer = throw("--json")
    counts = re.findall(rf"Flying: (\d+)/{SAMPLES} samples", answer.err)
    assert counts[:2] == ["0", "0"] and counts[-1] == str(SAMPLES)
    assert json.loads(answer.out)["samples"] == SAMPLES
