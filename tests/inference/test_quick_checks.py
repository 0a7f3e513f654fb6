"""A model that plainly misses its data has not passed, and the level of the activity is that of the units."""

import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood.filters import ParticleFilter
from neulvm_ppl.models.state_space import Values
from neulvm_ppl.network.parameters import stated_parameters
from neulvm_ppl.recording.events import onsets_of
from neulvm_ppl.recording.measures import rebin

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")

SECONDS, UNITS = 8, 12
ONSETS = np.arange(0.2, SECONDS - 0.3, 0.3)
CELLS = nl.Population(name="E", size=300, u_rest=0.0, threshold=nl.Free(value=-2.0), tau_mem=0.01)
GAIN = nl.Gain(stimulus="click", target="E", weight=nl.Free(value=1.5))
NETWORK = nl.Network(populations=[CELLS], gains=[GAIN], memory=0.04)


def clicks(delay=0.0):
    return [nl.Stimulus("click", ONSETS + delay, ONSETS + delay + 0.04, 1.0)]


def fit_of(trains, network=NETWORK):
    recording = nl.Recording(range(UNITS), trains, epochs=[[0, SECONDS]], stimuli=clicks())
    result = nl.fit(recording, network, restarts=0, progress=False)
    return result, {problem.code: problem for problem in nl.problems_of(result)}


def trains_after(delay):
    run = nl.simulate(NETWORK, duration=SECONDS, level="micro", record=UNITS, stimuli=clicks(delay))
    return nl.recording_of(run).spike_times


def test_the_right_model_passes():
    result, problems = fit_of(trains_after(0.0))
    assert result.attrs["converged"] and set(problems) <= {"merged_spikes"}


def test_a_response_that_comes_late_is_missed_and_named():
    result, problems = fit_of(trains_after(0.055))
    assert not result.attrs["converged"]
    assert "response of E to 'click'" in problems["missed_response"] and "time_course" in problems["missed_response"]


def test_the_response_that_is_checked_is_that_of_a_simulation_even_under_a_strong_slow_input():
    state = nl.SharedInput(name="state", target="E", strength=2.0, tau=0.5)
    network = NETWORK.replace(populations=[CELLS.replace(bend=1.0)], shared_inputs=[state])
    run = nl.simulate(network, duration=2, trials=200, record=0, stimuli=clicks())
    problem = Problem.of(nl.Recording("a", [[0.1]], epochs=[[0, 2]], stimuli=clicks()), network)
    values = Values(stated_parameters(network), np.zeros(1))
    free = LogDensity.of(problem).free_activity(values, ParticleFilter(256))[problem.binned.inside, 0] / network.dt
    simulated = run["latent/activity"].values[:, 0].mean(0)
    np.testing.assert_allclose(*(rebin(one, 10) for one in (free, simulated)), rtol=0.25)


def test_bursts_that_the_neuron_cannot_make_are_missed_and_named():
    result, problems = fit_of([np.sort(np.append(t, t + 0.005)) % SECONDS for t in trains_after(0.0)])
    assert not result.attrs["converged"] and "post_spike_sd" in problems["missed_intervals"]


def test_the_level_follows_the_units_where_the_priors_would_raise_it():
    eager = CELLS.replace(threshold=nl.Free(prior="normal(-3.5, 0.3)"), offset_sd=1.0)
    trains = trains_after(0.0)
    result, _ = fit_of(trains, NETWORK.replace(populations=[eager]))
    recorded = sum(map(len, trains)) / UNITS / SECONDS
    assert result["latent/activity"].mean() == pytest.approx(recorded, rel=0.1)
    levels = np.log(result["latent/activity_paths"].mean("time"))
    assert levels.std() == pytest.approx(1 / np.sqrt(UNITS), rel=0.3)


def test_the_samples_of_a_wave_are_one_pulse():
    starts = np.add.outer([1.0, 3.0], np.arange(50) * 0.004).ravel()
    wave = nl.Stimulus("wave", starts, starts + 0.004, np.tile(np.repeat([1.0, -2.0], 25), 2))
    np.testing.assert_allclose([onsets_of(wave, 1), onsets_of(wave, -1)], [[1, 3], [1.1, 3.1]])
    assert not len(onsets_of(clicks()[0], -1))
