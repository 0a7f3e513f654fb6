"""What is asked of a result: its summary, checks, identifiability, comparison and predictions."""
