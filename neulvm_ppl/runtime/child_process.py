"""Try a file in a copy of this process first, since HDF5 may hang on a damaged one and SciPy's MATLAB reader crash."""

import faulthandler
import os
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from neulvm_ppl.errors import InputError

_FAILED = 1
_PATIENCE = 2.0  # s of processor time for each step, so that a busy machine makes no difference
_SLOWEST_READ = 1_000_000  # bytes per second
# Larger datasets of numbers are signals, which may take hours to read, and need no lookups in HDF5's heaps.
_LARGEST_TRIED = 1_000_000  # bytes


def try_reading(load: Callable[[], object], size: int) -> None:
    """Refuse the file if `load`, which reads `size` bytes, fails, hangs or crashes."""
    # A fork costs milliseconds where a new interpreter costs half a second, but only Linux's libraries bear one.
    if sys.platform != "linux":
        return
    try:
        with warnings.catch_warnings(action="ignore"):  # of JAX's threads, which the copy never needs
            child = os.fork()
    except OSError:
        return
    if not child:
        status = _FAILED
        try:
            _prepare_child()
            _allow(size)
            load()
            status = 0
        finally:
            os._exit(status)
    with suppress(ChildProcessError):  # the caller may have children reaped for it
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        # What failed there could crash here, since such a reader strays beyond its own memory.
        crashes = (signal.SIGVTALRM, signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE)
        if status == _FAILED or -status in crashes:
            raise InputError(
                "It is incomplete or damaged: the library for its format fails on it. Copy or save it again.",
                code="unreadable",
            )


def _prepare_child() -> None:
    import resource

    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    for number in (signal.SIGVTALRM, signal.SIGALRM):
        signal.signal(number, signal.SIG_DFL)


def _allow(size: int) -> None:
    """The timers' signals end the process, even within a loop in C."""
    seconds = _PATIENCE + size / _SLOWEST_READ
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    # A copy that waits for a lock of another thread is given up, which says nothing against the file.
    signal.setitimer(signal.ITIMER_REAL, 20 * seconds)


def try_hdf5(path: Path) -> None:
    """Refuse the file at ``path`` if HDF5 hangs or crashes on its attributes, its texts or its small datasets."""
    import h5py

    def visit(node: h5py.HLObject, seen: set[object]) -> None:
        seen.add(node.id)
        _allow(0)
        for name in node.attrs:
            with suppress(Exception):
                node.attrs[name]
        if isinstance(node, h5py.Dataset) and (node.dtype.hasobject or node.nbytes <= _LARGEST_TRIED):
            _allow(node.nbytes)
            node[()]
        for name in node if isinstance(node, h5py.Group) else ():
            with suppress(Exception):
                if isinstance(node.get(name, getlink=True), h5py.HardLink) and node[name].id not in seen:
                    visit(node[name], seen)

    def visit_all() -> None:
        # HDF5's own errors say more than ours could, and may concern a part that is never needed.
        with suppress(Exception):
            visit(h5py.File(path, "r"), set())

    try_reading(visit_all, 0)
