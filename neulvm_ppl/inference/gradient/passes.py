"""What one window can be asked. Each function takes and returns NumPy arrays, and so can run on any worker."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import linalg

from neulvm_ppl.compiling import compiled
from neulvm_ppl.filters import gaussian
from neulvm_ppl.filters.gaussian import STRETCH, Linear
from neulvm_ppl.filters.smoother import smoothed_activity
from neulvm_ppl.filters.stretches import by_bin, in_stretches
from neulvm_ppl.inference.windows import Window
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.state_space import StateSpace, Values, bins_of, trait_design
from neulvm_ppl.models.traits import has_traits

_TINY = np.float32(1e-20)
_TRAIT_STEP = 0.01  # of a difference, in mV


def _run(values: Values, data: Observations, network: Network) -> gaussian.Trace:
    return gaussian.run_filter(StateSpace.of(network, values, data.population), bins_of(data, network))


def _expected_hazard(trace: gaussian.Trace) -> Array:
    """Given the earlier stretches, (stretch, bin x unit)."""
    mean, loading = trace.log_hazard
    return eq.capped_exp(mean + (loading**2).sum(-1) / 2)


def _bin_scores(trace: gaussian.Trace, data: Observations, network: Network) -> Array:
    """Each bin's part of its stretch's log likelihood: what its spikes score alone, and a share of the rest.

    Models with other pasts cut their stretches elsewhere, so only bins can be compared.
    """
    rows = in_stretches(bins_of(data, network), STRETCH)
    log_hazard = jnp.log(_expected_hazard(trace) + _TINY).reshape(rows.spiked.shape)
    alone, watched = (rows.scored * eq.spike_log_probability(log_hazard, rows.spiked)).sum(-1), rows.scored.sum(-1)
    rest = (trace.log_likelihood - alone.sum(1)) / jnp.maximum(watched.sum(1), 1)
    return (alone + rest[:, None] * watched).ravel()


@compiled("network", stored=True)
def _trace(values: Values, data: Observations, network: Network) -> dict[str, Any]:
    trace, bins = _run(values, data, network), bins_of(data, network)
    return {
        "trace": jax.tree.leaves(trace),
        "hazard": _expected_hazard(trace),
        "design": trait_design(bins, by_bin(trace.features, len(bins.age))),
        "scored": bins.scored,
        "scores": _bin_scores(trace, data, network),
    }


@compiled("network", stored=True)
def _gradient(values: Values, data: Observations, counted: Array, network: Network) -> tuple[Array, list[Array]]:
    def total(values: Values) -> tuple[Array, gaussian.Trace]:
        trace = _run(values, data, network)
        return (trace.log_likelihood * counted).sum(), trace

    slopes, trace = jax.grad(total, has_aux=True)(values)
    return _bin_scores(trace, data, network), jax.tree.leaves(slopes)


class _Filtered(NamedTuple):
    trace: gaussian.Trace
    hazard: np.ndarray  # expected, and 0 in the bins that the window does not score; (stretch, bin x unit)
    design: np.ndarray  # the log hazards' derivatives by the traits, (bin, row, unit)


def _filtered(window: Window, network: Network, values: Values) -> _Filtered:
    found = jax.device_get(_trace(values, window.data, network))
    likelihood, *parts, kept, features = found["trace"]
    trace = gaussian.Trace(likelihood, Linear(*parts[:2]), Linear(*parts[2:4]), Linear(*parts[4:]), kept, features)
    scored = found["scored"].reshape(len(likelihood), -1) & window.counted[:, None]
    return _Filtered(trace, found["hazard"] * scored, found["design"])


def scores(window: Window, network: Network, values: Values) -> np.ndarray:
    """The log likelihood of each bin that the window scores, in float64, in which hours of them add up without loss."""
    return np.asarray(_trace(values, window.data, network)["scores"], float)[window.own]


def scores_and_gradient(window: Window, network: Network, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """The `scores`, and the gradient of their sum by the flattened ``values``."""
    each, slopes = jax.device_get(_gradient(values, window.data, window.counted, network))
    return each[window.own].astype(float), np.concatenate([*map(np.ravel, slopes)])


def log_likelihood(window: Window, network: Network, values: Values) -> float:
    return scores(window, network, values).sum()


def gradient(window: Window, network: Network, values: Values) -> np.ndarray:
    """The log likelihood, and then its gradient."""
    each, slopes = scores_and_gradient(window, network, values)
    return np.append(each.sum(), slopes)


def trait_scores(window: Window, network: Network, values: Values) -> np.ndarray:
    """The derivatives (bin, trait) of the `scores` by the traits, with the belief held fixed."""
    _, hazard, design = _filtered(window, network, values)
    hazard = hazard.reshape(window.data.spikes.shape)
    surprise = (window.data.spikes > 0) * (hazard > 0) + np.expm1(-hazard)
    return (design * surprise[:, None]).reshape(len(hazard), -1)[window.own]


def activity(window: Window, network: Network, values: Values, paths: int, seed: int) -> tuple[float, np.ndarray]:
    """The log likelihood, and the share of each population that fires, (bin, 1 + path, population).

    That is its mean given all spikes, and then ``paths`` draws.
    """
    trace = _filtered(window, network, values).trace
    smoothed = smoothed_activity(trace, paths, np.random.default_rng([seed, window.first]))
    return float(trace.log_likelihood[window.counted].sum(dtype=float)), smoothed[window.own]


def information(window: Window, network: Network, values: Values, moved: list[Values]) -> np.ndarray:
    """The Fisher information about the steps from ``values`` to each of ``moved``, and then about each trait.

    It is that of the spikes' predicted means, D' S^-1 D, with D their derivatives and S their covariance. That never
    exceeds the full information (Stein, Mezghani and Nossek 2014), so intervals err on the wide side.
    """
    trace, hazard, design = _filtered(window, network, values)
    population, (_, rows, units), size = window.data.population, design.shape, len(moved)
    design = design.reshape(-1, STRETCH, rows, units)

    def response(other: Values) -> np.ndarray:
        return np.log(_filtered(window, network, other).hazard + _TINY) - np.log(hazard + _TINY)

    def indirect(member: np.ndarray) -> np.ndarray:
        direct = (design * member.reshape(rows, units)).sum(2).reshape(hazard.shape)
        return response(values._replace(traits=values.traits + _TRAIT_STEP * member)) / _TRAIT_STEP - direct

    # A trait acts on its own unit, and through the belief on all. The latter needs a pass for each row and population.
    members = np.kron(np.eye(rows * has_traits(network), rows), np.equal.outer(np.unique(population), population))
    if not (responses := [*map(response, moved), *map(indirect, members)]):
        return np.zeros((units, units))
    slopes = np.stack(responses, axis=-1, dtype=float)  # (stretch, bin x unit, direction)
    if not np.isfinite(slopes).all():
        return np.full((size + rows * units,) * 2, np.nan)

    weight = -np.expm1(-hazard.astype(float))[..., None]
    weighted = design * weight.reshape(-1, STRETCH, 1, units)
    own = np.einsum("sbru,sbqu->rqu", weighted, design)
    by_trait = np.einsum("sbru,sbud->rud", weighted, slopes.reshape(len(design), STRETCH, units, -1), optimize=True)
    by_trait, among = by_trait.reshape(rows * units, -1), np.block([[np.diag(one) for one in row] for row in own])
    plain = np.block([[np.tensordot(slopes, weight * slopes, ((0, 1), (0, 1))), by_trait.T], [by_trait, among]])

    # The spikes of a stretch share the belief's uncertainty, which Woodbury's identity takes off.
    loading = trace.log_hazard.loading.astype(float)
    by_trait = np.einsum("sbuz,sbru->szru", loading.reshape(len(design), STRETCH, units, -1), weighted, optimize=True)
    pulled = (weight * loading).swapaxes(1, 2)
    shared = np.concatenate([pulled @ slopes, by_trait.reshape(*pulled.shape[:2], -1)], axis=-1)
    root = np.linalg.cholesky(np.eye(loading.shape[-1]) + pulled @ loading)
    shared = (np.linalg.inv(root) @ shared).reshape(-1, len(plain))

    shares = members * np.diag(among) / np.maximum(members @ np.diag(among), _TINY)[:, None]
    basis = linalg.block_diag(np.eye(size), np.vstack([shares, np.eye(rows * units)]))
    return basis.T @ (plain - shared.T @ shared) @ basis
