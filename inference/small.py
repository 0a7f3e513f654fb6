"""Problems small enough to check the samplers themselves, so their data come from the model."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy.special import logsumexp

import neulvm_ppl as nl
from neulvm_ppl.likelihood import gaussian
from neulvm_ppl.likelihood import particles as pf
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.neulvm import past_rate_prior
from neulvm_ppl.models.state_space import Bin, StateSpace, Values, bins_of
from neulvm_ppl.network.parameters import assemble, with_values
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.runtime.compiling import compiled, in_blocks

UNITS, SECONDS = 6, 2.0
SMALL = nl.Network(
    name="small",
    populations=(
        nl.Population(
            name="E",
            size=100,
            threshold=nl.Free(prior="normal(4, 0.6)"),
            u_rest=nl.Free(prior="normal(6.5, 1)"),
            tau_mem=0.012,
            t_ref=0.004,
        ),
    ),
    # Its data are drawn from the NumPyro model, in which every connection exists.
    connections=(
        nl.Connection(source=("E",), target=("E",), weight=nl.Free(prior="lognormal(6, 0.4)"), probability=1),
    ),
    memory=0.048,
    warmup=0.04,
)
# Away from the priors' centres, so that a fit which ignored the data would miss it.
TRUE = with_values(SMALL, {"J[E->E]": 7.5, "threshold[E]": 3.6, "u_rest[E]": 7.0})
IN_DOUBT = SMALL.replace(connections=[SMALL.connections[0].replace(probability=0.5)])
WITH_OFFSETS = SMALL.replace(populations=[SMALL.populations[0].replace(offset_sd=0.5)])


@compiled("network")
def _from_prior(key: jax.Array, data: Observations, network: nl.Network) -> dict[str, Any]:
    return Predictive(nl.marginal_model, num_samples=1)(key, network, data)


def from_prior(seed: int, network: nl.Network = SMALL) -> tuple[nl.Recording, dict[str, Any]]:
    """Spikes, and the sites that made them, drawn from the marginal model."""
    names, epochs = [f"unit {k}" for k in range(UNITS)], [[0, SECONDS]]
    blank = nl.bin_recording(nl.Recording(names, [[0.1]] * UNITS, epochs=epochs), network)
    drawn = _from_prior(jax.random.key(seed), blank.observations._replace(spikes=None), network)
    trains = [blank.time[train > 0] for train in np.asarray(drawn["spikes"])[0, blank.inside].T]
    sites = [slot.name for slot in free_slots(network)] + ["standard_offset"] * ("standard_offset" in drawn)
    return nl.Recording(names, trains, epochs=epochs), {name: np.asarray(drawn[name][0], float) for name in sites}


# Four bins, with a resampling in their middle and a past that is as good as known.
TINY = nl.Network(
    populations=(nl.Population(name="E", size=100, threshold=4.8, u_rest=7.0, tau_mem=0.006, tau_syn=0.002),),
    connections=(nl.Connection(source=("E",), target=("E",), weight=8.0),),
    memory=0.048,
    warmup=0.0,
    past_rate=25.0,
    past_spread=1e-4,
)


def tiny_data() -> Observations:
    trains = [[0.002, 0.014], [0.006], [0.01], [0.01], [0.014], [0.014], [0.014], []]
    return nl.bin_recording(nl.Recording(list("abcdefgh"), trains, epochs=[[0, 0.016]]), TINY).observations


def summed_log_likelihood(data: Observations) -> float:
    """The joint model's density, summed over a fine grid of every bin's count. Its spikes are not counted in."""
    own, spacing = data.timeline.elapsed >= 0, 2.0
    past_rate = jnp.full((1, 1), TINY.past_rate)

    @jax.jit
    @jax.vmap
    def joint(counts: jax.Array) -> jax.Array:
        path = jnp.zeros((len(own), 1)).at[np.flatnonzero(own), 0].set(counts)
        return log_density(nl.model, (TINY, data), {}, {"counts": path, "past_rate": past_rate})[0]

    grid = np.array(list(itertools.product(np.arange(-7, 42, spacing), repeat=int(own.sum()))))
    fixed = past_rate_prior(TINY, 1).log_prob(past_rate) - (~own).sum() * math.log(2 * math.pi) / 2
    return float(logsumexp(in_blocks(joint, grid).astype(float)) + own.sum() * math.log(spacing) - fixed)


def tiny_model(data: Observations, *, counted_in: bool = True) -> tuple[StateSpace, Bin]:
    values, bins = Values(assemble(TINY, {}), jnp.zeros(len(data.population))), bins_of(data, TINY)
    if not counted_in:
        bins = bins._replace(unwatched=jnp.ones_like(bins.unwatched), known=jnp.zeros_like(bins.known))
    return StateSpace.of(TINY, values, data.population, counted_in=counted_in), bins


def integrated_log_likelihood(space: StateSpace, bins: Bin) -> float:
    """The exact value for a state-space model, by Gauss-Hermite quadrature over the noise of every own bin."""
    own = np.flatnonzero(bins.now.elapsed >= 0)
    nodes, weights = np.polynomial.hermite_e.hermegauss(11)
    choices = np.array(list(itertools.product(range(len(nodes)), repeat=len(own)))).T
    noise = np.zeros((len(bins.age), 1, choices.shape[1]))
    noise[own, 0] = nodes[choices]
    start, inputs = space.initial(noise.shape[-1]), (bins, jnp.asarray(noise))
    emitted = jax.lax.scan(lambda state, x: space.advance(*state, *x), start, inputs)[1]
    each = eq.spike_log_probability(emitted.log_hazard, bins.spiked[..., None]) * bins.scored[..., None]
    return float(logsumexp(np.asarray(each, float).sum((0, 1)) + np.log(weights / weights.sum())[choices].sum(0)))


def gaussian_estimate(space: StateSpace, bins: Bin) -> float:
    return float(jax.jit(lambda: gaussian.run_filter(space, bins).log_likelihood.sum())())


def particle_estimates(space: StateSpace, bins: Bin, steering: pf.Steering, particles: int, runs: int) -> np.ndarray:
    """Log likelihoods from independent runs of the filter."""

    def one(key: jax.Array) -> jax.Array:
        return pf.run_filter(key, space, bins, steering, particles).log_likelihood.sum()

    return np.asarray(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), runs)), dtype=float)


def arbitrary_steering(data: Observations) -> pf.Steering:
    """Steering that no one would choose; the estimate must stay unbiased under it."""
    shift = np.random.default_rng(0).normal(0, 0.25, pf.no_steering(data, TINY).shift.shape)
    return pf.Steering(np.float32(1), shift.astype(np.float32))
