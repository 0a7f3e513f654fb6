"""The tables beside the spikes: trials, stimuli and covariates. All are read by `rows.py` and placed by `clock.py`."""
