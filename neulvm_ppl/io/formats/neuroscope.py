"""The files of NeuroScope and Klusters: for each shank, base.res.1 has the samples and base.clu.1 their clusters."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import numbers
from neulvm_ppl.io.layouts.delimited import read_table
from neulvm_ppl.io.raw import RawSpikes, encode, reading, split_by

_NAMES = [
    re.compile(r"(?P<base>.+)\.(?P<kind>res|clu)\.(?P<shank>\d+)"),
    re.compile(r"(?P<base>.+?)(\.(?P<shank>\d+))?\.(?P<kind>res|clu)"),
]
# By convention, cluster 0 holds artefacts and cluster 1 the spikes that could not be sorted.
_NOISE = ("0", "1")


def _parts(path: Path) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(path.name) for pattern in _NAMES)), None)


def _partner(path: Path, kind: str) -> Path:
    match = _parts(path)
    assert match is not None
    return path.with_name(path.name[: match.start("kind")] + kind + path.name[match.end("kind") :])


def session_of(path: Path) -> Path | None:
    """What the files of all shanks have in common, if `path` is such a file."""
    match = _parts(path)
    # Other programs end their results in .res too.
    if match is None or (match["shank"] is None and not all(_partner(path, kind).exists() for kind in ("res", "clu"))):
        return None
    return path.with_name(match["base"])


def read_neuroscope(session: Path, paths: list[Path]) -> RawSpikes:
    shanks = {_partner(path, "res"): match["shank"] for path in paths if (match := _parts(path))}
    raw = RawSpikes([], [], "samples", _sample_rate(session), ordered=True)
    raw.metadata = {"shank": [], "quality": []}
    for path, shank in shanks.items():
        samples, clusters = _column(path), _column(_partner(path, "clu"))
        # The first line counts the clusters.
        if len(clusters) != len(samples) + 1 and len(samples) + len(clusters):
            raise InputError(
                f"{path.name} has {len(samples):,} lines, so {_partner(path, 'clu').name} needs one more, "
                f"but it has {len(clusters):,}. Take both from the same sorting.",
                code="unreadable",
            )
        units, codes = encode(clusters[1 : len(samples) + 1])
        raw.times += split_by(codes, samples, len(units))
        raw.units += [f"{shank}/{unit}" if len(shanks) > 1 else unit for unit in units]
        raw.metadata["shank"] += [shank] * len(units)
        raw.metadata["quality"] += ["noise" if unit in _NOISE else "good" for unit in units]
    return raw


def _column(path: Path) -> np.ndarray:
    if not path.exists():
        raise InputError(f"{path.name} is missing. Each .res file needs its .clu file beside it.", code="missing_file")
    with reading(path, "a column of whole numbers"):
        table = read_table(path, {})
        if table.shape[1] > 1:
            raise InputError("It must have one number on each line. Save it again.", code="unreadable")
        return numbers(table.iloc[:, 0] if table.shape[1] else pd.Series([], dtype=float))


def _sample_rate(session: Path) -> float | None:
    path = session.with_name(f"{session.name}.xml")
    text = path.read_text("utf-8", errors="replace") if path.is_file() else ""
    # The video has a rate of the same name.
    match = re.search(r"<acquisitionSystem>(?:(?!</acq).)*?<samplingRate>\s*(\d+\.?\d*)\s*<", text, re.DOTALL)
    return float(match[1]) if match else None
