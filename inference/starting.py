"""The network that a user gets from `init`, and the edits that its file suggests."""

import tempfile
from pathlib import Path

import neulvm_ppl as nl
from inference import segments as sg
from inference.study import Study
from neulvm_ppl.network.files import network_from_toml


def from_init(study: Study, label: str, recording: nl.Recording) -> tuple[nl.Recording, nl.Network]:
    """The recording with its groups, and their network at the step of 4 ms on which all methods are scored."""

    def start() -> dict[str, object]:
        with tempfile.TemporaryDirectory() as folder, sg.no_warnings():
            found = nl.init(recording, Path(folder) / "network.toml", progress=False)
        return {"labels": found.grouping.labels, "network": nl.network_to_toml(found.network)}

    found = study.shared(f"init/{label}", start)
    return recording.with_populations(found["labels"]), network_from_toml(found["network"]).replace(dt=sg.DT)


def with_patterns(network: nl.Network) -> nl.Network:
    """With each unit's own strength of every shared input, and two more inputs that are nothing but such patterns."""
    names = network.names
    more = [nl.SharedInput(name=f"pattern {k}", target=names, strength=(0.0,) * len(names)) for k in (1, 2)]
    return network.replace(shared_inputs=[one.replace(strength_sd=0.3) for one in (*network.shared_inputs, *more)])


def with_traits(network: nl.Network) -> nl.Network:
    """With a gain and a post-spike filter for each unit, whose spreads are free."""
    free = {"gain_sd": nl.Free(), "post_spike_sd": nl.Free()}
    return network.replace(populations=[population.replace(**free) for population in network.populations])
