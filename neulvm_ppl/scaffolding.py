"""`init`: from a recording to a commented network file that `fit` accepts."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np
import tomli_w

from neulvm_ppl import plots
from neulvm_ppl.errors import InputError
from neulvm_ppl.grouping.groups import Grouping, group_units
from neulvm_ppl.grouping.needs import needs_of
from neulvm_ppl.io.read import read
from neulvm_ppl.models.binning import MERGED_SHARE_REFUSED, bin_index
from neulvm_ppl.network.cell_types import sign_in
from neulvm_ppl.network.fields import suggestion
from neulvm_ppl.network.files import network_from_toml
from neulvm_ppl.network.schema import NETWORK_FORMAT, Network
from neulvm_ppl.plots.style import png
from neulvm_ppl.recording.cells import to_cell
from neulvm_ppl.recording.light import is_answered_unequally, levels_of
from neulvm_ppl.recording.measures import SHARED_BIN, shared_variance
from neulvm_ppl.recording.names import as_names, refuse_alike
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.splitting import HoldOut, split
from neulvm_ppl.runtime.files import PathLike, atomic, check_outputs

Targets = Mapping[str, str | Sequence[str]]

_STEPS = (0.004, 0.002, 0.001, 0.0005)  # s
_MOST_MERGED = 0.05  # of the spikes may share a bin; half the step would make a fit over three times as slow
_MOST_REFRACTORY = 0.02  # of the intervals may be shorter than the refractory period
_LEAST_LEVELS = 3  # of a light, from which its response to the level is fitted
_DRIFT_SPACING = 120.0  # s between the bumps of a drift, where a recording is long
_MOST_POPULATIONS = 16
_MOST_DRAWN = 1000  # units
_MOST_COUNTS = 5_000_000


class Start(NamedTuple):
    """Go on with ``fit(start.grouping.recording, start.network)``."""

    network: Network
    grouping: Grouping
    network_file: Path
    units_file: Path
    picture_file: Path


class _Opsin(NamedTuple):
    stimulus: str
    target: str
    full_level: float
    is_graded: bool  # whether the light comes at several levels
    is_partial: bool  # whether only some of the target's units answer to it


def _quoted(name: str) -> str:
    return tomli_w.dumps({"name": name}).removeprefix("name = ").strip()


def _merged_share(recording: Recording, dt: float) -> float:
    """The share of the spikes that follow another of their unit within a bin. No bin can part duplicates."""
    bins = [bin_index(np.unique(train), recording.epochs[0, 0], dt) for train in recording.spike_times]
    return sum(np.count_nonzero(np.diff(one) == 0) for one in bins) / max(sum(map(len, bins)), 1)


def _size(units: int) -> int:
    """A guess at the neurons of a population from which so many were recorded."""
    return max(300, 2 * units)


def _population(own: Recording, name: str, dt: float) -> dict[str, object]:
    """What the file says of a population, from its ``own`` units."""
    rows = own.summary()["per_unit"]
    intervals = np.concatenate([np.diff(train) for train in own.spike_times])
    merged = _merged_share(own, dt)
    return {
        "units": len(rows),
        "rate": sum(row["spikes"] for row in rows) / max(sum(row["observed"] for row in rows), 1e-9),
        "size": _size(len(rows)),
        "sign": sign_in(name),
        "t_ref": 0.001 if np.count_nonzero(intervals < 0.002) > _MOST_REFRACTORY * len(intervals) else 0.002,
        "extra_spikes": merged / (1 - merged) if merged <= MERGED_SHARE_REFUSED else 0,  # or the unit of time is wrong
    }


def _shares_nothing(recording: Recording) -> bool:
    """Whether the units of one population clearly share no more variance than its finite size gives."""
    edges = [np.arange(start, stop, SHARED_BIN) for start, stop in recording.epochs if stop - start > 2 * SHARED_BIN]
    if sum(map(len, edges)) < 100:
        return False
    # The estimate compares pairs of rows, so a row may as well pool several units if there are too many to hold.
    flat = np.concatenate(edges)
    rows = min(len(recording.units), max(_MOST_COUNTS // len(flat), 2))
    counts = np.zeros((rows, len(flat) - 1))
    for k, train in enumerate(recording.spike_times):
        counts[k % rows] += np.diff(np.searchsorted(train, flat))
    gaps = np.cumsum(list(map(len, edges)))[:-1] - 1
    counts = np.delete(counts, gaps, axis=1)
    total = max(counts.sum(0).mean(), 1e-9)
    finite_size = len(recording.units) / (_size(len(recording.units)) * total)  # 1 / the network's spikes in a bin
    error = np.sqrt(2 / counts.shape[1]) * counts.var(1).sum() / total**2  # the estimate's sd for independent units
    return shared_variance(counts) + 2 * error < finite_size


def _gains(recording: Recording, populations: list[str], targets: Targets) -> Iterator[tuple[str, str]]:
    """Each stimulus with each population that it reaches: those that the user names, or it names itself, or all."""
    pulses = {one.name: one for one in recording.stimuli if not one.is_covariate or one.name in targets}
    for name, one in pulses.items():
        own = one.target or (name if name in populations else populations)
        reached = dict.fromkeys(as_names(targets.get(name, own)))
        if not reached or one.period:
            raise InputError(f"targets must name one or more populations for {name!r}, which cannot be an angle")
        for target in reached:
            if target not in populations:
                raise InputError(f"{name!r} is aimed at no population {target!r}; {suggestion(target, populations)}")
            yield name, target


def _opsins(recording: Recording, parts: Mapping[str, Recording], gains: list[tuple[str, str]]) -> Iterator[_Opsin]:
    """One for each stimulus that reaches a single population, and that a plain gain would not describe."""
    for light in recording.stimuli:
        reached = [target for name, target in gains if name == light.name]
        if len(reached) != 1 or not len(levels := levels_of(light)):
            continue
        # A gain is the drive of an amplitude of 1, unless the light never was that weak or that strong.
        full_level = 1.0 if levels[0] <= 1 <= levels[-1] else levels[-1]
        is_partial = is_answered_unequally(parts[reached[0]], light)
        if is_partial or len(levels) >= _LEAST_LEVELS:
            yield _Opsin(light.name, reached[0], full_level, len(levels) >= _LEAST_LEVELS, is_partial)


def _check_targets(recording: Recording, targets: Targets) -> None:
    if not isinstance(targets, Mapping):
        raise InputError('targets must be a dict from stimuli to populations, as in {"light": "PV"}')
    known = [one.name for one in recording.stimuli]
    for name in set(targets) - set(known):
        remedy = suggestion(str(name), known) if known else "give the stimuli with the spikes (stimuli, --stimuli)"
        raise InputError(f"targets names no stimulus {name!r}; {remedy}")


def _network_text(grouping: Grouping, targets: Targets, seed: int) -> str:
    recording = grouping.recording
    names = sorted(set(recording.populations or ()))
    labels = np.array(recording.populations)
    parts = {name: recording.select(units=np.array(recording.units)[labels == name]) for name in names}
    dt = next((step for step in _STEPS if _merged_share(recording, step) <= _MOST_MERGED), _STEPS[-1])
    rate = max(np.mean([row["rate"] for row in recording.summary()["per_unit"]]), 0.1)
    pairs = list(product(names, names))
    gains = list(_gains(recording, names, targets))
    opsins = list(_opsins(recording, parts, gains))
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), trim_blocks=True)
    environment.filters["quoted"] = _quoted
    return environment.get_template("scaffolding.toml.jinja").render(
        version=NETWORK_FORMAT,
        reason=grouping.reason,
        needs=needs_of(recording.without_copies(), seed),
        span=recording.epochs.ravel()[[0, -1]],
        drift_bumps=int(np.clip(recording.duration / _DRIFT_SPACING, 3, 8)),
        dt=dt,
        merged=_merged_share(recording, dt),
        rate=10 * 2 ** np.log2(rate / 10).round(),  # a round rate lets like recordings share their compiled programs
        populations={name: _population(own, name, dt) for name, own in parts.items()},
        # An input may drive two populations in opposite ways, so each one is asked.
        has_shared_input=not all(map(_shares_nothing, parts.values())),
        pairs=pairs,
        gains=gains,
        opsins=opsins,
        partly_lit={opsin.target for opsin in opsins if opsin.is_partial},
        has_slow_synapses=any(opsin.is_graded for opsin in opsins),
        conditions=list(dict.fromkeys(recording.conditions or ())),
        may_differ=[f"u_rest[{name}]" for name in names] + [f"J[{source}->{target}]" for source, target in pairs],
    )


def _units_table(grouping: Grouping) -> str:
    rows = [("unit", "population"), *zip(grouping.recording.units, grouping.labels, strict=True)]
    return "".join(",".join(to_cell(name, quoted=True) for name in row) + "\n" for row in rows)


def _picture(grouping: Grouping) -> bytes:
    """Of more units than the picture has pixels, an even sample is drawn. All would take gigabytes."""
    units = np.array(grouping.recording.units)
    step = -(-len(units) // _MOST_DRAWN)
    if step == 1:
        return png(plots.grouping(grouping))
    labels = np.array(grouping.labels)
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
    """The network file ``out``, and the table and the picture beside it."""
    path = Path(out)
    return [path, path.parent / f"{path.stem}-units.csv", path.parent / f"{path.stem}-groups.png"]


def init(
    spikes: object,
    out: PathLike,
    *,
    targets: Targets | None = None,
    hold_out: HoldOut = None,
    groups: int | None = None,
    method: str = "held-out",
    tau: float = 1.0,
    normalize: bool = False,
    seed: int = 0,
    overwrite: bool = False,
    progress: bool = True,
) -> Start:
    """Group the units of ``spikes``, which is anything that `read` takes, and write a network file for them.

    Beside ``out``, say network.toml, go the table network-units.csv, for `read`'s ``populations``, and the
    picture network-groups.png. ``groups``, ``method``, ``tau``, ``normalize``, ``seed`` and ``progress`` go to
    `group_units`. If one of the files cannot be written, or exists without ``overwrite``, none is written.

    The file frees the terms that the spikes ask for, such as adaptation and the units' traits, and says why.

    Every stimulus gets a free gain. ``targets`` says which populations it reaches, as in ``{"light": "PV"}`` or
    ``{"click": ["E", "PV"]}``. By default that is its own `Stimulus.target`, or the population of its name, or all.

    If `fit` is to get a ``hold_out``, give the same here. The groups and the file then owe nothing to those spikes.
    """
    network_file, units_file, picture_file = check_outputs(files_of(out), [spikes], overwrite=overwrite)
    recording = read(spikes)
    targets = {} if targets is None else targets
    _check_targets(recording, targets)
    refuse_alike(recording.populations or (), "populations", "populations")
    _check_count(max(groups if isinstance(groups, Integral) else 0, len(set(recording.populations or ()))))
    seen, _ = split(recording, hold_out)
    grouping = group_units(seen, groups, method=method, tau=tau, normalize=normalize, seed=seed, progress=progress)
    text = _network_text(grouping, targets, seed)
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
    grouping = replace(grouping, recording=recording.with_populations(grouping.labels))
    return Start(network, grouping, network_file, units_file, picture_file)
