"""One module per study. Its docstring is the method, and its ``run(study)`` does the work."""
