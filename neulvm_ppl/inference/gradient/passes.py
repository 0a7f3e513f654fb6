"""What one window can be asked. Each function takes and returns NumPy arrays, and so can run on any worker."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from neulvm_ppl.compiling import compiled
from neulvm_ppl.filters import gaussian
from neulvm_ppl.filters.gaussian import STRETCH, Linear
from neulvm_ppl.filters.smoother import smoothed_activity
from neulvm_ppl.filters.stretches import in_stretches
from neulvm_ppl.inference.windows import Window
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.state_space import StateSpace, Values, bins_of

_TINY = np.float32(1e-20)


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
    trace = _run(values, data, network)
    found = {"trace": jax.tree.leaves(trace), "hazard": _expected_hazard(trace)}
    return found | {"scored": bins_of(data, network).scored, "scores": _bin_scores(trace, data, network)}


@compiled("network", stored=True)
def _gradient(values: Values, data: Observations, counted: Array, network: Network) -> tuple[Array, list[Array]]:
    def total(values: Values) -> tuple[Array, gaussian.Trace]:
        trace = _run(values, data, network)
        return (trace.log_likelihood * counted).sum(), trace

    slopes, trace = jax.grad(total, has_aux=True)(values)
    return _bin_scores(trace, data, network), jax.tree.leaves(slopes)


def _filtered(window: Window, network: Network, values: Values) -> tuple[gaussian.Trace, np.ndarray]:
    """The filter's trace, and the expected hazard (stretch, bin x unit) of the bins that this window scores."""
    found = jax.device_get(_trace(values, window.data, network))
    likelihood, *parts, kept = found["trace"]
    trace = gaussian.Trace(likelihood, Linear(*parts[:2]), Linear(*parts[2:4]), Linear(*parts[4:]), kept)
    scored = found["scored"].reshape(len(likelihood), -1) & window.counted[:, None]
    return trace, found["hazard"] * scored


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


def surprises(window: Window, network: Network, values: Values) -> np.ndarray:
    """Each spike less its probability given the earlier stretches, (bin, unit), in the bins that the window scores."""
    hazard = _filtered(window, network, values)[1].reshape(window.data.spikes.shape)
    return ((window.data.spikes > 0) * (hazard > 0) + np.expm1(-hazard))[window.own]


def activity(window: Window, network: Network, values: Values, paths: int, seed: int) -> tuple[float, np.ndarray]:
    """The log likelihood, and the share of each population that fires, (bin, 1 + path, population).

    That is its mean given all spikes, and then ``paths`` draws.
    """
    trace = _filtered(window, network, values)[0]
    smoothed = smoothed_activity(trace, paths, np.random.default_rng([seed, window.first]))
    return float(trace.log_likelihood[window.counted].sum(dtype=float)), smoothed[window.own]


def information(window: Window, network: Network, values: Values, moved: list[Values]) -> np.ndarray:
    """The Fisher information about the steps from ``values`` to each of ``moved``, and then about each offset in mV.

    It is that of the spikes' predicted means, D' S^-1 D, with D their derivatives and S their covariance. That never
    exceeds the full information (Stein, Mezghani and Nossek 2014), so intervals err on the wide side.
    """
    trace, hazard = _filtered(window, network, values)
    population, units = window.data.population, len(values.offset)
    size = len(moved)

    def response(other: Values) -> np.ndarray:
        return np.log(_filtered(window, network, other)[1] + _TINY) - np.log(hazard + _TINY)

    # An offset acts on its own unit, and through the belief on all. The latter needs one pass for each population.
    members = np.equal.outer(np.unique(population), population) if network.offset_sds.any() else np.zeros((0, units))
    step = 0.01  # mV
    shifted = [values._replace(offset=values.offset + step * member) for member in members]
    responses = [response(other) for other in moved]
    responses += [response(other) / step - np.tile(m, STRETCH) for other, m in zip(shifted, members, strict=True)]
    if not responses:
        return np.zeros((units, units))
    slopes = np.stack(responses, axis=-1, dtype=float)  # (stretch, bin x unit, direction)
    if not np.isfinite(slopes).all():
        return np.full((size + units, size + units), np.nan)

    weight = -np.expm1(-hazard.astype(float))[..., None]
    loading = trace.log_hazard.loading.astype(float)
    weighted = weight * slopes
    by_unit = weighted.reshape(-1, units, slopes.shape[-1]).sum(0)
    expected = weight.reshape(-1, units).sum(0)
    plain = np.block([[np.tensordot(slopes, weighted, ((0, 1), (0, 1))), by_unit.T], [by_unit, np.diag(expected)]])

    # The spikes of a stretch share the belief's uncertainty, which Woodbury's identity takes off.
    weighted = (weight * loading).swapaxes(1, 2)
    shared = np.concatenate([weighted @ slopes, weighted.reshape(*weighted.shape[:2], STRETCH, units).sum(2)], axis=-1)
    root = np.linalg.cholesky(np.eye(loading.shape[-1]) + weighted @ loading)
    shared = (np.linalg.inv(root) @ shared).reshape(-1, len(plain))

    shares = members * expected / np.maximum(members @ expected, _TINY)[:, None]
    basis = np.zeros((len(plain), size + units))
    basis[:size, :size] = np.eye(size)
    basis[size:, size:] = np.vstack([shares, np.eye(units)])
    return basis.T @ (plain - shared.T @ shared) @ basis
