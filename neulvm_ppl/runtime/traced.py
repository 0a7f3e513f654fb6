"""Traced programs, kept beside JAX's compiled code.

JAX's persistent cache spares compiling but not tracing, which takes a fit several seconds.
"""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, wraps
from importlib.metadata import version
from pathlib import Path

import jax
from jax import export

from neulvm_ppl.errors import InputError
from neulvm_ppl.runtime.files import atomic

_DIGEST = hashlib.sha256().digest_size


@cache
def code_hash() -> str:
    """Of the package's source, since checkouts of one version may differ."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_text("utf-8").encode())
    return digest.hexdigest()


def _serialized(function: Callable[..., object], key: str, shapes: list[jax.ShapeDtypeStruct], folder: Path) -> bytes:
    """The traced ``function``, from its file if that is whole, and otherwise made anew."""
    setting = f"{code_hash()} {jax.__version__} {version('numpyro')} {jax.default_backend()} {jax.config.values}"
    path = folder / f"traced-{hashlib.sha256((setting + key).encode()).hexdigest()}-cache"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
            return stored[_DIGEST:]
    content = bytes(export.export(jax.jit(function))(*shapes).serialize())
    with suppress(OSError, InputError), atomic(path, overwrite=True) as draft:
        draft.write_bytes(hashlib.sha256(content).digest() + content)
    return content


def traced_once(function: Callable[..., object], static: Sequence[str]) -> Callable[..., object]:
    """``function``, traced only once for all processes while JAX's cache is on. It must return plain containers."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        arguments = signature.bind(*args, **kwargs).arguments
        folder = jax.config.jax_enable_compilation_cache and jax.config.jax_compilation_cache_dir
        if not folder or "://" in folder:
            return function(**arguments)
        fixed = {name: arguments.pop(name) for name in static}
        leaves, tree = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]

        def flat(*leaves: jax.Array) -> object:
            return function(**jax.tree.unflatten(tree, leaves), **fixed)

        key = f"{function.__module__}.{function.__name__} {fixed!r} {tree} {shapes}"
        # The first process reads the bytes too, or JAX would see another program in the second and compile again.
        return export.deserialize(bytearray(_serialized(flat, key, shapes, Path(folder)))).call(*leaves)

    return call
