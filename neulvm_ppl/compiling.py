"""Compiling and running JAX functions in the way that suits loops over small arrays, with no global setting."""

import hashlib
import inspect
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from functools import cache, wraps
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  # JAX calls its LAPACK, which must be loaded before its threads can be limited
from jax import export
from threadpoolctl import ThreadpoolController

from neulvm_ppl.errors import InputError
from neulvm_ppl.files import atomic

_BLOCK = 512
_MOST_CELLS_AT_ONCE = 60_000_000  # about 2 GB
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # A library call for each small sum costs more than the sum.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@cache
def _supported_options() -> dict[str, Any]:
    supported: dict[str, Any] = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda x: x + 1, compiler_options={name: value}).lower(0.0).compile()
        except (RuntimeError, ValueError):  # XLA renames its options between releases
            continue
        supported[name] = value
    return supported


@cache
def _version() -> bytes:
    """A hash of all that a traced program depends on besides its arguments."""
    digest = hashlib.sha256(f"{jax.__version__} {version('numpyro')} {jax.default_backend()}".encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _exported(function: Callable[..., Any], key: str, shapes: Sequence[Any], folder: Path) -> export.Exported:
    """The traced ``function``, from its file beside JAX's compiled code if that is whole, and otherwise made anew."""
    path = folder / f"traced-{hashlib.sha256(_version() + key.encode()).hexdigest()}-cache"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return export.deserialize(bytearray(stored[32:]))
    traced = export.export(jax.jit(function))(*shapes)
    with suppress(OSError, InputError), atomic(path, overwrite=True) as draft:
        content = bytes(traced.serialize())
        draft.write_bytes(hashlib.sha256(content).digest() + content)
    return traced


def _traced_once(function: Callable[..., Any], static: Sequence[str]) -> Callable[..., Any]:
    """JAX's persistent cache spares compiling but not tracing, which takes seconds for a filter. This spares both."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        arguments = signature.bind(*args, **kwargs).arguments
        if not (folder := jax.config.jax_compilation_cache_dir) or "://" in folder:
            return function(**arguments)
        fixed = {name: arguments.pop(name) for name in static}
        leaves, tree = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        key = f"{function.__module__}.{function.__name__} {fixed!r} {tree} {shapes} {jax.config.jax_enable_x64}"

        def flat(*leaves: Any) -> Any:
            return function(**jax.tree.unflatten(tree, leaves), **fixed)

        return _exported(flat, key, shapes, Path(folder)).call(*leaves)

    return call


def compiled(*static: str, stored: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for outermost functions, deferred so that importing runs nothing.

    Parameters
    ----------
    static
        The arguments that are compiled in.
    stored
        Keep the traced program in JAX's persistent cache, if that is on. The function must return plain containers.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        lock = threading.Lock()

        @cache
        def jitted() -> Callable[..., Any]:
            inner = _traced_once(function, static) if stored else function
            return jax.jit(inner, static_argnames=static, compiler_options=_supported_options())

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            with lock:  # or each thread would make, and compile, a function of its own
                shared = jitted()
            return shared(*args, **kwargs)

        return call

    return decorate


def in_blocks(function: Callable[[np.ndarray], Any], rows: np.ndarray) -> Any:
    """A row-wise ``function`` applied in blocks of one size, so that any number of rows compiles once."""
    some = np.asarray(rows if len(rows) else np.ones((1, rows.shape[1])), float)  # no rows still have a shape
    padded = np.pad(some, [(0, -len(some) % _BLOCK), (0, 0)], mode="edge")
    parts = [function(block) for block in np.split(padded, len(padded) // _BLOCK)]
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[: len(rows)], *parts)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[Any]:
    """A filter factorises thousands of tiny matrices. OpenBLAS's threads spin between them, and triple its cost."""
    return _thread_pools().limit(limits=1, user_api="blas")


def on_all_cores[T](function: Callable[[T], Any], items: Iterable[T], cells: int = 1) -> list[Any]:
    """The results as NumPy arrays, in order. XLA runs such loops on one core, so threads share the items.

    Items of many ``cells`` (bins x units) get fewer threads, so that memory does not grow with the cores.
    """
    x64 = jax.config.jax_enable_x64  # the caller's thread may have a setting of its own

    def run(item: T) -> Any:
        with jax.enable_x64(x64):
            return jax.device_get(function(item))

    pool = ThreadPoolExecutor(max(min(cores(), _MOST_CELLS_AT_ONCE // cells), 1))
    try:
        with single_threaded_blas():
            return list(pool.map(run, items))
    finally:
        pool.shutdown(cancel_futures=True)
