"""Continuous covariates: each source gives the same samples, and they reach the model's bins."""

import warnings
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

import neulvm_ppl as nl

TIMES, SPEED = np.arange(0, 2.01, 0.5), np.array([0.0, 1.5, 4.0, 2.0, 1.0])
SPIKES = nl.Recording(["a"], [[0.1, 0.7, 1.9]], epochs=[[0, 2]])


def text_file(folder, text):
    (folder / "run.csv").write_text(text)
    return folder / "run.csv"


def nwb_file(folder):
    pynwb = pytest.importorskip("pynwb")
    file = pynwb.NWBFile("a run", "run", datetime(2020, 1, 1, tzinfo=UTC))
    file.add_unit(spike_times=SPIKES.spike_times[0])
    file.add_acquisition(pynwb.TimeSeries(name="speed", data=10 * SPEED, conversion=0.1, unit="m/s", rate=2.0))
    file.add_acquisition(pynwb.TimeSeries(name="place", data=np.c_[SPEED, -SPEED], unit="m", timestamps=TIMES))
    with pynwb.NWBHDF5IO(folder / "run.nwb", "w") as io:
        io.write(file)
    return folder / "run.nwb"


SOURCES = {
    "arrays": lambda _: {"speed": (TIMES, SPEED)},
    "columns": lambda _: {"time": TIMES, "speed": SPEED},
    "frame": lambda _: pd.DataFrame({"speed": SPEED, "time_ms": 1000 * TIMES}),
    "series": lambda _: pd.Series(SPEED, TIMES, name="speed"),
    "pynapple": lambda _: {"speed": pytest.importorskip("pynapple").Tsd(TIMES, SPEED)},
    "file": lambda folder: text_file(folder, "time,speed\n0,0\n0.5,1.5\n1,4\n1.5,2\n2,1\n"),
    "european": lambda folder: [text_file(folder, "t;speed\n0;0\n0,5;1,5\n1;4\n1,5;2\n2;1\n")],
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_covariate(kind, tmp_path):
    recording = nl.Recording.from_dataset(nl.read(SPIKES, covariates=SOURCES[kind](tmp_path)).to_dataset())
    (speed,) = recording.stimuli
    assert speed.name == "speed" and speed.is_covariate and recording.summary()["covariates"] == {"speed": 5}
    np.testing.assert_allclose(speed.amplitude, SPEED)
    np.testing.assert_allclose(speed.start[1:], TIMES[1:] - 0.25)


def test_time_series_of_an_nwb_file_are_found_by_name(tmp_path):
    found = nl.read(path := nwb_file(tmp_path), covariates=["speed", "place"]).stimuli
    assert [one.name for one in found] == ["speed", "place_0", "place_1"]
    np.testing.assert_allclose([one.amplitude for one in found], [SPEED, SPEED, -SPEED])
    with pytest.raises(nl.InputError, match=r"one of the time series .*speed"):
        nl.read(path, covariates="sped")


def test_covariates_and_stimuli_replace_only_their_own_kind():
    both = nl.read(nl.read(SPIKES, stimuli={"tone": [[0, 1]]}), covariates={"speed": (TIMES, SPEED)})
    assert [one.name for one in nl.read(both, stimuli={"light": [[0, 1]]}).stimuli] == ["speed", "light"]


def test_a_files_missing_samples_and_its_columns_of_words_are_skipped(tmp_path):
    path = text_file(tmp_path, "time;speed;remark\n0;0,5;ok\n0,5;NaN;lost\n1;;\n1,5;2;ok\n2;1;ok\n")
    with pytest.warns(nl.DataWarning, match="Ignored the covariate 'remark'"):
        (speed,) = nl.read(SPIKES, covariates=path).stimuli
    assert speed.amplitude.tolist() == [0.5, 2, 1]


def test_missing_samples_are_noted():
    times = np.arange(0, 2, 0.01)
    with pytest.warns(nl.DataWarning, match="has samples for 50% of the observed time"):
        nl.read(SPIKES, covariates={"speed": (times, np.where(times < 1, 1, np.nan))})


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"speed": (TIMES + 100, SPEED)}, "Check its clock"),
        ({"speed": (TIMES[::-1], SPEED)}, "Sort its samples"),
        ({"speed": (TIMES, SPEED[1:])}, "for each time"),
        ({"speed": (TIMES, np.nan * SPEED)}, "holds a number"),
        ({"speed": (TIMES, list("abcde"))}, "must be numbers"),
        ({"speed": SPEED}, "Give covariates= as"),
        ({"time": TIMES}, "0 columns"),
        (pd.DataFrame({"speed": SPEED}), "needs a header with time"),
        (pd.Series(SPEED, TIMES), "needs a name"),
        ("absent.csv", "There is no file"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(nl.InputError, match=message):
        nl.read(SPIKES, covariates=source)


def test_the_bins_get_the_covariate_its_bumps_and_the_pieces_of_a_time_course():
    recording = nl.read(
        SPIKES, covariates={"speed": (TIMES, SPEED), "x": (TIMES, SPEED)}, stimuli={"click": [[1, 1.001]]}
    )
    network = nl.Network(
        populations=[nl.Population(name="E", size=10)],
        gains=[nl.Gain(stimulus="click", target="E", time_course=[0.008, 0.02, 0.1])],
        tunings=[nl.Tuning(covariate="x", low=0, high=2, bumps=3)],
        scheme="euler",
    )
    binned = nl.bin_recording(recording, network)
    timeline = binned.observations.timeline
    early, late, speed = timeline.stimulus[binned.inside].T
    assert binned.network.stimulus_names == ("click@8..20ms", "click@20..100ms", "speed")
    assert binned.network.gains[-1].weight.prior == "normal(0, 2.3)"  # 3 mV over the speed's sd
    assert (np.flatnonzero(early > 0.5).tolist(), np.flatnonzero(late > 0.5).tolist()) == (
        [252, 253, 254],
        [*range(255, 275)],
    )
    np.testing.assert_allclose(speed[[0, 125, 250, 499]], SPEED[[0, 1, 2, 4]] - 2, atol=1e-5)
    assert timeline.tuning[binned.inside][[0, 250, 499]].argmax(1).tolist() == [0, 2, 1]
    with pytest.raises(nl.InputError, match="has a tuning to 'x'"):
        nl.bin_recording(SPIKES, network)


FRAMES = np.arange(61)


def covariates(source, **options):
    with warnings.catch_warnings(action="ignore"):
        return {one.name: one for one in nl.read(SPIKES, covariates=source, **options).stimuli}


@pytest.mark.parametrize("counter", ["frame", "Unnamed: 0", "sample_index", "camera_time"])
def test_a_column_that_counts_the_samples_is_no_covariate(counter):
    assert list(covariates({"time": FRAMES / 30, "distance": FRAMES, counter: FRAMES})) == ["distance"]


def test_a_repeated_time_is_left_out_but_a_clock_that_restarts_is_refused():
    with pytest.warns(nl.DataWarning, match="Left out 1 sample"):
        (x,) = nl.read(SPIKES, covariates={"x": (np.where(FRAMES == 9, 8, FRAMES) / 30, FRAMES)}).stimuli
    assert x.amplitude.tolist() == np.delete(FRAMES, 9).tolist()
    with pytest.raises(nl.InputError, match="on one clock"):
        covariates({"x": (FRAMES % 31 / 15, FRAMES)})


def test_a_covariate_must_cover_the_observed_time():
    half = {"x": (FRAMES / 60, FRAMES)}
    with pytest.raises(nl.InputError, match="only 51% of the observed time"):
        covariates(half)
    assert list(covariates(half, stop=1)) == ["x"]


@pytest.mark.parametrize("animals", [[], ["individuals,a,a,a"]])
def test_deeplabcuts_headers_and_frames(tmp_path, animals):
    rows = [f"{k},{k}.5,7,{0.1 if k == 5 else 0.99}" for k in FRAMES]
    headers = ["scorer,net,net,net", *animals, "bodyparts,nose,nose,nose", "coords,x,y,likelihood"]
    titled = text_file(tmp_path, "\n".join(["Mouse 3", "", *headers, *rows]).replace(",", "; "))
    assert [name[-6:] for name in covariates(titled, frame_rate=30)] == ["nose_x", "nose_y"]
    path = text_file(tmp_path, "\n".join([*headers, *rows]))
    with pytest.raises(nl.InputError, match="frame_rate="):
        covariates(path)
    for source in (path, pd.read_csv(path, header=list(range(len(headers))), index_col=0)):
        x, y = covariates(source, frame_rate=30).values()
        assert (x.name, y.name) == tuple("a_" * len(animals) + name for name in ("nose_x", "nose_y"))
        assert x.amplitude.tolist() == (np.delete(FRAMES, 5) + 0.5).tolist() and x.start[1] == pytest.approx(1 / 60)


@pytest.mark.parametrize(
    ("name", "values", "options", "period"),
    [
        ("heading", FRAMES * 0.3 % (2 * np.pi) - np.pi, {}, 2 * np.pi),
        ("yaw (deg)", FRAMES * 17 % 360, {}, 360),
        ("x", FRAMES * 7 % 360, {}, 360),
        ("x", FRAMES * 7 % 360, {"circular": {"x": None}}, None),
        ("x", FRAMES * 7 % 200, {"circular": {"x": 200}}, 200),
        ("x", FRAMES * 70 % 360, {"circular": "x"}, 360),
        ("x", FRAMES * 6, {}, None),
        ("gaze (deg)", 3 * np.sin(FRAMES * 2), {}, None),
        ("angle (rad)", FRAMES * 0.5, {}, None),
    ],
)
def test_angles_are_told_from_other_covariates(name, values, options, period):
    assert covariates({name: (FRAMES / 30, values)}, **options)[name].period == period
