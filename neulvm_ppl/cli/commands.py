"""The commands: each checks its outputs, calls a verb, saves, and only then prints and draws."""

from __future__ import annotations  # so that naming a type of the package does not load it

import json
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import neulvm_ppl as nl
from neulvm_ppl import checks
from neulvm_ppl.cli import output
from neulvm_ppl.cli.reading import Flags, as_words, files_read, read_spikes, take_flags
from neulvm_ppl.errors import InputError
from neulvm_ppl.io.tables.context import Context
from neulvm_ppl.io.tables.stimuli import read_stimuli
from neulvm_ppl.runtime.files import is_result

_MOST_ROWS = 40
_LONG = 120.0  # s of recording, beyond which the wait for a fit deserves a word


def inspect(spikes: list[str], *, as_json: bool = False, **flags: object) -> None:
    """Say what a spike file holds."""
    facts = read_spikes(spikes, flags).summary()
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    print(f"{facts['units']} unit(s), {facts['spikes']:,} spikes")
    if facts["spikes"]:
        print(f"First spike at {facts['first_spike']:.10g} s, last at {facts['last_spike']:.10g} s")
    extent = f"from {facts['start']:.10g} to {facts['stop']:.10g} s"
    print(f"Observed for {facts['duration']:.10g} s in {facts['epochs']} epoch(s), {extent}")
    for name, epochs in facts["conditions"].items():
        print(f"Condition {name}: {epochs} epoch(s)")
    for name, pulses in facts["stimuli"].items():
        print(f"Stimulus {name}: {pulses} pulse(s)")
    for name, samples in facts["covariates"].items():
        print(f"Covariate {name}: {samples} samples")
    for name, own in facts["populations"].items():
        print(f"Population {name}: {own['units']} unit(s) at {own['rate']:.3g} Hz")
    units = pd.DataFrame(facts["per_unit"]).set_index("unit").dropna(axis=1, how="all")
    output.print_table(units[:_MOST_ROWS].rename(columns={"observed": "observed (s)", "rate": "rate (Hz)"}))
    if len(units) > _MOST_ROWS:
        print(f"... and {len(units) - _MOST_ROWS} more; --json lists all")


def _targets(given: Sequence[tuple[str, list[str]]]) -> dict[str, list[str]]:
    targets: dict[str, list[str]] = {}
    for stimulus, populations in given:
        targets.setdefault(stimulus, []).extend(populations)
    return targets


def init(spikes: list[str], *, out: str, overwrite: bool, **options: Any) -> None:
    """Group the units, and write a network file to start from."""
    from neulvm_ppl.scaffolding import files_of

    flags = take_flags(options)
    output.check_outputs(files_of(out), files_read(spikes, flags), overwrite=overwrite)
    recording = read_spikes(spikes, flags)
    start = nl.init(recording, out, targets=_targets(options.pop("target", ())), overwrite=overwrite, **options)
    for population in start.network.populations:
        print(f"{population.name}: {start.grouping.labels.count(population.name)} unit(s), sign {population.sign}")
    print(f"{start.grouping.reason} To set the number of groups yourself, use --groups.")
    if len(gains := start.grouping.gains) > 1:
        each = ", ".join(f"{gain:+.3f} with {count} groups" for count, gain in enumerate(gains[1:], 2))
        print(f"Gain over one group, in bits per held-out spike: {each}")
    elif start.grouping.labels != recording.populations and not math.isnan(start.grouping.silhouette):
        print(f"Silhouette {start.grouping.silhouette:.2f} (above 0.5 the groups are distinct, below 0.25 arbitrary)")
    output.print_written(*files_of(out))
    flags["populations"] = start.units_file
    if "hold_out" in options:
        flags["hold_out"] = ",".join(options["hold_out"])
    fresh = output.unused_result_name(f"{Path(out).with_suffix('')}-fit")
    if recording.duration > _LONG:
        print(f"A fit of these {recording.duration / 60:.0f} minutes may take as long; --time-limit SECONDS bounds it.")
    print("Look at the picture and the network file, then run:")
    print(output.command_line("fit", *spikes, *as_words(flags | {"network": out, "out": fresh})))


def simulate(
    source: str,
    *,
    out: str,
    spikes: str | None = None,
    plot: str | None = None,
    stimuli: Sequence[str] = (),
    covariates: Sequence[str] = (),
    overwrite: bool,
    **options: Any,
) -> None:
    """Simulate a network, or the model in a result."""
    output.check_result_name(out)
    output.check_outputs([out, spikes], [source, *stimuli, *covariates], overwrite=overwrite, plot=plot)
    record = options.get("record")
    records_none = not any(record.values()) if isinstance(record, dict) else record == 0
    if spikes is not None and records_none:
        raise InputError("--spikes needs recorded neurons; raise --record")
    blank = nl.Recording([], [], epochs=[[0, checks.positive("duration", options["duration"])]])
    inputs = read_stimuli(list(stimuli), Context(span=blank.epochs[0]))
    if covariates:
        inputs += nl.read(blank, covariates=list(covariates)).stimuli
    result = nl.simulate(source, stimuli=inputs, **options)
    out = output.save(result, out, overwrite=overwrite)
    with output.noting(f"the result is saved as {out}"):
        if spikes is not None:
            nl.recording_of(result).to_csv(spikes, overwrite=overwrite)
        output.draw("overview", plot, result, overwrite=overwrite)
    for name, rate in result["latent/activity"].mean(("sample", "time")).to_series().items():
        print(f"{name}: {rate:.3g} Hz")
    output.print_written(out, spikes, plot)


def _check_grouped(recording: nl.Recording, network: nl.Network, file: str) -> None:
    """Point to the groups that `init` wrote, if the network needs them and they were left out."""
    if sum(p.recorded for p in network.populations) < 2 or set(recording.populations or [""]) <= set(network.names):
        return
    from neulvm_ppl.scaffolding import files_of

    if (table := files_of(file)[1]).is_file():
        raise InputError(f"the units are not labelled with the populations of {file}; add --populations {table}")


def _inputs(spikes: list[str], network: str | None, flags: Flags) -> tuple[str] | tuple[nl.Recording, nl.Network]:
    """A verb's first arguments: the recording and the network, or without a network a finished fit."""
    if network is None:
        if flags or len(spikes) > 1:
            raise InputError("spikes need a network (--network); only a fit, taken as it is, brings its own")
        return (spikes[0],)
    loaded = nl.load_network(network)
    recording = read_spikes(spikes, flags)
    if "populations" not in flags:
        _check_grouped(recording, loaded, network)
    return recording, loaded


def _infer(
    verb: Callable[..., xr.DataTree],
    spikes: list[str],
    *,
    out: str,
    network: str | None = None,
    plot: str | None = None,
    checkpoint: str | None = None,
    overwrite: bool,
    progress: bool,
    **options: Any,
) -> None:
    from neulvm_ppl.runtime import journal

    flags = take_flags(options)
    folder = Path(checkpoint or f"{out}.checkpoint")
    output.check_result_name(out)
    output.check_outputs([out], files_read([*spikes, *filter(None, [network])], flags), overwrite=overwrite, plot=plot)
    if any(Path(path).resolve().is_relative_to(folder.resolve()) for path in (out, plot) if path):
        raise InputError(f"the checkpoint {folder} needs a folder of its own; name another")
    inputs = _inputs(spikes, network, flags)
    is_new = not folder.exists()
    if not is_new and progress:
        print(f"Resuming from {folder}", file=sys.stderr)
    with output.noting(f"the same command resumes from {folder}"):
        try:
            with output.problems_held_back():
                result = verb(*inputs, checkpoint=folder, progress=progress, **options)
        except InputError as error:
            if is_new and error.code != "no_workers":  # it would only stand in the way of the corrected command
                journal.discard(folder)
            raise
        out = output.save(result, out, overwrite=overwrite)
    codes = {problem.code for problem in nl.problems_of(result)}
    cut_short = codes & {"time_limit", "no_workers"}
    if not cut_short:
        journal.discard(folder)
    with output.noting(f"the result is saved as {out}"):
        output.print_estimates(result)
        if cut_short:
            print(f"The same command with --overwrite goes on from {folder}.")
        output.draw("overview", plot, result, overwrite=overwrite)
    output.print_written(out, plot)
    if "hold_out" in options:
        print("The commands score and report judge it by the spikes that it has kept aside.")
    if "no_workers" in codes:
        raise InputError(f"the cluster lost its workers, so {out} holds only the best estimate so far")


def fit(**options: Any) -> None:
    """Estimate the parameters and the hidden activity."""
    _infer(nl.fit, **options)


def sample(**options: Any) -> None:
    """Sample the posterior of the parameters and the hidden activity."""
    _infer(nl.sample, **options)


def _held_out_flags(held_out: Sequence[str], options: dict[str, object], name: str = "--held-out") -> Flags:
    flags = take_flags(options)
    if flags and not held_out:
        raise InputError(f"{as_words(flags)[0]} applies to other spikes ({name}); give those, or leave it out")
    return flags


def compare(
    candidates: list[str], *, held_out: Sequence[str] = (), plot: str | None = None, overwrite: bool, **options: Any
) -> None:
    """Rank results of the same spikes by how well they predict them."""
    flags = _held_out_flags(held_out, options)
    output.check_outputs([], [*candidates, *files_read(held_out, flags)], overwrite=overwrite, plot=plot)
    recording = read_spikes(held_out, flags) if held_out else None
    table = nl.compare(candidates, held_out=recording, **options)
    output.print_table(table.dropna(axis=1, how="all"))
    print("Best first, in nats. Trust a difference (elpd_diff) beyond 4 and beyond twice its error (dse).")
    if plot is not None:
        output.draw("comparison", plot, table, overwrite=overwrite)
        output.print_written(plot)


def score(result: str, spikes: Sequence[str] = (), **options: Any) -> None:
    """Say how well a result predicts spikes that it has not seen."""
    flags = _held_out_flags(spikes, options, "SPIKES")
    recording = read_spikes(spikes, flags) if spikes else None
    output.print_table(nl.score(result, recording, **options))
    print("Bits per spike; more is better. Held-out neurons count only what the other units tell of them.")


def _animals(sources: list[str], folder: str, options: dict[str, Any]) -> tuple[Any, ...]:
    """The first arguments of `meta_analysis`. The flags that make them are taken from the ``options``."""
    flags: Flags = {key: options.pop(key) for key in ("covariate", "network", "target", "scheduler") if key in options}
    if len(sources) > 1 or is_result(sources[0]):
        for name in flags:
            raise InputError(f"--{name} needs a table of animals in place of their fits; give one, or leave it out")
        return sources, options.pop("conditions", None)
    if "conditions" in options:
        raise InputError("a table gives the conditions in its column condition; leave out --conditions")
    flags |= {"covariates": flags.pop("covariate", ()), "targets": _targets(flags.pop("target", ()))}
    shared = {name: options[name] for name in ("seed", "progress") if name in options}
    return nl.fit_animals(sources[0], folder, **flags, **shared)


def meta_analysis(sources: list[str], *, out: str, plot: str | None = None, overwrite: bool, **options: Any) -> None:
    """Pool the fits of many animals, and compare groups of them."""
    output.check_result_name(out)
    output.check_outputs([out], sources, overwrite=overwrite, plot=plot)
    folder = f"{Path(out).with_suffix('')}-fits"
    with output.noting(f"the same command goes on from any fits in {folder}"):
        animals = _animals(sources, folder, options)
        with output.problems_held_back():
            result = nl.meta_analysis(*animals, **options)
    out = output.save(result, out, overwrite=overwrite)
    with output.noting(f"the result is saved as {out}"):
        output.print_estimates(result)
        output.draw("forest", plot, result, overwrite=overwrite)
    output.print_written(out, plot)


def report(result: str, *, out: str, held_out: Sequence[str] = (), overwrite: bool, **options: Any) -> None:
    """Write a result as one HTML page."""
    flags = _held_out_flags(held_out, options)
    output.check_outputs([out], [result, *files_read(held_out, flags)], overwrite=overwrite)
    recording = read_spikes(held_out, flags) if held_out else None
    output.print_written(nl.report(result, out, held_out=recording, overwrite=overwrite, **options))
