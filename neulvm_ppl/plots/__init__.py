"""Figures of recordings and results. Each function returns a Matplotlib figure."""
