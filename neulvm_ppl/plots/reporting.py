"""`report`: a result as one HTML page that needs nothing else."""

import base64
import json
from pathlib import Path
from warnings import catch_warnings, simplefilter

import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from neulvm_ppl import checks, plots, results
from neulvm_ppl.analysis.criticism import checks_of, usual_responses
from neulvm_ppl.analysis.dynamics import fixed_points, is_affordable
from neulvm_ppl.analysis.identification import identifiability
from neulvm_ppl.analysis.prediction import problem_of_own_units, score
from neulvm_ppl.analysis.summary import summary
from neulvm_ppl.analysis.wiring import for_reading, stored_connections
from neulvm_ppl.errors import DataWarning, InputError
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.io.read import read
from neulvm_ppl.plots.spikes import spikes_of
from neulvm_ppl.plots.style import png
from neulvm_ppl.runtime.files import PathLike, atomic, check_outputs

_CLOSE_UP = 10.0  # s
_MOST_LISTED = 6
_WITH_UNITS = {"observed": "observed (s)", "rate": "rate (Hz)"}
_MEANINGS = {
    "log_evidence": "Log probability of the spikes under this network and its priors, in nats",
    "log_evidence_error": "Monte Carlo error of the log evidence",
    "pareto_k": "Tail of the importance weights; above 0.7 is unreliable",
    "particles": "Particles in the filter; the Gaussian filter has none",
    "log_likelihood_variance": "Variance of the filter's log likelihood; near 1 or below is wanted",
    "gradient_error": "Error of the corrected approximation's gradient, in nats per sd; below 0.3 is wanted",
    "evaluations": "Runs of the filter",
    "diverging": "Divergent draws; there should be none",
    "acceptance_rate": "Share of the steps that moved to a new point",
    "log_likelihood": "Log probability of the spikes at the estimate, in nats",
    "log_likelihood_sd": "Its scatter between runs of the filter; the Gaussian filter has none",
    "particle_log_likelihood": "The particle filter's log likelihood of the windows that were checked, in nats",
    "gaussian_log_likelihood": "The Gaussian filter's, of the same windows; the two should be close",
    "remaining_gain": "Nats that a Newton step would still gain; near 0 at the mode",
    "gradients": "Gradients that were computed",
    "effective_parameters": "How many parameters and traits of units the spikes determine, rather than the priors",
    "columns": "Size of the Gaussian filter's belief: the columns of its covariance factor",
    "log_joint": "Best log density that the search reached, in nats; for Baum-Viterbi, jointly with the activity",
}


def _image(figure: Figure) -> dict[str, object]:
    return {"data": base64.b64encode(png(figure)).decode(), "width": round(96 * figure.get_figwidth())}


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        if abs(float(value)) >= 100:
            return f"{value:,.1f}".removesuffix(".0")
        return "" if np.isnan(value) else f"{value:.3g}"
    return "" if value is None else str(value)


def _sentence(text: str) -> str:
    """Warnings come both as clauses and as sentences. One that opens with a parameter keeps its case."""
    return (text[0].upper() if text.split()[0].isalpha() else text[0]) + text[1:].removesuffix(".") + "."


def _listed(names: pd.Index) -> str:
    return ", ".join(names[:_MOST_LISTED]) + f" and {len(names) - _MOST_LISTED} more" * (len(names) > _MOST_LISTED)


def _diagnostics(result: xr.DataTree) -> pd.DataFrame:
    found: dict[str, object] = {}
    if "sample_stats" in result.children:
        stats = result["sample_stats"].to_dataset()
        found |= stats.attrs
        if "diverging" in stats:
            found["diverging"] = stats["diverging"].values.sum()
        if "acceptance_rate" in stats:
            found["acceptance_rate"] = stats["acceptance_rate"].values.mean()
    if "fit_stats" in result.children:
        found |= {str(name): float(value.max()) for name, value in result["fit_stats"].data_vars.items()}
    return pd.DataFrame({"value": pd.Series(found, dtype=object), "meaning": {k: _MEANINGS.get(k, "") for k in found}})


def _data(result: xr.DataTree) -> dict[str, object]:
    recording = spikes_of(result)[0]
    facts = recording.summary()
    units = pd.DataFrame(facts["per_unit"]).set_index("unit")
    if results.EXTRA_SPIKES in result.children:
        extra = result[results.EXTRA_SPIKES].to_dataset().to_dataframe()
        units = units.join(extra.rename(columns={"estimate": "extra spikes per event"}))
    if "unit_opsin" in result["posterior"]:
        units = units.join(result["posterior/unit_opsin"].median(("chain", "draw")).to_pandas().rename("opsin"))
    populations = pd.DataFrame.from_dict(facts["populations"], "index").rename(columns=_WITH_UNITS)
    return {"facts": facts, "units": units.rename(columns=_WITH_UNITS), "populations": populations}


def _end_of_close_up(result: xr.DataTree, dt: float) -> float | None:
    """In seconds; None if the whole activity is short enough to be seen."""
    time = np.asarray(result["latent/time"])
    return float(time[round(_CLOSE_UP / dt)] - dt / 2) if len(time) * dt > 3 * _CLOSE_UP else None


def _held_out(result: xr.DataTree, spikes: object, seed: int) -> tuple[dict[str, object], list[str]]:
    """The scores and the responses, and what a reader of the page must know of them."""
    with catch_warnings(record=True) as caught:
        simplefilter("always", DataWarning)
        recording = read(spikes)
        table = score(result, recording, seed=seed, progress=False)
    with catch_warnings(action="ignore", category=DataWarning):
        responses = usual_responses(result, problem_of_own_units(result, recording), seed)
    notes = [f"In the held-out spikes: {one.message}" for one in caught if issubclass(one.category, DataWarning)]
    # The model knows the stimuli without any other unit, whereas smoothing gains by learning of them from the others.
    compared = table[["held-out time"]] if results.recording_of(result).stimuli else table
    if len(lost := compared.columns[compared.loc["model"] < compared.loc["smoothing"]]):
        notes.append(f"Smoothing predicts {' and '.join(lost)} better than the model does.")
    return {"scores": table, "unseen_responses": responses}, notes


def _contents(result: xr.DataTree, held_out: object, seed: int) -> dict[str, object]:
    """What the template needs. It draws the pictures itself, and leaves out the sections that have no entry."""
    network = results.network_of(result)
    warnings: list[str] = [*results.problems_of(result)]
    page: dict[str, object] = {"kind": result.attrs["kind"], "network": network}
    if held_out is None:
        held_out = results.kept_aside(result)
    if held_out is not None:
        judged, notes = _held_out(result, held_out, seed)
        page |= judged
        warnings += notes
    if result.attrs["kind"] != "simulation":
        page["diagnostics"] = _diagnostics(result)
        problem = Problem.behind(result)
        page["responses"] = responses = usual_responses(result, problem, seed)
        page["checks"] = checked = checks_of(result, problem, responses, seed)
        if len(failed := checked.table.index[~checked.table["ok"].astype(bool)]):
            warnings.append(
                f"The model does not reproduce {len(failed)} of {len(checked.table)} statistics of the data: "
                f"{_listed(failed)}. Read its parameters with care, and try another network."
            )
    page["parameters"] = parameters = summary(result)
    if "sd" in parameters:
        page["learnt"] = learnt = identifiability(result)
        if len(vague := learnt.parameters.query("verdict == 'not identified'").index):
            warnings.append(f"The spikes say little about {_listed(vague)}: these intervals are mostly the prior's.")
    if (links := stored_connections(result)) is not None:
        page["connections"] = for_reading(links)
        if len(unsure := links.dropna().query("verdict == 'cannot tell'").index):
            warnings.append(f"The spikes cannot tell whether these connections exist: {_listed(unsure)}.")
    if is_affordable(network):
        page["points"] = fixed_points(result)
    return page | {
        "warnings": warnings,
        "data": _data(result) if "recording" in result.children else None,
        "close_up": _end_of_close_up(result, network.dt),
        "laplace": results.uncertainty_group(result) == results.LAPLACE,
    }


def _of_animals(result: xr.DataTree) -> dict[str, object]:
    """What the template of a meta-analysis needs."""
    single = result[results.SINGLE_FITS].to_dataset()
    animals = single["condition"].to_dataframe()
    if "covariates" in single:
        animals = pd.concat([animals, single["covariates"].to_dataset("covariate").to_dataframe()], axis=1)
    table = summary(result)
    is_effect = table.index.str.startswith(("change of ", "slope of "))
    effects = table.loc[is_effect, ["estimate", "5%", "95%"]]
    effects["above zero"] = [float((result["posterior"][name] > 0).mean()) for name in effects.index]
    effects["clear"] = effects["5%"] * effects["95%"] > 0
    links = stored_connections(result)
    page = {"animals": animals, "effects": effects, "parameters": table[~is_effect]}
    return page | {
        "connections": None if links is None else for_reading(links),
        "warnings": results.problems_of(result),
    }


def report(
    result: results.ResultLike, out: PathLike, *, held_out: object = None, seed: int = 0, overwrite: bool = False
) -> Path:
    """Write a ``result`` of any kind as a page, warnings first.

    ``out`` is its HTML file, which replaces another only with ``overwrite``. With ``held_out`` spikes of the same
    units, or those that `fit`'s ``hold_out`` has kept aside, the page also shows their `score` and their `responses`.
    ``seed`` serves the predictive checks.
    """
    if Path(out).suffix.lower() in (".pdf", ".png", ".svg", ".nc"):
        raise InputError(f"a report is a web page, so end {out} in .html; a browser can print it as PDF")
    (path,) = check_outputs([out], [result, held_out], overwrite=overwrite)
    result = results.load(result)
    seed = checks.seed(seed)
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"cell": _cell, "sentence": _sentence, "image": _image}
    if result.attrs["kind"] == results.META_ANALYSIS and held_out is None:
        template, contents = "animals.html.jinja", _of_animals(result)
    else:
        template, contents = "report.html.jinja", _contents(results.load_single(result), held_out, seed)
    contents["settings"] = json.loads(result.attrs["settings"]) | {"seed": result.attrs["seed"]}
    contents["versions"] = json.loads(result.attrs["versions"])
    text = environment.get_template(template).render(contents, result=result, plots=plots)
    with atomic(path, overwrite=overwrite) as draft:
        draft.write_text(text, encoding="utf-8")
    return path
