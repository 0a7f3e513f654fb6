"""What the baselines take and give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import neulvm_ppl as nl
from inference.segments import NETWORK
from neulvm_ppl.models.binning import bin_recording
from neulvm_ppl.recording.recording import Recording


class Fitted(NamedTuple):
    """A fitted baseline. Activities are in Hz, (population, time) at 4 ms."""

    estimate: np.ndarray
    simulate: Callable[[float, int], np.ndarray]  # a free run, from its seconds and a seed
    latents: np.ndarray | None = None  # (latent, time)


def spikes_and_shares(recording: Recording) -> tuple[np.ndarray, np.ndarray]:
    """Spikes (time, unit) at 4 ms, and the matrix (population, unit) that averages each population's units."""
    network = nl.load_network(NETWORK)
    binned = bin_recording(recording, network)
    member = binned.observations.population == np.arange(len(network.names))[:, None]
    return np.asarray(binned.observations.spikes[binned.inside], dtype=float), member / member.sum(1, keepdims=True)
