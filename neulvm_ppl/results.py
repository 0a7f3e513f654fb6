"""Results: ArviZ DataTrees that carry all it takes to repeat, simulate or report them."""

import json
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, cast

import numpy as np
import xarray as xr

from neulvm_ppl import netcdf
from neulvm_ppl.data.recording import Recording
from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.files import PathLike
from neulvm_ppl.models.binning import Binned
from neulvm_ppl.models.extra_spikes import extra_spike_dataset
from neulvm_ppl.models.gains import with_stated_centres
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.network_file import network_from_toml, network_to_toml
from neulvm_ppl.models.neulvm import pooling_of
from neulvm_ppl.models.parameters import AXES, assemble_draws, labels_of, unit_of, with_draw
from neulvm_ppl.models.slots import Slot, free_slots
from neulvm_ppl.models.traits import has_traits, kinds_of

RESULT_FORMAT = 1
LAPLACE = "approximate_posterior"  # the group of a fit's draws from Laplace's approximation
CONNECTIONS = "connections"  # the group that says which connections exist
EXTRA_SPIKES = "extra_spikes"  # the group that says how often each unit fires again within a bin
_KINDS = ("simulation", "fit", "posterior")
ResultLike = xr.DataTree | PathLike
Sites = dict[str, np.ndarray]


def stored_name(name: str) -> str:
    return name.replace("/", "|")  # netCDF takes no slash


def _change_name(slot: Slot) -> str:
    return f"change of {slot.name}"


def parameter_dataset(
    network: Network, sites: Mapping[str, Any], shape: tuple[int, int], binned: Binned | None = None
) -> xr.Dataset:
    """Draws of the sites, each (chain, draw, ...), as labelled parameters."""
    values = assemble_draws(network, sites, shape[0] * shape[1])
    free, labels = {slot.field for slot in free_slots(network)}, labels_of(network)
    fields = [field for field in AXES if field == "J" or (field in free and field != "by_condition")]
    coords: dict[str, Any] = {
        "chain": np.arange(shape[0]),
        "draw": np.arange(shape[1]),
        "population": list(network.names),
    }
    coords |= {axis: list(labels[axis]) for field in fields for axis in AXES[field]}
    variables = {}
    for field in fields:
        array = getattr(values, field).astype(float)
        array = array.reshape(*shape, *array.shape[1:])
        variables[field] = (("chain", "draw", *AXES[field]), array, {"units": unit_of(field)})
    # ArviZ labels an entry of J by target and then source, so each weight also stands under its name with the arrow.
    for slot in (slot for slot in free_slots(network) if slot.usual or len(AXES[slot.field]) > 1):
        named, attrs = slot.entry(values).astype(float).reshape(shape), {"units": unit_of(slot.kind)}
        variables[stored_name(slot.name)] = (("chain", "draw"), named, attrs)
        if slot.usual is not None:
            change = named - slot.usual.entry(values).reshape(shape)
            variables[stored_name(_change_name(slot))] = (("chain", "draw"), change, attrs)
    if binned is None or not has_traits(network):
        return xr.Dataset(variables, coords)
    standard = np.reshape(sites["standard_traits"], (shape[0] * shape[1], -1))
    traits = pooling_of(network, values, binned.observations).traits(standard).reshape(*shape, -1)
    return xr.Dataset(variables, coords).merge(_labelled_traits(traits, binned))


def _labelled_traits(traits: np.ndarray, binned: Binned) -> xr.Dataset:
    """From (chain, draw, trait)."""
    found = xr.Dataset(coords={"unit": list(binned.recording.units)})
    rows = list(np.moveaxis(traits.reshape(*traits.shape[:2], -1, found.sizes["unit"]), 2, 0))
    for kind in kinds_of(binned.network):
        name, attrs = stored_name(kind.name), {"units": "1" if kind.name == "unit_gain" else "mV"}
        if kind.labels is None:
            found[name] = ("chain", "draw", "unit"), rows.pop(0) + (kind.name == "unit_gain"), attrs
        else:
            found.coords[axis := f"{name}_basis"] = kind.labels
            found[name] = ("chain", "draw", axis, "unit"), np.stack([rows.pop(0) for _ in kind.labels], 2), attrs
    return found


def standard_traits_of(draws: xr.Dataset, sites: Sites, binned: Binned) -> np.ndarray:
    """The traits of the ``binned`` units as standard values (chain, draw, trait); NaN where the ``draws`` lack them."""
    network, shape = binned.network, (draws.sizes["chain"], draws.sizes["draw"])
    pooling = pooling_of(network, assemble_draws(network, sites, shape[0] * shape[1]), binned.observations)
    if "offset" not in draws:
        return np.full((*shape, pooling.spread.shape[1]), np.nan if has_traits(network) else 0.0)
    known = [draws[stored_name(kind.name)].reindex(unit=list(binned.recording.units)) for kind in kinds_of(network)]
    traits = np.hstack([one.values.reshape(len(pooling.spread), -1) - (one.name == "unit_gain") for one in known])
    return pooling.standard(traits).reshape(*shape, -1)


def _entry(draws: xr.Dataset, slot: Slot) -> np.ndarray:
    if slot.usual is not None:
        return draws[stored_name(slot.name)].values
    return cast(Any, draws[slot.field].values)[(..., *slot.entries[0])]


def sites_of(result: xr.DataTree, binned: Binned | None = None, group: str = "posterior") -> Sites:
    """The free sites of a result, each (chain, draw, ...); with ``binned``, the units' traits too."""
    draws = result[group].to_dataset()
    sites = {slot.name: slot.sign * _entry(draws, slot) for slot in free_slots(network_of(result))}
    if binned is not None and "offset" in draws:
        sites["standard_traits"] = standard_traits_of(draws, sites, binned)
    return sites


def median_sites(result: xr.DataTree, binned: Binned) -> Sites:
    """The median of each free site and of each unit's standard traits, over all draws."""
    return {name: np.median(draws, (0, 1)) for name, draws in sites_of(result, binned).items()}


def draw_count(result: xr.DataTree, group: str = "posterior") -> int:
    """In all chains together."""
    return result[group].sizes["chain"] * result[group].sizes["draw"]


def scalars_of(result: xr.DataTree, group: str = "posterior") -> Sites:
    """Each free parameter with its sign, and then by how much each condition changes any; all (chain, draw)."""
    draws, slots = result[group].to_dataset(), free_slots(network_of(result))
    changes = [_change_name(slot) for slot in slots if slot.usual is not None]
    return {slot.name: _entry(draws, slot) for slot in slots} | {
        name: draws[stored_name(name)].values for name in changes
    }


def uncertainty_group(result: xr.DataTree) -> str | None:
    """The group whose draws say how sure a result is of its parameters. A simulation and some fits have none."""
    if result.attrs["kind"] == "posterior":
        return "posterior"
    if LAPLACE in result.children and all(np.isfinite(draws).all() for draws in result[LAPLACE].data_vars.values()):
        return LAPLACE
    return None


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
    data, coords = binned.observations, {"unit": list(binned.recording.units), "time": binned.time}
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
    settings: Mapping[str, Any],
    seed: int,
    problems: list[str] | None = None,
) -> xr.DataTree:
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


def network_of(result: ResultLike) -> Network:
    """A result's network. After a fit, its values are the estimates (for a posterior, the medians)."""
    result = load(result)
    network = network_from_toml(result.attrs["network"])
    if "recording" not in result.children or "is_covariate" not in (own := result["recording"].to_dataset()):
        return network
    return with_stated_centres(network, own["stimulus"].values[own["is_covariate"].values > 0].tolist())


def typical_network(result: ResultLike) -> Network:
    """As `network_of`, but of a posterior with the draw that is nearest to its medians.

    The medians themselves can lie beside a curved posterior, where the circuit behaves as no draw does.
    """
    result = load(result)
    if result.attrs["kind"] != "posterior":
        return network_of(result)
    sites = sites_of(result)
    distance = sum(((x - np.median(x)) / (x.std() or 1)) ** 2 for x in sites.values())
    return with_draw(network_of(result), sites, np.argmin(distance))


def recording_of(result: ResultLike) -> Recording:
    """The spikes that a result was fitted to, or that a simulation recorded (one epoch per trial)."""
    result = load(result)
    if "recording" not in result.children:
        raise InputError("this simulation recorded no neuron; repeat it with record above 0")
    return Recording.from_dataset(result["recording"].to_dataset())


def problems_of(result: ResultLike) -> list[Note]:
    """Every check that a result failed, and every change to its data, in plain words.

    Each is a string with a ``code`` for its kind, which is ``"other"`` where the result stores none.
    """
    attrs = load(result).attrs
    texts, codes = json.loads(attrs["problems"]), json.loads(attrs.get("problem_codes", "[]"))
    return list(map(Note, codes, texts) if len(codes) == len(texts) else map(Note.of, texts))
