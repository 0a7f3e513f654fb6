import operator
import os
import socket
import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.results.saved_jobs import SavedJobs
from neulvm_ppl.runtime.cluster import dask_client

distributed = pytest.importorskip("distributed")


def test_failures_and_dead_workers_lose_no_other_job(tmp_path):
    def listening():
        import psutil

        family = psutil.Process().parent()
        sockets = [c for p in (psutil.Process(), family) for c in p.net_connections() if c.status == "LISTEN"]
        return sorted({c.laddr.ip for c in sockets})

    jobs = {
        "dies": partial(os._exit, 1),
        "pid": os.getpid,
        "raises": partial(operator.truediv, 1, 0),
        "unpicklable": partial(print, threading.Lock()),
        "../array": partial(np.arange, 3),
        "no JSON": partial(complex, 1, 2),
        "listening": listening,
    }
    with pytest.warns(nl.InferenceWarning, match="raises failed") as caught:
        results, errors = nl.run_many(jobs, workers=2, out=tmp_path)
    assert any("no JSON is returned but could not be saved" in str(warning.message) for warning in caught)
    kinds = {"dies": distributed.KilledWorker, "raises": ZeroDivisionError, "unpicklable": TypeError}
    assert {name: type(error) for name, error in errors.items()} == kinds
    assert results["pid"] != os.getpid() and results["../array"] == [0, 1, 2] and results["no JSON"] == 1 + 2j
    assert results["listening"] == ["127.0.0.1"]
    assert sorted(os.listdir(tmp_path)) == ["..%2Farray.json", ".inputs", "listening.json", "pid.json"]
    assert nl.run_many({"pid": os.getpid}, out=tmp_path) == ({"pid": results["pid"]}, {})


def test_a_fit_on_a_given_scheduler_is_saved_as_it_comes(tmp_path, tiny, fitted):
    fit = partial(nl.fit, tiny.spikes, tiny.network, start=0.0, stop=2.0, restarts=0, effort=0.3, progress=False)
    jobs = {"fit": fit, "refused": partial(fit, seed=-1), "saved by now": (tmp_path / "fit.nc").exists}
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, pytest.warns(nl.InferenceWarning, match="refused failed"):
        results, errors = nl.run_many(jobs, scheduler=cluster.scheduler_address, out=tmp_path)
    assert results["saved by now"] and isinstance(errors["refused"], nl.InputError)
    assert results["fit"]["posterior"].equals(nl.load(fitted)["posterior"])
    assert nl.run_many({"fit": fit}, out=tmp_path).results["fit"]["latent"].equals(results["fit"]["latent"])


def test_a_job_is_done_again_when_its_inputs_have_changed(tmp_path):
    data, out = tmp_path / "data.txt", tmp_path / "out"
    jobs = {"file": data.read_text, "argument": partial(abs, -1), "same": lambda: np.random.default_rng().random()}
    with dask_client(None, 1) as cluster:
        data.write_text("old")
        first = nl.run_many(jobs, scheduler=cluster, out=out).results
        data.write_text("new")
        second = nl.run_many(jobs | {"argument": partial(abs, -2)}, scheduler=cluster, out=out).results
    assert second == {"file": "new", "argument": 2, "same": first["same"]}
    assert (out / "earlier" / "file.json").read_text() == '"old"'


def test_a_folder_counts_as_an_input_but_not_the_checkpoint_that_the_job_writes(tmp_path):
    (sorting := tmp_path / "sorted").mkdir()
    jobs = {"a": partial(nl.fit, str(sorting), "shared-input", checkpoint=tmp_path / "steps")}
    SavedJobs(tmp_path / "out", jobs).save("a", 1)
    (tmp_path / "steps").mkdir()
    assert SavedJobs(tmp_path / "out", jobs).current_values() == {"a": 1}
    (sorting / "cluster_group.tsv").write_text("curated")
    assert SavedJobs(tmp_path / "out", jobs).current_values() == {}


def test_another_process_recognises_the_same_job(tmp_path):
    script = """
import pathlib, sys, neulvm_ppl as nl
from neulvm_ppl.results.saved_jobs import SavedJobs
spikes, network = nl.Recording(["a"], [[0.1, 0.2]]), nl.load_network("winner-take-all")
saved = SavedJobs(pathlib.Path(sys.argv[1]), {"a": lambda: print(spikes, network)})
print(saved.current_values())
saved.save("a", 1)
"""
    printed = [
        subprocess.check_output(
            [sys.executable, "-c", "\n" * k + script, tmp_path], env=os.environ | {"PYTHONHASHSEED": str(k)}
        )
        for k in (1, 2)
    ]
    assert [text.strip() for text in printed] == [b"{}", b"{'a': 1}"]


def test_refusals(monkeypatch):
    import dask

    with pytest.raises(nl.InputError, match="names to calls"):
        nl.run_many([os.getpid])
    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(nl.InputError, match="cannot reach"):
            nl.run_many({"a": os.getpid}, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(nl.InputError, match=r"\[dask\]"):
        nl.run_many({"a": os.getpid})
