"""HDF5 files of no fixed standard, and SONATA's. Their datasets are laid out as the arrays of a .npz file are."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import column_for, has_role, stated_unit, words_of
from neulvm_ppl.io.formats.neo_objects import read_neo
from neulvm_ppl.io.formats.nwb import read_nwb
from neulvm_ppl.io.layouts.arrays import Choice, from_variables, no_variable, several_variables
from neulvm_ppl.io.layouts.table import from_table
from neulvm_ppl.io.raw import RawSpikes, as_columns, natural_key
from neulvm_ppl.io.time_units import unit_named
from neulvm_ppl.recording.limits import MAX_ARRAY_BYTES, check_bytes
from neulvm_ppl.recording.names import as_name
from neulvm_ppl.runtime.child_process import try_hdf5

Datasets = dict[str, h5py.Dataset]


def read_hdf5(path: Path, choice: Choice) -> RawSpikes:
    try_hdf5(path)
    with h5py.File(path, "r") as file:
        is_nwb = "nwb_version" in file.attrs
        is_nix = as_name(file.attrs.get("format", "")) == "nix"
        if not is_nwb and not is_nix:
            return _from_groups(_groups(file), choice)
    return read_nwb(path, choice) if is_nwb else read_neo(path, ".nix")


def _groups(file: h5py.File) -> dict[str, Datasets]:
    """By the name of each group, its datasets that could be vectors or pairs. Signals and waveforms are left out."""
    groups: dict[str, Datasets] = {}

    def visit(place: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and sum(size > 2 for size in node.shape) <= 1:
            group, _, name = place.rpartition("/")
            groups.setdefault(group, {})[name] = node

    file.visititems(visit)
    return groups


def _from_groups(groups: dict[str, Datasets], choice: Choice) -> RawSpikes:
    if choice.times is not None:
        return _from_choice(groups, choice)
    timed = {place: name for place, datasets in groups.items() if (name := column_for("time", datasets))}
    if timed and all(place.split("/")[0] == "spikes" and _sonata_units(groups[place]) for place in timed):
        return _from_sonata({place.rpartition("/")[2]: groups[place] for place in timed})
    if len(timed) > 1 and all(any(has_role(word, "unit") for word in words_of(place)) for place in timed):
        return _from_unit_groups({place: groups[place][name] for place, name in timed.items()}, groups)
    named = [place for place in groups if has_role(place.rpartition("/")[2], "time", "unit")]
    places = list(timed or named or groups)
    if len(places) == 1:
        return _from_datasets(groups[places[0]], choice)
    if not places:
        raise InputError("There are no vectors of spike times in it.", code="no_spikes")
    raise several_variables(f"{place}/{timed.get(place, '')}".strip("/") or "/" for place in places)


def _from_choice(groups: dict[str, Datasets], choice: Choice) -> RawSpikes:
    wanted = (choice.times or "").strip("/")
    for place in (wanted, wanted.replace(".", "/")):
        group, _, name = place.rpartition("/")
        if place in groups:
            return _from_datasets(groups[place], choice._replace(times=None))
        if name in groups.get(group, ()):
            return _from_datasets(groups[group], choice._replace(times=name))
    known = [f"{place}/{name}".lstrip("/") for place, datasets in groups.items() for name in datasets]
    raise no_variable(choice.times, known)


def _values(datasets: Datasets) -> dict[str, np.ndarray]:
    check_bytes(sum(dataset.nbytes for dataset in datasets.values()), MAX_ARRAY_BYTES)
    return {name: np.atleast_1d(dataset[()]) for name, dataset in datasets.items()}


def _time_unit(dataset: h5py.Dataset) -> str | None:
    stated = [np.ravel(dataset.attrs[key]) for key in ("units", "unit") if key in dataset.attrs]
    return unit_named(stated[0][0]) if stated and stated[0].size else None


def _from_datasets(datasets: Datasets, choice: Choice) -> RawSpikes:
    raw = from_variables(_values(datasets), choice)
    time = choice.times or column_for("time", datasets)
    units = {_time_unit(dataset) for name, dataset in datasets.items() if name == time or name in raw.units}
    raw.time_unit = raw.time_unit or (units.pop() if len(units) == 1 else None)
    return raw


def _from_unit_groups(trains: Datasets, groups: dict[str, Datasets]) -> RawSpikes:
    """A group for each unit, such as units/7/spike_times, whose other single values describe the unit."""
    places = sorted(trains, key=natural_key)
    ends = [place.rpartition("/")[2] for place in places]
    units = ends if len(set(ends)) == len(ends) else places
    values = _values(trains)
    first = trains[places[0]]
    time_unit = _time_unit(first) or stated_unit(first.name.rpartition("/")[2])
    single = [{name: np.ravel(d[()])[0] for name, d in groups[place].items() if d.size == 1} for place in places]
    return RawSpikes(units, [values[place] for place in places], time_unit, metadata=as_columns(single), ordered=True)


def _sonata_units(datasets: Datasets) -> str | None:
    return next((name for name in ("node_ids", "gids") if name in datasets and "timestamps" in datasets), None)


def _from_sonata(populations: dict[str, Datasets]) -> RawSpikes:
    """Each population numbers its nodes afresh. Times are in ms unless an attribute says otherwise."""
    tables = []
    for name, datasets in populations.items():
        values = _values(datasets)
        table = pd.DataFrame({"unit": values[_sonata_units(datasets) or ""], "time": values["timestamps"]})
        tables.append(table.assign(population=name))
    table = pd.concat(tables, ignore_index=True)
    if table.groupby("unit")["population"].nunique().gt(1).any():
        table["unit"] = table["population"] + "/" + table["unit"].astype(str)
    raw = from_table(table)
    units = {_time_unit(datasets["timestamps"]) or "ms" for datasets in populations.values()}
    if len(units) > 1:
        raise InputError(
            "The populations differ in their time units. Name one in variable= (--variable).", code="time_unit"
        )
    raw.time_unit = units.pop()
    return raw
