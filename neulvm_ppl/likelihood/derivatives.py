"""The derivatives of the Gaussian filter's log likelihood of one window. Like a `Filter`, they can run on any worker.

They are taken by the flattened `Values`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy.special import exprel

from neulvm_ppl.likelihood import gaussian, level
from neulvm_ppl.likelihood.filters import Filtered, filtered
from neulvm_ppl.likelihood.windows import Window, counted
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.equations import LOG_HAZARD_CAP
from neulvm_ppl.models.state_space import StateSpace, Values, bins_of
from neulvm_ppl.models.traits import has_traits
from neulvm_ppl.network.schema import Network
from neulvm_ppl.runtime.compiling import compiled


class Information(NamedTuple):
    """Fisher's."""

    shared: np.ndarray  # (direction, direction)
    with_traits: np.ndarray  # (trait, direction)
    of_units: np.ndarray  # see `unit_information`
    level_pulls: np.ndarray  # the tie's gradient for each unit of log ratio that it aims at, (population, direction)


def _moved(values: Values, change: np.ndarray) -> Values:
    leaves, tree = jax.tree.flatten(values)
    parts = np.split(change, np.cumsum([leaf.size for leaf in leaves])[:-1])
    moved = [(x + d.reshape(x.shape)).astype(x.dtype) for x, d in zip(leaves, parts, strict=True)]
    return jax.tree.unflatten(tree, moved)


def window_terms(space: StateSpace, data: Observations, is_counted: Array) -> tuple[Array, Array]:
    """The log likelihood of each stretch, or 0 unless it ``is_counted``, and the `level.log_tie`."""
    bins = bins_of(data, space.network)
    trace = gaussian.run_filter(space, bins)
    tie = level.log_tie(level.spike_counts(trace, bins, data.population), is_counted, space.network, jnp)
    return jnp.where(is_counted, trace.log_likelihood, 0), tie


@compiled("network", stored=True)
def _gradient_pass(values: Values, data: Observations, is_counted: Array, network: Network) -> tuple[Array, Array]:
    def total(values: Values) -> tuple[Array, Array]:
        terms = jnp.append(*window_terms(StateSpace.of(network, values, data.population), data, is_counted))
        return terms.sum(), terms

    slopes, terms = jax.grad(total, has_aux=True)(values)
    return terms, ravel_pytree(slopes)[0]


def gradient(window: Window, network: Network, values: Values) -> np.ndarray:
    """The log likelihood with the tie, and then its gradient."""
    terms, slopes = _gradient_pass(values, window.data, counted(window.own), network)
    return np.append(terms.sum(dtype=float), slopes)


def _hazards(here: Filtered, window: Window) -> np.ndarray:
    """Of each bin, given the earlier ones; 0 where the window scores none. (stretch, bin x unit)."""
    scored = here.scored.reshape(here.trace.convexity.shape) & counted(window.own)[:, None]
    return np.exp(np.minimum(here.trace.expected.log_hazard, LOG_HAZARD_CAP), dtype=float) * scored


def _weights(here: Filtered, window: Window) -> np.ndarray:
    """Fisher's information about each log hazard. It fades as a spike becomes certain."""
    hazards = _hazards(here, window)
    return hazards / exprel(hazards)


def _design(here: Filtered, network: Network) -> np.ndarray:
    """(unit, row, bin). Without traits there is no row."""
    return here.design[:, : None if has_traits(network) else 0].transpose(2, 1, 0)


def _of_units(design: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return (design * chances.reshape(-1, len(design)).T[:, None]) @ design.mT


def unit_information(window: Window, network: Network, values: Values) -> np.ndarray:
    """Fisher's information about each unit's traits, given the activity; (unit, row, row)."""
    here = filtered(window, network, values)
    return _of_units(_design(here, network), _weights(here, window))


class Prediction(NamedTuple):
    """What the `information` takes differences of."""

    log_hazard: np.ndarray  # the log of each expected hazard, before the spikes of its own stretch have moved it
    log_ratio: np.ndarray  # with the next, see `level.mismatch`
    tie: np.ndarray


def _prediction(found: Filtered, window: Window, network: Network) -> Prediction:
    log_hazard = np.add(found.trace.log_hazard.mean, found.trace.convexity)
    return Prediction(log_hazard, *level.mismatch(found.counts, counted(window.own), network))


def predicted_after(step: np.ndarray, window: Window, network: Network, values: Values) -> Prediction:
    """With the ``values`` moved by a small ``step`` (value,). It takes one pass."""
    return _prediction(filtered(window, network, _moved(values, step)), window, network)


def information(window: Window, network: Network, here: Filtered, nearby: Sequence[Prediction]) -> Information:
    """About the steps that lead from ``here`` to each `predicted_after` that lies ``nearby``, and about the traits.

    It is that of the spikes' predicted means, D' S^-1 D, with D their derivatives and S their covariance. That never
    exceeds the full information (Stein, Mezghani and Nossek 2014), so intervals err on the wide side.
    """
    weight = _weights(here, window)
    centre = _prediction(here, window, network)
    slopes = np.empty((*weight.shape, len(nearby)), np.float32)
    level_slopes = np.empty((len(centre.tie), len(nearby)))
    for k, there in enumerate(nearby):
        slopes[..., k] = there.log_hazard - centre.log_hazard
        level_slopes[:, k] = there.log_ratio - centre.log_ratio
    level_pulls = centre.tie[:, None] * level_slopes

    # The spikes of a stretch share the belief's uncertainty, which Woodbury's identity takes off.
    columns = here.trace.log_hazard.columns
    weighted = weight[..., None] * columns
    explained = np.linalg.solve(np.eye(columns.shape[-1]) + weighted.mT @ columns, weighted.mT @ slopes)
    pulls = weight[..., None] * slopes - weighted @ explained  # S^-1 D

    design = _design(here, network)
    units, rows, bins = design.shape
    with_traits = design @ pulls.reshape(bins, units, len(nearby)).swapaxes(0, 1)
    return Information(
        np.tensordot(slopes, pulls, ((0, 1), (0, 1))) + level_slopes.T @ level_pulls,
        with_traits.swapaxes(0, 1).reshape(rows * units, len(nearby)),
        _of_units(design, weight),
        level_pulls,
    )


def trait_scores(window: Window, network: Network, values: Values) -> np.ndarray:
    """The derivatives (bin, trait) of each bin's score by the traits, with the belief held fixed."""
    here = filtered(window, network, values)
    chances = -np.expm1(-_hazards(here, window)).reshape(here.scored.shape)
    surprise = here.scored * (window.data.spikes > 0) - chances
    return (here.design * surprise[:, None].astype(np.float32)).reshape(len(surprise), -1)[window.own]
