"""What the Gaussian filter's trace says of each stretch's z, given other spikes than those up to its end."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.likelihood.conditioning import condition
from neulvm_ppl.likelihood.gaussian import STRETCH, Trace
from neulvm_ppl.likelihood.guide import Gaussian, Linear, updated
from neulvm_ppl.likelihood.stretches import in_stretches
from neulvm_ppl.models.state_space import Bin


def smoothed(trace: Trace) -> Gaussian:
    """Given all spikes, by the backward recursion of Rauch, Tung and Striebel (1965)."""
    count = trace.kept.shape[-1]

    def stretch(later: Gaussian, inputs: tuple[Gaussian, Array]) -> tuple[Gaussian, Gaussian]:
        z, kept = inputs  # later spikes speak only of what the filter kept
        z = Gaussian(z.mean + kept @ later.mean, z.covariance + kept @ (later.covariance - jnp.eye(count)) @ kept.T)
        return Gaussian(z.mean[:count], z.covariance[:count, :count]), z

    return lax.scan(stretch, Gaussian(jnp.zeros(count), jnp.eye(count)), (trace.z, trace.kept), reverse=True)[1]


def bin_by_bin(trace: Trace, bins: Bin, member: Array, *, inclusive: bool) -> Gaussian:
    """Given the spikes before each bin, or if it is ``inclusive`` up to it; (stretch, bin, ...).

    The filter takes a stretch's spikes at once, so each bin is conditioned anew. ``member`` is that of `condition`.
    """

    def stretch(inputs: tuple[Linear, Array, Array]) -> Gaussian:
        log_hazard, spiked, scored = inputs

        def one_bin(before: Gaussian, k: Array) -> tuple[Gaussian, Gaussian]:
            mean, columns = (x.reshape(STRETCH, -1, *x.shape[1:])[k] for x in log_hazard)
            at_guide = Linear(mean + columns @ before.mean, columns)
            after = updated(before, at_guide, spiked[k], scored[k], member[: len(mean)])
            known = scored & (jnp.arange(STRETCH)[:, None] < k + inclusive)
            near = after if inclusive else before
            return after, condition(log_hazard, near.mean, spiked.ravel(), known.ravel(), member)[0]

        return lax.scan(one_bin, Gaussian.standard(log_hazard.columns.shape[1]), jnp.arange(STRETCH))[1]

    return lax.map(stretch, (trace.log_hazard, *in_stretches((bins.spiked, bins.scored), STRETCH)))


def filtered_activity(trace: Trace, each_bin: Gaussian) -> tuple[Array, Array]:
    """The mean and the variance (stretch, bin, population) of the share that fires, from `bin_by_bin`."""
    mean, columns = (x.reshape(len(x), STRETCH, -1, *x.shape[2:]) for x in trace.activity)
    variance = ((columns @ each_bin.covariance) * columns).sum(-1)
    return mean + jax.vmap(jnp.matvec)(columns, each_bin.mean), jnp.maximum(variance, 0)


def activity_paths(trace: Trace, paths: int, rng: np.random.Generator) -> np.ndarray:
    """The share of each population that fires given all spikes, (time, 1 + path, population).

    That is its mean, and then ``paths`` draws by backward sampling (Carter and Kohn 1994).
    """
    stretches, width, count = trace.kept.shape
    forgotten, axes = np.linalg.eigh(np.nan_to_num(trace.z.covariance - trace.kept @ trace.kept.mT))
    roots = axes * np.sqrt(np.maximum(forgotten, 0))[:, None]

    def standard(size: int) -> np.ndarray:
        return np.hstack([np.zeros((size, 1)), rng.standard_normal((size, paths))])

    activity = np.empty((*trace.activity.mean.shape, 1 + paths), np.float32)
    z = standard(count)
    for k in reversed(range(stretches)):
        z = trace.z.mean[k][:, None] + trace.kept[k] @ z[:count] + roots[k] @ standard(width)
        activity[k] = trace.activity.mean[k][:, None] + trace.activity.columns[k] @ z
    return activity.reshape(stretches * STRETCH, -1, 1 + paths).swapaxes(1, 2)


def noise_given_later(trace: Trace, lag: int, noise_size: int) -> np.ndarray:
    """The mean of each bin's noise (stretch, bin, noise), given the spikes of its stretch and of ``lag`` more."""
    count = trace.kept.shape[-1]
    z = trace.z.mean
    for _ in range(lag):
        z = trace.z.mean + np.matvec(trace.kept, np.pad(z[1:, :count], ((0, 1), (0, 0))))
    return np.nan_to_num(z[:, count : count + STRETCH * noise_size].reshape(len(z), STRETCH, noise_size))
