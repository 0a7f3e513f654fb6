"""Infer hidden population activity and connectivity from a few spike trains."""

from neulvm_ppl.models.network_file import load_network
from neulvm_ppl.results import load, network_of, recording_of, save
from neulvm_ppl.simulation import simulate

__all__ = ["load", "load_network", "network_of", "recording_of", "save", "simulate"]
