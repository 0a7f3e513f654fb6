"""What `score` refuses."""

from dataclasses import replace

import pytest

import neulvm_ppl as nl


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
