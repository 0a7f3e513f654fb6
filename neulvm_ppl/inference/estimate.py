"""What every method of `fit` is given, and what it hands back."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.inference.density import Evaluation
from neulvm_ppl.inference.geometry.curvature import Curvature
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood.filters import Filter
from neulvm_ppl.results import Sites

SMOOTHING_STEPS = 60  # the default width of the spikes that replace Baum-Viterbi's first E-step
UNEXPLAINED = "no parameter values under these priors can produce the spikes; widen the priors or free more parameters"
_OUT_OF_TIME = Note("time_limit", "the time limit was reached; raise time_limit (--time-limit)")
_SHORT_OF_MODE = ("still_climbing", "rough_likelihood", "time_limit", "no_workers")


@dataclass
class Budget:
    """The seconds that a fit may take, and what has cut it short, if anything has."""

    seconds: float = math.inf
    began: float = field(default_factory=time.monotonic)
    cut_by: Note | None = None

    @property
    def failures(self) -> list[Note]:
        """What a result says of that."""
        cause = self.cut_by
        return [] if cause is None else [Note(cause.code, f"this is only the best so far, because {cause}")]

    @property
    def deadline(self) -> float:
        """On `time.monotonic`. Once work has been cut short, it has passed."""
        return -math.inf if self.cut_by else self.began + self.seconds

    @contextmanager
    def while_it_lasts(self) -> Iterator[None]:
        """Work that ends early, and leaves a failure, if the time runs out or the last worker is lost."""
        try:
            yield
        except TimeoutError:
            self.cut_by = self.cut_by or _OUT_OF_TIME
        except InputError as error:
            if error.code != "no_workers":
                raise
            self.cut_by = Note(error.code, str(error))


class Options(NamedTuple):
    """The checked arguments of `fit`; ``starts`` are (start, coordinate), without traits."""

    rng: np.random.Generator
    budget: Budget
    restarts: int = 0
    effort: float = 1.0
    starts: np.ndarray | None = None
    smoothing: float | None = None
    rounds: int | None = None


class Mode(NamedTuple):
    """Where a search ended. Without an ``evaluation`` and an ``information`` it has no intervals."""

    point: np.ndarray  # (coordinate,), with the standard traits if the network has any
    filter: Filter
    evaluation: Evaluation | None = None
    information: Curvature | None = None  # the likelihood's, about the linear coordinates
    histories: Sequence[Sequence[float]] = ()  # of the log density, for each restart
    stats: dict[str, float] = {}  # noqa: RUF012  # never changed in place
    failures: Sequence[Note] = ()  # any of them means that the fit has not converged
    remarks: Sequence[Note] = ()
    level_pulls: np.ndarray | None = None  # see `information.Measured`
    is_joint: bool = False  # whether the counts were not summed out, so that the filter had no part in it

    @property
    def precision(self) -> Curvature:
        """Of Laplace's approximation."""
        assert self.evaluation is not None and self.information is not None
        return self.evaluation.at.precision_with(self.information)

    @property
    def effective_parameters(self) -> float:
        """How many parameters and traits the spikes determine rather than the prior (MacKay 1992)."""
        assert self.evaluation is not None
        return len(self.point) - self.precision.trace_against(self.evaluation.at.prior_precision)

    @property
    def is_short(self) -> bool:
        """Whether the search ended before the mode."""
        return any(map(is_short_of_mode, self.failures))

    def failing(self, failures: Sequence[Note]) -> "Mode":
        """With some more ``failures``."""
        return self._replace(failures=[*self.failures, *failures])


def is_short_of_mode(failure: Note) -> bool:
    """Whether a failure says that the search ended early, rather than that the network misses its spikes."""
    return failure.code in _SHORT_OF_MODE


class Estimate(NamedTuple):
    problem: Problem  # at the step and the memory that the method has ended with
    mode: Mode
    counts: np.ndarray  # (time, population)
    paths: np.ndarray | None = None  # draws of the counts, (path, time, population)
    sites: Sites | None = None  # as one draw; by default those of the mode
    draws: Sites | None = None  # of Laplace's approximation


def path_count(bins: int) -> int:
    """How many draws of the activity to keep: enough for a band, and few where each is large."""
    return int(np.clip(1_000_000 // bins, 20, 100))
