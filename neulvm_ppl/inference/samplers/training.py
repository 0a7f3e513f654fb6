"""A transport is trained in rounds: it proposes points, is tested on their values, and is fitted to them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from neulvm_ppl.inference.samplers.target import Draws, Target
from neulvm_ppl.inference.samplers.transport import Proposal, TrainingSet, Transport, fitted, identity, predicted

_POINTS_PER_AXIS = {True: 3, False: 20}  # in a round, with and without gradients
_FIRST_SCALE = 0.8  # of the noise
_SCALE = 1.15  # above 1, to show the transport the posterior's rim
_TOLERANCE = 0.15  # nats of error for each round done: a rough likelihood leaves some that no round removes
USUAL_ROUNDS = 4
_MOST_ROUNDS = 12


class Round(NamedTuple):
    proposal: Proposal
    draws: Draws
    training: TrainingSet  # that of all rounds so far
    transport: Transport  # after them
    # The errors of the transport before them. Both are robust to a few points beyond a cliff.
    height_error: float  # nats
    gradient_error: float  # nats per standard deviation of Laplace's approximation


def joined[T: (TrainingSet, Draws)](first: T, second: T) -> T:
    return type(first)(*map(np.concatenate, zip(first, second, strict=True)))


def rounds(target: Target, count: int, scales: Iterator[float], rng: np.random.Generator) -> Iterator[Round]:
    """One round of ``count`` points for each of the ``scales``."""
    transport = identity(target.axes)
    seen = None
    for scale in scales:
        proposal = Proposal(transport, scale=scale)
        draws = target.draws(proposal.draw(count, rng), rng)
        new = target.training_set(draws)
        expected = predicted(transport, draws.z)
        seen = new if seen is None else joined(seen, new)
        transport = fitted(transport, seen)
        slopes = np.nan_to_num(((new.gradient - expected.gradient) ** 2).mean(1), nan=np.inf)
        scatter = median_abs_deviation(new.height - expected.height, scale="normal")
        yield Round(proposal, draws, seen, transport, float(scatter), math.sqrt(np.median(slopes)))


def round_size(target: Target, effort: float) -> int:
    return int(np.clip(effort * target.axes * _POINTS_PER_AXIS[not target.density.filter.particles], 16, 256))


def train(target: Target, effort: float, variance: float, rng: np.random.Generator) -> Round:
    """Rounds from the mode outwards, until the transport predicts the rim. ``variance`` is that of a noisy height."""
    scales = iter([_FIRST_SCALE, 1.0, *[_SCALE] * (math.ceil(effort * _MOST_ROUNDS) - 2)])
    for done, last in enumerate(rounds(target, round_size(target, effort), scales, rng), 1):
        if done >= USUAL_ROUNDS and last.height_error**2 < variance + (done * _TOLERANCE) ** 2:
            break
    return last
