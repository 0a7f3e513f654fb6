"""A free size must act just as a fixed one of the same value, wherever its prior lies."""

import numpy as np
import pytest
from numpyro.infer.util import log_density

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.inference.geometry.starts import at_usual_sizes
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.state_space import StateSpace, Values, bins_of
from neulvm_ppl.network.files import network_from_toml
from neulvm_ppl.network.parameters import assemble


def with_size(size):
    return small.TINY.replace(populations=[small.TINY.populations[0].replace(size=size)])


FIXED, FREE = with_size(30), with_size(nl.Free(value=30.2, prior="lognormal(300, 1)"))


@pytest.mark.parametrize("level", ["meso", "micro"])
def test_it_simulates_the_nearest_whole_size(level, unoptimised):
    fixed, free = (nl.simulate(one, duration=0.4, level=level, initial="asynchronous") for one in (FIXED, FREE))
    assert fixed["latent/activity"].std() > 5
    np.testing.assert_allclose(free["latent/activity"], fixed["latent/activity"], rtol=1e-5)
    assert free["posterior/size"].item() == 30
    with pytest.raises(nl.InputError, match=r"record for E.*30"):
        nl.simulate(FREE, duration=0.4, record=31)


def test_the_filter_counts_each_recorded_unit_as_its_share_of_that_size(unoptimised):
    data = small.tiny_data()

    def likelihood(network, size=None):
        values = Values(assemble(network, {"size[E]": size}), np.zeros(len(data.population)))
        return small.gaussian_estimate(StateSpace.of(network, values, data.population), bins_of(data, network))

    assert likelihood(FREE, 30.0) == pytest.approx(likelihood(FIXED), abs=1e-3)
    assert abs(likelihood(FREE, 300.0) - likelihood(FIXED)) > 0.05
    assert likelihood(FREE, 2.0) == pytest.approx(likelihood(with_size(len(data.population))), abs=1e-3)


def test_the_joint_model_has_the_density_of_that_size(unoptimised):
    data = small.tiny_data()
    sites = {"size[E]": 30.0, "past_rate": np.full((1, 1), 25.0), "counts": np.full((len(data.spikes), 1), 2.5)}
    (fixed, _), (free, trace) = (log_density(nl.model, (one, data), {}, sites) for one in (FIXED, FREE))
    assert float(free - fixed) == pytest.approx(float(trace["size[E]"]["fn"].log_prob(30.0)), abs=1e-3)
    np.testing.assert_allclose(trace["activity"]["value"], 2.5 / 30 / FREE.dt, rtol=1e-5)


def test_the_joint_mode_holds_it_at_the_priors_median():
    recording = nl.Recording(["a"], [np.arange(0.01, 1, 0.05)], epochs=[[0, 1]])
    with pytest.warns(nl.InferenceWarning):
        held = nl.network_of(nl.fit(recording, FREE, method="joint", restarts=1, progress=False))
    assert held.populations[0].size == FREE.populations[0].usual_size
    problem = Problem.of(recording, with_size(nl.Free(prior="truncatednormal(100, 10, 20, 5000)")))
    assert problem.sites_at(at_usual_sizes(problem.network, np.zeros(1)))["size[E]"] == pytest.approx(100, rel=1e-4)


def test_it_comes_back_from_a_file_and_cannot_differ_between_conditions():
    assert network_from_toml(nl.network_to_toml(FREE)) == FREE
    with pytest.raises(nl.InputError, match="keeps its neurons in every condition"):
        FREE.replace(conditions={"light": {"size[E]": {}}})
