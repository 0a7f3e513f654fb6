"""Spike recordings: reading, selecting, grouping and export."""
