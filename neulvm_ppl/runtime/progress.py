"""The pace of a run and its progress bar, both in passes of the filter over one window."""

import threading
import time
from collections import deque

from tqdm import tqdm


class Progress:
    """The number of passes is not known beforehand, so the plan is renewed as the run goes on."""

    def __init__(self, bar: tqdm | None = None) -> None:
        self._bar = bar
        self._lock = threading.Lock()
        self._recent: deque[tuple[float, float]] = deque(maxlen=16)  # the clock as a job ended, and its passes

    def shown_on(self, bar: tqdm) -> "Progress":
        """One with this ``bar``, which shares the pace."""
        shown = Progress(bar)
        shown._lock, shown._recent = self._lock, self._recent
        return shown

    def expect(self, passes: float) -> None:
        """So many more are to come."""
        if self._bar is not None:
            self._bar.total = self._bar.n + passes

    def advance(self, passes: float) -> None:
        with self._lock:
            if passes:
                self._recent.append((time.monotonic(), passes))
            if self._bar is not None:
                self._bar.n += passes  # a silent bar does not count by itself
                self._bar.total = max(self._bar.total, self._bar.n)
                self._bar.update(0)

    def seconds_for(self, passes: float) -> float:
        """How long so many passes would take, at the recent pace."""
        with self._lock:
            if len(self._recent) < 2:
                return 0.0
            (began, _), *later = self._recent
        return passes * (later[-1][0] - began) / sum(done for _, done in later)
