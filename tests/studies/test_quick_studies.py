"""The quick modes of the studies on the winner-take-all network; they share one cache, and so their fits."""

import json
from importlib.util import find_spec

import numpy as np
import pytest

import neulvm_ppl as nl
from inference import nest_network, segments
from inference.__main__ import run
from inference.studies import mismatch
from neulvm_ppl.recording.measures import smooth

pytestmark = pytest.mark.slow
needs_nest = pytest.mark.skipif(find_spec("nest") is None, reason="needs the extra 'nest'")


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    return lambda name: run(name, quick=True, cache=cache)


def smoothed(data):
    """The score of the first segment's smoothed spikes, at the width that the full study finds best."""
    estimate = smooth(segments.recorded_rates(data[0].recording), 0.2, segments.DT)
    return segments.scores(estimate, data[0].truth)["r_40ms"]


def test_every_method_rivals_smoothing_and_a_second_run_resumes(quick, capsys):
    study = quick("winner_take_all")
    for method, slack in (("paper", 0.03), ("joint", 0.03), ("marginal", 0)):
        assert study.cases[f"{method} 0"]["r_40ms"] > smoothed(segments.segments(study)) - slack
    capsys.readouterr()
    assert quick("winner_take_all").cases == study.cases
    assert "marginal 0" not in capsys.readouterr().out
    assert json.loads((study.out / "cases/winner_take_all.json").read_text())["headline"]


def test_the_joint_density_rises_with_the_rounds(quick):
    cases = quick("joint_mode").cases
    assert cases["segment 0, 3 rounds"]["joint"] > 10
    assert cases["segment 0, 3 rounds"]["inhibition"] < 0.5


def test_the_band_covers_most_of_the_true_activity(quick):
    (case,) = quick("coverage").cases.values()
    assert 0.6 < case["band_4ms"] < 0.97
    assert case["parameters"]["J[E1->E1+I]"]["width"] < 0.5


def test_the_circuit_beats_a_single_excitatory_population(quick):
    assert quick("comparison").cases["coupled 0"]["one excitatory"]["elpd"] < 0


def test_posteriors_with_stimuli_are_narrower_than_the_prior(quick):
    for case in quick("shrinkage").cases.values():
        assert np.median([row["width"] for row in case.values()]) < 0.5


def test_a_pulse_on_the_silent_population_switches_more_than_none(quick):
    quick("pulses")
    chance = {
        amplitude: nl.predict_pulse("winner-take-all", target="silent", amplitude=amplitude, trials=60)
        for amplitude in (0.0, 30.0)
    }
    assert chance[30.0]["switch_probability"].item() > chance[0.0]["switch_probability"].item() + 0.1
    assert chance[0.0]["response"].sel(role="active").mean() > 2 * chance[0.0]["response"].sel(role="silent").mean()


def test_wrong_sizes_and_heterogeneity_are_survived(quick):
    study = quick("mismatch")
    assert study.cases["marginal 0"]["r_40ms"] > smoothed(mismatch.data_of(study))


@needs_nest
def test_nests_spike_files_are_fitted(quick):
    study = quick("nest_fits")
    assert study.cases["segment 0"]["r_40ms"] > smoothed(nest_network.nest_segments(study))


@needs_nest
def test_the_benchmark_measures_every_part(quick):
    assert quick("speed").cases["gradient"].keys() == {"direct", "euler"}
