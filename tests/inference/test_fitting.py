import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.inference import coordinates, misfits, modes, search
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.parameters import free_slots, stated_sites, with_values

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")

TRUTH = {"J[E->E]": 6.0, "threshold[E]": 4.0, "u_rest[E]": 6.5}
NETWORK = with_values(small.SMALL, TRUTH)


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


def test_baum_viterbi_gives_the_same_bits_under_any_hash_seed():
    script = (
        "import neulvm_ppl as nl; from inference import small;"
        "fit = nl.fit(small.from_prior(1)[0], small.SMALL, method='joint', restarts=1, progress=False);"
        "print(list(nl.summary(fit)['estimate']))"
    )
    printed = {
        subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    }
    assert len(printed) == 1


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(search, "_SETTLED", -np.inf)
    with pytest.warns(nl.InferenceWarning, match="raise effort"):
        result = nl.fit(spikes(0), NETWORK, restarts=0, effort=0.1, progress=False)
    assert result.attrs["converged"] == 0
    assert "raise effort" in nl.problems_of(result)[0]


def test_a_checkpoint_replays_survives_damage_and_refuses_other_settings(fitted, tmp_path):
    folder, recording = tmp_path / "steps", spikes(0)
    nl.fit(recording, NETWORK, checkpoint=folder, progress=False)
    steps = sorted(folder.glob("step-*"))
    steps[3].write_bytes(b"half a file")
    for path in steps[len(steps) // 2 :]:
        path.unlink()
    resumed = nl.fit(recording, NETWORK, checkpoint=folder, progress=False)
    assert resumed["latent"].equals(fitted["latent"])
    with pytest.raises(nl.InputError, match="other data or settings"):
        nl.fit(recording, NETWORK, checkpoint=folder, seed=1)


def test_a_checkpoint_of_the_first_format_is_worked_again_and_a_later_one_refused(fitted, tmp_path):
    nl.fit(spikes(0), NETWORK, checkpoint=tmp_path, progress=False)
    header = tmp_path / "checkpoint.json"
    content = json.loads(header.read_text())
    header.write_text(json.dumps(content | {"format_version": 1}))
    np.savez(tmp_path / "step-000001.npz", other=np.zeros(1))
    with pytest.warns(nl.InferenceWarning, match="done again"):
        assert nl.fit(spikes(0), NETWORK, checkpoint=tmp_path, progress=False)["latent"].equals(fitted["latent"])
    header.write_text(json.dumps(content | {"format_version": 99}))
    with pytest.raises(nl.InputError, match="upgrade"):
        nl.fit(spikes(0), NETWORK, checkpoint=tmp_path)


def test_a_lost_filter_warns_or_yields_to_the_joint_mode(fitted, monkeypatch):
    assert fitted["fit_stats"].attrs["mode"] == "marginal"
    monkeypatch.setattr(modes, "median_abs_deviation", lambda *_, **__: 100.0)
    with pytest.warns(nl.InferenceWarning, match="keeps losing the activity"):
        assert not nl.fit(spikes(0), NETWORK, restarts=1, effort=0.2, progress=False).attrs["converged"]
    monkeypatch.setattr(modes, "_MOSTLY_SEEN", 0.0)
    result = nl.fit(spikes(0), NETWORK, restarts=1, effort=0.2, progress=False)
    assert result["fit_stats"].attrs["mode"] == "joint"
    assert nl.summary(result).equals(nl.summary(nl.fit(spikes(0), NETWORK, method="joint", restarts=1, progress=False)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "map"}, "marginal, joint, paper"),
        ({"method": "joint", "restarts": 0}, "restarts"),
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
def test_the_coordinates_invert_and_carry_the_prior(name):
    network = nl.load_network(name)
    rng = np.random.default_rng(0)
    names = [p.name for p in network.populations if p.recorded]
    problem = Problem.of(nl.Recording(names, [np.sort(rng.uniform(0, 5, 60)) for _ in names], names), network)
    truth, slots = stated_sites(network), free_slots(network)
    point = problem.points_at(truth, 1)[0]

    def values(x):
        sites, log_density = coordinates.to_sites(problem.network, problem.anchor, x)
        stacked = jax.numpy.stack([sites[slot.name] for slot in slots])
        return stacked, (stacked, log_density)

    jacobian, (found, log_density) = jax.jit(jax.jacfwd(values, has_aux=True))(point)
    np.testing.assert_allclose(found, list(truth.values()), rtol=1e-3)
    prior = sum(slot.prior.distribution().log_prob(truth[slot.name]) for slot in slots)
    assert float(log_density) == pytest.approx(float(prior) + np.linalg.slogdet(np.float64(jacobian))[1], abs=0.02)


def test_a_window_of_a_long_recording_starts_as_a_trial_does():
    recording = nl.Recording(["a"], [np.arange(0.05, 90, 0.1)], epochs=[[0, 20], [25, 90]])
    data = nl.bin_recording(recording, NETWORK).observations
    lead = np.argmax(data.timeline.observed[:, 0])
    for seed in range(5):
        window = search.window_of(data, NETWORK, np.random.default_rng(seed))
        assert len(window.spikes) == search.WINDOW
        assert window.timeline.prescribed[:lead].sum() >= data.timeline.prescribed[:lead].sum()
        assert not window.timeline.observed[:lead].any()
        assert 290 <= window.spikes.sum() <= 300


def test_offsets_and_gains_are_recovered_from_unequal_trials_with_a_gap():
    population = NETWORK.populations[0].replace(offset_sd=0.8, threshold=4.0, u_rest=nl.Free(value=5.5))
    gain = nl.Gain(stimulus="tone", target="E", weight=nl.Free(value=2.0))
    network = NETWORK.replace(populations=[population], connections=[], gains=[gain])
    tone = nl.Stimulus("tone", np.arange(0.5, 12), np.arange(0.8, 12))
    whole = nl.recording_of(nl.simulate(network, duration=12, level="micro", record=10, stimuli=[tone], seed=2))
    result = nl.fit(whole.select(epochs=[[0, 3], [4, 12]]), network, restarts=0, progress=False)
    assert result["latent"].sizes["time"] == 11 / network.dt
    assert result["posterior/gain"].item() == pytest.approx(2.0, abs=0.4)
    log_rates = np.log([len(train) for train in whole.spike_times])
    assert np.corrcoef(result["posterior/offset"].values.ravel(), log_rates)[0, 1] > 0.9


def test_a_flat_fit_of_shared_bursts_is_flagged_and_init_adds_a_drive(tmp_path):
    rng = np.random.default_rng(0)
    onsets = np.arange(0.5, 12, 1.0)
    trains = [np.sort((onsets[:, None] + rng.uniform(0, 0.15, (12, 3))).ravel()) for _ in range(8)]
    recording = nl.Recording(list("abcdefgh"), trains, ["E"] * 8, [[0, 12]])
    assert "noisy input" in misfits.missed_fluctuations(nl.bin_recording(recording, NETWORK), np.ones((1, 3000)))[0]
    start = nl.init(recording, tmp_path / "network.toml")
    assert start.network.names == ("E", "drive")
    assert not nl.bin_recording(recording.with_populations(None), start.network).observations.population.any()


def test_units_that_all_lean_one_way_are_flagged():
    binned = nl.bin_recording(
        nl.Recording(list("abcdefghijklmnop"), [[0.5]] * 16), nl.load_network("driven-population")
    )
    assert not misfits.untypical_units(binned, np.linspace(-2, 2.5, 16))
    assert "3.3 times as excitable" in misfits.untypical_units(binned, np.full(16, 1.2))[0]
