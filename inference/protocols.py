"""Stimulation protocols that several studies share."""

from collections.abc import Sequence

import numpy as np

import neulvm_ppl as nl


def light_pulses(populations: Sequence[str], seconds: float, seed: int) -> list[nl.Stimulus]:
    """Every 250 ms, 50 ms of +2.5 or -2.5 mV on a random population."""
    rng, onsets = np.random.default_rng(seed), np.arange(0.1, seconds - 0.05, 0.25)
    target, amplitude = rng.integers(len(populations), size=len(onsets)), rng.choice([-2.5, 2.5], len(onsets))
    chosen = {name: target == k for k, name in enumerate(populations)}
    return [nl.Stimulus(n, onsets[own], onsets[own] + 0.05, amplitude[own]) for n, own in chosen.items() if own.any()]


def with_pulses(network: nl.Network, seconds: float, record: int, seed: int) -> nl.Recording:
    """``record`` neurons of each population under `light_pulses`, simulated neuron by neuron."""
    stimuli = light_pulses(network.names, seconds, seed)
    run = nl.simulate(network, duration=seconds, level="micro", record=record, stimuli=stimuli, seed=seed)
    return nl.recording_of(run)


def inhibited_circuit(populations: int) -> nl.Network:
    """So many of PV, E, SST and VIP from `four-cell-types`, fully connected; beyond four, copies of them.

    Copies share the weights of their type, so the rates stay as they are.
    """
    template = nl.load_network("four-cell-types")
    by_name = {population.name: population for population in template.populations}
    kinds = [by_name[("PV", "E", "SST", "VIP")[k % 4]] for k in range(populations)]
    members = [kind.replace(name=kind.name + "'" * (k // 4)) for k, kind in enumerate(kinds)]
    weights = {(link.source[0], link.target[0]): link.weight for link in template.connections}
    links = []
    for source, source_kind in zip(members, kinds, strict=True):
        for target, target_kind in zip(members, kinds, strict=True):
            weight = weights[source_kind.name, target_kind.name]
            assert isinstance(weight, nl.Free) and weight.value is not None
            share = nl.Free(value=weight.value / kinds.count(source_kind))
            links.append(nl.Connection(source=(source.name,), target=(target.name,), weight=share))
    return template.replace(name=f"{populations} populations", populations=members, connections=links)
