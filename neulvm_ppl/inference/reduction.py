"""Which connections exist, from one fit, by Bayesian model reduction (Friston and Penny 2011).

The likelihood is nearly Gaussian in the linear coordinates, which pass through a weight of zero. So one quadratic about
the mode gives the evidence of every wiring diagram. In it each weight is measured by its gain, scaled to be the weight
in mV at the mode.
"""

import numpy as np
import xarray as xr

from neulvm_ppl.compiling import single_threaded_blas
from neulvm_ppl.errors import Note
from neulvm_ppl.inference.allowance import likelihood_weight
from neulvm_ppl.inference.estimate import Mode, is_short_of_mode
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.spike_and_slab import sample_presence
from neulvm_ppl.models.parameters import assemble_draws
from neulvm_ppl.models.slots import free_slots

SURE = 0.9  # the probability from which a connection is called present, or absent


def _reduced(problem: Problem, mode: Mode, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """`sample_presence` for the weights, which are the first ``count`` coordinates."""
    assert mode.slope is not None
    here, size = mode.slope.at, problem.dimension
    sites, scores, log_prior = (here.slopes[name][:count] for name in ("sites", "scores", "log_prior"))
    weights, own, rest = here.sites[:count], slice(count), slice(count, None)

    # Laplace's approximation with the traits summed out, and then without the weights' own priors, by the gains.
    solved = mode.precision.solve(np.column_stack([mode.slope.posterior_gradient, np.eye(len(mode.point), size)]))
    marginal = np.linalg.inv(solved[:size, 1:])
    scale = np.append(np.diag(sites), np.ones(size - count))
    precision = (marginal - scores.T @ scores) / np.outer(scale, scale)
    gradient = (marginal @ solved[:size, 0] - log_prior.sum(0)) / scale

    # Schur's complement integrates the other coordinates out.
    covariance = np.linalg.inv(precision[rest, rest])
    coupling = precision[own, rest] @ covariance
    curvatures, directions = np.linalg.eigh(precision[own, own] - coupling @ precision[rest, own])
    information = directions * np.maximum(curvatures, 0) @ directions.T
    pull = gradient[own] - coupling @ gradient[rest] + information @ weights
    priors = [slot.prior for slot in free_slots(problem.network)[:count]]
    trust = likelihood_weight(problem)
    probability, gains = sample_presence(priors, trust * information, trust * pull, weights, rng)

    # The mV for a gain depend on the other coordinates, which follow the gains.
    others = covariance @ gradient[rest] - (gains - weights) @ coupling
    others += rng.standard_normal(others.shape) @ np.linalg.cholesky(covariance / trust).T
    relative = sites[:, rest] / np.where(weights == 0, np.inf, weights)[:, None]
    return probability, gains * np.exp(others @ relative.T)


def connection_dataset(problem: Problem, mode: Mode, rng: np.random.Generator) -> xr.Dataset:
    """The group ``connections``: (target, source) ``probability``, and the weight's ``low``, ``median`` and ``high``.

    A fixed weight has the probability 1, or 0 if it is zero. The quantiles allow for every weight's absence. Short of
    the mode the quadratic says nothing of a weight of zero, so all that is said of the free weights is NaN.
    """
    network = problem.network
    slots = [slot for slot in free_slots(network) if slot.field == "J"]
    chances, draws = np.zeros(0), np.zeros((1, 0))
    if any(map(is_short_of_mode, mode.failures)):
        chances, draws = np.full(len(slots), np.nan), np.full((1, len(slots)), np.nan)
    elif slots:
        with single_threaded_blas():
            chances, draws = _reduced(problem, mode, len(slots), rng)
    sites = dict.fromkeys((slot.name for slot in free_slots(network)), np.zeros(len(draws)))
    sites |= {slot.name: column for slot, column in zip(slots, draws.T, strict=True)}
    low, median, high = np.quantile(assemble_draws(network, sites, len(draws)).J, [0.05, 0.5, 0.95], axis=0) + 0.0
    probability = (median != 0).astype(float)
    for slot, chance in zip(slots, chances, strict=True):
        probability[*np.transpose(slot.entries)] = chance
    found = {"probability": probability, "low": low, "median": median, "high": high}
    coords = {"target": list(network.names), "source": list(network.names)}
    return xr.Dataset({name: (("target", "source"), values) for name, values in found.items()}, coords)


def weights_held_up(problem: Problem, connections: xr.Dataset) -> list[Note]:
    """A positive prior keeps an absent weight above zero, and the other weights then make up for it."""
    absent = connections["probability"].values < 1 - SURE
    slots = [slot for slot in free_slots(problem.network) if slot.field == "J" and slot.prior.is_positive]
    names = ", ".join(slot.name for slot in slots if absent[slot.entries[0]])
    text = (
        f"the spikes speak against {names}, but the prior keeps each from zero, which biases the other weights too; "
        "take the weights from the table of connections, or remove those connections and fit again"
    )
    return [Note("absent_connections", text)] if names else []
