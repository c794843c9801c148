"""A folder that release 0.1.0 wrote for `mars-entry` still resumes. Its rows are that release's own results."""

import json
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest

import jaxflight as jf
from tests.release.recording import CAMPAIGN, answer
from tests.release.results import agrees


def test_resuming_keeps_the_stored_rows_and_adds_the_new_ones(tmp_path, monkeypatch):
    folder = shutil.copytree(CAMPAIGN, tmp_path / "campaign")
    # Another version flies stored samples again, and refuses the folder if they disagree.
    monkeypatch.setattr(jf, "__version__", "99.0")
    report = answer("montecarlo", "mars-entry", "--samples", 40, "--seed", 1, "--out", folder)
    assert (report["status"], report["samples"], report["failed"]) == ("ok", 40, 0)

    before, after = (pq.read_table(each).sort_by("sample").to_pydict() for each in (CAMPAIGN, folder))
    assert before["sample"] == list(range(24)) and after["sample"] == list(range(40))
    columns = json.loads((CAMPAIGN / "_manifest.json").read_text("utf-8"))["columns"]
    for name, old in before.items():
        new, (scope, _, quantity) = after[name][:24], name.partition(".")
        assert new[:16] == old[:16], name
        # The part that was cut short may be flown again as it is filled.
        if scope in ("final", "peak"):
            pairs = zip(old, new, strict=True)
            assert all(agrees(quantity, columns[name]["unit"], *pair, scope == "peak") for pair in pairs), name
        else:
            assert new == (pytest.approx(old, rel=1e-12) if isinstance(old[0], float) else old), name

    assert set(after["ended_by"]) == {"ground"} and len(set(after["peak.load"])) == 40
    assert jf.load_campaign(folder)["final.altitude"] == pytest.approx(np.full(40, -2000), abs=0.01)
