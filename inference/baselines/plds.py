"""A Poisson linear dynamical system (Macke et al. 2011): the switching system of `slds` with a single state."""

from typing import Any, NamedTuple

import numpy as np

from inference.baselines import slds
from inference.baselines.common import Fitted
from neulvm_ppl.recording.recording import Recording


class Settings(NamedTuple):
    width: float = 0.04  # s per bin
    latents: int = 3
    tied: bool = False  # the neurons of a population share their loading and offset
    rounds: int = 100


def fit(recording: Recording, settings: Settings) -> Fitted:
    return slds.fit(recording, slds.Settings(**settings._asdict(), states=1))


def estimate(recording: Recording, **settings: Any) -> np.ndarray:
    """The activity in Hz, (population, time) at 4 ms."""
    return fit(recording, Settings(**settings)).estimate
