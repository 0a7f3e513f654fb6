"""What every sampler hands back."""

from typing import NamedTuple

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.samplers.transport import Transport
from neulvm_ppl.likelihood.filters import Filter, GaussianFilter
from neulvm_ppl.runtime.journal import Arrays


class Chains(NamedTuple):
    points: np.ndarray  # (chain, draw, coordinate), with the standard traits if the network has any
    scores: np.ndarray  # (chain, draw, block)
    stats: Arrays  # each (chain, draw)
    summary: dict[str, float]
    transport: Transport  # what the sampler has learnt of the posterior's shape
    failures: tuple[Note, ...] = ()
    filter: Filter = GaussianFilter()
