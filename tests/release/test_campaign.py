"""A folder that a release wrote for `mars-entry` still resumes. Its rows are that release's own results."""

import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest

import jaxflight as jf
from tests.release.recording import RELEASES, answer, stored_campaign
from tests.scenarios import capsule


@pytest.mark.parametrize("release", RELEASES)
def test_resuming_keeps_the_stored_rows_and_adds_the_new_ones(release, tmp_path):
    original = stored_campaign(release)
    folder = shutil.copytree(original, tmp_path / "campaign")
    assert jf.load_campaign(folder).samples == 24

    report = answer("montecarlo", "mars-entry", "--samples", 40, "--seed", 1, "--out", folder)
    assert (report["status"], report["samples"], report["failed"]) == ("ok", 40, 0)

    before, after = (pq.read_table(each).sort_by("sample").to_pydict() for each in (original, folder))
    assert before["sample"] == list(range(24)) and after["sample"] == list(range(40))
    assert {name: rows[:24] for name, rows in after.items()} == before
    assert set(after["ended_by"]) == {"ground"} and len(set(after["peak.load"])) == 40
    assert jf.load_campaign(folder)["final.altitude"] == pytest.approx(np.full(40, -2000), abs=0.01)


def test_a_campaign_goes_on_with_its_own_outputs_where_there_are_now_more(tmp_path, monkeypatch):
    """Release 0.1.0 had no `final.sigma`."""
    scenario = capsule(solver=jf.Solver("rv"), dispersions={"vehicle.mass": jf.Normal(30.0)})
    now = jf.monte_carlo(scenario, 9)
    earlier = [name for name, column in now.columns.items() if column.role == "output" and name != "final.sigma"]
    with monkeypatch.context() as patch:
        patch.setattr(jf, "__version__", "0.1.0")
        jf.monte_carlo(scenario, 4, outputs=earlier, out=tmp_path / "rows")
    resumed = jf.monte_carlo(scenario, 9, out=tmp_path / "rows")
    assert now.columns.keys() - resumed.columns.keys() == {"final.sigma"}
    assert resumed["peak.load"] == pytest.approx(now["peak.load"])
