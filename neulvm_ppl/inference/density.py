"""The log posterior: the prior of `marginal_model`, and the likelihood by either filter, summed over windows.

Every fit, sampler and prediction asks its questions here. Each is spread over the workers, and a costly answer is one
step of the journal.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import batched
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from neulvm_ppl.inference.geometry import information as fisher
from neulvm_ppl.inference.geometry.curvature import Curvature
from neulvm_ppl.inference.geometry.expansion import Expansion
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood import derivatives
from neulvm_ppl.likelihood.filters import Activity, Filter, GaussianFilter, ParticleFilter, Scores, filtered
from neulvm_ppl.likelihood.windows import Window, scored_bins, typical_of
from neulvm_ppl.models.state_space import Values
from neulvm_ppl.models.traits import has_traits
from neulvm_ppl.runtime.compiling import single_threaded_blas
from neulvm_ppl.runtime.journal import Arrays, Journal
from neulvm_ppl.runtime.progress import Progress
from neulvm_ppl.runtime.workers import Workers, on_cores

GRADIENT_COST = 4  # in passes of the filter
_LAST_PASS_COST = 3  # of the activity and its paths
_DIFFERENCE = 0.01  # in standard deviations
_CHEAP_DIFFERENCES = 80_000  # bins filtered for one gradient; about a second, where compiling takes twenty
_TYPICAL = 0.75  # see `typical_of`
_ROUGHLY_TYPICAL = 0.4
_PASSES_PER_STEP = 128  # between two checkpoints


class Evaluation(NamedTuple):
    """The log likelihood at a point, and its gradient by the linear coordinates."""

    at: Expansion
    log_likelihood: float  # minus infinity if the filter fails
    gradient: np.ndarray

    @property
    def log_posterior(self) -> float:
        return self.log_likelihood + self.at.log_prior

    @property
    def posterior_gradient(self) -> np.ndarray:
        """By the point's coordinates."""
        return self.at.gradient_from(self.gradient) + self.at.prior_gradient


@dataclass(frozen=True)
class Runner:
    """Where passes run, what keeps their answers, and until when they may."""

    journal: Journal = field(default_factory=Journal)
    workers: Workers = field(default_factory=lambda: on_cores)
    deadline: Callable[[], float] | None = None  # on `time.monotonic`; past it, a question raises `TimeoutError`
    progress: Progress = field(default_factory=Progress)


@dataclass(frozen=True)
class LogDensity:
    """A problem's log posterior by one filter, over some windows of its recording."""

    problem: Problem
    filter: Filter
    windows: list[Window]
    runner: Runner
    rng: np.random.Generator = field(repr=False)  # of the seeds of all passes
    takes_differences: bool = False  # in place of the gradient's own program

    @classmethod
    def of(
        cls,
        problem: Problem,
        by: Filter | None = None,
        runner: Runner | None = None,
        seed: int | np.random.Generator = 0,
    ) -> "LogDensity":
        """Over the whole recording, by default by the Gaussian filter on this machine's cores."""
        by = by or GaussianFilter()
        windows = by.windows(problem.data, problem.network)
        return cls(problem, by, windows, runner or Runner(), np.random.default_rng(seed))

    def on(self, windows: list[Window]) -> "LogDensity":
        return replace(self, windows=windows)

    def by(self, other: Filter, windows: list[Window] | None = None) -> "LogDensity":
        """By an ``other`` filter, over these ``windows`` or else over the whole recording."""
        return replace(self, filter=other, windows=windows or other.windows(self.problem.data, self.problem.network))

    def for_one_climb(self) -> "LogDensity":
        """One that takes differences if they all cost less than compiling the gradient would."""
        bins = sum(len(window.data.spikes) for window in self.windows)
        is_small = 2 * self.problem.dimension * bins < _CHEAP_DIFFERENCES and not has_traits(self.problem.network)
        return replace(self, takes_differences=is_small)

    def until(self, deadline: Callable[[], float]) -> "LogDensity":
        """One whose questions end in time for a last pass over the recording before the ``deadline``."""
        progress = self.runner.progress
        passes = _LAST_PASS_COST * len(self.windows)
        return replace(self, runner=replace(self.runner, deadline=lambda: deadline() - progress.seconds_for(passes)))

    @contextmanager
    def stage(self, name: str, passes: float = 1) -> Iterator["LogDensity"]:
        """Itself with a progress bar, for about so many ``passes`` over all its windows."""
        with self.runner.journal.stage(name, passes * len(self.windows)) as bar:
            yield replace(self, runner=replace(self.runner, progress=self.runner.progress.shown_on(bar)))

    def expect(self, passes: float) -> None:
        """Announce that about so many more ``passes`` over one window will be asked for."""
        self.runner.progress.expect(passes)

    def run[T](self, jobs: Sequence[Callable[[], T]], cost: float = 1) -> list[T]:
        """What some ``jobs`` return, each of which takes about ``cost`` passes over a window."""
        cells = self.windows[0].data.spikes.size * max(self.filter.particles // 8, 1)
        deadline = self.runner.deadline() if self.runner.deadline else math.inf
        if deadline < time.monotonic():
            raise TimeoutError
        return self.runner.workers(jobs, partial(self.runner.progress.advance, cost), deadline, cells)

    def _each[T](
        self, ask: Callable[..., T], draws: Sequence[Values], seeds: np.ndarray, *more: object
    ) -> list[list[T]]:
        """The answers for each of the ``draws`` and each window."""
        network = self.problem.network
        count = len(self.windows)
        jobs = [
            partial(ask, window, network, values, int(seed), *more)
            for values, own in zip(draws, seeds, strict=True)
            for window, seed in zip(self.windows, own, strict=True)
        ]
        answers = self.run(jobs)
        return [answers[k : k + count] for k in range(0, len(answers), count)]

    def _seeds(self, count: int) -> np.ndarray:
        return self.rng.integers(2**31, size=(count, len(self.windows)))

    def once(self, compute: Callable[[], Arrays], *inputs: object) -> Arrays:
        """What ``compute`` gives, or gave in an earlier run. The ``inputs`` are all else that it depends on."""
        spans = [(window.first, window.own.start, window.own.stop) for window in self.windows]
        name = getattr(compute, "func", compute).__qualname__
        return self.runner.journal.step(lambda *_: compute(), name, self.filter.particles, spans, inputs)

    def _joined(self, parts: Sequence[np.ndarray], axis: int = 0) -> np.ndarray:
        """The windows' own bins end to end, without those beyond the recording."""
        return np.concatenate(parts, axis).swapaxes(0, axis)[: len(self.problem.data.spikes)].swapaxes(0, axis)

    def scores(self, draws: Sequence[Values], reduce: Callable[[np.ndarray], ArrayLike] = np.asarray) -> Scores:
        """For each of the ``draws``, what ``reduce`` makes of the scores of all bins, and the tie."""

        def reduced(some: Sequence[Values], seeds: np.ndarray) -> Arrays:
            found = self._each(self.filter.scores, some, seeds)
            with np.errstate(invalid="ignore"):
                by_bin = [reduce(self._joined([window.by_bin for window in draw])) for draw in found]
                ties = [sum(window.tie for window in draw) for draw in found]
            return {"by_bin": np.array(by_bin), "tie": np.array(ties)}

        parts = []
        for some in batched(draws, max(_PASSES_PER_STEP // len(self.windows), 1)):
            seeds = self._seeds(len(some))
            parts.append(self.once(partial(reduced, some, seeds), some, seeds))
        return Scores(*(np.concatenate([part[name] for part in parts]) for name in Scores._fields))

    def log_likelihood(self, draws: Sequence[Values]) -> np.ndarray:
        return _possible(self.scores(draws, np.sum).by_bin)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The log posterior, up to the evidence, at each of the ``points`` (point, coordinate)."""
        draws, log_prior = self.problem.values_at(points)
        return _possible(sum(self.scores(draws, np.sum)) + log_prior)

    def activity(self, draws: Sequence[Values], paths: int, *, so_far: bool = False) -> list[Activity]:
        """For each of the ``draws``, that of all bins with so many ``paths``; see `Filter`."""
        ask = self.filter.activity_so_far if so_far else self.filter.activity
        found = (zip(*parts, strict=True) for parts in self._each(ask, draws, self._seeds(len(draws)), paths))
        return [Activity(sum(totals), self._joined(means), self._joined(drawn, 1)) for totals, means, drawn in found]

    def free_activity(self, values: Values, particles: ParticleFilter) -> np.ndarray:
        """The mean share (bin, population) that fires under the stimuli alone, as some ``particles`` run freely."""
        (runs,) = self._each(particles.free_run, [values], self._seeds(1))
        return self._joined([run.mean for run in runs])

    def chances(self, values: Values, hidden: np.ndarray) -> np.ndarray:
        """See `Filter.chances`."""
        return self._joined(self._each(self.filter.chances, [values], self._seeds(1), hidden)[0])

    def _unit_information(self, values: Values) -> Arrays:
        jobs = [partial(derivatives.unit_information, one, self.problem.network, values) for one in self.windows]
        return {"of_units": np.sum(self.run(jobs), axis=0)}

    def _information(self, values: Values, steps: np.ndarray) -> Arrays:
        """The `derivatives.Information` of all windows. The workers share the passes over each."""
        network = self.problem.network

        def of_window(window: Window) -> derivatives.Information:
            jobs: list[Callable[[], Any]] = [partial(filtered, window, network, values)]
            jobs += [partial(derivatives.predicted_after, step, window, network, values) for step in steps]
            here, *nearby = self.run(jobs)
            return derivatives.information(window, network, here, nearby)

        with np.errstate(invalid="ignore"), single_threaded_blas():
            return jax.tree.map(lambda *parts: sum(parts), *map(of_window, self.windows))._asdict()

    def evaluate_all(self, places: Sequence[Expansion]) -> list[Evaluation]:
        """The value and the gradient at each of the ``places``, by the Gaussian filter."""
        draws = [here.values for here in places]
        network = self.problem.network

        def gradients() -> Arrays:
            jobs = [partial(derivatives.gradient, one, network, values) for values in draws for one in self.windows]
            by_window = np.reshape(self.run(jobs, GRADIENT_COST), (len(draws), len(self.windows), -1))
            with np.errstate(invalid="ignore"):
                return {"totals": by_window.sum(1)}

        return list(map(_evaluation, places, self.once(gradients, draws)["totals"]))

    def evaluate(self, here: Expansion, guess: Curvature | None = None) -> Evaluation:
        """The value and the gradient ``here``. Differences need a ``guess`` at the information."""
        if guess is None or not self.takes_differences:
            return self.evaluate_all([here])[0]
        steps = _DIFFERENCE * here.precision_with(guess).root.times(np.eye(len(here.point)))
        heights = self(here.point + np.vstack([0 * here.point, steps.T, -steps.T]))
        if not np.isfinite(heights).all():
            return Evaluation(here, -np.inf, np.zeros_like(here.point))
        # One side would not do, since the likelihood can be far stiffer than the guess.
        above, below = np.split(heights[1:], 2)
        by_point = np.linalg.solve(steps.T, (above - below) / 2) - here.prior_gradient
        return Evaluation(here, heights[0] - here.log_prior, by_point / np.diag(here.by_parameters))

    def information(self, here: Expansion, guess: Curvature | None, windows: int) -> Curvature | None:
        """That of `measured`, roughly, as steps need it."""
        found = self.measured(here, guess, windows, _ROUGHLY_TYPICAL)
        return found and found.information

    def measured(
        self, here: Expansion, guess: Curvature | None, windows: int, typical: float = _TYPICAL
    ) -> fisher.Measured | None:
        """Fisher's information, by the Gaussian filter, about the linear coordinates. None if the filter fails nearby.

        Its dense part is scaled up from so many typical ``windows``, each of which takes a pass for each of
        `information.steps_at`. A ``guess`` at the answer sets those steps.
        """
        steps = fisher.steps_at(self.problem, here, guess)
        sample = self.on(typical_of(self.windows, windows, typical))
        asked = here.values, steps.of_values
        found = derivatives.Information(**sample.once(partial(sample._information, *asked), asked))
        of_units = found.of_units
        if of_units.size and len(sample.windows) < len(self.windows):
            of_units = self.once(partial(self._unit_information, here.values), here.values)["of_units"]
        if not all(np.isfinite(part).all() for part in (*found, of_units)):
            return None
        share = max(scored_bins(sample.windows), 1) / max(scored_bins(self.windows), 1)
        return fisher.assembled(found, share, of_units, steps, fisher.shared_traits(self.problem, here))


def _evaluation(here: Expansion, total: np.ndarray) -> Evaluation:
    """From the sum of the windows' `derivatives.gradient`."""
    if not np.isfinite(total).all() or not np.isfinite(here.jacobian.sum() + here.log_prior):
        return Evaluation(here, -np.inf, np.zeros_like(here.point))
    of_parameters, of_traits = np.split(total[1:], [len(here.jacobian)])
    return Evaluation(here, total[0], np.append(of_parameters @ here.jacobian, of_traits[: len(here.by_traits)]))


def _possible(log_density: np.ndarray) -> np.ndarray:
    """Minus infinity where a filter has failed."""
    return np.where(np.isfinite(log_density), log_density, -np.inf)
