"""Spike recordings: reading, selecting, grouping, binning and export."""
