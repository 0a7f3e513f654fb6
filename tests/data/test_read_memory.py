import numpy as np
import pandas as pd
import pytest
import xarray as xr

from neulvm_ppl.errors import DataWarning, InputError
from neulvm_ppl.io.export import to_pynapple
from neulvm_ppl.io.read import read
from neulvm_ppl.recording.recording import Recording, Stimulus

pytestmark = pytest.mark.filterwarnings("error::neulvm_ppl.errors.DataWarning")

TRAINS = [[0.25, 1.5], [0.75]]
COLUMNS = {"unit": [0, 1, 0], "time": [1.5, 0.75, 0.25]}


def times(recording):
    return [train.tolist() for train in recording.spike_times]


@pytest.mark.parametrize(
    "source",
    [
        TRAINS,
        dict(enumerate(map(np.array, TRAINS))),
        COLUMNS,
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).to_numpy(),
        Recording("01", TRAINS),
    ],
)
def test_plain_objects(source):
    recording = read(source, populations=["E", "I"])
    assert (recording.units, times(recording), recording.populations) == (("0", "1"), TRAINS, ("E", "I"))


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (None, {}),
        (3.5, {}),
        ([], {}),
        ([[], []], {}),
        ([[0.5, np.nan]], {}),
        ([[0.5, None]], {}),
        ([0.5, [1, 2]], {"units": "7"}),
        ({"E": [[0.1, 0.2], [0.3]]}, {}),
        ({"unit": [1, 2], "time": [0.5]}, {}),
        ({"unit": [1, 2], "time": ["0.5"]}, {}),
        (pd.DataFrame({"unit": [1, 1], "time": [0.5, np.nan]}), {}),
        (TRAINS, {"populations": ["E", "I", "I"]}),
        (TRAINS, {"populations": "area"}),
        (TRAINS, {"populations": 2}),
        (TRAINS, {"sample_rate": 0}),
        (TRAINS, {"start": "soon"}),
        (TRAINS, {"epochs": []}),
        (TRAINS, {"epochs": [1, 2, 3]}),
        (TRAINS, {"stimuli": "light"}),
        (TRAINS, {"stimuli": {"start": [0, 1], "stop": [2]}}),
        (TRAINS, {"quality": "good"}),
    ],
)
def test_refusals(source, options):
    with pytest.raises(InputError):
        read(source, **options)


def test_silence_over_a_stated_span_is_data():
    assert read([[], []], stop=2).duration == 2
    assert times(read(TRAINS, epochs=[[0.5, 0.6], [1, 2]])) == [[1.5], []]


def test_stimulus_forms():
    for stimuli in (Stimulus("a", 0, 1), [Stimulus("a", 0, 1)], {"a": [(0, 1)]}, {"a": [0, 1, 1]}):
        (stimulus,) = read(TRAINS, stimuli=stimuli).stimuli
        assert (stimulus.name, stimulus.stop.tolist(), stimulus.amplitude.tolist()) == ("a", [1], [1])
    with pytest.raises(InputError, match="In ms"):
        read(TRAINS, stimuli=[(500, 1000)])


def test_one_warning_for_the_whole_data_set():
    train = np.array([20000.5, 20000.5, 20001, 20001.5], dtype=np.float32)
    with pytest.warns(DataWarning, match="single precision.*30 duplicate") as caught:
        recording = read([train] * 30)
    assert len(caught) == 1
    read(recording, units=[0, 1, 2], start=20000.75)
    with pytest.warns(DataWarning, match="under 1 ms"):
        read([[0.5, 0.5004, 0.9]])


def test_neo():
    neo = pytest.importorskip("neo")
    recording = read(
        [
            neo.SpikeTrain([250, 1500], units="ms", t_stop=1500, name="a", cell_type="E"),
            neo.SpikeTrain([0.75], units="s", t_stop=1, name="b", cell_type="I"),
        ]
    )
    assert (recording.units, times(recording), recording.populations) == (("a", "b"), TRAINS, ("E", "I"))
    assert recording.observed(1).tolist() == [[0, 1]]


def test_pynapple_in_and_out(tmp_path):
    nap = pytest.importorskip("pynapple")
    group = nap.TsGroup(
        {i: nap.Ts(np.array(train), time_support=nap.IntervalSet(0, 4)) for i, train in enumerate(TRAINS)},
        time_support=nap.IntervalSet(0, 4),
        metadata={"area": ["CA1", "CA3"]},
    )
    recording = read(group, populations="area", epochs=nap.IntervalSet([0, 3], [2, 5]))
    assert (times(recording), recording.populations) == (TRAINS, ("CA1", "CA3"))

    coords = {"population": ["CA1", "CA3"], "time": [0.5, 1.5, 3.5]}
    activity = xr.DataArray(np.arange(12.0).reshape(2, 2, 3), coords, ("sample", "population", "time"))
    groups = {"latent": activity.to_dataset(name="activity"), "recording": recording.to_dataset()}
    frame = to_pynapple(xr.DataTree.from_dict(groups))
    assert frame.values.tolist() == [[3, 6], [4, 7], [5, 8]]
    assert list(frame.columns) == ["CA1", "CA3"]
    assert frame.time_support.values.tolist() == [[0, 2], [3, 4]]
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    assert to_pynapple(tmp_path / "fit.nc").values.tolist() == frame.values.tolist()
    with pytest.raises(InputError, match="no activity"):
        to_pynapple(xr.DataTree())


def test_quantities_give_spikes_and_epochs_in_their_own_unit():
    neo = pytest.importorskip("neo")
    ms = pytest.importorskip("quantities").ms
    train = [250.0, 1500.0] * ms
    epoch = neo.Epoch([0.0, 1000.0] * ms, durations=[500.0, 1000.0] * ms)
    for epochs in (epoch, [[0.0, 500.0], [1000.0, 2000.0]] * ms):
        recording = read(train, epochs=epochs)
        assert times(recording) == [[0.25, 1.5]]
        assert recording.epochs.tolist() == [[0, 0.5], [1, 2]]
