"""The command ``neulvm``: here it turns warnings and refusals into plain lines."""

import atexit
import gc
import io
import os
import sys
import threading
import warnings
from collections.abc import Sequence

from tqdm import tqdm

from neulvm_ppl.cli import cache
from neulvm_ppl.errors import InputError

_LESS_WORK = {
    "simulate": "lower --duration, --trials or --record",
    "compare": "use results of a shorter window or of fewer units",
    "report": "use a result of a shorter window or of fewer units",
    "demo": "close other programs",
}
_LESS_DATA = "choose a shorter window (--start, --stop) or fewer units (--units)"


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.absorbs(str(message)):
        tqdm.write(f"warning: {message}", file=sys.stderr)


def _refuse(message: str, error: BaseException, status: int = 1) -> int:
    """One line, which ends in what the command has noted on the error: what was kept, and how to go on."""
    print(f"neulvm: {'; '.join([message, *getattr(error, '__notes__', [])])}", file=sys.stderr)
    return status


def _flush_output() -> None:
    try:
        sys.stdout.flush()
    except OSError:
        # Python flushes once more as it exits, and would then print a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise


def _set_up_process() -> None:
    """Settings that only the owner of the whole process may make."""
    # The objects of JAX's imports all stay. Searching them for cycles, also at exit, slows a short run.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show ends no command


def _run(arguments: Sequence[str] | None) -> None:
    from neulvm_ppl.cli.arguments import make_parser  # only here, where Ctrl-C is already caught

    options = vars(make_parser().parse_args(arguments))
    command = options.pop("command")
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # a user cannot act on them
            warnings.showwarning = _show_warning
            if options.pop("compiles"):
                cache.keep_compiled_code()
            command(**options)
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):  # XLA's MemoryError
            raise
        raise InputError(f"out of memory; {_LESS_WORK.get(command.__name__, _LESS_DATA)}") from None
    finally:
        _flush_output()


def _status_of(arguments: Sequence[str] | None) -> int:
    try:
        _run(arguments)
    except KeyboardInterrupt as error:
        return _refuse("interrupted", error, 130)
    except BrokenPipeError:
        return 141
    except (InputError, OSError, UnicodeEncodeError) as error:
        return _refuse(str(error), error)
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in ``arguments``, by default those of the process, and return its exit status."""
    if arguments is not None:
        return _status_of(arguments)
    _set_up_process()
    status = _status_of(None)
    if any(not thread.daemon for thread in threading.enumerate() if thread is not threading.main_thread()):
        os._exit(status)  # XLA cannot be stopped, and Python would wait for a pass that nobody wants any more
    return status
