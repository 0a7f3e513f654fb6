"""The network and its recorded neurons as a state-space model, which is all that a filter knows of them.

In each bin, standard normal noise moves the state, and the state gives each recorded unit a log hazard. The
population equations describe the hidden neurons alone; the recorded spikes join them at the synapses.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import expression, stepping
from neulvm_ppl.models import traits as tr
from neulvm_ppl.models import units as un
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import Grid, make_grid
from neulvm_ppl.models.past import latent_size, past_rates
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.runtime.arrays import AnyArray


class Values(NamedTuple):
    """All that the likelihood depends on."""

    parameters: Parameters
    traits: AnyArray  # of the recorded units, as one vector that begins with their offsets in mV


class State(NamedTuple):
    """All that the past leaves behind. The last axis of every array is the batch."""

    populations: stepping.State
    past: Array  # the trial's standard normal values, see `past_rates`
    shared: Array  # the shared inputs, each with unit variance


class Bin(NamedTuple):
    """What is known of one bin; with a leading axis of time, of all."""

    now: Timeline
    depth: Array  # bins since the prescribed past began
    age: Array  # of each unit, see `units.next_age`
    history: Array  # (scale, unit), see `traits.Known`
    spiked: Array  # bool, (unit,)
    scored: Array  # bool, (unit,)
    # Shares of each population at its usual size, (population, 1):
    unwatched: Array  # that whose spikes are not known
    known: Array  # that which was seen to fire


class Emission(NamedTuple):
    log_hazard: Array  # of the recorded units, without the `known_effect` of their traits, (unit, batch)
    activity: Array  # the share of each whole population that fires, (population, batch)


_Running = tuple[State, un.Membranes, Array, Array]  # with the units' ages and histories


def _shares(population: AnyArray, grid: Grid) -> Array:
    """The share of each population that each unit is, (unit, population)."""
    return jax.nn.one_hot(population, len(grid.size)) / grid.size[:, 0]


def bins_of(data: Observations, network: Network, hidden: Array | None = None) -> Bin:
    """What is known of every bin. A unit that is not watched is taken to fire as the hidden neurons do.

    So are the units that ``hidden`` marks, whose spikes then only set their own ages and histories.
    """
    grid = make_grid(network)
    timeline = jax.tree.map(jnp.asarray, data.timeline)
    spiked = timeline.observed & (data.spikes > 0)
    age = un.ages_of(spiked, timeline, grid)
    history = un.histories_of(spiked, timeline, grid)
    watched = timeline.observed if hidden is None else timeline.observed & ~hidden
    spiked &= watched
    scored = un.is_scored(age, watched, timeline.elapsed[:, None])
    share = _shares(data.population, grid)
    index = jnp.arange(len(age))
    begins = timeline.prescribed & ~jnp.append(False, timeline.prescribed[:-1])
    depth = index - lax.cummax(jnp.where(begins, index, 0))
    unwatched = 1 - watched @ share
    return Bin(timeline, depth, age, history, spiked, scored, unwatched[..., None], (spiked @ share)[..., None])


def _known(bins: Bin) -> tr.Known:
    """With time in place of the batch."""
    return tr.Known(jnp.moveaxis(bins.history, 0, -1), bins.now.tuning.T)


def trait_design(bins: Bin, features: Array) -> Array:
    """The derivatives (time, row, unit) of the log hazards by the traits, given all bins' hidden ``features``."""
    return jnp.moveaxis(tr.design(jnp.moveaxis(features, 0, -1), _known(bins)), -1, 0)


def known_effect(bins: Bin, traits: tr.Traits) -> Array:
    """What the traits add to each unit's log hazard whatever the hidden activity, (time, unit)."""
    return jnp.broadcast_to(tr.known_effect(traits, _known(bins)).T, bins.age.shape)


def _with_activity(state: State, activity: Array) -> State:
    """The state after a bin in which the synapses saw this share of each population fire."""
    recent = jnp.concatenate([activity[None], state.populations.recent[1:]])
    return state._replace(populations=state.populations._replace(recent=recent))


def feasible(state: State) -> State:
    """The nearest state that the equations can take."""
    return state._replace(populations=stepping.feasible(state.populations))


def _with_hidden_share(share: Array, dyn: eq.Dynamics) -> eq.Dynamics:
    """Only the hidden neurons' spikes act within their own bin."""
    return dyn._replace(kernels=dyn.kernels._replace(same_bin=dyn.kernels.same_bin * share))


class StateSpace(NamedTuple):
    """A network with values for its parameters, and the units that were recorded from it."""

    network: Network
    grid: Grid  # of the hidden neurons. It and the dynamics have the classes of `expression` for populations.
    dyn: eq.Dynamics
    units: un.Units
    stand_ins: un.Units  # see `expression.stand_ins`; the membranes are theirs
    unit_dyn: eq.Dynamics  # with an axis of those in place of the populations
    dilution: Array  # each population's usual size over its size, (population, 1)
    class_shares: Array  # see `expression.shares`

    @classmethod
    def of(
        cls, network: Network, values: Values, population: AnyArray, *, counted_in: Array | bool = True
    ) -> "StateSpace":
        """``population`` is each unit's. Unless they are ``counted_in``, the equations describe every neuron."""
        grid = make_grid(network)
        recorded = counted_in * jax.nn.one_hot(population, len(grid.size)).sum(0)[:, None]
        dyn = eq.dynamics(values.parameters, grid)
        size = jnp.maximum(eq.sized(grid, dyn).size, recorded)
        # Before a trial and in gaps no unit is watched, so even a fully recorded population needs one stand-in.
        hidden = grid._replace(size=jnp.maximum(size - recorded, 1))
        dyn = dyn.changed(partial(_with_hidden_share, 1 - recorded / size))
        units = un.Units(population, tr.Traits.of(network, values.traits))
        shares = expression.shares(dyn, grid)
        if grid.is_split:
            dyn, hidden = expression.split(dyn.changed(lambda one: one._replace(size=None)), hidden)
            hidden = eq.sized(hidden, dyn)
        stand_ins = expression.stand_ins(units, grid)
        return cls(
            network, hidden, dyn, units, stand_ins, dyn.of_neurons(stand_ins.population), grid.size / size, shares
        )

    @property
    def noise_size(self) -> int:
        """Standard normal values for each bin."""
        return self.network.noise_size

    def initial(self, batch: int) -> tuple[State, un.Membranes]:
        past = jnp.zeros((latent_size(self.network), batch))
        shared = jnp.zeros((len(self.network.shared_inputs), batch))
        membranes = un.resting((len(self.stand_ins.population), batch), self.grid)
        return State(stepping.empty_state(self.grid, batch), past, shared), membranes

    def activity(self, state: State) -> Array:
        """The share of each whole population that fired in the last bin, (population, batch)."""
        fired = state.populations.recent[0]
        return expression.summed(self.class_shares * fired, self.grid) if self.grid.is_split else fired

    def advance(
        self, state: State, membranes: un.Membranes, this: Bin, noise: Array
    ) -> tuple[tuple[State, un.Membranes], Emission]:
        """One bin, under ``noise`` (`noise_size`, batch). It has the three stages of `stepping.step`."""
        space = self.under(this.now.condition)
        grid = self.grid
        age = expression.of_stand_ins(this.age, grid)[:, None]
        state, drive = space.integrate(state, this, noise)
        draw = partial(stepping.gaussian_draw, noise[: len(grid.size)])
        past = space.past_count(state.past, this)
        spiking, outcome = stepping.fire(state.populations, drive, this.now, past, draw, space.dyn, grid)
        state = feasible(space.grow_older(state, spiking, this))

        # XLA vectorises nothing that it fuses with a gather.
        around = lax.optimization_barrier(un.of_units(lax.optimization_barrier(outcome.around), self.stand_ins))
        membranes = un.membrane_step(membranes, age, around.drive, space.unit_dyn)
        log_hazard = un.log_hazard(membranes, age, around, self.stand_ins, space.unit_dyn, grid)
        return (state, membranes), Emission(tr.by_opsin(self.units.traits, log_hazard), self.activity(state))

    def under(self, condition: AnyArray) -> "StateSpace":
        """What holds in one bin, given its `Timeline.condition`. The stages of `advance` need this done."""
        return self._replace(dyn=self.dyn.under(condition), unit_dyn=self.unit_dyn.under(condition))

    def integrate(self, state: State, this: Bin, noise: Array) -> tuple[State, un.Drive]:
        """The state with this bin's inputs and voltages."""
        own_noise, shared_noise = jnp.split(noise, [len(self.grid.size)])
        shared = eq.shared_step(state.shared, shared_noise, this.now.prescribed, self.dyn)
        now = this.now._replace(external=expression.of_classes(this.now.external, self.grid))  # type: ignore[arg-type]
        populations, drive = stepping.integrate(state.populations, now, shared, self.dyn, self.grid)
        return State(populations, self._past(state.past, this.depth, own_noise), shared), drive

    def past_count(self, past: Array, this: Bin) -> Array:
        """The count (population, batch) if this bin is prescribed."""
        rates = expression.of_classes(past_rates(self.network, past, this.now.elapsed), self.grid)
        return rates * self.grid.size * self.network.dt

    def grow_older(self, state: State, spiking: stepping.Spiking, this: Bin) -> State:
        """The state after the bin's spikes, which the recorded ones join at the synapses."""
        populations = stepping.grow_older(state.populations, spiking, this.now, self.dyn, self.grid)
        hidden = spiking.spikes / self.grid.size
        dilution, known, unwatched = (
            expression.of_classes(x, self.grid) for x in (self.dilution, this.known, this.unwatched)
        )
        activity = hidden + dilution * (known - (1 - unwatched) * hidden)
        return _with_activity(state._replace(populations=populations), activity)

    def _past(self, last: Array, depth: Array, noise: Array) -> Array:
        """A prescribed bin needs no noise for its count, so the noise of the first ones draws the trial's past."""
        row = jnp.arange(len(last))
        fresh = jnp.concatenate([noise] * -(-len(last) // len(noise)))[: len(last)]
        return jnp.where((row // len(noise) == depth)[:, None], fresh, last)

    def salient(self, change: State) -> Array:
        """The parts (part, batch) of a ``change`` in the state that matter most to later spikes.

        A filter keeps what explains them, and forgets the rest.
        """
        rhythm = change.past[len(self.network.names) :]
        return jnp.concatenate([*stepping.salient(change.populations, self.dyn, self.grid), change.shared, rhythm])


def draw_spikes(key: Array, space: StateSpace, data: Observations) -> Array:
    """One recording (time, unit) by a random ``key``, on the timeline of ``data``. Its spikes act as they come."""
    silent = bins_of(data._replace(spikes=np.zeros(data.timeline.observed.shape)), space.network)
    shares = _shares(data.population, make_grid(space.network))

    def step(carry: _Running, inputs: tuple[Bin, Array, Array]) -> tuple[_Running, Array]:
        state, membranes, age, history = carry
        this, noise, threshold = inputs
        (state, membranes), emitted = space.advance(state, membranes, this._replace(age=age), noise)
        observed = this.now.observed
        known = tr.known_effect(space.units.traits, tr.Known(history[..., None], this.now.tuning[:, None]))
        spiked = observed & ((emitted.log_hazard + known)[:, 0] > threshold)
        added = expression.of_classes(space.dilution * (spiked @ shares)[:, None], space.grid)
        state = _with_activity(state, state.populations.recent[0] + added)
        history = un.next_history(history[..., None], spiked[:, None], observed[:, None], space.grid)[..., 0]
        return (state, membranes, un.next_age(age, spiked, observed, space.grid), history), spiked

    noise_key, spike_key = jax.random.split(key)
    noise = jax.random.normal(noise_key, (len(silent.age), space.noise_size, 1))
    thresholds = -jax.random.gumbel(spike_key, silent.age.shape)  # P(log hazard > -Gumbel) = 1 - exp(-hazard)
    return lax.scan(step, (*space.initial(1), silent.age[0], silent.history[0]), (silent, noise, thresholds))[1]
