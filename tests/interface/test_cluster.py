"""Real workers on loopback that are missing, die, or are unlike this process."""

import os
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.runtime.cluster import outcomes_on

distributed = pytest.importorskip("distributed")


@pytest.fixture
def client():
    import dask

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(n_workers=0, **options) as cluster,
        distributed.Client(cluster.scheduler_address, set_as_default=False) as client,
    ):
        client.own_cluster = cluster
        yield client


@pytest.fixture
def start_workers(client, tmp_path):
    """Starts processes that nobody restarts."""
    started = []

    def start(count, **environment):
        command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker", client.scheduler.address, "--no-nanny"]
        command += ["--nthreads=1", "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        for _ in range(count):
            started.append(subprocess.Popen(command, env=os.environ | environment, cwd=tmp_path))
        client.wait_for_workers(count, timeout=120)
        return started

    yield start
    for worker in started:
        worker.kill()
        worker.wait()


def naps(count):
    return {str(k): partial(time.sleep, 0.2) for k in range(count)}


def test_a_cluster_without_workers_is_refused(client):
    with pytest.raises(nl.InputError, match="no worker for 2 s") as caught:
        nl.run_many(naps(1), scheduler=client)
    assert caught.value.code == "no_workers"


def test_work_survives_one_worker_of_two_and_keeps_what_it_has_without_both(client, start_workers):
    first, second = start_workers(2)
    errors = {}
    for name, _, error in outcomes_on(client, naps(6), None):
        first.kill()
        errors[name] = error
    assert errors == dict.fromkeys(naps(6))

    jobs = {"done": os.getpid, "ends its worker": partial(os._exit, 1), "never run": os.getpid}
    with pytest.warns(nl.InferenceWarning, match="no worker"):
        results, errors = nl.run_many(jobs, scheduler=client)
    assert results == {"done": second.pid}
    assert [error.code for error in errors.values()] == ["no_workers"] * 2


def test_a_scheduler_that_goes_away_ends_the_work(client, start_workers):
    start_workers(1)
    with pytest.raises(nl.InputError) as caught:
        for _ in outcomes_on(client, naps(4), 2):
            client.own_cluster.close()
    assert caught.value.code == "no_workers"


def test_a_worker_in_another_precision_is_refused(client, start_workers):
    start_workers(1, JAX_ENABLE_X64="1")
    with pytest.raises(nl.InputError, match=r"64-bit mode, but this program has .* 32-bit") as caught:
        nl.run_many(naps(1), scheduler=client)
    assert caught.value.code == "unlike_workers"


def test_a_worker_with_other_code_is_refused(client, start_workers, tmp_path):
    copy = shutil.copytree(Path(nl.__file__).parent, tmp_path / "other" / "neulvm_ppl")
    with (copy / "errors.py").open("a") as file:
        file.write("CHANGED = True\n")
    start_workers(1, PYTHONPATH=str(copy.parent))
    with pytest.raises(nl.InputError, match="restart the workers") as caught:
        nl.run_many(naps(1), scheduler=client)
    assert caught.value.code == "unlike_workers"


@pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")
def test_a_fit_survives_one_worker_of_two_and_gives_its_best_without_both(client, start_workers, monkeypatch):
    recording, slope = small.from_prior(3)[0], LogDensity.evaluate
    alone = nl.fit(recording, small.SMALL, progress=False)

    def fit_that_loses(worker):
        def and_then_kill(*arguments):
            found = slope(*arguments)
            worker.kill()
            return found

        monkeypatch.setattr(LogDensity, "evaluate", and_then_kill)
        return nl.fit(recording, small.SMALL, scheduler=client, progress=False)

    first, second = start_workers(2, PYTHONPATH=str(Path(nl.__file__).parents[1]))
    assert nl.summary(fit_that_loses(first)).equals(nl.summary(alone))
    few = {"method": "laplace", "chains": 2, "draws": 8, "restarts": 0, "progress": False}
    assert nl.sample(alone, scheduler=client, **few)["posterior"].equals(nl.sample(alone, **few)["posterior"])

    best = fit_that_loses(second)
    assert best.attrs["converged"] == 0 and "no_workers" in [problem.code for problem in nl.problems_of(best)]
    assert best["latent/activity"].mean().item() == pytest.approx(alone["latent/activity"].mean().item(), rel=0.3)


@pytest.mark.routes
def test_the_animals_of_a_table_go_to_the_workers_and_one_that_fails_loses_no_other(client, start_workers, tmp_path):
    files = [tmp_path / f"m{k}.csv" for k in range(3)]
    files[0].write_text("no spikes here")
    for seed, file in enumerate(files[1:]):
        nl.recording_of(nl.simulate(small.TRUE, duration=small.SECONDS, record=small.UNITS, seed=seed)).to_csv(file)
    start_workers(1)
    table = pd.DataFrame({"file": files, "start": 0, "stop": small.SECONDS})
    with pytest.warns(nl.InferenceWarning, match="m0 failed"):
        fitted = nl.fit_animals(table, tmp_path / "fits", network=small.SMALL, scheduler=client)
    assert fitted.results["m0"] is None and fitted.results["m1"].attrs["converged"]
    here = nl.fit(files[2], small.SMALL, start=0, stop=small.SECONDS, progress=False)
    pd.testing.assert_frame_equal(nl.summary(fitted.results["m2"]), nl.summary(here), rtol=0.02)
