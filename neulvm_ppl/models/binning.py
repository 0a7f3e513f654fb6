"""A recording on a network's time grid, with an account of every spike that did not fit."""

import warnings
from dataclasses import dataclass
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np

from neulvm_ppl.errors import DataWarning, InputError, Note
from neulvm_ppl.models.gains import with_gains
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.pooling import Seen, free_pools, pools_of
from neulvm_ppl.models.timeline import Timeline, lay_out
from neulvm_ppl.models.trait_information import trait_information
from neulvm_ppl.models.traits import has_traits
from neulvm_ppl.network.fields import Free, suggestion
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, condition_slots, free_slots
from neulvm_ppl.recording.light import opsin_chances
from neulvm_ppl.recording.names import listing
from neulvm_ppl.recording.recording import Recording

_EDGE_TOLERANCE = 1e-6  # bins; a time on the sampling grid belongs to the bin that it opens
MERGED_SHARE_REFUSED = 0.2
_MOST_FREE = 2000  # parameters; their curvature is a dense matrix
_MOST_CELLS = 400_000_000  # bins x (units + age slots); the gradient takes about 40 bytes for each


class Observations(NamedTuple):
    """The arrays that the model takes."""

    timeline: Timeline
    population: np.ndarray  # each unit's population index, (unit,)
    spikes: Any  # 0 or 1, (time, unit); None to draw them
    trial_starts: np.ndarray  # the first bin of each trial's prescribed past, (trial,)
    seen: Seen | None = None  # for the prior of the traits


@dataclass(frozen=True, eq=False)
class Binned:
    """A recording ready for the model. The per-unit arrays count spikes."""

    recording: Recording
    network: Network
    observations: Observations
    time: np.ndarray  # centres of the trials' own bins, s
    merged: np.ndarray  # shared a bin with an earlier spike of their unit
    refractory: np.ndarray  # followed the last one within the refractory period
    dropped: np.ndarray  # lay outside the whole bins in which their unit was observed
    notes: tuple[Note, ...]

    @property
    def inside(self) -> np.ndarray:
        """Which bins of the timeline are the trials' own."""
        return self.observations.timeline.elapsed >= 0


def bin_index(times: np.ndarray, start: np.ndarray | float, dt: float) -> np.ndarray:
    """The half-open bin of each of the ``times``, for bins of ``dt`` from ``start``; all in s, in float64."""
    slack = _EDGE_TOLERANCE + 4 * np.spacing(np.abs(times)) / dt
    return np.floor((times - start) / dt + slack).astype(np.int64)


def _population_indices(recording: Recording, network: Network) -> np.ndarray:
    names = network.names
    recorded = [k for k, pop in enumerate(network.populations) if pop.recorded]
    if len(names) == 1 or (len(recorded) == 1 and not set(recording.populations or ("",)) <= set(names)):
        indices = np.full(len(recording.units), (recorded or [0])[0])
    elif recording.populations is None:
        raise InputError(
            f"the network has the populations {', '.join(names)}, but the units have no labels; add a "
            "population column, group them (group_units, neulvm init), or use 'single-population'"
        )
    else:
        for label in set(recording.populations) - set(names):
            raise InputError(f"the network has no population {label!r}; {suggestion(label, names)}")
        indices = np.array([names.index(label) for label in recording.populations], dtype=int)
    for pop, count in zip(network.populations, np.bincount(indices, minlength=len(names)), strict=True):
        if count > pop.usual_size:
            size = f"{pop.size}" if isinstance(pop.size, int) else f"about {pop.usual_size} by its prior"
            raise InputError(f"{count} units belong to {pop.name}, whose size is {size}; raise its size")
        if count == 0 and pop.recorded:
            raise InputError(
                f"no recorded neuron belongs to the population {pop.name}; label some units so, remove it "
                "from the network, or set recorded = false in it to infer it from the others alone"
            )
    return indices


def _covered(left: np.ndarray, spans: np.ndarray, dt: float) -> np.ndarray:
    if not len(spans):
        return np.zeros(len(left), dtype=bool)
    slack = 1e-4 * dt
    span = np.searchsorted(spans[:, 0], left + slack, side="right") - 1
    return (span >= 0) & (left + dt - slack <= spans[span, 1])


def _account(total: int, dt: float, merged: np.ndarray, refractory: np.ndarray, dropped: np.ndarray) -> list[Note]:
    if merged.sum() > MERGED_SHARE_REFUSED * total:
        raise InputError(
            f"a step of {1e3 * dt:g} ms is too coarse for these data: {merged.sum() / total:.0%} of the spikes "
            "share a bin with another of their unit; lower dt or set extra_spikes, or check the time unit"
        )
    remedy = "set extra_spikes in the network, or lower dt"
    counts = {"merged_spikes": merged.sum(), "refractory_spikes": refractory.sum(), "dropped_spikes": dropped.sum()}
    fates = (
        f"share a {1e3 * dt:g} ms bin with another of their unit and count once ({remedy})",
        "fall inside the refractory period and count as very unlikely (check t_ref and the sorting)",
        "lie outside the whole observed bins and are left out",
    )
    return [
        Note(code, f"{n} of {total} spikes ({n / total:.1%}) {fate}")
        for (code, n), fate in zip(counts.items(), fates, strict=True)
        if n
    ]


def _on_conditions(recording: Recording, network: Network) -> list[Note]:
    if network.conditions and recording.conditions is None:
        raise InputError(
            f"the network has the conditions {listing(network.condition_names)}, but the trials have none; "
            "add a column condition to their table (epochs, --epochs), or remove the network's conditions"
        )
    labels = dict.fromkeys(recording.conditions or ())
    if network.conditions or len(labels) < 2:
        return []
    text = f"the conditions {listing(labels)} share every parameter (name those that may differ in the network)"
    return [Note("shared_by_conditions", text)]


def check_conditions(binned: Binned) -> None:
    """Refuse a free parameter that holds in no trial, since nothing could be learnt of it."""
    network = binned.network
    during = binned.observations.timeline.condition
    labels = dict.fromkeys(binned.recording.conditions or ())
    unused = ~during.any(0)
    # With two labels that the network does not know, one was probably meant for its unused condition.
    has_strays = len(labels.keys() - set(network.condition_names)) > 1
    differing: dict[Slot, list[int]] = {}
    for slot in condition_slots(network):
        if unused[slot.condition] and (has_strays or isinstance(slot.parameter, Free)):
            name = network.condition_names[slot.condition]
            raise InputError(f"no trial has the network's condition {name!r}; {suggestion(name, labels)}")
        differing.setdefault(slot.usual or slot, []).append(slot.condition)
    for usual, conditions in differing.items():
        if isinstance(usual.parameter, Free) and during[:, conditions].any(1).all():
            raise InputError(
                f"{usual.name} differs in the condition of every trial, so its usual value holds in none; add trials "
                "of another condition, or leave it out of the one that the others are to be compared with"
            )


def _check_size(recording: Recording, network: Network, lengths: np.ndarray) -> None:
    """``lengths`` are the trials' bins."""
    grid = make_grid(network)
    units = len(recording.units)
    cells = (lengths + grid.past + network.warmup / grid.dt).sum() * (units + grid.ages * len(grid.size))
    if cells > _MOST_CELLS:
        raise InputError(
            f"{recording.duration:.0f} s of {units} units at a step of {grid.dt:g} s is "
            f"{cells / _MOST_CELLS:.1f} times the limit; choose a window (start, stop), fewer units or a larger dt"
        )


def _binned_spikes(
    recording: Recording, network: Network, population: np.ndarray, timeline: Timeline, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The spikes (time, unit) of trials with these ``starts``, and the three counts of `Binned`, (3, unit)."""
    first_bins = np.flatnonzero(timeline.elapsed == 0)
    lengths = np.bincount(timeline.trial[timeline.elapsed >= 0])
    spikes = np.zeros(timeline.observed.shape, dtype=np.int8)
    merged, refractory, dropped = lost = np.zeros((3, len(population)), dtype=int)
    for unit, times in enumerate(recording.spike_times):
        own = network.populations[population[unit]]
        trial = np.maximum(np.searchsorted(starts, times + _EDGE_TOLERANCE * network.dt, side="right") - 1, 0)
        offset = bin_index(times, starts[trial], network.dt)
        bins = (first_bins[trial] + offset)[(offset >= 0) & (offset < lengths[trial])]
        bins = bins[timeline.observed[bins, unit]]
        spikes[bins, unit] = 1
        dropped[unit] = len(times) - len(bins)
        merged[unit] = len(bins) - spikes[:, unit].sum(dtype=int)
        early = np.diff(times) < own.t_ref - 1e-9
        if own.extra_spikes:
            early &= np.diff(offset) > 0
        refractory[unit] = (early & (np.diff(trial) == 0)).sum()
    if not spikes.any():
        raise InputError("no spike lies in the observed bins; check the epochs, the window and the time unit")
    return spikes, lost


def _opsin_chances(recording: Recording, network: Network, population: np.ndarray) -> np.ndarray:
    """`Seen.has_opsin`. Of several lights on a population, any that a unit ignores speaks against it."""
    lights = [one for one in recording.stimuli if any(opsin.stimulus == one.name for opsin in network.opsins)]
    chances = np.ones(len(population))
    for k, light in product(network.partly_lit, lights):
        own = population == k
        if own.any() and any(g.stimulus == light.name and network.names[k] in g.target for g in network.gains):
            found = opsin_chances(recording.select(units=np.array(recording.units)[own]), light)
            chances[own] = np.minimum(chances[own], found)
    return chances


def _seen(recording: Recording, network: Network, data: Observations) -> Seen:
    is_free = np.isin(pools_of(network, data.population), free_pools(network))
    information = trait_information(network, data.timeline, data.population, data.spikes) if is_free.any() else 0.0
    has_opsin = _opsin_chances(recording, network, data.population)
    return Seen(data.spikes.sum(0, dtype=float), has_opsin, is_free * information)


def bin_recording(recording: Recording, network: Network) -> Binned:
    """Bin a ``recording`` at the ``network``'s step. Each epoch is a trial, cut to whole bins."""
    if (free := len(free_slots(network))) > _MOST_FREE:
        raise InputError(
            f"the network has {free:,} free parameters, and at most {_MOST_FREE:,} can be inferred; merge populations, "
            "fix some parameters, or let connections share a weight",
            code="too_large",
        )
    recording = recording.without_copies()
    total = sum(len(times) for times in recording.spike_times)
    if total == 0:
        raise InputError("the recording has no spikes; check the file, the chosen units and the time window")
    population = _population_indices(recording, network)
    network = with_gains(network, recording)
    grid = make_grid(network)
    dt = network.dt
    epochs = recording.epochs
    lengths = bin_index(epochs[:, 1], epochs[:, 0], dt)
    if not lengths.any():
        raise InputError(f"no epoch is as long as one step of {dt:g} s; widen the window or lower dt")
    is_long_enough = lengths > 0
    starts = epochs[is_long_enough, 0]
    lengths = lengths[is_long_enough]
    _check_size(recording, network, lengths)

    trials = list(zip(starts, lengths, strict=True))
    conditions = recording.conditions and list(compress(recording.conditions, is_long_enough))
    timeline, left = lay_out(
        network, grid, trials, recording.stimuli, warmup=network.warmup, units=len(population), conditions=conditions
    )
    if recording.unit_intervals is not None:
        for unit in range(len(population)):
            timeline.observed[:, unit] &= _covered(left, recording.observed(unit), dt)
    spikes, (merged, refractory, dropped) = _binned_spikes(recording, network, population, timeline, starts)

    unexpected = merged * (network.extra_spike_means[population] == 0)
    notes = [*_account(total, dt, unexpected, refractory, dropped), *_on_conditions(recording, network)]
    if notes:
        warnings.warn("; ".join(notes), DataWarning, stacklevel=3)
    trial_starts = np.flatnonzero(np.diff(timeline.trial, prepend=-1))
    observations = Observations(timeline, population, spikes, trial_starts)
    if has_traits(network):
        observations = observations._replace(seen=_seen(recording, network, observations))
    time = left[timeline.elapsed >= 0] + dt / 2
    return Binned(recording, network, observations, time, merged, refractory, dropped, tuple(notes))
