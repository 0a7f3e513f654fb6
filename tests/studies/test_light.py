import numpy as np
import pytest

from inference import light
from inference.baselines import light_filters
from inference.studies import visual_cortex
from neulvm_ppl.recording.splitting import split

KINDS = [("pulse", 0.01), ("fast_pulses", 1.0), ("raised_cosine", 1.0)]


@pytest.fixture(scope="module")
def trials():
    """Light above a level of 1 at once doubles the rate of PV, and takes a share of E's."""
    pulses = dict(light.protocol(kind, level, duration) for kind, duration in KINDS for level in light.LEVELS)
    names, populations = np.repeat(list(pulses), 20), np.repeat(light.POPULATIONS, 10)
    blank = light.Trials(np.zeros((0, 0, 150)), populations, names, pulses)
    drive = light_filters._light(blank, names, 1.0)[:, None] * np.where(populations == "PV", 1, -0.9)[:, None]
    return blank._replace(counts=np.random.default_rng(0).poisson(0.3 * (1 + drive)))


@pytest.mark.filterwarnings("ignore::neulvm_ppl.DataWarning")
def test_the_fitted_part_has_the_pulses_and_the_middle_cosine_alone(trials):
    few = trials._replace(counts=trials.counts[::20], protocols=trials.protocols[::20])
    fitted, aside = split(few.recording(), light.HELD_OUT)
    assert set(fitted.conditions) == {"pulse 1.3, 10 ms", "pulse 1.7, 10 ms", "pulse 2, 10 ms", "cosine 1.7"}
    assert sum(map(len, aside.spike_times)) == few.counts[np.isin(few.protocols, light.HELD_OUT)].sum()


@pytest.mark.parametrize("baseline", [light_filters.log_linear_filter, light_filters.linear_dynamics])
def test_each_baseline_predicts_a_plain_response_better_than_half_of_the_trials_do(trials, baseline):
    assert (light.score(trials, baseline(trials)) > light.score_of_halves(trials)).all()


def test_the_twin_has_the_fall_of_pv_under_weak_light_and_its_rise_under_strong_light():
    twin = light.twin(4)
    (before, weak), (_, strong) = (visual_cortex.pv_rates(twin.rates(f"cosine {level:g}")) for level in (1.3, 2))
    assert weak < 0.8 * before < 1.2 * before < strong
