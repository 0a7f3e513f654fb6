"""SpikeInterface's sortings, and the files that it opens."""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.formats.npy import PICKLED, load_array, note_pickled, unit_columns
from neulvm_ppl.io.raw import RawSpikes, Trials, encode, reading, split_by
from neulvm_ppl.recording.limits import check_size
from neulvm_ppl.recording.names import as_name
from neulvm_ppl.runtime.extras import require

if TYPE_CHECKING:
    from spikeinterface import BaseSorting, SortingAnalyzer

FOLDER_INFO = "numpysorting_info.json"
_ZARR_METADATA = (".zarray", ".zmetadata", "zarr.json")


def from_sorting(source: BaseSorting | SortingAnalyzer) -> RawSpikes:
    """A sorting, or the one in a SortingAnalyzer. Its recording, if it has one, gives the clock and the spans."""
    sorting = getattr(source, "sorting", source)
    if not hasattr(sorting, "get_unit_spike_train"):
        raise InputError(f"A {type(sorting).__name__} holds no spikes. Give a sorting.", code="unclear_layout")
    check_size(units=len(sorting.unit_ids))
    segments = range(sorting.get_num_segments())
    trains = [
        [sorting.get_unit_spike_train(unit, segment_index=k, return_times=True) for k in segments]
        for unit in sorting.unit_ids
    ]
    raw = RawSpikes([as_name(unit) for unit in sorting.unit_ids], list(map(np.concatenate, trains)), "s", ordered=True)
    spans = np.array([[sorting.get_start_time(k), np.nan] for k in segments], dtype=float)
    step = 1 / sorting.sampling_frequency
    if sorting.has_recording():
        spans[:, 1] = [sorting.get_end_time(k) + step for k in segments]
    elif source is not sorting:
        spans[:, 1] = spans[:, 0] + [source.get_num_samples(k) * step for k in segments]
    owners = [np.repeat(segments, list(map(len, own))) for own in trains]
    _mark_segments(raw, owners, spans)
    properties = {key: sorting.get_property(key) for key in sorting.get_property_keys()}
    raw.metadata = {key: list(values) for key, values in properties.items() if np.ndim(values) == 1}
    return raw


def _mark_segments(raw: RawSpikes, owners: list[np.ndarray], spans: np.ndarray) -> None:
    if len(spans) > 1 or not np.isnan(spans).any():
        raw.trials = Trials([str(k) for k in range(len(spans))], owners, spans, are_segments=True)


def _from_vectors(
    units: list[str], codes: np.ndarray, samples: np.ndarray, segments: np.ndarray, count: int, rate: float
) -> RawSpikes:
    """Vectors with each spike's unit, sample and segment, of which there are `count`."""
    if np.any((codes < 0) | (codes >= len(units)) | (segments < 0) | (segments >= count)):
        raise InputError("Some spikes belong to no unit or segment of the sorting. Save it again.", code="unreadable")
    check_size(units=count)
    raw = RawSpikes(units, split_by(codes, samples, len(units)), "samples", float(rate), ordered=True)
    _mark_segments(raw, split_by(codes, segments, len(units)), np.tile([0.0, np.nan], (count, 1)))
    return raw


def from_sorting_arrays(variables: Mapping[str, np.ndarray]) -> RawSpikes:
    """The arrays of a sorting that was saved as .npz."""
    units = [as_name(unit) for unit in variables["unit_ids"]]
    count = int(variables["num_segment"][0])
    samples = [variables[f"spike_indexes_seg{k}"] for k in range(count)]
    labels = [variables[f"spike_labels_seg{k}"] for k in range(count)]
    names, codes = encode(np.concatenate([own for own in labels if len(own)] or labels))
    position = {unit: i for i, unit in enumerate(units)}
    codes = np.array([position.get(name, -1) for name in names], dtype=np.int32)[codes]
    segments = np.repeat(np.arange(count), list(map(len, samples)))
    return _from_vectors(units, codes, np.concatenate(samples), segments, count, variables["sampling_frequency"][0])


def read_sorting_folder(folder: Path) -> RawSpikes:
    """The folder of `sorting.save`. SpikeInterface's own reader would unpickle the units' properties."""
    with reading(folder / FOLDER_INFO, "JSON"):
        info = json.loads((folder / FOLDER_INFO).read_bytes())
        units = [as_name(unit) for unit in info["unit_ids"]]
        count = int(info["num_segments"])
        rate = float(info["sampling_frequency"])
    spikes = load_array(folder / "spikes.npy")
    check_size(spikes=len(spikes))
    raw = _from_vectors(units, spikes["unit_index"], spikes["sample_index"], spikes["segment_index"], count, rate)
    columns, pickled = unit_columns({path.stem: path for path in folder.glob("properties/*.npy")}, len(units))
    raw.metadata = {name: list(column) for name, column in columns.items() if len(column) == len(units)}
    note_pickled(raw, pickled)
    return raw


def read_zarr(folder: Path) -> RawSpikes:
    """A sorting, or a SortingAnalyzer, that was saved with format='zarr'."""
    extractors = require("spikeinterface.core.zarrextractors", "spikeinterface")
    folder = folder / "sorting" if (folder / "sorting").is_dir() else folder
    # Zarr lets each array name its codec, and one of those unpickles.
    for path in folder.rglob("*"):
        if path.name in _ZARR_METADATA and _names_pickle(json.loads(path.read_bytes())):
            raise InputError(PICKLED, code="pickle")
    return from_sorting(extractors.ZarrSortingExtractor(folder))


def read_mda(path: Path) -> RawSpikes:
    """MountainSort's firings, which do not state their sample rate."""
    extractors = require("spikeinterface.extractors", "spikeinterface")
    with redirect_stdout(StringIO()):  # it prints its errors before it fails
        sorting = extractors.read_mda_sorting(path, sampling_frequency=1.0)
    trains = [sorting.get_unit_spike_train(unit) for unit in sorting.unit_ids]
    return RawSpikes([as_name(unit) for unit in sorting.unit_ids], trains, "samples", ordered=True)


def _names_pickle(metadata: object) -> bool:
    if isinstance(metadata, dict | list):
        return any(map(_names_pickle, metadata.values() if isinstance(metadata, dict) else metadata))
    return isinstance(metadata, str) and metadata.rpartition(".")[2] == "pickle"
