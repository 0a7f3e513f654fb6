"""Fits, posteriors, particle filtering, diagnostics and comparison."""
