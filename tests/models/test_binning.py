import jax
import numpy as np
import pytest

from neulvm_ppl.errors import DataWarning, InputError
from neulvm_ppl.models import units
from neulvm_ppl.models.binning import bin_recording
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.network.schema import Network, Population
from neulvm_ppl.recording.recording import Recording, Stimulus

ONE = Network(populations=[Population(name="E", size=3, t_ref=0.006)])
TWO = Network(populations=[Population(name="E", size=3), Population(name="I", size=3)])
STEADY = np.arange(0.1, 1, 0.1)


def spike_bins(binned, unit=0):
    return np.flatnonzero(binned.observations.spikes[binned.inside, unit]).tolist()


@pytest.mark.parametrize("start", [0, 7.3, 36_000, 1_700_000_000])
def test_a_spike_on_an_edge_opens_its_bin_however_late(start):
    bins = np.arange(0, 2500, 7)
    times = (round(start * 30_000) + 120 * bins) / 30_000
    binned = bin_recording(Recording("ab", [times, times + 119 / 30_000], epochs=[[start, start + 10]]), ONE)
    assert spike_bins(binned, 0) == spike_bins(binned, 1) == bins.tolist()
    np.testing.assert_allclose(binned.time - start, (np.arange(2500) + 0.5) * 0.004, atol=1e-6)


def test_no_spike_vanishes_unreported():
    times = [*STEADY, 0.1001, 0.205, 1.001]
    with pytest.warns(DataWarning, match="1 of 12.*share a 4 ms bin.*2 of 12.*refractory.*1 of 12.*left out"):
        binned = bin_recording(Recording("a", [times], epochs=[[0, 1.002]]), ONE)
    assert (binned.merged[0], binned.refractory[0], binned.dropped[0]) == (1, 2, 1)
    assert [note.code for note in binned.notes] == ["merged_spikes", "refractory_spikes", "dropped_spikes"]
    assert len(spike_bins(binned)) + binned.merged[0] + binned.dropped[0] == len(times)


def test_unequal_epochs_are_trials_that_do_not_touch():
    binned = bin_recording(Recording("a", [[0.099, 0.101, 5.03]], epochs=[[0, 0.1], [0.1, 0.3], [5, 5.04]]), ONE)
    timeline = binned.observations.timeline
    assert np.bincount(timeline.trial[binned.inside]).tolist() == [25, 50, 10]
    assert spike_bins(binned) == [24, 25, 82]
    assert binned.time[75] == pytest.approx(5.002)
    assert timeline.prescribed[binned.observations.trial_starts].all()
    assert not binned.notes


def test_a_gap_is_missing_data_not_silence():
    seen = [[[0, 1]], [[0, 0.4], [0.6, 1]]]
    binned = bin_recording(Recording("ab", [STEADY, [0.1, 0.65]], epochs=[[0, 1]], unit_intervals=seen), ONE)
    data = binned.observations
    age = jax.jit(lambda spikes: units.ages_of(spikes, data.timeline, make_grid(ONE)))(data.spikes)
    scored = units.is_scored(np.asarray(age), data.timeline.observed, data.timeline.elapsed[:, None])[binned.inside]
    assert scored[:, 0].all()
    # After the gap, the unit counts again once a spike has told its age.
    assert np.flatnonzero(~scored[:, 1]).tolist() == list(range(100, 163))


def test_a_new_stimulus_gets_free_gains_and_keeps_its_area():
    flash = Stimulus("flash", 0.5001, 0.5011, 3.0)
    binned = bin_recording(Recording("ab", [STEADY] * 2, ["E", "I"], stimuli=[flash]), TWO)
    assert [gain.target for gain in binned.network.gains] == [("E",), ("I",)]
    assert binned.observations.timeline.stimulus.sum() * TWO.dt == pytest.approx(0.003)


@pytest.mark.parametrize(
    ("fields", "network", "message"),
    [
        (("a", [[]], None, [[0, 1]]), ONE, "no spikes"),
        (("a", [[]]), ONE, "no spikes"),
        (("a", [[0.1, np.nan]]), ONE, "(?i)nan|finite"),
        (("a", [STEADY], "E"), TWO, "no recorded neuron belongs to the population I"),
        (("abcd", [STEADY] * 4), ONE, "4 units belong to E, whose size is 3"),
        (("ab", [STEADY] * 2), TWO, "the units have no labels"),
        (("ab", [STEADY] * 2, ["E", "Inh"]), TWO, "no population 'Inh'"),
        (("a", [np.arange(0, 1, 0.002)]), ONE, "4 ms is too coarse for these data"),
        (("a", [[0.001]], None, [[0, 0.002]]), ONE, "no epoch is as long as one step"),
        (("a", [STEADY * 1e6]), ONE, "choose a window"),
    ],
)
def test_unusable_data_are_refused(fields, network, message):
    with pytest.raises(InputError, match=message):
        bin_recording(Recording(*fields), network)


def test_a_population_may_be_declared_unrecorded():
    network = TWO.replace(populations=[TWO.populations[0].replace(recorded=False), TWO.populations[1]])
    assert bin_recording(Recording("a", [STEADY], "I"), network).observations.population.tolist() == [1]
