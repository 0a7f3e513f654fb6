"""Fits and simulations choose a finer step or a longer memory themselves."""

import numpy as np
import pytest

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.models import resolution
from neulvm_ppl.network.parameters import stated_parameters

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")

ONSETS = np.arange(0.1, small.SECONDS, 0.2)
FLASH = nl.Stimulus("E", ONSETS, ONSETS + 0.01, 25.0)
SLOW = nl.Network(populations=[nl.Population(name="E", size=2000, threshold=7.0, u_rest=9.0, tau_mem=0.1)], memory=0.04)


def codes(result):
    return [problem.code for problem in nl.problems_of(result)]


@pytest.fixture(scope="module")
def flashed():
    run = nl.simulate(small.TRUE, duration=small.SECONDS, level="micro", record=small.UNITS, stimuli=[FLASH])
    return nl.recording_of(run)


def test_a_fit_halves_a_step_in_which_most_neurons_fire(flashed):
    result = nl.fit(flashed, small.SMALL, restarts=0, progress=False)
    dt, table = nl.network_of(result).dt, nl.summary(result)
    assert dt < small.SMALL.dt and "refined" in codes(result) and "coarse_step" not in codes(result)
    assert result["latent"].sizes["time"] == round(small.SECONDS / dt)
    assert (abs(table["estimate"] - [7.5, 3.6, 7.0]) < 3 * table["sd"]).all()


def test_spikes_on_a_coarse_clock_keep_the_step_and_do_not_pass(flashed):
    trains = [(train // 0.004 + 0.5) * 0.004 for train in flashed.spike_times]
    binned = nl.Recording(flashed.units, trains, epochs=flashed.epochs, stimuli=flashed.stimuli)
    result = nl.fit(binned, small.SMALL, restarts=0, progress=False)
    assert nl.network_of(result).dt == 0.004 and "coarse_step" in codes(result) and not result.attrs["converged"]


def test_neurons_that_fire_every_few_steps_are_fitted_without_bias():
    recording, truth = small.from_prior(1039)
    # It tests the equations, not the search: the volley that begins this trial gives the likelihood a second peak.
    table = nl.summary(nl.fit(recording, small.SMALL, starts=[truth], progress=False))
    assert (abs(table["estimate"] - np.array(list(truth.values()))) < 2.5 * table["sd"]).all()


def test_only_slow_neurons_need_a_memory_that_outlasts_their_reset():
    values = stated_parameters(SLOW)
    assert resolution.needed_memory(values, np.array([2.0])) == pytest.approx(0.25)
    assert resolution.needed_memory(values, np.array([40.0])) == pytest.approx(0.03)
    assert resolution.with_enough_memory(SLOW, 0.03) == SLOW


def test_a_simulation_lengthens_a_memory_that_the_reset_outlasts():
    meso, micro = (nl.simulate(SLOW, duration=4, level=level, record=0) for level in ("meso", "micro"))
    assert meso["latent/activity"].mean() == pytest.approx(micro["latent/activity"].mean().item(), rel=0.04)


def test_a_fit_lengthens_it_too():
    recording = nl.recording_of(nl.simulate(SLOW, duration=4, level="micro", record=20))
    free = SLOW.replace(populations=[SLOW.populations[0].replace(threshold=nl.Free())])
    result = nl.fit(recording, free, restarts=0, progress=False)
    assert nl.network_of(result).memory > 0.25 and "short_memory" not in codes(result)
    assert result["posterior/threshold"].item() == pytest.approx(7.0, abs=0.2)


def test_a_volley_is_predicted_as_the_neurons_fire_it():
    pulse = nl.Stimulus("E", 0.1, 0.104, 30.0)
    ours, neurons = (
        nl.predict_response(small.TRUE, pulse, duration=0.2, trials=30, level=level)["median"].values[0]
        for level in ("meso", "micro")
    )
    assert ours.shape == neurons.shape and ours.max() * small.TRUE.dt > 0.5
    assert ours[25:28].sum() == pytest.approx(neurons[25:28].sum(), rel=0.1)
