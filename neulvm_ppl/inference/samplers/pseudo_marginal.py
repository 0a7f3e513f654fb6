"""The posterior over the parameters alone: a surrogate proposes, and the particle filter decides.

Metropolis-Hastings on an unbiased estimate of the likelihood has the exact posterior as its limit, whatever
the surrogate's errors. The proposals do not depend on the chains, so they also give the evidence.
"""

import contextlib
import math
from typing import Any, NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from scipy.special import logsumexp
from scipy.stats import median_abs_deviation

from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.journal import Arrays
from neulvm_ppl.inference.laplace import laplace_points
from neulvm_ppl.inference.particle.likelihood import IMPOSSIBLE, Likelihood
from neulvm_ppl.inference.predictive import evenly
from neulvm_ppl.inference.samplers import surrogate as su

MOST_PARTICLES = 512
TOLERABLE_VARIANCE = 3.0  # of the log likelihood; beyond it chains stick
_WANTED_VARIANCE = 1.4
_HOPELESS = 60.0  # a variance of the errors that even the most particles would not bring down
_POWERS = (0.5, 0.5, 0.6, 0.7, 0.7, 0.8)  # flattened at first, so that the surrogate learns the posterior's rim
_POWER = 0.9  # proposals stay a little wider than the posterior
_MOST_EXTRA_ROUNDS = 5
_WARMUP = 16  # proposals that choose each chain's start
_PROPOSALS_PER_EFFECTIVE = 50  # the budget


class Chains(NamedTuple):
    points: np.ndarray  # (chain, draw, coordinate)
    standard_offset: np.ndarray  # (chain, draw, unit)
    stats: Arrays  # each (chain, draw)
    summary: dict[str, float]


def _near(likelihood: Likelihood, peak: Mode) -> np.ndarray:
    """Draws from Laplace's approximation, drawn in until half of them are within reach of the peak's height."""
    likelihood.warm_up(np.tile(peak.point, (16, 1)))
    spread = laplace_points(peak, likelihood.rng, su.WALKERS)[0] - peak.point
    for scale in 0.5 ** np.arange(8):
        found = likelihood(peak.point + scale * np.vstack([0 * spread[:1], spread[:31]]))
        top, *others = found["log_likelihood"] + found["log_prior"]
        if np.median(others) > top - 10 - len(peak.point):
            break
    return peak.point + scale * spread


class _Proposer:
    """The surrogate, its walkers, and every evaluation that it has learnt from."""

    def __init__(self, likelihood: Likelihood, peak: Mode) -> None:
        self.likelihood, self.rng = likelihood, likelihood.rng
        self.points = _near(likelihood, peak)
        found = likelihood(self.points, learn=0.3)
        self.scores = found["log_likelihood"] + found["log_prior"]
        root = np.linalg.cholesky(np.atleast_2d(np.cov(self.points.T)))
        self.surrogate = su.new_surrogate(self.rng, peak.point, root, self.scores.max())
        best = self.points[np.argsort(-self.scores)[: su.WALKERS // 2]]
        self.walkers = su.Walkers(np.resize(best, self.points.shape))

    def update(self, power: float) -> None:
        self.surrogate = su.train(self.surrogate, self.points, self.scores, self.rng.integers(2**31))
        self.walkers.settle(self.surrogate, power, self.rng)

    def learn(self, power: float, count: int, bar: Any) -> float:
        """One round. Returns the variance of the surrogate's errors on its new points, noise included."""
        self.update(power)
        points = self.walkers.points[:count]
        found = self.likelihood(points, learn=0.2, bar=bar)
        scores = found["log_likelihood"] + found["log_prior"]
        self.points, self.scores = np.vstack([self.points, points]), np.append(self.scores, scores)
        return median_abs_deviation(scores - su.heights(self.surrogate, points), scale="normal") ** 2

    def propose(self) -> np.ndarray:
        self.walkers.move(self.surrogate, _POWER, self.rng, 30)
        return self.walkers.points


def _noise_variance(likelihood: Likelihood, points: np.ndarray) -> float:
    """The mean, not the median: chains stick in the noisiest part of the posterior, near criticality."""
    pairs = likelihood(np.repeat(points, 2, axis=0))["log_likelihood"].reshape(-1, 2)
    variances = pairs.var(1, ddof=1)
    # A few proposals fall off a cliff, where the noise is huge but harmless.
    return float(np.minimum(variances, 8 + 6 * np.median(variances)).mean())


def _metropolis(log_weights: np.ndarray, randomness: np.ndarray, chains: int) -> np.ndarray:
    """The proposal that each chain holds after each step, (chain, step)."""
    offered = np.arange(len(log_weights) // chains * chains).reshape(-1, chains)
    gumbel = -np.log(-np.log(randomness[offered[:_WARMUP]]))
    held = [offered[np.argmax(log_weights[offered[:_WARMUP]] + gumbel, axis=0), np.arange(chains)]]
    for new in offered[_WARMUP:]:
        held.append(np.where(np.log(randomness[new]) < log_weights[new] - log_weights[held[-1]], new, held[-1]))
    return np.array(held[1:]).T


def _mixed(values: np.ndarray, ess: int) -> bool:
    """``values`` is (parameter, chain, draw)."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return bool(array_stats.ess(values).min() >= ess and array_stats.rhat(values).max() < 1 + 4.5 / ess)


def _trained(likelihood: Likelihood, peak: Mode, particles: int | None, effort: float) -> tuple[_Proposer, float, bool]:
    """A proposer, the variance of the log likelihood at the chosen particles, and whether chains can mix at all."""
    size, proposer = int(np.clip(effort * 20 * len(peak.point), 48, su.WALKERS)), _Proposer(likelihood, peak)
    with likelihood.journal.stage("Learning the posterior", size * (len(_POWERS) + 2)) as bar:
        likelihood.choose_look_ahead(peak.point, 12)
        for power in _POWERS:
            error = proposer.learn(power, size, bar)
        variance = _noise_variance(likelihood, proposer.walkers.points[:48])
        for _ in range(_MOST_EXTRA_ROUNDS):
            if error < 1.3 * variance + 0.5:
                break
            bar.total += size
            error = proposer.learn(_POWER, size, bar)
        # The variance falls as 1 / particles. Powers of two keep the compilations few.
        wanted = 2 ** max(round(math.log2(likelihood.particles * variance / _WANTED_VARIANCE + 1e-9)), 0)
        hopeless = error > _HOPELESS and not particles
        most = likelihood.particles if hopeless else MOST_PARTICLES
        likelihood.particles = particles or int(np.clip(wanted, likelihood.particles, most))
        proposer.learn(_POWER, size, bar)
        variance = _noise_variance(likelihood, proposer.walkers.points[:48])
        proposer.update(_POWER)
    return proposer, variance, not hopeless and variance <= 3 * TOLERABLE_VARIANCE


def sample_particle(
    likelihood: Likelihood,
    peak: Mode,
    values_at: Any,
    *,
    chains: int,
    draws: int,
    ess: int,
    particles: int | None,
    effort: float,
) -> Chains:
    """Run until each parameter has ``ess`` effective draws; ``values_at`` maps points to sites."""
    (proposer, variance, can_mix), rng = _trained(likelihood, peak, particles, effort), likelihood.rng
    least = 2 * _WARMUP * chains
    budget, parts = max(_PROPOSALS_PER_EFFECTIVE * ess * can_mix, least + su.WALKERS), []
    with likelihood.journal.stage("Sampling", budget) as bar:
        while True:
            points = proposer.propose()
            new = likelihood(points, bar=bar) | {"points": points, "randomness": rng.random(len(points))}
            parts.append(new | {"proposal": _POWER * su.heights(proposer.surrogate, points)})
            found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
            log_posterior, budget = found["log_likelihood"] + found["log_prior"], budget - len(points)
            # Should a poor surrogate offer a chain nothing possible, it waits at the peak and fails its checks.
            possible = (log_posterior > IMPOSSIBLE) & np.isfinite(found["proposal"])
            log_weights = np.where(possible, log_posterior - found["proposal"], IMPOSSIBLE)
            found["points"][~possible] = peak.point
            if len(log_weights) < least:
                continue
            held = _metropolis(log_weights, found["randomness"], chains)
            kept = evenly(held.T, draws).T
            if budget <= 0 or _mixed(np.stack(list(values_at(found["points"][kept]).values())), ess):
                break

    log_volume, volume_error = su.log_normaliser(proposer.surrogate, _POWER, proposer.propose, rng.integers(2**31))
    log_mean = logsumexp(log_weights) - math.log(len(log_weights))
    relative = np.exp(log_weights - log_mean)
    offsets = np.zeros((len(log_weights), len(likelihood.standard_offset)))
    if "standard_offset" in found:
        offsets = rng.normal(found["standard_offset"], found["offset_error"])
    acceptance = (np.diff(held) != 0).mean(1, keepdims=True)
    summary = {
        "log_evidence": log_mean + log_volume,
        "log_evidence_error": math.hypot(relative.std() / math.sqrt(len(relative)), volume_error),
        "pareto_k": pareto_k(log_weights),
        "particles": likelihood.particles,
        "log_likelihood_variance": variance,
        "evaluations": likelihood.evaluations,
    }
    stats = {"lp": log_posterior[kept], "acceptance_rate": np.broadcast_to(acceptance, kept.shape)}
    return Chains(found["points"][kept], offsets[kept], stats, summary)


def pareto_k(log_weights: np.ndarray) -> float:
    """The tail index of importance weights: above 0.7 a few draws decide everything."""
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):  # weights that are all alike have no tail
        # ArviZ takes the log likelihoods of leave-one-out, whose negatives are the log weights.
        return float(np.nan_to_num(array_stats.psislw(log_weights.max() - log_weights)[1], nan=np.inf))
    return math.inf
