import numpy as np
import pytest

import neulvm_ppl as nl
from inference import small
from neulvm_ppl import results
from neulvm_ppl.models.extra_spikes import extra_spike_dataset, with_extra_spikes

pytestmark = pytest.mark.filterwarnings("error::neulvm_ppl.DataWarning")
BURSTING = small.TRUE.replace(populations=[small.TRUE.populations[0].replace(extra_spikes=0.5)])


@pytest.mark.parametrize("level", ["meso", "micro"])
def test_extra_spikes_stay_in_their_bin_and_move_nothing_else(level, unoptimised):
    plain, bursting = (
        nl.simulate(network, duration=small.SECONDS, record=small.UNITS, level=level)
        for network in (small.TRUE, BURSTING)
    )
    assert bursting["latent"].equals(plain["latent"])
    events, binned = (nl.bin_recording(nl.recording_of(run), BURSTING) for run in (plain, bursting))
    np.testing.assert_array_equal(binned.observations.spikes, events.observations.spikes)
    assert binned.merged.sum() > 0.2 * binned.observations.spikes.sum()
    assert not binned.refractory.any()
    assert results.data_groups(binned)["extra_spikes"].sizes["unit"] == small.UNITS


def test_the_intervals_hold_nine_in_ten_of_the_units_own_means():
    rng, units, events = np.random.default_rng(0), 100, np.arange(0.001, 4, 0.04)
    means = rng.exponential(0.5, units)
    trains = [np.sort(np.append(events, np.repeat(events, k) + rng.uniform(0, 0.002, k.sum())))
              for k in rng.poisson(means[:, None], (units, len(events)))]  # fmt: skip
    found = extra_spike_dataset(nl.bin_recording(nl.Recording(range(units), trains, epochs=[[0, 4]]), BURSTING))
    assert 0.82 < ((found["5%"] < means) & (means < found["95%"])).mean() < 0.98
    assert np.abs(found["estimate"] - means).mean() < 0.25 * np.abs(0.5 - means).mean()


def test_simulated_neurons_differ_around_their_populations_mean():
    events = np.arange(0.001, 20, 0.04)
    trains = with_extra_spikes([events] * 400 + [events[:0]], np.append(np.repeat([0, 0.5], 200), 0.5), 0.004, seed=0)
    extra = np.array(list(map(len, trains[:400]))) / len(events) - 1
    assert not extra[:200].any() and not len(trains[400])
    assert (extra[200:].mean(), extra[200:].std()) == pytest.approx((0.5, 0.5), abs=0.12)


def test_init_explains_the_few_spikes_that_share_a_bin(tmp_path):
    events = np.arange(0.001, 10, 0.1)
    start = nl.init([np.sort(np.append(events, events[:4] + 0.001))], tmp_path / "network.toml")
    assert start.network.extra_spike_means.tolist() == [0.04]
    assert not nl.bin_recording(start.grouping.recording, start.network).notes
