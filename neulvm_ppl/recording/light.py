"""What a recording shows of a light without any model: its levels, and which units have the opsin."""

import numpy as np
from scipy.special import chdtrc, ndtri

from neulvm_ppl.recording.events import onsets_of, trains_of
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import contains, intersect, length, merged
from neulvm_ppl.recording.stimulus import Stimulus

_STRONG = 0.75  # of the highest level; weak light may do nothing, or the opposite
_SIGNS = np.array([1, -1])
_EARLY = 0.01  # s, in which the light itself outweighs the circuit's answer
_CHANCE = 0.001
_UNEQUAL = 0.5  # the sd of the answers over their mean, if a fifth of the units give none


def _strongest(light: Stimulus) -> float:
    """The amplitude that is furthest from zero, and of two such the positive one."""
    return float(max(light.amplitude.max(initial=0), light.amplitude.min(initial=0), key=abs))


def levels_of(light: Stimulus) -> np.ndarray:
    """The sizes at which its trains of pulses peak, among those with the sign of the strongest; sorted, (level,)."""
    peaks = np.array([float(f"{train.peak:.2g}") for train in trains_of(light)])
    return np.unique(np.abs(peaks[peaks * _strongest(light) > 0]))


def _strong_spans(light: Stimulus) -> list[np.ndarray]:
    """When it is strong with each of the `_SIGNS`, each (span, 2)."""
    pulses = np.column_stack([light.start, light.stop])
    return [merged(pulses[sign * light.amplitude > _STRONG * abs(_strongest(light))], "The pulses") for sign in _SIGNS]


def _answers(recording: Recording, lit: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """By what share light raises each unit's rate, and the precision of that for Poisson spikes; each (unit,).

    It is the regression of the relative rate on a signal that has one of the `_SIGNS` while it is ``lit``, and else 0.
    """
    pulls, precisions = np.zeros((2, len(recording.units)))
    for k, train in enumerate(recording.spike_times):
        observed = recording.observed(k)
        shares = np.array([length(intersect(observed, spans)) for spans in lit]) / max(length(observed), 1e-9)
        pulls[k] = _SIGNS @ ([contains(spans, train).sum() for spans in lit] - len(train) * shares)
        precisions[k] = len(train) * (shares.sum() - (_SIGNS @ shares) ** 2)
    return pulls / np.maximum(precisions, 1e-9), precisions


def _are_unequal(answers: np.ndarray, precisions: np.ndarray) -> bool:
    """The scatter must be beyond chance, by Cochran's Q, and large, by DerSimonian and Laird's (1986) estimate."""
    freedom = np.count_nonzero(precisions) - 1
    if freedom < 1:
        return False
    mean = np.average(answers, weights=precisions)
    scatter = precisions @ (answers - mean) ** 2
    variance = (scatter - freedom) / (precisions.sum() - precisions @ precisions / precisions.sum())
    return bool(chdtrc(freedom, scatter) < _CHANCE and variance > (_UNEQUAL * mean) ** 2)


def is_answered_unequally(recording: Recording, light: Stimulus) -> bool:
    """Whether the units of one population differ in their answers to a ``light`` as if some lacked the opsin."""
    return _are_unequal(*_answers(recording, _strong_spans(light)))


def _inhibits(recording: Recording, light: Stimulus, is_raised: np.ndarray) -> bool:
    """Whether just after the light has jumped up, the units that it raises do nothing yet, and the others fire less.

    Under an opsin that excites, those that lack it may follow within milliseconds, so their fall alone says nothing.
    """
    strong = zip(_SIGNS, _strong_spans(light), strict=True)
    sudden = [spans[np.isin(spans[:, 0], onsets_of(light, sign))] for sign, spans in strong]
    answers, precisions = _answers(recording, [np.minimum(spans, spans[:, :1] + _EARLY) for spans in sudden])
    raised, others = (
        precisions[own] @ answers[own] / np.sqrt(precisions[own].sum() + 1e-9) for own in (is_raised, ~is_raised)
    )
    return bool(others < ndtri(_CHANCE) < -raised)


def opsin_chances(recording: Recording, light: Stimulus) -> np.ndarray:
    """The probability that each unit of one population has the opsin for a ``light``, (unit,).

    If they answer unequally, it is that of the more driven one of two Gaussian clusters of their answers.
    """
    answers, precisions = _answers(recording, _strong_spans(light))
    if not _are_unequal(answers, precisions):
        return np.ones(len(recording.units))
    from sklearn.mixture import GaussianMixture  # takes a second to load

    errors = np.maximum(precisions, 1e-9) ** -0.5
    compressed = np.arcsinh(answers).reshape(-1, 1)  # strong answers scatter widely
    usual_error = np.median(errors[precisions > 0])
    is_told = errors < 3 * usual_error
    clusters = GaussianMixture(2, covariance_type="tied", reg_covar=usual_error**2, n_init=5, random_state=0)
    clusters.fit(compressed[is_told])
    upper = np.argmax(clusters.means_)
    raised = np.where(is_told, clusters.predict_proba(compressed)[:, upper], clusters.weights_[upper])
    return 1 - raised if _inhibits(recording, light, raised > 0.5) else raised
