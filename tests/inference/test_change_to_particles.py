"""Volleys of unknown phase, which no Gaussian belief can follow."""

import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.network.parameters import with_values


@pytest.mark.routes
@pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning")
def test_particles_take_over_among_cluster_states_and_find_the_weight():
    network = with_values(nl.load_network("cluster-states"), {"J[E->E]": 60.0})
    run = nl.simulate(network, duration=0.5, level="micro", record=6, initial="asynchronous", seed=600)
    fit = nl.fit(nl.recording_of(run), network, effort=0.5, progress=False)
    assert fit["fit_stats"].attrs["filter"] == "particle"
    assert "changed_over" in [problem.code for problem in nl.problems_of(fit)]
    estimate = nl.summary(fit).loc["J[E->E]"]
    assert estimate["5%"] < estimate["95%"] and estimate["estimate"] == pytest.approx(60, abs=1)
    assert np.corrcoef(fit["latent/activity"][0, 0], run["latent/activity"][0, 0])[0, 1] > 0.7
