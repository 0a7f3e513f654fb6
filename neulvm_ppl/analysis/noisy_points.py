"""What a circuit does about a stable point once it has its noise: that of its finite size, and its shared inputs.

Rates are convex in their input, so noise raises them. Near an instability it also sets off a rhythm, which can double a
response or turn its sign. Both are therefore measured in runs of the population equations that begin at the point.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import meso
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.neulvm import counts_at_rate
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.runtime.compiling import compiled

_BLOCK = 0.25  # s, over which the circuit is judged to be at one point or at another
_SETTLING = 4  # blocks that do not count
_BLOCKS = 16
_RUNS = 8
_MOST_INPUT = 0.25  # mV
_MOST_CHANGE = 0.2  # of a rate, by the input; more could push the circuit out of its state


@compiled("network", stored=True)
def _block_rates(seed: Array, parameters: Parameters, rate: Array, inputs: Array, network: Network) -> Array:
    """In Hz, (input, block, population, run). All ``inputs`` (input, population) get the same random numbers."""
    grid = make_grid(network)
    steps = round(_BLOCK / network.dt)
    dyn = eq.usual_dynamics(parameters, grid)
    elapsed = np.arange(-grid.past, (_SETTLING + _BLOCKS) * steps)
    external = np.zeros((len(elapsed), len(rate)))
    nothing = np.zeros((len(elapsed), 0))
    timeline = Timeline(elapsed < 0, 0 * elapsed, elapsed, external, *[nothing] * 5)
    past = external + counts_at_rate(rate, grid)

    def run(millivolts: Array) -> Array:
        driven = dyn._replace(u_rest=dyn.u_rest + millivolts[:, None])
        counts, _ = meso.draw_counts(jax.random.key(seed), past, timeline, driven, grid, batch=_RUNS, binomial=True)
        sized = eq.sized(grid, dyn)
        rates = eq.physical_count(counts[-_BLOCKS * steps :], sized) / (sized.size * grid.dt)
        return jnp.mean(rates.reshape(_BLOCKS, steps, *rates.shape[1:]), 1)

    return jax.lax.map(run, inputs)


def with_noise(
    parameters: Parameters, network: Network, rates: np.ndarray, response: np.ndarray, seeds: range
) -> tuple[np.ndarray, np.ndarray]:
    """The mean rate (population,) and response (population, driven); NaN if the circuit never stays at the point.

    Parameters
    ----------
    rates
        Those of all stable points, (point, population), beginning with this one. The time spent nearer to another
        does not count.
    response
        That without noise, which sets the size of the inputs.
    seeds
        Each gives half a minute.
    """
    steps = 1 / np.maximum(np.abs(response / rates[0][:, None]).max(0) / _MOST_CHANGE, 1 / _MOST_INPUT)
    inputs = np.float32(np.vstack([np.diag(steps), -np.diag(steps)]))
    runs = [_block_rates(np.uint32(seed), parameters, np.float32(rates[0]), inputs, network) for seed in seeds]
    blocks = np.concatenate(runs, -1).swapaxes(-1, -2).reshape(2, len(steps), -1, len(steps))
    distance = np.linalg.norm(np.sqrt(blocks[..., None, :]) - np.sqrt(rates), axis=-1)
    stays = (distance.argmin(-1) == 0).all(0)[..., None]  # under both signs, which keeps their noise alike
    with np.errstate(invalid="ignore"):
        more, less = (blocks * stays).sum(2) / stays.sum(1)
    return (more + less).mean(0) / 2, (more - less).T / (2 * steps)
