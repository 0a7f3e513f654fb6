import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.analysis.identification import _standardised
from neulvm_ppl.network.slots import free_slots

PRIORS = [
    "normal(1, 2)",
    "lognormal(3, 0.5)",
    "uniform(-1, 3)",
    "gamma(0.2, 1)",
    "studentt(1, 0, 5)",
    "studentt(2, 0, 5)",
    "truncatednormal(1, 2, 0.5, inf)",
]


def slot_with(prior):
    population = nl.Population(name="E", size=10, threshold={"prior": prior}, u_rest=5, tau_mem=0.01)
    return free_slots(nl.Network(populations=[population]))[0]


@pytest.mark.parametrize("prior", PRIORS)
def test_draws_of_the_prior_have_not_shrunk(prior):
    slot = slot_with(prior)
    draws = slot.prior.quantile((np.arange(2000) + 0.5) / 2000)
    assert _standardised(slot, draws).std() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("prior", PRIORS)
def test_a_draw_rounded_onto_a_bound_has_a_finite_score(prior):
    slot = slot_with(prior)
    draws = np.float32([slot.prior.quantile(0.5), *filter(np.isfinite, slot.prior.bounds)])
    assert np.isfinite(_standardised(slot, draws)).all()
