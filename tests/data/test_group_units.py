import io

import numpy as np
import pytest
from matplotlib.text import Text

from neulvm_ppl import recording_of, simulate
from neulvm_ppl.errors import DataWarning, InputError
from neulvm_ppl.grouping import distances
from neulvm_ppl.grouping.groups import group_units
from neulvm_ppl.plots import grouping as plot_grouping
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.runtime import bars

TRUTH = {frozenset("012"), frozenset("345"), frozenset("678")}


def alternating(seed, duration=10.0):
    """Gamma trains: two groups of three trade 6 and 19 Hz about every 9 s, and a third stays at 25 Hz."""
    rng = np.random.default_rng(seed)
    grid = np.arange(0, duration, 0.01)
    state = np.cumsum(rng.random(len(grid)) < 0.01 / 9) % 2
    rates = [np.where(state, 6, 19), np.where(state, 19, 6), np.full(len(grid), 25)]
    trains = []
    for rate in np.repeat(rates, 3, axis=0):
        clock = np.cumsum(rate) * 0.01
        events = np.cumsum(rng.gamma(4, 1 / 4, int(2 * clock[-1])))
        trains.append(np.interp(events[events < clock[-1]], clock, grid))
    return Recording(range(9), trains, epochs=[0, duration])


def partition(recording):
    units = np.array(recording.units)
    return {frozenset(units[np.array(recording.populations) == label]) for label in recording.populations}


@pytest.mark.parametrize("seed", range(3))
def test_recovers_the_winner_take_all_populations(seed):
    recording = recording_of(simulate("winner-take-all", duration=10, level="micro", seed=seed))
    found = group_units(recording.with_populations(None), 3)
    assert partition(found.recording) == partition(recording)
    assert found.labels[-1] == "P3"


def test_chooses_the_number_of_groups():
    assert partition(group_units(alternating(0, 60)).recording) == TRUTH
    rng = np.random.default_rng(0)
    assert set(group_units(Recording(range(12), rng.uniform(0, 60, (12, 600)))).labels) == {"P1"}


def test_distance_is_van_rossums(monkeypatch):
    recording, tau = alternating(0, 100).select(units=[0, 3]), 0.2
    a, b = recording.spike_times

    def overlap(x, y):
        return np.exp(-np.abs(x[:, None] - y) / tau).sum() / (2 * tau)

    exact = np.sqrt((overlap(a, a) + overlap(b, b) - 2 * overlap(a, b)) / 100)
    whole = group_units(recording, 1, tau=tau).distances
    assert whole[0, 1] == pytest.approx(exact, rel=0.02)
    monkeypatch.setattr(distances, "_CELLS_PER_CHUNK", 1)
    np.testing.assert_allclose(group_units(recording, 1, tau=tau).distances, whole)


def test_cell_types_are_split_but_never_mixed():
    recording = alternating(1).with_populations(list("EEEEEEIII"))
    assert group_units(recording).labels == recording.populations
    found = group_units(recording, 3)
    assert (partition(found.recording), set(found.labels)) == (TRUTH, {"E1", "E2", "I"})
    with pytest.raises(InputError, match="2 cell types"):
        group_units(recording, 1)


def test_unobserved_time_is_not_silence():
    full = alternating(2, 60)
    intervals = [[0, 60]] * 8 + [[0, 15]]
    partial = Recording(full.units, full.spike_times, epochs=[[0, 30], [35, 60]], unit_intervals=intervals)
    assert partition(group_units(partial, 3).recording) == TRUTH
    apart = Recording("ab", [[0.5], [1.5]], epochs=[0, 2], unit_intervals=[[0, 1], [1, 2]])
    with pytest.warns(DataWarning, match="never observed together"):
        assert np.isfinite(group_units(apart, 2).distances).all()


def test_silent_units_join_the_quietest_group():
    full = alternating(3)
    found = group_units(Recording([*full.units, "silent"], [*full.spike_times, []]), 3)
    assert found.labels[-1] == "P1"
    assert partition(found.recording.select(units=full.units)) == TRUTH


def test_normalizing_groups_by_time_course():
    rng = np.random.default_rng(0)
    trains = [rng.uniform(start, start + 20, count) for start in (0, 20) for count in (60, 80, 1500)]
    found = group_units(Recording(range(6), trains), 2, normalize=True)
    assert partition(found.recording) == {frozenset("012"), frozenset("345")}


@pytest.mark.parametrize(
    "options", [{"n_populations": 10}, {"n_populations": 0}, {"n_populations": 2.5}, {"tau": 0}, {"seed": -1}]
)
def test_refusals(options):
    with pytest.raises(InputError):
        group_units(alternating(0), **options)


def test_plot_keeps_names_as_text():
    recording = Recording([r"$\bad$", "silent"], [[0.5], []], [r"$\worse$", "I"], epochs=[[0, 1], [2, 3]])
    figure = plot_grouping(group_units(recording))
    figure.savefig(io.BytesIO(), format="png", dpi=40)  # as TeX, the names would make this fail
    shown = " ".join(text.get_text() for text in figure.findobj(Text))
    assert r"\$\worse\$" in shown


@pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")
def test_many_units_group_as_few_do(monkeypatch):
    monkeypatch.setattr(distances, "_ROWS_PER_BLOCK", 7)
    parts = alternating(0, 30)
    rng = np.random.default_rng(0)
    trains = [train[rng.random(len(train)) < 0.9] for train in parts.spike_times for _ in range(10)]
    spans = [[0, 30]] * 89 + [[0, 20]]
    recording = Recording(range(90), trains, epochs=[0, 30], unit_intervals=spans)
    found = group_units(recording, 3)
    assert [len(set(found.labels[first : first + 30])) for first in (0, 30, 60)] == [1, 1, 1]
    few = group_units(recording.select(units=[0, 45, 89]), 3).distances
    np.testing.assert_allclose(found.distances[np.ix_([0, 45, 89], [0, 45, 89])], few)


def test_a_long_grouping_shows_its_progress(monkeypatch, capsys):
    group_units(alternating(0), 3, progress=False)
    assert not capsys.readouterr().err
    monkeypatch.setattr(bars, "_PATIENCE", 0)
    group_units(alternating(0), 3)
    assert "distances: 100%" in capsys.readouterr().err
