"""Winner-take-all networks whose true parameters vary, with a recording and a posterior for each."""

import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import segments as sg
from inference.study import Study
from neulvm_ppl import results
from neulvm_ppl.measures import rebin
from neulvm_ppl.models.parameters import stated_sites, with_values

ESS = 50  # enough for an interval, at a third of the default's cost
_SEED = 8
_SPREAD = {"J": 0.3, "tau_mem": 0.25, "threshold": 0.4, "u_rest": 0.2}  # each factor is uniform in 1 ± this
_ASYMMETRY = 0.002


def _candidates(study: Study) -> dict[str, list[dict[str, float]]]:
    network, rng, count = nl.load_network(sg.NETWORK), np.random.default_rng(_SEED), study.size(4000, 400)
    factors: dict[str, np.ndarray] = {}
    sites = {}
    for name, value in stated_sites(network).items():
        spread = _SPREAD[name.partition("[")[0]]
        factor = factors.setdefault(name.replace("E2", "E1"), rng.uniform(1 - spread, 1 + spread, count))
        sites[name] = value * factor * rng.normal(1, _ASYMMETRY, count)
    groups = {"posterior": results.parameter_dataset(network, sites, (1, count))}
    drawn = results.make_result("simulation", network, None, groups, settings={}, seed=_SEED)
    run = nl.simulate(drawn, duration=study.size(30, 10), trials=count, record=0, noise="gaussian", seed=_SEED)
    activity, sites = np.asarray(run["latent/activity"]), results.sites_of(run)
    switches = nl.count_switches(activity[:, 0], activity[:, 1], sg.DT)
    decided = (np.abs(np.diff(rebin(activity[:, :2], 50), axis=1)) > 5).mean((1, 2))
    fano = activity[:, 2].var(1) / activity[:, 2].mean(1) * network.populations[2].size * sg.DT
    kept = np.flatnonzero((switches >= 1) & (switches <= 12) & (decided > 0.8) & (fano < 3))
    return {"networks": [{name: float(values[0, k]) for name, values in sites.items()} for k in kept[:20]]}


def networks(study: Study) -> list[nl.Network]:
    found = study.case("varied networks", _candidates, study)["networks"][: study.size(20, 1)]
    return [with_values(nl.load_network(sg.NETWORK), sites) for sites in found]


def recorded(study: Study, index: int) -> xr.DataTree:
    """Three neurons of each population for 10 s, neuron by neuron."""
    options = {"duration": study.size(10, 4), "level": "micro", "seed": 300 + index}
    return study.result(f"varied-{index}", nl.simulate, networks(study)[index], **options)


def posterior(study: Study, index: int) -> xr.DataTree:
    arguments = (nl.sample, study, recorded(study, index), sg.NETWORK)
    return study.result(f"varied-{index}-posterior", sg.quiet, *arguments, ess=ESS, seed=index)
