"""A Poisson switching linear dynamical system, fitted by variational EM.

    z[t] ~ Categorical(transition[z[t-1]])
    x[t] ~ Normal(dynamics[z[t]] @ (x[t-1], 1), noise[z[t]])
    y[t] ~ Poisson(exp(loading @ x[t] + offset))

The posterior is q(z) q(x), each a Markov chain. Every round takes a natural-gradient step on the Gaussian q(x),
solves for q(z), the dynamics and the transitions, and takes Adam steps on the emissions.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from scipy.cluster.vq import kmeans

from inference.baselines.common import Fitted, spikes_and_shares
from inference.segments import DT
from neulvm_ppl.recording.measures import rebin, smooth
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.runtime.compiling import compiled

_START_SMOOTHING = 0.2  # s
_START_MEMORY = 1.0  # s that the latents, and the states, last at first
_PRIOR_BINS = 2.0  # the weight of the starting dynamics and transitions; it keeps an unused state defined
_DAMPING = 0.5
_EMISSION_STEPS = 3
_ADAM = optax.adam(0.01)


class Settings(NamedTuple):
    width: float = 0.04  # s per bin
    latents: int = 3
    tied: bool = False  # the neurons of a population share their loading and offset
    rounds: int = 100
    states: int = 3


class Model(NamedTuple):
    transition: Any  # (state, next state)
    dynamics: Any  # (state, latent, latent + 1)
    noise: Any  # (state, latent, latent)
    emission: Any  # loading and offset, (unit, latent + 1)


def _product(a: Array, b: Array) -> Array:
    # A library call for each tiny matrix costs more than the arithmetic.
    return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)


def _inverse(matrix: Array) -> Array:
    """Gauss-Jordan elimination of a tiny positive definite matrix."""
    size = len(matrix)
    both = jnp.concatenate([matrix, jnp.eye(size)], axis=1)
    for i in range(size):
        row = both[i] / both[i, i]
        both = jnp.where(jnp.arange(size)[:, None] == i, row, both - both[:, i, None] * row)
    return both[:, size:]


def gaussian_chain(diagonal: Array, below: Array, linear: Array) -> tuple[Array, Array, Array]:
    """Means, covariances and Cov(x[t], x[t+1]) under exp(linear.x - x.P.x / 2), for a block-tridiagonal P.

    ``below[t]`` is the block (t + 1, t), and is zero for the last t.
    """

    def eliminate(message: tuple[Array, Array], blocks: tuple[Array, ...]) -> tuple[Any, Any]:
        covariance = _inverse(blocks[0] + message[0])
        mean, gain = _product(covariance, blocks[2] + message[1]), -_product(covariance, blocks[1].T)
        return (_product(blocks[1], gain), -_product(blocks[1], mean)), (mean, covariance, gain)

    def substitute(later: tuple[Array, Array], own: tuple[Array, ...]) -> tuple[Any, Any]:
        cross = _product(own[2], later[1])
        moments = own[0] + _product(own[2], later[0]), own[1] + _product(cross, own[2].T)
        return moments, (*moments, cross)

    square, column = jnp.zeros_like(diagonal[0]), jnp.zeros_like(linear[0, :, None])
    _, conditionals = lax.scan(eliminate, (square, column), (diagonal, below, linear[..., None]))
    _, (mean, covariance, cross) = lax.scan(substitute, (column, square), conditionals, reverse=True)
    return mean[..., 0], covariance, cross


def _log_normaliser(log_density: Array, log_transition: Array) -> Array:
    """The forward algorithm. Its gradients are the states' probabilities and the expected transition counts."""
    transition = jnp.exp(log_transition)

    def step(belief: Array, density: Array) -> tuple[Array, Array]:
        joint = (belief[:, None] * transition).sum(0) * density
        return joint / joint.sum(), joint.sum()

    relative = jnp.exp(log_density - lax.stop_gradient(log_density.max(1, keepdims=True)))
    return jnp.log(lax.scan(step, jnp.full(len(transition), 1 / len(transition)), relative)[1]).sum()


def _expected_counts(emission: Array, mean: Array, covariance: Array) -> Array:
    loading, offset = emission[:, :-1], emission[:, -1]
    spread = covariance.reshape(len(mean), -1) @ _outer(loading).T
    return jnp.exp(jnp.minimum(mean @ loading.T + offset + spread / 2, 5.0))


def _outer(rows: Array) -> Array:
    return (rows[:, :, None] * rows[:, None]).reshape(len(rows), -1)


def _residual(dynamics: Array) -> Array:
    """For each state, the matrix that takes (x[t-1], 1, x[t]) to the noise of that step."""
    states, size, _ = dynamics.shape
    return jnp.concatenate([-dynamics, jnp.broadcast_to(jnp.eye(size), (states, size, size))], 2)


def _step_precision(model: Model) -> Array:
    """Each state's transition density as a quadratic form in (x[t-1], 1, x[t])."""
    residual = _residual(model.dynamics)
    return residual.mT @ jax.vmap(_inverse)(model.noise) @ residual


def _step_moments(mean: Array, covariance: Array, cross: Array) -> Array:
    """The second moments of (x[t-1], 1, x[t])."""
    size = mean.shape[1]
    first = jnp.concatenate([mean[:-1], jnp.ones((len(mean) - 1, 1)), mean[1:]], axis=1)
    central = jnp.block([[covariance[:-1], cross[:-1]], [cross[:-1].mT, covariance[1:]]])
    return first[:, :, None] * first[:, None] + jnp.insert(jnp.insert(central, size, 0, axis=1), size, 0, axis=2)


def _latent_posterior(model: Model, state: Array, sites: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    size = model.noise.shape[1]
    form = jnp.tensordot(state, _step_precision(model), 1)
    old, new = slice(size), slice(size + 1, None)
    as_old, as_new = jnp.pad(form, ((0, 1), (0, 0), (0, 0))), jnp.pad(form, ((1, 0), (0, 0), (0, 0)))
    diagonal = (sites[0] + as_old[:, old, old] + as_new[:, new, new]).at[0].add(jnp.eye(size))
    return gaussian_chain(diagonal, as_old[:, new, old], sites[1] - as_old[:, old, size] - as_new[:, new, size])


def _regress(moments: Array, weight: Array, start: Model) -> tuple[Array, Array]:
    """Each state's dynamics and noise, from its summed moments and a few imagined bins of the starting dynamics."""
    inputs = start.dynamics.shape[2]
    imagined = jnp.concatenate([jnp.broadcast_to(jnp.eye(inputs), (len(weight), inputs, inputs)), start.dynamics], 1)
    moments += _PRIOR_BINS * (imagined @ imagined.mT).at[:, inputs:, inputs:].add(start.noise)
    dynamics = moments[:, inputs:, :inputs] @ jax.vmap(_inverse)(moments[:, :inputs, :inputs])
    # As a quadratic form, the noise stays positive whatever rounding does to the dynamics.
    residual = _residual(dynamics)
    noise = residual @ moments @ residual.mT / (weight[:, None, None] + _PRIOR_BINS)
    return dynamics, (noise + noise.mT) / 2 + 1e-4 * jnp.eye(inputs - 1)


@compiled()
def _train(counts: Array, start: Model, path: Array, state: Array, sharing: Array, rounds: int) -> tuple[Any, ...]:
    """The model, and the posterior mean of the latents and of the expected counts."""
    size = path.shape[1]

    def sites_at(emission: Array, mean: Array, covariance: Array) -> tuple[Array, Array]:
        expected, loading = _expected_counts(emission, mean, covariance), emission[:, :-1]
        precision = (expected @ _outer(loading)).reshape(-1, size, size)
        return precision, (counts - expected + expected * (mean @ loading.T)) @ loading

    def loss(emission: Array, mean: Array, covariance: Array) -> Array:
        log_counts = mean @ emission[:, :-1].T + emission[:, -1]
        return (_expected_counts(emission, mean, covariance) - counts * log_counts).sum()

    def one_round(_: int, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        model, state, sites, optimiser, _, _ = carry
        mean, covariance, cross = _latent_posterior(model, state, sites)
        moments, transition = _step_moments(mean, covariance, cross), model.transition
        if len(transition) > 1:
            misfit = jnp.tensordot(moments, _step_precision(model), ((1, 2), (1, 2)))
            log_density = -(misfit + jnp.linalg.slogdet(model.noise)[1]) / 2
            state, moves = jax.grad(_log_normaliser, (0, 1))(log_density, jnp.log(transition))
            moves += _PRIOR_BINS * start.transition
            transition = moves / moves.sum(1, keepdims=True)
        dynamics, noise = _regress(jnp.tensordot(state.T, moments, 1), state.sum(0), start)

        def descend(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            update, optimiser = _ADAM.update(sharing @ jax.grad(loss)(carry[0], mean, covariance), carry[1])
            return carry[0] + update, optimiser

        emission, optimiser = lax.fori_loop(0, _EMISSION_STEPS, descend, (model.emission, optimiser))
        sites = optax.incremental_update(sites_at(emission, mean, covariance), sites, _DAMPING)
        return Model(transition, dynamics, noise, emission), state, sites, optimiser, mean, covariance

    certain = jnp.zeros((len(path), size, size))
    carry = (start, state, sites_at(start.emission, path, certain), _ADAM.init(start.emission), path, certain)
    model, *_, mean, covariance = lax.fori_loop(0, rounds, one_round, carry)
    return model, mean, _expected_counts(model.emission, mean, covariance)


def _start(counts: np.ndarray, settings: Settings) -> tuple[Model, np.ndarray, np.ndarray]:
    """Latents from the principal components of smoothed log counts, and states from their clusters."""
    size, states, keep = settings.latents, settings.states, np.exp(-settings.width / _START_MEMORY)
    log_counts = np.log(smooth(counts.T, _START_SMOOTHING, settings.width).T + settings.width)  # a floor of 1 Hz
    left, strength, right = np.linalg.svd(log_counts - log_counts.mean(0), full_matrices=False)
    path, scale = left[:, :size] * np.sqrt(len(counts)), strength[:size] / np.sqrt(len(counts))
    found = kmeans(path * scale, states, iter=3, seed=0)[0]
    centres = np.resize(found, (states, size)) / np.maximum(scale, 1e-6)  # k-means drops empty clusters
    state = np.eye(states)[(((path[:, None] - centres) * scale) ** 2).sum(-1).argmin(1)]
    # The states carry the slow changes, which leaves each one's latents a shorter memory.
    leak = keep ** (states**2)
    dynamics = np.concatenate([np.tile(leak * np.eye(size), (states, 1, 1)), (1 - leak) * centres[..., None]], axis=2)
    noise = np.tile((1 - keep**2) * np.eye(size), (states, 1, 1))
    emission = np.column_stack([right[:size].T * scale, log_counts.mean(0)])
    return Model(keep * np.eye(states) + (1 - keep) / states, dynamics, noise, emission), path, state[1:]


def _sample(model: Model, latent: np.ndarray, state: int, bins: int, seed: int) -> np.ndarray:
    """Log expected counts (time, unit) of a free run."""
    rng, roots = np.random.default_rng(seed), np.linalg.cholesky(model.noise)
    edges, path = np.cumsum(model.transition, axis=1)[:, :-1], []
    for chance, kick in zip(rng.random(bins), rng.standard_normal((bins, len(latent))), strict=True):
        state = int(np.searchsorted(edges[state], chance))
        # Fitted dynamics can be unstable.
        latent = np.clip(model.dynamics[state] @ np.append(latent, 1) + roots[state] @ kick, -100, 100)
        path.append(latent)
    return np.array(path) @ model.emission[:, :-1].T + model.emission[:, -1]


def _at_4_ms(series: np.ndarray, factor: int, bins: int) -> np.ndarray:
    centres = (np.arange(series.shape[1]) + 0.5) * factor
    return np.stack([np.interp(np.arange(bins) + 0.5, centres, row) for row in series])


def learn(counts: np.ndarray, settings: Settings) -> Model:
    """The model of counts (time, unit) in bins of ``settings.width``, with no unit tied to another."""
    trained = _train(counts, *_start(counts, settings), np.eye(counts.shape[1]), settings.rounds)
    return jax.tree.map(np.asarray, trained[0])


def fit(recording: Recording, settings: Settings) -> Fitted:
    """A population's activity is the mean expected rate of its recorded neurons."""
    spikes, shares = spikes_and_shares(recording)
    factor = round(settings.width / DT)
    counts = rebin(spikes.T, factor).T * factor
    sharing = (shares > 0).T @ shares if settings.tied else np.eye(counts.shape[1])
    start, path, state = _start(counts @ sharing, settings)
    model, mean, expected = jax.tree.map(np.asarray, _train(counts, start, path, state, sharing, settings.rounds))

    def simulate(seconds: float, seed: int) -> np.ndarray:
        log_counts = _sample(model, mean[0], state[0].argmax(), round(seconds / settings.width), seed)
        rates = np.exp(np.minimum(log_counts, np.log(factor))) / settings.width  # a spike per 4 ms at most
        return _at_4_ms(shares @ rates.T, factor, round(seconds / DT))

    activity = shares @ expected.T / settings.width
    return Fitted(_at_4_ms(activity, factor, len(spikes)), simulate, _at_4_ms(mean.T, factor, len(spikes)))


def estimate(recording: Recording, **settings: Any) -> np.ndarray:
    """The activity in Hz, (population, time) at 4 ms."""
    return fit(recording, Settings(**settings)).estimate
