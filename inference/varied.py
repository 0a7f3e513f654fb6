"""Families of networks whose true parameters vary, with a recording and a posterior for each."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import protocols
from inference import segments as sg
from inference.study import Study
from neulvm_ppl import results
from neulvm_ppl.network.parameters import stated_sites, with_values
from neulvm_ppl.recording.measures import rebin

POSTERIOR_SEED = 10  # the equations and the samplers were tuned on the networks of the seeds 8 and 9
_NETWORKS = 20  # of each family
_ASYMMETRY = 0.002  # between E1 and E2
_WIDE = {"J": 0.6, "tau_mem": 0.4, "threshold": 0.4, "u_rest": 0.3}


def _is_calm(activity: np.ndarray, network: nl.Network) -> np.ndarray:
    """For each run (run, population, time), whether all rates lie between 2 and 40 Hz and the Fano factors below 3."""
    rates, sizes = activity.mean(2), np.array([population.size for population in network.populations])
    return ((rates > 2) & (rates < 40) & (activity.var(2) * sizes * network.dt < 3 * rates)).all(1)


def _competes(activity: np.ndarray, network: nl.Network) -> np.ndarray:
    """Whether it switches 1 to 12 times, has a winner 80 % of the time, and has a calm inhibition."""
    switches = nl.count_switches(activity[:, 0], activity[:, 1], sg.DT)
    decided = (np.abs(np.diff(rebin(activity[:, :2], 50), axis=1)) > 5).mean((1, 2))
    fano = activity[:, 2].var(1) / activity[:, 2].mean(1) * network.populations[2].usual_size * sg.DT
    return (switches >= 1) & (switches <= 12) & (decided > 0.8) & (fano < 3)


class Family(NamedTuple):
    name: str
    template: nl.Network
    spread: dict[str, float]  # each parameter's factor is uniform in 1 ± this
    suits: Callable[[np.ndarray, nl.Network], np.ndarray]  # judges 30 s of the mesoscopic model
    recorded: int  # neurons of each population in a short recording
    pulses: bool = False
    candidates: int = 400


def _three_types() -> nl.Network:
    """E, PV and SST cells, with their seven connections."""
    circuit = protocols.inhibited_circuit(3)
    missing = [name for name, value in stated_sites(circuit).items() if not value]
    links = [link for link in circuit.connections if f"J[{link.source[0]}->{link.target[0]}]" not in missing]
    return circuit.replace(connections=links)


WINNER_TAKE_ALL = Family(
    "winner-take-all",
    nl.load_network(sg.NETWORK),
    {"J": 0.3, "tau_mem": 0.25, "threshold": 0.4, "u_rest": 0.2},
    _competes,
    recorded=3,
    candidates=4000,
)
FAMILIES = (
    WINNER_TAKE_ALL,
    Family("E and I", nl.load_network("excitatory-inhibitory"), _WIDE, _is_calm, recorded=6),
    Family("cell types", _three_types(), _WIDE, _is_calm, recorded=4, pulses=True),
)


def _candidates(study: Study, family: Family, seed: int) -> dict[str, list[dict[str, float]]]:
    network, rng, count = family.template, np.random.default_rng(seed), study.size(family.candidates, 400)
    factors: dict[str, np.ndarray] = {}
    sites = {}
    for name, value in stated_sites(network).items():
        spread = family.spread[name.partition("[")[0]]
        factor = factors.setdefault(name.replace("E2", "E1"), rng.uniform(1 - spread, 1 + spread, count))
        sites[name] = value * factor * rng.normal(1, _ASYMMETRY, count)
    groups = {"posterior": results.parameter_dataset(network, sites, (1, count))}
    drawn = results.make_result("simulation", network, None, groups, settings={}, seed=seed)
    run = nl.simulate(drawn, duration=study.size(30, 10), trials=count, record=0, noise="gaussian", seed=seed)
    sites, suits = results.sites_of(run), family.suits(np.asarray(run["latent/activity"]), network)
    kept = np.flatnonzero(suits)[:_NETWORKS]
    return {"networks": [{name: float(values[0, k]) for name, values in sites.items()} for k in kept]}


class Member(NamedTuple):
    """One network of a family."""

    study: Study
    family: Family
    number: int
    seed: int

    @property
    def label(self) -> str:
        return f"{self.family.name} {self.number} of seed {self.seed}"

    @property
    def network(self) -> nl.Network:
        arguments = self.study, self.family, self.seed
        found = self.study.shared(f"{self.family.name} networks {self.seed}", _candidates, *arguments)["networks"]
        return with_values(self.family.template, found[self.number])

    def simulated(self, seconds: float, record: int, *, pulses: bool | None = None) -> xr.DataTree:
        """``record`` neurons of each population, neuron by neuron."""
        seed, network = 1000 * self.seed + self.number, self.network
        pulses = self.family.pulses if pulses is None else pulses
        stimuli = protocols.light_pulses(network.names, seconds, seed) if pulses else []
        return nl.simulate(network, duration=seconds, level="micro", record=record, stimuli=stimuli, seed=seed)

    def short_run(self) -> xr.DataTree:
        """9 to 12 neurons for 10 s."""
        return self.study.result(f"{self.label} run", self.simulated, self.study.size(10, 4), self.family.recorded)

    def posterior(self) -> xr.DataTree:
        """That of the `short_run`, with all defaults."""
        return self.study.result(f"{self.label} posterior", self.inferred, nl.sample, self.short_run())

    def inferred(self, verb: Callable[..., xr.DataTree], run: xr.DataTree) -> xr.DataTree:
        """``nl.fit`` or ``nl.sample`` on the spikes of a run."""
        return sg.quiet(verb, self.study, nl.recording_of(run), self.family.template)


def in_turn(study: Study, count: int, seed: int) -> list[Member]:
    """So many networks, from each of the `FAMILIES` in turn."""
    return [Member(study, FAMILIES[k % len(FAMILIES)], k // len(FAMILIES), seed) for k in range(count)]
