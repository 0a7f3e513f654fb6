import warnings

import numpy as np
import pandas as pd
import pytest

import neulvm_ppl as nl

TRAINS = {"a": [0.5, 1.5, 2.5, 3.5], "b": [0.25, 2.75]}
TRIALS = pd.DataFrame({"start": [2, 0, 1, 3], "stop": [3, 1, 2, 4], "Condition": ["light", "dark", "dark", None]})


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.DataWarning)
        return nl.read(*arguments, **options)


def codes(recording):
    return [note.code for note in recording.notes]


def test_the_table_of_epochs_gives_the_conditions(tmp_path):
    TRIALS.assign(drug=[1, 0, 0, 1]).to_csv(tmp_path / "trials.csv", index=False)
    for epochs in (TRIALS, tmp_path / "trials.csv"):
        assert nl.read(TRAINS, epochs=epochs).conditions == ("dark", "dark", "light", "none")
    assert nl.read(TRAINS, epochs=tmp_path / "trials.csv", conditions="drug").conditions == ("0", "0", "1", "1")
    assert nl.read(TRAINS, epochs=[[2, 3], [0, 1]], conditions=["late", "early"], stop=2.8, units="a").conditions == (
        "early",
        "late",
    )


def test_conditions_follow_a_selection_and_a_round_trip():
    recording = nl.read(TRAINS, epochs=TRIALS)
    part = recording.select(epochs=[[1.2, 1.4], [1.6, 2.6]])
    assert part.epochs.tolist() == [[1.2, 1.4], [1.6, 2], [2, 2.6]]
    assert part.conditions == ("dark", "dark", "light")
    assert quietly(recording, epochs=[[2, 4]]).conditions == ("light", "none")
    assert nl.Recording.from_dataset(part.to_dataset()).conditions == part.conditions
    assert recording.summary()["conditions"] == {"dark": 2, "light": 1, "none": 1}


@pytest.mark.parametrize("restarting", [False, True])
def test_a_column_beside_the_spikes_gives_the_conditions(restarting):
    trial = np.array([2, 1, 3, 1, 2, 3])
    time = np.array([100.5, 200.5, 300.5, 400.5, 500.5, 600.5]) + 1000 * (trial - 1) * (not restarting)
    table = pd.DataFrame({"unit": [1, 1, 1, 2, 2, 2], "time_ms": time, "trial": trial})
    table["condition"] = np.where(trial == 2, "light", "dark")
    assert quietly(table, epochs=[[0, 1], [1, 2], [2, 3]]).conditions == ("dark", "light", "dark")

    table.loc[0, "condition"] = "dark"
    mixed = quietly(table, epochs=[[0, 1], [1, 2], [2, 3]])
    assert mixed.conditions is None
    assert "mixed_conditions" in codes(mixed)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"epochs": TRIALS, "conditions": "drug"}, "has the columns 'start', 'stop', 'Condition'"),
        ({"conditions": "drug"}, "give epochs="),
        ({"epochs": TRIALS, "conditions": ["dark"]}, r"1 label\(s\) for 4 epoch"),
    ],
)
def test_conditions_that_do_not_suit_the_epochs_are_refused(options, words):
    with pytest.raises(nl.InputError, match=words) as caught:
        nl.read(TRAINS, **options)
    assert caught.value.code == "conditions"


def test_sessions_follow_each_other_with_units_of_their_own():
    first = nl.read(TRAINS, populations=["E", "I"], stop=4, stimuli=nl.Stimulus("light", [1, 28], [2, 29], [2, 5]))
    second = quietly({"a": [100.5]}, populations=["E"], epochs=[[100, 102]], stimuli=nl.Stimulus("light", 101, 102, 3))
    with pytest.warns(nl.DataWarning, match="moved day2 by -76 s"):
        both = nl.read({"day1": first, "day2": second}, sessions=True)
    assert both.units == ("day1/a", "day1/b", "day2/a")
    assert both.populations == ("E", "I", "E")
    assert both.conditions == ("day1", "day2")
    assert both.spike_times[2].tolist() == [24.5]
    assert [both.observed(k).tolist() for k in range(3)] == [[[0, 4]], [[0, 4]], [[24, 26]]]
    # The first day's late pulse does not reach into the second day.
    (light,) = both.stimuli
    assert (light.start.tolist(), light.amplitude.tolist()) == ([1, 25], [2, 3])


def test_options_apply_to_each_session_and_names_to_the_whole(tmp_path):
    files = [tmp_path / "monday.csv", tmp_path / "friday.csv"]
    for file in files:
        file.write_text("unit,kind,time_ms\n1,E,100.5\n1,E,1500.5\n2,I,700.5\n")
    both = quietly(files, sessions=True, populations="kind", stop=1, units=["monday/2", "friday/1"])
    assert (both.units, both.populations, both.duration) == (("monday/2", "friday/1"), ("I", "E"), 2)
    assert "same_unit_names" not in codes(both)
    labels = {"monday/1": "A", "monday/2": "B", "friday/1": "B", "friday/2": "A"}
    assert quietly(files, sessions=True, populations=labels).populations == ("A", "B", "B", "A")


def test_sessions_that_do_not_go_together_are_refused(tmp_path):
    running = nl.read(TRAINS, covariates={"speed": (np.arange(0, 4, 0.1), np.arange(40))})
    with pytest.raises(nl.InputError, match="'session2' lacks the covariate 'speed'"):
        nl.read([running, TRAINS], sessions=True)
    with pytest.raises(nl.InputError, match="In the session 'gone'"):
        nl.read([tmp_path / "gone.csv"], sessions=True)
    with pytest.raises(nl.InputError, match="needs a list of sources"):
        nl.read(running, sessions=True)
