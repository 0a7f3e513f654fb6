"""Laplace's approximation, corrected by a few exact gradients: the posterior of a long recording.

Much data make the posterior nearly Gaussian, and each exact value costly. So the surrogate's draws are taken as they
come, once it predicts the gradient at points that it has not seen.
"""

import math

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.blocks import block_sums
from neulvm_ppl.inference.gradient.objective import local
from neulvm_ppl.inference.journal import Arrays, Journal
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.learning import Learner
from neulvm_ppl.inference.samplers.surrogate import predicted
from neulvm_ppl.inference.samplers.walkers import WALKERS
from neulvm_ppl.inference.scoring import trait_slopes

MOST_GRADIENT_ERROR = 0.3  # it could move a mean by as many standard deviations
_LEAST_ROUNDS, _MOST_ROUNDS = 2, 6


def _scores(learner: Learner, drawn: Arrays) -> np.ndarray:
    """The blocks' scores (draw, block), each by regression on the exact evaluations, so that they add up to the total.

    One block is a hundredth of the data, so its score is close to linear across the posterior.
    """
    problem, frame = learner.target.problem, learner.frame
    seen = {name: np.concatenate([part[name] for part in learner.seen]) for name in ("z", "noise", "scores")}
    usable = np.isfinite(seen["scores"]).all(1)
    by_trait = block_sums(problem, trait_slopes(problem, local(problem, frame.centre).values))
    of_traits = frame.passive[problem.dimension :]
    by_noise = of_traits.T @ by_trait[: len(of_traits)]  # a network without traits has none in its points

    def design(z: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(z)), z])

    known = seen["scores"] - seen["noise"] @ by_noise
    slopes = np.linalg.lstsq(design(seen["z"][usable]), known[usable], rcond=None)[0]
    scores = design(drawn["z"]) @ slopes + drawn["noise"] @ by_noise
    totals = drawn["lp"] - [local(problem, point).log_prior for point in drawn["points"]]
    return scores + (totals - scores.sum(1))[:, None] / scores.shape[1]


def sample_corrected(learner: Learner, journal: Journal, *, chains: int, draws: int, effort: float) -> Chains:
    count = learner.axes + 2  # two rounds then determine the regression of the scores twice over
    with journal.stage("Correcting Laplace", _LEAST_ROUNDS * count) as bar:
        for done in range(1, max(math.ceil(effort * _MOST_ROUNDS), _LEAST_ROUNDS) + 1):
            bar.total = max(bar.total, done * count)
            errors = learner.round(1.0, count, bar)
            if done >= _LEAST_ROUNDS and errors.gradient < MOST_GRADIENT_ERROR:
                break
    learner.walkers.follow(learner.surrogate, 1.0)
    drawn = learner.draw(chains * draws)
    heights = predicted(learner.surrogate, drawn["z"]).height
    drawn["lp"] = learner.level + heights - (drawn["noise"] ** 2).sum(1) / 2
    # Each walker's draws follow one another, so that R-hat and ESS show whether the walkers mix.
    order = np.argsort(np.arange(chains * draws) % WALKERS, kind="stable").reshape(chains, draws)
    log_evidence, error = learner.log_evidence()
    summary = {"log_evidence": log_evidence, "log_evidence_error": math.hypot(error, errors.height)}
    text = (
        f"the corrected Laplace approximation misses the posterior's shape (its gradient errs by {errors.gradient:.2f} "
        "nats per standard deviation); raise effort (--effort), or use method 'marginal', which is exact but slow"
    )
    failures = () if errors.gradient < MOST_GRADIENT_ERROR else (Note("not_gaussian", text),)
    summary["gradient_error"] = errors.gradient
    return Chains(drawn["points"][order], _scores(learner, drawn)[order], {"lp": drawn["lp"][order]}, summary, failures)
