"""What every method of `fit` is given, and what it hands back."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.journal import Journal

UNEXPLAINED = "no parameter values under these priors can produce the spikes; widen the priors or free more parameters"
OUT_OF_TIME = Note(
    "time_limit", "the time limit was reached, so this is only the best so far; raise time_limit (--time-limit)"
)


@dataclass
class Budget:
    """The seconds that a fit may take."""

    seconds: float = math.inf
    began: float = field(default_factory=time.monotonic)
    spent: bool = False  # whether it has cut any work short

    def allows(self, needed: float = 0.0) -> bool:
        """Whether work may go on, if so many seconds are ``needed`` to finish."""
        self.spent |= time.monotonic() - self.began + needed > self.seconds
        return not self.spent


class Options(NamedTuple):
    """The checked arguments of `fit`; ``starts`` are points (start, coordinate)."""

    rng: np.random.Generator
    journal: Journal
    budget: Budget
    restarts: int
    effort: float
    starts: np.ndarray | None = None
    smoothing: float | None = None
    rounds: int | None = None
    scheduler: Any = None

    @classmethod
    def for_refit(cls, rng: np.random.Generator) -> "Options":
        """Those of a silent fit that starts from a known estimate."""
        return cls(rng, Journal(), Budget(), restarts=0, effort=1.0)


class Mode(NamedTuple):
    """Where a search ended. A ``precision`` covers the point and then the traits, if the network has any."""

    point: np.ndarray  # (coordinate,)
    standard_traits: np.ndarray  # (trait,)
    precision: np.ndarray | None
    histories: Sequence[Sequence[float]]  # of the log density, for each restart
    stats: dict[str, Any]
    failures: list[Note]  # any of them means that the fit has not converged
    remarks: Sequence[Note] = ()
    filter: str | None = None  # "gaussian" or "particle"; None if the counts were not summed out
    gradient: np.ndarray | float = 0.0  # what is left of the log posterior's


class Estimate(NamedTuple):
    mode: Mode
    counts: np.ndarray  # (time, population)
    paths: np.ndarray | None = None  # draws of the counts, (path, time, population)


def path_count(bins: int) -> int:
    """How many draws of the activity to keep: enough for a band, and few where each is large."""
    return int(np.clip(1_000_000 // bins, 20, 100))
