"""The marginal likelihood of many parameter values, by a particle filter that learns how to steer."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.compiling import compiled, on_all_cores
from neulvm_ppl.filters import particles as pf
from neulvm_ppl.filters.stretches import by_bin
from neulvm_ppl.inference.anchor import Anchor
from neulvm_ppl.inference.coordinates import sites_at
from neulvm_ppl.inference.journal import Arrays, Journal
from neulvm_ppl.inference.particle.steering import MeanShift
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.starts import starting_traits
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.neulvm import pooling_of
from neulvm_ppl.models.parameters import assemble
from neulvm_ppl.models.state_space import StateSpace, Values, bins_of
from neulvm_ppl.models.traits import Pooling, has_traits

IMPOSSIBLE = -1e30  # stands for a log likelihood that is not finite
_SMOOTHING_LAG = 0.8  # s of later spikes that inform the smoothed counts
_LESS_LOOK_AHEAD = (0.2, 0.0)
_STEERED = 3.0  # nats; a pass that gains less ends the warm-up
_WARM_UP_CELLS = 50_000_000  # runs x bins x units
_BATCH = 64  # evaluations between checkpoints


def _sum_out_offsets(spikes: Array, expected: Array, standard: Array, pooling: Pooling) -> dict[str, Array]:
    """Laplace's method, with each unit's expected spikes growing as the exponential of its offset.

    Any other traits stay as they are.
    """
    units = len(spikes)
    spread, start = pooling.spread[:units], (standard / pooling.width)[:units]

    def newton(z: Array, _: None) -> tuple[Array, None]:
        rate = expected * jnp.exp(spread * (z - start))
        return z + jnp.clip((spread * (spikes - rate) - z) / (1 + spread**2 * rate), -1, 1), None

    z = lax.scan(newton, start, length=8)[0]
    change = spread * (z - start)
    precision = 1 + spread**2 * expected * jnp.exp(change)
    gain = spikes * change - expected * jnp.expm1(change) - z**2 / 2 - jnp.log(precision) / 2
    others = (standard / pooling.width)[units:] ** 2 / 2 + jnp.log(pooling.width[units:])
    return {"gain": gain.sum() - others.sum(), "standard_traits": standard.at[:units].set(z * pooling.width[:units])}


def smoothing_lag(network: Network) -> int:
    """In stretches of the particle filter."""
    return min(round(_SMOOTHING_LAG / (pf.STRETCH * network.dt)), 50)


def state_space_at(sites: Any, standard_traits: Array, data: Observations, network: Network) -> StateSpace:
    parameters = assemble(network, sites)
    values = Values(parameters, pooling_of(network, parameters, data).traits(standard_traits))
    return StateSpace.of(network, values, data.population)


@compiled("network", "particles", stored=True)
def _estimate(
    seed: Any, sites: Any, traits: Array, data: Observations, steering: pf.Steering, network: Network, particles: int
) -> dict[str, Array]:
    key, path_key = jax.random.split(jax.random.key(seed))
    space, bins = state_space_at(sites, traits, data, network), bins_of(data, network)
    keep = ("noise", "shift", "activity", "log_weights", *("spike_probability",) * has_traits(network))
    trace: Any = pf.run_filter(key, space, bins, steering, particles, keep)
    size = make_grid(network).size[:, 0]
    lag = smoothing_lag(network)
    by_stretch = {
        "pointwise": trace.log_likelihood,
        "path": size * pf.traced_path(path_key, trace),
        "smoothed": size * (trace.activity * pf.lagged_weights(trace, lag)[:, None, None]).sum(-1),
    }
    found = {name: by_bin(value, len(data.spikes)) for name, value in by_stretch.items()}
    found |= {"shift": pf.suggested_shift(trace), "gain": jnp.zeros(())}
    if has_traits(network):
        spikes, expected = (bins.scored & bins.spiked).sum(0), trace.spike_probability.sum((0, 1))
        found |= _sum_out_offsets(spikes, expected, traits, pooling_of(network, assemble(network, sites), data))
    return found


@dataclass
class Likelihood:
    """Noisy but unbiased estimates of p(spikes | parameters), at points of `coordinates`."""

    network: Network
    data: Observations
    anchor: Anchor
    standard_traits: np.ndarray
    particles: int
    rng: np.random.Generator
    journal: Journal
    steering: pf.Steering = field(init=False)
    mean_shift: MeanShift = field(init=False)
    evaluations: int = 0

    def __post_init__(self) -> None:
        self.steering = pf.no_steering(self.data, self.network)._replace(look_ahead=np.float32(1))
        self.mean_shift = MeanShift.of(self.steering.shift[None])

    @classmethod
    def of(
        cls,
        problem: Problem,
        particles: int | None,
        rng: np.random.Generator,
        journal: Journal,
        data: Observations | None = None,
    ) -> "Likelihood":
        """Of a problem's spikes, or of an excerpt ``data``. Without connections few particles are needed."""
        particles = particles or (32 if problem.network.connections else 4)
        traits = starting_traits(problem.data, problem.network)
        return cls(problem.network, data or problem.data, problem.anchor, traits, particles, rng, journal)

    def _batch(self, points: np.ndarray, seeds: np.ndarray, traits: np.ndarray, keep: tuple[str, ...]) -> Arrays:
        sites, log_prior = sites_at(self.network, self.anchor, points)
        fixed = jax.device_put((self.data, self.steering))
        unwanted = {"path", "smoothed"} - set(keep)

        def run(k: int) -> dict[str, Array]:
            one = {name: values[k] for name, values in sites.items()}
            found = _estimate(seeds[k], one, traits[k], *fixed, self.network, self.particles)
            return {name: value for name, value in found.items() if name not in unwanted}

        runs = on_all_cores(run, range(len(points)), self.data.spikes.size)
        found = {name: np.stack([run[name] for run in runs]) for name in runs[0]}
        total = found["pointwise"].sum(1, dtype=float) + found.pop("gain")
        found["log_likelihood"] = np.where(np.isfinite(total + log_prior), total, IMPOSSIBLE)
        found["log_prior"] = np.maximum(log_prior, IMPOSSIBLE)
        if "pointwise" not in keep:
            del found["pointwise"]
        # Only the better half counts: the steering should suit the region that matters.
        better = found["log_likelihood"] >= np.median(found["log_likelihood"])
        found["shift"], found["shift_error"] = MeanShift.of(found["shift"][better])
        if "standard_traits" in found:
            found["mean_traits"] = np.nan_to_num(found["standard_traits"][better]).mean(0)
        return found

    def __call__(
        self,
        points: np.ndarray,
        *,
        learn: float = 0.0,
        keep: tuple[str, ...] = (),
        traits: np.ndarray | None = None,
        bar: Any = None,
    ) -> Arrays:
        """``log_likelihood`` and ``log_prior`` of each point; with traits, their best values.

        ``learn`` is the share by which each batch then moves the steering and the traits to its own.
        ``keep`` adds, for each bin, the ``pointwise`` log likelihood, one ``path`` of counts from their
        posterior, or their ``smoothed`` mean. ``traits`` gives each point its own standard traits.
        """
        parts = []
        for batch in np.array_split(np.arange(len(points)), -(-len(points) // _BATCH)):
            seeds = self.rng.integers(2**31, size=len(batch), dtype=np.uint32)
            own = np.tile(self.standard_traits, (len(batch), 1)) if traits is None else traits[batch]
            found = self.journal.step(self._batch, points[batch], seeds, own, keep)
            suggested = MeanShift(found.pop("shift"), found.pop("shift_error"))
            best = found.pop("mean_traits", self.standard_traits)
            if learn:
                self.mean_shift = self.mean_shift.blend(suggested, learn)
                self.steering = self.steering._replace(shift=self.mean_shift.shift())
                self.standard_traits = self.standard_traits + learn * (best - self.standard_traits)
            self.evaluations += len(batch)
            parts.append(found)
            if bar is not None:
                bar.update(len(batch))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def repeated(self, point: np.ndarray, count: int, *, learn: float = 0.0) -> np.ndarray:
        return self(np.tile(point, (count, 1)), learn=learn)["log_likelihood"]

    def choose_look_ahead(self, point: np.ndarray, runs: int) -> None:
        """Less look-ahead while it clearly adds variance, which shows as a lower log estimate.

        It assumes that a rate persists, which suits a network's states and misleads amid bursts.
        """

        def estimates(look_ahead: float) -> np.ndarray:
            self.steering = self.steering._replace(look_ahead=np.float32(look_ahead))
            return self.repeated(point, runs)

        chosen = float(self.steering.look_ahead)
        best = estimates(chosen) if chosen else np.zeros(0)
        for look_ahead in (less for less in _LESS_LOOK_AHEAD if less < chosen):
            tried = estimates(look_ahead)
            if tried.mean() - best.mean() < 2.5 * np.sqrt((tried.var(ddof=1) + best.var(ddof=1)) / runs):
                break
            chosen, best = look_ahead, tried
        self.steering = self.steering._replace(look_ahead=np.float32(chosen))

    def warm_up(self, points: np.ndarray) -> None:
        """Learn the steering at ``points``, until the estimates stop rising or the budget is spent."""
        passes = int(np.clip(_WARM_UP_CELLS // (len(points) * self.data.spikes.size), 2, 10))
        last, pace = -np.inf, min(len(points) / 16, 1)
        for done in range(passes):
            level = np.median(self(points, learn=max(pace / (1 + done), 0.3))["log_likelihood"])
            if level < last + _STEERED:
                break
            if passes > 2 and done in (0, 2):
                self.choose_look_ahead(points[len(points) // 2], 4)
            last = level
