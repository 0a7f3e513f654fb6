"""Whether a fitted model suits its spikes, and what to change if it does not."""
