"""Infer hidden population activity and connectivity from a few spike trains."""

import sys
from importlib import import_module
from typing import Any

import lazy_loader

# `__init__.pyi` lists the public names. Each is imported at its first use, since JAX alone takes a second.
_attribute, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _finish_deferred_imports() -> None:
    """ArviZ defers these two packages, and importing a submodule of one first would leave it half initialised."""
    for package in ("jax", "numpyro"):
        if package in sys.modules:
            import_module(package)


def __getattr__(name: str) -> Any:
    _finish_deferred_imports()
    return _attribute(name)


_finish_deferred_imports()
