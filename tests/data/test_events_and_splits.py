import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.recording.events import events_of
from neulvm_ppl.recording.splitting import split

STARTS = 2.0 * np.arange(30)
EPOCHS = np.column_stack([STARTS, STARTS + 1.5])
SPIKES = [np.arange(0.01, 60, 0.05)]


def trials(stimuli=(), conditions=None):
    return nl.Recording(["1"], SPIKES, epochs=EPOCHS, stimuli=stimuli, conditions=conditions)


def test_pulses_trains_and_waves_are_each_a_protocol():
    jitter = np.random.default_rng(0).uniform(0, 1e-4, 10)
    single = STARTS[:10] + 0.2 + jitter
    train = (STARTS[10:20, None] + 0.2 + 0.1 * np.arange(10)).ravel()
    wave = (STARTS[20:, None] + 0.2 + 0.01 * np.arange(100)).ravel()
    heights = np.tile(2 * np.sin(np.linspace(0.01, 3.13, 100)), 10)
    light = nl.Stimulus(
        "light",
        np.r_[single, train, wave],
        np.r_[single + 0.01 + jitter[::-1], train + 0.0025, wave + 0.01],
        np.r_[np.resize([1, -1], 10), np.full(100, 1.5), heights],
    )
    found = events_of(trials([light]), None, None, None)
    names = [f"light at {form}" for form in ("-1, 10 ms", "+1, 10 ms", "+1.5, 900 ms, 10 pulses", "+2, 1 s")]
    assert [(one.name, len(one.onsets)) for one in found] == list(zip(names, (5, 5, 10, 10), strict=True))
    np.testing.assert_allclose(found[3].onsets, STARTS[20:] + 0.2)
    np.testing.assert_allclose(found[3].pulses, [[0, 1]], atol=1e-9)


def test_pulses_of_many_sizes_are_pooled_by_their_sign_and_parted_by_their_condition():
    light = nl.Stimulus("light", STARTS + 0.5, STARTS + 0.6, np.linspace(-3, 3, 30))
    found = events_of(trials([light], ["dark", "drug"] * 15), "light", 0.1, 0.3)
    names = {f"light at {sign} values in {label}" for sign in ("negative", "positive") for label in ("dark", "drug")}
    assert {one.name for one in found} == names
    assert {(one.before, one.after) for one in found} == {(0.1, 0.3)}


def test_without_a_stimulus_the_trials_are_the_events_and_times_between_them_are_left_out():
    (found,) = events_of(trials(), None, None, None)
    assert (found.name, len(found.onsets), found.after) == ("trials", 30, 1.5)
    (licks,) = events_of(trials(), {"lick": [4.2, 1.7, 0.3]}, None, None)
    assert licks.onsets.tolist() == [0.3, 4.2]


@pytest.mark.parametrize(
    ("align", "words"), [(None, "repeated 5 times"), ("tone", "align takes"), ({"a": 99}, "no event")]
)
def test_events_that_are_not_there_are_refused(align, words):
    with pytest.raises(nl.InputError, match=words):
        events_of(nl.Recording(["1"], SPIKES), align, None, None)


@pytest.mark.parametrize(("hold_out", "seconds"), [("time", 9), ("trials", 9), ("b", 15), (["a", "c"], 30)])
def test_the_two_parts_share_out_every_spike(hold_out, seconds):
    whole = trials(conditions=list("abc") * 10)
    fitted, aside = split(whole, hold_out)
    assert (aside.duration, fitted.duration) == pytest.approx((seconds, 45 - seconds))
    both = np.sort(np.r_[fitted.spike_times[0], aside.spike_times[0]])
    np.testing.assert_array_equal(both, whole.spike_times[0])
    is_share = hold_out in ("time", "trials")
    assert set(aside.conditions) == (set("abc") if is_share else set(hold_out))
    assert set(fitted.conditions) == (set("abc") if is_share else set("abc") - set(hold_out))


def test_the_last_fifth_of_one_stretch_is_cut_between_two_bins():
    fitted, aside = split(nl.Recording(["1"], SPIKES, epochs=[[0, 33.33]]), "time")
    assert fitted.epochs.tolist() == [[0, pytest.approx(26.66)]] and aside.epochs[0, 1] == 33.33


@pytest.mark.parametrize(
    ("recording", "hold_out", "words"),
    [
        (trials(), "light", "these trials lack"),
        (trials(conditions="a"), ["a", "b"], "not 'b'"),
        (trials(conditions="a"), "a", "nothing to fit"),
        (trials(conditions="a"), [], "keeps nothing"),
        (trials(), 0.2, "takes 'time'"),
        (nl.Recording(["1"], SPIKES), "trials", "needs three trials"),
        (nl.Recording(["1"], SPIKES, epochs=[[0, 100]]), "time", "no spike lies"),
    ],
)
def test_what_cannot_be_held_out_is_refused(recording, hold_out, words):
    with pytest.raises(nl.InputError, match=words):
        split(recording, hold_out)
