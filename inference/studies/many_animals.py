"""Does a connection differ between two groups of animals?

Each of 20 studies has five control and five mutant animals. An animal is the circuit `excitatory-inhibitory`, with each
of its four weights scattered by 15 % (lognormal). In the mutants one weight is 35 % stronger, and the four take turns
from study to study. Each animal is simulated neuron by neuron for 20 s, under pulses of light on both populations, and
20 neurons of each are recorded. It gets the default fit of that network, which knows none of its ten free values.

A change is *found* if its 90 % interval lies on the right side of zero, and an unchanged weight is *called changed* if
its interval excludes zero. Beside that stands Student's t test on the logarithms of the single fits' estimates, at two
levels. The same test on the animals' true weights shows what it could do with perfect fits. The trivial baseline, which
never finds a change, is right about every unchanged weight. No setting was chosen on these studies.

**Against one joint run.** Four small animals are also sampled together, by NUTS on a NumPyro model that hands each
animal's weight to `marginal_model`, with the priors of the meta-analysis. That run is one short chain without
diagnostics, and its last animal's interval is too narrow to be right, so it checks only the medians.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy import stats

import neulvm_ppl as nl
from inference import protocols
from inference import segments as sg
from inference.study import Study
from neulvm_ppl.inference.animals import hierarchy
from neulvm_ppl.network.parameters import stated_sites, with_values

_FRESH = range(100, 120)  # the settings were chosen on 0 to 2
_LABELS = ["control"] * 5 + ["mutant"] * 5
_SCATTER, _CHANGE = 0.15, 1.35
_SECONDS, _UNITS = 20, 20
_WEIGHT = "J[E->E]"
_SMALL_WEIGHTS = (4.4, 6.0, 7.0, 9.5)  # mV; two controls and two mutants
_SMALL = nl.Network(
    populations=(nl.Population(name="E", size=400, threshold=5.0, u_rest=7.0, tau_mem=0.015),),
    connections=(nl.Connection(source="E", target="E", weight=nl.Free(), probability=1),),
    memory=0.06,
)


def _animal(study: Study, network: nl.Network, sites: dict[str, float], seconds: float, seed: int) -> Any:
    recording = protocols.with_pulses(with_values(network, sites), seconds, _UNITS, seed)
    return sg.quiet(nl.fit, study, recording, network)


def _t_test(logs: np.ndarray) -> dict[str, float]:
    found = stats.ttest_ind(*np.split(logs, 2)[::-1])
    return {"t": found.statistic, "p": found.pvalue}


def _study(study: Study, number: int) -> dict[str, Any]:
    network = nl.load_network("excitatory-inhibitory")
    means = pd.Series({name: value for name, value in stated_sites(network).items() if name.startswith("J[")})
    changed = means.index[number % len(means)]
    rng = np.random.default_rng([31, number])
    truth = pd.DataFrame(means.values * rng.lognormal(0, _SCATTER, (len(_LABELS), len(means))), columns=means.index)
    truth.loc[np.equal(_LABELS, "mutant"), changed] *= _CHANGE
    seconds = study.size(_SECONDS, 4)
    fits = [
        study.result(f"animal {seed}", _animal, study, network, own, seconds, seed)
        for seed, own in enumerate(truth.to_dict("records"), len(_LABELS) * number)
    ]
    with sg.no_warnings():
        pooled = nl.meta_analysis(fits, _LABELS, progress=False)
    single = pooled["single_fits/estimate"].to_pandas().abs()
    rows = []
    for name, mean in means.items():
        usual, mutant = (np.abs(np.asarray(pooled["posterior"][name + ending])) for ending in ("", " in mutant"))
        own = np.quantile(abs(pooled["animals"][name]), [0.05, 0.5, 0.95], axis=(0, 1))
        row = {"weight": name, "is changed": name == changed, "change": np.quantile(mutant - usual, [0.05, 0.95])}
        true_means = mean * np.array([1, _CHANGE if name == changed else 1])
        low, high = np.quantile([usual.ravel(), mutant.ravel()], [0.05, 0.95], axis=1)
        row["means covered"] = (low <= true_means) & (true_means <= high)
        row["animals covered"] = (own[0] <= truth[name]) & (truth[name] <= own[2])
        row["errors"] = abs(np.array([single[name], own[1]]) / truth[name].values - 1)
        row["t test"] = _t_test(np.log(single[name].values + 1e-3))
        row["t test on the truth"] = _t_test(np.log(truth[name].values))
        rows.append(row)
    passed = {"fits passed": sum(fit.attrs["converged"] for fit in fits), "converged": pooled.attrs["converged"]}
    return passed | {"rows": rows}


def _joint_model(network: nl.Network, recordings: Any) -> None:
    """One weight for each animal. The priors are those of `hierarchy`, on the logarithm."""
    mean = numpyro.sample("mean", dist.Normal(np.log(15), 1))
    effect = numpyro.sample("effect", dist.StudentT(hierarchy.EFFECT[0], 0, hierarchy.EFFECT[1]))
    width = np.hypot(hierarchy.SPREAD[1], hierarchy.OWN_SPREAD)
    spread = numpyro.sample("spread", dist.LogNormal(np.log(hierarchy.SPREAD[0]), width))
    logs = numpyro.sample("logs", dist.Normal(mean + effect * np.repeat([-0.5, 0.5], 2), spread).to_event(1))
    for k, data in enumerate(recordings):
        with numpyro.handlers.scope(prefix=f"animal {k}"):
            nl.marginal_model(network, data, {_WEIGHT: jnp.exp(jnp.asarray(logs)[k])})


def _against_joint(study: Study) -> dict[str, Any]:
    fits = [_animal(study, _SMALL, {_WEIGHT: weight}, 2, seed) for seed, weight in enumerate(_SMALL_WEIGHTS)]
    with sg.no_warnings():
        pooled = nl.meta_analysis(fits, np.repeat(["control", "mutant"], 2), draws=1000, progress=False)
        binned = [nl.bin_recording(nl.recording_of(fit), _SMALL) for fit in fits]
    logs = np.log([fit["posterior/J"].item() for fit in fits])
    start = init_to_value(values={"mean": logs.mean(), "effect": 0.0, "spread": 0.2, "logs": logs})
    mcmc = MCMC(
        NUTS(_joint_model, init_strategy=start, max_tree_depth=4),
        num_warmup=80,
        num_samples=study.size(300, 20),
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), binned[0].network, [one.observations for one in binned])
    joint = {name: np.asarray(draws) for name, draws in mcmc.get_samples().items()}
    control, mutant = (np.exp(joint["mean"] + sign * joint["effect"] / 2) for sign in (-1, 1))
    both = {
        "mean of the controls": (pooled["posterior"][_WEIGHT], control),
        "change in the mutants": (pooled["posterior"][f"change of {_WEIGHT} in mutant"], mutant - control),
        "spread": (pooled["posterior"][f"spread of {_WEIGHT}"], control * np.sinh(joint["spread"])),
    }
    both |= {
        f"animal {k + 1}": (pooled["animals"][_WEIGHT].isel(animal=k), np.exp(own))
        for k, own in enumerate(joint["logs"].T)
    }
    return {name: [np.quantile(one, [0.5, 0.05, 0.95]) for one in pair] for name, pair in both.items()}


def _share(flags: Any) -> str:
    return f"{np.mean(flags):.0%} ({np.sum(flags)} of {np.size(flags)})"


def run(study: Study) -> None:
    cases = [study.case(f"study {k}", _study, study, k) for k in study.size(_FRESH, [0])]
    rows = pd.DataFrame(row for case in cases for row in case["rows"])
    signs = {"meta-analysis": np.trunc(np.sign(rows["change"].tolist()).mean(1))}
    for test, level in ((test, level) for test in ("t test", "t test on the truth") for level in (0.1, 0.05)):
        signs[f"{test}, p < {level}"] = np.array([np.sign(one["t"]) * (one["p"] < level) for one in rows[test]])
    is_changed = rows["is changed"].to_numpy()
    study.table(
        "Changes",
        [
            {"method": name, "found": _share(sign[is_changed] > 0), "called changed": _share(sign[~is_changed] != 0)}
            for name, sign in signs.items()
        ],
    )
    alone, shrunk = np.median(rows["errors"].tolist(), axis=(0, 2))
    study.text(
        f"The 90 % intervals hold {_share(rows['means covered'].tolist())} of the groups' true means, and "
        f"{_share(rows['animals covered'].tolist())} of the single animals' weights. The median error of an animal's "
        f"weight is {alone:.1%} by its own fit, and {shrunk:.1%} given the others. "
        f"{sum(case['fits passed'] for case in cases)} of {len(cases) * len(_LABELS)} fits passed their checks, and "
        f"{sum(case['converged'] for case in cases)} of {len(cases)} meta-analyses."
    )
    cell = "{:.2f} ({:.2f} to {:.2f})".format
    joint = study.case("joint", _against_joint, study)
    study.table(
        "Against one joint run: medians and 90 % intervals, in mV",
        [
            {"quantity": name, "meta-analysis": cell(*ours), "joint NUTS": cell(*nuts)}
            for name, (ours, nuts) in joint.items()
        ],
    )
