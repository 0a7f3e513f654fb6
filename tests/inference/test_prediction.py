import numpy as np
import pytest

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.analysis import baselines
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood.filters import GaussianFilter, ParticleFilter
from neulvm_ppl.models.state_space import Values
from neulvm_ppl.network.parameters import stated_parameters

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")

NOBODY, FIRST = np.zeros(small.UNITS, bool), np.arange(small.UNITS) == 0
VALUES = Values(stated_parameters(small.TRUE), np.zeros(small.UNITS))
CUT = 1.006  # s; the middle of a bin that is in the middle of a stretch


def simulated(seed):
    return nl.simulate(small.TRUE, duration=small.SECONDS, level="micro", record=small.UNITS, seed=seed)


@pytest.fixture(scope="module")
def truth():
    return simulated(0)


@pytest.fixture(scope="module")
def new():
    return nl.recording_of(simulated(1))


def with_burst(recording, units):
    """From `CUT` on, these units fire in every third bin."""
    burst = np.arange(CUT, small.SECONDS, 0.012)
    trains = [np.append(t[t < CUT - 0.002], burst) if k in units else t for k, t in enumerate(recording.spike_times)]
    return nl.Recording(recording.units, trains, recording.populations, recording.epochs)


def test_a_forecast_knows_only_earlier_bins(truth, new):
    plain, changed = (nl.predict(truth, spikes) for spikes in (new, with_burst(new, range(small.UNITS))))
    assert plain.dims == ("unit", "time") and list(plain["unit"]) == list(new.units)
    up_to = plain["time"] < CUT + 0.001
    np.testing.assert_allclose(changed[:, up_to], plain[:, up_to], rtol=1e-5)
    assert not np.allclose(changed[:, up_to.sum().item()], plain[:, up_to.sum().item()], rtol=0.1)


def test_a_hidden_unit_knows_the_future_of_the_others_but_not_its_own(truth, new):
    def before_the_cut(spikes):
        return nl.predict(truth, spikes, new.units[0])[0].sel(time=slice(CUT - 0.02, CUT + 0.001))

    np.testing.assert_allclose(before_the_cut(with_burst(new, [0])), before_the_cut(new), rtol=1e-5)
    assert not np.allclose(before_the_cut(with_burst(new, [1, 2, 3, 4, 5])), before_the_cut(new), rtol=0.02)
    np.testing.assert_array_equal(nl.predict(truth, new, new.units[0])[1:], nl.predict(truth, new)[1:])


def test_the_forecasts_multiply_to_the_likelihood(truth, new):
    problem, chance = Problem.of(new, small.TRUE), nl.predict(truth, new).values.T
    spiked = problem.data.spikes[problem.binned.inside] > 0
    total = np.log(np.where(spiked, chance, 1 - chance)).sum()
    assert total == pytest.approx(LogDensity.of(problem).log_likelihood([VALUES]).item(), abs=1)
    assert chance.sum() == pytest.approx(spiked.sum(), rel=0.15)


@pytest.mark.parametrize("hidden", [NOBODY, FIRST], ids=["forecast", "hindsight"])
def test_both_filters_give_the_same_probabilities(new, hidden):
    problem = Problem.of(new, small.TRUE)
    densities = (LogDensity.of(problem, one) for one in (GaussianFilter(), ParticleFilter(1024)))
    gaussian, particle = (one.chances(VALUES, hidden)[problem.binned.inside, 0] for one in densities)
    assert np.abs(gaussian - particle).mean() < 0.03 * particle.mean()


def test_units_keep_their_populations_and_gaps_are_not_predicted(truth, new):
    watched = [[[0, 1], [1.5, 2]]] + [[[0, 2]]] * (small.UNITS - 1)
    trains = [t[(t < 1) | (t >= 1.5)] if k == 0 else t for k, t in enumerate(new.spike_times)]
    found = nl.predict(truth, nl.Recording(new.units, trains, "other", new.epochs, watched))
    assert found.isnull().sum() == found[0].sel(time=slice(1, 1.5)).isnull().sum() == 125


def test_unknown_units_are_refused(truth, new):
    with pytest.raises(nl.InputError, match="no unit 'x' to hide"):
        nl.predict(truth, new, ["x"])
    with pytest.raises(nl.InputError, match="knows nothing of the unit"):
        nl.predict(truth, nl.Recording(["x"], [[0.1, 0.2]]))


def test_the_true_model_beats_the_baselines(truth, new):
    table = nl.score(truth, new, progress=False)
    assert (table.loc["model"] > table.loc["smoothing"]).all() and table.loc["smoothing", "held-out time"] > 0
    assert table.loc["model", "held-out neurons"] > 0
    assert (table.loc["constant rates"] == 0).all()


def test_scoring_the_fitted_spikes_is_warned_of(truth, new, recwarn):
    nl.score(truth, new, progress=False)
    assert not [one for one in recwarn if "has seen" in str(one.message)]
    with pytest.warns(nl.DataWarning, match="has seen"):
        nl.score(truth, truth, progress=False)


@pytest.mark.parametrize("hidden", [NOBODY, FIRST], ids=["forecast", "hindsight"])
def test_smoothing_follows_a_shared_rate_and_never_sees_the_bin_that_it_predicts(hidden):
    rng = np.random.default_rng(0)
    rate = np.repeat(rng.choice([0.01, 0.2], 100), 100)[:, None]
    spiked = rng.random((2, len(rate), small.UNITS)) < rate
    training, test = (baselines.Trains(one, np.ones_like(one), 0.004) for one in spiked)
    found = baselines.smoothing(training, test, hidden)[:, 0]
    assert np.corrcoef(found, rate[:, 0])[0, 1] > 0.8
    flipped = test.spiked.copy()
    flipped[5000:, hidden if hidden.any() else ~hidden] ^= True
    again = baselines.smoothing(training, test._replace(spiked=flipped), hidden)[:, 0]
    np.testing.assert_allclose(again[:5001], found[:5001], rtol=1e-6)
