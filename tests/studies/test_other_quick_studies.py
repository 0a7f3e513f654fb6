import json

import pytest

from inference.__main__ import run
from inference.studies import headline


@pytest.fixture
def quick(tmp_path):
    return lambda name: run(name, quick=True, cache=tmp_path)


def test_the_default_fit_recovers_the_cluster_weight(quick):
    cases = quick("cluster_recovery").cases
    for weight in (60, 64):
        assert cases[f"J={weight}, sample 0"]["marginal"]["J"] == pytest.approx(weight, abs=2)
        assert cases[f"J={weight}, sample 0"]["paper"]["J"] == pytest.approx(weight, abs=6)
    assert cases["2 neurons, sample 0"]["marginal"]["unseen"] > 20


def test_the_cluster_states_change_with_the_weight(quick):
    cases = quick("cluster_spectra").cases
    assert [cases[f"micro, J={weight}"]["clusters"] for weight in (58, 60, 64)] == [[0], [3], [1]]


def test_calibration_ranks_the_truth(quick):
    cases = quick("calibration").cases
    assert cases["exact"]["plain"]["mean"] == pytest.approx(1, abs=4 * cases["exact"]["plain"]["error"])
    assert sum(cases["particle 0"]["covered"] + cases["particle 1"]["covered"]) >= 4


def test_the_time_step_study_compares_both_schemes(quick):
    page = (quick("time_step").out / "time_step.md").read_text()
    assert "Euler" in page
    assert "nan" not in page.split()


def test_hidden_neurons_are_predicted_better_than_by_constant_rates(quick):
    assert quick("real_recording").cases["driven-population"]["neurons"] > 0


def test_a_recording_longer_than_a_window_is_fitted(quick):
    (case,) = quick("scaling").cases.values()
    assert case["finite"]
    assert case["GB"] < 4


def test_the_headline_gathers_the_pages(tmp_path):
    for name in headline.SOURCES:
        (tmp_path / f"{name}.json").write_text(json.dumps({"headline": [{"result": name, "the paper": "1"}]}))
    run("headline", quick=True, cache=tmp_path, out=tmp_path)
    assert "| [pulses](pulses.md) | 1 |" in (tmp_path / "headline.md").read_text()
