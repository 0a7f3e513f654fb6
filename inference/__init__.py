"""Runnable studies: the paper's results, baselines, calibration and speed. Run ``python -m inference``."""
