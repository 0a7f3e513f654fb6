"""`Recording`, with its stimuli and sessions."""
