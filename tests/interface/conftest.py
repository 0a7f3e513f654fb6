"""One tiny simulation, fit and posterior, made through the command line. The population's name is awkward.

The shapes are those of `inference.small`, so that its tests and these share the compiled filters.
"""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import neulvm_ppl as nl
from neulvm_ppl import results
from neulvm_ppl.cli import main

NETWORK = """
name = "<i>tiny</i>"
memory = 0.048
warmup = 0.04

[[populations]]
name = '$\\E<b>$'
size = 100
threshold = { value = 5.0 }
u_rest = 7.0
tau_mem = 0.01
t_ref = 0.004

[[connections]]
source = '$\\E<b>$'
target = '$\\E<b>$'
weight = { value = 4.0 }
"""


def _run(*words):
    return main([str(word) for word in words])


@pytest.fixture
def neulvm(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def call(*words):
        capsys.readouterr()
        try:
            status = _run(*words)
        except SystemExit as stopped:
            status = stopped.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tiny")
    network, truth, spikes = (folder / name for name in ("tiny.toml", "truth.nc", "spikes.csv"))
    network.write_text(NETWORK)
    assert _run("simulate", network, "--duration", 2, "--record", 6, "--out", truth, "--spikes", spikes) == 0
    words = [spikes, "--network", network, "--start", 0, "--stop", 2, "--restarts", 0, "--effort", 0.3]
    return SimpleNamespace(folder=folder, network=network, truth=truth, spikes=spikes, words=words, name="$\\E<b>$")


@pytest.fixture(scope="session")
def fitted(tiny):
    assert _run("fit", *tiny.words, "--out", tiny.folder / "fit.nc") == 0
    return tiny.folder / "fit.nc"


@pytest.fixture
def bare_fit(fitted):
    """A converged fit without intervals, as those of the methods joint and paper and of earlier releases are."""
    fit = nl.load(fitted).drop_nodes(results.LAPLACE, errors="ignore")
    fit["latent"] = fit["latent"].to_dataset()[["activity"]]
    fit.attrs["converged"] = 1
    return fit


@pytest.fixture
def laplace_fit(bare_fit):
    """A fit with known draws: each parameter evenly from 0 to 200, and the activity from its mean to 100 Hz above."""
    fit = bare_fit.copy()
    sites = dict.fromkeys(results.sites_of(fit), np.arange(201.0))
    fit[results.LAPLACE] = results.parameter_dataset(nl.network_of(fit), sites, (1, 201))
    paths = fit["latent/activity"].values + np.arange(101.0)[:, None, None]
    fit["latent/activity_paths"] = xr.DataArray(paths, dims=("path", "population", "time"))
    return fit


@pytest.fixture(scope="session")
def posterior(tiny):
    """Too short to pass its checks: ArviZ caps the ESS of 50 draws at 85."""
    few = ["--chains", 2, "--draws", 25, "--ess", 20, "--particles", 32]
    assert _run("sample", *tiny.words, *few, "--out", tiny.folder / "posterior.nc") == 0
    return tiny.folder / "posterior.nc"
