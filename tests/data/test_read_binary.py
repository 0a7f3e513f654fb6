import sys
from datetime import UTC, datetime

import numpy as np
import pytest

from neulvm_ppl.errors import DataWarning, InputError
from neulvm_ppl.io.read import read

pytestmark = pytest.mark.filterwarnings("error::neulvm_ppl.errors.DataWarning")

TRAINS = [[0.25, 1.5], [0.75]]


def times(recording):
    return [train.tolist() for train in recording.spike_times]


def test_numpy(tmp_path):
    np.savez(tmp_path / "s.npz", unit=[1, 2, 1], time_ms=[250, 750, 1500], population=["E", "I", "E"])
    recording = read(tmp_path / "s.npz")
    assert (times(recording), recording.populations) == (TRAINS, ("E", "I"))
    np.savez(tmp_path / "s.npz", *TRAINS)
    with pytest.warns(DataWarning, match="each of the variables"):
        assert times(read(tmp_path / "s.npz")) == TRAINS
    np.save(tmp_path / "s.npy", TRAINS[0])
    assert times(read(tmp_path / "s.npy")) == TRAINS[:1]
    np.save(tmp_path / "s.npy", np.zeros((5, 100)))
    with pytest.raises(InputError, match="Binned counts"):
        read(tmp_path / "s.npy")


def test_a_named_variable_keeps_its_units(tmp_path):
    np.savez(tmp_path / "s.npz", when=[0.25, 0.75, 1.5], clusters=[1, 2, 1], depth=[9, 3, 9], type=[None])
    assert times(read(tmp_path / "s.npz", variable="when")) == TRAINS


@pytest.mark.parametrize(("name", "write"), [("s.npy", np.save), ("s.npz", np.savez)])
def test_pickles_are_refused(tmp_path, name, write):
    write(tmp_path / name, np.array(TRAINS, dtype=object))
    with pytest.raises(InputError, match="never loaded"):
        read(tmp_path / name)


@pytest.mark.parametrize("suffix", ["mat", "npy", "npz", "nwb", "xlsx", "csv.gz"])
@pytest.mark.parametrize("content", [b"", b"not what the name says" * 20])
def test_damaged_files(tmp_path, suffix, content):
    (tmp_path / f"s.{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=suffix):
        read(tmp_path / f"s.{suffix}")


@pytest.fixture
def phy(tmp_path):
    np.save(tmp_path / "spike_times.npy", np.array([[250], [500], [750], [1500]], dtype=np.uint64))
    np.save(tmp_path / "spike_clusters.npy", [3, 9, 4, 3])
    (tmp_path / "params.py").write_text("dat_path = 'C:\\Users\\x'\nraise SystemExit\nsample_rate = 1000.  # Hz\n")
    (tmp_path / "cluster_KSLabel.tsv").write_text("cluster_id\tKSLabel\n3\tgood\n4\tmua\n9\tgood\n")
    (tmp_path / "cluster_group.tsv").write_text("cluster_id\tgroup\n4\tgood\n9\tnoise\n")
    (tmp_path / "cluster_area.tsv").write_text("cluster_id\tarea\n3\tCA1\n4\tCA3\n")
    return tmp_path


def test_phy(phy):
    with pytest.warns(DataWarning, match="1 cluster.* noise"):
        recording = read(phy)
    assert (recording.units, times(recording), recording.populations) == (("3", "4"), TRAINS, None)
    with pytest.warns(DataWarning, match="1 unit.* unsorted in 'group'.* label in 'KSLabel'"):
        assert read(phy, quality="good", populations="area").populations == ("CA1", "CA3")
    assert len(read(phy / "spike_times.npy", quality="all").units) == 3
    with pytest.raises(InputError, match="--quality"):
        read(phy, quality="great")


@pytest.mark.parametrize("text", ["cluster_id\n4\n9\n", "4\tgood\n9\tnoise\n", "\0"])
def test_damaged_phy_labels_are_named(phy, text):
    (phy / "cluster_group.tsv").write_text(text)
    with pytest.raises(InputError, match=r"cluster_group\.tsv"):
        read(phy)


def test_phy_without_a_sample_rate(phy):
    (phy / "params.py").write_text("sample_rate = load_rate()\n")
    with pytest.raises(InputError, match="--sample-rate"):
        read(phy)
    assert times(read(phy, sample_rate=1000, quality="all", units=[3, 4])) == TRAINS


def write_nwb(path, units, trials=(), invalid=(), light=()):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))
    if units and "cell_type" in units[0]:
        file.add_unit_column("cell_type", "type")
    for unit in units:
        file.add_unit(**unit)
    for span in trials:
        file.add_trial(*span)
    for span in invalid:
        file.add_invalid_time_interval(*span)
    if light:
        table = file.create_time_intervals("light", "pulses")
        table.add_column("amplitude", "strength")
        table.add_row(start_time=light[0], stop_time=light[1], amplitude=light[2])
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def test_nwb(tmp_path):
    units = [
        {"spike_times": TRAINS[0], "cell_type": "E", "obs_intervals": [[0.0, 4.0]]},
        {"spike_times": TRAINS[1], "cell_type": "I", "obs_intervals": [[0.0, 1.0], [2.0, 3.0]]},
    ]
    path = write_nwb(tmp_path / "s.nwb", units, trials=[(0.0, 0.5), (1.0, 2.5)], light=(1.0, 1.25, 3.0))
    recording = read(path, stimuli="light")
    assert (times(recording), recording.populations, recording.duration) == (TRAINS, ("E", "I"), 4)
    assert [(s.name, s.amplitude.tolist()) for s in recording.stimuli] == [("light", [3])]
    assert read(path, epochs="trials").observed(1).tolist() == [[0, 0.5], [2, 2.5]]
    with pytest.raises(InputError, match="'trials'"):
        read(path, epochs="trails")


def test_nwb_gaps_are_not_silence(tmp_path):
    units = [{"spike_times": train} for train in TRAINS]
    path = write_nwb(tmp_path / "s.nwb", units, trials=[(0.0, 1.0), (1.25, 3.0)], invalid=[(2.0, 2.5)])
    with pytest.warns(DataWarning, match="not observed"):
        assert read(path).epochs.tolist() == [[0, 1], [1.25, 2], [2.5, 3]]


def test_nwb_in_the_wrong_unit(tmp_path):
    path = write_nwb(tmp_path / "s.nwb", [{"spike_times": np.arange(20) * 100 + 0.5}])
    with pytest.warns(DataWarning, match="may be wrong"):
        read(path)
    with pytest.warns(DataWarning, match="read in ms"):
        assert read(path, time_unit="ms").spike_times[0][1] == 0.1005


def test_nwb_refusals(tmp_path, monkeypatch):
    path = write_nwb(tmp_path / "s.nwb", [])
    with pytest.raises(InputError, match="no units table"):
        read(path)
    monkeypatch.setitem(sys.modules, "pynwb", None)
    with pytest.raises(InputError, match=r'pip install "\.\[nwb\]"'):
        read(path)
