"""The activity given all spikes, by backward sampling through the Gaussian filter's trace (Carter and Kohn 1994)."""

import numpy as np

from neulvm_ppl.filters.gaussian import STRETCH, Trace


def smoothed_activity(trace: Trace, paths: int, rng: np.random.Generator) -> np.ndarray:
    """The share of each population that fires, (time, 1 + path, population): the mean, and then ``paths`` draws."""
    stretches, width, columns = trace.kept.shape
    activity = np.empty((*trace.activity.mean.shape, 1 + paths), np.float32)
    later = None
    for k in reversed(range(stretches)):
        standard = np.pad(rng.standard_normal((width, paths)), ((0, 0), (1, 0)))
        if later is not None:
            # Later spikes speak only of what the filter kept.
            standard += trace.kept[k] @ (later[:columns] - trace.kept[k].T @ standard)
        later = trace.z.mean[k][:, None] + trace.z.loading[k] @ standard
        activity[k] = trace.activity.mean[k][:, None] + trace.activity.loading[k] @ later
    return activity.reshape(stretches * STRETCH, -1, 1 + paths).swapaxes(1, 2)
