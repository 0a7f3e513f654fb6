from importlib.util import find_spec

import numpy as np
import pytest

import neulvm_ppl as nl
from inference import microcircuit, nest_network, segments
from inference.__main__ import run
from inference.studies.nest import REFERENCE

pytestmark = pytest.mark.skipif(find_spec("nest") is None, reason="needs the extra 'nest'")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return run("nest", quick=True, cache=tmp_path_factory.mktemp("cache"))


@pytest.mark.parametrize("name", ["NEST, neurons, 0.2 ms", "NEST, populations, 0.2 ms", "ours, populations, 4 ms"])
def test_the_simulators_agree(study, name):
    case, reference = study.cases[name], study.cases[REFERENCE]
    assert case["inhibitory"] == pytest.approx(reference["inhibitory"], rel=0.02)
    assert case["active"] + case["silent"] == pytest.approx(reference["active"] + reference["silent"], rel=0.03)
    assert case["active"] - case["silent"] == pytest.approx(reference["active"] - reference["silent"], rel=0.25)
    fast, expected = (np.array(c["power"])[:, 20:].sum(1) for c in (case, reference))
    np.testing.assert_allclose(fast, expected, rtol=0.25)


def test_nests_populations_have_no_winner_at_4_ms(study):
    case = study.cases["NEST, populations, 4 ms"]
    assert case["active"] - case["silent"] < 2


def test_segments_come_from_nests_files(study):
    (segment,) = nest_network.nest_segments(study)
    folder, _ = nest_network.micro_piece(study, 0)
    assert [path.read_text()[:14] for path in folder.iterdir()] == ["# NEST version"] * 3
    assert list(segment.recording.populations) == ["E1"] * 3 + ["E2"] * 3 + ["I"] * 3
    rates = segments.recorded_rates(segment.recording)
    assert rates.shape == segment.truth.shape == (3, 1000)
    np.testing.assert_allclose(rates.mean(1), segment.truth.mean(1), atol=2)
    # A recorded spike is one of the population's in the same bin.
    assert (np.round(rates * 3) <= np.round(segment.truth * [[400], [400], [200]])).all()


def test_a_run_is_seeded():
    first, again, other = (nest_network.run_meso(0.4, 0.001, seed=seed).activity for seed in (0, 0, 1))
    assert first.shape == (3, 100)
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()


def test_a_step_must_divide_a_bin():
    with pytest.raises(ValueError, match="must divide"):
        nest_network.run_meso(1, 0.003)


def test_the_small_microcircuit_keeps_the_rates_of_the_whole_one():
    experiment = microcircuit.run(0.05, 0.5, 0)
    np.testing.assert_allclose(experiment.rate, microcircuit.RATES, rtol=0.5, atol=1)
    assert len(experiment.recording.units) == 160 and np.count_nonzero(experiment.drive) == 55


def test_the_ready_made_microcircuit_has_the_wiring_and_the_rates_of_that_one():
    network = nl.load_network("cortical-microcircuit")
    run = nl.simulate(network, duration=1)
    weights = microcircuit.indegrees() * microcircuit.jumps() / 5
    np.testing.assert_allclose(run["posterior/J"][0, 0], weights, rtol=0.005)
    np.testing.assert_allclose(run["latent/activity"].mean(("sample", "time")), microcircuit.RATES, rtol=0.12)
