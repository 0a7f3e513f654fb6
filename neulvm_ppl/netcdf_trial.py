"""A script that reads all of an HDF5 file, and exits with 0 unless the library fails, crashes or hangs on it."""

import faulthandler
import signal
import sys

import h5py

_PATIENCE = 2.0  # s of processor time for each object, so that a busy machine makes no difference
_SLOWEST_READ = 10_000_000  # bytes per second


def _allow(seconds: float) -> None:
    """End the process after ``seconds`` more, even within a loop in C."""
    if hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    else:  # Windows can only time the wall clock
        faulthandler.dump_traceback_later(10 * seconds, exit=True)


def _read(_: str, item: h5py.HLObject) -> None:
    _allow(_PATIENCE)
    dict(item.attrs)
    if isinstance(item, h5py.Dataset):
        _allow(_PATIENCE + item.nbytes / _SLOWEST_READ)
        item[()]


if __name__ == "__main__":
    _allow(_PATIENCE)
    with h5py.File(sys.argv[1]) as file:
        _read("/", file)
        file.visititems(_read)
