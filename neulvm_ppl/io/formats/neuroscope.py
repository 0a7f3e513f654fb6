"""The files of NeuroScope and Klusters: for each shank, base.res.1 has the samples and base.clu.1 their clusters."""

import re
from pathlib import Path

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.decimals import numbers
from neulvm_ppl.io.layouts.delimited import read_table, read_text
from neulvm_ppl.io.raw import RawSpikes, reading, split_by_label

_NAMES = [
    re.compile(r"(?P<base>.+)\.(?P<kind>res|clu)\.(?P<shank>\d+)"),
    re.compile(r"(?P<base>.+?)(\.(?P<shank>\d+))?\.(?P<kind>res|clu)"),
]
# By convention, cluster 0 holds artefacts and cluster 1 the spikes that could not be sorted.
_NOISE = ("0", "1")


def _parts(path: Path) -> re.Match[str] | None:
    return next(filter(None, (pattern.fullmatch(path.name) for pattern in _NAMES)), None)


def _partner(path: Path, kind: str) -> Path:
    return path.with_name(re.sub(r"(res|clu)(?=(\.\d+)?$)", kind, path.name))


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
        samples = _column(path)
        clusters = _column(_partner(path, "clu"))
        # The first line counts the clusters.
        if len(clusters) != len(samples) + 1 and len(samples) + len(clusters):
            raise InputError(
                f"{path.name} has {len(samples):,} lines, so {_partner(path, 'clu').name} needs one more, "
                f"but it has {len(clusters):,}. Take both from the same sorting.",
                code="unreadable",
            )
        units, trains = split_by_label(clusters[1:], samples)
        raw.times += trains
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
        return numbers(table.iloc[:, 0]) if table.shape[1] else np.empty(0)


def _sample_rate(session: Path) -> float | None:
    path = session.with_name(f"{session.name}.xml")
    text = read_text(path) if path.is_file() else ""
    # The video has a rate of the same name.
    match = re.search(r"<acquisitionSystem>(?:(?!</acq).)*?<samplingRate>\s*(\d+\.?\d*)\s*<", text, re.DOTALL)
    return float(match[1]) if match else None
