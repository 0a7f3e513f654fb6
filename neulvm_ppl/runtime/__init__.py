"""What any long computation needs: compilation, threads, Dask, checkpoints, progress and safe files."""
