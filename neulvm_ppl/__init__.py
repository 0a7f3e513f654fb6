"""Infer hidden population activity and connectivity from a few spike trains."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# ArviZ loads NumPyro lazily, and importing a submodule first would then leave it half initialised.
import numpyro  # noqa: F401

from neulvm_ppl.analysis.activity import infer_activity
from neulvm_ppl.analysis.criticism import predictive_checks
from neulvm_ppl.analysis.pulses import predict_pulse
from neulvm_ppl.analysis.summary import summary
from neulvm_ppl.data.export import to_pynapple
from neulvm_ppl.data.grouping import group_units
from neulvm_ppl.data.read import read
from neulvm_ppl.data.recording import Recording, Stimulus
from neulvm_ppl.errors import DataWarning, InferenceWarning, InputError
from neulvm_ppl.inference.fitting import fit
from neulvm_ppl.inference.sampling import sample
from neulvm_ppl.measures import count_switches
from neulvm_ppl.models.binning import bin_recording
from neulvm_ppl.models.micro import Heterogeneity
from neulvm_ppl.models.network import Connection, Free, Gain, Network, Population, Pulse
from neulvm_ppl.models.network_file import load_network, network_to_toml
from neulvm_ppl.models.neulvm import model
from neulvm_ppl.parallel import run_many
from neulvm_ppl.results import load, network_of, problems_of, recording_of, save
from neulvm_ppl.simulation import simulate

if TYPE_CHECKING:
    from neulvm_ppl import plots
    from neulvm_ppl.analysis.comparison import compare
    from neulvm_ppl.analysis.identification import identifiability
    from neulvm_ppl.reporting import report
    from neulvm_ppl.starting import init

# These load Matplotlib, themselves or through ArviZ, so they wait for their first use.
_DEFERRED = {
    "compare": "analysis.comparison",
    "identifiability": "analysis.identification",
    "init": "starting",
    "plots": "plots",
    "report": "reporting",
}

__all__ = [
    "Connection",
    "DataWarning",
    "Free",
    "Gain",
    "Heterogeneity",
    "InferenceWarning",
    "InputError",
    "Network",
    "Population",
    "Pulse",
    "Recording",
    "Stimulus",
    "bin_recording",
    "compare",
    "count_switches",
    "fit",
    "group_units",
    "identifiability",
    "infer_activity",
    "init",
    "load",
    "load_network",
    "model",
    "network_of",
    "network_to_toml",
    "plots",
    "predict_pulse",
    "predictive_checks",
    "problems_of",
    "read",
    "recording_of",
    "report",
    "run_many",
    "sample",
    "save",
    "simulate",
    "summary",
    "to_pynapple",
]


def __getattr__(name: str) -> Any:
    if name not in _DEFERRED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_DEFERRED[name]}")
    return module if name == "plots" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
