"""What a filter can be asked of one window, and the two filters that answer.

Arguments and answers are NumPy arrays, so a question can be put on any worker. Answers cover the window's own bins.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.likelihood import chances, gaussian, level, smoother
from neulvm_ppl.likelihood import particles as pf
from neulvm_ppl.likelihood.stretches import by_bin, in_stretches
from neulvm_ppl.likelihood.windows import Window, beginning, counted, unwatched, windows_of
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.state_space import Bin, StateSpace, Values, bins_of, trait_design
from neulvm_ppl.network.schema import Network
from neulvm_ppl.runtime.compiling import compiled

USUAL_PARTICLES = 128
_SMOOTHING_LAG = 0.8  # s of later spikes that inform the particles' smoothed estimates


class Activity(NamedTuple):
    """The share of each population that fires."""

    log_likelihood: float
    mean: np.ndarray  # (bin, population)
    paths: np.ndarray  # draws, (path, bin, population)


class Scores(NamedTuple):
    """What some spikes add to the log posterior."""

    by_bin: np.ndarray  # the log probability of each bin's spikes given the earlier ones, in float64
    tie: np.ndarray  # see `level`


class FreeRun(NamedTuple):
    """The share of each population that fires in a bin."""

    by_particle: np.ndarray  # (stretch of the whole window, population, particle)
    mean: np.ndarray  # (bin, population)


class Filter(Protocol):
    """The probability of the spikes with the counts summed out. Only random draws depend on a ``seed``."""

    @property
    def name(self) -> str: ...

    @property
    def particles(self) -> int:
        """0 for a filter whose likelihood has no noise. Otherwise one run gives only one independent path."""

    def windows(self, data: Observations, network: Network) -> list[Window]:
        """The pieces in which it takes a recording."""

    def scores(self, window: Window, network: Network, values: Values, seed: int) -> Scores: ...

    def activity(self, window: Window, network: Network, values: Values, seed: int, paths: int) -> Activity:
        """Given all spikes."""

    def activity_so_far(self, window: Window, network: Network, values: Values, seed: int, paths: int) -> Activity:
        """In each bin, given the spikes up to that bin."""

    def chances(self, window: Window, network: Network, values: Values, seed: int, hidden: np.ndarray) -> np.ndarray:
        """The probability of a spike, (bin, unit).

        If no unit is ``hidden``, each is given all earlier spikes. Otherwise only the hidden units' columns are
        predictions, from the other units' past and future.
        """


class Filtered(NamedTuple):
    """All that one pass of the Gaussian filter leaves."""

    trace: gaussian.Trace
    scores: np.ndarray  # (bin,)
    design: np.ndarray  # the log hazards' derivatives by the traits, (bin, row, unit)
    scored: np.ndarray  # bool, (bin, unit)
    counts: np.ndarray  # see `level.spike_counts`


def _bin_scores(trace: gaussian.Trace, bins: Bin) -> Array:
    """Each bin's part of its stretch's log likelihood: what its spikes score alone, and a share of the rest.

    Models with other pasts cut their stretches elsewhere, so only bins can be compared.
    """
    spiked, scored = in_stretches((bins.spiked, bins.scored), gaussian.STRETCH)
    alone = (scored * eq.spike_log_probability(trace.expected.log_hazard.reshape(spiked.shape), spiked)).sum(-1)
    watched = scored.sum(-1)
    rest = (trace.log_likelihood - alone.sum(1)) / jnp.maximum(watched.sum(1), 1)
    return (alone + rest[:, None] * watched).ravel()


@compiled("network", stored=True)
def _gaussian_pass(values: Values, data: Observations, network: Network) -> list[Array]:
    """The leaves of `Filtered`, since a stored program returns only plain containers."""
    bins = bins_of(data, network)
    trace = gaussian.run_filter(StateSpace.of(network, values, data.population), bins)
    design = trait_design(bins, by_bin(trace.features, len(bins.age)))
    counts = level.spike_counts(trace, bins, data.population)
    return jax.tree.leaves((trace, _bin_scores(trace, bins), design, bins.scored, counts))


def filtered(window: Window, network: Network, values: Values) -> Filtered:
    """One pass of the Gaussian filter over a ``window``."""
    *leaves, scores, design, scored, counts = _gaussian_pass(values, window.data, network)
    return Filtered(gaussian.Trace.from_leaves(*leaves), scores, design, scored, counts)


@compiled("network", stored=True)
def _gaussian_so_far(values: Values, data: Observations, network: Network) -> tuple[Array, ...]:
    bins = bins_of(data, network)
    member = gaussian.members(data.population, len(network.names))
    trace = gaussian.run_filter(StateSpace.of(network, values, data.population), bins)
    each_bin = smoother.bin_by_bin(trace, bins, member, inclusive=True)
    return _bin_scores(trace, bins), *smoother.filtered_activity(trace, each_bin)


@compiled("network", stored=True)
def _gaussian_chances(values: Values, data: Observations, hidden: Array, network: Network) -> Array:
    bins = bins_of(data, network, hidden)
    member = gaussian.members(data.population, len(network.names))
    trace = gaussian.run_filter(StateSpace.of(network, values, data.population), bins)
    return lax.cond(
        hidden.any(),
        lambda: chances.gaussian_hindsight(trace, smoother.smoothed(trace)),
        lambda: chances.gaussian_forecast(trace, smoother.bin_by_bin(trace, bins, member, inclusive=False)),
    )


@dataclass(frozen=True)
class GaussianFilter:
    """A `Filter` that is deterministic, and has `derivatives`."""

    name = "gaussian"
    particles = 0

    def windows(self, data: Observations, network: Network) -> list[Window]:
        return windows_of(data, network)

    def scores(self, window: Window, network: Network, values: Values, seed: int = 0) -> Scores:
        found = filtered(window, network, values)
        return Scores(found.scores[window.own].astype(float), level.log_tie(found.counts, counted(window.own), network))

    def activity(self, window: Window, network: Network, values: Values, seed: int, paths: int) -> Activity:
        found = filtered(window, network, values)
        drawn = smoother.activity_paths(found.trace, paths, np.random.default_rng(seed))[window.own]
        return Activity(found.scores[window.own].sum(dtype=float), drawn[:, 0], drawn[:, 1:].swapaxes(0, 1))

    def activity_so_far(self, window: Window, network: Network, values: Values, seed: int, paths: int) -> Activity:
        scores, *moments = _gaussian_so_far(values, window.data, network)
        mean, variance = (by_bin(x, len(scores))[window.own] for x in moments)
        noise = np.random.default_rng(seed).standard_normal((paths, *mean.shape), np.float32)
        return Activity(scores[window.own].sum(dtype=float), mean, mean + np.sqrt(variance) * noise)

    def chances(self, window: Window, network: Network, values: Values, seed: int, hidden: np.ndarray) -> np.ndarray:
        return by_bin(_gaussian_chances(values, window.data, hidden, network), window.own.stop)[window.own]


def _lag(network: Network) -> int:
    """In stretches of the particle filter."""
    return min(round(_SMOOTHING_LAG / (pf.STRETCH * network.dt)), 50)


@compiled("network", "particles", stored=True)
def _particle_scores(
    seed: np.uint32,
    values: Values,
    data: Observations,
    steering: pf.Steering,
    counted_in: bool,
    network: Network,
    particles: int,
) -> tuple[Array, Array, Array]:
    space = StateSpace.of(network, values, data.population, counted_in=counted_in)
    trace = pf.run_filter(jax.random.key(seed), space, bins_of(data, network), steering, particles)
    return by_bin(trace.log_likelihood, len(data.spikes)), trace.rate, by_bin(trace.course, len(data.spikes))


@compiled("network", "particles", "paths", stored=True)
def _particle_activity(
    seed: np.uint32,
    values: Values,
    data: Observations,
    steering: pf.Steering,
    network: Network,
    particles: int,
    paths: int,
) -> dict[str, Array]:
    key, path_key = jax.random.split(jax.random.key(seed))
    space = StateSpace.of(network, values, data.population)
    keep = ("activity", "log_weights")
    trace = pf.run_filter(key, space, bins_of(data, network), steering, particles, keep)
    activity, log_weights = (trace.kept[name] for name in keep)
    picked = jax.random.categorical(path_key, log_weights[:, :, None], shape=(*log_weights.shape[:2], paths))
    by_stretch = {
        "scores": trace.log_likelihood,
        "mean": (activity * pf.lagged_weights(trace, _lag(network))[:, None, None]).sum(-1),
        "paths": jax.vmap(pf.traced_path, (0, None), -1)(jax.random.split(path_key, paths), trace),
        "mean so far": (activity * jax.nn.softmax(log_weights)[:, :, None]).sum(-1),
        "paths so far": jnp.take_along_axis(activity, picked[:, :, None], axis=-1),
    }
    return {name: by_bin(value, len(data.spikes)) for name, value in by_stretch.items()}


@compiled("network", "particles", stored=True)
def _particle_chances(
    seed: np.uint32, values: Values, data: Observations, hidden: Array, network: Network, particles: int
) -> Array:
    space = StateSpace.of(network, values, data.population)
    bins = bins_of(data, network, hidden)
    steering = pf.no_steering(data, network)
    keep = ("log_hazard", "log_weights")
    trace = pf.run_filter(jax.random.key(seed), space, bins, steering, particles, keep)
    return lax.cond(
        hidden.any(),
        lambda: chances.particle_hindsight(trace, _lag(network)),
        lambda: chances.particle_forecast(trace),
    )


@dataclass(frozen=True)
class ParticleFilter:
    """A `Filter` whose belief may have any shape. The exponential of its log likelihood is unbiased."""

    particles: int = USUAL_PARTICLES
    steering: pf.Steering | None = None  # for its one window
    name = "particle"

    def windows(self, data: Observations, network: Network) -> list[Window]:
        """One, since a belief with several modes would not find the right one again within a lead-in."""
        return [beginning(data, network, len(data.spikes))]

    def steered(self, window: Window, network: Network, values: Values, look_ahead: float) -> "ParticleFilter":
        """With its noise led to where the Gaussian filter expects it, at these ``values``."""
        trace = filtered(window, network, values).trace
        per_stretch = pf.STRETCH // gaussian.STRETCH
        count = math.ceil(window.own.stop / pf.STRETCH)
        shift = np.zeros((2, count * per_stretch, gaussian.STRETCH, network.noise_size), np.float32)
        for ahead, part in np.ndindex(2, per_stretch):
            noise = smoother.noise_given_later(trace, (1 + ahead) * per_stretch - 1 - part, network.noise_size)
            shift[ahead, part : len(noise) : per_stretch] = noise[part::per_stretch]
        shift = shift.reshape(2, count, pf.STRETCH, -1).swapaxes(0, 1)
        return replace(self, steering=pf.Steering(np.float32(look_ahead), shift))

    def _arguments(
        self, window: Window, network: Network, values: Values, seed: int
    ) -> tuple[np.uint32, Values, Observations, pf.Steering]:
        return np.uint32(seed), values, window.data, self.steering or pf.no_steering(window.data, network)

    def scores(self, window: Window, network: Network, values: Values, seed: int) -> Scores:
        """The tie is a part of the prior, so it is the Gaussian filter's here too."""
        scores, *_ = _particle_scores(*self._arguments(window, network, values, seed), True, network, self.particles)
        is_tied = level.tied_populations(network).any()
        tie = GaussianFilter().scores(window, network, values).tie if is_tied else np.zeros(())
        return Scores(scores[window.own].astype(float), tie)

    def free_run(self, window: Window, network: Network, values: Values, seed: int) -> FreeRun:
        """Through the stimuli of a ``window``, without its spikes. A Gaussian would grow too wide to follow that."""
        arguments = self._arguments(unwatched(window), network, values, seed)
        _, by_particle, mean = _particle_scores(*arguments, False, network, self.particles)
        return FreeRun(by_particle, mean[window.own])

    def _activity(self, window: Window, network: Network, values: Values, seed: int, paths: int, when: str) -> Activity:
        found = _particle_activity(*self._arguments(window, network, values, seed), network, self.particles, paths)
        scores, mean, drawn = (found[name][window.own] for name in ("scores", f"mean{when}", f"paths{when}"))
        return Activity(scores.sum(dtype=float), mean, np.moveaxis(drawn, -1, 0))

    def activity(self, window: Window, network: Network, values: Values, seed: int, paths: int) -> Activity:
        return self._activity(window, network, values, seed, paths, "")

    def activity_so_far(self, window: Window, network: Network, values: Values, seed: int, paths: int) -> Activity:
        return self._activity(window, network, values, seed, paths, " so far")

    def chances(self, window: Window, network: Network, values: Values, seed: int, hidden: np.ndarray) -> np.ndarray:
        found = _particle_chances(np.uint32(seed), values, window.data, hidden, network, self.particles)
        return by_bin(found, window.own.stop)[window.own]
