"""Tables of stimuli and trials: every column counts, and a table on another clock is refused."""

import numpy as np
import pandas as pd
import pytest

import neulvm_ppl as nl
from tests.data.outcomes import codes, refusal, words

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")

RNG = np.random.default_rng(0)
TRAINS = {name: np.sort(RNG.uniform(0, 60, 150)) for name in "abc"}
IN_MS = {name: 1000 * train for name, train in TRAINS.items()}
TRIALS = [[0, 10], [20, 30], [40, 50]]
ONSETS = np.arange(0.5, 60, 2)


@pytest.fixture
def save(tmp_path):
    def save(*lines, name="light.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / name

    return save


def pulses(recording):
    return {
        one.name: np.column_stack([one.start, one.stop, one.amplitude]).round(6).tolist() for one in recording.stimuli
    }


def lit(stimuli, **options):
    return pulses(nl.read(TRAINS, stimuli=stimuli, **options))


@pytest.mark.parametrize(
    "header", ["amplitude (mW)", "Power", "level", "laser_mW", "power_in_mW", "Light intensity [%]"]
)
def test_an_amplitude_is_found_under_its_many_names(save, header):
    assert lit(save(f"start,stop,{header}", "1,2,2.5", "3,4,4")) == {"light": [[1, 2, 2.5], [3, 4, 4]]}


@pytest.mark.parametrize(
    ("header", "scale"), [("population,amplitude (mV)", 1), ("target,power", 1), ("cell_type,amplitude (V)", 1e-3)]
)
def test_a_voltage_drives_its_target_directly(save, header, scale):
    path = save(f"start,stop,{header}", f"1,2,E,{2 * scale}", f"3,4,I,{-5 * scale}")
    assert lit(path) == {"E": [[1, 2, 2]], "I": [[3, 4, -5]]}


def test_any_other_amplitude_gets_a_gain_on_its_target_alone(save):
    path = save("start,stop,target,power (mW)", "1,2,E,2", "3,4,I,5")
    recording = nl.Recording.from_dataset(nl.read(TRAINS, populations=list("EEI"), stimuli=path).to_dataset())
    gains = nl.bin_recording(recording, nl.load_network("excitatory-inhibitory")).network.gains
    assert [(gain.stimulus, gain.target) for gain in gains] == [("light on E", ("E",)), ("light on I", ("I",))]
    with pytest.raises(nl.InputError, match="aimed at 'E'"):
        nl.bin_recording(recording, nl.load_network("single-population"))


@pytest.mark.parametrize(
    "column", [("dose", 1, 2), ("colour", "blue", "red"), ("frequency", 5, 20), ("animal", "a", "b")]
)
def test_a_column_in_which_pulses_differ_is_never_dropped(save, column):
    name, first, second = column
    assert repr(name) in refusal("stimuli", TRAINS, stimuli=save(f"start,stop,{name}", f"1,2,{first}", f"3,4,{second}"))


def test_columns_that_change_nothing_are_passed_over_or_named(save):
    path = save("id,start,stop,name,shape,notes", "1,1,2,a,square,ok", "2,3,4,b,cosine,late", "3,5,6,a,square,")
    recording = nl.read(TRAINS, stimuli=path)
    assert pulses(recording) == {"a": [[1, 2, 1], [5, 6, 1]], "b": [[3, 4, 1]]}
    assert "'shape' of the stimuli, so each row is one steady pulse" in words(recording, "ignored")


def test_repetitions_never_pile_up(save):
    assert len(lit(save("repetition,start,stop", "1,1,2", "2,21,22"))["light"]) == 2
    assert "'repetition'" in refusal("stimuli", TRAINS, stimuli=save("repetition,start,stop", "1,1,2", "2,1,2"))


def test_control_rows_give_no_light(save):
    assert lit(save("start,stop,laser_on", "1,2,FALSE", "3,4,TRUE")) == {"light": [[3, 4, 1]]}


@pytest.mark.parametrize(
    "lines",
    [
        ("start,stop,pulse_width (ms),frequency (Hz)", "5,5.7,10,4"),
        ("start,duration,pulse_length_ms,period_ms", "5,0.75,10,250"),
        ("start,duration,freq,n_pulses", "5,0.01,4,3"),
        ("onset (ms),pulse width,period,n_pulses", "5000,10,250,3"),
    ],
)
def test_a_row_may_be_a_train(save, lines):
    assert lit(save(*lines)) == {"light": [[5, 5.01, 1], [5.25, 5.26, 1], [5.5, 5.51, 1]]}


@pytest.mark.parametrize(
    ("lines", "code", "cause"),
    [
        (("start,stop,pulse_width,frequency", "5,6,10,4"), "time_unit", "pulse_width (ms)"),
        (("start,stop,pulse_width", "5,6,0.01"), "stimuli", "frequency or period"),
        (("start,pulse_width,frequency", "5,0.01,4"), "stimuli", "how long they last"),
        (("start,stop,duration", "5,6,0.01"), "stimuli", "not the time from start to stop"),
        (("start,stop,pulse_width,period", "1,50,1e-8,1e-7"), "too_large", "the limit"),
        (("start,stop,power,current", "1,2,1,2", "3,4,2,5"), "stimuli", "could each be the amplitude"),
        (("start,stop,name", "1,2,light", "3,4,Light"), "stimuli", "both 'light' and 'Light'"),
    ],
)
def test_unclear_rows_are_refused(save, lines, code, cause):
    assert cause in refusal(code, TRAINS, stimuli=save(*lines))


@pytest.mark.parametrize(
    "rows", [("1,1,2", "2,1,2", "3,1,2"), ("2,1,2", "0,1,2", "1,1,2"), ("1,1,2", "2,21,22", "3,41,42")]
)
def test_pulses_go_into_their_trials(save, rows):
    assert sorted(lit(save("trial,start,stop", *rows), epochs=TRIALS)["light"]) == [[1, 2, 1], [21, 22, 1], [41, 42, 1]]


def test_trials_are_matched_by_their_labels(save):
    trials = save("trial,start,stop", "7,40,50", "5,0,10", "6,20,30", name="trials.csv")
    assert lit(save("trial,start,stop", "7,1,2"), epochs=trials) == {"light": [[41, 42, 1]]}
    spikes = pd.DataFrame({"unit": 1, "trial": [5, 5, 6, 7], "time": [0.25, 0.75, 0.5, 0.125]})
    assert nl.read(spikes, epochs=trials).spike_times[0].tolist() == [0.25, 0.75, 20.5, 40.125]


def test_trials_that_cannot_be_placed_are_refused(save):
    assert "Give epochs=" in refusal("trials", TRAINS, stimuli=save("trial,start,stop", "1,1,2", "2,1.5,2", "3,2,3"))
    assert "from 0 or 1" in refusal("trials", TRAINS, stimuli=save("trial,start,stop", "2,1,2"), epochs=TRIALS)
    in_ms = save("trial,start,stop", "1,500,600", "2,500,600", "3,500,600")
    assert "In ms" in refusal("time_unit", TRAINS, stimuli=in_ms, epochs=TRIALS)


@pytest.mark.parametrize("labels", [("session", "day1", "day2"), ("file", "Day1.csv", "Day2.csv"), ("day", 1, 2)])
def test_each_session_gets_its_own_rows(save, labels):
    column, first, second = labels
    options = {
        "stimuli": save(f"{column},start,stop", f"{first},1,2", f"{second},31,32"),
        "epochs": save(f"{column},start,stop", f"{first},0,40", f"{second},20,60", name="trials.csv"),
    }
    both = nl.read({"day1": TRAINS, "day2": TRAINS}, sessions=True, **options)
    assert both.epochs.tolist() == [[0, 40], [60, 100]] and pulses(both) == {"light": [[1, 2, 1], [71, 72, 1]]}
    assert "'monday', 'friday'" in refusal("sessions", {"monday": TRAINS, "friday": TRAINS}, sessions=True, **options)


def test_a_column_parts_the_spikes_into_sessions(save):
    rows = [f"{unit},{time},{day}" for day in ("a", "b") for unit in "xy" for time in (0.5, 1.25, 2.5)]
    path, light = save("unit,time,session", *rows, name="spikes.csv"), save("session,start,stop", "b,1,2")
    for source, sessions in [(path, False), (path, True), ([path], True)]:
        both = nl.read(source, sessions=sessions, stimuli=light, stop=3)
        assert (both.units, both.conditions) == (("a/x", "a/y", "b/x", "b/y"), ("a", "b"))
        assert both.spike_times[2].tolist() == [23.5, 24.25, 25.5] and pulses(both) == {"light": [[24, 25, 1]]}
    assert "both 'B' and 'b'" in refusal("sessions", save("unit,time,session", *rows, "x,3.5,B", name="spikes.csv"))


def tables(scale, shift=0.0, onsets=ONSETS):
    times = np.arange(0, 60, 0.1)
    return {
        "stimuli": pd.DataFrame({"start": scale * (onsets + shift), "stop": scale * (onsets + shift + 0.02)}),
        "epochs": pd.DataFrame({"start": scale * (onsets + shift), "stop": scale * (onsets + shift + 1)}),
        "covariates": pd.DataFrame({"time": scale * (times + shift), "speed": np.sin(times)}),
    }


@pytest.mark.parametrize("option", ["stimuli", "epochs", "covariates"])
class TestClocks:
    @pytest.mark.parametrize(("scale", "unit"), [(1e3, "ms"), (1e6, "us")])
    def test_another_unit_is_named(self, option, scale, unit):
        assert f"In {unit} it would" in refusal("time_unit", TRAINS, **{option: tables(scale)[option]})
        assert f"In {unit} it would" in refusal("time_unit", TRAINS, stop=10, **{option: tables(scale)[option]})

    def test_a_few_rows_in_ms_are_refused_too(self, option):
        refusal("time_unit", TRAINS, **{option: tables(1e3, onsets=np.array([0.0, 2, 4]))[option]})

    @pytest.mark.parametrize("shift", [12, -20, 59])
    def test_an_offset_is_named(self, option, shift):
        assert "shift" in refusal("other_clock", TRAINS, **{option: tables(1, shift)[option]})

    @pytest.mark.parametrize("scale", [1, 1000])
    def test_the_time_unit_of_the_spikes_holds_unless_a_table_fits_in_seconds(self, option, scale):
        found = nl.read(IN_MS, time_unit="ms", **{option: tables(scale)[option]})
        wanted = nl.read(TRAINS, **{option: tables(1)[option]})
        np.testing.assert_allclose(found.epochs, wanted.epochs)
        assert pulses(found) == pulses(wanted) and ("time_unit" in codes(found)) == (scale == 1)

    def test_a_table_may_describe_more_than_a_part_of_the_recording(self, option):
        part = nl.read(TRAINS, start=20, stop=30)
        assert nl.read(part, **{option: tables(1)[option].rename(columns=lambda name: f"{name} (s)")}).duration >= 5


def test_trials_in_ms_are_refused_for_spikes_that_restart_in_each():
    spikes = pd.DataFrame({"unit": 1, "trial": np.arange(150) % 3, "time": TRAINS["a"] / 6})
    assert "In ms" in refusal("time_unit", spikes, epochs=1000 * np.array(TRIALS))


def test_a_last_few_trials_without_data_are_refused():
    trials = np.column_stack([np.arange(0, 90, 10), np.arange(5, 90, 10)])
    assert "3 of the 9 epochs" in refusal("other_clock", TRAINS, epochs=trials)
    assert nl.read(TRAINS, epochs=trials, stop=60).duration == 30


def test_durations_in_ms_are_refused_unless_they_say_their_unit():
    table = pd.DataFrame({"start": ONSETS, "duration": 20})
    assert "'duration (ms)'" in refusal("time_unit", TRAINS, stimuli=table)
    for option in ("stimuli", "epochs"):
        assert "'duration (ms)'" in refusal("time_unit", TRAINS, **{option: table.assign(duration=500)})
    assert lit(table.rename(columns={"duration": "duration (ms)"}))["stimulus"][0] == [0.5, 0.52, 1]
    assert lit(table.rename(columns={"duration": "duration (s)"}))["stimulus"][0] == [0.5, 20.5, 1]


def test_a_column_of_the_trials_gives_events_or_pulses(save):
    trials = save(
        "start,stop,cue_time,go (ms),laser_on,laser_off,drug", "0,10,1,500,2,3,0", "20,30,,600,22,24,1",
        "40,50,43,NaN,,,1", name="trials.csv",
    )  # fmt: skip
    assert lit(["cue_time", "go (ms)", "laser_on"], epochs=trials) == {
        "cue_time": [[1, 1.01, 1], [43, 43.01, 1]],
        "go (ms)": [[0.5, 0.51, 1], [20.6, 20.61, 1]],
        "laser_on": [[2, 3, 1], [22, 24, 1]],
    }
    assert "holds no times" in refusal("stimuli", TRAINS, epochs=trials, stimuli="drug")
    assert "'cue_time'" in refusal("missing_file", TRAINS, epochs=trials, stimuli="cue")


def test_conditions_that_look_alike_are_asked_about_and_unused_ones_named():
    trials = pd.DataFrame({"start": [0, 10, 20, 30], "stop": [10, 20, 30, 40]})
    alike = trials.assign(condition=["control", "drug", "control", "Drug"])
    assert "both 'drug' and 'Drug'" in refusal("conditions", TRAINS, epochs=alike)
    assert len(set(nl.read(TRAINS, epochs=trials.assign(condition=["CS+", "CS-"] * 2)).conditions)) == 2
    assert "'dose'" in words(nl.read(TRAINS, epochs=trials.assign(dose=[0, 5] * 2)), "ignored")
