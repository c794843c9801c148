import socket
from pathlib import Path

import pytest
from distributed import Client

import jaxflight as jf
from jaxflight.montecarlo import cluster
from jaxflight.montecarlo import driver as campaigns
from jaxflight.montecarlo.folder import Folder
from tests.campaign_cases import assert_same_rows, dask_cluster, entry, rows_in, run


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_rows(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(jf.__file__).parents[1]))
    monkeypatch.setattr(campaigns, "PART_ROWS", 128)
    here, write = run(entry(), 4000, out=tmp_path / "here"), Folder.write
    with dask_cluster(tmp_path) as (address, workers), Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)

        def write_and_kill(folder, part, rows):
            write(folder, part, rows)
            workers[0].kill()

        monkeypatch.setattr(Folder, "write", write_and_kill)
        run(entry(), 4000, out=tmp_path / "there", scheduler=address)
        assert len(client.nthreads()) == 1
        assert_same_rows(run(entry(), 300, scheduler=client), run(entry(), 300))
        assert client.status == "running"
        client.close()
        with pytest.raises(jf.InputError, match="the Dask cluster failed"):
            run(entry(), 300, scheduler=client)
    assert rows_in(tmp_path / "there").equals(rows_in(tmp_path / "here")) and here.samples == 4000


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_scheduler_that_does_not_answer_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(jf.InputError, match="no Dask scheduler answers"):
            run(entry(), 10, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
