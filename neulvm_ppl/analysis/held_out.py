"""Bits per spike on held-out time and held-out neurons, for any way of predicting spikes."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neulvm_ppl.analysis.baselines import Trains, constant_rates, smoothing
from neulvm_ppl.inference.problem import Problem

_FOLDS = 4  # of units
_SURE = 1e-6  # no prediction counts as surer than this, so that one artefact cannot ruin a score

Predictor = Callable[[np.ndarray], np.ndarray]  # from which units are hidden, to probabilities (timeline bin, unit)


def _trains(problem: Problem, units: Iterable[str]) -> Trains:
    order = [problem.binned.recording.units.index(unit) for unit in units]
    return Trains(problem.data.spikes[:, order] > 0, problem.data.timeline.observed[:, order], problem.network.dt)


def _folds(population: np.ndarray) -> list[np.ndarray]:
    """Masks of the units, which are dealt out in turn so that each population keeps most of its own."""
    turn = np.argsort(np.argsort(population, kind="stable")) % _FOLDS
    return [turn == fold for fold in np.unique(turn)]


@dataclass(frozen=True, eq=False)
class HeldOut:
    training: Trains
    test: Trains
    folds: list[np.ndarray]

    @classmethod
    def of(cls, training: Problem, test: Problem) -> "HeldOut":
        units = test.binned.recording.units
        return cls(_trains(training, units), _trains(test, units), _folds(test.data.population))

    def _bits(self, chance: np.ndarray, units: np.ndarray) -> float:
        """The Bernoulli log likelihood of these ``units``' observed bins."""
        chance = np.clip(chance[..., units], _SURE, 1 - _SURE)
        of_outcome = np.where(self.test.spiked[:, units], chance, 1 - chance)
        return np.log2(of_outcome).sum(where=self.test.observed[:, units], dtype=float)

    @cached_property
    def _by_own_past(self) -> float:
        """The `_bits` of all units under a regression on their own past alone."""
        everyone = np.ones(self.test.spiked.shape[1], bool)
        return self._bits(smoothing(self.training, self.test, everyone), everyone)

    def bits_per_spike(self, predictor: Predictor, tick: Callable[[], object] = lambda: None) -> np.ndarray:
        """On held-out time, and on held-out neurons. ``tick`` follows each prediction.

        The first is the gain over constant rates. The second is the gain over hiding all units, which leaves each its
        own past: it counts only what the others tell of it. If a plain regression makes more of that past, the gain is
        over the regression, or a method would score better for using the past worse.
        """
        everyone = np.ones(self.test.spiked.shape[1], bool)
        bits = []
        for hidden in (~everyone, everyone, *self.folds):
            bits.append(self._bits(predictor(hidden), hidden if hidden.any() else everyone))
            tick()
        forecast, alone, *with_others = bits
        alone = max(alone, self._by_own_past)
        constant = self._bits(constant_rates(self.training), everyone)
        return np.array([forecast - constant, sum(with_others) - alone]) / self.test.spiked.sum()
