"""Groups of units that share one regression, each unit with an excitability of its own; and how many there are.

The rate alone never parts two units here. They differ if they recover differently from a spike, or follow different
shared activity.
"""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from neulvm_ppl.grouping.regressors import moments_of, regressors_of
from neulvm_ppl.recording.recording import Recording

_RIDGE = 0.01  # the prior precision of each coefficient, which keeps those of the refractory period finite
_NEWTON_STEPS = 7
_LLOYD_STEPS = 10
_STARTS = 12
LEAST_UNITS = 2  # in a group
_LEAST_SHARE = 0.05  # of all units in a group


class Score(NamedTuple):
    """Log likelihoods of the held-out spikes, each (unit,)."""

    grouped: np.ndarray
    individual: np.ndarray  # if each unit may also depart from its group


class _Data(NamedTuple):
    regressors: np.ndarray  # (unit, moment, regressor)
    is_spike: np.ndarray  # (unit, moment)
    used: np.ndarray  # (unit, moment)


class _Regression(NamedTuple):
    """A fit, and each unit's log likelihood near it: ``pull @ b - b @ curvature @ b / 2`` for coefficients b."""

    log_odds: np.ndarray  # (unit, moment)
    centred: np.ndarray  # the regressors, less each unit's weighted mean
    pull: np.ndarray  # (unit, regressor)
    curvature: np.ndarray  # (unit, regressor, regressor)


def _pooled(labels: np.ndarray, pull: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """The best coefficients of each group, (group, regressor)."""
    member = np.eye(labels.max() + 1)[labels].T
    total = np.tensordot(member, curvature, 1) + _RIDGE * np.eye(pull.shape[1])
    return np.linalg.solve(total, (member @ pull)[..., None])[..., 0]


def _slopes(labels: np.ndarray, pull: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """The gradient of each unit's log likelihood at its group's coefficients, (unit, regressor)."""
    return pull - (curvature @ _pooled(labels, pull, curvature)[labels, :, None])[..., 0]


def _log_likelihood(log_odds: np.ndarray, is_spike: np.ndarray, used: np.ndarray) -> np.ndarray:
    against = np.where(is_spike, -log_odds, log_odds)
    return -((np.maximum(against, 0) + np.log1p(np.exp(-abs(against)))) * used).sum(1, dtype=float)


def _damped(data: _Data, log_odds: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The way to ``target`` is halved until it gains, since a full step overshoots where units burst."""
    before = _log_likelihood(log_odds, data.is_spike, data.used).sum()
    for _ in range(10):
        if _log_likelihood(target, data.is_spike, data.used).sum() > before - 1:
            return target
        target = (log_odds + target) / 2
    return log_odds


def _regression(data: _Data, labels: np.ndarray) -> _Regression:
    """Newton's method, with the units' intercepts eliminated from each step."""
    x = data.regressors
    spikes = (data.is_spike & data.used).sum(1)
    intercept = np.log((spikes + 0.5) / (data.used.sum(1) - spikes + 0.5))
    log_odds = np.broadcast_to(intercept[:, None], data.used.shape).astype(np.float32)
    for _ in range(_NEWTON_STEPS):
        chance = expit(log_odds)
        weight = data.used * chance * (1 - chance)
        target = weight * log_odds + data.used * (data.is_spike - chance)
        total = weight.sum(1, keepdims=True) + np.float32(1e-6)
        centred = x - weight[:, None] @ x / total[..., None]
        pull = (target[:, None] @ centred)[:, 0].astype(float)
        curvature = ((centred * weight[..., None]).swapaxes(1, 2) @ centred).astype(float)
        coefficients = _pooled(labels, pull, curvature).astype(np.float32)[labels]
        best = (centred @ coefficients[..., None])[..., 0] + target.sum(1, keepdims=True) / total
        log_odds = _damped(data, log_odds, best)
    return _Regression(log_odds, centred, pull, curvature)


def _individual(data: _Data, fit: _Regression, labels: np.ndarray, free: slice) -> np.ndarray:
    """The log odds once the ``free`` coefficients of each unit have moved part of the way to its own."""
    curvature = fit.curvature[:, free, free]
    # The group counts for as much as one unit of average activity.
    held = curvature + curvature.mean(0) + _RIDGE * np.eye(curvature.shape[-1])
    departure = np.linalg.solve(held, _slopes(labels, fit.pull, fit.curvature)[:, free, None])
    return _damped(data, fit.log_odds, fit.log_odds + (fit.centred[..., free] @ np.float32(departure))[..., 0])


def _lloyd(near: _Regression, labels: np.ndarray) -> tuple[float, np.ndarray]:
    """Move each unit to the group whose coefficients suit it best, as k-means does. Returns the score too."""
    for _ in range(_LLOYD_STEPS):
        b = _pooled(labels, near.pull, near.curvature)
        scores = near.pull @ b.T - (near.curvature @ b.T * b.T).sum(1) / 2
        if (scores.argmax(1) == labels).all():
            break
        labels = scores.argmax(1)
    return float(scores.max(1).sum()), labels


def _splits(near: _Regression, labels: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Labels with one more group: each group is cut across directions in which its units' slopes vary most."""
    slopes = _slopes(labels, near.pull, near.curvature)
    count = labels.max() + 1
    for group in range(count):
        own = labels == group
        root = np.linalg.cholesky(near.curvature[own].sum(0) + _RIDGE * np.eye(slopes.shape[1]))
        white = np.linalg.solve(root, slopes[own].T).T
        for direction in rng.standard_normal((_STARTS, slopes.shape[1])):
            split = labels.copy()
            split[own] = np.where(white @ (white.T @ (white @ direction)) > 0, group, count)
            yield split


def _groupings(data: _Data, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, _Regression]]:
    """The best labels for 1, 2, ... groups with their fits, for as long as no group is too small."""
    labels = np.zeros(len(data.used), int)
    least = max(LEAST_UNITS, _LEAST_SHARE * len(labels))
    while True:
        near = _regression(data, labels)
        count = labels.max() + 2
        yield labels, near
        found = [_lloyd(near, split) for split in _splits(near, labels, rng)]
        found = [one for one in found if np.bincount(one[1], minlength=count).min() >= least]
        if not found:
            return
        labels = max(found, key=lambda one: one[0])[1]
        again = _lloyd(_regression(data, labels), labels)[1]
        labels = again if np.bincount(again, minlength=count).min() >= least else labels


class Mixture:
    """Groupings of some units, each learnt from one half of the time and scored on the other."""

    def __init__(self, recording: Recording, units: np.ndarray, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        moments = moments_of(recording, units, self._rng)
        known = [moments.fold == 0, moments.fold == 1, moments.fold >= 0]
        each = zip(regressors_of(moments, known, self._rng), known, strict=True)
        *self._folds, self._whole = (_Data(x, moments.is_spike, mask[moments.bin]) for x, mask in each)
        self.spikes = max(int(moments.is_spike.sum()), 1)

    def _held_out(self, fits: Sequence[tuple[np.ndarray, _Regression]], free: slice = slice(None)) -> Score:
        """Of each fold's labels and their fit."""
        halves = []
        for (labels, fit), fold in zip(fits, self._folds, strict=True):
            both = fit.log_odds, _individual(fold, fit, labels, free)
            halves.append([_log_likelihood(log_odds, fold.is_spike, ~fold.used) for log_odds in both])
        return Score(*np.sum(halves, axis=0))

    def scores(self) -> Iterator[Score]:
        """With 1, 2, ... groups, until two more have gained nothing."""
        totals = []
        for found in zip(*(_groupings(fold, self._rng) for fold in self._folds), strict=False):
            score = self._held_out(found)
            yield score
            totals.append(score.grouped.sum())
            if np.argmax(totals) < len(totals) - 2:
                return

    def _fits(self, labels: np.ndarray) -> list[tuple[np.ndarray, _Regression]]:
        return [(labels, _regression(fold, labels)) for fold in self._folds]

    def score_of(self, labels: np.ndarray) -> Score:
        """Under given ``labels``."""
        return self._held_out(self._fits(labels))

    def own_gains(self, labels: np.ndarray, parts: Sequence[slice]) -> list[np.ndarray]:
        """For each of some ``parts`` of the regressors, the nats (unit,) that the units' own coefficients gain."""
        fits = self._fits(labels)
        return [score.individual - score.grouped for score in (self._held_out(fits, part) for part in parts)]

    def labels(self, count: int) -> np.ndarray:
        """From all of the time. There are fewer than ``count`` groups if more would be too small."""
        return [labels for labels, _ in islice(_groupings(self._whole, self._rng), count)][-1]


def is_clear(gains: np.ndarray) -> bool:
    """Whether the ``gains`` of independent parts add up to two standard errors, so that no few of them decide."""
    return bool(gains.sum() > 2 * np.sqrt(gains.size * gains.var()))


def is_clearly_better(score: Score, other: Score) -> bool:
    return is_clear(score.grouped - other.grouped)


def best_count(scores: list[Score]) -> int:
    """The most groups that predict clearly better than any fewer.

    Units that all differ a little can be cut ever finer, and with a gain each time. So the last group must also gain
    more than the units of all groups would by going their own ways.
    """

    def is_earned(k: int) -> bool:
        gain = scores[k].grouped.sum() - max(fewer.grouped.sum() for fewer in scores[:k])
        remaining = scores[k].individual.sum() - scores[k].grouped.sum()
        return gain > remaining and all(is_clearly_better(scores[k], fewer) for fewer in scores[:k])

    return 1 + max(filter(is_earned, range(1, len(scores))), default=0)
