"""Covariates in any unit and with any mean, angles, and names that nearly match."""

from dataclasses import replace

import numpy as np
import pytest

import neulvm_ppl as nl
from inference import small
from neulvm_ppl import results
from neulvm_ppl.models.binning import check_conditions

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")

SPIKES = nl.Recording(["a"], [[0.1, 0.7, 1.9]], epochs=[[0, 1], [1, 2]])
TIMES = np.arange(0, 2.001, 0.02)
WAVE = np.sin(4 * np.pi * TIMES)
PLAIN = nl.Network(populations=[nl.Population(name="E", size=10)])
KNOWN = PLAIN.replace(gains=[nl.Gain(stimulus="pupil", target="E")])


def binned(network, name="pupil", values=WAVE, **options):
    return nl.bin_recording(nl.read(SPIKES, covariates={name: (TIMES, values)}, **options), network)


def prior_effect(found):
    """mV in each bin, for a gain of one prior sd."""
    sd = float((found.network.gains[0].weight.prior or "normal(0, 10)").split(",")[1].strip(" )"))
    return sd * found.observations.timeline.stimulus[found.inside, 0]


@pytest.mark.parametrize("network", [PLAIN, KNOWN], ids=["unknown", "known"])
@pytest.mark.parametrize(("mean", "scale"), [(500, 1e-3), (-1e7, 1e3)])
def test_neither_the_mean_nor_the_unit_of_a_covariate_matters(network, mean, scale):
    found = binned(network, values=mean + scale * WAVE)
    np.testing.assert_allclose(prior_effect(found), prior_effect(binned(PLAIN)), atol=1e-3)


def test_new_spikes_keep_the_centre_of_the_fit():
    fitted = binned(PLAIN, values=500 + WAVE).network
    assert fitted.gains[0].centre == pytest.approx(500) and "centre = 500" in nl.network_to_toml(fitted)
    later = binned(fitted, values=502 + WAVE)
    assert later.observations.timeline.stimulus[later.inside].mean() == pytest.approx(2, abs=1e-3)


def test_a_network_with_values_and_a_result_without_centres_keep_their_meaning():
    fixed = PLAIN.replace(gains=[nl.Gain(stimulus="pupil", target="E", weight=0.01)])
    recording = binned(KNOWN, values=500 + WAVE).recording
    earlier = results.make_result("fit", KNOWN, recording, {}, settings={}, seed=0)
    for network in (fixed, nl.network_of(earlier)):
        assert nl.bin_recording(recording, network).observations.timeline.stimulus.mean() == pytest.approx(500, abs=1)


def test_the_prior_of_a_gain_suits_pulses_in_watts():
    recording = replace(SPIKES, stimuli=[nl.Stimulus("laser", 0.5, 0.6, 0.005)])
    assert nl.bin_recording(recording, PLAIN).network.gains[0].weight.prior == "normal(0, 2e+03)"


@pytest.mark.parametrize(("low", "period"), [(0, 2 * np.pi), (-180, 360)])
def test_a_tuning_to_an_angle_joins_its_ends(low, period):
    # It sways around the seam, and then makes one whole turn.
    heading = low + (np.where(TIMES < 1, 0.03 * WAVE, TIMES) % 1) * period
    tuned = PLAIN.replace(tunings=[nl.Tuning(covariate="heading", low=low, high=low + period)])
    found = binned(tuned, "heading", heading)
    bumps = found.observations.timeline.tuning[found.inside]
    assert (bumps[:250].argmax(1) == 0).all() and set(bumps[250:].argmax(1)) == set(range(8))
    np.testing.assert_allclose(bumps.sum(1), bumps[0].sum(), rtol=0.01)
    assert found.network.tunings[0].circular == ("heading",) and not found.network.gains


def test_an_angle_without_a_tuning_drives_through_its_cosine_and_sine():
    found = binned(PLAIN, "heading", 360 * (TIMES % 1))
    assert found.network.stimulus_names == ("cos(heading)", "sin(heading)")
    waves = np.column_stack([wave(2 * np.pi * found.time) for wave in (np.cos, np.sin)])
    np.testing.assert_allclose(found.observations.timeline.stimulus[found.inside], waves, atol=0.08)
    assert nl.bin_recording(found.recording, found.network).network == found.network
    with pytest.raises(nl.InputError, match="is an angle"):
        binned(KNOWN, values=360 * (TIMES % 1), circular="pupil")
    with pytest.raises(nl.InputError, match="covariate's own unit"):
        binned(PLAIN.replace(tunings=[nl.Tuning(covariate="hd", low=0, high=360)]), "hd", 6.28 * (TIMES % 1))


NAMED = nl.Network(
    populations=[nl.Population(name="PV", size=10, threshold=5, u_rest=5, tau_mem=0.01)],
    gains=[nl.Gain(stimulus="light", target="PV", weight=1)],
    conditions={"blocked": {"u_rest[PV]": 2}},
)


@pytest.mark.parametrize("name", ["Light", "ligth", "lights", "pv"])
def test_a_stimulus_that_nearly_matches_is_refused(name):
    with pytest.raises(nl.InputError, match="did you mean"):
        nl.bin_recording(replace(SPIKES, stimuli=[nl.Stimulus(name, 0, 1)], conditions=["a", "blocked"]), NAMED)


@pytest.mark.parametrize("name", ["Blocked", "blokced", "bloked", "blocked "])
def test_a_condition_that_nearly_matches_is_refused(name):
    with pytest.raises(nl.InputError, match="did you mean"):
        nl.bin_recording(replace(SPIKES, conditions=["control", name]), NAMED)
    with pytest.raises(nl.InputError, match="did you mean"):
        nl.predict_response(NAMED, [], duration=1, condition=name)


@pytest.mark.parametrize(("stimulus", "usual"), [("light2", "unblocked"), ("right", "blocked2")])
def test_names_that_differ_on_purpose_pass(stimulus, usual):
    found = nl.bin_recording(
        replace(SPIKES, stimuli=[nl.Stimulus(stimulus, 0, 1)], conditions=[usual, "blocked"]), NAMED
    )
    assert found.network.stimulus_names == ("light", stimulus)


def test_a_fixed_condition_under_another_name_is_refused():
    with pytest.raises(nl.InputError, match="no trial has the network's condition 'blocked'"):
        check_conditions(nl.bin_recording(replace(SPIKES, conditions=["control", "antagonist"]), NAMED))


def test_init_refuses_populations_that_look_alike(tmp_path):
    with pytest.raises(nl.InputError, match="both 'PV' and 'pv'"):
        nl.init(nl.Recording("ab", [[0.1], [0.2]], ["PV", "pv"]), tmp_path / "network.toml")


def test_arviz_takes_a_slash_in_a_covariates_name():
    cells = nl.Population(name="E", size=50, threshold=5, u_rest=8, tau_mem=0.01)
    network = nl.Network(populations=[cells], gains=[nl.Gain(stimulus="cm/s", target="E", weight=nl.Free(value=1))])
    result = nl.simulate(network, duration=0.5, stimuli=[nl.Stimulus.sampled("cm/s", TIMES, WAVE)])
    result.attrs["kind"] = "posterior"
    assert nl.for_arviz(result)["posterior"]["gain[cm|s->E]"].item() == 1


@pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning")
def test_new_spikes_need_the_covariates_of_the_fit(unoptimised):
    clock = np.arange(0, 0.2, 0.05)
    run = nl.recording_of(nl.simulate(small.TRUE, duration=0.2, record=small.UNITS))
    result = nl.fit(nl.read(run, covariates={"speed": (clock, clock)}), small.SMALL, time_limit=1e-6, progress=False)
    with pytest.raises(nl.InputError, match="rests on the covariate 'speed'"):
        nl.predict(result, run)
