"""The draws of the parameters in a result: from the model's sites to labelled variables, and back."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from neulvm_ppl.models.binning import Binned
from neulvm_ppl.models.neulvm import pooling_of
from neulvm_ppl.models.traits import has_traits, kinds_of
from neulvm_ppl.network.parameters import assemble_draws, labels_of, with_draw
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, free_slots
from neulvm_ppl.network.table import TABLE
from neulvm_ppl.results.tree import META_ANALYSIS, ResultLike, load, network_of
from neulvm_ppl.runtime.arrays import Numeric

LAPLACE = "approximate_posterior"  # the group of a fit's draws from Laplace's approximation
Sites = dict[str, np.ndarray]


def stored_name(name: str) -> str:
    return name.replace("/", "|")  # netCDF takes no slash


def parameter_dataset(
    network: Network, sites: Mapping[str, Numeric], shape: tuple[int, int], binned: Binned | None = None
) -> xr.Dataset:
    """Draws of the ``sites`` as labelled parameters, with this ``shape`` of chains and draws.

    Given the ``binned`` recording, they include its units' traits.
    """
    values = assemble_draws(network, sites, shape[0] * shape[1])
    free = {slot.field for slot in free_slots(network)}
    labels = labels_of(network)
    fields = [field for field in TABLE if field == "J" or (field in free and field != "by_condition")]
    coords: dict[str, ArrayLike] = {
        "chain": np.arange(shape[0]),
        "draw": np.arange(shape[1]),
        "population": list(network.names),
    }
    coords |= {axis: list(labels[axis]) for field in fields for axis in TABLE[field].axes}
    variables = {}
    for field in fields:
        array = getattr(values, field).astype(float)
        array = array.reshape(*shape, *array.shape[1:])
        variables[field] = (("chain", "draw", *TABLE[field].axes), array, {"units": TABLE[field].unit})
    # ArviZ labels an entry of J by target and then source, so each weight also stands under its name with the arrow.
    for slot in (slot for slot in free_slots(network) if slot.usual or len(TABLE[slot.field].axes) > 1):
        named = slot.entry(values).astype(float).reshape(shape)
        attrs = {"units": TABLE[slot.kind].unit}
        variables[stored_name(slot.name)] = (("chain", "draw"), named, attrs)
        if slot.usual is not None:
            change = named - slot.usual.entry(values).reshape(shape)
            variables[stored_name(slot.change_name)] = (("chain", "draw"), change, attrs)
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
        name = stored_name(kind.name)
        attrs = {"units": "1" if kind.is_factor else "mV"}
        if kind.labels is None:
            found[name] = ("chain", "draw", "unit"), rows.pop(0) + kind.is_factor, attrs
        else:
            found.coords[axis := f"{name}_basis"] = kind.labels
            found[name] = ("chain", "draw", axis, "unit"), np.stack([rows.pop(0) for _ in kind.labels], 2), attrs
    return found


def standard_traits_of(draws: xr.Dataset, sites: Sites, binned: Binned) -> np.ndarray:
    """The traits of the ``binned`` units as standard values (chain, draw, trait); NaN where the ``draws`` lack them."""
    network = binned.network
    shape = (draws.sizes["chain"], draws.sizes["draw"])
    pooling = pooling_of(network, assemble_draws(network, sites, shape[0] * shape[1]), binned.observations)
    if "offset" not in draws:
        return np.full((*shape, pooling.spread.shape[1]), np.nan if has_traits(network) else 0.0)
    known = [draws[stored_name(kind.name)] - kind.is_factor for kind in kinds_of(network)]
    units = list(binned.recording.units)
    traits = np.hstack([one.reindex(unit=units).values.reshape(len(pooling.spread), -1) for one in known])
    return pooling.standard(traits).reshape(*shape, -1)


def _entry(draws: xr.Dataset, slot: Slot) -> np.ndarray:
    if slot.usual is not None:
        return draws[stored_name(slot.name)].values
    return draws[slot.field][(..., *slot.entries[0])].values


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


def scalars_in(draws: xr.Dataset, network: Network) -> Sites:
    """Each free parameter with its sign, and then by how much each condition changes any; all (chain, draw)."""
    slots = free_slots(network)
    changes = [slot.change_name for slot in slots if slot.usual is not None]
    parameters = {slot.name: _entry(draws, slot) for slot in slots}
    return parameters | {name: draws[stored_name(name)].values for name in changes}


def scalars_of(result: xr.DataTree, group: str = "posterior") -> Sites:
    """The `scalars_in` a ``group`` of the ``result``. A meta-analysis has effects and spreads too."""
    draws = result[group].to_dataset()
    if result.attrs["kind"] == META_ANALYSIS:
        return {str(name): values.values for name, values in draws.items() if values.ndim == 2}
    return scalars_in(draws, network_of(result))


def uncertainty_group(result: xr.DataTree) -> str | None:
    """The group whose draws say how sure a result is of its parameters. A simulation and some fits have none."""
    if result.attrs["kind"] in ("posterior", META_ANALYSIS):
        return "posterior"
    if LAPLACE in result.children and all(np.isfinite(draws).all() for draws in result[LAPLACE].data_vars.values()):
        return LAPLACE
    return None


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
