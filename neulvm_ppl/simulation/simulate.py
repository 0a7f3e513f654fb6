"""`simulate`: run a network, or a fitted model, at either level."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.errors import InputError
from neulvm_ppl.io.tables.stimuli import read_stimuli
from neulvm_ppl.models.binning import bin_index
from neulvm_ppl.models.gains import with_circles
from neulvm_ppl.models.timeline import condition_rows
from neulvm_ppl.network.fields import suggestion
from neulvm_ppl.network.files import NetworkLike, load_network
from neulvm_ppl.network.parameters import assemble_draws, stated_sites, structure, under
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import condition_slots, free_slots
from neulvm_ppl.network.table import MOST_NEURONS
from neulvm_ppl.recording.names import as_names, listing
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.runtime.files import is_result
from neulvm_ppl.simulation.meso_trials import meso_trials
from neulvm_ppl.simulation.micro import Heterogeneity
from neulvm_ppl.simulation.micro_trials import micro_trials
from neulvm_ppl.simulation.plan import Plan, check_size
from neulvm_ppl.simulation.recorded import recording_from

_BURN_IN = 2.0  # s before a stationary start
# The limits, which `docs/networks.md` lists.
_MOST_TRIALS = 100_000
_MOST_CLUSTERS = 10_000


def _per_population(name: str, value: object, network: Network, default: object) -> list[object]:
    if not isinstance(value, Mapping):
        return [default if value is None else value] * len(network.names)
    for key in set(value) - set(network.names):
        raise InputError(f"{name} names no population {key!r}; {suggestion(str(key), network.names)}")
    return [value.get(key, default) for key in network.names]


def recorded_counts(record: object, network: Network, sizes: np.ndarray) -> list[int]:
    """How many neurons of each population are kept, for `simulate`'s ``record`` and these ``sizes`` (population,)."""
    wanted = _per_population("record", record, network, 0)
    return [
        checks.whole(f"record for {pop.name}", n if pop.recorded or isinstance(record, Mapping) else 0, 0, int(size))
        for n, pop, size in zip(wanted, network.populations, sizes, strict=True)
    ]


def _conditions_in_turn(names: list[str], network: Network, trials: int) -> list[str]:
    if not 0 < len(names) <= trials:
        raise InputError(f"{len(names)} conditions do not suit {trials} trial(s); give one or more, and raise trials")
    unknown = sorted(set(names) - set(network.condition_names))
    unused = set(network.condition_names) - set(names)
    if unused and len(unknown) > 1:
        raise InputError(
            f"the network names neither of the conditions {listing(unknown)}, so they would be alike; "
            f"give one name for the usual trials, beside {listing(network.condition_names)}"
        )
    return [names[trial % len(names)] for trial in range(trials)]


def as_stimuli(stimuli: object) -> tuple[Stimulus, ...]:
    """From ``stimuli`` as a `Stimulus`, a list of them, or a table with the columns name, start, stop and amplitude."""
    if isinstance(stimuli, pd.DataFrame):
        return tuple(read_stimuli(stimuli)) if len(stimuli) else ()
    listed = tuple(stimuli) if isinstance(stimuli, Iterable) else (stimuli,)
    if not all(isinstance(one, Stimulus) for one in listed):
        raise InputError("stimuli must be a list of Stimulus(name, start, stop, amplitude)")
    return listed


def draws_for_trials(source: Any, trials: int, seed: int) -> tuple[Network, results.Sites]:
    """The network of ``source``, and its free values for each trial; a posterior gives each a draw. Sizes are whole."""
    if is_result(source):
        result = results.load_single(source)
        count = results.draw_count(result)
        chosen = np.random.default_rng(seed).choice(count, trials, replace=trials > count)
        network = results.network_of(result)
        sites = {name: draws.ravel()[chosen] for name, draws in results.sites_of(result).items()}
    else:
        network = load_network(source)
        sites = {name: np.full(trials, value) for name, value in stated_sites(network).items()}
    sizes = [slot.name for slot in free_slots(network) if slot.field == "size"]
    return network, sites | {name: np.clip(sites[name], 1, MOST_NEURONS).round() for name in sizes}


def simulate(
    source: NetworkLike | xr.DataTree,
    *,
    duration: float,
    level: str = "meso",
    trials: int = 1,
    record: int | Mapping[str, int] = 3,
    stimuli: Sequence[Stimulus] | pd.DataFrame = (),
    initial: str | int = "stationary",
    initial_rate: float | Mapping[str, float] | None = None,
    noise: str = "binomial",
    heterogeneity: Heterogeneity | None = None,
    seed: int = 0,
    conditions: str | Sequence[str] | None = None,
) -> xr.DataTree:
    """Simulate a network, or the model in a result.

    Parameters
    ----------
    source
        A `Network`, a TOML file, a ready-made name, or a result. Each trial of a posterior takes one draw.
    duration
        Seconds per trial, cut to whole steps.
    level
        ``"meso"`` for the population equations, ``"micro"`` for neuron by neuron.
    record
        How many neurons' spikes to keep, in each recorded population or by population.
    stimuli
        The same in each trial. One named after a population drives it, in mV; others go through gains.
        A table has the columns name, start, stop and amplitude.
    initial
        ``"asynchronous"`` starts from even firing at ``initial_rate`` (Hz; by default the network's
        ``past_rate``), a number m from m groups that fire in turn at that rate, and ``"stationary"``
        two seconds after an asynchronous start.
    noise
        ``"binomial"`` or ``"gaussian"`` counts, at the mesoscopic level.
    heterogeneity
        Scatter within populations, at the microscopic level.
    seed
        For the noise, the neurons' traits and the draws of a posterior.
    conditions
        Those of the trials, in turn. The usual parameters hold in any that the network does not name.

    Returns
    -------
    A result whose ``latent/activity`` (Hz) has one sample per trial. `recording_of` gives the spikes.
    """
    checks.one_of("level", level, ("meso", "micro"))
    checks.one_of("noise", noise, ("binomial", "gaussian"))
    duration = checks.positive("duration", duration)
    seed = checks.seed(seed)
    trials = checks.whole("trials", trials, 1, _MOST_TRIALS)
    clusters = None if isinstance(initial, str) else checks.whole("initial", initial, 1, _MOST_CLUSTERS)
    if clusters is None:
        checks.one_of("initial", initial, ("stationary", "asynchronous"))
    stimuli = as_stimuli(stimuli)
    network, sites = draws_for_trials(source, trials, seed)
    network = with_circles(network, stimuli)
    if clusters and network.adapts:
        raise InputError("a cluster start is not defined with adaptation; start from 'asynchronous'")
    if heterogeneity is not None and level == "meso":
        raise InputError("heterogeneity needs level='micro': mesoscopic populations are homogeneous")
    rates = [
        checks.positive("initial_rate", r)
        for r in _per_population("initial_rate", initial_rate, network, network.past_rate)
    ]
    parameters = assemble_draws(network, sites, trials)
    sizes = np.asarray(parameters.size, int)  # (trial, population)
    recorded = recorded_counts(record, network, sizes.min(0))
    burn_in = _BURN_IN * (initial == "stationary")
    check_size(network, duration, burn_in, trials, sum(recorded))
    labels = None if conditions is None else _conditions_in_turn(as_names(conditions), network, trials)
    bins = int(bin_index(np.array(duration), 0.0, network.dt))
    plan = Plan(structure(network), bins, burn_in, np.array(rates), clusters, np.array(recorded), stimuli, labels)
    posterior = results.parameter_dataset(network, sites, (1, trials))
    if labels is not None:
        parameters = under(parameters, condition_slots(network), condition_rows(network, labels))
    if level == "meso":
        runs = meso_trials(plan, parameters, seed, noise == "binomial")
    else:
        runs = micro_trials(plan, parameters, heterogeneity or Heterogeneity(), seed)
    activity = np.stack([run.counts for run in runs]) / (sizes[:, None] * network.dt)
    latent = results.activity_dataset(network, (np.arange(bins) + 0.5) * network.dt, activity)
    settings = {
        "duration": duration,
        "level": level,
        "trials": trials,
        "noise": noise,
        "initial": clusters or initial,
        "record": dict(zip(network.names, recorded, strict=True)),
        "initial_rate": dict(zip(network.names, rates, strict=True)),
        "heterogeneity": heterogeneity and asdict(heterogeneity),
    }
    groups = {"posterior": posterior, "latent": latent}
    recording = recording_from(plan, runs, seed)
    return results.make_result("simulation", network, recording, groups, settings=settings, seed=seed)
