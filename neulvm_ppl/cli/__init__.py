"""The command ``neulvm``: here it turns warnings and refusals into plain lines."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

from neulvm_ppl.cli import cache
from neulvm_ppl.cli.arguments import make_parser
from neulvm_ppl.errors import InputError

_OUT_OF_MEMORY = "out of memory; choose a shorter window (--start, --stop) or fewer units (--units)"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not cache.absorbs(str(message)):
        tqdm.write(f"warning: {message}", file=sys.stderr)


def _refuse(message: str, status: int = 1) -> int:
    print(f"neulvm: {message}", file=sys.stderr)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = vars(make_parser().parse_args(arguments))
    command = options.pop("command")
    try:
        if options.pop("compiles"):
            cache.keep_compiled_code()
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("ignore", FutureWarning)  # between libraries; a user cannot act on them
            command(**options)
        sys.stdout.flush()
    except InputError as error:
        return _refuse(str(error))
    except KeyboardInterrupt as error:
        return _refuse("; ".join(["interrupted", *getattr(error, "__notes__", [])]), 130)
    except BrokenPipeError:
        # Python flushes once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (OSError, UnicodeEncodeError) as error:
        return _refuse(str(error))
    except MemoryError:
        return _refuse(_OUT_OF_MEMORY)
    except RuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):  # XLA's MemoryError
            raise
        return _refuse(_OUT_OF_MEMORY)
    return 0
