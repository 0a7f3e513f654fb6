"""Does NumPyro's own inference on `marginal_model` agree with a fit, and does 64-bit mode?

The data are 2 s of six neurons from the small network of [calibration](intervals.md). NumPyro starts at the default
fit, by `init_to_fit`. Its Laplace guide takes 500 steps, and its NUTS 100 + 100 draws. The commands `fit` and `sample`
run in 64-bit mode with their default settings. Each cell is a median or an estimate, with its sd.
"""

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from numpyro.optim import Adam

import neulvm_ppl as nl
from inference import small
from inference.commands import run_command
from inference.study import Study
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.network.slots import free_slots

_SITES = [slot.name for slot in free_slots(small.SMALL)]


def _of_draws(draws: Mapping[str, Any]) -> dict[str, str]:
    return {name: f"{np.median(draws[name]):.2f} ± {np.std(draws[name]):.2f}" for name in _SITES}


def _of_result(result: xr.DataTree) -> dict[str, str]:
    return {name: "{estimate:.2f} ± {sd:.2f}".format(**nl.summary(result).loc[name]) for name in _SITES}


def _by_laplace(fit: xr.DataTree) -> dict[str, str]:
    problem, key = Problem.behind(fit), jax.random.key(0)
    guide = autoguide.AutoLaplaceApproximation(nl.marginal_model, init_loc_fn=nl.init_to_fit(fit))
    svi = SVI(nl.marginal_model, guide, Adam(lambda step: 0.03 * 0.99**step), Trace_ELBO())
    found = svi.run(key, 500, problem.network, problem.data, progress_bar=False)
    return _of_draws(guide.sample_posterior(key, found.params, sample_shape=(500,)))


def _by_nuts(fit: xr.DataTree) -> dict[str, str]:
    problem = Problem.behind(fit)
    kernel = NUTS(nl.marginal_model, init_strategy=nl.init_to_fit(fit), dense_mass=True, max_tree_depth=7)
    mcmc = MCMC(kernel, num_warmup=100, num_samples=100, progress_bar=False)
    mcmc.run(jax.random.key(0), problem.network, problem.data)
    return _of_draws(mcmc.get_samples())


def _in_64_bits(fit: xr.DataTree, verb: str) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        nl.recording_of(fit).to_csv(folder / "spikes.csv")
        (folder / "network.toml").write_text(nl.network_to_toml(small.SMALL))
        flags = "--network", "network.toml", "--start", 0, "--stop", small.SECONDS, "--out", "out.nc", "--quiet"
        run_command(folder, verb, "spikes.csv", *flags, JAX_ENABLE_X64="1")
        return _of_result(nl.load(folder / "out.nc"))


def run(study: Study) -> None:
    spikes = nl.simulate(small.TRUE, duration=small.SECONDS, level="micro", record=small.UNITS, seed=1)
    fit = study.result("small-fit", nl.fit, nl.recording_of(spikes), small.SMALL, progress=False)
    found = {
        "`fit`": study.case("fit", _of_result, fit),
        "NumPyro's `AutoLaplaceApproximation`": study.case("laplace", _by_laplace, fit),
        "NumPyro's `NUTS`": study.case("nuts", _by_nuts, fit),
        **{f"`{verb}` in 64 bits": study.case(f"{verb} 64", _in_64_bits, fit, verb) for verb in ("fit", "sample")},
    }
    study.table("The parameters", [{"by": name} | cells for name, cells in found.items()])
