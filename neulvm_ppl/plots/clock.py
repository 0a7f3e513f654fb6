"""The time axis of a figure: a window of a recording, with its gaps shaded or cut out."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from neulvm_ppl.errors import InputError
from neulvm_ppl.plots.style import MISSING
from neulvm_ppl.recording.spans import as_numbers, intersect, length

_LEAST_OBSERVED = 0.6  # of the window; with less, the gaps would crowd out the data
_MOST_MARKS = 60


class Clock(NamedTuple):
    spans: np.ndarray  # the observed time in the window, (span, 2)
    shifts: np.ndarray  # from the recording's clock to the axis, (span,)

    @classmethod
    def of(cls, epochs: np.ndarray, start: float | None, stop: float | None) -> "Clock":
        low = -np.inf if start is None else float(as_numbers(start, "start"))
        high = np.inf if stop is None else float(as_numbers(stop, "stop"))
        spans = intersect(epochs, np.array([[low, high]])) if low < high else epochs[:0]
        if not len(spans):
            extent = f"{epochs[0, 0]:.10g} to {epochs[-1, 1]:.10g} s"
            raise InputError(f"nothing lies between start and stop; choose a window within {extent}")
        if length(spans) >= _LEAST_OBSERVED * (spans[-1, 1] - spans[0, 0]):
            return cls(spans, np.zeros(len(spans)))
        return cls(spans, np.cumsum(spans[:, 1] - spans[:, 0]) - spans[:, 1])

    @property
    def shown(self) -> np.ndarray:
        """The spans on the axis."""
        return self.spans + self.shifts[:, None]

    def span_of(self, times: np.ndarray) -> np.ndarray:
        """The span that each time lies in, or -1."""
        span = np.searchsorted(self.spans[:, 0], times, side="right") - 1
        return np.where(times < self.spans[span, 1], span, -1)

    def place(self, times: np.ndarray) -> np.ndarray:
        """The positions of those times that are shown."""
        span = self.span_of(times)
        return (times + self.shifts[span])[span >= 0]

    def bars(self, spans: np.ndarray) -> list[tuple[float, float]]:
        """The position and the width of each part of these ``spans`` that is shown."""
        starts, stops = intersect(self.spans, spans).T
        return list(zip(self.place(starts), stops - starts, strict=True))

    def dress(self, axes: Axes, *, label: bool) -> None:
        shown = self.shown
        cut = self.shifts.any()
        across = axes.get_xaxis_transform()
        if not cut:
            gaps = [(end, resume - end) for end, resume in zip(shown[:-1, 1], shown[1:, 0], strict=True)]
            axes.broken_barh(gaps, (0, 1), transform=across, color=MISSING, linewidth=0)
        if len(shown) <= _MOST_MARKS:
            axes.vlines(shown[1:, 0], 0, 1, transform=across, color="0.6", linewidth=0.5)
        axes.set_xlim(shown[0, 0], shown[-1, 1])
        axes.ticklabel_format(axis="x", useOffset=False)
        if label:
            axes.set_xlabel(f"Observed time (s), {len(shown)} trials end to end" if cut else "Time (s)")
        else:
            axes.tick_params(labelbottom=False)
