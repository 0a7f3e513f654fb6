import numpy as np
import pytest
import xarray as xr

import neulvm_ppl as nl
from neulvm_ppl.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.DataWarning")

WIDTH = 0.01
TRIALS = np.random.default_rng(0).poisson(np.array([0.1, 0.3, 0.8])[:, None], (4, 3, 150))  # (trial, unit, time)
COUNTS = TRIALS[0]


def counted(recording, width=WIDTH):
    """(epoch, unit, time)."""
    edges = [start + width * np.arange(round((stop - start) / width) + 1) for start, stop in recording.epochs]
    return [np.array([np.histogram(train, own)[0] for train in recording.spike_times]) for own in edges]


def labelled(time, **attrs):
    coords = {"neuron": list("abc"), "cell_type": ("neuron", ["E", "E", "PV"]), "time": ("time", time, attrs)}
    return xr.DataArray(COUNTS, coords, ("neuron", "time"))


@pytest.mark.parametrize(
    ("source", "options"),
    [
        (COUNTS, {"bin_width": WIDTH}),
        (COUNTS.T.astype(np.float32), {"bin_width": WIDTH}),
        (COUNTS.tolist(), {"bin_width": WIDTH, "axes": ["units", "bins"]}),
        (COUNTS, {"bin_width": WIDTH, "time_unit": "ms"}),
        (labelled(WIDTH * np.arange(150)), {}),
        (labelled(WIDTH * (np.arange(150) + 0.5)).T, {}),
        (labelled(10 * np.arange(150), units="ms"), {}),
        (labelled(10 * np.arange(150) + 5), {"time_unit": "ms"}),
        (labelled(np.arange(150) * np.timedelta64(10, "ms")), {}),
    ],
)
def test_every_form_gives_the_same_spikes_which_have_those_counts(source, options):
    recording = nl.read(source, **options)
    np.testing.assert_allclose(recording.epochs, [[0, 1.5]], atol=1e-9)
    np.testing.assert_array_equal(counted(recording), [COUNTS])
    for own, plain in zip(recording.spike_times, nl.read(COUNTS, bin_width=WIDTH).spike_times, strict=True):
        np.testing.assert_allclose(own, plain, atol=1e-9)
    assert [note.code for note in recording.notes][:1] == ["binned_counts"]
    if isinstance(source, xr.DataArray):
        assert (recording.units, recording.populations) == (("a", "b", "c"), ("E", "E", "PV"))


def test_spikes_lie_anywhere_in_their_bins_and_keep_a_refractory_period():
    counts = np.random.default_rng(1).poisson(0.5, 20_000).clip(max=4)
    (train,) = nl.read(counts, bin_width=WIDTH).spike_times
    assert np.diff(train).min() >= 0.002
    np.testing.assert_allclose(np.histogram(train / WIDTH % 1, 5, (0, 1))[0] / len(train), 0.2, atol=0.02)


def test_bins_of_a_millisecond_are_as_good_as_times():
    recording = nl.read(np.arange(1000) % 50 == 7, bin_width=0.001)
    np.testing.assert_allclose(recording.spike_times[0], 0.0075 + 0.05 * np.arange(20))
    assert not recording.notes


def test_trials_take_their_epochs_their_conditions_and_their_stimuli(tmp_path):
    np.savez(tmp_path / "counts.npz", z=TRIALS.swapaxes(1, 2), level=np.ones(4))
    (tmp_path / "trials.csv").write_text("start,stop,condition\n10,11.5,a\n20,21.5,b\n30,31.5,a\n40,41.5,b\n")
    (tmp_path / "light.csv").write_text("trial,start,stop\n0,0.5,0.6\n3,0.5,0.6\n")
    tables = {"epochs": tmp_path / "trials.csv", "stimuli": tmp_path / "light.csv"}
    recording = nl.read(tmp_path / "counts.npz", variable="z", bin_width=WIDTH, axes="trial,time,unit", **tables)
    np.testing.assert_array_equal(counted(recording), TRIALS)
    assert recording.conditions == ("a", "b", "a", "b")
    np.testing.assert_allclose(recording.stimuli[0].start, [10.5, 40.5])


def test_nan_is_time_that_was_not_observed():
    padded = TRIALS.astype(float)
    padded[1, :, 100:] = np.nan
    coords = {"condition": ("trial", list("abab")), "time": WIDTH * np.arange(-50, 100)}
    recording = nl.read(xr.DataArray(padded, coords, ("trial", "unit", "time")))
    np.testing.assert_allclose(np.diff(recording.epochs)[:, 0], [1.5, 1, 1.5, 1.5])
    np.testing.assert_array_equal(counted(recording)[1], TRIALS[1, :, :100])
    assert recording.conditions == tuple("abab")

    gappy = COUNTS.astype(float)
    gappy[2, 30:60] = np.nan
    recording = nl.read(gappy, bin_width=WIDTH)
    np.testing.assert_allclose(recording.observed(2), [[0, 0.3], [0.6, 1.5]])
    np.testing.assert_allclose(recording.observed(0), [[0, 1.5]])


def test_pynapples_counts_keep_their_epochs_and_their_labels():
    nap = pytest.importorskip("pynapple")
    rng = np.random.default_rng(2)
    trains = {name: nap.Ts(np.sort(rng.uniform(0, 10, 200))) for name in (3, 7)}
    group = nap.TsGroup(trains, nap.IntervalSet([1.003, 6], [3.003, 9]), metadata={"cell_type": ["E", "PV"]})
    frame = group.count(WIDTH)
    recording = nl.read(frame)
    assert recording.units == ("3", "7")
    np.testing.assert_allclose(recording.epochs, [[1.003, 3.003], [6, 9]])
    np.testing.assert_array_equal(np.hstack(counted(recording)), frame.values.T)
    assert [len(train) for train in nl.read(group[3].count(WIDTH)).spike_times] == [len(group[3])]


@pytest.mark.parametrize(
    ("source", "options", "words"),
    [
        (COUNTS, {}, "need bin_width"),
        (COUNTS, {"axes": "unit,time"}, "how wide"),
        (COUNTS, {"bin_width": 10}, "is in seconds"),
        (COUNTS, {"bin_width": 0}, "above 0"),
        (COUNTS[:, :20], {"bin_width": WIDTH}, "Name each axis"),
        (TRIALS, {"bin_width": WIDTH}, "Name each axis"),
        (TRIALS, {"bin_width": WIDTH, "axes": "unit,unit,time"}, "do not describe"),
        (COUNTS / WIDTH, {"bin_width": WIDTH}, "rates in Hz"),
        (COUNTS * 0.3, {"bin_width": WIDTH}, "not whole"),
        (COUNTS - 1, {"bin_width": WIDTH}, "negative"),
        (np.full((2, 100), 10**9 + np.arange(100)), {"bin_width": WIDTH}, "limit"),
        (np.where(TRIALS > 2, np.nan, TRIALS), {"bin_width": WIDTH, "axes": "trial,unit,time"}, "NaN may only pad"),
        (np.full((2, 100), np.nan), {"bin_width": WIDTH}, "all are NaN"),
        (labelled(WIDTH * np.arange(150)), {"bin_width": 0.005}, "apart"),
        (labelled(np.arange(150)), {}, "time_unit"),
        (labelled(WIDTH * np.arange(150)[::-1]), {}, "must rise"),
        ({"a": [0.1, 0.2]}, {"bin_width": WIDTH}, "Spike times need neither"),
        (TRIALS[:2], {"bin_width": WIDTH, "axes": "trial,unit,time", "epochs": [[0, 2], [5, 7]]}, "first bin to its"),
    ],
)
def test_what_is_no_counts_or_is_unclear_is_refused(source, options, words):
    with pytest.raises(nl.InputError, match=words):
        nl.read(source, **options)


def test_the_commands_read_counts(tmp_path, capsys):
    np.save(tmp_path / "counts.npy", TRIALS)
    assert main(["inspect", str(tmp_path / "counts.npy"), "--bin-width", "0.01", "--axes", "trial,unit,time"]) == 0
    assert f"3 unit(s), {TRIALS.sum():,} spikes" in capsys.readouterr().out


def test_many_trials_are_not_taken_for_one_that_fires_too_fast():
    recording = nl.read(np.tile(TRIALS, (20, 1, 1)), bin_width=WIDTH, axes="trial,unit,time")
    assert "time_unit" not in [note.code for note in recording.notes]
