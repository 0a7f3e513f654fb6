"""The neuron and population equations, written once. ``docs/model.md`` derives them.

Every function is elementwise on arrays of shape (..., population, batch). The batch axis holds
particles or trials when time is stepped, and time itself when the counts are given. Single neurons
use the same functions, with `Dynamics.of_neurons` turning the population axis into a neuron axis. So do all cohorts
at once, with `Dynamics.of_cohorts` putting an axis of ages before the batch.

An ``age`` is the steps since the last spike, a ``rise`` what one step adds to the voltage, and a ``trace`` the earlier
spikes as adaptation counts them. Voltages are mV above the reset, and a ``hazard`` is the spikes expected in one step.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from neulvm_ppl.models import hazard as hz
from neulvm_ppl.models import opsins, synapses
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.network.parameters import under
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.runtime.arrays import AnyArray, Numeric

VARIANCE_FLOOR = 0.05  # spikes^2; keeps the Gaussian proper while a population is silent
LOG_HAZARD_CAP = 4.0  # exp(4) expected spikes in a step: firing is certain
LEAST_EXPOSURE = 1e-4  # a recorded spike inside the refractory period is unlikely, not impossible
_MOST_SELECTION = 4.0  # expected spikes in a step, beyond which only a cohort's youngest neurons are left
_LEAST_VARIANCE = 1e-3  # neurons^2
_TINY = 1e-6


class Dynamics(NamedTuple):
    """`Parameters` on a `Grid`. Arrays are (population, 1) unless noted."""

    leak: Array  # the share of the voltage that one step keeps
    leak_rate: Array  # dt / tau_mem
    u_rest: Array
    coupling: Array  # mV of steady voltage per unit of charge, (target, source, 1)
    slow: Array | None  # the share of that which passes the slow synapses; None without any
    gain: Array  # (population, stimulus, 1)
    strength: Array  # (population, shared input, 1)
    threshold: Array
    adaptation: Array
    shape: hz.Shape
    refractory: AnyArray  # in steps
    adaptation_decay: AnyArray  # the share of the adaptation that one step keeps
    without_opsin: Array
    # The rest belongs to the network as a whole.
    size: Array | None  # None unless one is free
    kernels: synapses.Kernels
    slow_decay: Array  # the share of each source's slow charge that one step keeps
    plasticity: synapses.Plasticity
    opsins: opsins.Constants
    shared_steps: Array  # the time constant of each shared input, (shared input, 1)
    conditions: tuple["Dynamics", ...] = ()  # what holds instead in each of the network's conditions

    def changed(self, change: Callable[["Dynamics"], "Dynamics"]) -> "Dynamics":
        """With the same ``change`` in every condition."""
        return change(self._replace(conditions=()))._replace(conditions=tuple(map(change, self.conditions)))

    def of_neurons(self, population: AnyArray) -> "Dynamics":
        """With an axis of neurons, each of this ``population`` (neuron,), in place of that of the populations."""

        def of_each(dyn: Dynamics) -> Dynamics:
            own = {name: getattr(dyn, name) for name in dyn._fields[: dyn._fields.index("size")]}
            return dyn._replace(**jax.tree.map(lambda x: jnp.asarray(x)[population], own))

        return self.changed(of_each)

    def of_cohorts(self) -> "Dynamics":
        return jax.tree.map(lambda x: x[..., None, :], self)

    def under(self, condition: AnyArray) -> "Dynamics":
        """What holds in one bin, given its `Timeline.condition`."""
        return by_condition(lambda dyn: dyn, self, condition)


def by_condition[T](run: Callable[[Dynamics], T], dyn: Dynamics, condition: AnyArray) -> T:
    """What ``run`` gives under the `Timeline.condition` of one bin, or of all bins if its last axis is time."""
    chosen = run(dyn._replace(conditions=()))
    for k, other in enumerate(dyn.conditions):
        chosen = jax.tree.map(partial(jnp.where, condition[..., k]), run(other), chosen)
    return chosen


def dynamics(parameters: Parameters, grid: Grid) -> Dynamics:
    """The ``parameters`` on the ``grid``, in the usual trials and in those of each condition."""
    conditions = np.eye(len({slot.condition for slot in grid.differences}), dtype=bool)
    others = (usual_dynamics(under(parameters, grid.differences, condition), grid) for condition in conditions)
    return usual_dynamics(parameters, grid)._replace(conditions=tuple(others))


def shape_of(parameters: Parameters, grid: Grid) -> hz.Shape:
    """Those terms of the hazard's shape that any population has."""
    return hz.Shape(*(getattr(parameters, term) if term in grid.shape_terms else None for term in hz.Shape._fields))


def usual_dynamics(parameters: Parameters, grid: Grid) -> Dynamics:
    """As `dynamics`, but without the conditions."""
    p = jax.tree.map(lambda x: x[..., None], parameters)
    steps = p.tau_mem / grid.dt
    tau_adaptation, xp = (p.tau_adaptation, jnp) if grid.tau_adaptation is None else (grid.tau_adaptation, np)
    return Dynamics(
        leak=jnp.exp(-1 / steps) if grid.midpoint else jnp.maximum(1 - 1 / steps, 0),
        leak_rate=1 / steps,
        u_rest=p.u_rest,
        coupling=p.J * steps[:, None],
        slow=p.slow if grid.slow else None,
        gain=p.gain,
        strength=p.strength,
        threshold=p.threshold,
        adaptation=p.adaptation,
        shape=shape_of(p, grid),
        refractory=grid.refractory,
        adaptation_decay=xp.exp(-grid.dt / tau_adaptation),
        without_opsin=p.without_opsin,
        size=jnp.maximum(p.size, 1) if grid.free_size else None,
        kernels=synapses.kernels(p.tau_syn, p.delay, grid),
        slow_decay=jnp.exp(-grid.dt / p.tau_slow),
        plasticity=synapses.plasticity(p.release, p.tau_depression, p.tau_facilitation, grid),
        opsins=opsins.constants(p, grid),
        shared_steps=p.tau_shared / grid.dt,
    )


def batched_dynamics(parameters: Parameters, grid: Grid) -> Dynamics:
    """Dynamics with one set of parameters, from their leading axis, for each member of the batch."""
    each = jax.vmap(lambda one: dynamics(one, grid))(parameters)
    return jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), each)


def sized(grid: Grid, dyn: Dynamics) -> Grid:
    """The grid with the values of any free sizes."""
    return grid if dyn.size is None else grid._replace(size=dyn.size)


class Cohort(NamedTuple):
    """The neurons that last fired in the same bin."""

    voltage: Array  # mV
    mass: Array  # S n: how many are expected to remain
    variance: Array  # (1 - S) S n: the variance of that number
    trace: Array | None  # their earlier spikes, discounted by age; None without adaptation
    resources: synapses.Resources | None  # of their outgoing synapses, with an axis of targets first, if plastic


class Firing(NamedTuple):
    """How a cohort fires in one bin. Where its voltage is uncertain, these are means, and no longer products."""

    p_fire: Array
    p_squared: Array
    fired: Array  # p m, the neurons that are expected to fire

    @classmethod
    def of(cls, cohort: Cohort, p_fire: Array) -> "Firing":
        return cls(p_fire, p_fire**2, p_fire * cohort.mass)


class Totals(NamedTuple):
    """The sums over cohorts that the moments of the count need."""

    mass: Array
    fired_mass: Array
    variance: Array
    fired_variance: Array  # weighted by p^2, or in the paper's scheme by p
    twice_fired_mass: Array  # weighted by p^2


class Moments(NamedTuple):
    """The distribution of a bin's count given the earlier ones, before `same_bin` feedback."""

    mean: Array  # with the finite-size correction
    chance: Array  # the success probability of the Binomial form
    variance: Array  # of the Gaussian form


def shared_step(shared: Array, noise: Array, prescribed: AnyArray | bool, dyn: Dynamics) -> Array:
    """The ``shared`` inputs (input, batch) one step on, with unit variance, moved by standard normal ``noise``.

    A ``prescribed`` past draws them afresh.
    """
    renewed = jnp.sqrt(-jnp.expm1(-2 / dyn.shared_steps))
    return jnp.where(prescribed, noise, jnp.exp(-1 / dyn.shared_steps) * shared + renewed * noise)


def shared_path(noise: Array, timeline: Timeline, dyn: Dynamics) -> Array:
    """The shared inputs (time, input, batch) that this standard normal ``noise`` makes."""
    if not noise.size:
        return noise

    def step(last: Array, inputs: tuple[Array, Timeline]) -> tuple[Array, Array]:
        fresh, now = inputs
        return (shared_step(last, fresh, now.prescribed, dyn.under(now.condition)),) * 2

    return lax.scan(step, noise[0], (noise, timeline))[1]


def trace_step(trace: Array, fraction: Array, prescribed: AnyArray | bool, dyn: Dynamics) -> Array:
    """The population's mean adaptation trace after a bin; prescribed activity has lasted for ever."""
    decay = dyn.adaptation_decay
    return jnp.where(prescribed, fraction / (1 - decay), trace + fraction) * decay


def voltage_rise(charge: Array, external: AnyArray, stimulus: AnyArray, shared: Array, dyn: Dynamics) -> Array:
    """What one step adds to the voltage of a neuron that is not refractory, in mV.

    ``charge`` (source, batch) is what its synapses deliver, and ``external`` is in mV. The gains weigh the ``stimulus``
    (stimulus, batch), and the strengths weigh the ``shared`` inputs (input, batch).
    """
    drive = dyn.u_rest + external + (dyn.coupling * charge).sum(1)
    for weights, inputs in ((dyn.gain, stimulus), (dyn.strength, shared)):
        if len(inputs):
            drive += (weights * inputs).sum(1)
    return (1 - dyn.leak) * drive


def integrate(voltage: Array, rise: Array, age: Numeric, dyn: Dynamics) -> Array:
    """The ``voltage`` one ``rise`` on. It stays at reset, zero, until the ``age`` outlasts the refractory period."""
    return dyn.leak * voltage + jnp.clip(age - dyn.refractory, 0, 1) * rise


def exposure(age: Numeric, dyn: Dynamics, grid: Grid) -> Array:
    """The share of this bin in which a neuron of that age, in steps, can fire."""
    free = jnp.clip(age - dyn.refractory, -1, 1)
    if not grid.midpoint:
        return jnp.maximum(free, 0)
    # Both spikes are uniform in their bins, so the interval between them is triangular.
    return 0.5 + free - 0.5 * free * jnp.abs(free)


def potential(voltage: Array, rise: Array, age: Numeric, dyn: Dynamics, grid: Grid) -> Array:
    """What the threshold is compared with at this ``rise`` and ``age``. In the paper's neuron it is the ``voltage``."""
    return hz.with_direct(voltage, rise / (1 - dyn.leak), dyn.shape) + hz.afterpotential(age * grid.dt, dyn.shape)


def excess(potential: Array, trace: Array | None, dyn: Dynamics, grid: Grid) -> Array:
    """The mV by which the ``potential`` exceeds that at which the paper's neuron expects one spike in a step.

    The ``trace`` raises the threshold, unless it is None.
    """
    above = potential - (dyn.threshold - math.log(grid.dt))
    return above if trace is None else above - dyn.adaptation * trace


def log_hazard(excess: Array, dyn: Dynamics, grid: Grid) -> Array:
    """The log of the hazard at that `excess`, integrated over one whole step."""
    return hz.bent(excess, dyn.shape, grid.dt)


def capped_exp(log_value: Array) -> Array:
    """The exponential of a ``log_value``, up to a hazard at which firing is certain."""
    return jnp.exp(jnp.minimum(log_value, LOG_HAZARD_CAP))


def within_bin_factor(
    voltage: Array, rise: Array, excess: Array, hazard: Array, age: Numeric, dyn: Dynamics, grid: Grid
) -> Array | float:
    """What multiplies a bin's ``hazard`` because both spikes of an interval lie anywhere in their bins.

    The hazard is convex in either time, the leak bends the voltage down, and the younger neurons outlast the older.
    For the paper's neuron this is right to second order in the step.
    """
    if not grid.bin_variance:
        return 1.0
    later, earlier = (hz.afterpotential((age + half) * grid.dt, dyn.shape) for half in (0.5, -0.5))

    def of_log_hazard(slope: Array) -> Array:
        return hz.steepness(excess, dyn.shape, grid.dt) * (hz.with_direct(slope, 0.0, dyn.shape) + (later - earlier))

    loss = 1 - dyn.leak
    free = jnp.maximum(age - dyn.refractory, 1)
    # The slopes per step: with time, and with the age at a fixed time, for the mean drive since the reset.
    by_time = of_log_hazard((rise - loss * voltage) * (1 + loss / 2))
    kept = jnp.exp(-free * dyn.leak_rate)
    by_age = of_log_hazard(voltage * (dyn.leak_rate * kept / (1 - kept)))
    change = (by_time**2 + by_age**2) / 2 - by_age * (loss + jnp.minimum(hazard, _MOST_SELECTION))
    return (1 + grid.bin_variance / 2 * change) ** 2


def head_start(recent: Array | Sequence[Array], rise: Array, grid: Grid) -> Array:
    """The mV that the neurons of age 2 are ahead because their spikes crowded to the start of their bin.

    ``recent`` holds the active fractions at lags 1, 2, ... Their slope about that bin tells of the slope within it in a
    rhythm, and not at all in noise, so half of it counts.
    """
    after, own, before = map(jnp.abs, recent[:3])
    fall = (before - after) / 2 / ((before + own + after + 1 / grid.size) / 3)  # relative, per step
    return grid.bin_variance * fall / 2 * rise


def at_bin_centre(voltage: Array, rise: Array, ahead: Numeric, age: Numeric, dyn: Dynamics) -> Array:
    """`integrate` for neurons whose spike is known only by its bin; ``ahead`` is their `head_start`."""
    return integrate(voltage, rise, age, dyn) + (age == 2) * ahead


def newborn(count: Array, trace: Array | None, met: synapses.Resources | None, dyn: Dynamics) -> Cohort:
    """The cohort of a bin's spikes, given the population's mean trace before them, and the resources that they met."""
    zero = jnp.zeros_like(count)
    left = None if met is None else synapses.resources_step(met, 1, dyn.plasticity)
    return Cohort(zero, count, zero, None if trace is None else (trace + 1) * dyn.adaptation_decay, left)


def _corrected_exposure(
    exposed: Array, voltage: Array, trace: Array | None, rise: Array, age: Numeric, dyn: Dynamics, grid: Grid
) -> Array:
    above = excess(potential(voltage, rise, age, dyn, grid), trace, dyn, grid)
    hazard = exposed * capped_exp(log_hazard(above, dyn, grid))
    return exposed * within_bin_factor(voltage, rise, above, hazard, age, dyn, grid)


def effective_exposure(
    voltage: Array, trace: Array | None, rise: Array, age: Numeric, dyn: Dynamics, grid: Grid
) -> Array:
    """What turns the hazard of a whole step into the spikes that a cohort expects in this bin."""
    return _corrected_exposure(exposure(age, dyn, grid), voltage, trace, rise, age, dyn, grid)


def firing_probability(log_hazard: Array, exposed: Numeric = 1.0) -> Array:
    """That of a spike in a step with this ``log_hazard``, for a neuron that is ``exposed`` for this share of it."""
    return 1 - jnp.exp(-exposed * capped_exp(log_hazard))


def expose(
    cohort: Cohort, rise: Array, age: Numeric, dyn: Dynamics, grid: Grid, ahead: Numeric = 0.0
) -> tuple[Cohort, Firing]:
    """A cohort with this bin's voltage, and how it fires in this bin."""
    voltage = at_bin_centre(cohort.voltage, rise, ahead, age, dyn)
    exposed = effective_exposure(voltage, cohort.trace, rise, age, dyn, grid)
    above = excess(potential(voltage, rise, age, dyn, grid), cohort.trace, dyn, grid)
    p_fire = firing_probability(log_hazard(above, dyn, grid), exposed)
    return cohort._replace(voltage=voltage), Firing.of(cohort, p_fire)


def contribution(cohort: Cohort, firing: Firing, grid: Grid) -> Totals:
    fired_variance = (firing.p_squared if grid.midpoint else firing.p_fire) * cohort.variance
    return Totals(cohort.mass, firing.fired, cohort.variance, fired_variance, firing.p_squared * cohort.mass)


def survivors(cohort: Cohort, firing: Firing, dyn: Dynamics) -> Cohort:
    stay = 1 - firing.p_fire
    variance = stay * (stay * cohort.variance + firing.fired)
    trace = None if cohort.trace is None else cohort.trace * dyn.adaptation_decay
    resources = None if cohort.resources is None else synapses.after_rest(cohort.resources, dyn.plasticity)
    return Cohort(cohort.voltage, cohort.mass - firing.fired, variance, trace, resources)


def resources_met(cohorts: Cohort, firing: Firing) -> synapses.Resources:
    """The mean over a bin's spikes. The ``cohorts`` are (population, age, batch), and end with the pool.

    Neurons that have just fired are both the most depleted and the least ready, so this is not the population's mean.
    """
    fired = firing.fired + _TINY * np.eye(cohorts.mass.shape[1])[:, -1:]
    return jax.tree.map(lambda each: (fired * each).sum(-2) / fired.sum(-2), cohorts.resources)


def newcomers_share(pool_mass: Array, oldest_mass: Array, prescribed: AnyArray | bool) -> Array:
    """Of the pool, once the oldest cohort has joined it. A prescribed past has always been as it is."""
    return jnp.where(prescribed, 1.0, (oldest_mass + _TINY) / (pool_mass + oldest_mass + _TINY))


def absorb(pool: Cohort, oldest: Cohort, share: Array, missing: Array, prescribed: AnyArray | bool) -> Cohort:
    """The pool after the oldest cohort joins it, with the `newcomers_share`.

    While the past is prescribed, the pool also takes the neurons that are ``missing`` from all cohorts.
    """

    def mixed[T](of_pool: T, of_oldest: T) -> T:
        return jax.tree.map(lambda own, new: own + share * (new - own), of_pool, of_oldest)

    return Cohort(
        mixed(pool.voltage, oldest.voltage),
        pool.mass + oldest.mass + prescribed * missing,
        jnp.where(prescribed, 0.0, pool.variance + oldest.variance),
        mixed(pool.trace, oldest.trace),
        mixed(pool.resources, oldest.resources),
    )


def correction_rate(totals: Totals, grid: Grid) -> Array:
    """Lambda: the probability with which a neuron fires that the sums over cohorts have lost by chance."""
    if not grid.midpoint:
        return totals.fired_variance / (totals.variance + _TINY)
    # The root mean square of p; the paper's plain mean leaves a quarter too much slow noise. A volley of all neurons
    # leaves no variance to weigh by, and the root no derivative, so their mass always counts a little.
    weighted = totals.fired_variance + _LEAST_VARIANCE * totals.twice_fired_mass / grid.size
    return jnp.sqrt(weighted / (totals.variance + _LEAST_VARIANCE) + _TINY**2)


def expected_count(totals: Totals, grid: Grid) -> Array:
    return totals.fired_mass + correction_rate(totals, grid) * (grid.size - totals.mass)


def count_moments(totals: Totals, grid: Grid) -> Moments:
    """The distribution of a bin's count, from the ``totals`` of all cohorts."""
    mean = physical_count(expected_count(totals, grid), grid)
    if not grid.midpoint:
        return Moments(mean, mean / grid.size, mean + VARIANCE_FLOOR)
    # A count falls on the cohorts that are ready to fire, so it varies less than if all N were alike.
    chance = jnp.clip(totals.twice_fired_mass / (totals.fired_mass + _TINY), mean / grid.size, 1)
    return Moments(mean, chance, mean * (1 - chance) + VARIANCE_FLOOR)


def physical_count(count: Array, grid: Grid) -> Array:
    """A Gaussian count as the equations take it."""
    return jnp.clip(count, 0, grid.size)


def binomial_log_probability(count: Array, moments: Moments, grid: Grid) -> Array:
    """The paper's exact density of a count, Binomial(N, nbar / N), continued to counts that are not whole."""
    count = physical_count(count, grid)
    chance = jnp.clip(moments.mean / grid.size, 1e-30, 1 - _TINY)
    ways = gammaln(grid.size + 1) - gammaln(count + 1) - gammaln(grid.size - count + 1)
    return ways + count * jnp.log(chance) + (grid.size - count) * jnp.log1p(-chance)


def first_spike_log_hazard(fired_mass: Array, mass: Array, pool_p_fire: Numeric = 0.0) -> Array:
    """The log hazard of a neuron known only to belong to cohorts with this ``mass`` and ``fired_mass``.

    If they are empty it fires as the pool does, with the probability ``pool_p_fire``.
    """
    p_fire = jnp.clip((fired_mass + _TINY * pool_p_fire) / (mass + _TINY), 1e-9, 1 - 1e-6)
    return jnp.log(-jnp.log1p(-p_fire))


def unit_log_exposure(voltage: Array, trace: Array | None, rise: Array, age: Array, dyn: Dynamics, grid: Grid) -> Array:
    """The log of the `effective_exposure`, for a recorded neuron, which is never quite unable to fire."""
    exposed = jnp.maximum(exposure(age, dyn, grid), LEAST_EXPOSURE)
    return jnp.log(_corrected_exposure(exposed, voltage, trace, rise, age, dyn, grid))


def spike_log_probability(log_hazard: Array, spiked: Array) -> Array:
    """The Bernoulli log probability of whether a neuron ``spiked``, finite for every finite ``log_hazard``."""
    hazard = capped_exp(log_hazard)
    small = hazard < 0.01
    fired = jnp.where(small, log_hazard - hazard / 2, jnp.log(1 - jnp.exp(-jnp.where(small, 1.0, hazard))))
    # Past the cap the penalty for silence grows linearly, so that its gradient still points home.
    silent = -hazard * (1 + jnp.maximum(log_hazard - LOG_HAZARD_CAP, 0))
    return jnp.where(spiked, fired, silent)


def spike_derivatives(log_hazard: Array, spiked: Array) -> tuple[Array, Array]:
    """The slope of `spike_log_probability` in the ``log_hazard``, and its curvature with the sign turned.

    Both depend on whether the neuron ``spiked``.
    """
    hazard = jnp.maximum(capped_exp(log_hazard), _TINY)
    ratio = hazard * jnp.exp(-hazard) / -jnp.expm1(-hazard)
    slope = jnp.where(spiked, ratio, -hazard)
    return slope, jnp.where(spiked, jnp.maximum(ratio * (ratio + hazard - 1), 0), hazard)
