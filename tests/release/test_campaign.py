"""A folder that release 0.1.0 wrote for `mars-entry` still resumes. Its rows are that release's own results."""

import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest

import jaxflight as jf
from tests.release.recording import CAMPAIGN, answer


def test_resuming_keeps_the_stored_rows_and_adds_the_new_ones(tmp_path):
    folder = shutil.copytree(CAMPAIGN, tmp_path / "campaign")
    report = answer("montecarlo", "mars-entry", "--samples", 40, "--seed", 1, "--out", folder)
    assert (report["status"], report["samples"], report["failed"]) == ("ok", 40, 0)

    before, after = (pq.read_table(each).sort_by("sample").to_pydict() for each in (CAMPAIGN, folder))
    assert before["sample"] == list(range(24)) and after["sample"] == list(range(40))
    assert {name: rows[:24] for name, rows in after.items()} == before
    assert set(after["ended_by"]) == {"ground"} and len(set(after["peak.load"])) == 40
    assert jf.load_campaign(folder)["final.altitude"] == pytest.approx(np.full(40, -2000), abs=0.01)
