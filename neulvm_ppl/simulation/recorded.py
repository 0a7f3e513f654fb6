"""Simulated trials as one `Recording`, laid end to end."""

from itertools import pairwise

import numpy as np

from neulvm_ppl.models.extra_spikes import with_extra_spikes
from neulvm_ppl.models.timeline import own_inputs
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.simulation.plan import Plan, Trial


def _stimuli_on_one_clock(plan: Plan, edges: np.ndarray) -> list[Stimulus]:
    """What a fit must be told so that trials laid end to end, between ``edges``, get their input."""
    pulses: dict[str, list[tuple[float, float, float]]] = {}

    def add(stimulus: Stimulus, shift: float, low: float, high: float, sign: float = 1.0) -> None:
        start = np.maximum(stimulus.start + shift, low)
        stop = np.minimum(stimulus.stop + shift, high)
        for pulse in zip(start, stop, sign * stimulus.amplitude, strict=True):
            if pulse[1] - pulse[0] > 1e-9:
                pulses.setdefault(stimulus.name, []).append(pulse)

    own = own_inputs(plan.network)
    for stimulus in plan.stimuli:
        add(stimulus, 0.0, -np.inf, edges[1])
    # The network applies its own pulses once, on the recording's clock: right for the first trial only.
    for stimulus in own:
        add(stimulus, 0.0, edges[1], edges[-1], sign=-1.0)
    for stimulus in (*plan.stimuli, *own):
        for start, stop in pairwise(edges[1:]):
            add(stimulus, start, start, stop)
    kinds = {stimulus.name: stimulus for stimulus in (*own, *plan.stimuli)}
    return [kinds[name].with_pulses(*np.transpose(rows)) for name, rows in pulses.items()]


def recording_from(plan: Plan, trials: list[Trial], seed: int) -> Recording | None:
    """None if no neuron is recorded. The ``seed`` draws any extra spikes."""
    labels = [name for name, n in zip(plan.network.names, plan.recorded, strict=True) for _ in range(n)]
    if not labels:
        return None
    names = [f"{name}-{i + 1}" for name, n in zip(plan.network.names, plan.recorded, strict=True) for i in range(n)]
    edges = np.arange(len(trials) + 1) * (plan.bins * plan.network.dt)
    stimuli = _stimuli_on_one_clock(plan, edges)
    trains = [
        np.concatenate([t.spike_times[u] + start for t, start in zip(trials, edges, strict=False)])
        for u in range(len(labels))
    ]
    if (extra := np.repeat(plan.network.extra_spike_means, plan.recorded)).any():
        trains = with_extra_spikes(trains, extra, plan.network.dt, seed)
    epochs = np.stack([edges[:-1], edges[1:]], axis=1)
    return Recording(names, trains, labels, epochs, stimuli=stimuli, conditions=plan.conditions)
