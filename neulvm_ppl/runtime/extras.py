"""The libraries that only an extra installs."""

import importlib
from types import ModuleType

from neulvm_ppl.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    """Import a `module` of an optional library, or say which `extra` installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        library = module.partition(".")[0]
        raise InputError(
            f'This needs {library}, which is not installed. Run pip install ".[{extra}]" in the checkout.',
            code="missing_extra",
        ) from None
