"""The derivatives of the Gaussian filter's log likelihood of one window. Like a `Filter`, they can run on any worker.

They are taken by the flattened `Values`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from neulvm_ppl.compiling import compiled
from neulvm_ppl.likelihood import gaussian
from neulvm_ppl.likelihood.filters import Filtered, filtered
from neulvm_ppl.likelihood.windows import Window, counted
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.state_space import StateSpace, Values, bins_of
from neulvm_ppl.models.traits import has_traits


class Information(NamedTuple):
    """Fisher's."""

    shared: np.ndarray  # (direction, direction)
    with_traits: np.ndarray  # (trait, direction)
    of_units: np.ndarray  # see `unit_information`


def _moved(values: Values, change: np.ndarray) -> Values:
    leaves, tree = jax.tree.flatten(values)
    parts = np.split(change, np.cumsum([leaf.size for leaf in leaves])[:-1])
    moved = [(x + d.reshape(x.shape)).astype(x.dtype) for x, d in zip(leaves, parts, strict=True)]
    return jax.tree.unflatten(tree, moved)


@compiled("network", stored=True)
def _gradient_pass(values: Values, data: Observations, is_counted: Array, network: Network) -> tuple[Array, Array]:
    def total(values: Values) -> tuple[Array, Array]:
        trace = gaussian.run_filter(StateSpace.of(network, values, data.population), bins_of(data, network))
        each = jnp.where(is_counted, trace.log_likelihood, 0)
        return each.sum(), each

    slopes, each = jax.grad(total, has_aux=True)(values)
    return each, ravel_pytree(slopes)[0]


def gradient(window: Window, network: Network, values: Values) -> np.ndarray:
    """The log likelihood, and then its gradient."""
    each, slopes = _gradient_pass(values, window.data, counted(window.own), network)
    return np.append(each.sum(dtype=float), slopes)


def _chances(here: Filtered, window: Window) -> np.ndarray:
    """Of a spike, given the earlier stretches; 0 where the window scores none. (stretch, bin x unit)."""
    scored = here.scored.reshape(here.trace.expected.shape) & counted(window.own)[:, None]
    with np.errstate(over="ignore"):
        return -np.expm1(-np.exp(here.trace.expected, dtype=float)) * scored


def _design(here: Filtered, network: Network) -> np.ndarray:
    """(unit, row, bin). Without traits there is no row."""
    return here.design[:, : None if has_traits(network) else 0].transpose(2, 1, 0)


def _of_units(design: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return (design * chances.reshape(-1, len(design)).T[:, None]) @ design.mT


def unit_information(window: Window, network: Network, values: Values) -> np.ndarray:
    """Fisher's information about each unit's traits, given the activity; (unit, row, row)."""
    here = filtered(window, network, values)
    return _of_units(_design(here, network), _chances(here, window))


def information(window: Window, network: Network, values: Values, steps: np.ndarray) -> Information:
    """About some small ``steps`` (direction, value) and about the traits. It takes a pass for each step.

    It is that of the spikes' predicted means, D' S^-1 D, with D their derivatives and S their covariance. That never
    exceeds the full information (Stein, Mezghani and Nossek 2014), so intervals err on the wide side.
    """
    here = filtered(window, network, values)
    weight = _chances(here, window)
    slopes = np.empty((*weight.shape, len(steps)), np.float32)
    for k, step in enumerate(steps):
        slopes[..., k] = filtered(window, network, _moved(values, step)).trace.expected - here.trace.expected

    # The spikes of a stretch share the belief's uncertainty, which Woodbury's identity takes off.
    columns = here.trace.log_hazard.columns
    weighted = weight[..., None] * columns
    explained = np.linalg.solve(np.eye(columns.shape[-1]) + weighted.mT @ columns, weighted.mT @ slopes)
    pulls = weight[..., None] * slopes - weighted @ explained  # S^-1 D

    design = _design(here, network)
    units, rows, bins = design.shape
    with_traits = design @ pulls.reshape(bins, units, len(steps)).swapaxes(0, 1)
    return Information(
        np.tensordot(slopes, pulls, ((0, 1), (0, 1))),
        with_traits.swapaxes(0, 1).reshape(rows * units, len(steps)),
        _of_units(design, weight),
    )


def trait_scores(window: Window, network: Network, values: Values) -> np.ndarray:
    """The derivatives (bin, trait) of each bin's score by the traits, with the belief held fixed."""
    here = filtered(window, network, values)
    surprise = here.scored * (window.data.spikes > 0) - _chances(here, window).reshape(here.scored.shape)
    return (here.design * surprise[:, None].astype(np.float32)).reshape(len(surprise), -1)[window.own]
