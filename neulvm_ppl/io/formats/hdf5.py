"""HDF5 files of no fixed standard, and SONATA's. Their datasets are laid out as the arrays of a .npz file are."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import SPIKE_ROLES, column_for, has_role, stated_unit, words_of
from neulvm_ppl.io.formats.neo_objects import read_neo
from neulvm_ppl.io.formats.nwb import read_nwb
from neulvm_ppl.io.layouts.arrays import Choice, from_variables
from neulvm_ppl.io.layouts.table import from_table
from neulvm_ppl.io.raw import RawSpikes, natural_key
from neulvm_ppl.io.time_units import SPELLINGS
from neulvm_ppl.recording.cells import as_name
from neulvm_ppl.recording.limits import MAX_ARRAY_BYTES, check_bytes
from neulvm_ppl.recording.names import listing
from neulvm_ppl.runtime.child_process import try_hdf5


def read_hdf5(path: Path, choice: Choice) -> RawSpikes:
    import h5py

    try_hdf5(path)
    with h5py.File(path, "r") as file:
        is_nwb, is_nix = "nwb_version" in file.attrs, as_name(file.attrs.get("format", "")) == "nix"
        if not is_nwb and not is_nix:
            return _from_groups(_groups(file), choice)
    return read_nwb(path, choice) if is_nwb else read_neo(path, ".nix")


def _groups(file: Any) -> dict[str, dict[str, Any]]:
    """By the name of each group, its datasets that could be vectors or pairs. Signals and waveforms are left out."""
    import h5py

    groups: dict[str, dict[str, Any]] = {}

    def visit(place: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and sum(size > 2 for size in node.shape) <= 1:
            group, _, name = place.rpartition("/")
            groups.setdefault(group, {})[name] = node

    file.visititems(visit)
    return groups


def _from_groups(groups: dict[str, dict[str, Any]], choice: Choice) -> RawSpikes:
    if choice.times is not None:
        return _from_choice(groups, choice)
    timed = {place: name for place, datasets in groups.items() if (name := column_for("time", datasets))}
    if timed and all(place.split("/")[0] == "spikes" and _sonata_units(groups[place]) for place in timed):
        return _from_sonata({place.rpartition("/")[2]: groups[place] for place in timed})
    if len(timed) > 1 and all(any(has_role(word, "unit") for word in words_of(place)) for place in timed):
        return _from_unit_groups({place: groups[place][name] for place, name in timed.items()}, groups)
    places = list(timed) or [place for place in groups if has_role(place.rpartition("/")[2], "time", "unit")]
    if len(places := places or list(groups)) == 1:
        return _from_datasets(groups[places[0]], choice)
    if not places:
        raise InputError("There are no vectors of spike times in it.", code="no_spikes")
    names = [f"{place}/{timed.get(place, '')}".strip("/") or "/" for place in places]
    raise InputError(
        f"Each of {listing(names)} could hold spike times. Name one in variable= (--variable).", code="variable"
    )


def _from_choice(groups: dict[str, dict[str, Any]], choice: Choice) -> RawSpikes:
    wanted = (choice.times or "").strip("/")
    for place in (wanted, wanted.replace(".", "/")):
        group, _, name = place.rpartition("/")
        if place in groups:
            return _from_datasets(groups[place], choice._replace(times=None))
        if name in groups.get(group, ()):
            return _from_datasets(groups[group], choice._replace(times=name))
    known = [f"{place}/{name}".lstrip("/") for place, datasets in groups.items() for name in datasets]
    raise InputError(
        f"It has no variable {choice.times!r}. Set variable= (--variable) to one of {listing(known)}.", code="variable"
    )


def _values(datasets: dict[str, Any]) -> dict[str, np.ndarray]:
    check_bytes(sum(dataset.nbytes for dataset in datasets.values()), MAX_ARRAY_BYTES)
    return {name: np.atleast_1d(dataset[()]) for name, dataset in datasets.items()}


def _time_unit(dataset: Any) -> str | None:
    stated = [np.ravel(dataset.attrs[key]) for key in ("units", "unit") if key in dataset.attrs]
    return SPELLINGS.get(as_name(stated[0][0]).casefold()) if stated and stated[0].size else None


def _from_datasets(datasets: dict[str, Any], choice: Choice) -> RawSpikes:
    raw = from_variables(_values(datasets), choice)
    time = choice.times or column_for("time", datasets)
    units = {_time_unit(dataset) for name, dataset in datasets.items() if name == time or name in raw.units}
    raw.time_unit = raw.time_unit or (units.pop() if len(units) == 1 else None)
    return raw


def _from_unit_groups(trains: dict[str, Any], groups: dict[str, dict[str, Any]]) -> RawSpikes:
    """A group for each unit, such as units/7/spike_times, whose other single values describe the unit."""
    places = sorted(trains, key=natural_key)
    ends = [place.rpartition("/")[2] for place in places]
    values = _values(trains)
    first = trains[places[0]]
    time_unit = _time_unit(first) or stated_unit(first.name.rpartition("/")[2], SPIKE_ROLES)
    raw = RawSpikes(
        ends if len(set(ends)) == len(ends) else places, [values[p] for p in places], time_unit, ordered=True
    )
    single = [{name: np.ravel(d[()])[0] for name, d in groups[place].items() if d.size == 1} for place in places]
    raw.metadata = {name: [own.get(name) for own in single] for name in {name for own in single for name in own}}
    return raw


def _sonata_units(datasets: dict[str, Any]) -> str | None:
    return next((name for name in ("node_ids", "gids") if name in datasets and "timestamps" in datasets), None)


def _from_sonata(populations: dict[str, dict[str, Any]]) -> RawSpikes:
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
