import jax
import numpy as np
import pytest
from scipy import stats

from neulvm_ppl.models.binomial import binomial_quantile

RANKS = 200_000
NORMAL = stats.norm.ppf((np.arange(RANKS) + 0.5) / RANKS).astype(np.float32)
quantile = jax.jit(binomial_quantile)


@pytest.mark.parametrize("attempts", [1, 8, 9, 20, 400, 1_000_000])
def test_counts_follow_the_binomial_distribution(attempts):
    for mean in (0, 1e-3, 0.5, 3.99, 4.01, 8, 30, attempts / 2, 0.8 * attempts, attempts - 0.5, attempts):
        chance = np.float32(min(mean / attempts, 1))
        counts = np.asarray(quantile(np.float32(attempts), chance, NORMAL))
        values = np.unique(counts)
        found = np.searchsorted(np.sort(counts), values, side="right") / RANKS
        assert set(values) <= set(range(attempts + 1))
        np.testing.assert_allclose(found, stats.binom.cdf(values, attempts, float(chance)), atol=5e-4)


def test_extreme_noise_does_not_wake_a_silent_population():
    for chance in (0.0, 1e-15):
        assert not quantile(np.float32(600), np.float32(chance), np.float32([-5.5, 5.5])).any()
