import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import neulvm_ppl as nl
from neulvm_ppl.errors import InputError

OPTIONS = {"duration": 0.5, "trials": 2, "noise": "gaussian", "seed": 5}


@pytest.fixture(scope="module")
def result():
    return nl.simulate("winner-take-all", **OPTIONS)


@pytest.fixture
def path(result, tmp_path):
    nl.save(result, tmp_path / "run.nc")
    return tmp_path / "run.nc"


def test_a_file_holds_enough_to_repeat_the_run(result, path):
    xr.testing.assert_identical(nl.load(path), result)
    assert nl.network_of(path) == nl.load_network("winner-take-all")
    assert nl.recording_of(path).summary() == nl.recording_of(result).summary()
    np.testing.assert_allclose(nl.simulate(path, **OPTIONS)["latent/activity"], result["latent/activity"], atol=0.01)


def test_arviz_opens_it_unaided(path):
    script = (
        "import sys, arviz; tree = arviz.from_netcdf(sys.argv[1]); assert 'neulvm_ppl' not in sys.modules;"
        "print(tree.posterior.J.dims, tree.latent.activity.dims, len(arviz.summary(tree, kind='stats')))"
    )
    printed = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, check=True).stdout
    assert printed.strip() == "('chain', 'draw', 'target', 'source') ('sample', 'population', 'time') 21"


def test_a_file_is_replaced_only_on_request_and_only_whole(result, path, monkeypatch):
    before = path.read_bytes()
    with pytest.raises(InputError, match="exists"):
        nl.save(result, path)

    def fail_at_the_end(_):
        raise OSError(28, "disk full")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"cannot write .*run.nc \(disk full\)"):
        patch.setattr(os, "fsync", fail_at_the_end)
        nl.save(result, path, overwrite=True)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]

    changed = result.copy()
    changed.attrs["seed"] = 6
    nl.save(changed, path, overwrite=True)
    assert nl.load(path).attrs["seed"] == 6


def test_other_files_are_refused(result, path):
    with pytest.raises(InputError, match="there is no file"):
        nl.load(path.with_name("absent.nc"))
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="damaged"):
        nl.load(path)
    with pytest.raises(InputError, match="not written by neulvm_ppl"):
        nl.load(xr.DataTree())
    newer = result.copy()
    newer.attrs["format_version"] = 2
    with pytest.raises(InputError, match="upgrade"):
        nl.load(newer)
