"""The output folder of Kilosort and Phy."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from neulvm_ppl.data.limits import check_size
from neulvm_ppl.data.names import listing
from neulvm_ppl.data.readers.columns import SPIKE_ROLES, find_columns
from neulvm_ppl.data.readers.delimited import read_table
from neulvm_ppl.data.readers.raw import RawSpikes, as_name, encode, reading, split_by
from neulvm_ppl.errors import InputError

_CLUSTERS = ("spike_clusters.npy", "spike_templates.npy")


def is_phy(path: Path) -> bool:
    """Whether `path` is such a folder, or a file in one that people take for the whole."""
    if path.is_dir():
        return (path / "spike_times.npy").exists()
    return path.name in ("spike_times.npy", "params.py", *_CLUSTERS) and any(
        (path.parent / name).exists() for name in _CLUSTERS
    )


def read_phy(path: Path, quality: str | Iterable[str] | None) -> RawSpikes:
    folder = path if path.is_dir() else path.parent
    source = next((folder / name for name in _CLUSTERS if (folder / name).exists()), None)
    if source is None:
        raise InputError("spike_clusters.npy is missing. Copy it from the sorter's output.")
    samples, clusters = (
        np.load(file, mmap_mode="r", allow_pickle=False).reshape(-1) for file in (folder / "spike_times.npy", source)
    )
    check_size(spikes=len(samples))
    if len(samples) != len(clusters):
        raise InputError(
            f"spike_times.npy has {len(samples):,} entries but {source.name} has {len(clusters):,}. "
            "Take both from the same sorting."
        )
    units, codes = encode(clusters)
    times = split_by(codes, np.asarray(samples), len(units))
    columns = _cluster_columns(folder)
    # The curator's label overrides Kilosort's.
    curated, automatic = columns.get("group", {}), columns.get("KSLabel", {})
    labels = [(curated.get(unit) or automatic.get(unit) or "unsorted").lower() for unit in units]
    wanted = _wanted(quality, set(labels))
    keep = [i for i, label in enumerate(labels) if label in wanted]
    raw = RawSpikes([units[i] for i in keep], [times[i] for i in keep], "samples", _sample_rate(folder))
    raw.metadata = {name: [values.get(unit, "") for unit in raw.units] for name, values in columns.items()}
    if quality is None and "noise" in labels:
        raw.notes.append(f"Left out {labels.count('noise')} cluster(s) labelled noise.")
    if quality is None and "mua" in labels:
        raw.notes.append(
            f"Kept {labels.count('mua')} multi-unit cluster(s), although the model takes each unit for one "
            "neuron: quality='good' (--quality good) leaves them out."
        )
    return raw


def _wanted(quality: str | Iterable[str] | None, present: set[str]) -> set[str]:
    if quality is None:
        wanted = present - {"noise"}
    else:
        names = quality.split(",") if isinstance(quality, str) else quality
        wanted = {str(name).strip().lower() for name in names}
    if "all" in wanted:
        return present
    unknown = wanted - present - {"good", "mua", "noise", "unsorted"}
    if present and (unknown or not wanted & present):
        raise InputError(
            f"The clusters are labelled {listing(sorted(present))}. "
            "Set quality= (--quality) to some of these, or to 'all'."
        )
    return wanted


def _sample_rate(folder: Path) -> float | None:
    """The value in params.py, which is Python and so is only searched, never run."""
    path = folder / "params.py"
    text = path.read_text("utf-8-sig", errors="replace") if path.exists() else ""
    values = re.findall(r"(?m)^sample_rate\s*=\s*([^#\n]*)", text)
    try:
        return float(re.sub(r"^(?:np\.)?float\d*\((.*)\)$", r"\1", values[-1].strip()))
    except (IndexError, ValueError):
        return None


def _cluster_columns(folder: Path) -> dict[str, dict[str, str]]:
    """The columns of all cluster tables, each as {cluster: value}."""
    columns: dict[str, dict[str, str]] = {}
    files = [path for path in folder.glob("cluster_*") if path.suffix in (".tsv", ".csv")]
    # cluster_info.tsv is a digest that may be out of date, so the other files override it.
    for path in sorted(files, key=lambda path: (path.stem != "cluster_info", path.suffix, path.name)):
        with reading(path, "a text table"):
            table = read_table(path, SPIKE_ROLES)
        key = find_columns(table.columns, {"unit": SPIKE_ROLES["unit"]}).get("unit")
        if path.stem.startswith("cluster_group") and len(table) and (key is None or table.shape[1] < 2):
            raise InputError(f"{path.name} needs a header with the columns cluster_id and group. Restore it.")
        if key is None:
            continue
        for name in table.columns.drop(key):
            canonical = {"group": "group", "kslabel": "KSLabel"}.get(name.lower(), name)
            columns.setdefault(canonical, {}).update(zip(map(as_name, table[key]), table[name], strict=True))
    return columns
