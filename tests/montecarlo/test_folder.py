import errno
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxflight as jf
from jaxflight.montecarlo import driver as campaigns
from jaxflight.montecarlo.design import Design
from tests.campaign_cases import ENTRY, assert_same_rows, contents, entry, rows_in, run, wait_for

STORED = Path(__file__).parents[1] / "stored" / "campaign-1"


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(campaigns, "PART_ROWS", 100)


@pytest.fixture
def folder(tmp_path):
    run(entry(), 250, out=tmp_path / "a" / "out")
    return tmp_path / "a" / "out"


@pytest.fixture
def flown(monkeypatch):
    """The indices that are flown from here on."""
    indices, fly = [], Design.fly
    monkeypatch.setattr(Design, "fly", lambda self, some, *rest: indices.extend(some) or fly(self, some, *rest))
    return indices


def test_parts_state_their_units_and_format(folder):
    table = rows_in(folder)
    about = json.loads(table.schema.metadata[b"jaxflight"])
    assert (about["format"], about["units"]["initial.heading"], about["units"]["final.time"]) == (1, "deg", "s")
    assert table.schema.field("final.longitude").metadata[b"unit"] == b"deg"
    frame = pd.read_parquet(folder)
    assert frame["sample"].tolist() == list(range(250)) and set(frame["status"]) == {"ok"}
    assert frame["initial.heading"].mean() == pytest.approx(60, abs=0.01)


def test_a_folder_opens_again(folder):
    opened, fresh = jf.load_campaign(folder), run(entry(), 250)
    assert repr(opened) == repr(fresh) and opened.columns == fresh.columns
    np.testing.assert_allclose(opened["final.latitude"], fresh["final.latitude"], rtol=1e-15)
    assert opened.sample(17).initial.heading == fresh["initial.heading"][17]


def test_only_what_is_missing_is_flown(folder, flown, tmp_path):
    before = contents(folder)
    run(entry(), 250, out=folder)
    assert not flown and contents(folder) == before
    (folder / "part-000001.parquet").unlink()
    with pytest.warns(jf.InputWarning, match="150 of 250"):
        assert jf.load_campaign(folder).samples == 150
    run(entry(), 420, out=folder)
    assert flown == [*range(100, 200), *range(250, 420)]
    assert_same_rows(jf.load_campaign(folder), run(entry(), 420, out=tmp_path / "unbroken"))


@pytest.mark.parametrize(
    ("scenario", "options", "words"),
    [
        (entry(), {"seed": 8}, "its seed is 7, not 8"),
        (entry(), {"sampling": "sobol"}, "its sampling is random"),
        (entry(), {"outputs": ["final.time"]}, "columns differ in final.altitude"),
        (entry(), {"samples": 249}, "at least 250"),
        (entry({"vehicle.reference_area": 10 + 1e-14}), {}, "differs in vehicle.reference_area"),
        (entry(mass=jf.Normal(36)), {}, "differs in dispersions.vehicle.mass.sigma"),
    ],
)
def test_another_campaign_is_refused_and_nothing_changes(folder, scenario, options, words):
    before = contents(folder)
    with pytest.raises(jf.InputError, match=words):
        run(scenario, **{"samples": 250, "out": folder} | options)
    assert contents(folder) == before


def test_a_changed_data_file_is_another_campaign(tmp_path, monkeypatch):
    monkeypatch.setattr(campaigns, "fly_here", lambda *_: (part for part in ()))  # The manifest is enough.
    monkeypatch.setattr(campaigns, "_with_warnings", lambda campaign: campaign)
    (tmp_path / "entry.toml").write_text(ENTRY + '[wind]\neast = { file = "wind.csv" }\n')
    (tmp_path / "wind.csv").write_text("altitude (m),east (m/s)\n0,1\n1000,5\n")
    run(jf.load(tmp_path / "entry.toml"), 10, out=tmp_path)
    (tmp_path / "wind.csv").write_text("altitude (m),east (m/s)\n0,1\n1000,6\n")
    with pytest.raises(jf.InputError, match="differs in wind.east.value"):
        run(jf.load(tmp_path / "entry.toml"), 10, out=tmp_path)


def test_the_order_of_dispersions_matters_only_to_sobol(folder, flown, tmp_path):
    turned = entry({"dispersions": dict(reversed(entry().dispersions.items()))})
    run(turned, 300, out=folder)
    assert flown == list(range(250, 300)) and rows_in(folder).num_rows == 300
    run(entry(), 10, out=tmp_path / "sobol", sampling="sobol")
    with pytest.raises(jf.InputError, match="another order"):
        run(turned, 10, out=tmp_path / "sobol", sampling="sobol")


def test_changed_code_is_found_by_flying_it(tmp_path):
    def scenario(shift):
        class Shifted(jf.Normal):
            def at(self, scores, nominal):
                return super().at(scores, nominal) + shift

        return entry(mass=Shifted(35))

    run(scenario(0), 10, out=tmp_path)
    assert run(scenario(0), 20, out=tmp_path).samples == 20
    with pytest.raises(jf.InputError, match="code has changed"):
        run(scenario(0.01), 20, out=tmp_path)
    with pytest.raises(jf.InputError, match="Python code"):
        jf.load_campaign(tmp_path).sample(0)


def test_other_files_are_left_alone_and_other_samples_never_mix(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "old.parquet").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(jf.InputError, match="old.parquet"):
        run(entry(), 10, out=tmp_path)
    assert contents(tmp_path) == before
    with pytest.raises(jf.InputError, match="it is a file"):
        run(entry(), 10, out=tmp_path / "notes.txt")
    (tmp_path / "old.parquet").unlink()
    run(entry(), 10, out=tmp_path)
    (tmp_path / "summary.parquet").write_text("mine")
    with pytest.warns(jf.InputWarning, match="summary.parquet"):
        assert run(entry(), 10, out=tmp_path).samples == 10
    assert (tmp_path / "notes.txt").read_text() == (tmp_path / "summary.parquet").read_text() == "mine"


def test_a_part_of_another_campaign_is_refused(folder, tmp_path):
    run(entry(), 10, seed=8, out=tmp_path / "other")
    shutil.copy(tmp_path / "other" / "part-000000.parquet", folder)
    with pytest.raises(jf.InputError, match="not a part of this campaign"):
        run(entry(), 250, out=folder)


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-100], lambda data: data[:2000] + b"rot" + data[2003:]]
)
def test_a_damaged_part_is_noticed_and_flown_again(folder, damage):
    whole, path = rows_in(folder), folder / "part-000001.parquet"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(jf.InputError, match="part-000001.parquet cannot be read"):
        jf.load_campaign(folder).to_dataframe()
    with pytest.warns(jf.InputWarning, match="flown again"):
        run(entry(), 250, out=folder)
    assert rows_in(folder).equals(whole)


@pytest.mark.parametrize(("text", "words"), [("{", "damaged"), ("[]", "damaged"), ('{"format": 2}', "in format 2")])
def test_a_manifest_that_cannot_be_read_is_kept(folder, text, words):
    (folder / "_manifest.json").write_text(text)
    before = contents(folder)
    for action in (lambda: run(entry(), 250, out=folder), lambda: jf.load_campaign(folder)):
        with pytest.raises(jf.InputError, match=words):
            action()
    assert contents(folder) == before


def test_a_full_disk_keeps_whole_parts_and_resumes(folder, tmp_path, monkeypatch):
    room = iter(range(2))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(jf.InputError, match="No space left"):
            run(entry(), 250, out=tmp_path / "full")
    assert set(contents(tmp_path / "full")) == {".lock", "_manifest.json", "part-000000.parquet"}
    run(entry(), 250, out=tmp_path / "full")
    assert rows_in(tmp_path / "full").equals(rows_in(folder))


HANGS_WHILE_WRITING = """
import os, sys, time, jax
jax.config.update("jax_enable_x64", True)
from jaxflight.montecarlo import driver
from tests.campaign_cases import entry, run
driver.PART_ROWS, calls = 100, iter(range(2))
os.fsync = lambda descriptor: next(calls, None) is None and time.sleep(600)
run(entry(), 250, out=sys.argv[1])
"""


def test_a_second_run_is_refused_until_the_first_is_killed(folder, tmp_path, flown):
    out = tmp_path / "killed"
    with subprocess.Popen([sys.executable, "-c", HANGS_WHILE_WRITING, out], cwd=Path(__file__).parents[2]) as first:
        try:
            wait_for(lambda: (out / "part-000000.parquet").exists() and list(out.glob(".*/part-000001.parquet")), first)
            with pytest.raises(jf.InputError, match="another run is writing"):
                run(entry(), 250, out=out)
        finally:
            first.kill()
    assert rows_in(out).num_rows == 100
    run(entry(), 250, out=out)
    assert flown == list(range(100, 250)) and rows_in(out).equals(rows_in(folder))
    assert contents(out).keys() == contents(folder).keys()


def test_format_1_still_opens_draws_alike_and_extends(tmp_path, monkeypatch):
    stored = jf.load_campaign(STORED)
    assert (stored.samples, stored.failed, stored.seed) == (12, 0, 7)
    assert stored.statistics["final.time"].mean == pytest.approx(pd.read_parquet(STORED)["final.time"].mean())
    assert stored.sample(11).initial.heading == pytest.approx(stored["initial.heading"][11], rel=1e-14)
    shutil.copytree(STORED, tmp_path / "copy")
    monkeypatch.setattr(jf, "__version__", "99.0")
    assert run(stored.scenario, 20, out=tmp_path / "copy").samples == 20


def test_another_version_may_differ_by_the_solvers_error_but_no_more(tmp_path, monkeypatch):
    def flown_with(changes):
        def fly(scenario, *args, **options):
            return jf.simulate_batch(scenario.replace(changes(scenario)), *args, **options)

        monkeypatch.setattr("jaxflight.montecarlo.design.simulate_batch", fly)

    loose = entry({"solver.tolerance": 1e-6})
    run(loose, 20, out=tmp_path)
    monkeypatch.setattr(jf, "__version__", "99.0")
    flown_with(lambda scenario: {"initial.altitude": scenario.initial.altitude + 5e3})
    with pytest.raises(jf.InputError, match="version has changed"):
        run(loose, 30, out=tmp_path)
    flown_with(lambda scenario: {"solver.tolerance": scenario.solver.tolerance / 2})
    assert run(loose, 30, out=tmp_path).samples == 30


def test_another_version_may_hold_a_scenario_with_code_in_other_leaves(tmp_path, monkeypatch):
    def with_code(area):
        return entry({"vehicle.aero.drag": constant_drag, "vehicle.reference_area": area})

    run(with_code(10.0), 20, out=tmp_path)
    monkeypatch.setattr(jf, "__version__", "99.0")
    with pytest.raises(jf.InputError, match="version has changed"):
        run(with_code(11.0), 30, out=tmp_path)
    assert run(with_code(np.array(10, np.float32)), 30, out=tmp_path).samples == 30


def constant_drag(now):
    return 1.0
