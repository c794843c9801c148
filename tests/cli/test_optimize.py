import pytest

# A throw on a planet so large that it is flat, with a gravity of 10 m/s².
THROW = """
planet = { radius = 1e9, mu = 1e19 }
vehicle.mass = 1
initial = { altitude = 0, speed = 100, flight_path_angle = "20 deg" }
[optimize]
maximize = "final.downrange"
variables."initial.flight_path_angle" = { min = "5 deg", max = "85 deg" }
constraints."peak.altitude" = { max = 125 }
"""


def test_the_answer_is_reported_in_degrees_and_written(cli, tmp_path):
    (tmp_path / "throw.toml").write_text(THROW)
    answer = cli("optimize", "throw.toml", "--json", "--out", "answer.toml")
    report = answer.json
    assert (answer.code, report["status"]) == (0, "ok") and report["violation"] <= 1e-6
    assert report["objective"] == report["final"]["downrange"] == pytest.approx(866.025, abs=0.01)
    assert report["variables"]["initial.flight_path_angle"] == {"value": pytest.approx(30, abs=1e-3), "unit": "deg"}
    # The range is 4 h / tan γ, whose slope along the optimum is 4 / tan 2γ.
    assert report["constraints"]["peak.altitude"]["multiplier"]["value"] == pytest.approx(2.3094, rel=1e-3)
    assert answer.err.startswith("sqp: step") and "violation" in answer.err
    assert "866.0" in cli("optimize", "answer.toml", "--out", "a.kml", "--report", "a.html").out
    assert "<name>highest</name>" in (tmp_path / "a.kml").read_text()
    assert "at most 125 m" in (tmp_path / "a.html").read_text("utf-8")


def test_a_file_with_dispersions_is_told_that_the_optimum_is_the_nominal_flights(cli, tmp_path):
    (tmp_path / "throw.toml").write_text(THROW + '[dispersions]\n"initial.speed" = { sigma = 2 }')
    assert "optimum of the nominal flight" in cli("optimize", "throw.toml").out
    answer = cli("optimize", "throw.toml", "--json")
    assert answer.code == 0 and "nominal flight" in answer.err and "nominal flight" in answer.json["notes"][0]


def test_an_impossible_problem_exits_with_1(cli, tmp_path):
    (tmp_path / "throw.toml").write_text(THROW.replace("125", "1"))
    answer = cli("optimize", "throw.toml", "--json")
    assert answer.code == 1 and answer.json["status"].startswith("infeasible: peak.altitude is 3.79")
    assert "peak.altitude" in answer.err


def test_a_solve_that_runs_out_of_time_exits_with_1(cli, tmp_path):
    (tmp_path / "throw.toml").write_text(THROW)
    answer = cli("optimize", "throw.toml", "--json", "--solver", "ipopt", "--time-limit", "1e-6")
    assert answer.code == 1 and answer.json["status"].startswith("time_limit")
    assert cli("optimize", "throw.toml", "--json", "--solver", "ipopt").json["objective"] == pytest.approx(
        866.025, abs=0.01
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["ball.toml"], "no [optimize] table"),
        (["shuttle", "--out", "nowhere/answer.toml"], "does not exist"),
        (["shuttle", "--sensitivity", "stop.time"], "chosen by the optimizer"),
        (["shuttle", "--plot", "nowhere/a.png"], "does not exist"),
        (["shuttle", "--knots", "5000"], "knots must be"),
    ],
)
def test_bad_input_exits_with_2_before_any_work(cli, arguments, message):
    answer = cli("optimize", *arguments)
    assert answer.code == 2 and message in answer.err


def test_a_terminal_shows_the_progress(cli, tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr("jaxflight.cli.optimize._is_terminal", lambda: True)
    monkeypatch.setattr("rich.status.Status.update", lambda _, text: shown.append(text))
    (tmp_path / "throw.toml").write_text(THROW)
    assert cli("optimize", "throw.toml", "--json").json["status"] == "ok"
    assert shown[-1].startswith("sqp: step") and "objective 866.02" in shown[-1]
