"""`init`: from a recording to a commented network file that `fit` accepts."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from neulvm_ppl import plots
from neulvm_ppl.errors import InputError
from neulvm_ppl.grouping.groups import Grouping, group_units
from neulvm_ppl.io.read import read
from neulvm_ppl.models.binning import MERGED_SHARE_REFUSED, bin_index
from neulvm_ppl.network.cell_types import sign_in
from neulvm_ppl.network.fields import suggestion
from neulvm_ppl.network.files import network_from_toml
from neulvm_ppl.network.schema import NETWORK_FORMAT, Network
from neulvm_ppl.plots.style import png
from neulvm_ppl.recording.cells import to_cell
from neulvm_ppl.recording.measures import SHARED_BIN, shared_variance
from neulvm_ppl.recording.names import as_names, refuse_alike
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.runtime.files import PathLike, atomic, check_outputs

Targets = Mapping[str, str | Sequence[str]]

_STEPS = (0.004, 0.002, 0.001, 0.0005)  # s
_MOST_MERGED = 0.05  # of the spikes may share a bin; half the step would make a fit over three times as slow
_MOST_REFRACTORY = 0.02  # of the intervals may be shorter than the refractory period
_MOST_POPULATIONS = 16
_MOST_DRAWN = 1000  # units
_MOST_COUNTS = 5_000_000

_HEAD = """\
# A network to start from, written by neulvm init. Times are seconds, and voltages mV above reset.
# {{}} is free, with a broad prior; {{ prior = "normal(10, 5)" }} gives it yours; a plain number is fixed.
format_version = {version}
dt = {dt}  # the width of a bin; {merged:.1%} of the spikes share one with another of their unit
memory = 0.1  # neurons that have been silent for longer are pooled; keep it at several times tau_mem
past_rate = {rate:g}  # Hz, roughly; assumed before each trial
"""
_POPULATION = """
[[populations]]  # {units} recorded, at {rate:.3g} Hz
name = {name}
size = {{ prior = "lognormal({size}, 1.2)" }}  # all its neurons, recorded or not; fewer make its activity noisier
sign = "{sign}"  # {why}
threshold = {{}}
u_rest = {{}}
tau_mem = {{}}
t_ref = {t_ref}  # the refractory period
tau_syn = {{}}  # of its outgoing synapses
delay = {{}}  # and theirs
bend = {{}}  # this and the next three let it stand in for other neurons than the paper's, in which they are 0
direct = {{}}
after_fast = {{}}
after_slow = {{}}
offset_sd = {{}}  # how much its neurons differ in excitability; 1 mV is a factor of e
# gain_sd = {{}}  # lets each unit follow the population more or less strongly
# post_spike_sd = {{}}  # gives each unit a filter of its own past, for bursts; the fit takes longer
extra_spikes = {extra:.2g}  # how many more spikes follow one within its bin, on average; each unit gets its own number
{optional}adaptation = {{}}  # each spike raises the threshold, as UP and DOWN states need
{optional}tau_adaptation = 0.3
"""
_WIRING = """
# Every pair is connected. Delete a block to remove a connection; list several names to make them share a weight.
"""
_CONNECTION = """
[[connections]]
source = {source}
target = {target}
weight = {{}}
"""
_SHARED_INPUT = """
# Unobserved noise that all neurons get alike, such as the state of the brain. Without it, a fit would take whatever
# the populations share for wiring. Add more blocks for inputs with other time constants.
[[shared_inputs]]
name = "common"
target = [{targets}]
strength = {{}}  # its sd in mV, fitted for each target
tau = {{}}  # how slowly it changes
# strength_sd = 0.3  # lets each unit feel it in its own way, for units that do not all rise and fall together
"""
_GAINS = """
# The mV that an amplitude of 1 gives. If a stimulus does not reach a population, delete that block: it tells much
# about the wiring.
"""
_GAIN = """
[[gains]]
stimulus = {stimulus}
target = {target}
weight = {{}}
"""
_CONDITIONS = """
# All conditions share every parameter. To let some differ from their values in {usual}, remove the # below and keep
# the names that you want. Whatever has changed but may not differ, a fit explains by what may.
# [conditions]
"""


class Start(NamedTuple):
    """Go on with ``fit(start.grouping.recording, start.network)``."""

    network: Network
    grouping: Grouping
    network_file: Path
    units_file: Path
    picture_file: Path


def _quoted(name: str) -> str:
    return tomli_w.dumps({"name": name}).removeprefix("name = ").strip()


def _merged_share(trains: Sequence[np.ndarray], start: float, dt: float) -> float:
    """The share of the spikes that follow another of their unit within a bin. No bin can part duplicates."""
    bins = [bin_index(np.unique(train), start, dt) for train in trains]
    return sum(np.count_nonzero(np.diff(one) == 0) for one in bins) / max(sum(map(len, bins)), 1)


def _step(recording: Recording) -> tuple[float, float]:
    """The widest bin that few spikes share, and their share."""
    for dt in _STEPS:
        if (share := _merged_share(recording.spike_times, recording.epochs[0, 0], dt)) <= _MOST_MERGED:
            break
    return dt, share


def _size(units: int) -> int:
    """A guess at the neurons of a population from which so many were recorded."""
    return max(300, 2 * units)


def _population(recording: Recording, rows: list[dict[str, Any]], name: str, dt: float, *, alone: bool) -> str:
    own = [k for k, row in enumerate(rows) if row["population"] == name]
    spikes, seconds = (np.array([rows[k][key] for k in own]) for key in ("spikes", "observed"))
    intervals = np.concatenate([np.diff(recording.spike_times[k]) for k in own])
    merged = _merged_share([recording.spike_times[k] for k in own], recording.epochs[0, 0], dt)
    sign = sign_in(name) or "mixed"
    return _POPULATION.format(
        name=_quoted(name),
        units=len(own),
        rate=spikes.sum() / max(seconds.sum(), 1e-9),
        size=_size(len(own)),
        sign=sign,
        why='"excitatory" or "inhibitory", if you know' if sign == "mixed" else "taken from the label; check it",
        t_ref=0.001 if np.count_nonzero(intervals < 0.002) > _MOST_REFRACTORY * len(intervals) else 0.002,
        extra=merged / (1 - merged) if merged <= MERGED_SHARE_REFUSED else 0,  # more point to a wrong unit of time
        optional="" if alone else "# ",  # several populations have enough to infer at first
    )


def _shares_nothing(recording: Recording) -> bool:
    """Whether the units of one population clearly share no more variance than its finite size gives."""
    edges = [np.arange(start, stop, SHARED_BIN) for start, stop in recording.epochs if stop - start > 2 * SHARED_BIN]
    if sum(map(len, edges)) < 100:
        return False
    # The estimate compares pairs of rows, so a row may as well pool several units if there are too many to hold.
    flat, bounds = np.concatenate(edges), np.cumsum(list(map(len, edges)))[:-1] - 1
    rows = min(len(recording.units), max(_MOST_COUNTS // len(flat), 2))
    counts = np.zeros((rows, len(flat) - 1))
    for k, train in enumerate(recording.spike_times):
        counts[k % rows] += np.diff(np.searchsorted(train, flat))
    counts = np.delete(counts, bounds, axis=1)
    total, shared = max(counts.sum(0).mean(), 1e-9), shared_variance(counts)
    finite_size = len(recording.units) / (_size(len(recording.units)) * total)  # 1 / the network's spikes in a bin
    error = np.sqrt(2 / counts.shape[1]) * counts.var(1).sum() / total**2  # the estimate's sd for independent units
    return shared + 2 * error < finite_size


def _conditions_text(recording: Recording, populations: list[str]) -> str:
    usual, *others = dict.fromkeys(recording.conditions or [""])
    weights = [f"J[{source}->{target}]" for source in populations for target in populations]
    listed = ", ".join(map(_quoted, [*(f"u_rest[{name}]" for name in populations), *weights]))
    lines = "".join(f"# {_quoted(condition)} = [{listed}]\n" for condition in others)
    return lines and _CONDITIONS.format(usual=_quoted(usual)) + lines


def _reached(recording: Recording, populations: list[str], targets: Targets) -> dict[str, list[str]]:
    """The populations that each stimulus reaches: those that the user names, or that it names itself, or all."""
    pulses = {one.name: one for one in recording.stimuli if not one.is_covariate or one.name in targets}
    reached = {}
    for name, one in pulses.items():
        own = one.target or (name if name in populations else populations)
        reached[name] = list(dict.fromkeys(as_names(targets.get(name, own))))
        if not reached[name] or one.period:
            raise InputError(f"targets must name one or more populations for {name!r}, which cannot be an angle")
        for unknown in set(reached[name]) - set(populations):
            raise InputError(f"{name!r} is aimed at no population {unknown!r}; {suggestion(unknown, populations)}")
    return reached


def _check_targets(recording: Recording, targets: Targets) -> None:
    if not isinstance(targets, Mapping):
        raise InputError('targets must be a dict from stimuli to populations, as in {"light": "PV"}')
    known = [one.name for one in recording.stimuli]
    for name in set(targets) - set(known):
        remedy = suggestion(str(name), known) if known else "give the stimuli with the spikes (stimuli, --stimuli)"
        raise InputError(f"targets names no stimulus {name!r}; {remedy}")


def _gains_text(reached: dict[str, list[str]]) -> str:
    pairs = [(stimulus, target) for stimulus, own in reached.items() for target in own]
    blocks = "".join(_GAIN.format(stimulus=_quoted(stimulus), target=_quoted(target)) for stimulus, target in pairs)
    return blocks and _GAINS + blocks


def _network_text(recording: Recording, targets: Targets) -> str:
    rows, names = recording.summary()["per_unit"], sorted(set(recording.populations or ()))
    dt, merged = _step(recording)
    # A round rate lets like recordings share their compiled programs.
    rate = 10 * 2 ** np.log2(max(np.mean([row["rate"] for row in rows]), 0.1) / 10).round()
    quoted, labels = [_quoted(name) for name in names], np.array(recording.populations)
    # An input may drive two populations in opposite ways, so each one is asked.
    is_quiet = all(_shares_nothing(recording.select(units=np.array(recording.units)[labels == n])) for n in names)
    return "".join([
        _HEAD.format(version=NETWORK_FORMAT, dt=dt, merged=merged, rate=rate),
        *(_population(recording, rows, name, dt, alone=len(names) == 1) for name in names),
        "" if is_quiet else _SHARED_INPUT.format(targets=", ".join(quoted)),
        _WIRING,
        *(_CONNECTION.format(source=source, target=target) for source in quoted for target in quoted),
        _gains_text(_reached(recording, names, targets)),
        _conditions_text(recording, names),
    ])  # fmt: skip


def _units_table(grouping: Grouping) -> str:
    rows = [("unit", "population"), *zip(grouping.recording.units, grouping.labels, strict=True)]
    return "".join(",".join(to_cell(name, quoted=True) for name in row) + "\n" for row in rows)


def _picture(grouping: Grouping) -> bytes:
    """Of more units than the picture has pixels, an even sample is drawn. All would take gigabytes."""
    units, labels = np.array(grouping.recording.units), np.array(grouping.labels)
    step = -(-len(units) // _MOST_DRAWN)
    if step == 1:
        return png(plots.grouping(grouping))
    drawn = np.concatenate([np.flatnonzero(labels == label)[::step] for label in sorted(set(labels))])
    part = grouping.recording.select(units=units[drawn])
    figure = plots.grouping(replace(grouping, recording=part, distances=grouping.distances[np.ix_(drawn, drawn)]))
    figure.suptitle(f"One in {step} of the {len(units):,} units", fontsize=10)
    return png(figure)


def _check_count(populations: int) -> None:
    if populations > _MOST_POPULATIONS:
        raise InputError(
            f"{populations} populations have {populations**2} weights, too many to fit; ask for at most "
            f"{_MOST_POPULATIONS} groups (--groups), or give coarser labels (--populations)",
            code="too_large",
        )


def files_of(out: PathLike) -> list[Path]:
    """The network file, and the table and the picture beside it."""
    path = Path(out)
    return [path, path.parent / f"{path.stem}-units.csv", path.parent / f"{path.stem}-groups.png"]


def init(
    spikes: Any,
    out: PathLike,
    *,
    targets: Targets | None = None,
    groups: int | None = None,
    method: str = "held-out",
    tau: float = 1.0,
    normalize: bool = False,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Start:
    """Group the units, and write a network file for them.

    Beside ``out``, say network.toml, go the table network-units.csv, for `read`'s ``populations``, and the
    picture network-groups.png. ``groups``, ``method``, ``tau``, ``normalize``, ``seed`` and ``progress`` go to
    `group_units`. If one of the files cannot be written, none is.

    Every stimulus gets a free gain. ``targets`` says which populations it reaches, as in ``{"light": "PV"}`` or
    ``{"click": ["E", "PV"]}``. By default that is its own `Stimulus.target`, or the population of its name, or all.
    """
    network_file, units_file, picture_file = check_outputs(files_of(out), [spikes], overwrite=overwrite)
    recording = read(spikes)
    targets = {} if targets is None else targets
    _check_targets(recording, targets)
    refuse_alike(recording.populations or (), "populations", "populations")
    _check_count(max(groups if isinstance(groups, Integral) else 0, len(set(recording.populations or ()))))
    grouping = group_units(recording, groups, method=method, tau=tau, normalize=normalize, seed=seed, progress=progress)
    text = _network_text(grouping.recording, targets)
    network = network_from_toml(text, network_file.stem)
    contents = {
        network_file: text.encode(),
        units_file: _units_table(grouping).encode(),
        picture_file: _picture(grouping),
    }
    # No draft takes its place before all are whole, or a second try would be refused for the files of the first.
    with ExitStack() as drafts:
        for path, content in contents.items():
            drafts.enter_context(atomic(path, overwrite=overwrite)).write_bytes(content)
    return Start(network, grouping, network_file, units_file, picture_file)
