"""The synapses' equations, written once: their kernels on a grid, and their short-term plasticity."""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from neulvm_ppl.models.grid import Grid
from neulvm_ppl.runtime.arrays import AnyArray, Numeric

_SERIES = np.array([(-1) ** n / math.factorial(n + 3) for n in reversed(range(12))])  # exact in float64 up to x = 0.5


class Kernels(NamedTuple):
    """How each source's spikes arrive. Arrays are (source, batch)."""

    decay: AnyArray  # the share of the charge that one step keeps
    taps: tuple[AnyArray | None, ...]  # what the counts at lags 1, 2, ... add to it; None where that is nothing
    same_bin: AnyArray  # the share of a spike's charge that acts within its own bin, where the grid says that any does


def _triple_integral(x: AnyArray, xp: ModuleType) -> AnyArray:
    """Of exp(-x), from 0. For small x the closed form would lose all its digits."""
    near = xp.minimum(x, 0.5)
    return xp.where(x < 0.5, near**3 * xp.polyval(xp.asarray(_SERIES), near), x**2 / 2 - x - xp.expm1(-x))


def _midpoint_kernels(steps: AnyArray, delay: AnyArray, grid: Grid, xp: ModuleType) -> Kernels:
    # The share of a bin's charge by which the mean over a bin exceeds the last one's, from lag 0. Spikes are uniform
    # in their bin, so this is a third difference of the kernel's triple integral.
    since = np.arange(-2, grid.lags + 3)[:, None, None] - delay
    kernel = steps**2 * xp.diff(_triple_integral(xp.maximum(since, 0) / steps, xp), 3, axis=0)
    # That blurs the activity by one bin more than the counts have done. A second difference takes this out again; it
    # leaves out the kernel's first value, so that nothing acts before its delay; without a jump, as that may be free.
    padded = xp.pad(kernel * xp.clip(4 * since[2:-1], 0, 1), ((1, 0), (0, 0), (0, 0)))
    kernel = kernel[:-1] - grid.bin_variance / 2 * xp.diff(padded, 2, axis=0)
    # A bin's own count is not known yet: the last one stands in, and the next step settles the difference.
    lag = np.arange(1, grid.lags + 1)[:, None, None]
    decay = xp.exp(-1 / steps)
    same_bin = kernel[0]
    later = kernel[1:] + kernel[0] * (2 * (lag == 1) - (lag == 2))
    taps = later - decay * xp.concatenate([0 * later[:1], later[:-1]])
    # Only the lags around a source's delay have a tap; the others hold rounding errors.
    acts = (lag - grid.shortest_delay > -1 + 1e-6) & (lag - grid.longest_delay < 3 + bool(grid.bin_variance) + 1e-6)
    acting = tuple(tap * mask if mask.any() else None for tap, mask in zip(taps, acts, strict=True))
    return Kernels(decay, acting, same_bin)


def _euler_kernels(steps: AnyArray, delay: AnyArray, grid: Grid, xp: ModuleType) -> Kernels:
    # A free delay is shared between the two nearest lags.
    decay = xp.exp(-1 / steps)
    lag = np.arange(grid.lags)[:, None, None]
    taps = (1 - decay) * xp.maximum(1 - xp.abs(lag - delay), 0)
    acts = (lag > grid.shortest_delay - 1) & (lag < grid.longest_delay + 1)
    return Kernels(decay, tuple(tap if mask.any() else None for tap, mask in zip(taps, acts, strict=True)), 0 * decay)


def kernels(tau_syn: Array, delay: Array, grid: Grid) -> Kernels:
    """Exponential kernels of unit area, for ``tau_syn`` and ``delay`` (source, batch) in seconds."""
    is_fixed = grid.shortest_delay == grid.longest_delay
    delay_steps = grid.shortest_delay if is_fixed.all() else jnp.where(is_fixed, grid.shortest_delay, delay / grid.dt)
    tau = tau_syn if grid.tau_syn is None else grid.tau_syn
    xp = np if is_fixed.all() and grid.tau_syn is not None else jnp
    return (_midpoint_kernels if grid.midpoint else _euler_kernels)(tau / grid.dt, delay_steps, grid, xp)


def synaptic_step(charge: Array, recent: Array | Sequence[Array], kernels: Kernels) -> Array:
    """That arriving in this step, from the last ``charge`` and the ``recent`` active fractions at lags 1, 2, ..."""
    return kernels.decay * charge + sum(tap * recent[lag] for lag, tap in enumerate(kernels.taps) if tap is not None)


def slow_step(slow_charge: Array, charge: Array, decay: Array, prescribed: AnyArray | bool) -> Array:
    """The ``charge`` once it has also passed the slow synapses. A ``prescribed`` past has always been as it is."""
    return charge + jnp.where(prescribed, 0, decay * (slow_charge - charge))


def with_slow_part(charge: Array, slow_charge: Array | None, slow: Array | None) -> Array:
    """What the weights multiply, if the share ``slow`` (target, source, batch) of each takes the slow synapses."""
    return charge if slow is None or slow_charge is None else charge + slow * (slow_charge - charge)


class Resources(NamedTuple):
    """How far Tsodyks and Markram's synapses are from rest, (target, source, batch)."""

    used: Array  # 1 - x, where x is the share of their resources that is available
    raised: Array  # u - release, where u is the share of those that the next spike uses


class Plasticity(NamedTuple):
    """The constants of those synapses, (target, source, batch)."""

    release: Array
    decay: Resources  # the share of each that one step keeps


def plasticity(release: Array, tau_depression: Array, tau_facilitation: Array, grid: Grid) -> Plasticity:
    """The constants on a grid, from the share ``release``, and ``tau_depression`` and ``tau_facilitation`` in s."""
    kept = (jnp.exp(-grid.dt / jnp.maximum(tau, 1e-3 * grid.dt)) for tau in (tau_depression, tau_facilitation))
    return Plasticity(release, Resources(*kept))


def efficacy(state: Resources, constants: Plasticity) -> Array:
    """What multiplies the weights: 1 at rest."""
    return (1 - state.used) * (1 + state.raised / constants.release)


def after_spike(state: Resources, spiked: Numeric, constants: Plasticity) -> Resources:
    """``spiked`` is 1 or 0, or the chance of a spike."""
    u = constants.release + state.raised
    return Resources(state.used + spiked * u * (1 - state.used), state.raised + spiked * constants.release * (1 - u))


def after_rest(state: Resources, constants: Plasticity, steps: int = 1) -> Resources:
    return Resources(*(part * decay**steps for part, decay in zip(state, constants.decay, strict=True)))


def resources_step(state: Resources, spiked: Numeric, constants: Plasticity) -> Resources:
    """The ``state`` one step on, in which the source ``spiked`` with this chance."""
    return after_rest(after_spike(state, spiked, constants), constants)


def amid_spikes(earlier: Resources, constants: Plasticity) -> Resources:
    """What a spike meets on average in a steady train with independent intervals.

    ``earlier`` is the number of spikes before it, each discounted as that field decays.
    """
    facilitation = constants.release * earlier.raised
    raised = (1 - constants.release) * facilitation / (1 + facilitation)
    depression = (constants.release + raised) * earlier.used
    return Resources(depression / (1 + depression), raised)


def amid_poisson_spikes(fraction: Array, constants: Plasticity) -> Resources:
    """`amid_spikes` for a neuron that fires with the same chance, ``fraction``, in every step."""
    return amid_spikes(Resources(*(fraction * decay / (1 - decay) for decay in constants.decay)), constants)
