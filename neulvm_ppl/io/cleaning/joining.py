"""Join files that were recorded together into one set of units."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.cleaning.observed import spans_to_join
from neulvm_ppl.io.formats.nest import is_nest, recorder_name
from neulvm_ppl.io.raw import RawSpikes, natural_key
from neulvm_ppl.recording.names import listing


def join(files: Mapping[Path, RawSpikes], labels: Sequence[object] | None) -> RawSpikes:
    """The units of all `files`, which are in seconds. Each file is a population, unless each holds a single unit."""
    parts = list(files.values())
    if any(part.trials is not None for part in parts):
        raise InputError(
            "Times that restart in every trial can be read from one file only. Join the files.", code="trials"
        )
    if any(part.sessions for part in parts):
        raise InputError(
            "A file with several sessions goes with others only as sessions=True (--sessions).", code="sessions"
        )
    nest = all(path.is_file() and is_nest(path) for path in files)
    names = short_names(list(files), nest=nest)
    single = not nest and all(len(part.units) == 1 for part in parts)
    owners = [k for k, part in enumerate(parts) for _ in part.units]
    joined = _concatenated(parts)
    joined.sortings = None if single else owners
    if labels is not None:
        joined.metadata["population"] = [labels[k] for k in owners]
    elif not single and len(set(names)) > 1:
        stated = joined.metadata.get("population", [None] * len(owners))
        joined.metadata["population"] = [label or names[k] for label, k in zip(stated, owners, strict=True)]
    # The threads of one NEST recorder share a name, and deal its neurons out among them.
    order = sorted(range(len(owners)), key=lambda i: natural_key(joined.units[i])) if nest else range(len(owners))
    if shared := [unit for unit, count in Counter(joined.units).items() if count > 1]:
        joined.units = [names[k] if single else f"{names[k]}/{u}" for k, u in zip(owners, joined.units, strict=True)]
        told_apart = labels is not None and len(set(labels)) == len(labels)
        if not told_apart and not all(part.bare for part in parts):
            _ask_about_sessions(joined, shared)
    joined.keep_units(order)
    return joined


def _concatenated(parts: list[RawSpikes]) -> RawSpikes:
    joined = RawSpikes([unit for part in parts for unit in part.units], [t for part in parts for t in part.times], "s")
    joined.notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    joined.tables = {name: table for part in parts for name, table in part.tables.items()}
    joined.intervals = spans_to_join(parts)
    if len(rates := {part.sample_rate for part in parts}) == 1:
        joined.sample_rate = rates.pop()
    if marked := [part.conditions for part in parts if part.conditions]:
        times, labels = zip(*marked, strict=True)
        joined.conditions = np.concatenate(times), [label for own in labels for label in own]
    if any(part.invalid for part in parts):
        joined.invalid = [own for part in parts for own in part.invalid or [np.empty((0, 2))] * len(part.units)]
    for column in dict.fromkeys(column for part in parts for column in part.metadata):
        joined.metadata[column] = [v for part in parts for v in part.metadata.get(column, [None] * len(part.units))]
    return joined


def _ask_about_sessions(joined: RawSpikes, shared: list[str]) -> None:
    question = f"Several files have units named {listing(shared, 3)}. Are they different sessions?"
    if len(set(joined.units)) < len(joined.units):
        raise InputError(f"{question} Then add sessions=True (--sessions).", code="same_unit_names")
    joined.note(
        "same_unit_names",
        f"{question} Then add sessions=True (--sessions): here they count as recorded at the same time, "
        f"and are named as in {joined.units[0]!r}.",
    )


def short_names(paths: Sequence[Path], *, nest: bool = False) -> list[str]:
    """A name for each file: 'ex' and 'in' for brunel-ex-11-0.dat and brunel-in-12-0.dat."""
    if not nest:
        stems = [path.stem for path in paths]
        return stems if len(set(stems)) == len(stems) else [str(path) for path in paths]
    recorders = [recorder_name(path) for path in paths]
    labels = [re.sub(r"-\d+$", "", name) for name in recorders]
    names = labels if len(set(labels)) == len(set(recorders)) else recorders
    prefixes = [names[0][: mark.end()] for mark in re.finditer("[-_]", names[0])]
    shared = max((p for p in prefixes if all(name.startswith(p) for name in names)), key=len, default="")
    return [name.removeprefix(shared) or name for name in names]
