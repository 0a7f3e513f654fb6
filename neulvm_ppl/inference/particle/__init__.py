"""Inference by the particle filter: its estimates, its verdict on a fit, and a search without gradients."""
