"""One bin of the Gaussian filter: a belief's mean and columns, stepped through the equations without any spikes.

The state is ``mean + columns @ z`` for a standard normal z. Columns have the shapes of the mean, with z in place of its
batch of one, and their names begin with ``d_``. The nearly linear stages of `stepping` move them by their derivatives.
Firing is far from linear, so there each function gives way to its regression on z (statistical linearisation; Gelb
1974), and the mean keeps the covariances of its products. Both are taken under the `guide`, at whose z the mean stands.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.lax import optimization_barrier as stored  # or XLA would compute the value again in each of its users

from neulvm_ppl.likelihood.guide import Gaussian, variance_left
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import expression, same_bin, stepping
from neulvm_ppl.models import traits as tr
from neulvm_ppl.models import units as un
from neulvm_ppl.models.state_space import Bin, Emission, State, StateSpace, feasible

_NODES = math.sqrt(3) * np.array([-1, 0, 1])[:, None, None, None]  # of Gauss-Hermite quadrature, in sds
_WIDEST = 1.5  # the sd of a log hazard beyond which a linear rate would be negative about as often as not
_TINY = 1e-6


class Belief(NamedTuple):
    """The cohorts' variances and the units' membranes have no columns: a unit borrows those of its cohort."""

    mean: State
    columns: State
    membranes: un.Membranes


class Emitted(NamedTuple):
    mean: Emission
    columns: Emission
    features: Array  # the mean `traits.hidden_features` at a unit's spike, (row, unit, 1)
    left: Array  # the `variance_left` in each population, (population, 1)


def with_variance(state: State, variance: Array | None) -> State:
    """The state with these variances of its cohorts. With None it has the form of columns."""
    return state._replace(populations=stepping.with_variance(state.populations, variance))


def _tangent[T](function: Callable[..., T], means: tuple[object, ...], columns: tuple[object, ...]) -> T:
    """The columns of ``function(*means)``, to first order."""
    wide = jax.tree.map(lambda mean, like: jnp.broadcast_to(mean, like.shape), means, columns)
    return jax.jvp(function, wide, columns)[1]


def _with_slope(function: Callable[[Array], Array], mean: Array) -> tuple[Array, Array]:
    """The value and the derivative of an elementwise ``function``."""
    return stored(jax.jvp(function, (mean,), (jnp.ones_like(mean),)))


def _covariance(first: Array, second: Array, left: Array) -> Array:
    """Under the guide, which is taken to leave the same share of all that a population holds."""
    return left * (first * second).sum(-1, keepdims=True)


def _rectified(count: Array, variance: Array) -> tuple[Array, Array]:
    """The mean of a Gaussian ``count`` that is cut off at zero, and its slope."""
    sd = jnp.sqrt(variance + _TINY)
    positive = (1 + lax.erf(count / sd / math.sqrt(2))) / 2
    return count * positive + sd * jnp.exp(-((count / sd) ** 2) / 2) / math.sqrt(2 * math.pi), positive


class _Potentials(NamedTuple):
    """Of the cohorts."""

    mean: Array
    columns: Array
    left: Array  # see `Emitted`


def _firing(
    cohorts: eq.Cohort, d_cohorts: eq.Cohort, potentials: _Potentials, exposed: Array, space: StateSpace
) -> tuple[eq.Firing, eq.Firing, Array]:
    """How the cohorts fire, its columns, and the share (population, 1) of the slopes that is kept.

    A rate has a floor and a Gaussian has none, so an unstable network would widen its belief without bound. The
    slopes of a belief that is too wide are therefore flattened.
    """
    dyn = space.dyn.of_cohorts()
    excess_of = partial(eq.excess, dyn=dyn, grid=space.grid)
    means = (potentials.mean, cohorts.trace)
    d_excess = _tangent(excess_of, means, (potentials.columns, d_cohorts.trace))
    sd = stored(jnp.sqrt(_covariance(d_excess, d_excess, potentials.left[:, None]) + 1e-3))
    with_mass = stored(_covariance(d_excess, d_cohorts.mass, potentials.left[:, None]))
    at_nodes = eq.log_hazard(excess_of(*means) + _NODES * sd, dyn, space.grid)
    low, middle, high = stored(eq.firing_probability(at_nodes, exposed))
    kept = lax.rsqrt(1 + (sd[:, -1] / _WIDEST) ** 4)
    slope = stored(kept[:, None] * (high - low) / (2 * _NODES[-1] * sd))
    p_fire = stored((low + 4 * middle + high) / 6)
    p_squared = (low**2 + 4 * middle**2 + high**2) / 6

    room = p_fire * (1 - p_fire) * cohorts.mass + 1e-12  # for the covariance, so that fired stays within the mass
    fired = stored(p_fire * cohorts.mass + room * jnp.tanh(slope * with_mass / (room + _TINY)))
    d_p_fire = slope * d_excess
    d_fired = stored(p_fire * d_cohorts.mass + cohorts.mass * d_p_fire)
    return eq.Firing(p_fire, p_squared, fired), eq.Firing(d_p_fire, 2 * p_fire * d_p_fire, d_fired), kept


def _first_spike(
    mass: Array, d_mass: Array, fired: Array, d_fired: Array, left: Array, this: Bin, space: StateSpace
) -> tuple[Array, Array]:
    """The log hazard of a neuron that has not fired in this trial, as a lognormal with the moments of the hazard."""
    mass, fired = stored([stepping.silent_so_far(x, this.now, space.grid) + _TINY for x in (mass, fired)])
    d_excess = stored(stepping.silent_so_far(d_fired - (fired / mass)[:, None] * d_mass, this.now, space.grid))
    d_relative = d_excess / fired
    relative_variance = _covariance(d_relative, d_relative, left) + 1e-4
    variance = jnp.log1p(relative_variance)
    return eq.first_spike_log_hazard(fired, mass) - variance / 2, d_relative * jnp.sqrt(variance / relative_variance)


def _fire(
    state: State, d_state: State, potentials: _Potentials, exposed: Array, this: Bin, noise: Array, space: StateSpace
) -> tuple[stepping.Spiking, stepping.Spiking]:
    """`stepping.fire` for a belief."""
    grid = space.grid
    populations = state.populations
    left = potentials.left
    cohorts = populations.cohorts
    d_cohorts = d_state.populations.cohorts
    firing, d_firing, kept = _firing(cohorts, d_cohorts, potentials, exposed, space)

    totals = stepping.totals_of(cohorts, firing, grid)
    d_totals = stepping.totals_of(d_cohorts._replace(variance=cohorts.variance), d_firing, grid)
    rate = eq.correction_rate(totals, grid)
    d_rate = _tangent(
        lambda fired: eq.correction_rate(totals._replace(fired_variance=fired), grid),
        (totals.fired_variance,),
        (d_totals.fired_variance,),
    )
    d_expected = d_totals.fired_mass - rate * d_totals.mass + d_rate * (grid.size - totals.mass)
    shifted = totals._replace(fired_mass=totals.fired_mass - _covariance(d_rate, d_totals.mass, left))
    moments = stored(eq.count_moments(shifted, grid))

    flattened = moments._replace(mean=kept * moments.mean)
    amplification = same_bin.amplification_of(flattened, stepping.within_bin(populations, space.dyn), grid)
    d_draw = stored(d_expected + jnp.sqrt(moments.variance) * noise[: len(grid.size)])
    d_count = stored(same_bin.count_from_draw(d_draw, stepping.last_count(d_state.populations, grid), amplification))
    # The feedback within a bin grows with the expected count.
    draw = moments.mean + _covariance(d_expected, d_count - d_draw, left) / (moments.mean + 1)
    signed = stored(same_bin.count_from_draw(draw, stepping.last_count(populations, grid), amplification))
    count, positive = _rectified(signed, moments.variance)

    d_past = _tangent(lambda past: space.past_count(past, this), (state.past,), (d_state.past,))
    spikes = stored(jnp.where(this.now.prescribed, space.past_count(state.past, this), jnp.minimum(count, grid.size)))
    d_spikes = stored(jnp.where(this.now.prescribed, d_past, positive * d_count))
    missing = stepping.missing_after(spikes, totals, grid)
    d_missing = d_totals.fired_mass - d_totals.mass - d_spikes
    first, d_first = _first_spike(cohorts.mass, d_cohorts.mass, firing.fired, d_firing.fired, left, this, space)
    share = stepping.newcomers_share(cohorts, firing, this.now)
    firing = stepping.paid_by_pool(firing, count - signed, this.now, grid)
    return (
        stepping.Spiking(firing, spikes, missing, share, first),
        stepping.Spiking(d_firing, d_spikes, d_missing, None, d_first),  # type: ignore[arg-type]
    )


def of_cohort(by_age: Array, slot: Array, units: un.Units) -> Array:
    """For each unit, the row (unit, batch) of its population and its ``slot`` in (population, slot, batch)."""
    slots = by_age.shape[1]
    index = units.population * slots + jnp.clip(slot, 0, slots - 1)
    return by_age.reshape(-1, by_age.shape[-1]).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Units(NamedTuple):
    membranes: un.Membranes
    log_hazard: Array  # (unit, 1)
    d_log_hazard: Array  # (unit, z)
    features: Array  # see `Emitted`


def _of_units(
    membranes: un.Membranes,
    around: un.Surroundings,
    d_around: un.Surroundings,
    potentials: _Potentials,
    exposures: tuple[Array, Array, Array],
    this: Bin,
    space: StateSpace,
) -> _Units:
    """The recorded units in this bin. The cohorts' ``exposures`` come with their slopes by the voltage and the rise."""
    grid = space.grid
    units = space.stand_ins
    age = expression.of_stand_ins(this.age, grid)[:, None]
    around = un.of_units(around, units)
    membranes = un.membrane_step(membranes, age, around.drive, space.unit_dyn)

    def raised_by(added: Array) -> Array:
        return un.typical_log_hazard(membranes, age, around._replace(same_bin_voltage=added), space.unit_dyn, grid)

    typical, steepness = _with_slope(raised_by, around.same_bin_voltage)
    # The first slot serves the units whose age is unknown.
    d_by_age = jnp.concatenate([d_around.first_spike_log_hazard[:, None], potentials.columns], 1)
    d_potential = of_cohort(d_by_age + d_around.same_bin_voltage[:, None], age[:, 0], units)

    def with_traits(typical: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        features = tr.hidden_features(units.traits, typical, inputs, grid)
        return typical + tr.hidden_effect(units.traits, features), features

    log_hazard, features = with_traits(typical, around.drive.inputs)
    d_inputs = un.of_units(d_around.drive.inputs, units)
    d_moving = steepness * d_potential, d_inputs
    d_log_hazard, d_features = _tangent(with_traits, (typical, around.drive.inputs), d_moving)
    features += _covariance(d_features, d_log_hazard, un.of_units(potentials.left, units))
    exposed, by_voltage, by_rise = exposures
    exposed += eq.LEAST_EXPOSURE
    by_age = jnp.concatenate([jnp.log(exposed), by_voltage / exposed, by_rise / exposed], -1)
    log_exposure, by_voltage, by_rise = jnp.split((age > 0) * of_cohort(stored(by_age), age[:, 0] - 1, units), 3, -1)
    d_log_hazard += by_voltage * d_potential + by_rise * un.of_units(d_around.drive.rise, units)
    log_hazard += log_exposure
    own = space.units.traits
    features = tr.features_by_opsin(own, features, log_hazard)
    return _Units(membranes, tr.by_opsin(own, log_hazard), tr.by_opsin(own, d_log_hazard), features)


def propagate(space: StateSpace, belief: Belief, guide: Gaussian, this: Bin, noise: Array) -> tuple[Belief, Emitted]:
    """`StateSpace.advance` for a belief. ``noise`` (`StateSpace.noise_size`, z) holds the bin's own columns."""
    grid = space.grid
    space = space.under(this.now.condition)
    before = feasible(belief.mean)
    no_noise = jnp.zeros((len(noise), 1))

    def integrate(state: State, noise: Array) -> tuple[State, un.Drive]:
        return space.integrate(state, this, noise)

    state, drive = integrate(before, no_noise)
    d_state, d_drive = _tangent(integrate, (with_variance(before, None), no_noise), (belief.columns, noise))
    cohorts = state.populations.cohorts
    potentials_of = partial(stepping.potentials, dyn=space.dyn, grid=grid)
    moving = (cohorts.voltage, drive.rise)
    d_moving = (d_state.populations.cohorts.voltage, d_drive.rise)
    d_potentials = _tangent(potentials_of, moving, d_moving)
    potentials = _Potentials(potentials_of(*moving), d_potentials, variance_left(guide, stored(d_potentials[:, -1])))

    def exposures(voltage: Array, rise: Array) -> Array:
        return stepping.exposures(cohorts._replace(voltage=voltage), drive._replace(rise=rise), space.dyn, grid)

    exposed, by_voltage = _with_slope(partial(exposures, rise=drive.rise), cohorts.voltage)
    _, by_rise = _with_slope(partial(exposures, cohorts.voltage), drive.rise)
    spiking, d_spiking = _fire(state, d_state, potentials, exposed, this, noise, space)

    def grow_older(state: State, moving: stepping.Spiking) -> tuple[State, Array]:
        if state.populations.cohorts.variance is None:
            state = with_variance(state, state.populations.cohorts.mass)  # any will do, since it is dropped again
        at_once = stepping.same_bin_voltage(state.populations, moving.spikes, space.dyn, grid)
        return space.grow_older(state, moving._replace(newcomers_share=spiking.newcomers_share), this), at_once

    after, at_once = grow_older(state, spiking)
    means = with_variance(state, None), spiking._replace(newcomers_share=None)  # type: ignore[arg-type]
    d_after, d_at_once = _tangent(grow_older, means, (d_state, d_spiking))

    around = un.Surroundings(drive, at_once, spiking.first_spike_log_hazard)
    d_around = un.Surroundings(d_drive, d_at_once, d_spiking.first_spike_log_hazard)
    units = _of_units(belief.membranes, around, d_around, potentials, (exposed, by_voltage, by_rise), this, space)
    emitted = Emitted(
        Emission(units.log_hazard, space.activity(after)),
        Emission(units.d_log_hazard, space.activity(d_after)),
        units.features,
        potentials.left,
    )
    return Belief(after, with_variance(d_after, None), units.membranes), emitted


def moved(belief: Belief, change: State, age: Array, space: StateSpace) -> Belief:
    """With its mean moved by a ``change`` in the form of one column, after a bin in which the units had this age."""
    variance = belief.mean.populations.cohorts.variance
    mean = with_variance(jax.tree.map(jnp.add, with_variance(belief.mean, None), change), variance)
    ages = expression.of_stand_ins(age, space.grid)
    # A unit's cohort is now one slot further than its age.
    voltage = belief.membranes.voltage + of_cohort(change.populations.cohorts.voltage, ages, space.stand_ins)
    return Belief(mean, belief.columns, belief.membranes._replace(voltage=voltage))
