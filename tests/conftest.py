"""The environment that workers and subprocesses inherit. It must be set before JAX is imported."""

import atexit
import gc
import os
import shutil
import tempfile

import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1")  # compiles sooner, and runs as fast
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache = tempfile.mkdtemp(prefix="neulvm-jax-")
    atexit.register(shutil.rmtree, cache, ignore_errors=True)
gc.set_threshold(20_000)  # as the commands do, since tracing makes millions of small objects

_SLOWEST = ("test_posterior", "test_model_density", "test_fitting", "test_commands")


@pytest.fixture
def unoptimised():
    """For programs that run only once or twice, which then compile in half the time."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that the workers finish together."""
    items.sort(key=lambda item: _SLOWEST.index(item.path.stem) if item.path.stem in _SLOWEST else len(_SLOWEST))
