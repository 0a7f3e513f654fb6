"""What `score` and `compare` refuse, and what held-out neurons measure."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl import results
from neulvm_ppl.analysis import baselines
from neulvm_ppl.analysis.held_out import HeldOut


@pytest.fixture(scope="module")
def lit():
    return nl.simulate("excitatory-inhibitory", duration=1, stimuli=[nl.Stimulus("E", 0.2, 0.4, 2)])


def test_spikes_without_the_results_stimuli_are_refused(lit):
    with pytest.raises(nl.InputError, match="rests on the stimulus 'E'"):
        nl.score(lit, replace(nl.recording_of(lit), stimuli=()))


@pytest.mark.parametrize("labels", ["PV", list("IIIEEE")])
def test_units_of_other_populations_are_refused(lit, labels):
    with pytest.raises(nl.InputError, match="but in 'E' in the result"):
        nl.score(lit, nl.recording_of(lit).with_populations(labels))


def test_groupings_are_not_compared_on_spikes_with_a_new_unit(lit):
    own, network = nl.recording_of(lit), nl.network_of(lit)

    def fit_with(labels):
        recording = own.with_populations(list(labels))
        groups = results.data_groups(nl.bin_recording(recording, network))
        return results.make_result("fit", network, recording, groups, settings={}, seed=0)

    more = nl.Recording([*own.units, "new"], [*own.spike_times, [0.5]], list("EEEIIII"), own.epochs)
    with pytest.raises(nl.InputError, match=r"group their units differently.*'new'"):
        nl.compare([fit_with("EEEIII"), fit_with("EIEIEI")], held_out=more)


@pytest.mark.parametrize("is_shared", [False, True])
def test_held_out_neurons_measure_what_units_share(is_shared):
    rng = np.random.default_rng(0)
    bursting = np.repeat(rng.random((2, 200, 1 if is_shared else 4)) < 0.15, 50, axis=1)
    spiked = rng.random((2, 10_000, 4)) < np.where(bursting, 0.3, 0.005)
    training, test = (baselines.Trains(one, np.ones_like(one), 0.004) for one in spiked)
    held_out = HeldOut(training, test, list(np.eye(4, dtype=bool)))
    time, neurons = held_out.bits_per_spike(partial(baselines.smoothing, training, test))
    assert time > 1
    assert neurons > 0.2 if is_shared else abs(neurons) < 0.02

    def forgetful(hidden):
        return baselines.constant_rates(training) if hidden.all() else baselines.smoothing(training, test, hidden)

    assert held_out.bits_per_spike(forgetful)[1] == pytest.approx(neurons)
