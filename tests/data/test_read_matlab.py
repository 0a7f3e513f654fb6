"""Every layout is saved both as version 5 and as version 7.3, which is HDF5."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from scipy.io import savemat

from neulvm_ppl.errors import DataWarning, InputError
from neulvm_ppl.io.read import read
from tests.data.matlab_files import cell, save_v73, structs

pytestmark = pytest.mark.filterwarnings("error::neulvm_ppl.errors.DataWarning")

TRAINS = [[0.25, 1.5], [0.75]]
PARALLEL = {"st": [0.25, 0.75, 1.5], "clu": [1.0, 2.0, 1.0]}


def times(recording):
    return [train.tolist() for train in recording.spike_times]


@pytest.fixture(params=["5", "7.3"])
def save(request, tmp_path, monkeypatch):
    # These files are sound, and a child process for each would double the time of their tests.
    monkeypatch.setattr("neulvm_ppl.io.formats.matlab.try_reading", lambda load, size: None)
    monkeypatch.setattr("neulvm_ppl.io.formats.matlab.try_hdf5", lambda path: None)
    path = tmp_path / "s.mat"

    def save(**variables):
        if request.param == "5":
            savemat(path, variables)
            return path
        return save_v73(path, variables)

    return save


@pytest.mark.parametrize(
    "variables",
    [
        {"unit_t": cell(*TRAINS), "fs": 30000.0, "names": cell("a", "b")},
        {"unit_t": cell(*TRAINS).reshape(2, 1)},
        {"spikes": cell(*TRAINS), "t": [0.0, 0.5, 1.0], "i": 2.0},
        {"spikes": {"times": cell(*TRAINS), "ts": cell([250.0, 1500.0], [750.0]), "UID": [1, 2]}},
        {"spikes": cell(cell({"time": TRAINS[0]}, []), [], cell({"time": TRAINS[1]}))},
        {"units": structs(spikeTimes=TRAINS, depth=[10.0, 20.0])},
        {"units": structs(time_ms=[[250.0, 1500.0], [750.0]])},
        {"shanks": cell(structs(times=TRAINS), cell())},
        {"session": {"name": "rat", "ephys": {"units": structs(times=TRAINS)}}},
        {"session": {"rate": 1000.0, "unit_t": cell(*TRAINS)}},
        {"spike_times": PARALLEL["st"], "spike_clusters": PARALLEL["clu"]},
        {"sp": PARALLEL},
        {"data": [[1, 0.25], [2, 0.75], [1, 1.5]]},
    ],
)
def test_layouts(save, variables):
    assert times(read(save(**variables))) == TRAINS


def test_structs_carry_labels_and_spans(save):
    recording = read(save(spikes=structs(time=TRAINS, cell_type=["E", "I"], timerange=[[0, 4], [0, 2]])))
    assert (recording.populations, recording.duration) == (("E", "I"), 4)
    assert recording.observed(1).tolist() == [[0, 2]]


def test_an_empty_vector_is_a_silent_unit_and_an_empty_cell_none(save):
    assert times(read(save(units=structs(times=[*TRAINS, []])))) == [*TRAINS, []]
    assert times(read(save(units=cell(*TRAINS, [], cell())))) == [*TRAINS, []]


@pytest.mark.parametrize("variable", [None, "unit_t"])
def test_a_blank_label_loses_no_other(save, variable):
    with pytest.warns(DataWarning, match="1 unit.* without a label"):
        recording = read(save(unit_t=cell(*TRAINS), cell_type=cell("E", "")), variable=variable)
    assert recording.populations == ("E", "unlabelled")


def test_choosing_a_variable(save):
    path = save(a=cell(*TRAINS, []), day={"b": cell(*TRAINS), "when": PARALLEL["st"], "cluster": PARALLEL["clu"]})
    with pytest.raises(InputError, match=r"'a', 'day\.b'.*--variable"):
        read(path)
    assert times(read(path, variable="a")) == [*TRAINS, []]
    for variable in ("day", "day.b", "day.when"):
        assert times(read(path, variable=variable)) == TRAINS
    for variable, message in [("c", "no variable 'c'"), ("day.c", "no field 'c'.*'when'"), ("a.c", "no field")]:
        with pytest.raises(InputError, match=message):
            read(path, variable=variable)


@pytest.mark.parametrize("variable", [None, "unit_t"])
def test_a_string_object_does_not_block_the_file(tmp_path, variable):
    sample = Path(scipy.io.__file__).parent / "matlab/tests/data/testmatlabstring_7_WIN64.mat"
    if not sample.exists():
        pytest.skip("this SciPy ships no file with MATLAB strings")
    path = tmp_path / "s.mat"
    savemat(path, {"unit_t": cell(*TRAINS)})
    path.write_bytes(path.read_bytes() + sample.read_bytes()[128:])  # its variables, without the header
    assert times(read(path, variable=variable)) == TRAINS


@pytest.mark.parametrize("save", ["7.3"], indirect=True)
def test_labels_in_a_string_object_are_not_lost_silently(save):
    path = save(unit_t=cell(*TRAINS), cell_type=[1.0, 2.0])
    with h5py.File(path, "r+") as file:
        file["cell_type"].attrs.update(MATLAB_class=np.bytes_("string"), MATLAB_object_decode=3)
    with pytest.warns(DataWarning, match="'cell_type'.*cellstr"):
        assert times(read(path)) == TRAINS


def test_times_counted_from_each_trial(save):
    path = save(spike={"time": cell([0.25, 0.75], [0.5]), "trial": cell([1.0, 1.0], [2.0]), "label": cell("a", "b")})
    with pytest.raises(InputError, match="restart in each of 2 trials"):
        read(path)
    assert times(read(path, epochs=[[0, 1], [10, 11]])) == [[0.25, 0.75], [10.5]]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"spikes": cell(*TRAINS, *TRAINS).reshape(2, 2)}, "units and trials"),
        ({"units": structs(times=TRAINS * 2).reshape(2, 2)}, "units and trials"),
        ({"trials": structs(spikes=TRAINS)}, "seem to be trials"),
        ({"units": structs(times=[cell(*TRAINS), cell(*TRAINS)])}, "not a vector"),
        ({"units": cell({"time": TRAINS[1]}, TRAINS[0])}, "mixes structs"),
        ({"lfp": {"time": [0.0, 0.5, 1.0]}, "spikes": TRAINS[0]}, "'lfp', 'spikes'"),
        ({"day": {"t": [0.0, 0.5, 1.0], "sorted": cell(*TRAINS)}}, r"'day\.sorted', 'day'"),
        ({"day": {"name": "rat"}}, "no spike times in 'day'"),
    ],
)
def test_refusals(save, variables, message):
    with pytest.raises(InputError, match=message):
        read(save(**variables))


def test_rivals_within_a_named_struct_are_given_their_full_names(save):
    units = cell(*TRAINS)
    with pytest.raises(InputError, match=r"'data\.day\.left', 'data\.day\.right'"):
        read(save(data={"day": {"left": units, "right": units}}), variable="data.day")
