"""A surrogate learns the posterior in rounds: it proposes points, is tested on their values, and trains on them."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.frame import frame_at
from neulvm_ppl.inference.journal import Arrays, Journal
from neulvm_ppl.inference.samplers import surrogate as su
from neulvm_ppl.inference.samplers.targets import Target
from neulvm_ppl.inference.samplers.walkers import WALKERS, Walkers

FLATTEST = 0.7  # a power below 1 shows the surrogate the posterior's rim
_SHARPEST = 8 * FLATTEST
_LOST, _UNSURE = 5.0, 2.0  # nats of error at which the next round draws in, or stays where it is
_LEARNT = 0.3  # nats of error for each round done: a rough likelihood leaves some that no round removes
_POINTS_PER_AXIS = {True: 3, False: 20}  # in a round, with and without gradients
_USUAL_ROUNDS, _MOST_ROUNDS = 4, 12


class Errors(NamedTuple):
    """Of a surrogate, on points that it has not seen. Both are robust to a few points beyond a cliff."""

    height: float  # nats
    gradient: float  # nats per standard deviation of Laplace's approximation


class Learner:
    """The surrogate, its walkers, and every evaluation that it has learnt from."""

    def __init__(self, target: Target, mode: Mode, rng: np.random.Generator) -> None:
        self.target, self.rng, self.frame = target, rng, frame_at(target.problem, mode)
        self.surrogate = su.untrained(target.problem, mode, self.frame, rng)
        self.walkers = Walkers(self.surrogate, rng)
        target.prepare(np.tile(self.frame.centre, (16, 1)))
        self.level = target(self.frame.centre[None])["log_posterior"].item()  # what a height of 0 stands for
        self.seen: list[Arrays] = []

    @property
    def axes(self) -> int:
        return self.frame.active.shape[1]

    def draw(self, count: int) -> Arrays:
        """From the walkers: positions ``z``, the passive ``noise``, and the ``points`` that they make."""
        z, noise = self.walkers.draw(count), self.rng.standard_normal((count, self.frame.passive.shape[1]))
        return {"z": z, "noise": noise, "points": self.frame.points(z, noise)}

    def evaluate(self, count: int, bar: Any, *, learning: bool = False) -> Arrays:
        """A `draw`, what the target says of it, and that as a ``height`` and a ``gradient`` for the surrogate."""
        found = self.draw(count)
        found |= self.target(found["points"], learning=learning, bar=bar)
        found["height"] = found["log_posterior"] - self.level + (found["noise"] ** 2).sum(1) / 2
        with np.errstate(invalid="ignore"):
            gradient = found.get("gradient", np.nan * found["points"]) @ self.frame.active
        found["gradient"] = np.where(np.abs(gradient) < 1e6, gradient, np.nan)
        return found

    def learn_from(self, found: Arrays) -> None:
        self.seen.append(found)
        lessons = su.Lessons(*(np.concatenate([part[name] for part in self.seen]) for name in su.Lessons._fields))
        self.surrogate = su.trained(self.surrogate, lessons, self.rng)

    def round(self, power: float, count: int, bar: Any) -> Errors:
        self.walkers.follow(self.surrogate, power)
        found = self.evaluate(count, bar, learning=True)
        expected = su.predicted(self.surrogate, found["z"])
        self.learn_from(found)
        slopes = np.nan_to_num(((found["gradient"] - expected.gradient) ** 2).mean(1), nan=np.inf)
        scatter = median_abs_deviation(found["height"] - expected.height, scale="normal")
        return Errors(float(scatter), math.sqrt(np.median(slopes)))

    def log_evidence(self) -> tuple[float, float]:
        """The log integral of the walkers' density as a posterior's, and its Monte Carlo error."""
        traits = len(self.frame.centre) - self.target.problem.dimension  # their prior was not normalised
        log_integral, error = self.walkers.log_normaliser()
        return self.level + log_integral + self.frame.log_volume - traits * math.log(2 * math.pi) / 2, error


def learn(learner: Learner, effort: float, journal: Journal) -> None:
    """Rounds from the mode outwards, until the surrogate predicts the rim of the posterior."""
    target, power = learner.target, 2 * FLATTEST
    count = int(np.clip(effort * learner.axes * _POINTS_PER_AXIS[target.has_gradient], 16, 2 * WALKERS))
    with journal.stage("Learning the posterior", _USUAL_ROUNDS * count) as bar:
        for done in range(1, math.ceil(effort * _MOST_ROUNDS) + 1):
            bar.total = max(bar.total, done * count)
            error = math.sqrt(max(learner.round(power, count, bar).height ** 2 - target.variance, 0))
            if power == FLATTEST and error < done * _LEARNT:
                break
            power *= 2 if error > _LOST else 1 if error > _UNSURE else 1 / 2
            power = min(max(power, FLATTEST), _SHARPEST)


def learn_nooks(learner: Learner, effort: float, journal: Journal) -> None:
    """Values alone are cheaper than gradients, so more of them find the nooks that `learn` has missed."""
    count = int(np.clip(effort * WALKERS, 16, 2 * WALKERS))
    with journal.stage("Learning its rim", count) as bar:
        learner.walkers.follow(learner.surrogate, FLATTEST)
        learner.learn_from(learner.evaluate(count, bar))
