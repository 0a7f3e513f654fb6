"""What was presented during a recording."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from neulvm_ppl.data.spans import as_numbers
from neulvm_ppl.errors import InputError


@dataclass(frozen=True, eq=False, init=False)
class Stimulus:
    """Rectangular pulses, which add where they overlap.

    `start` and `stop` are seconds on the recording's clock, and `amplitude` has no unit.
    Each is given as a scalar or a list, and held with shape (pulse,).
    """

    name: str
    start: np.ndarray
    stop: np.ndarray
    amplitude: np.ndarray

    def __init__(self, name: str, start: ArrayLike, stop: ArrayLike, amplitude: ArrayLike = 1.0) -> None:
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
        vars(self).update(name=name, start=on, stop=off, amplitude=size * np.ones_like(on))
