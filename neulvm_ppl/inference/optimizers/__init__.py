"""Searches for the mode. Each takes a log density and yields points, and knows nothing of bars or deadlines."""
