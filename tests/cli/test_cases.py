"""Real entries and rockets, and the bundled examples, flown through the command line."""

import math
from pathlib import Path

import pytest

from tests import cases


def flown(cli, file):
    answer = cli("run", file, "--json")
    assert answer.code == 0, answer.err
    return answer.json


@pytest.mark.parametrize("name", cases.PEAK_LOADS)
def test_entries_reach_the_published_peaks(cli, shared, name):
    Path("entry.toml").write_text(cases.entry(shared, name))
    peak = flown(cli, "entry.toml")["peak"]
    assert peak["load"] == pytest.approx(cases.PEAK_LOADS[name], rel=0.01)
    assert peak["heat_rate"] / 1e4 == pytest.approx(cases.PEAK_HEAT_RATES[name], rel=0.01)


@pytest.mark.parametrize("name", ["bella_lui", "ndrt_2020"])
def test_rockets_reach_the_apogee_of_rocketpy(cli, shared, name):
    Path("rocket.toml").write_text(cases.rocket(shared, name))
    apogee = cases.apogee(name, flown(cli, "rocket.toml")["peak"]["altitude"])
    assert apogee == pytest.approx(cases.ROCKETS[name]["rocketpy"], rel=0.02)


def test_valetudo_reaches_the_apogee_of_rocketpy_and_lands(cli, shared):
    report = flown(cli, shared / "scenarios/sounding-rocket.toml")
    apogee = cases.apogee("valetudo", report["peak"]["altitude"])
    assert apogee == pytest.approx(cases.ROCKETS["valetudo"]["rocketpy"], rel=0.02)
    assert [phase["ended_by"] for phase in report["phases"]] == ["burnout", "apogee", "ground"]
    assert report["final"]["mass"] == pytest.approx(9.66669 - 1.40869, abs=1e-5)


def test_the_sounding_rocket_lands_at_the_terminal_speed_of_its_main(cli):
    report = flown(cli, "sounding-rocket")
    assert [phase["name"] for phase in report["phases"]] == ["burn", "coast", "drogue", "main"]
    # US 1976 has 1.0687 kg/m³ at 1400 m.
    terminal = math.sqrt(2 * 20.5 * 9.79 / (1.0687 * (9 + 0.46 * 0.0133)))
    assert report["final"]["velocity_ned"] == pytest.approx([1, 3, terminal], abs=0.06)


def test_the_mars_lander_drops_its_heat_shield(cli):
    entry, parachute, descent = (phase["final"] for phase in flown(cli, "mars-entry")["phases"])
    assert entry["speed"] == pytest.approx(400) and parachute["time"] - entry["time"] == pytest.approx(15)
    assert (descent["mass"], descent["altitude"]) == pytest.approx((545, -2000))


def test_a_corridor_whose_limits_leave_the_drag_table_says_so(cli):
    answer = cli("corridor", "venus-corridor", "--set", "vehicle.aero.drag={ mach = [0, 5], value = [1, 1] }")
    assert (
        answer.code == 0 and "at the overshoot limit, the table of vehicle.aero.drag covers mach 0 to 5" in answer.err
    )
