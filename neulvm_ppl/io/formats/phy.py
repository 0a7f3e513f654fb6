"""The output folders of Kilosort and Phy, and their form in the ALF standard of the International Brain Laboratory."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.cleaning.quality import QUALITY_NUMBERS
from neulvm_ppl.io.columns import column_for, words_of
from neulvm_ppl.io.formats.npy import load_array, unit_columns
from neulvm_ppl.io.layouts.delimited import read_table, read_text
from neulvm_ppl.io.raw import RawSpikes, is_vector, is_whole, reading, split_by_label
from neulvm_ppl.io.time_units import SPELLINGS
from neulvm_ppl.recording.limits import check_size
from neulvm_ppl.recording.names import as_name, listing

_CLUSTERS = ("spike_clusters.npy", "spike_templates.npy")
# An ALF name may have a namespace before it, and a dataset's identifier after it.
_ALF = re.compile(r"(?:_[^_.]+_)?(?P<object>spikes|clusters)\.(?P<attribute>[^.]+)(\.[^.]+)*\.(npy|pqt|csv)")

Columns = dict[str, dict[str, object]]


def _alf_files(folder: Path, kind: str) -> dict[str, Path]:
    matches = {path: _ALF.fullmatch(path.name) for path in sorted(folder.glob(f"*{kind}.*"))}
    return {match["attribute"]: path for path, match in matches.items() if match and match["object"] == kind}


def _clusters_file(folder: Path, *, alf: bool) -> Path | None:
    if alf:
        files = _alf_files(folder, "spikes")
        return files.get("clusters") or files.get("templates")
    return next((folder / name for name in _CLUSTERS if (folder / name).exists()), None)


def times_file(path: Path) -> Path | None:
    """The file of times, if `path` is such a folder, or a file in one that people take for the whole."""
    if path.is_dir():
        phy = sorted(path.glob("spike_times*.npy"), key=lambda file: len(file.name))
        usable = phy and (phy[0].name == "spike_times.npy" or _clusters_file(path, alf=False))
        return phy[0] if usable else _alf_files(path, "spikes").get("times")
    if match := _ALF.fullmatch(path.name):
        is_times = match["object"] == "spikes" and match["attribute"].startswith("times")
        times = path if is_times else _alf_files(path.parent, "spikes").get("times")
        return times if _clusters_file(path.parent, alf=True) else None
    is_times = re.fullmatch(r"spike_times.*\.npy", path.name) is not None
    if (is_times or path.name in ("params.py", *_CLUSTERS)) and _clusters_file(path.parent, alf=False):
        return path if is_times else times_file(path.parent) or path.with_name("spike_times.npy")
    return None


def read_phy(path: Path) -> RawSpikes:
    """The sorting whose file of times is `path`."""
    folder = path.parent
    alf = _ALF.fullmatch(path.name) is not None
    source = _clusters_file(folder, alf=alf)
    if source is None or not path.exists():
        usual = "spikes.clusters.npy" if alf else _CLUSTERS[0]
        missing = path.name if source else usual
        raise InputError(f"{missing} is missing. Copy it from the sorter's output.", code="missing_file")
    times, clusters = map(_vector, (path, source))
    if len(times) != len(clusters):
        raise InputError(
            f"{path.name} has {len(times):,} entries but {source.name} has {len(clusters):,}. "
            "Take both from the same sorting.",
            code="unreadable",
        )
    units, trains = split_by_label(clusters, times)
    stated = next((SPELLINGS[word] for word in words_of(path.stem) if word in SPELLINGS), None)
    # Programs that align probes save seconds under a name of their own, such as spike_times_sec_adj.npy.
    in_seconds = alf or (path.name != "spike_times.npy" and not is_whole(times))
    raw = RawSpikes(units, trains, stated or ("s" if in_seconds else "samples"), _sample_rate(folder), ordered=True)
    columns = _cluster_columns(folder, raw) | (_alf_columns(folder, raw) if alf else {})
    raw.metadata = {name: [values.get(unit, "") for unit in units] for name, values in columns.items()}
    # Without any table of labels, Phy shows every cluster as unsorted.
    if not {"group", "KSLabel"} & raw.metadata.keys() and not alf:
        raw.metadata["group"] = ["unsorted"] * len(units)
    return raw


def _vector(path: Path) -> np.ndarray:
    array = load_array(path)
    check_size(spikes=array.size)
    if not is_vector(array):
        raise InputError(
            f"{path.name} must be a vector of numbers. Copy it from the sorter's output.", code="unreadable"
        )
    return np.asarray(array).reshape(-1)


def _sample_rate(folder: Path) -> float | None:
    """The value in params.py, which is Python and so is only searched, never run."""
    path = folder / "params.py"
    text = read_text(path) if path.exists() else ""
    values = re.findall(r"(?m)^[ \t]*sample_rate\s*=\s*([^#\n]*)", text)
    try:
        return float(re.sub(r"^(?:np\.)?float\d*\((.*)\)$", r"\1", values[-1].strip()))
    except (IndexError, ValueError):
        return None


def _cluster_columns(folder: Path, raw: RawSpikes) -> Columns:
    """The columns of all cluster tables, each as {cluster: value}."""
    columns: Columns = {}
    files = [path for path in folder.glob("cluster_*") if path.suffix in (".tsv", ".csv")]
    # cluster_info.tsv is a digest that may be out of date, so the other files override it.
    for path in sorted(files, key=lambda path: (path.stem != "cluster_info", path.suffix, path.name)):
        with reading(path, "a text table"):
            table = read_table(path)
        if not table.shape[1]:
            raw.note("ignored", f"Ignored {path.name}, which is empty.")
        usable = column_for("unit", table.columns) is not None and table.shape[1] > 1
        if path.stem.startswith("cluster_group") and len(table) and not usable:
            raise InputError(
                f"{path.name} needs a header with the columns cluster_id and group. Restore it.", code="unreadable"
            )
        for name, values in _by_cluster(table).items():
            columns.setdefault(name, {}).update(values)
    return columns


def _by_cluster(table: pd.DataFrame) -> Columns:
    if (key := column_for("unit", table.columns)) is None:
        return {}
    clusters = [as_name(cluster) for cluster in table[key]]
    canonical = {"group": "group", "kslabel": "KSLabel"}
    return {
        canonical.get(name.lower(), name): dict(zip(clusters, table[name], strict=True))
        for name in table.columns.drop(key)
    }


def _alf_columns(folder: Path, raw: RawSpikes) -> Columns:
    """The attributes of the clusters: arrays with an entry for each cluster number, and the table of metrics."""
    files = _alf_files(folder, "clusters")
    arrays, unread = unit_columns({name: path for name, path in files.items() if path.suffix == ".npy"}, len(raw.units))
    columns: Columns = {name: {str(i): value for i, value in enumerate(array)} for name, array in arrays.items()}
    if annotations := columns.get("_phy_annotation"):
        columns["group"] = {unit: QUALITY_NUMBERS.get(as_name(code), "") for unit, code in annotations.items()}
    if (path := files.get("metrics")) is not None and path.suffix != ".npy":
        with reading(path, "a table"):
            try:
                columns |= _by_cluster(pd.read_parquet(path) if path.suffix == ".pqt" else read_table(path))
            except ImportError:
                unread.append("metrics")
    # The label is the share of the quality checks that a cluster passes.
    if (shares := columns.get("label")) and "1" in map(as_name, shares.values()):
        columns["label"] = {unit: "good" if as_name(share) == "1" else "mua" for unit, share in shares.items()}
    if unread:
        raw.note(
            "ignored",
            f"Ignored the clusters' {listing(unread)}: Parquet files need pyarrow, and pickles are never loaded.",
        )
    return columns
