import numpy as np
import pytest
from scipy import stats

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.inference.spike_and_slab import sample_presence
from neulvm_ppl.models.priors import Prior

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")


@pytest.mark.parametrize("estimate", [(0.0, 12.0), (4.0, 4.0), (10.0, 10.0)])
def test_the_probabilities_of_two_correlated_weights_match_a_sum_over_all_wirings(estimate):
    prior, covariance = Prior.parse("lognormal(15, 1)"), np.array([[9.0, -6.0], [-6.0, 9.0]])
    values = np.append(0, prior.quantile((np.arange(500) + 0.5) / 500))
    chance = np.append(0.5, np.full(500, 0.001))
    pairs = np.stack(np.meshgrid(values, values, indexing="ij"), axis=-1)
    mass = stats.multivariate_normal(estimate, covariance).pdf(pairs) * np.outer(chance, chance)
    exact = np.array([mass[1:].sum(), mass[:, 1:].sum()]) / mass.sum()

    information, rng = np.linalg.inv(covariance), np.random.default_rng(0)
    found, draws = sample_presence([prior] * 2, information, information @ estimate, np.array(estimate), rng)
    np.testing.assert_allclose(found, exact, atol=0.04)
    np.testing.assert_allclose(draws.mean(0), np.tensordot(mass, pairs, 2) / mass.sum(), atol=0.5)


def test_a_connection_is_found_and_a_fit_without_the_table_gets_it_later():
    run = nl.simulate(small.TRUE, duration=small.SECONDS, level="micro", record=small.UNITS)
    fit = nl.fit(nl.recording_of(run), small.SMALL, restarts=0, progress=False)
    (row,) = nl.connections(fit).to_dict("records")
    assert (row["source"], row["target"], row["verdict"]) == ("E", "E", "present")
    assert 0 < row["5%"] < 7.5 < row["95%"]
    later = nl.connections(fit.drop_nodes("connections"))
    assert later["probability"][0] == pytest.approx(row["probability"], abs=0.1)
    for probability, verdict in ((0.05, "absent"), (0.5, "cannot tell")):
        fit["connections/probability"].values[:] = probability
        assert nl.connections(fit)["verdict"][0] == verdict
    with pytest.raises(nl.InputError, match="simulation"):
        nl.connections(run)
