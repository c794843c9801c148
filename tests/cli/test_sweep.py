from pathlib import Path

import numpy as np
import pytest

from tests.sweep_cases import ANGLE, SPEED, THROW, angle_for_height, reach


@pytest.fixture
def sweep(cli):
    Path("throw.toml").write_text(THROW)
    return lambda *arguments: cli("sweep", "throw.toml", *arguments)


def test_rows_have_the_keys_of_run_with_the_last_name_varying_fastest(sweep, cli):
    answer = sweep("--vary", f"{SPEED}=100:3000:2", "--vary", f"{ANGLE}=20 deg:60 deg:3", "--json")
    rows = answer.json["rows"]
    assert (answer.code, answer.json["failed"]) == (0, 3)
    assert "3 of 6 points failed" in answer.err
    assert [row["inputs"] for row in rows] == [{SPEED: v, ANGLE: a} for v in (100, 3000) for a in (20, 40, 60)]
    assert [row["final"]["downrange"] for row in rows[:3]] == pytest.approx(reach(100, np.radians([20, 40, 60])))
    assert all(row["status"].startswith("time_limit") for row in rows[3:])

    alone = cli("run", "throw.toml", "--json").json
    assert rows[0].keys() - {"inputs"} == alone.keys() - {"format"}
    for key in ("final", "peak"):
        assert rows[0][key].keys() == alone[key].keys()
        assert rows[0][key]["speed"] == pytest.approx(alone[key]["speed"])


def test_rows_of_optima_have_the_keys_of_optimize(sweep):
    answer = sweep("--optimize", "--vary", "peak.altitude.max=500,1000", "--json", "--report", "page.html")
    rows = answer.json["rows"]
    ranges = reach(100, angle_for_height(100, np.array([500, 1000])))
    assert [row["objective"] for row in rows] == pytest.approx(ranges, rel=1e-5)
    assert all(row["violation"] <= 1e-6 and row["final"]["downrange"] == row["objective"] for row in rows)
    assert "data:image/svg+xml" in Path("page.html").read_text("utf-8")


def test_a_sweep_in_which_every_point_fails_is_a_failure(sweep):
    answer = sweep("--vary", f"{SPEED}=3:4:2 km/s", "--vary", f"{ANGLE}=20:60:2 deg", "--plot", "none.svg")
    assert answer.code == 1
    assert answer.out.count("FAILED: time_limit") == 4
    assert Path("none.svg").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "needs an input to vary"),
        (["--vary", SPEED], "needs a name and its values"),
        (["--vary", f"{SPEED}=1:2:2", "--vary", f"{SPEED}=3:4:2"], "twice"),
        (["--vary", f"{ANGLE}=10:20:2"], "has no unit"),
        (["--vary", f"{SPEED}=1:2:2", "--out", "throw.toml"], "would overwrite"),
    ],
)
def test_bad_input_has_exit_code_2(sweep, arguments, message):
    answer = sweep(*arguments, "--json")
    assert answer.code == 2
    assert message in answer.json["status"]
