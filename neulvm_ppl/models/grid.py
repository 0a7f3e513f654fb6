"""What a time step makes of a network's fixed constants."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from neulvm_ppl.models.hazard import Shape
from neulvm_ppl.network.fields import Free, prior_value
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, condition_slots
from neulvm_ppl.network.table import TABLE


class Grid(NamedTuple):
    """Constants of the discrete equations. Per-population arrays are (population, 1)."""

    dt: float  # s
    midpoint: bool  # False: the paper's Euler step
    bin_variance: float  # of a spike's time within its bin, in steps squared; 0 in the paper's step
    ages: int  # age slots, the last of which pools all older neurons
    past: int  # bins of prescribed activity that define an initial state
    size: Any  # a free one stands here as its prior's median, until `equations.sized` puts its value in
    free_size: bool
    refractory: np.ndarray  # in steps
    shortest_delay: np.ndarray  # in steps; a free one may lie anywhere between these two
    longest_delay: np.ndarray
    lags: int  # of the counts that the synapses remember; beyond them every kernel is geometric
    same_bin: bool  # whether any spike acts within its own bin
    shape_terms: frozenset[str]  # the fields of `hazard.Shape` that any population has
    adapts: bool
    plastic: bool
    slow: bool  # whether any weight has a slow part
    opsin_stimuli: np.ndarray  # the index of each opsin's light among the stimuli, (opsin,)
    full_levels: np.ndarray  # of those lights, (opsin, 1)
    origins: np.ndarray  # the population of each class of neurons, (class,); see `expression`
    usual_log_hazard: float  # of a step at the network's past_rate
    history_decay: np.ndarray  # for each scale of the post-spike filters, (scale, 1, 1); empty without them
    uneven_inputs: tuple[tuple[int, np.ndarray], ...]  # each with a strength_sd: its index, and 1 for its targets
    differences: tuple[Slot, ...]  # the parameters that have a value of their own in a condition
    # In s. They are None if any is free or differs; as constants they spare the gradient some work.
    tau_syn: np.ndarray | None
    tau_adaptation: np.ndarray | None

    @property
    def is_split(self) -> bool:
        """Whether any population has two classes."""
        return len(self.origins) > self.origins.max() + 1


def post_spike_scales(network: Network) -> tuple[float, ...]:
    """The time constants in seconds of which the neurons' post-spike filters are made, if they have any."""
    return (0.004, 0.016, 0.064, 0.25) if any(p.post_spike_sd != 0 for p in network.populations) else ()


def _delay_bounds(network: Network) -> np.ndarray:
    """The least and the most seconds that each population's delay can have, in any condition; (2, population, 1)."""

    def quantiles(share: float) -> list[list[float]]:
        return [[prior_value(p.delay, TABLE["delay"].prior, share) for p in v.populations] for v in network.variants]

    return np.stack([np.min(quantiles(0), axis=0), np.max(quantiles(1), axis=0)])[..., None]


@lru_cache(maxsize=64)
def make_grid(network: Network, dt: float | None = None) -> Grid:
    """The grid at ``dt`` seconds, by default the network's mesoscopic step."""
    dt = dt or network.dt
    midpoint = network.scheme == "midpoint"
    pops = network.populations

    def column(field: str) -> np.ndarray:
        return np.array([[getattr(p, field)] for p in pops], dtype=float)

    def if_fixed(field: str) -> np.ndarray | None:
        differs = any(slot.kind == field for slot in condition_slots(network))
        return None if differs or any(isinstance(getattr(p, field), Free) for p in pops) else column(field)

    ages = round(network.memory / dt)
    refractory = column("t_ref") / dt
    shortest, longest = _delay_bounds(network) / dt
    if not midpoint:
        shortest, longest = np.where(shortest == longest, np.round(shortest), (shortest, longest))
    lags = math.ceil(longest.max()) + 3
    synapses = [p.tau_syn for variant in network.variants for p in variant.populations]
    slowest = max(prior_value(tau, TABLE["tau_syn"].prior, 0.9) for tau in synapses)
    return Grid(
        dt=dt,
        midpoint=midpoint,
        bin_variance=midpoint * max(1 - (network.micro_dt / dt) ** 2, 0) / 12,  # a bin holds whole neuron steps
        ages=ages,
        past=ages + lags + math.ceil(5 * slowest / dt),
        size=column("usual_size"),
        free_size=network.has_free_size,
        refractory=refractory if midpoint else np.floor(refractory + 1e-6),
        shortest_delay=shortest,
        longest_delay=longest,
        lags=lags,
        same_bin=bool(midpoint and network.connections and shortest.min() < 1 - 1e-6),
        shape_terms=frozenset(filter(network.has, Shape._fields)),
        adapts=network.adapts,
        plastic=network.is_plastic,
        slow=network.has_slow_synapses,
        opsin_stimuli=np.array([network.stimulus_names.index(one.stimulus) for one in network.opsins], int),
        full_levels=np.array([one.full_level for one in network.opsins])[:, None],
        origins=np.array(network.class_origins),
        usual_log_hazard=math.log(network.past_rate * dt),
        history_decay=np.exp(-dt / np.array(post_spike_scales(network)))[:, None, None],
        uneven_inputs=tuple(
            (k, np.isin(network.names, shared.target)[:, None].astype(float))
            for k, shared in enumerate(network.shared_inputs)
            if shared.strength_sd != 0
        ),
        differences=condition_slots(network),
        tau_syn=if_fixed("tau_syn"),
        tau_adaptation=if_fixed("tau_adaptation"),
    )
