"""Results that were damaged, edited or written by an earlier release, and writes that fail."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import neulvm_ppl as nl
from neulvm_ppl import results
from neulvm_ppl.errors import Note

OURS = Path(__file__).with_name("released")
SHARED = Path(__file__).parents[3] / "shared" / "released"


@pytest.fixture(scope="module")
def result():
    return nl.load(OURS / "fit.nc")


@pytest.fixture
def path(result, tmp_path):
    nl.save(result, tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def damaged_copies(whole):
    rng = np.random.default_rng(0)
    for at in [*range(0, len(whole), 509), len(whole) - 512, len(whole) - 84]:
        yield whole[:at] + bytes(len(whole[at : at + 512])) + whole[at + 512 :]
    for at in [*range(64), *rng.integers(len(whole), size=100), *range(len(whole) - 100, len(whole))]:
        yield whole[:at] + bytes([whole[at] ^ 1 << rng.integers(8)]) + whole[at + 1 :]
    for at in rng.integers(len(whole) - 100, size=10):
        yield whole[:at] + whole[at + 1 :]
        yield whole[:at] + b"\r" + whole[at:]
    yield from (b"", whole[:8], whole[: len(whole) // 2], whole[:-1], whole + b"\n")


def test_any_damage_is_refused_before_hdf5_sees_it(path, monkeypatch):
    whole = path.read_bytes()
    monkeypatch.setattr("neulvm_ppl.runtime.netcdf.try_hdf5", pytest.fail)
    monkeypatch.setattr(xr, "load_datatree", pytest.fail)
    for copy in (copy for copy in damaged_copies(whole) if copy != whole):
        path.write_bytes(copy)
        with pytest.raises(nl.InputError, match="damaged"):
            nl.load(path)


@pytest.mark.skipif(sys.platform != "linux", reason="files are tried in a child process only on Linux")
def test_damage_that_hangs_hdf5_is_refused_in_a_file_without_a_checksum(tmp_path):
    whole = (OURS / "fit.nc").read_bytes()
    at = whole.index(b"GCOL") + 16  # HDF5 never gets past an object of size 0 in its global heap
    (tmp_path / "fit.nc").write_bytes(whole[:at] + bytes(512) + whole[at + 512 :])
    with pytest.raises(nl.InputError, match="damaged"):
        nl.load(tmp_path / "fit.nc")


@pytest.mark.parametrize("key", ["network", "problems", "kind"])
def test_a_file_whose_text_no_longer_reads_is_refused(result, tmp_path, key):
    broken = result.copy()
    broken.attrs[key] = broken.attrs[key][1:]
    nl.save(broken, tmp_path / "fit.nc")
    with pytest.raises(nl.InputError, match="damaged"):
        nl.load(tmp_path / "fit.nc")


def test_an_edited_result_can_be_saved_again_by_any_program(path):
    edited = xr.load_datatree(path).isel(time=slice(10))
    edited.attrs["animal"] = "m1"
    nl.save(edited, path.with_name("ours.nc"))
    edited.to_netcdf(path.with_name("theirs.nc"))
    assert nl.load(path.with_name("ours.nc")).identical(edited)
    assert nl.load(path.with_name("theirs.nc")).identical(edited)
    with h5py.File(path, "r+") as file:
        file["posterior/J"][...] = 3.0
    assert nl.load(path)["posterior/J"].item() == 3.0


def test_problems_keep_their_codes(result, tmp_path):
    problems = [Note("runaway", "it fires too fast"), "plain words"]
    made = results.make_result("fit", nl.network_of(result), None, {}, settings={}, seed=0, problems=problems)
    nl.save(made, tmp_path / "fit.nc")
    again = nl.problems_of(tmp_path / "fit.nc")
    assert again == problems and [problem.code for problem in again] == ["runaway", "other"]
    del made.attrs["problem_codes"]  # as in a result of an earlier release
    assert [(problem, problem.code) for problem in nl.problems_of(made)] == [(text, "other") for text in problems]


def assert_opens_whole(folder):
    files = sorted(folder.glob("*.nc"))
    assert files and all(nl.load_network(path).populations for path in folder.glob("*.toml"))
    for path in files:
        result = nl.load(path)
        xr.testing.assert_identical(result, xr.load_datatree(path))
        assert nl.recording_of(result).summary()["spikes"] == result["recording"].sizes["spike"] > 0
        assert len(nl.summary(result)) and np.isfinite(nl.summary(result).to_numpy()).all()


def assert_checkpoint_is_recognised(folder, tmp_path):
    """The warning comes only once the run is known to be the same, and as an error it spares the fit."""
    copy = shutil.copytree(folder / "checkpoint", tmp_path / "checkpoint", copy_function=shutil.copyfile)
    copy.chmod(0o700)
    with pytest.raises(nl.InferenceWarning, match="done again"):
        nl.fit(folder / "spikes.csv", folder / "network.toml", method="joint", restarts=1, rounds=2, checkpoint=copy)


@pytest.mark.filterwarnings("error::neulvm_ppl.errors.InferenceWarning", "ignore::neulvm_ppl.errors.DataWarning")
@pytest.mark.parametrize("folder", [OURS, SHARED / "f85aca3"], ids=["ours", "shared"])
def test_released_files_open_whole(folder, tmp_path):
    if not folder.is_dir():
        pytest.skip("the released files are not beside the checkout")
    assert_opens_whole(folder)
    assert_checkpoint_is_recognised(folder, tmp_path)


def test_a_disk_that_refuses_a_write_ends_in_one_line_and_leaves_nothing(tmp_path):
    script = (
        "import resource, sys; from neulvm_ppl.cli import main; import neulvm_ppl as nl;"
        "fit = nl.load(sys.argv[1]); nl.simulate = lambda *_, **__: fit;"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000));"
        "sys.exit(main(['simulate', 'any', '--duration', '1', '--out', 'a.nc']))"
    )
    ran = subprocess.run([sys.executable, "-c", script, OURS / "fit.nc"], capture_output=True, text=True, cwd=tmp_path)
    assert ran.returncode == 1 and not os.listdir(tmp_path)
    assert ran.stderr == "neulvm: cannot write a.nc (File too large); make room, or choose another folder\n"
