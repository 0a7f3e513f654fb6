"""Each option of a network has tests of its own. Here they all meet, in every function that takes a result."""

from dataclasses import replace

import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl import results
from neulvm_ppl.inference.problem import Problem

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning"),
]

SECONDS, CLOCK = 2.0, np.arange(0, 2.0, 0.05)
NETWORK = nl.Network(
    populations=[
        nl.Population(
            name="E",
            size=nl.Free(value=100),
            threshold=nl.Free(value=3.6),
            u_rest=7.0,
            tau_mem=0.012,
            adaptation=0.05,
            tau_adaptation=0.1,
            offset_sd=0.3,
            gain_sd=0.1,
            post_spike_sd=0.1,
            extra_spikes=0.01,
        )
    ],
    connections=[nl.Connection(source="E", target="E", weight=nl.Free(value=4.0), release=0.3, tau_depression=0.1)],
    shared_inputs=[nl.SharedInput(name="state", target="E", strength=0.3, tau=0.1, strength_sd=0.2)],
    gains=[nl.Gain(stimulus="click", target="E", weight=nl.Free(value=1.0), time_course=(0, 0.04))],
    tunings=[nl.Tuning(covariate="place", low=-1, high=1, bumps=2, sd=0.2)],
    conditions={"drug": {"threshold[E]": nl.Free(value=4.2)}},
    micro_dt=0.001,
    memory=0.048,
    warmup=0.04,
)
CLICKS, PLACE = nl.Stimulus("click", [0.5, 1.3], [0.51, 1.31]), nl.Stimulus.sampled("place", CLOCK, np.cos(5 * CLOCK))


def recorded(seed):
    trials = {"trials": 2, "conditions": ["control", "drug"], "stimuli": [CLICKS, PLACE]}
    return nl.recording_of(nl.simulate(NETWORK, duration=SECONDS, level="micro", record=6, seed=seed, **trials))


@pytest.fixture(scope="module")
def fit():
    return nl.fit(recorded(1), NETWORK, progress=False)


@pytest.fixture(scope="module", params=["fit", "posterior"])
def result(request, fit):
    return fit if request.param == "fit" else nl.sample(fit, progress=False)


def test_the_change_is_found_and_survives_a_file(result, tmp_path):
    nl.save(result, tmp_path / "result.nc")
    change = nl.summary(nl.load(tmp_path / "result.nc")).loc["change of threshold[E] in drug"]
    assert abs(change["estimate"] - 0.6) < 3 * change["sd"] < 3


def test_the_report_has_the_steady_states_and_the_scores(result, tmp_path):
    nl.report(result, tmp_path / "report.html", held_out=recorded(2))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'id="dynamics"' in page and "held-out neurons" in page


def test_the_condition_with_the_higher_threshold_fires_less(result):
    usual, drug = (nl.fixed_points(result, condition=name)["rate"].values[0, 0] for name in (None, "drug"))
    assert drug < usual


def test_a_click_is_predicted_to_raise_the_rate(result):
    activity = nl.predict_response(result, [CLICKS, PLACE], duration=0.6, draws=4)["activity"].mean(
        ["draw", "population"]
    )
    assert activity.sel(time=slice(0.5, 0.54)).mean() > activity.sel(time=slice(0.3, 0.5)).mean()


def test_a_volley_is_predicted_as_the_neurons_fire_it():
    stimuli, options = [CLICKS, PLACE, nl.Stimulus("E", 0.1, 0.104, 30.0)], {"duration": 0.2, "condition": "drug"}
    ours, neurons = (
        nl.predict_response(NETWORK, stimuli, trials=30, level=level, **options)["median"].values[0]
        for level in ("meso", "micro")
    )
    assert ours.shape == neurons.shape and ours.max() * NETWORK.dt > 0.5
    assert ours[25:28].sum() == pytest.approx(neurons[25:28].sum(), rel=0.1)


def test_new_spikes_give_an_activity_and_a_comparison(result):
    assert 5 < nl.infer_activity(result, recorded(2), samples=4).mean() < 60
    assert np.isfinite(nl.compare({"all options": result}, progress=False)["elpd"]).all()


def test_an_experiment_is_planned_and_rehearsed(fit):
    found = nl.plan(
        fit,
        duration=SECONDS,
        record=6,
        drive={"click": 1},
        parameters="gain[click@0..40ms->E]",
        stimuli=PLACE,
        progress=False,
    )
    assert set(found.stimuli["name"]) == {"click"}
    gain = found.intervals.loc["gain[click@0..40ms->E]"]
    assert gain["width"] < 0.5 * gain["width without"]
    rehearsed = nl.rehearse(found, progress=False).loc[gain.name]
    assert 0.5 < rehearsed["width"] / rehearsed["foreseen"] < 2


def test_the_traits_pass_through_a_result_and_predictions_need_the_covariates(fit):
    problem = Problem.behind(fit)
    again = results.parameter_dataset(problem.network, results.sites_of(fit, problem.binned), (1, 1), problem.binned)
    np.testing.assert_allclose(again["post_spike"], fit["posterior/post_spike"], atol=1e-5)
    with pytest.raises(nl.InputError, match="has a tuning to 'place'"):
        nl.predict(fit, replace(nl.recording_of(fit), stimuli=nl.recording_of(fit).stimuli[:1]))
