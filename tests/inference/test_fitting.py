import itertools
import json
import os
import subprocess
import sys
import threading

import jax
import numpy as np
import pytest

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.diagnosis import misfits, quick_checks
from neulvm_ppl.inference.diagnosis.filter_check import FilterComparison
from neulvm_ppl.inference.geometry import coordinates
from neulvm_ppl.inference.optimizers.climb import climb
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood import derivatives
from neulvm_ppl.network.parameters import stated_sites, with_values
from neulvm_ppl.network.slots import free_slots

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")

NETWORK = small.TRUE
TRUTH = stated_sites(NETWORK)


def spikes(seed):
    return nl.recording_of(nl.simulate(NETWORK, duration=small.SECONDS, level="micro", record=small.UNITS, seed=seed))


@pytest.fixture(scope="module")
def fitted():
    return nl.fit(spikes(0), NETWORK, progress=False)


def test_a_fit_has_the_fixed_layout_and_the_recorded_rate(fitted):
    assert fitted["posterior/J"].dims == ("chain", "draw", "target", "source")
    assert fitted["posterior/threshold"].shape == (1, 1, 1)
    assert "tau_mem" not in fitted["posterior"]
    assert fitted["latent/activity"].dims == ("sample", "population", "time")
    np.testing.assert_allclose(fitted["latent/time"][[0, -1]], [0.002, 1.998])
    rate = fitted["observed_data/spikes"].mean().item() / NETWORK.dt
    assert fitted["latent/activity"].mean().item() == pytest.approx(rate, rel=0.1)
    assert fitted.attrs["converged"] == 1
    assert json.loads(fitted.attrs["settings"])["method"] == "marginal"


def test_a_fit_never_sees_the_stated_values(fitted):
    other = nl.fit(spikes(0), with_values(NETWORK, dict.fromkeys(TRUTH, 1.0)), progress=False)
    assert nl.summary(other).equals(nl.summary(fitted))


def test_a_second_fit_of_the_same_shape_compiles_nothing(fitted, caplog):
    recording = spikes(1)
    with jax.log_compiles():
        again = nl.fit(recording, NETWORK, seed=5, progress=False)
    assert not [record.message for record in caplog.records if "Compiling" in record.message]
    assert not nl.summary(again).equals(nl.summary(fitted))


def test_baum_viterbi_climbs_and_keeps_its_best_restart():
    result = nl.fit(spikes(0), NETWORK, method="joint", rounds=4, restarts=2, progress=False)
    history = result["fit_stats/log_joint"].values
    assert history.shape == (2, 4)
    assert (np.diff(history) > -1e-2).all()
    assert (history[:, -1] > history[:, 0] + 1).all()


def test_a_fit_has_intervals_and_a_band_that_holds_the_true_activity(fitted):
    assert fitted["approximate_posterior"].sizes["draw"] >= 200
    assert set(fitted["approximate_posterior"].data_vars) == set(fitted["posterior"].data_vars)
    table = nl.summary(fitted)
    assert ((table["5%"] < table["estimate"]) & (table["estimate"] < table["95%"])).all()
    truth = nl.simulate(NETWORK, duration=small.SECONDS, level="micro", record=small.UNITS, seed=0)["latent/activity"]
    low, high = np.quantile(fitted["latent/activity_paths"], [0.05, 0.95], axis=0)
    assert 0.8 < ((low <= truth.values[0]) & (truth.values[0] <= high)).mean() < 0.97
    assert fitted["fit_stats/remaining_gain"] < 0.5
    assert abs(fitted["fit_stats/gaussian_log_likelihood"] - fitted["fit_stats/particle_log_likelihood"]) < 1


def test_a_fit_from_a_far_start_ends_at_the_same_mode(fitted):
    far = nl.fit(spikes(0), NETWORK, starts=[{"J[E->E]": 2, "threshold[E]": 5.5, "u_rest[E]": 4}], progress=False)
    table = nl.summary(fitted)
    assert (abs(nl.summary(far)["estimate"] - table["estimate"]) < 0.5 * table["sd"]).all()


def test_a_time_limit_returns_the_best_so_far_and_says_so():
    with pytest.warns(nl.InferenceWarning, match="time limit"):
        result = nl.fit(spikes(0), NETWORK, time_limit=1e-6, progress=False)
    assert result.attrs["converged"] == 0
    assert "gradients" not in result["fit_stats"]
    assert np.isfinite(nl.summary(result)["estimate"]).all() and np.isfinite(result["latent/activity"]).all()


def test_a_time_limit_holds_amid_a_pass_that_does_not_end(fitted, monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(derivatives, "predicted_after", lambda *_: released.wait())
    try:
        result = nl.fit(spikes(0), NETWORK, time_limit=0.5, progress=False)
    finally:
        released.set()
    assert "time_limit" in json.loads(result.attrs["problem_codes"])


def test_a_fit_that_resumes_after_its_time_limit_is_the_whole_fit(fitted, tmp_path, monkeypatch):
    slope, calls = LogDensity.evaluate, itertools.count()

    def for_a_while(*arguments):
        if next(calls) > 2:
            raise TimeoutError
        return slope(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(LogDensity, "evaluate", for_a_while)
        assert nl.fit(spikes(0), NETWORK, checkpoint=tmp_path, progress=False).attrs["converged"] == 0
    resumed = nl.fit(spikes(0), NETWORK, checkpoint=tmp_path, progress=False)
    assert resumed.attrs["converged"] == 1 and resumed["posterior"].equals(fitted["posterior"])


def test_an_ascent_that_is_cut_short_says_so():
    start = {"J[E->E]": 2, "threshold[E]": 7, "u_rest[E]": 3}
    problem = Problem.of(spikes(0), NETWORK)
    *_, mode = climb(LogDensity.of(problem), problem.points_at(start, 1), 0.01)
    assert [failure.code for failure in mode.failures] == ["still_climbing"]


def test_a_fit_whose_information_cannot_be_measured_says_so(fitted, monkeypatch):
    assert "guessed_intervals" not in json.loads(fitted.attrs["problem_codes"])
    information = LogDensity.measured

    def only_on_the_way(self, here, guess, *more):
        return information(self, here, guess, *more) if guess is None else None

    monkeypatch.setattr(LogDensity, "measured", only_on_the_way)
    with pytest.warns(nl.InferenceWarning, match="curvature at an earlier point"):
        nl.fit(spikes(0), NETWORK, effort=0.01, progress=False)


def test_a_fit_that_only_lacks_steps_stays_with_the_gaussian_filter_and_gives_no_verdict():
    start = {"J[E->E]": 2, "threshold[E]": 1.3, "u_rest[E]": 5}
    result = nl.fit(spikes(0), small.IN_DOUBT, starts=[start], effort=0.01, progress=False)
    assert "still_climbing" in json.loads(result.attrs["problem_codes"])
    assert result["fit_stats"].attrs["filter"] == "gaussian"
    (row,) = nl.connections(result).itertuples()
    assert row.verdict == "cannot tell" and np.isnan(row.probability)


@pytest.mark.parametrize("method", ["joint", "paper"])
def test_a_joint_mode_has_the_recorded_rate_and_says_that_its_weights_are_biased(method, unoptimised):
    result = nl.fit(spikes(0), NETWORK, method=method, restarts=1, rounds=2, progress=False)
    rate = result["observed_data/spikes"].mean().item() / NETWORK.dt
    assert result["latent/activity"].mean().item() == pytest.approx(rate, rel=0.15)
    assert "biased_weights" in json.loads(result.attrs["problem_codes"])
    assert "approximate_posterior" not in result.children


def test_a_model_that_cannot_make_the_spikes_is_not_called_converged():
    volleys = np.arange(0.1, small.SECONDS, 0.25)[:, None] + np.arange(5) * 0.005
    recording = nl.Recording(list("abcdef"), [volleys.ravel()] * small.UNITS, epochs=[[0, small.SECONDS]])
    result = nl.fit(recording, NETWORK, effort=0.2, restarts=0, progress=False)
    assert result.attrs["converged"] == 0


@pytest.mark.parametrize(
    ("change", "code"), [({}, None), ({"J[E->E]": 60.0}, "runaway"), ({"threshold[E]": 9.0}, "wrong_rate")]
)
def test_a_free_run_names_runaway_firing_and_a_wrong_rate(change, code):
    problem = Problem.of(spikes(0), NETWORK)
    (values,), _ = problem.values_at(problem.points_at(TRUTH | change, 1))
    assert [note.code for note in quick_checks.wrong_rates(LogDensity.of(problem), values)] == [code] * bool(code)


def test_a_strong_post_spike_filter_of_one_unit_does_not_pass_for_a_runaway():
    network = NETWORK.replace(populations=[NETWORK.populations[0].replace(post_spike_sd=3.0)])
    problem = Problem.of(spikes(0), network)
    traits = np.zeros((5, small.UNITS))
    traits[1, 0] = 4  # 12 mV just after its spikes
    point = problem.with_traits(problem.points_at(TRUTH, 1)[0], traits.ravel())
    assert not quick_checks.wrong_rates(LogDensity.of(problem), problem.values_of(point))


@pytest.mark.parametrize(
    ("gaussian", "particle", "noise", "code"),
    [
        (-100, -102, 1, None),
        (-100, -400, 10, None),  # too many spikes for the particles, which is no fault of the fit
        (-100, -120, 1, "filters_disagree"),
        (-120, -100, 9, "filters_disagree"),
        (-900, -901, 1, "worse_than_constant"),
    ],
)
def test_the_verdict_on_two_likelihoods(gaussian, particle, noise, code):
    assert [note.code for note in FilterComparison(gaussian, particle, noise, -500, 5).failures] == [code] * bool(code)


def test_a_silent_population_and_its_weights_are_named():
    network = nl.load_network("excitatory-inhibitory")
    binned = nl.bin_recording(nl.Recording(["a", "b"], [[0.1, 0.5], []], ["E", "I"], [[0, 1]]), network)
    (note,) = misfits.silent_populations(binned)
    assert "no recorded unit of I fired" in note
    ranks = np.linspace(0.001, 0.999, 999)
    draws = {s.name: s.prior.quantile(ranks if s.name == "J[I->E]" else 0.4 + ranks / 5) for s in free_slots(network)}
    assert "tell nothing of J[I->E]:" in misfits.uninformed_parameters(network, draws)[0]
    assert not misfits.uninformed_parameters(network, draws | {"J[I->E]": 100 * draws["J[I->E]"]})


def test_a_checkpoint_replays_survives_damage_and_refuses_other_settings(fitted, tmp_path):
    folder, recording = tmp_path / "steps", spikes(0)
    nl.fit(recording, NETWORK, checkpoint=folder, progress=False)
    steps = sorted(folder.glob("step-*"))
    steps[1].write_bytes(b"half a file")
    for path in steps[len(steps) // 2 :]:
        path.unlink()
    resumed = nl.fit(recording, NETWORK, checkpoint=folder, progress=False)
    assert resumed["latent"].equals(fitted["latent"])
    with pytest.raises(nl.InputError, match="other data or settings"):
        nl.fit(recording, NETWORK, checkpoint=folder, seed=1)


def test_a_checkpoint_of_another_format_is_worked_again(fitted, tmp_path):
    nl.fit(spikes(0), NETWORK, checkpoint=tmp_path, progress=False)
    header = tmp_path / "checkpoint.json"
    content = json.loads(header.read_text())
    header.write_text(json.dumps(content | {"format_version": 1}))
    np.savez(tmp_path / "step-000001.npz", other=np.zeros(1))
    with pytest.warns(nl.InferenceWarning, match="done again"):
        assert nl.fit(spikes(0), NETWORK, checkpoint=tmp_path, progress=False)["latent"].equals(fitted["latent"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "map"}, "marginal, joint, paper"),
        ({"method": "joint", "restarts": 0}, "restarts"),
        ({"time_limit": 0}, "time_limit"),
        ({"method": "joint", "scheduler": "anywhere"}, "run_many"),
        ({"effort": float("nan")}, "effort"),
        ({"starts": [{"J[E->E]": 5}]}, "lacks"),
        ({"starts": [TRUTH | {"J[E->I]": 5}]}, "did you mean"),
        ({"starts": [TRUTH | {"J[E->E]": -5}]}, "outside its prior"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(nl.InputError, match=message):
        nl.fit(spikes(0), NETWORK, **options)


@pytest.mark.parametrize("name", ["winner-take-all", "single-population", "driven-population"])
def test_the_coordinates_invert_and_carry_the_prior(name, unoptimised):
    network = nl.load_network(name)
    rng = np.random.default_rng(0)
    names = [p.name for p in network.populations if p.recorded]
    problem = Problem.of(nl.Recording(names, [np.sort(rng.uniform(0, 5, 60)) for _ in names], names), network)
    truth, slots = stated_sites(network), free_slots(network)
    point = problem.points_at(truth, 1)[0]

    def values(x):
        sites, log_density = coordinates.to_sites(problem.network, problem.operating, x)
        return sites, (sites, log_density.sum())

    jacobian, (found, log_density) = jax.jit(jax.jacfwd(values, has_aux=True))(point)
    np.testing.assert_allclose(found, list(truth.values()), rtol=1e-3)
    prior = sum(slot.prior.distribution().log_prob(truth[slot.name]) for slot in slots)
    assert float(log_density) == pytest.approx(float(prior) + np.linalg.slogdet(np.float64(jacobian))[1], abs=0.02)


def test_a_flat_fit_of_shared_bursts_is_flagged_and_init_adds_a_shared_input(tmp_path):
    rng = np.random.default_rng(0)
    onsets = np.arange(0.5, 12, 1.0)
    trains = [np.sort((onsets[:, None] + rng.uniform(0, 0.15, (12, 3))).ravel()) for _ in range(8)]
    recording = nl.Recording(list("abcdefgh"), trains, ["E"] * 8, [[0, 12]])
    assert "shared input" in misfits.missed_fluctuations(nl.bin_recording(recording, NETWORK), np.ones((1, 3000)))[0]
    start = nl.init(recording, tmp_path / "network.toml")
    assert [one.target for one in start.network.shared_inputs] == [("E",)]
    assert not nl.bin_recording(recording.with_populations(None), start.network).observations.population.any()


_LOSS = """
import jax, numpyro, numpyro.distributions as dist
from neulvm_ppl.inference.joint.elbo import OrderedELBO

def model():
    for k, name in enumerate(["threshold", "u_rest", "tau_mem", "J", "counts", "spikes"]):
        numpyro.sample(name, dist.Normal(k, 1))

for elbo in (OrderedELBO(), numpyro.infer.Trace_ELBO()):
    print(jax.make_jaxpr(lambda key: elbo.loss(key, {}, model, model))(jax.random.key(0)), end="|")
"""


def test_baum_viterbis_loss_is_the_same_program_under_any_hash_seed():
    def programs(seed):
        return subprocess.check_output([sys.executable, "-c", _LOSS], env=os.environ | {"PYTHONHASHSEED": seed})

    ours, numpyros, _ = zip(*(programs(seed).split(b"|") for seed in "12"), strict=True)
    assert ours[0] == ours[1]
    assert numpyros[0] != numpyros[1], "NumPyro's own loss would do now"
