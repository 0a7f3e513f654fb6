import tracemalloc

import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.grouping import regressors

pytestmark = pytest.mark.filterwarnings("error")
SECONDS = 40


def modulated(sizes, spread=0.8, last=1):
    """Poisson units of unequal rates. Those of each group share a rate that changes every 100 ms."""
    rng, trains = np.random.default_rng(0), []
    for size in sizes:
        course = np.exp(0.6 * rng.standard_normal(10 * SECONDS))
        for rate in 8 * np.exp(spread * rng.standard_normal(size)):
            factor = last if len(trains) == sum(sizes) - 1 else 1
            bins = np.repeat(np.arange(len(course)), rng.poisson(0.1 * factor * rate * course))
            trains.append(np.sort(bins + rng.random(len(bins))) / 10)
    return nl.Recording(range(len(trains)), trains, epochs=[0, SECONDS])


def sizes_of(grouping, sizes):
    """How many labels each true group got, and how many there are in all."""
    parts = np.split(np.array(grouping.labels), np.cumsum(sizes)[:-1])
    return [len(set(part)) for part in parts], len(set(grouping.labels))


@pytest.mark.parametrize("sizes", [[16], [10, 6], [8, 8, 8], [8, 8, 8, 8]])
def test_the_number_is_found_whatever_the_rates(sizes):
    found = nl.group_units(modulated(sizes), method="held-out")
    assert sizes_of(found, sizes) == ([1] * len(sizes), len(sizes))
    assert np.argmax(found.gains) == len(sizes) - 1


def test_units_that_recover_differently_are_parted():
    rng = np.random.default_rng(0)
    trains = [np.cumsum(rng.gamma(shape, 0.1 / shape, 300)) for shape in [1] * 4 + [5] * 4]
    assert sizes_of(nl.group_units(nl.Recording(range(8), trains, epochs=[0, 25]), method="held-out"), [4, 4]) == (
        [1, 1],
        2,
    )


def test_a_given_number_is_not_spent_on_one_fast_unit():
    recording = modulated([10, 10], spread=0.2, last=8)
    assert nl.group_units(recording, 2).labels.count("P2") == 1
    assert sizes_of(nl.group_units(recording, 2, method="held-out"), [10, 10]) == ([1, 1], 2)


def test_gaps_and_pieces_of_a_long_recording_are_not_silence(monkeypatch):
    monkeypatch.setattr("neulvm_ppl.grouping.regressors._MOST_CELLS", 16 * 3000)
    monkeypatch.setattr("neulvm_ppl.grouping.regressors._LEAST_PIECES", 1)
    whole = modulated([8, 8], spread=0.3)
    spans = [[0, 40]] * 15 + [[0, 25]]
    with np.errstate(all="raise", under="ignore"):
        recording = nl.Recording(whole.units, whole.spike_times, epochs=[[0, 12], [14, 40]], unit_intervals=spans)
        assert sizes_of(nl.group_units(recording, method="held-out"), [8, 8]) == ([1, 1], 2)


def test_very_many_units_leave_enough_time_to_see_slow_activity(monkeypatch):
    monkeypatch.setattr("neulvm_ppl.grouping.regressors._MOST_CELLS", 1)
    rng, seconds = np.random.default_rng(0), np.arange(180)
    rates = np.repeat(rng.choice([1, 9], (3, len(seconds))), 20, axis=0)
    starts = [np.repeat(seconds, rng.poisson(rate)) for rate in rates]
    recording = nl.Recording(range(60), [np.sort(start + rng.random(len(start))) for start in starts])
    assert sizes_of(nl.group_units(recording, method="held-out"), [20] * 3) == ([1, 1, 1], 3)


@pytest.mark.parametrize(
    "trains", [[[0.001]] * 6, [[0.1, 0.2]] * 3, [[0.5]] * 4 + [[]], [[0.001 * k] for k in range(9)]]
)
def test_next_to_no_spikes_make_one_group(trains):
    assert set(nl.group_units(nl.Recording(range(len(trains)), trains), method="held-out").labels) == {"P1"}


def test_init_chooses_by_held_out_spikes_unless_told_otherwise(tmp_path):
    rng = np.random.default_rng(0)
    recording = nl.Recording(
        range(6), [np.sort(rng.choice(10_000, count, replace=False)) / 500 for count in [100] * 5 + [1000]]
    )
    assert nl.init(recording, tmp_path / "a.toml").network.names == ("P1",)
    assert nl.init(recording, tmp_path / "b.toml", method="k-means").network.names == ("P1", "P2")
    with pytest.raises(nl.InputError, match="one of k-means, held-out"):
        nl.init(recording, tmp_path / "c.toml", method="best")


def test_the_regressors_take_a_few_copies_of_the_binned_spikes():
    rng = np.random.default_rng(0)
    recording = nl.Recording(range(1500), rng.uniform(0, 50, (1500, 50)))
    moments = regressors.moments_of(recording, np.arange(1500), rng)
    tracemalloc.start()
    regressors.regressors_of(moments, [moments.fold >= 0], rng)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 8 * moments.excess.size
