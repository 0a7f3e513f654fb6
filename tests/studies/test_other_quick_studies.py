import json

import numpy as np
import pytest

from inference.__main__ import NAMES, run
from inference.pages import PAGES, write_section
from inference.studies import headline
from inference.study import code_key, files_of


@pytest.fixture
def quick(tmp_path):
    return lambda name: run(name, quick=True, cache=tmp_path)


@pytest.mark.slow
def test_the_default_fit_recovers_the_cluster_weight(quick):
    cases = quick("cluster_recovery").cases
    for weight in (60, 64):
        assert cases[f"J={weight}, sample 0"]["marginal"]["J"] == pytest.approx(weight, abs=2)
        assert cases[f"J={weight}, sample 0"]["paper"]["J"] == pytest.approx(weight, abs=6)
    assert cases["2 neurons, sample 0"]["marginal"]["unseen"] > 20


def test_the_cluster_states_change_with_the_weight(quick):
    cases = quick("cluster_spectra").cases
    assert [cases[f"micro, J={weight}"]["clusters"] for weight in (58, 60, 64)] == [[0], [3], [1]]


@pytest.mark.slow
def test_calibration_ranks_the_truth(quick):
    cases = quick("calibration").cases
    assert cases["exact"]["plain"]["mean"] == pytest.approx(1, abs=4 * cases["exact"]["plain"]["error"])
    assert sum(cases["without offsets 0"]["covered"] + cases["without offsets 1"]["covered"]) >= 4


@pytest.mark.slow
def test_the_samplers_agree_on_the_small_network(quick):
    exact, corrected = quick("samplers").cases.values()
    assert (abs(np.subtract(exact["mean"], corrected["mean"])) < 0.5 * np.array(exact["sd"])).all()


def test_the_score_at_the_truth_is_near_the_number_of_parameters(quick):
    (case,) = quick("equations").cases.values()
    assert 0.3 < np.mean(case["scores"]) < 3 * len(case["names"])


@pytest.mark.slow
def test_both_releases_sample_the_same_file(quick):
    assert all(case["ess"] > 50 for case in quick("sampling_speedup").cases.values())


@pytest.mark.slow
def test_the_midpoint_scheme_is_nearer_to_the_neurons_than_eulers(quick):
    study = quick("time_step")
    cases = study.cases
    truth = cases["neuron by neuron"]["active"]
    midpoint, euler = (abs(cases[f"{scheme}, Binomial"]["active"] / truth - 1) for scheme in ("midpoint", "euler"))
    assert midpoint < min(euler, 0.05)
    assert "nan" not in (study.out / "equations.md").read_text().split()


@pytest.mark.slow
def test_hidden_neurons_are_predicted_better_than_by_constant_rates(quick):
    cases = quick("real_recording").cases
    assert len(cases) == 7
    assert all(case["bits"][1] > 0 for case in cases.values())


@pytest.mark.slow
def test_the_scaling_study_measures_a_fit_in_a_process_of_its_own(quick):
    (case,) = quick("scaling").cases.values()
    assert case["finite"]
    assert case["converged"]
    assert 0.1 < case["GB"] < 4


def test_the_filters_agree_on_a_small_network(quick):
    case = quick("filters").cases["small"]
    assert case["gaussian"] == pytest.approx(case["particle"], abs=1)
    assert case["particle"] > case["constant"] + 20
    assert max(case["short"], case["long"]) < 0.2


@pytest.mark.slow
def test_a_circuit_of_four_cell_types_gets_an_interval_for_every_weight(quick):
    (case,) = quick("cell_types").cases.values()
    weights = [row for name, row in case["parameters"].items() if name.startswith("J")]
    assert len(weights) == 16
    assert sum(row["covered"] for row in weights) >= 12


@pytest.mark.slow
def test_the_commands_lead_from_spikes_to_a_report(quick):
    (case,) = quick("real_input").cases.values()
    assert all(row["5%"] < row["95%"] for row in case["parameters"])
    assert case["r"] > 0


@pytest.mark.slow
def test_a_fit_of_two_conditions_gives_an_interval_for_each_change(quick):
    (case,) = quick("extensions").cases.values()
    changes = [row for name, row in case["parameters"].items() if name.startswith("change")]
    assert len(changes) == 6
    assert all(abs(row["estimate"] - row["truth"]) < 4 * row["sd"] for row in changes)


@pytest.mark.slow
def test_a_shared_input_does_not_pass_for_a_connection_between_populations(quick):
    (case,) = quick("common_input").cases.values()
    assert case["init wrote an input"]
    assert all(pair["verdict"] != "present" for pair in case["pairs"] if pair["source"] != pair["target"])


@pytest.mark.slow
def test_a_free_run_is_silent_more_like_the_recording_than_constant_rates_are(quick):
    (case,) = quick("mechanism").cases.values()
    recorded, model, constant = (int(row["time DOWN"].rstrip("%")) for row in case.values())
    assert abs(model - recorded) < abs(constant - recorded)


@pytest.mark.slow
def test_the_true_sizes_give_the_true_weights(quick):
    (case,) = quick("size").cases.values()
    assert [ratio for name, ratio in case.items() if name.startswith("J")] == pytest.approx([1] * 4, abs=0.25)


@pytest.mark.slow
def test_the_fixed_point_has_the_neurons_rates(quick):
    (case,) = quick("dynamics").cases.values()
    assert case["fixed point"]["rate"] == pytest.approx(case["neurons"]["rate"], rel=0.1)


def test_the_headline_gathers_the_pages(tmp_path):
    (tmp_path / "cases").mkdir()
    for name in headline.SOURCES:
        (tmp_path / f"cases/{name}.json").write_text(json.dumps({"headline": [{"result": name, "the paper": "1"}]}))
    run("headline", quick=True, cache=tmp_path, out=tmp_path)
    assert "| [pulses](behaviour.md) | 1 |" in (tmp_path / "paper.md").read_text()


def test_a_study_rewrites_only_its_own_section(tmp_path):
    for name, text in [("pulses", "## B"), ("dynamics", "## A\n\nold"), ("dynamics", "## A\n\nnew")]:
        page = write_section(tmp_path, name, text)
    shown = [line for line in page.read_text().splitlines() if line and not line.startswith("<!--")]
    assert shown == [f"# {PAGES['behaviour'].question}", "## A", "new", "## B"]


def test_every_study_has_its_section_and_the_manual_links_to_every_page(pytestconfig):
    root = pytestconfig.rootpath
    assert sorted(NAMES) == sorted(path.stem for path in root.glob("inference/studies/[a-z]*.py"))
    for name, page in PAGES.items():
        assert f"results/{name}.md" in (root / "docs/studies.md").read_text("utf-8")
        text = (root / f"inference/results/{name}.md").read_text("utf-8")
        assert all(f"`python -m inference {study}`" in text for study in page.studies)


def test_cases_are_not_reused_once_their_code_has_changed(tmp_path):
    (study := tmp_path / "study.py").write_text("seconds = 10")
    before = code_key(study)
    assert code_key(study) == before != code_key()
    study.write_text("seconds = 20")
    assert code_key(study) != before


def test_the_code_of_a_study_includes_the_studies_that_it_borrows_from():
    assert [path.stem for path in files_of("coverage")] == ["coverage"]
    assert [path.stem for path in files_of("samplers")] == ["samplers", "calibration"]
    assert [path.stem for path in files_of("mechanism")] == ["mechanism", "real_recording"]


@pytest.mark.slow
def test_the_wiring_of_threshold_neurons_is_found(quick):
    pytest.importorskip("nest")
    (case,) = quick("other_circuits").cases.values()
    assert not [pair for pair in case["pairs"] if pair["verdict"] == ("absent" if pair["truth"] else "present")]
    np.testing.assert_allclose(case["rates"]["hidden"], case["rates"]["recorded"], rtol=0.05)
