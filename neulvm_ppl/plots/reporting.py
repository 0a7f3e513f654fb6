"""`report`: a result as one HTML page that needs nothing else."""

import base64
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from warnings import catch_warnings, simplefilter

import jinja2
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from neulvm_ppl import plots, results
from neulvm_ppl.analysis.criticism import predictive_checks
from neulvm_ppl.analysis.dynamics import fixed_points, is_affordable
from neulvm_ppl.analysis.identification import identifiability
from neulvm_ppl.analysis.prediction import score
from neulvm_ppl.analysis.summary import summary
from neulvm_ppl.analysis.wiring import by_pair, stored_connections
from neulvm_ppl.errors import DataWarning, InputError
from neulvm_ppl.plots.spikes import spikes_of
from neulvm_ppl.plots.style import png
from neulvm_ppl.runtime.files import PathLike, atomic, check_outputs

_CLOSE_UP = 10.0  # s
_MOST_LISTED = 6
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


def _image(figure: Figure) -> dict[str, Any]:
    return {"data": base64.b64encode(png(figure)).decode(), "width": round(96 * figure.get_figwidth())}


def _cell(value: Any) -> str:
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
    found: dict[str, Any] = {}
    if "sample_stats" in result.children:
        stats = result["sample_stats"].to_dataset()
        found |= stats.attrs
        reductions: Mapping[str, Any] = {"diverging": np.sum, "acceptance_rate": np.mean}
        found |= {name: reduce(stats[name].values) for name, reduce in reductions.items() if name in stats}
    if "fit_stats" in result.children:
        found |= {str(name): float(value.max()) for name, value in result["fit_stats"].data_vars.items()}
    return pd.DataFrame({"value": pd.Series(found, dtype=object), "meaning": {k: _MEANINGS.get(k, "") for k in found}})


def _data(result: xr.DataTree) -> dict[str, Any]:
    recording = spikes_of(result)[0]
    facts = recording.summary()
    units = pd.DataFrame(facts["per_unit"]).set_index("unit")
    if results.EXTRA_SPIKES in result.children:
        extra = result[results.EXTRA_SPIKES].to_dataset().to_dataframe()
        units = units.join(extra.rename(columns={"estimate": "extra spikes per event"}))
    page = {"facts": facts, "raster": _image(plots.raster(result))}
    page["units"] = units.rename(columns={"observed": "observed (s)", "rate": "rate (Hz)"})
    page["populations"] = pd.DataFrame.from_dict(facts["populations"], "index").rename(columns={"rate": "rate (Hz)"})
    return page


def _close_up(result: xr.DataTree) -> dict[str, Any] | None:
    time, dt = np.asarray(result["latent/time"]), results.network_of(result).dt
    if len(time) * dt <= 3 * _CLOSE_UP:
        return None
    return _image(plots.activity(result, stop=float(time[round(_CLOSE_UP / dt)] - dt / 2)))


def _held_out(result: xr.DataTree, spikes: Any, seed: int) -> tuple[pd.DataFrame, list[str]]:
    """The scores, and what a reader of the page must know of them."""
    with catch_warnings(record=True) as caught:
        simplefilter("always", DataWarning)
        table = score(result, spikes, seed=seed, progress=False)
    notes = [f"In the held-out spikes: {one.message}" for one in caught if issubclass(one.category, DataWarning)]
    # The model knows the stimuli without any other unit, whereas smoothing gains by learning of them from the others.
    compared = table[["held-out time"]] if results.recording_of(result).stimuli else table
    if len(lost := compared.columns[compared.loc["model"] < compared.loc["smoothing"]]):
        notes.append(f"Smoothing predicts {' and '.join(lost)} better than the model does.")
    return table, notes


def report(
    result: results.ResultLike, out: PathLike, *, held_out: Any = None, seed: int = 0, overwrite: bool = False
) -> Path:
    """Write a fit, a posterior or a simulation as a page, warnings first.

    With ``held_out`` spikes of the same units, it also shows their `score`. ``seed`` serves the predictive checks.
    """
    if Path(out).suffix.lower() in (".pdf", ".png", ".svg", ".nc"):
        raise InputError(f"a report is a web page, so end {out} in .html; a browser can print it as PDF")
    (path,) = check_outputs([out], [result, held_out], overwrite=overwrite)
    result = results.load(result)
    kind = result.attrs["kind"]
    warnings: list[str] = [*results.problems_of(result)]
    page: dict[str, Any] = {"kind": kind, "network": results.network_of(result), "attrs": result.attrs}
    if held_out is not None:
        page["scores"], notes = _held_out(result, held_out, seed)
        warnings += notes
    if kind != "simulation":
        checks = predictive_checks(result, seed=seed)
        if len(failed := checks.table.index[~checks.table["ok"].astype(bool)]):
            warnings.append(
                f"The model does not reproduce {len(failed)} of {len(checks.table)} statistics of the data: "
                f"{_listed(failed)}. Read its parameters with care, and try another network."
            )
        page |= {
            "checks": checks.table.drop(columns=["kind", "populations"]),
            "checks_image": _image(plots.checks(checks)),
        }
        page["diagnostics"] = _diagnostics(result)
    parameters = summary(result)
    if "sd" in parameters:
        learnt = identifiability(result)
        if len(vague := learnt.parameters.index[learnt.parameters["verdict"] == "not identified"]):
            warnings.append(f"The spikes say little about {_listed(vague)}: these intervals are mostly the prior's.")
        page |= {"learnt": learnt, "learnt_image": _image(plots.identifiability(learnt))}
    if (links := stored_connections(result)) is not None:
        page["connections"] = by_pair(links).round({"probability": 2})
        if len(unsure := page["connections"].dropna().query("verdict == 'cannot tell'").index):
            warnings.append(f"The spikes cannot tell whether these connections exist: {_listed(unsure)}.")
    if is_affordable(page["network"]):
        page["dynamics"] = _image(plots.fixed_points(fixed_points(result)))
    page |= {
        "warnings": list(map(_sentence, warnings)),
        "data": _data(result) if "recording" in result.children else None,
        "activity": _image(plots.activity(result)),
        "close_up": _close_up(result),
        "connectivity": _image(plots.connectivity(result)),
        "parameters": parameters,
        "laplace": results.uncertainty_group(result) == results.LAPLACE,
        "settings": json.loads(result.attrs["settings"]) | {"seed": result.attrs["seed"]},
        "versions": json.loads(result.attrs["versions"]),
    }
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["cell"] = _cell
    with atomic(path, overwrite=overwrite) as draft:
        draft.write_text(environment.get_template("report.html.jinja").render(page), encoding="utf-8")
    return path
