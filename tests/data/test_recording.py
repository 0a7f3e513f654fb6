import csv
import json
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from neulvm_ppl.errors import DataWarning, InputError
from neulvm_ppl.io.read import read
from neulvm_ppl.recording.recording import Recording, Stimulus
from neulvm_ppl.runtime.netcdf import write_tree

FULL = Recording(
    ["a", "ü"],
    [[2.5, 0.5, 0.5], []],
    ["E", "I"],
    epochs=[[2, 4], [0, 1]],
    unit_intervals=[[[0, 3]], []],
    stimuli=[Stimulus("light", [0, 2], [1, 3]), Stimulus("never", [], [])],
    notes=["A note."],
)


def test_summary_counts_only_observed_time():
    summary = json.loads(json.dumps(FULL.summary(), allow_nan=False))
    assert [summary[key] for key in ("units", "spikes", "first_spike", "last_spike")] == [2, 3, 0.5, 2.5]
    assert (summary["duration"], summary["duplicates"]) == (3, 1)
    assert [row["rate"] for row in summary["per_unit"]] == [1.5, 0]


@pytest.mark.parametrize(
    ("times", "span"), [([0.3, 0.8, 1.0], [0, 1.02]), ([500.01, 500.5], [500, 500.52]), ([-1, 0.99], [-1, 1])]
)
def test_inferred_span(times, span):
    assert Recording(["a"], [times]).epochs.tolist() == [span]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"spike_times": [[np.nan], [1]]}, "NaN"),
        ({"spike_times": [["x"], [1]]}, "numbers"),
        ({"spike_times": [[], []]}, "no spikes"),
        ({"spike_times": [[1]]}, "2 units but 1"),
        ({"units": ["a", "a"]}, "repeat"),
        ({"populations": {"a": "E"}}, "no population"),
        ({"epochs": [[0, 2], [1, 3]]}, "overlap"),
        ({"epochs": [[1, 1]]}, "empty"),
        ({"epochs": [1, 2, 3]}, "pairs"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        Recording(**{"units": ["a", "b"], "spike_times": [[0.5], [1]], **change})


@pytest.mark.parametrize("pulses", [(1, 1), ([0, 1], [2]), (0, np.inf), (0, 1, [1, 2])])
def test_bad_stimulus(pulses):
    with pytest.raises(InputError):
        Stimulus("light", *pulses)


def test_window_defines_an_inferred_span_and_cuts_a_stated_one():
    assert Recording(["a"], [[0.5, 1]]).select(start=0, stop=5).duration == 5
    part = FULL.select(units="a", start=0.5, stop=2.5)
    assert part.epochs.tolist() == [[0.5, 1], [2, 2.5]]
    assert part.spike_times[0].tolist() == [0.5, 0.5]
    assert FULL.select(start=3).summary()["spikes"] == 0


def test_a_selection_carries_only_the_remarks_that_hold_for_it():
    with pytest.warns(DataWarning, match="In 2 unit"):
        whole = read({"a": [0.1, 0.1005, 0.7], "b": [0.3, 1.2, 1.2005, 1.5, 1.5]})
    part = whole.select(stop=1)
    assert len(part.notes) == 1 and part.notes[0].startswith("In 1 unit(s)") and part.notes[0].endswith("'a'.")
    assert read(part).notes == part.notes
    assert whole.select(start=0.2, stop=1).notes == ()
    with pytest.warns(DataWarning, match="In 1 unit"):
        assert read(whole, stop=1).notes == part.notes


@pytest.mark.parametrize(
    "selection", [{"start": 1, "stop": 2}, {"start": 3, "stop": 2}, {"units": ["z"]}, {"units": []}]
)
def test_empty_selection(selection):
    with pytest.raises(InputError, match="--"):
        FULL.select(**selection)


@pytest.mark.parametrize(
    "recording",
    [
        FULL,
        Recording(["a"], [[1.0]]),
        Recording(["a"], [[]], epochs=[0, 1]),
        Recording([], [], epochs=[0, 1]),
    ],
)
def test_netcdf_round_trip(recording, tmp_path):
    xr.DataTree.from_dict({"recording": recording.to_dataset()}).to_netcdf(tmp_path / "r.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "r.nc", engine="h5netcdf") as tree:
        back = Recording.from_dataset(tree["recording"])
    assert back.to_dataset().identical(recording.to_dataset())
    assert back.summary() == recording.summary()


@pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")
@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.dictionaries(
        st.sampled_from(["1", "01", "NA", "a b", 'say "x"', "a,b", "a;b", "#3", "µ", "1.10", "time"]),
        st.lists(st.floats(-10, 1e5), max_size=5),
        min_size=1,
    )
)
def test_csv_round_trip_is_exact(tmp_path_factory, trains):
    path = tmp_path_factory.getbasetemp() / "round_trip.csv"
    trains = {"first": [0.25], **trains}
    Recording(trains, trains.values(), "E").to_csv(path, overwrite=True)
    back = read(path, time_unit="s")
    assert {u: t.tolist() for u, t in zip(back.units, back.spike_times, strict=True)} == {
        unit: sorted(times) for unit, times in trains.items()
    }


def test_reading_loads_no_heavy_library(pytestconfig):
    # A bare parent module keeps out what the top-level package imports for the model.
    code = (
        "import sys, types; package = sys.modules['neulvm_ppl'] = types.ModuleType('neulvm_ppl');"
        "package.__path__ = ['neulvm_ppl']; import neulvm_ppl.io.read, neulvm_ppl.grouping.groups;"
        "print({'jax', 'pynwb', 'pynapple', 'neo', 'sklearn'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=pytestconfig.rootpath)
    assert done.stdout.strip() == "set()", done.stderr


NAMES = ["=1+1", "@SUM(A1)", "+x", "-x", "'=1", "'plain", " =1", "a;=1", "神経", "3.0", "1e+05", "-1", "Total", "% 1"]


def test_names_are_inert_in_a_spreadsheet_and_read_back(tmp_path):
    Recording(NAMES, [[0.25, 0.5]] * len(NAMES), NAMES[:6] + NAMES[7:] + ["x"]).to_csv(tmp_path / "s.csv")
    with (tmp_path / "s.csv").open(encoding="utf-8") as file:
        cells = {cell for row in csv.reader(file) for cell in row}
    assert {cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))} == {"-1"}
    back = read(tmp_path / "s.csv")
    assert dict(zip(back.units, back.populations, strict=True)) == dict(
        zip(NAMES, NAMES[:6] + NAMES[7:] + ["x"], strict=True)
    )


def test_notes_keep_their_codes_in_a_file():
    with pytest.warns(DataWarning):
        recording = read([[0.5, 0.5, 0.9]])
    stored = recording.to_dataset()
    assert [note.code for note in Recording.from_dataset(stored).notes] == ["duplicates"]
    # A file from before the codes has only the words, and its remarks must still follow a selection.
    del stored.attrs["note_codes"]
    assert Recording.from_dataset(stored).select(start=0.6).notes == ()
    assert FULL.summary()["note_codes"] == ["other"]


@pytest.mark.parametrize(
    ("train", "code"),
    [(np.linspace(100, 54_000, 10), "few_spikes"), (np.r_[np.arange(0.05, 10, 0.1), 100.5], "long_silence")],
)
def test_a_recording_of_almost_nothing_says_so(train, code):
    with pytest.warns(DataWarning):
        recording = read([train], time_unit="s")
    assert [note.code for note in recording.notes] == [code]
    assert recording.select(start=train[0], stop=train[0] + 5).notes == ()


def test_a_damaged_result_gives_no_spikes(tmp_path):
    write_tree(xr.DataTree.from_dict({"recording": FULL.to_dataset()}), path := tmp_path / "r.nc", overwrite=False)
    path.write_bytes(path.read_bytes().replace(np.float64(2.5).tobytes(), np.float64(2.25).tobytes()))
    with pytest.raises(InputError, match="damaged"):
        read(path)
