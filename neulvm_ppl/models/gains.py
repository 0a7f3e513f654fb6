"""A network made to suit the stimuli and covariates of a recording: their gains, centres, priors and circles."""

from collections.abc import Sequence

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.models.timeline import components
from neulvm_ppl.network.fields import Free, suggestion
from neulvm_ppl.network.inputs import Gain, Tuning
from neulvm_ppl.network.schema import Network
from neulvm_ppl.recording.names import is_slip
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import time_observed
from neulvm_ppl.recording.stimulus import Stimulus

_COVARIATE_EFFECT = 3.0  # mV; the prior sd of what a covariate of its usual size adds
_PULSE_EFFECT = 10.0  # mV; likewise for a pulse
_ORDINARY = (0.1, 10.0)  # the sizes of an input that the default prior of a gain suits
_FAR = 3  # sds from zero, beyond which a covariate's mean would swamp the resting potential


def _moments(stimulus: Stimulus, epochs: np.ndarray) -> tuple[float, float]:
    """The mean and the sd of a covariate over the observed time."""
    seconds = time_observed(epochs, stimulus.stop) - time_observed(epochs, stimulus.start)
    if not seconds.any():
        return 0.0, 0.0
    mean = np.average(stimulus.amplitude, weights=seconds)
    return float(mean), float(np.sqrt(np.average((stimulus.amplitude - mean) ** 2, weights=seconds)))


def _with_prior(gain: Gain, effect: float, size: float) -> Gain:
    if not isinstance(gain.weight, Free) or gain.weight.prior or not size:
        return gain
    return gain.replace(weight=gain.weight.replace(prior=f"normal(0, {effect / size:.2g})"))


def _scaled(
    gains: list[Gain], stimulus: Stimulus, network: Network, epochs: np.ndarray, *, are_new: bool
) -> list[Gain]:
    """The gains of one stimulus, which may come in any unit. Those that a user wrote change only where they must."""
    if not stimulus.is_covariate or any(opsin.stimulus == stimulus.name for opsin in network.opsins):
        effect = _PULSE_EFFECT
        size = np.abs(stimulus.amplitude).max(initial=0)
    elif any(gain.centre is not None or gain.time_course for gain in gains):
        return gains
    else:
        mean, sd = _moments(stimulus, epochs)
        targets = [pop for pop in network.populations if any(pop.name in gain.target for gain in gains)]
        is_open = all(isinstance(pop.u_rest, Free) or isinstance(pop.threshold, Free) for pop in targets)
        is_open &= all(isinstance(gain.weight, Free) for gain in gains)
        centre = float(f"{mean:.12g}") if are_new or (is_open and abs(mean) > _FAR * sd) else 0.0
        gains = [gain.replace(centre=centre) for gain in gains]
        # What is left of a constant is rounding.
        effect = _COVARIATE_EFFECT
        size = np.hypot(sd, mean - centre) * (sd > 1e-9 * abs(mean) or not centre)
    if _ORDINARY[0] <= size <= _ORDINARY[1] and not (are_new and stimulus.is_covariate):
        return gains
    return [_with_prior(gain, effect, size) for gain in gains]


def _check_names(network: Network, stimuli: Sequence[Stimulus]) -> None:
    absent = set(network.heard) - {one.name for one in stimuli}
    for stimulus in stimuli:
        if stimulus.target not in (None, *network.names):
            raise InputError(
                f"the stimulus {stimulus.name!r} is aimed at {stimulus.target!r}, but the network has no such "
                f"population; {suggestion(str(stimulus.target), network.names)}",
                code="stimuli",
            )
        for name in sorted(absent) if stimulus.name not in network.heard else ():
            if is_slip(stimulus.name, name):
                raise InputError(
                    f"the network knows nothing named {stimulus.name!r}; did you mean {name!r}? If it is another "
                    "stimulus, name it less alike",
                    code="stimuli",
                )


def with_circles(network: Network, stimuli: Sequence[Stimulus]) -> Network:
    """Join the ends of each tuning that spans the whole circle of its covariate among the ``stimuli``."""
    periods = {one.name: one.period for one in stimuli if one.period}

    def joined(tuning: Tuning) -> Tuning:
        circular = list(tuning.circular or ())
        for name, size in zip(tuning.covariate, np.subtract(tuning.high, tuning.low), strict=True):
            turns = size / periods.get(name, np.inf)
            if turns > 1.1:
                raise InputError(
                    f"{name!r} wraps around after {periods[name]:.4g}, but its tuning spans {size:.4g}; give low and "
                    "high in the covariate's own unit"
                )
            circular += [name] * (turns > 0.98 and name not in circular)
        return tuning.replace(circular=circular or None)

    return network.replace(tunings=list(map(joined, network.tunings))) if periods and network.tunings else network


def with_gains(network: Network, recording: Recording) -> Network:
    """Give each stimulus that the network does not know a free gain on its target, or on every recorded population."""
    _check_names(network, recording.stimuli)
    heard = set(network.heard)
    gains = list(network.gains)
    recorded = [pop.name for pop in network.populations if pop.recorded]
    for stimulus in recording.stimuli:
        parts = components(stimulus)
        is_new = heard.isdisjoint(one.name for one in (stimulus, *parts))
        if stimulus.period and any(gain.stimulus == stimulus.name for gain in gains):
            raise InputError(
                f"{stimulus.name!r} is an angle, so a gain on its value would jump where it wraps around; give gains "
                f"to {parts[0].name!r} and {parts[1].name!r}, or read it with circular={{{stimulus.name!r}: None}}",
                code="covariates",
            )
        for part in parts:
            if is_new:
                gains += [
                    Gain(stimulus=part.name, target=(name,)) for name in ([part.target] if part.target else recorded)
                ]
            own = [k for k, gain in enumerate(gains) if gain.stimulus == part.name]
            scaled = _scaled([gains[k] for k in own], part, network, recording.epochs, are_new=is_new)
            for k, gain in zip(own, scaled, strict=True):
                gains[k] = gain
    return with_circles(network if tuple(gains) == network.gains else network.replace(gains=gains), recording.stimuli)


def with_stated_centres(network: Network, covariates: Sequence[str]) -> Network:
    """For a network whose values are known: the gains of these ``covariates`` that state no centre have it at zero."""
    gains = tuple(g.replace(centre=0) if g.centre is None and g.stimulus in covariates else g for g in network.gains)
    return network if gains == network.gains else network.replace(gains=gains)
