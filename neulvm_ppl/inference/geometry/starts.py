"""Where searches begin: at points of `coordinates` at which the network fires near the recorded rates."""

import numpy as np
from scipy.special import logit

from neulvm_ppl.inference.geometry.coordinates import carries_noise, follows_rates, is_gain, is_relative, looped
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.traits import rows_of
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, free_slots
from neulvm_ppl.recording.measures import SHARED_BIN, rebin

_DRIVES = (2.0, 10.0)  # mV; from nearly Poisson firing to fairly regular firing
_WEAKEST = 0.1  # a gain at which no network oscillates or runs away


def _is_noise(slot: Slot, network: Network) -> bool:
    """Whether the slot's coordinate is the sd in mV of a noisy input, or the logarithm of that."""
    return carries_noise(slot, network) or (slot.field == "strength" and slot.prior.support != "bounded")


def _coordinate(slot: Slot, network: Network, share: float, strength: float) -> float:
    """``share`` is a rank from 0 to 1 among the plausible values, and ``strength`` the gain of a loop."""
    positive = slot.prior.is_positive
    if is_relative(slot):
        return 0.0
    if _is_noise(slot, network):
        return np.log(4 * share) if positive else 4 * share
    if is_gain(slot, network):
        gain = strength if looped(slot) else strength * (2 * share - (not positive))
        gain *= 2 if slot.sign < 0 else 1  # inhibition has no critical gain, and keeps the rest stable
        return np.log(gain) if positive else gain
    if follows_rates(slot):
        return 0.0 if slot.field == "threshold" else np.interp(share, [0, 1], _DRIVES)
    if slot.prior.support == "bounded":
        return logit(share)
    value = float(slot.prior.quantile(share))
    if slot.kind in ("J", "gain", "adaptation") and slot.prior.support == "real":
        centre = float(slot.prior.quantile(0.5))
        return centre + (value - centre) * strength
    if slot.kind == "adaptation":
        value *= strength
    return np.log(value) if positive else value


def _point(network: Network, shares: np.ndarray, strength: float) -> list[float]:
    return [_coordinate(s, network, share, strength) for s, share in zip(free_slots(network), shares, strict=True)]


def central_points(network: Network, count: int) -> np.ndarray:
    """The middle of the priors, with loop gains that rise from weak to critical; (point, coordinate)."""
    shares = np.full(len(free_slots(network)), 0.5)
    return np.array([_point(network, shares, strength) for strength in np.linspace(_WEAKEST, 1, count)])


def _with_less_noise(network: Network, points: np.ndarray) -> np.ndarray:
    """Each of the ``points`` with any noisy input halved a few times, since its strength in data spans a decade."""
    slots = free_slots(network)
    noisy = np.array([_is_noise(slot, network) for slot in slots], bool)
    factors = np.where(noisy, 0.5 ** np.arange(4 if noisy.any() else 1)[:, None, None], 1)
    scaled = np.where([slot.prior.is_positive for slot in slots], points + np.log(factors), points * factors)
    return np.concatenate(scaled)


def usual_points(network: Network) -> np.ndarray:
    """The `central_points`, and coupled neurons that fire as irregularly as real units do.

    The latter have no drive, or else a membrane that soon forgets its reset.
    """
    slots = free_slots(network)
    central = central_points(network, 4)
    poisson = np.where([follows_rates(slot) for slot in slots], 0, central[0])
    short = _point(network, np.full(len(slots), 0.05), _WEAKEST)
    quick = np.where([slot.field == "tau_mem" for slot in slots], short, central[1])
    return np.vstack([central, _with_less_noise(network, np.vstack([poisson, quick]))])


def with_apparent_gains(data: Observations, network: Network, points: np.ndarray) -> np.ndarray:
    """The ``points`` with each gain at the regression of its targets' relative rate on its stimulus.

    Without any gain the pulses tell nothing of the weights, and the first steps would be blind.
    """
    points = points.copy()
    stimuli = data.timeline.stimulus
    for k, slot in enumerate(free_slots(network)):
        if slot.field == "gain" and slot.prior.support == "real":
            own = np.isin(data.population, [target for target, _ in slot.entries])
            spikes = data.spikes[:, own].sum(1)
            watched = data.timeline.observed[:, own].sum(1)
            signal = stimuli[:, slot.entries[0][1]]
            expected = watched * spikes.sum() / max(watched.sum(), 1)
            centred = signal - expected @ signal / max(spikes.sum(), 1)
            if reach := np.abs(centred).max():
                # The change in the relative rate under the strongest input, which compresses as a logarithm does.
                effect = spikes @ (centred / reach) / (expected @ (centred / reach) ** 2 + 1)
                points[:, k] = np.arcsinh(effect) / reach
    return points


def random_points(network: Network, rng: np.random.Generator, count: int) -> np.ndarray:
    """Draws from the middle of the priors, with loop gains up to critical; (point, coordinate)."""
    size = len(free_slots(network))
    points = [_point(network, rng.uniform(0.15, 0.85, size), rng.uniform(_WEAKEST, 1)) for _ in range(count)]
    return np.reshape(points, (count, size))


def at_recorded_rates(network: Network, point: np.ndarray) -> np.ndarray:
    """A point near ``point`` at which the network fires near the recorded rates, and does not run away."""
    moved = point.copy()
    critical = central_points(network, 2)[-1]
    for k, slot in enumerate(free_slots(network)):
        if follows_rates(slot):
            moved[k] = 0 if slot.field == "threshold" else np.clip(point[k], *_DRIVES)
        elif is_gain(slot, network) and looped(slot) and slot.sign > 0:
            moved[k] = min(point[k], critical[k])
    return moved


def at_usual_sizes(network: Network, point: np.ndarray) -> np.ndarray:
    """The point with each free size at its prior's median."""
    moved = point.copy()
    for k, slot in enumerate(free_slots(network)):
        if slot.field == "size":
            moved[k] = slot.prior.unbounded(slot.prior.quantile(0.5))
    return moved


def _patterns(data: Observations, network: Network, count: int) -> np.ndarray:
    """The leading principal components (count, unit) of the units' counts, beyond what each population shares.

    Each has a root mean square of 1. Shared inputs whose strengths began alike would stay alike.
    """
    width = min(round(SHARED_BIN / network.dt), len(data.spikes))
    counts, watched = (rebin(one.T.astype(np.float32), width) * width for one in (data.spikes, data.timeline.observed))
    expected = watched * ((counts.sum(1) + 0.5) / (watched.sum(1) + 1))[:, None]
    for own in (data.population == k for k in np.unique(data.population)):
        expected[own] *= (counts[own].sum(0) + 1) / (expected[own].sum(0) + 1)
    residuals = (counts - expected) / np.sqrt(expected + 0.1)
    directions = np.linalg.eigh(residuals @ residuals.T)[1].T[::-1]
    return np.resize(directions, (count, len(residuals))) * np.sqrt(len(residuals))


def starting_traits(data: Observations, network: Network) -> np.ndarray:
    """Standard traits (trait,): offsets from the units' log rates, strengths from their patterns, and else zero."""
    spread = network.offset_sds[data.population]
    units = len(data.population)
    spikes = data.spikes.sum(0, dtype=int) + 0.5
    log_rate = np.log(spikes / (data.timeline.observed.sum(0) + 1))
    centre = np.log([np.exp(log_rate[data.population == k]).mean() for k in data.population])
    offsets = (log_rate - centre + spread**2 / 2) * spread / (spread**2 + 1 / spikes)
    if data.seen is not None:
        offsets *= np.sqrt(1 + spread**2 * data.seen.information[:units])
    is_strength = np.array([row.is_strength for row in rows_of(network)])
    traits = np.vstack([offsets, np.zeros((len(is_strength) - 1, units))])
    if is_strength.any():
        traits[is_strength] = _patterns(data, network, is_strength.sum())
    return traits.ravel()
