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


def test_the_cluster_states_change_with_the_weight(quick):
    cases = quick("cluster_spectra").cases
    assert [cases[f"micro, J={weight}"]["clusters"] for weight in (58, 60, 64)] == [[0], [3], [1]]


def test_the_score_at_the_truth_is_near_the_number_of_parameters(quick):
    (case,) = quick("equations").cases.values()
    assert 0.3 < np.mean(case["scores"]) < 3 * len(case["names"])


def test_the_filters_agree_on_a_small_network(quick):
    case = quick("filters").cases["small"]
    assert case["gaussian"] == pytest.approx(case["particle"], abs=1)
    assert case["particle"] > case["constant"] + 20
    assert max(case["short"], case["long"]) < 0.2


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
