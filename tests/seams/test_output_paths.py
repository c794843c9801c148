"""No command writes over what it reads, over its other outputs, or into a campaign's own files."""

import os
import shutil
from pathlib import Path

import pytest

from tests.cli.test_optimize import THROW

STORED_CAMPAIGN = Path(__file__).parents[1] / "stored" / "campaign-1"


def assert_refused(cli, words, *arguments):
    def contents():
        return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}

    before = contents()
    answer = cli(*arguments)
    assert (answer.code, answer.out) == (2, "") and words in answer.err, answer.err
    assert contents() == before


@pytest.mark.parametrize("spelling", ["rocket-fit.csv", "sub/../rocket-fit.csv", "soft.csv", "hard.csv"])
def test_the_measured_log_is_not_overwritten(cli, spelling):
    cli("examples", "rocket-fit")
    Path("sub").mkdir()
    Path("soft.csv").symlink_to("rocket-fit.csv")
    os.link("rocket-fit.csv", "hard.csv")
    assert_refused(cli, "would overwrite rocket-fit.csv", "run", "rocket-fit.toml", "--out", spelling)


@pytest.mark.parametrize(
    ("command", "option", "name"),
    [
        ("run", "--plot", "table.svg"),
        ("run", "--report", "table.html"),
        ("optimize", "--out", "table.csv"),
        ("montecarlo", "--out", "table.kml"),
        ("fit", "--out", "table.toml"),
        ("corridor", "--plot", "table.pdf"),
    ],
)
def test_no_output_replaces_a_table(cli, command, option, name):
    Path(name).write_text("time (s),bank (deg)\n0,0\n60,90\n")
    arguments = command, "ball.toml", "--set", f"guidance.bank.file={name}", option, name
    assert_refused(cli, f"{option} {name} would overwrite", *arguments)


def test_a_trajectory_does_not_replace_the_scenario(cli):
    Path("link.csv").symlink_to("ball.toml")
    assert_refused(cli, "would overwrite ball.toml", "run", "ball.toml", "--out", "link.csv")


@pytest.mark.parametrize(
    ("option", "name"),
    [("--out", "part-000000.parquet"), ("--out", "part-000007.parquet"), ("--save", "_manifest.json")],
)
def test_a_campaign_keeps_its_own_files(cli, option, name):
    shutil.copytree(STORED_CAMPAIGN, "results")
    assert_refused(cli, "a campaign's own files", "replay", "results", 0, option, f"results/{name}")


def test_two_outputs_need_two_paths(cli):
    shutil.copytree(STORED_CAMPAIGN, "results")
    assert_refused(cli, "are one file", "replay", "results", 0, "--out", "a.csv", "--save", "results/../a.csv")
    assert_refused(cli, "are one file", "optimize", "ball.toml", "--out", "a.html", "--report", "a.html")


def test_an_optimum_may_replace_its_scenario_and_every_old_one_is_kept(cli):
    scenario = Path("throw.toml")
    scenario.write_text(THROW)
    first = cli("optimize", scenario, "--out", scenario)
    answer = scenario.read_text()
    assert first.code == 0 and "throw.toml.bak" in first.err and answer != THROW

    assert cli("optimize", scenario, "--out", scenario).code == 0
    assert Path("throw.toml.bak").read_text() == THROW
    assert Path("throw.toml.2.bak").read_text() == answer
