"""What was presented during a recording."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from neulvm_ppl import checks
from neulvm_ppl.errors import InputError
from neulvm_ppl.recording.spans import as_numbers

_HELD = 1e6  # s for which the first and the last sample of a covariate hold


@dataclass(frozen=True, eq=False, init=False)
class Stimulus:
    """Rectangular pulses, which add where they overlap.

    `start` and `stop` are seconds on the recording's clock, and `amplitude` has no unit.
    Each is given as a scalar or a list, and held with shape (pulse,).
    A continuous covariate is one pulse for each sample: see `sampled`.
    `target` is the only population that it reaches, if that is known.
    `period` is the value after which a circular covariate wraps around, such as 360.
    """

    name: str
    start: np.ndarray
    stop: np.ndarray
    amplitude: np.ndarray
    is_covariate: bool
    target: str | None
    period: float | None

    def __init__(
        self,
        name: str,
        start: ArrayLike,
        stop: ArrayLike,
        amplitude: ArrayLike = 1.0,
        *,
        is_covariate: bool = False,
        target: str | None = None,
        period: float | None = None,
    ) -> None:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A stimulus needs a name, such as 'light', not {name!r}.", code="stimuli")
        on, off, size = (
            np.atleast_1d(as_numbers(values, f"The {what} of stimulus {name!r}"))
            for what, values in [("start", start), ("stop", stop), ("amplitude", amplitude)]
        )
        if on.ndim != 1 or off.shape != on.shape or size.shape not in (on.shape, (1,)):
            raise InputError(
                f"Stimulus {name!r} needs one start, stop and amplitude per pulse, "
                f"but their shapes are {on.shape}, {off.shape} and {size.shape}.",
                code="stimuli",
            )
        for i in np.flatnonzero(off <= on):
            raise InputError(
                f"Stimulus {name!r} has a pulse from {on[i]:.10g} to {off[i]:.10g} s. Each stop must follow its start.",
                code="stimuli",
            )
        period = None if period is None else checks.positive(f"the period of {name!r}", period)
        vars(self).update(name=name, start=on, stop=off, amplitude=size * np.ones_like(on))
        vars(self).update(is_covariate=is_covariate, target=target, period=period)

    def with_pulses(self, start: np.ndarray, stop: np.ndarray, amplitude: np.ndarray) -> "Stimulus":
        """The same stimulus with other pulses."""
        return replace(self, start=start, stop=stop, amplitude=amplitude)

    @classmethod
    def sampled(
        cls, name: str, times: ArrayLike, values: ArrayLike, *, steps: bool = False, period: float | None = None
    ) -> "Stimulus":
        """A covariate, which at any time has the value of its nearest sample. The ``times`` are seconds, and rise.

        With ``steps``, each value holds from its time until the next. With a ``period``, the values are angles.
        """
        times = as_numbers(times, f"The times of covariate {name!r}")
        if times.ndim != 1 or len(times) < 2 or times.shape != np.shape(values):
            raise InputError(f"Covariate {name!r} needs two or more times, and a value for each.", code="covariates")
        for i in np.flatnonzero(np.diff(times) <= 0):
            raise InputError(
                f"The time of covariate {name!r} goes from {times[i]:.10g} to {times[i + 1]:.10g} s. Sort its samples, "
                "keep one for each time, and put all trials on one clock.",
                code="covariates",
            )
        changes = times[1:] if steps else times[:-1] + np.diff(times) / 2
        edges = np.concatenate([times[:1] - _HELD, changes, times[-1:] + _HELD])
        return cls(name, edges[:-1], edges[1:], values, is_covariate=True, period=period)
