"""The neuLVM as a NumPyro model."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from neulvm_ppl.errors import InputError
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import meso, response, traits
from neulvm_ppl.models import units as un
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import Grid, make_grid
from neulvm_ppl.models.past import past_rates
from neulvm_ppl.models.pooling import Pooling
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.network.fields import suggestion
from neulvm_ppl.network.parameters import assemble
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, free_slots
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.runtime.arrays import AnyArray, Numeric


def _each(function: Callable[[Array], Array], value: Array, leading: tuple[int, ...]) -> Array:
    for _ in leading:
        function = jax.vmap(function)
    return function(value)


class PopulationCounts(dist.Distribution):
    """Paths of spike counts (time, population), each bin Gaussian around the mesoscopic mean.

    The equations ignore a path's prescribed bins and read ``past`` there. Those entries are standard
    normal padding, which keeps the density proper and the shape independent of the trials. ``shared``
    (time, input) is the path of the shared inputs, if the network has any.
    """

    support = constraints.real_matrix
    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    pytree_data_fields = ("dyn", "past", "timeline", "shared")
    pytree_aux_fields = ("network",)

    def __init__(
        self, network: Network, dyn: eq.Dynamics, past: Array, timeline: Timeline, shared: Array | None = None
    ) -> None:
        self.network = network
        self.dyn = dyn
        self.past = past
        self.timeline = timeline
        self.shared = jnp.zeros((len(past), 0)) if shared is None else shared
        super().__init__(event_shape=past.shape, validate_args=False)

    @property
    def grid(self) -> Grid:
        return eq.sized(make_grid(self.network), self.dyn)

    def respond(self, counts: Array) -> response.Response:
        # The density and the recorded spikes both need this pass, and XLA does not merge loops.
        last = getattr(self, "_last", None)
        if last is None or last[0] is not counts:
            past = self.past.T * (self.grid.size / make_grid(self.network).size)
            path = jnp.where(self.timeline.prescribed, past, counts.T)
            run = partial(response.respond, path, self.shared.T, self.timeline, grid=self.grid)
            last = self._last = counts, eq.by_condition(run, self.dyn, self.timeline.condition)
        return last[1]

    def standardize(self, counts: Array) -> tuple[Array, Array]:
        """The noise (time, population) behind a path, and the log Jacobian of that map."""
        found = self.respond(counts)
        prescribed = self.timeline.prescribed
        log_jacobian = jnp.where(prescribed, 0.0, found.log_jacobian).sum()
        return jnp.where(prescribed[:, None], counts, found.innovation.T), log_jacobian

    def binomial_log_prob(self, counts: Array) -> Array:
        """The log probability of a path as the paper states it, before the Gaussian approximation."""
        each = eq.binomial_log_probability(counts.T, self.respond(counts).moments, self.grid)
        return jnp.where(self.timeline.prescribed, 0.0, each).sum()

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        key, padding_key = jax.random.split(key)
        grid = make_grid(self.network)
        batch = math.prod(sample_shape)
        counts, _ = meso.draw_counts(
            key, self.past, self.timeline, self.dyn, grid, batch=batch, binomial=False, shared=self.shared[..., None]
        )
        counts = jnp.moveaxis(counts, -1, 0).reshape(*sample_shape, *self.event_shape)
        return jnp.where(self.timeline.prescribed[:, None], jax.random.normal(padding_key, counts.shape), counts)

    def log_prob(self, value: Array) -> Array:
        def one(counts: Array) -> Array:
            noise, log_jacobian = self.standardize(counts)
            return log_jacobian - 0.5 * (noise**2 + math.log(2 * math.pi)).sum()

        return _each(one, value, value.shape[:-2])


class RecordedSpikes(dist.Distribution):
    """Spike trains (time, unit), each bin Bernoulli given the unit's age and its population's input."""

    support = constraints.independent(constraints.boolean, 2)
    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    pytree_data_fields = ("dyn", "around", "units", "timeline")
    pytree_aux_fields = ("network",)

    def __init__(
        self, network: Network, dyn: eq.Dynamics, around: un.Surroundings, units: un.Units, timeline: Timeline
    ) -> None:
        self.network = network
        self.dyn = dyn
        self.around = around
        self.units = units
        self.timeline = timeline
        super().__init__(event_shape=timeline.observed.shape, validate_args=False)

    def log_hazards(self, spikes: Array) -> tuple[Array, Array]:
        """The log hazard of each bin, and whether the bin is scored; both (time, unit)."""
        grid = make_grid(self.network)
        age = un.ages_of(spikes, self.timeline, grid)
        known = traits.Known(jnp.moveaxis(un.histories_of(spikes, self.timeline, grid), 0, -1), self.timeline.tuning.T)
        run = partial(response.unit_log_hazards, self.around, age.T, known, self.units, grid=grid)
        log_hazard = eq.by_condition(run, self.dyn, self.timeline.condition)
        return log_hazard.T, un.is_scored(age, self.timeline.observed, self.timeline.elapsed[:, None])

    def pointwise(self, spikes: Array) -> Array:
        log_hazard, scored = self.log_hazards(spikes)
        return jnp.where(scored, eq.spike_log_probability(log_hazard, spikes > 0), 0.0)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        batch = math.prod(sample_shape)
        around = jax.tree.map(lambda x: jnp.repeat(x.T[..., None], batch, axis=-1), self.around)
        spikes = meso.draw_spikes(key, around, self.timeline, self.units, self.dyn, make_grid(self.network))
        return jnp.moveaxis(spikes, -1, 0).reshape(*sample_shape, *self.event_shape).astype(jnp.int8)

    def log_prob(self, value: Array) -> Array:
        return _each(lambda spikes: self.pointwise(spikes).sum(), value, value.shape[:-2])


def pooling_of(network: Network, parameters: Parameters, data: Observations) -> Pooling:
    """The prior of the traits of the units in ``data``."""
    return Pooling.of(network, parameters, data.population, data.seen)


def _site(slot: Slot, values: Mapping[str, Numeric]) -> Numeric:
    if slot.name not in values:
        return jnp.asarray(numpyro.sample(slot.name, slot.prior.distribution()))
    if jnp.ndim(values[slot.name]):
        raise InputError(f"the value of {slot.name} must be one number; call the model once for each animal")
    return jnp.asarray(numpyro.deterministic(slot.name, jnp.asarray(values[slot.name], float)))


def sample_parameters(
    network: Network, data: Observations, values: Mapping[str, Numeric] | None = None
) -> tuple[Parameters, Array]:
    """The priors: one scalar site for each free parameter, and one vector for the units' traits, which it returns.

    A parameter that is among the ``values`` gets that value, and no prior.
    """
    slots = {slot.name: slot for slot in free_slots(network)}
    for name in set(values or ()) - set(slots):
        raise InputError(f"the network has no free parameter {name!r}; {suggestion(str(name), slots)}")
    sites = {name: _site(slot, values or {}) for name, slot in slots.items()}
    parameters = assemble(network, sites)
    for name in ("J", "tau_mem", "threshold", "u_rest"):
        numpyro.deterministic(name, getattr(parameters, name))
    pooling = pooling_of(network, parameters, data)
    prior = dist.Normal(0, pooling.width).to_event(1)
    standard = numpyro.sample(traits.site_name(network), prior) if traits.has_traits(network) else 0.0
    if pooling.tie_offsets.size:
        numpyro.factor("ties", pooling.log_ties(standard))
    return parameters, jnp.asarray(pooling.traits(standard))


def past_rate_prior(network: Network, trials: int) -> dist.Distribution:
    """The rate of each population before each trial's warm-up, in Hz."""
    prior = dist.LogNormal(np.log(network.past_rate), network.past_spread)
    return prior.expand((trials, len(network.names))).to_event(2)


def counts_at_rate[A: AnyArray](rate: A, grid: Grid) -> A:
    """Spikes per bin, for a ``rate`` in Hz whose last axis is the population."""
    return rate * (grid.size[:, 0] * grid.dt)


def past_volleys_prior(trials: int) -> dist.Distribution:
    """Standard normal values for the frequency and the phase of each trial's past volleys."""
    return dist.Normal().expand((trials, 2)).to_event(2)


def past_counts(network: Network, standard: Array, timeline: Timeline) -> Array:
    """The counts (time, population) of the prescribed bins, from each trial's standard values (trial, latent)."""
    return counts_at_rate(past_rates(network, standard[timeline.trial].T, timeline.elapsed).T, make_grid(network))


def model(network: Network, data: Observations) -> None:
    """The generative model, for `Predictive`, `handlers.condition`, any guide or any sampler.

    ::

        parameters  ~ the network's priors            sites such as "tau_mem[E1]" and "J[I->E1+E2+I]"
        past_rate   ~ LogNormal                       (trial, population), Hz
        counts[t]   ~ Normal(nbar[t], variance[t])    (time, population), nbar from the earlier counts
        spikes[t,i] ~ Bernoulli(p[t, age of i])       (time, unit)

    ``data`` comes from `bin_recording`; with ``data._replace(spikes=None)`` the spikes are drawn. The
    time axis is its timeline, on which ``Binned.inside`` marks the recorded bins. The deterministic
    sites are ``J``, ``tau_mem``, ``threshold``, ``u_rest`` and ``activity`` (Hz per neuron). Shared inputs add the
    site ``shared_noise`` (time, input), the standard normal values that move them.
    """
    grid = make_grid(network)
    if grid.is_split:
        raise InputError(
            "with without_opsin a population has no one count; use marginal_model, or fit's default method"
        )
    timeline = jax.tree.map(jnp.asarray, data.timeline)
    parameters, own = sample_parameters(network, data)
    dyn = eq.dynamics(parameters, grid)
    units = un.Units(jnp.asarray(data.population), traits.Traits.of(network, own))
    trials = len(data.trial_starts)
    past_rate = jnp.asarray(numpyro.sample("past_rate", past_rate_prior(network, trials)))
    standard = jnp.log(past_rate / network.past_rate) / network.past_spread
    if network.past_rhythm:
        standard = jnp.hstack([standard, jnp.asarray(numpyro.sample("past_volleys", past_volleys_prior(trials)))])
    shared = None
    if network.shared_inputs:
        shape = len(timeline.prescribed), len(network.shared_inputs)
        noise = jnp.asarray(numpyro.sample("shared_noise", dist.Normal().expand(shape).to_event(2)))
        shared = eq.shared_path(noise[..., None], timeline, dyn)[..., 0]
    populations = PopulationCounts(network, dyn, past_counts(network, standard, timeline), timeline, shared)
    counts = jnp.asarray(numpyro.sample("counts", populations))
    spikes = eq.physical_count(counts.T, populations.grid).T
    numpyro.deterministic("activity", spikes / counts_at_rate(jnp.ones(1), populations.grid))
    around = populations.respond(counts).around
    numpyro.sample("spikes", RecordedSpikes(network, dyn, around, units, timeline), obs=data.spikes)
