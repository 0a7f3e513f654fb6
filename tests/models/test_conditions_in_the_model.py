import warnings

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density

import neulvm_ppl as nl
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.network.files import network_from_toml
from neulvm_ppl.network.parameters import stated_sites

TEXT = """
memory = 0.04
warmup = 0.02

[[populations]]
name = "E"
size = 200
threshold = { value = 3.0 }
u_rest = { value = 6.0, prior = "normal(6, 2)" }
tau_mem = 0.01

[[connections]]
source = "E"
target = "E"
weight = { value = 4.0 }

[conditions.light]
"J[E->E]" = { value = 6.0 }
"u_rest[E]" = { value = 8.0 }
"tau_syn[E]" = 0.003
"""
NETWORK = network_from_toml(TEXT)
DARK, LIGHT = NETWORK.replace(conditions={}), NETWORK.variants[1]


@pytest.fixture(scope="module")
def simulation():
    return nl.simulate(NETWORK, duration=0.4, trials=2, conditions=["dark", "light"], record=4, seed=1)


def test_a_file_keeps_its_conditions_and_one_without_any_has_no_such_key():
    assert network_from_toml(nl.network_to_toml(NETWORK)) == NETWORK
    assert "conditions" not in nl.network_to_toml(DARK)


@pytest.mark.parametrize(
    ("conditions", "words"),
    [
        ({"light": ["J[E->I]"]}, r"names no parameter 'J\[E->I\]'; did you mean 'J\[E->E\]'"),
        ({"light": {"J[E->E]": -1}}, "in the condition 'light', E is excitatory"),
        ({"light": {"tau_mem[E]": {"prior": "normal(0, 1)"}}}, "prior of tau_mem must be positive"),
        ({"light": {"tau_mem[E]": "slow"}}, r"tau_mem\[E\] in light: give a finite number"),
        ({"light": ["offset_sd[E]"]}, "keeps its traits in every condition"),
        ({"light": "J[E->E]"}, "give the parameters that differ"),
        (["light"], "give the parameters that differ"),
    ],
)
def test_conditions_that_make_no_network_are_refused(conditions, words):
    with pytest.raises(nl.InputError, match=words):
        NETWORK.replace(conditions=conditions)


def test_the_floor_of_a_comparison_keeps_the_differences_that_are_no_weights():
    assert [one.name for one in NETWORK.uncoupled().conditions] == ["tau_syn[E]", "u_rest[E]"]


@pytest.mark.parametrize("level", ["meso", "micro"])
def test_each_trial_is_simulated_as_the_plain_network_of_its_condition(level):
    options = {"duration": 2, "level": level, "trials": 2, "record": 0}
    dark, light = nl.simulate(NETWORK, conditions=["dark", "light"], **options)["latent/activity"].mean("time")
    assert light > 1.3 * dark
    assert float(light[0]) == pytest.approx(float(nl.simulate(LIGHT, **options)["latent/activity"].mean()), rel=0.03)


def test_a_result_holds_each_value_and_its_change(simulation):
    table = nl.summary(simulation)["estimate"]
    assert table[["J[E->E]", "J[E->E] in light", "change of J[E->E] in light"]].tolist() == [4, 6, 2]
    assert simulation["posterior/change of u_rest[E] in light"].values.tolist() == [[2, 2]]
    assert nl.recording_of(simulation).conditions == ("dark", "light")


def _log_likelihood(model, network, recording):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.DataWarning)
        data = nl.bin_recording(recording, network).observations
    sites = stated_sites(network)
    if model is nl.model:
        sites |= {
            "counts": np.full((len(data.spikes), 1), 20.0),
            "past_rate": np.full((len(recording.epochs), 1), 20.0),
        }

    def likelihood(sites):
        trace = log_density(model, (network, data), {}, sites)[1]
        return trace["spikes"]["fn"].log_prob(data.spikes)

    return float(jax.jit(likelihood)(sites))


@pytest.mark.parametrize("model", [nl.model, nl.marginal_model])
def test_the_likelihood_is_the_sum_of_those_of_the_plain_networks(simulation, model, unoptimised):
    whole = nl.recording_of(simulation)
    dark, light = whole.select(stop=0.4), whole.select(start=0.4)
    parts = _log_likelihood(model, DARK, dark) + _log_likelihood(model, LIGHT, light)
    assert _log_likelihood(model, NETWORK, whole) == pytest.approx(parts, abs=0.1)
    assert abs(_log_likelihood(model, DARK, dark) + _log_likelihood(model, DARK, light) - parts) > 2


def test_a_conditions_value_is_measured_from_the_usual_one_under_the_same_prior(simulation):
    problem = Problem.of(simulation, NETWORK)
    point = problem.points_at(stated_sites(NETWORK), 1)
    assert point[0, -2:] == pytest.approx([np.log(6 / 4), 2], abs=1e-4)
    found = {name: values.item() for name, values in problem.sites_at(point).items()}
    assert found == pytest.approx(stated_sites(NETWORK), abs=1e-3)


def test_conditions_that_the_trials_and_the_network_do_not_share_are_named(simulation):
    recording = nl.recording_of(simulation)
    with pytest.raises(nl.InputError, match="no trial has the network's condition 'light'; did you mean 'Light'"):
        nl.fit(nl.read(recording, conditions=["dark", "Light"]), NETWORK)
    with pytest.raises(nl.InputError, match="its usual value holds in none"):
        nl.sample(recording.select(start=0.4), NETWORK)
    with pytest.raises(nl.InputError, match="the trials have none"):
        nl.fit({"a": [0.1, 0.2]}, NETWORK)
    with pytest.warns(nl.DataWarning, match="the conditions 'dark', 'light' share every parameter"):
        nl.bin_recording(recording, DARK)
    with pytest.raises(nl.InputError, match="neither of the conditions 'Light', 'dark'"):
        nl.simulate(NETWORK, duration=1, trials=2, conditions=["dark", "Light"])
