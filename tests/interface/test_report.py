import base64
import re
from html.parser import HTMLParser
from pathlib import Path

import pytest
import xarray as xr

import neulvm_ppl as nl

COMMON = ["warnings", "data", "activity", "connectivity", "dynamics", "parameters"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, text):
        self.text += text

    def values(self, *names):
        return [value for name, value in self.attributes if name in names]


def test_a_posterior_is_one_page_with_warnings_first_and_names_as_text(neulvm, tiny, posterior):
    assert neulvm("report", posterior, "--out", "page.html").status == 0
    page = Page("page.html")
    assert page.values("id") == [*COMMON, "diagnostics", "identifiability", "checks", "settings"]
    problem = nl.problems_of(posterior)[0][1:]
    assert page.text.index("did not converge") < page.text.index(problem) < page.text.index("Data")
    assert tiny.name in page.text and "<i>tiny</i>" in page.text and not page.tags & {"b", "i", "script"}
    assert "The probability that each connection exists" in page.text
    assert "log_evidence" in page.text and all(link.startswith("data:") for link in page.values("src", "href"))
    assert [base64.b64decode(source.split(",")[1])[1:4] for source in page.values("src")] == [b"PNG"] * 6


def test_a_fit_says_whence_its_intervals_come_and_explains_its_statistics(tmp_path, laplace_fit):
    for name in ("particle_log_likelihood", "gaussian_log_likelihood", "remaining_gain", "gradients", "columns"):
        laplace_fit[f"fit_stats/{name}"] = xr.DataArray(123)
    page = Page(nl.report(laplace_fit, tmp_path / "page.html"))
    assert page.values("id") == [*COMMON, "diagnostics", "identifiability", "checks", "settings"]
    assert "Laplace's approximation" in page.text and "without uncertainty" not in page.text
    assert "The spikes say little about" in page.text and "estimatesd5%95%" in page.text
    assert all(re.search(rf"\n{name}\S*[A-Z][a-z]", page.text) for name in laplace_fit["fit_stats"].data_vars)


def test_a_fit_short_of_the_mode_shows_no_probability(tmp_path, laplace_fit):
    laplace_fit["connections"] = laplace_fit["connections"].to_dataset() * float("nan")
    text = Page(nl.report(laplace_fit, tmp_path / "page.html")).text
    assert "cannot tell" in text and "The spikes cannot tell" not in text and not re.search(r"\bnan\b", text)
    assert not [one for one in nl.plots.connectivity(laplace_fit).axes[0].texts if "P =" in one.get_text()]


def test_a_fit_without_intervals_says_so(tmp_path, bare_fit):
    page = Page(nl.report(bare_fit, tmp_path / "page.html"))
    assert page.values("id") == [*COMMON, "diagnostics", "checks", "settings"] and "without uncertainty" in page.text
    with pytest.raises(nl.InputError, match="exists"):
        nl.report(bare_fit, tmp_path / "page.html")


def test_a_long_simulation_without_spikes(tmp_path, tiny):
    page = Page(nl.report(nl.simulate(tiny.network, duration=40, record=0), tmp_path / "page.html"))
    assert page.values("id") == [*COMMON, "settings"]
    assert "No neuron was recorded" in page.text and "closer up" in page.text
    assert "means under the circuit's own noise" in page.text and "without any noise" not in page.text


def test_held_out_spikes_are_scored_by_the_command_and_in_the_report(neulvm, tiny, fitted):
    window = ["--start", 0, "--stop", 2]
    ran = neulvm("score", fitted, tiny.spikes, *window, "--quiet")
    assert ran.status == 0 and "the result has seen" in ran.err
    assert re.search(r"held-out time +held-out neurons\nmodel +\S+ +\S+\nsmoothing .*\nconstant rates", ran.out)
    assert neulvm("report", fitted, "--held-out", tiny.spikes, *window, "--out", "page.html").status == 0
    page = Page("page.html")
    assert "scores" in page.values("id") and "the result has seen" in page.text
    assert "applies to other spikes (--held-out)" in neulvm("report", fitted, *window, "--out", "other.html").err


def test_no_verb_writes_over_its_input(tmp_path):
    spikes, result = tmp_path / "spikes.csv", tmp_path / "x.nc"
    spikes.write_text("unit,time\n1,0.5\n")
    result.write_bytes(b"a result")
    (tmp_path / "link.html").symlink_to(result)
    for call in (
        lambda: nl.report(result, result, overwrite=True),
        lambda: nl.report(result, tmp_path / "link.html", overwrite=True),
        lambda: nl.report(result, spikes, held_out=[spikes], overwrite=True),
        lambda: nl.init(spikes, spikes, overwrite=True),
    ):
        with pytest.raises(nl.InputError, match=r"web page|also an input"):
            call()
    assert (result.read_bytes(), spikes.read_text()) == (b"a result", "unit,time\n1,0.5\n")
