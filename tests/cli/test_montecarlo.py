import json

import pytest

import jaxflight as jf
from jaxflight.cli import main
from tests.campaign_cases import ENTRY, OUTPUTS, rows_in


@pytest.fixture
def montecarlo(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments, text=ENTRY):
        (tmp_path / "entry.toml").write_text(text)
        code = main(["montecarlo", "entry.toml", *(f"--output={name}" for name in OUTPUTS), *arguments])
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in arguments else out, err

    return command


def test_the_report_agrees_with_the_rows(montecarlo, tmp_path):
    code, report, err = montecarlo("--samples", "200", "--seed", "3", "--out", "out", "--json")
    assert (code, report["status"], report["samples"], report["failed"], err) == (0, "ok", 200, 0, "")
    rows = rows_in(tmp_path / "out").to_pandas()
    for name, unit in [("final.longitude", "deg"), ("peak.load", "g0")]:
        found = report["statistics"][name]
        assert found["unit"] == unit and found["percentiles"]["99.865"]["high"] is None
        assert (found["mean"], found["std"]) == pytest.approx((rows[name].mean(), rows[name].std()))
        assert found["percentiles"]["95"]["value"] == pytest.approx(rows[name].quantile(0.95))
    assert report["ellipse"]["latitude"] == pytest.approx(rows["final.latitude"].mean())
    pictures = "--out", "a.kml", "--report", "a.html"
    assert "99% ellipse" in montecarlo("--samples", "200", "--seed", "3", "--out", "out", *pictures)[1]
    assert (tmp_path / "a.kml").read_text().count("<Point>") == 201
    assert "Uniform; min 2997 m/s; max 3003 m/s" in (tmp_path / "a.html").read_text("utf-8")
    code, report, _ = montecarlo("--samples", "200", "--seed", "4", "--out", "out", "--json")
    assert code == 2 and "its seed is 3" in report["status"]


def test_a_few_failures_are_a_result_and_all_are_a_failure(montecarlo, tmp_path):
    code, report, err = montecarlo("--samples", "100", "--json", text=ENTRY.replace('"35 kg"', '"3500 kg"'))
    assert (code, report["status"]) == (0, "ok") and f"{report['failed']} of 100 samples failed" in err
    code, report, _ = montecarlo("--samples", "5", "--set", "solver.max_time=1", "--out", "out", "--json")
    assert (code, report["failed"], report["statistics"], report["ellipse"]) == (1, 5, {}, None)
    assert report["status"].startswith("all_failed: time_limit") and rows_in(tmp_path / "out").num_rows == 5


@pytest.mark.parametrize("arguments", [["--samples", "0"], ["--seed", "-1"], ["--out", "entry.toml"], ["--sampling=x"]])
def test_bad_arguments_exit_with_2(montecarlo, arguments):
    assert montecarlo(*arguments)[0] == 2


@pytest.mark.parametrize("arguments", [["--plot", "no/a.png"], ["--out", "no/a.kml"], ["--out", "other"]])
def test_bad_targets_are_refused_before_any_sample(montecarlo, tmp_path, arguments):
    assert montecarlo("--out", "out", *arguments)[0] == 2 and not (tmp_path / "out").exists()


def test_a_scenario_without_dispersions_is_refused(montecarlo, tmp_path):
    code, _, err = montecarlo("--out", "out", text=ENTRY.partition("[dispersions]")[0])
    assert code == 2 and "no dispersions" in err and not (tmp_path / "out").exists()


def test_a_sample_is_flown_again_alone(montecarlo, tmp_path, capsys):
    montecarlo("--samples", "20", "--out", "out", "--sampling", "sobol")
    (tmp_path / "entry.toml").unlink()
    assert main(["replay", "out", "17", "--save", "17.toml", "--json"]) == 0
    alone, row = json.loads(capsys.readouterr().out), rows_in(tmp_path / "out").to_pylist()[17]
    assert alone["final"]["longitude"] == pytest.approx(row["final.longitude"], rel=1e-8)
    assert alone["peak"]["load"] == pytest.approx(row["peak.load"], rel=1e-8)
    assert jf.load("17.toml").vehicle.mass == row["vehicle.mass"]
    assert main(["replay", ".", "17"]) == 2
    assert main(["replay", "out", "17", "--plot", "a.gif"]) == 2 and "must end in" in capsys.readouterr().err
