"""The neuLVM as a NumPyro model of the parameters alone, with the counts summed out by the Gaussian filter."""

import math
from collections.abc import Mapping
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.distributions import constraints

from neulvm_ppl.likelihood.derivatives import window_terms
from neulvm_ppl.likelihood.windows import counted, excerpt, spans_of
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.neulvm import sample_parameters
from neulvm_ppl.models.state_space import StateSpace, Values, draw_spikes
from neulvm_ppl.network.parameters import structure
from neulvm_ppl.network.schema import Network
from neulvm_ppl.runtime.arrays import Numeric


# NumPyro also calls a model outside `jax.jit`, which would compile the filter anew each time.
@partial(jax.jit, static_argnames="network")
def _log_likelihood(spikes: Array, values: Values, data: Observations, network: Network) -> Array:
    space = StateSpace.of(network, values, data.population)
    firsts, owns = zip(*spans_of(len(spikes), network), strict=True)

    def of_window(inputs: tuple[Array, Array]) -> Array:
        first, is_counted = inputs
        window = excerpt(data._replace(spikes=spikes), network, first, owns[0].stop, jnp)
        each, tie = window_terms(space, window, is_counted)
        return each.sum() + tie

    return lax.map(of_window, (np.array(firsts), np.array([counted(own) for own in owns]))).sum()


class MarginalSpikes(dist.Distribution):
    """Spike trains (time, unit) given the parameters. Draws are exact, and the density is the filter's.

    Where the units have offsets, it includes the tie of `level`.
    """

    support = constraints.independent(constraints.boolean, 2)
    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    pytree_data_fields = ("values", "data")
    pytree_aux_fields = ("network",)

    def __init__(self, network: Network, values: Values, data: Observations) -> None:
        self.network = network
        self.values = values
        self.data = data._replace(spikes=None)
        super().__init__(event_shape=data.timeline.observed.shape, validate_args=False)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        space = StateSpace.of(self.network, self.values, self.data.population)
        keys = jax.random.split(key, math.prod(sample_shape))
        spikes = jax.vmap(lambda key: draw_spikes(key, space, self.data))(keys)
        return spikes.reshape(*sample_shape, *self.event_shape).astype(jnp.int8)

    def log_prob(self, value: Array) -> Array:
        one = partial(_log_likelihood, values=self.values, data=self.data, network=self.network)
        return jnp.vectorize(one, signature="(time,unit)->()")(value)


def marginal_model(network: Network, data: Observations, values: Mapping[str, Numeric] | None = None) -> None:
    """The model of the parameters and the spikes, for any guide, any sampler or `Predictive`.

    It takes the arguments of `model`, and has its parameter sites with their priors. The counts and each trial's
    past are summed out, so the density is a smooth function of a few parameters. Unlike `model`, it counts the
    recorded spikes as a part of their population.

    ``values`` are free parameters that your own model has sampled, by their names and with inhibitory weights as
    magnitudes. They get no prior here. For several recordings, call it once for each in a `numpyro.handlers.scope`.

    Examples
    --------
    >>> binned = bin_recording(recording, network)
    >>> kernel = NUTS(marginal_model, init_strategy=init_to_fit(fit(recording, network)), dense_mass=True)
    >>> mcmc = MCMC(kernel, num_warmup=200, num_samples=200)
    >>> mcmc.run(jax.random.key(0), binned.network, binned.observations)
    """
    data = jax.tree.map(jnp.asarray, data)
    spikes = MarginalSpikes(structure(network), Values(*sample_parameters(network, data, values)), data)
    numpyro.sample("spikes", spikes, obs=data.spikes)
