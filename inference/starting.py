"""The network that a user gets from `init`."""

import tempfile
from pathlib import Path
from typing import Any

import neulvm_ppl as nl
from inference import segments as sg
from inference.study import Study
from neulvm_ppl.network.files import network_from_toml


def from_init(study: Study, label: str, recording: nl.Recording, **options: Any) -> tuple[nl.Recording, nl.Network]:
    """The recording with its groups, and their network. The ``options`` go to `init`."""

    def start() -> dict[str, object]:
        with tempfile.TemporaryDirectory() as folder, sg.no_warnings():
            found = nl.init(recording, Path(folder) / "network.toml", progress=False, **options)
        return {"labels": found.grouping.labels, "network": nl.network_to_toml(found.network)}

    found = study.shared(f"init/{label}", start)
    return recording.with_populations(found["labels"]), network_from_toml(found["network"])
