"""Laplace's approximation, corrected by a few exact gradients: the posterior of a long recording.

Much data make the posterior nearly Gaussian, and each exact value costly. So the transport's draws are taken as they
come, once it predicts the gradient at points that it has not seen.
"""

import math
from functools import partial, reduce
from itertools import repeat

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.blocks import block_sums
from neulvm_ppl.inference.geometry.expansion import expand
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.importance import evidence, log_weights_of
from neulvm_ppl.inference.samplers.target import Draws, Target
from neulvm_ppl.inference.samplers.training import joined, rounds
from neulvm_ppl.inference.samplers.transport import Proposal, predicted
from neulvm_ppl.likelihood import derivatives

MOST_GRADIENT_ERROR = 0.3  # it could move a mean by as many standard deviations
LEAST_ROUNDS = 2
_MOST_ROUNDS = 6


def round_size(target: Target) -> int:
    return target.axes + 2  # two rounds then determine the regression of the scores twice over


def _scores_by_noise(target: Target) -> np.ndarray:
    """The derivatives (noise, block) of the blocks' scores by the passive noise, which moves only traits."""
    density = target.density
    problem = target.density.problem
    here = expand(problem, target.whitening.centre)
    ask = partial(derivatives.trait_scores, network=problem.network, values=here.values)
    by_bin = np.concatenate(density.run([partial(ask, window) for window in density.windows]))
    by_trait = block_sums(problem, by_bin.T)[: len(here.by_traits)] * here.by_traits[:, None]
    return target.whitening.root.transposed_times(np.pad(by_trait, ((problem.dimension, 0), (0, 0))))


def _scores(target: Target, seen: Draws, drawn: Draws, log_posterior: np.ndarray) -> np.ndarray:
    """The blocks' scores (draw, block), each by regression on exact evaluations, so that they add up to the total.

    One block is a hundredth of the data, so its score is close to linear across the posterior.
    """
    by_noise = _scores_by_noise(target)
    exact = target.score(seen.points)
    known = exact.scores - seen.noise @ by_noise
    usable = np.isfinite(known).all(1)

    def design(z: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(z)), z])

    slopes = np.linalg.lstsq(design(seen.z[usable]), known[usable], rcond=None)[0]
    scores = design(drawn.z) @ slopes + drawn.noise @ by_noise
    totals = log_posterior - target.density.problem.values_at(drawn.points)[1] - np.median(exact.tie[usable])
    return scores + (totals - scores.sum(1))[:, None] / scores.shape[1]


def sample_corrected(target: Target, shape: tuple[int, int], effort: float, rng: np.random.Generator) -> Chains:
    done = []
    count = round_size(target)
    for last in rounds(target, count, repeat(1.0, max(math.ceil(effort * _MOST_ROUNDS), LEAST_ROUNDS)), rng):
        done.append(last)
        if len(done) >= LEAST_ROUNDS and last.gradient_error < MOST_GRADIENT_ERROR:
            break
    drawn = target.draws(Proposal(last.transport).draw(math.prod(shape), rng), rng)
    log_posterior = target.level + predicted(last.transport, drawn.z).height - (drawn.noise**2).sum(1) / 2
    scores = _scores(target, reduce(joined, [one.draws for one in done]), drawn, log_posterior)

    log_weights = log_weights_of(last.training.z, last.training.height, [(one.proposal, count) for one in done])
    summary = evidence(target, log_weights) | {"gradient_error": last.gradient_error, "evaluations": len(log_weights)}
    text = (
        f"the corrected Laplace approximation misses the posterior's shape (its gradient errs by "
        f"{last.gradient_error:.2f} nats per standard deviation); raise effort (--effort), or use method 'marginal', "
        "which is exact but slow"
    )
    failures = () if last.gradient_error < MOST_GRADIENT_ERROR else (Note("not_gaussian", text),)
    points, scores = (x.reshape(*shape, -1) for x in (drawn.points, scores))
    return Chains(points, scores, {"lp": log_posterior.reshape(shape)}, summary, last.transport, failures)
