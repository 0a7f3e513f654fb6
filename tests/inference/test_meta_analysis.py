"""Most animals here are made up: a tiny real fit, with a likelihood that the test writes."""

from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import neulvm_ppl as nl
from inference import small
from neulvm_ppl import results
from neulvm_ppl.cli import main
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.io.tables.animals import read_animals
from neulvm_ppl.network.parameters import with_values
from neulvm_ppl.network.slots import free_slots

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")

CELLS = nl.Population(name="E", size=100, threshold=4.0, u_rest=nl.Free(), tau_mem=0.01)
BOTH = nl.Network(
    populations=[CELLS, CELLS.replace(name="PV", sign="inhibitory", u_rest=7.0)],
    connections=[nl.Connection(source=s, target=t) for s, t in (("E", "E"), ("E", "PV"), ("PV", "E"))],
    conditions={"drug": ["u_rest[E]"]},
)
WITHOUT_PV = BOTH.replace(populations=[CELLS], connections=BOTH.connections[:1])
LABELS = ["wild"] * 6 + ["<b>mutant"] * 6
AGES = np.tile([30.0, 50, 70, 90, 110, 130], 2)
SCATTER = np.tile([-1.0, 1.2, -0.2, -0.2, 1.2, -1.0], 2)
ERROR = 0.3  # mV


def made_up(number, network, truth, errors=ERROR):
    """A fit whose likelihood has its peak at the ``truth``."""
    names = [slot.name for slot in free_slots(network)]
    peak = np.array([truth[name] for name in names])
    mode, precision = np.maximum(peak, 0.4), np.broadcast_to(errors, peak.shape) ** -2.0
    each = {"mode": mode, "slope": precision * (peak - mode), "knee": 3 + 0 * mode}
    each |= dict.fromkeys(["mimic_sd", "bias_sd", "loop_error"], 0 * mode)
    quadratic = xr.Dataset({name: ("site", x) for name, x in each.items()}, {"site": names})
    quadratic["information"] = ("site", "other_site"), np.diag(precision)
    sites = dict(zip(names, mode, strict=True))
    groups = {"posterior": results.parameter_dataset(network, sites, (1, 1)), results.QUADRATIC: quadratic}
    recording = nl.Recording("a", [[0.1 + number]])
    return results.make_result("fit", with_values(network, sites), recording, groups, settings={}, seed=0)


@pytest.fixture(scope="module")
def animals():
    """Mutants have a stronger PV->E, u_rest rises with age, and E->PV is absent. One lacks PV, and one tells little."""
    found = {}
    for k, (label, age, scatter) in enumerate(zip(LABELS, AGES, SCATTER, strict=True)):
        truth = {"J[E->E]": 10 * np.exp(0.1 * scatter), "J[E->PV]": 0.0, "u_rest[E]": 5 + 0.05 * age + 0.3 * scatter}
        truth["J[PV->E]"] = (20 if label == "wild" else 32) * np.exp(-0.1 * scatter)
        truth["u_rest[E] in drug"] = truth["u_rest[E]"] - 1
        if k == 2:
            truth["J[E->E]"] = 18.0
        errors = [30, *[ERROR] * 4] if k == 2 else ERROR
        found[f"m{k}"] = made_up(k, WITHOUT_PV if k == 3 else BOTH, truth, errors)
    return found


@pytest.fixture(scope="module")
def pooled(animals, tmp_path_factory):
    path = tmp_path_factory.mktemp("meta") / "meta.nc"
    nl.save(nl.meta_analysis(animals, LABELS, {"age": AGES}, progress=False), path)
    return nl.load(path)


def test_means_changes_slopes_and_spreads_are_those_of_the_animals(pooled):
    table = nl.summary(pooled)
    expected = {"J[E->E]": 10, "J[PV->E]": -20, "J[PV->E] in <b>mutant": -32, "change of J[PV->E] in <b>mutant": -12}
    expected |= {"u_rest[E]": 9, "slope of u_rest[E] with age": 0.05, "change of u_rest[E] in drug": -1}
    for name, value in expected.items():
        assert table.loc[name, "5%"] < value < table.loc[name, "95%"], name
        assert table.loc[name, "estimate"] == pytest.approx(value, rel=0.1), name
    assert table.loc["spread of J[E->E]", "estimate"] == pytest.approx(1.05, abs=0.25)
    assert table.loc["change of J[E->E] in <b>mutant", "5%"] < 0 < table.loc["change of J[E->E] in <b>mutant", "95%"]
    assert pooled.attrs["converged"] and az.summary(pooled, var_names=["spread of J[E->E]"])["ess_bulk"].item() > 200
    assert pooled["posterior/J"].sel(source="PV", target="E").median() == pytest.approx(-20, rel=0.1)


def test_a_connection_that_no_animal_has_is_absent(pooled):
    verdicts = nl.connections(pooled).set_index(["source", "target"])["verdict"]
    assert verdicts.to_dict() == {("E", "E"): "present", ("E", "PV"): "absent", ("PV", "E"): "present"}


def test_an_animal_moves_to_the_others_as_far_as_its_own_spikes_let_it(pooled):
    own = pooled["animals/J[E->E]"].median(("chain", "draw"))
    assert own.sel(animal="m2") == pytest.approx(10, abs=1)
    assert own.sel(animal="m1") == pytest.approx(10 * np.exp(0.12), abs=0.25)
    assert pooled["animals/J[PV->E]"].isnull().all(("chain", "draw")).values.nonzero()[0].tolist() == [3]


def test_the_report_and_the_forest_show_it_and_other_verbs_refuse_it(pooled, tmp_path):
    page = nl.report(pooled, tmp_path / "meta.html").read_text("utf-8")
    assert "change of J[PV-&gt;E] in &lt;b&gt;mutant" in page and "<b>mutant" not in page
    assert len(nl.plots.forest(pooled).axes) == 3 and len(nl.plots.forest(pooled, "u_rest[E]").axes) == 1
    for verb in (nl.plots.overview, nl.fixed_points, nl.score, nl.infer_activity, nl.sample, nl.recording_of):
        with pytest.raises(nl.InputError, match="meta-analysis"):
            verb(pooled)


@pytest.mark.parametrize(
    ("chosen", "options", "message"),
    [
        ([0], {}, "cannot tell how animals vary"),
        ([0, 1], {"conditions": ["a", "b"]}, "at least 3"),
        ([0, 1, 2], {"conditions": ["a", "b"]}, "one condition for each"),
        ([0, 1, 2], {"conditions": ["a", None, "a"]}, "no condition for 'animal 2'"),
        ([0, 1, 2, 4], {"conditions": ["wt", "WT", "ko", "ko"]}, "Spell them alike"),
        ([0, 1, 2, 4], {"conditions": ["a", "a", "drug", "drug"]}, "both of animals and of trials"),
        ([0, 1, 2], {"covariates": {"age": [1, "old", 3]}}, "no finite number"),
        ([0, 1, 2, 4], {"conditions": list("aabb"), "covariates": {"age": [1, 1, 2, 2]}}, "follows from"),
        ([0, 1, 1], {}, "the same spikes"),
    ],
)
def test_what_cannot_be_pooled_is_refused(animals, chosen, options, message):
    with pytest.raises(nl.InputError, match=message):
        nl.meta_analysis([animals[f"m{k}"] for k in chosen], **options)


def test_a_real_fits_quadratic_is_its_likelihood_without_the_prior():
    recording = nl.recording_of(nl.simulate(small.TRUE, duration=small.SECONDS, record=small.UNITS))
    fit = nl.fit(recording, small.SMALL, restarts=0, progress=False)
    quadratic, slots = fit[results.QUADRATIC], free_slots(small.SMALL)
    mode, slope, information = (quadratic[name].values for name in ("mode", "slope", "information"))
    # With the priors put back, it gives the fit's own intervals.
    widths = np.array([0.4 * mode[0], 0.6, 1])
    sds = np.sqrt(np.diag(np.linalg.inv(information + np.diag(widths**-2))))
    np.testing.assert_allclose(sds, nl.summary(fit)["sd"], rtol=0.15)
    problem, steps = Problem.behind(fit), 0.01 * np.vstack([np.eye(3), -np.eye(3)])
    nearby = dict(zip([slot.name for slot in slots], (mode + steps).T, strict=True))
    values = problem.values_in(nearby | {"standard_traits": np.zeros((6, small.UNITS))})
    above, below = LogDensity.of(problem).log_likelihood(values).reshape(2, 3)
    np.testing.assert_allclose(slope, (above - below) / 0.02, atol=0.05)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("data").mkdir()
    Path("small.toml").write_text(nl.network_to_toml(small.SMALL))
    for k in range(3):
        run = nl.simulate(small.TRUE, duration=small.SECONDS, record=small.UNITS, seed=k)
        nl.recording_of(run).to_csv(f"data/m{k}.csv")
    Path("data/m3.csv").write_text("no spikes here")
    Path("data/animals.csv").write_text("Mouse,File,start,stop\n" + "".join(f"m{k},m{k}.csv,0,2\n" for k in range(4)))


def test_a_table_goes_to_a_meta_analysis_and_resumes_and_a_failed_animal_loses_no_other(folder, capsys):
    words = [
        "meta_analysis",
        "data/animals.csv",
        "--network",
        "small.toml",
        "--out",
        "meta.nc",
        "--overwrite",
        "--quiet",
    ]
    assert main(words) == 0
    printed = capsys.readouterr().out
    assert "'m3' have no finished fit" in printed and "spread of J[E->E]" in printed
    assert nl.load("meta.nc")["animals/animal"].values.tolist() == ["m0", "m1", "m2"]
    written = {path.name: path.stat().st_mtime_ns for path in Path("meta-fits").glob("m*")}
    assert set(written) == {"m0.nc", "m1.nc", "m2.nc"}
    with pytest.warns(nl.InferenceWarning, match="m3 failed"):
        fitted = nl.fit_animals("data/animals.csv", "meta-fits", network="small.toml", progress=True)
    assert [one is None for one in fitted.results.values()] == [False, False, False, True]
    assert written == {name: Path("meta-fits", name).stat().st_mtime_ns for name in written}


@pytest.mark.parametrize(
    "text",
    [
        "animal,file,condition,age\n007,a b.csv,wt,1.5\n",
        "\ufeffAnimal;File;Genotype;Age\r\n007;a b.csv;wt;1,5\r\n\r\n",
        'subject\tspikes\tgroup\tage\n007\t"a b.csv"\t wt \t1.5\n',
    ],
)
def test_a_table_of_animals_reads_alike_however_it_was_saved(tmp_path, text):
    (tmp_path / "a b.csv").touch()
    (tmp_path / "t.csv").write_text(text, "utf-8", newline="")
    assert read_animals(tmp_path / "t.csv", ["age"]) == {
        "007": (str(tmp_path / "a b.csv"), {}, None, "wt", {"age": 1.5})
    }


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"animal": ["a"]}, "no column file"),
        ({"file": ["absent.csv"]}, "not there"),
        ({"file": [__file__, __file__]}, "repeat"),
        ({"file": [__file__], "condition": [""]}, "lacks the condition"),
        ({"file": [__file__], "group": ["a"], "genotype": ["b"]}, "any could be the condition"),
    ],
)
def test_an_unclear_table_of_animals_is_refused(table, message):
    with pytest.raises(nl.InputError, match=message):
        read_animals(pd.DataFrame(table))
