"""A result's groups and attributes, and its file."""

import json
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from neulvm_ppl.errors import InferenceWarning, InputError, Note
from neulvm_ppl.models.binning import Binned
from neulvm_ppl.models.extra_spikes import extra_spike_dataset
from neulvm_ppl.models.gains import with_stated_centres
from neulvm_ppl.network.files import network_from_toml, network_to_toml
from neulvm_ppl.network.parameters import with_values, within_limits
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.runtime import netcdf
from neulvm_ppl.runtime.files import PathLike
from neulvm_ppl.upgrade import stored_notes

RESULT_FORMAT = 1
CONNECTIONS = "connections"  # the group that says which connections exist
EXTRA_SPIKES = "extra_spikes"  # the group that says how often each unit fires again within a bin
HELD_OUT = "held_out"  # the group of the spikes that a fit has kept aside
QUADRATIC = "quadratic"  # the group that holds the likelihood of the parameters near the mode
ANIMALS, SINGLE_FITS = "animals", "single_fits"  # the groups of a meta-analysis: given all animals, and by themselves
META_ANALYSIS = "meta-analysis"
_KINDS = ("simulation", "fit", "posterior", META_ANALYSIS)
ResultLike = xr.DataTree | PathLike


def has_failed(result: xr.DataTree) -> bool:
    """Whether a fit or a posterior did not converge."""
    return not result.attrs.get("converged", 1)


def activity_dataset(network: Network, time: np.ndarray, activity: np.ndarray) -> xr.Dataset:
    """``activity`` is (sample, time, population) in Hz per neuron."""
    values = np.asarray(activity, dtype=np.float32).transpose(0, 2, 1)
    return xr.Dataset(
        {"activity": (("sample", "population", "time"), values, {"units": "Hz"})},
        {"sample": np.arange(len(values)), "population": list(network.names), "time": ("time", time, {"units": "s"})},
    )


def data_groups(binned: Binned) -> dict[str, xr.Dataset]:
    """The groups of a result that hold the ``binned`` spikes, with the account of those that did not fit."""
    data = binned.observations
    coords = {"unit": list(binned.recording.units), "time": binned.time}
    constant = {
        "observed": (("unit", "time"), data.timeline.observed[binned.inside].T.astype(np.int8)),
        "unit_population": ("unit", np.array(binned.network.names)[data.population]),
        "merged_spikes": ("unit", binned.merged),
        "refractory_spikes": ("unit", binned.refractory),
        "dropped_spikes": ("unit", binned.dropped),
    }
    groups = {
        "observed_data": xr.Dataset({"spikes": (("unit", "time"), data.spikes[binned.inside].T)}, coords),
        "constant_data": xr.Dataset(constant, coords),
    }
    if binned.network.extra_spike_means.any():
        groups[EXTRA_SPIKES] = extra_spike_dataset(binned)
    return groups


def make_result(
    kind: str,
    network: Network,
    recording: Recording | None,
    groups: Mapping[str, xr.Dataset],
    *,
    settings: Mapping[str, object],
    seed: int,
    problems: list[str] | None = None,
) -> xr.DataTree:
    """A result of this ``kind`` from its ``groups``. It keeps all that is needed to repeat it, and its ``problems``."""
    tree = xr.DataTree.from_dict({**groups, **({"recording": recording.to_dataset()} if recording else {})})
    packages = ("neulvm-ppl", "jax", "numpyro", "arviz", "numpy")
    tree.attrs = {
        "format_version": RESULT_FORMAT,
        "kind": kind,
        "network": network_to_toml(network),
        "settings": json.dumps(dict(settings)),
        "seed": seed,
        "versions": json.dumps({name: version(name) for name in packages}),
        "problems": json.dumps(problems or []),
        "problem_codes": json.dumps([Note.of(problem).code for problem in problems or []]),
    }
    return tree


def inferred_result(
    kind: str,
    network: Network,
    sites: Mapping[str, np.ndarray],
    recording: Recording | None,
    groups: Mapping[str, xr.Dataset],
    settings: Mapping[str, Any],
    *,
    failures: Sequence[str],
    remarks: Sequence[str],
    data_notes: Sequence[str] = (),
) -> xr.DataTree:
    """`make_result`, with the medians of the drawn ``sites`` as the values of its ``network``.

    It warns of its ``failures``, any of which means that it has not converged, and of its ``remarks``. The
    ``data_notes`` are only stored, since the user has had them already.
    """
    if problems := [*failures, *remarks]:
        warnings.warn("; ".join(problems), InferenceWarning, stacklevel=4)
    medians = {slot.name: float(np.median(sites[slot.name])) for slot in free_slots(network)}
    # A failed fit is still handed back, so its network has to remain a valid one.
    network = with_values(network, within_limits(network, medians))
    problems += data_notes
    result = make_result(kind, network, recording, groups, settings=settings, seed=settings["seed"], problems=problems)
    result.attrs["converged"] = int(not failures)
    return result


def save(result: xr.DataTree, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result as netCDF, with a checksum. The file appears whole or not at all."""
    netcdf.write_tree(result, path, overwrite=overwrite)


def _check_format(result: xr.DataTree, label: str) -> None:
    if "format_version" not in result.attrs or "network" not in result.attrs:
        raise InputError(f"{label} was not written by neulvm_ppl; give a result of fit, sample or simulate")
    if not np.array_equal(result.attrs["format_version"], RESULT_FORMAT):
        raise InputError(f"{label} has format {result.attrs['format_version']}; upgrade neulvm_ppl to open it")


def _is_coherent(result: xr.DataTree) -> bool:
    """Whether the text of a result still reads and agrees: all that can be checked of a file without a checksum."""
    try:
        names = set(network_from_toml(result.attrs["network"]).names)
        for key in ("settings", "versions", "problems"):
            json.loads(result.attrs[key])
    except (KeyError, TypeError, ValueError):
        return False
    axes = [node[axis] for node in result.subtree for axis in ("population", "source", "target") if axis in node.coords]
    return all(set(np.ravel(axis)) <= names for axis in axes) and result.attrs.get("kind") in _KINDS


def load(source: ResultLike) -> xr.DataTree:
    """Open a saved result in memory. A damaged file is refused."""
    if isinstance(source, xr.DataTree):
        _check_format(source, "this DataTree")
        return source
    path = str(source)
    if not Path(path).is_file():
        raise InputError(f"there is no file {path}; give a result of fit, sample or simulate")
    result = netcdf.read_tree(path)
    _check_format(result, path)
    if not _is_coherent(result):
        raise netcdf.damaged(path)
    return result


def load_single(source: ResultLike) -> xr.DataTree:
    """As `load`, for all that needs the result of one recording."""
    result = load(source)
    if result.attrs["kind"] == META_ANALYSIS:
        raise InputError("a meta-analysis has no spikes; give one animal's fit, or for the mean circuit its network_of")
    return result


def network_of(result: ResultLike) -> Network:
    """A result's network. After a fit, its values are the estimates (for a posterior, the medians)."""
    result = load(result)
    network = network_from_toml(result.attrs["network"])
    recording = result.children.get("recording", xr.DataTree()).to_dataset()
    if "is_covariate" not in recording:
        return network
    return with_stated_centres(network, recording["stimulus"].values[recording["is_covariate"].values > 0].tolist())


def recording_of(result: ResultLike, *, held_out: bool = False) -> Recording:
    """The spikes that a result was fitted to, or that a simulation recorded (one epoch per trial).

    With ``held_out``, they are those that `fit`'s ``hold_out`` has kept aside.
    """
    result = load_single(result)
    if held_out:
        if (aside := kept_aside(result)) is None:
            raise InputError("this result has kept no spikes aside; give others, or fit with hold_out (--hold-out)")
        return aside
    if "recording" not in result.children:
        raise InputError("this simulation recorded no neuron; repeat it with record above 0")
    return Recording.from_dataset(result["recording"].to_dataset())


def kept_aside(result: xr.DataTree) -> Recording | None:
    """The spikes that the ``result`` has held out, if any."""
    return Recording.from_dataset(result[HELD_OUT].to_dataset()) if HELD_OUT in result.children else None


def keeping_aside(result: xr.DataTree, held_out: Recording | None) -> xr.DataTree:
    """The ``result``, with the spikes that it has ``held_out`` as a group of their own."""
    if held_out is not None:
        result[HELD_OUT] = held_out.to_dataset()
    return result


def problems_of(result: ResultLike) -> list[Note]:
    """Every check that a result failed, and every change to its data, in plain words.

    Each is a string with a ``code`` for its kind, which is ``"other"`` where the result stores none.
    """
    return stored_notes(load(result).attrs, "problems", "problem_codes")
