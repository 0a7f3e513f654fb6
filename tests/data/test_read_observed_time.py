"""When units were observed, by what NWB, Neo, pynapple and SpikeInterface state."""

import json
import sys

import h5py
import numpy as np
import pytest

from neulvm_ppl.io.read import read
from tests.data import layouts
from tests.data.layouts import RATE, example, rows, seconds, text
from tests.data.outcomes import codes, counts, refusal, words

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")

TRAINS = example()
VALID = [int(np.count_nonzero((train < 5) | (train >= 15))) for train in seconds(TRAINS)]


def with_units():
    """Two units on one probe, and a third on another."""
    file = layouts.nwb_file()
    probes = [file.create_electrode_group(name, "", "V1", file.create_device(f"rig {name}")) for name in ("a", "b")]
    for train, probe in zip(seconds(TRAINS), [0, 0, 1], strict=True):
        file.add_unit(spike_times=train, electrode_group=probes[probe])
    return file


@pytest.mark.parametrize(("tag", "expected"), [("b", [60, 100, VALID[2]]), ("movement", VALID)])
def test_invalid_times_cut_the_probe_that_they_name(tmp_path, tag, expected):
    file = with_units()
    file.add_invalid_time_interval(5.0, 15.0, tags=[tag])
    recording = read(layouts.save_nwb(tmp_path / "s.nwb", file), start=0, stop=30)
    assert counts(recording) == expected
    assert recording.observed(2).tolist() == [[0, 5], [15, 30]]
    assert recording.duration == (30 if tag == "b" else 20)


def test_probes_are_known_by_their_electrodes(tmp_path):
    file = layouts.nwb_file()
    for name in "AB":
        file.add_electrode(group=file.create_electrode_group(name, "", "V1", file.create_device(name)), location="V1")
    second = file.create_electrode_table_region([1], "of the second probe")
    series = pytest.importorskip("pynwb.ecephys").ElectricalSeries(
        name="raw", data=np.zeros(30), electrodes=second, rate=1.0
    )
    file.add_acquisition(series)
    file.add_invalid_time_interval(5.0, 15.0, timeseries=[series])
    for k, train in enumerate(seconds(TRAINS)):
        file.add_unit(spike_times=train, electrodes=[k // 2], id=k % 2)
    recording = read(layouts.save_nwb(tmp_path / "s.nwb", file))
    assert (recording.units, counts(recording)) == (("A/0", "A/1", "B/0"), [60, 100, VALID[2]])


def test_invalid_times_hold_when_another_file_is_joined(tmp_path):
    file = with_units()
    file.add_invalid_time_interval(5.0, 15.0)
    other = text(tmp_path / "t.csv", "unit,time", *rows(TRAINS, "x{unit},{s}"))
    assert counts(read([layouts.save_nwb(tmp_path / "s.nwb", file), other])) == [*VALID, 60, 100, 40]


@pytest.mark.parametrize("epochs", [[(0.0, 20.0), (20.0, 110.0)], [(0.0, 110.0)]])
def test_an_epoch_of_behaviour_is_not_silence(tmp_path, epochs):
    file = with_units()
    for epoch in epochs:
        file.add_epoch(*epoch)
    recording = read(layouts.save_nwb(tmp_path / "s.nwb", file))
    assert recording.duration == pytest.approx(20, abs=0.2) and codes(recording) == ["silent_epochs"]


def test_units_tables_in_processing_modules(tmp_path):
    file = layouts.nwb_file()
    module = file.create_processing_module("ecephys", "sortings")
    for name, trains in [("sorted", TRAINS), ("curated", TRAINS[:2])]:
        module.add(units := pytest.importorskip("pynwb.misc").Units(name=name, resolution=0.01))
        for train in seconds(trains):
            units.add_unit(spike_times=train)
    path = layouts.save_nwb(tmp_path / "s.nwb", file)
    assert "'ecephys/curated', 'ecephys/sorted'" in refusal("variable", path)
    assert counts(read(path, variable="curated")) == [60, 100]
    with h5py.File(path, "r+") as edited:
        del edited["processing/ecephys/curated"]
    recording = read(path)
    assert counts(recording) == [60, 100, 40] and "good to 10 ms" in words(recording, "coarse_times")


@pytest.mark.skipif(sys.platform != "linux", reason="files are tried in a child process only on Linux")
def test_a_file_on_which_hdf5_hangs_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("neulvm_ppl.runtime.child_process._PATIENCE", 0.2)
    path, _ = layouts.hdf5_group_per_unit(tmp_path, TRAINS)
    content = path.read_bytes()
    first_text = content.index(b"GCOL") + 16  # in the heap of variable-length values
    path.write_bytes(content[:first_text] + bytes(512) + content[first_text + 512 :])
    refusal("unreadable", path)


def test_time_supports_of_single_pynapple_series():
    nap = pytest.importorskip("pynapple")
    support = nap.IntervalSet([0, 20], [4, 24])
    trains = [nap.Ts(np.array(train), time_support=support) for train in ([0.5, 1.5, 21.5], [2.25, 23.0])]
    for source in (trains, dict(enumerate(trains)), trains[0]):
        assert read(source).epochs.tolist() == [[0, 4], [20, 24]]
    assert read([nap.Ts(np.array([0.5, 1.5])), nap.Ts(np.array([0.7, 1.0]))]).unit_intervals is None


def test_what_pynapple_saves_and_flattens(tmp_path):
    nap = pytest.importorskip("pynapple")
    support = nap.IntervalSet(0, 25)
    group = nap.TsGroup({k: nap.Ts(t, time_support=support) for k, t in enumerate(seconds(TRAINS))}, support)
    group.save(str(tmp_path / "s.npz"))
    for source in (group.to_tsd(), tmp_path / "s.npz"):
        assert (counts(read(source)), read(source).duration) == ([60, 100, 40], 25)


def test_the_segments_of_a_neo_block():
    block = layouts.neo_block(TRAINS, TRAINS[:2], stop=20)
    recording = read(block)
    assert (counts(recording), recording.epochs.tolist()) == ([120, 200, 40], [[0, 20], [20, 40]])
    assert recording.observed(2).tolist() == [[0, 20]] and codes(recording) == ["laid_end_to_end"]
    assert counts(read([segment.spiketrains[0] for segment in block.segments])) == [120]
    for train in block.segments[1].spiketrains:
        train.name = None
    refusal("unclear_layout", block)


def test_neo_epochs_and_precision():
    neo, block = pytest.importorskip("neo"), layouts.neo_block(TRAINS)
    second = pytest.importorskip("quantities").s
    block.segments[0].epochs.append(neo.Epoch([5] * second, [10] * second, name="artifacts"))
    block.segments[0].epochs.append(neo.Epoch([1] * second, [2] * second, name="light"))
    recording = read(block, stimuli="light")
    assert (counts(recording), recording.stimuli[0].stop.tolist()) == (VALID, [3])
    coarse = neo.SpikeTrain(np.float32([20000.5, 20001, 20001.5]), 20002, "s", t_start=20000)
    assert codes(read([coarse])) == ["coarse_times"]


@pytest.mark.filterwarnings("ignore:The extractor is not serializable")
def test_the_segments_of_a_sorting(tmp_path):
    core, sorting = pytest.importorskip("spikeinterface.core"), layouts.sorting(TRAINS, TRAINS)
    core.NpzSortingExtractor.write_sorting(sorting, tmp_path / "s.npz")
    sorting.save(folder=tmp_path / "saved")
    for source in (sorting, tmp_path / "s.npz", tmp_path / "saved", tmp_path / "saved" / "spikes.npy"):
        recording = read(source)
        assert (counts(recording), recording.epochs[:, 0].tolist()) == ([120, 200, 80], [0, 20])
    sorting.register_recording(core.NumpyRecording([np.zeros((25 * RATE, 1), np.int16)] * 2, RATE))
    np.testing.assert_allclose(read(sorting).epochs, [[0, 25], [25, 50]])


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_the_properties_of_a_sorting_are_not_unpickled(tmp_path):
    layouts.sorting_folder(tmp_path, TRAINS)
    (tmp_path / "properties").mkdir()
    np.save(tmp_path / "properties" / "area.npy", np.array([Trap(tmp_path / "unpickled")] * 3))
    assert "'area'" in words(read(tmp_path), "pickle") and not (tmp_path / "unpickled").exists()


def test_a_zarr_array_with_a_pickle_codec_is_refused(tmp_path):
    pytest.importorskip("spikeinterface")
    (tmp_path / "s.zarr" / "unit_ids").mkdir(parents=True)
    text(tmp_path / "s.zarr" / "unit_ids" / ".zarray", json.dumps({"filters": [{"id": "pickle"}]}))
    refusal("pickle", tmp_path / "s.zarr")
