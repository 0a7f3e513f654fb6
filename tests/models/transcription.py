"""The joint density of Wang et al. 2022, Appendices A-C, written out as printed: a slow reference.

It steps through time with V, S and n held for every age up to a_max, and shares no equation with the package.
For the benchmark::

    gradient = value_and_grad(binned, memory=1.0)
    value, (by_parameters, by_counts) = gradient(stated_parameters(network), counts, past_rate)

What the paper leaves open or misprints is settled as in docs/model.md: the synaptic kernel has unit area on
the grid, a bin without a spike has probability 1 - p, the Gaussian's variance has a floor, and the unknown past.
Adaptation, offsets and gaps in the observation are not in the paper, and not here.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

VARIANCE_FLOOR = 0.05


def log_joint(binned, memory, parameters, counts, past_rate):
    """log p(counts, spikes | parameters, past_rate) with ``memory`` seconds of ages, without the priors.

    ``counts`` is (time, population) on the timeline of ``binned``, and ``past_rate`` (trial, population) in Hz.
    """
    network, data = binned.network, binned.observations
    dt, a_max = network.dt, round(memory / network.dt)
    N, t_ref, tau_syn, delay = (
        np.array([[getattr(p, key)] for p in network.populations], dtype=float)
        for key in ("size", "t_ref", "tau_syn", "delay")
    )
    tau_mem, theta, U_r = (x[:, None] for x in (parameters.tau_mem, parameters.threshold, parameters.u_rest))
    a = np.arange(1, a_max + 1)
    can_fire = a * dt > t_ref + 1e-9
    since = a - 1 - np.round(delay / dt)
    epsilon = np.where(since >= 0, np.exp(-np.maximum(since, 0) * dt / tau_syn), 0)
    epsilon /= epsilon.sum(1, keepdims=True)
    lump_age = round(network.memory / dt)

    def older(by_age, newest):
        return jnp.concatenate([newest * jnp.ones((len(N), 1)), by_age[:, :-1]], axis=1)

    def step(state, now):
        V, S, n, history, unit_age = state
        bin_, n_t, y_t = now

        RI = (bin_.external + parameters.gain @ bin_.stimulus)[:, None]
        synaptic = parameters.J @ ((epsilon * history).sum(1, keepdims=True) / N)
        V = jnp.where(can_fire, V + (U_r + RI - V) / tau_mem * dt + synaptic, 0)
        hazard = jnp.where(can_fire, jnp.exp(jnp.minimum(V - theta, 30)) * dt, 0)
        p = -jnp.expm1(-hazard)

        Lambda = (p * (1 - S) * S * n).sum(1) / ((1 - S) * S * n + 1e-12).sum(1)
        n_bar = jnp.maximum((p * S * n).sum(1) + Lambda * (N[:, 0] - (S * n).sum(1)), 0)
        part_b = norm.logpdf(n_t, n_bar, jnp.sqrt(n_bar + VARIANCE_FLOOR)).sum()

        # Before its first spike a neuron is one of those that have not fired since the trial began.
        waiting = (a > jnp.minimum(bin_.elapsed, a_max - 1)) * S * n + 1e-12
        p_first = ((p * waiting).sum(1) / waiting.sum(1))[data.population]
        p_unit = jnp.where(unit_age > 0, p[data.population, jnp.clip(unit_age, 1, a_max) - 1], p_first)
        part_a = jnp.log(jnp.maximum(jnp.where(y_t > 0, p_unit, 1 - p_unit), 1e-12)).sum()
        unit_age = jnp.where(bin_.elapsed < 0, 0, jnp.where(y_t > 0, 1, unit_age + (unit_age > 0)))

        n_t = jnp.where(bin_.prescribed, jnp.asarray(past_rate)[bin_.trial] * N[:, 0] * dt, n_t)
        n_t = jnp.clip(n_t[:, None], 0, N)
        V, S, n, history = older(V, 0), older(S * (1 - p), 1), older(n, n_t), older(history, n_t)

        # In the prescribed past, the neurons that recent bins do not account for all have one old age.
        rest = jnp.maximum(N - ((a < lump_age) * S * n).sum(1, keepdims=True), 0)
        lumped = bin_.prescribed & (a >= lump_age)
        S, n = jnp.where(lumped, 1, S), jnp.where(lumped, rest * (a == lump_age), n)
        log_p = jnp.where(bin_.prescribed, 0, part_b) + jnp.where(bin_.elapsed < 0, 0, part_a)
        return (V, S, n, history, unit_age), log_p

    zero = jnp.zeros((len(N), a_max))
    start = (zero, zero + 1, zero, zero, jnp.zeros(len(data.population), int))
    return jax.lax.scan(step, start, (data.timeline, counts, data.spikes))[1].sum()


def value_and_grad(binned, memory=1.0):
    """A jitted ``(parameters, counts, past_rate) -> (log_joint, its gradients in the first two)``."""
    return jax.jit(jax.value_and_grad(lambda *values: log_joint(binned, memory, *values), argnums=(0, 1)))
