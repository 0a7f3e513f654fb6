"""Group units into populations: by k-means on van Rossum distances, or by how well the groups predict spikes."""

import warnings
from dataclasses import dataclass
from functools import cache
from itertools import islice
from numbers import Real

import numpy as np

from neulvm_ppl import checks
from neulvm_ppl.errors import DataWarning, InputError
from neulvm_ppl.grouping import mixture
from neulvm_ppl.grouping.distances import van_rossum
from neulvm_ppl.grouping.levels import rate_levels
from neulvm_ppl.recording.names import listing
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import length
from neulvm_ppl.runtime.bars import shown

METHODS = ("k-means", "held-out")
_MOST_AXES = 32
_MOST_GROUPS = 8
_MANY = 2000  # units, from which a matrix of their pairs takes much memory
# Below this mean silhouette, clusters are conventionally taken to have no real structure.
_WEAK = 0.25


@dataclass(frozen=True, eq=False, repr=False)
class Grouping:
    """Units sorted into populations.

    Attributes
    ----------
    recording
        The recording with the new labels.
    distances
        The van Rossum distances, shape (unit, unit): the root-mean-square difference of two filtered
        trains over the time both were observed. In Hz, or without unit if normalized.
    silhouette
        The mean silhouette, from -1 to 1. Above 0.5 the groups are distinct, and below 0.25 arbitrary.
        NaN if there is one group, or one unit in each.
    tau
        The time constant of the filter, in seconds.
    normalized
        Whether each train was divided by its mean rate.
    gains
        If held-out spikes chose the number of groups: how much better 1, 2, ... groups predict them than one does,
        in bits per spike. Otherwise empty.
    reason
        Why there are so many groups, in a sentence or two.
    """

    recording: Recording
    distances: np.ndarray
    silhouette: float
    tau: float
    normalized: bool
    gains: tuple[float, ...] = ()
    reason: str = ""

    @property
    def labels(self) -> tuple[str, ...]:
        """The population of each unit."""
        return self.recording.populations or ()

    def __repr__(self) -> str:
        sizes = ", ".join(f"{label}: {self.labels.count(label)}" for label in sorted(set(self.labels)))
        return f"<Grouping: {sizes}; silhouette {self.silhouette:.2f}>"


def group_units(
    recording: Recording,
    n_populations: int | None = None,
    *,
    method: str = "k-means",
    tau: float = 1.0,
    normalize: bool = False,
    seed: int = 0,
    progress: bool = True,
) -> Grouping:
    """Sort units into populations whose firing rises and falls together.

    Labels that the recording has are taken as cell types. A group never mixes types, and a type 'E'
    that is split becomes 'E1', 'E2', ... Without labels, the groups are 'P1', 'P2', ... Numbers rise
    with the mean rate. Silent units join the quietest group of their type.

    Parameters
    ----------
    recording
        As `read` returns it.
    n_populations
        The number of groups. By default, the number of cell types or, without labels, the number up
        to 8 that the method finds best, which may be one.
    method
        ``"k-means"`` is the paper's, on van Rossum distances; it takes the number with the best silhouette, if one
        reaches 0.25. ``"held-out"`` takes the groups and the number that best predict held-out spikes, and parts
        units by their rates alone only if those fall on a few exact levels. For a given number it keeps those of
        k-means unless its own predict clearly better. Cell types are always split by k-means.
    tau
        The time constant of the exponential filter, in seconds. Choose it somewhat shorter than the
        states that tell the populations apart.
    normalize
        Divide each train by its mean rate, so that units group by time course rather than by rate.
    seed
        Seeds the starts of either method.
    progress
        Show a bar for each step that takes more than a moment.
    """
    _check(recording, n_populations, method, tau, seed)
    seconds = np.array([length(recording.observed(i)) for i in range(len(recording.units))])
    counts = np.array([len(train) for train in recording.spike_times])
    rates = np.divide(counts, seconds, out=np.zeros(len(counts)), where=seconds > 0)
    by_prediction = method == "held-out" and recording.populations is None
    predicted: list[np.ndarray] = []
    gains: tuple[float, ...] = ()
    if by_prediction and n_populations is None:  # first, so that its memory is free again for the distances
        predicted, gains = _predictive_split(recording, np.flatnonzero(counts), seed, progress)
    distances = van_rossum(recording, tau, np.where(normalize & (rates > 0), rates, 1.0), progress=progress)
    notes = []
    if (unknown := np.isnan(distances)).any():
        known = distances[~unknown & ~np.eye(len(rates), dtype=bool)]
        distances[unknown] = np.median(known) if len(known) else 1.0
        notes.append(f"{unknown.sum() // 2} pair(s) of units were never observed together and got the median distance.")

    types = np.array(recording.populations or ["P"] * len(rates))
    active = {str(kind): np.flatnonzero((types == kind) & (counts > 0)) for kind in dict.fromkeys(types)}
    if predicted:
        groups = {"P": [level for members in predicted for level in rate_levels(recording, members)]}
        reason = _reason(gains, len(predicted), len(groups["P"]))
    elif n_populations is None and recording.populations is None:
        groups = {"P": _best_split(distances, active["P"], seed, progress)}
        reason = f"That number has the best silhouette, and one group stays unless another reaches {_WEAK}."
    else:
        reason = "That number was asked for." if n_populations else "They are those of the units' labels."
        groups = _split_types(distances, active, n_populations or len(active), seed, progress)
        if by_prediction and (predicted := _better_split(recording, groups["P"], seed)):
            groups = {"P": predicted}

    labels = types.astype(object)
    for kind, found in groups.items():
        if len(found) > 1 or recording.populations is None:
            names = _numbered(kind, len(found), taken=set(labels))
            labels[types == kind] = names[0]
            for name, members in zip(names, sorted(found, key=lambda m: rates[m].mean()), strict=True):
                labels[members] = name
    score = _silhouette(distances, labels, np.flatnonzero(counts))
    if score < _WEAK and len(set(labels)) > len(active) and not predicted:
        notes.append(
            f"The groups are poorly separated (silhouette {score:.2f}). "
            "Try fewer populations, another tau= (--tau) or a longer recording."
        )
    if notes:
        warnings.warn(" ".join(notes), DataWarning, stacklevel=2)
    return Grouping(recording.with_populations(labels), distances, score, float(tau), bool(normalize), gains, reason)


def _reason(gains: tuple[float, ...], predictive: int, levels: int) -> str:
    """For so many ``predictive`` groups, which have so many ``levels`` of rate in all."""
    text = "No split of the units predicts held-out spikes clearly better, by their intervals or by what they share."
    if predictive > 1:
        text = (
            f"{predictive} groups predict held-out spikes {gains[predictive - 1]:.3f} bits per spike better than one, "
            "and more do not predict clearly better."
        )
    if levels > predictive:
        return f"{text} But the rates fall on {levels} levels, as exactly as the intervals allow."
    return f"{text} Unequal rates part no units unless they fall on a few exact levels."


def _check(recording: Recording, n_populations: int | None, method: str, tau: float, seed: int) -> None:
    if not isinstance(recording, Recording):
        raise InputError(f"Grouping needs a Recording, not a {type(recording).__name__}. Call read() first.")
    if not any(map(len, recording.spike_times)):
        raise InputError("There are no spikes to group by. Select other units or another window.", code="no_spikes")
    if n_populations is not None:
        checks.whole("the number of populations", n_populations)
    checks.one_of("method", method, METHODS)
    checks.whole("seed", seed, 0, 2**32 - 1)
    if not isinstance(tau, Real) or not 1e-3 <= tau <= 1e3:
        raise InputError(f"tau= (--tau) must lie between 0.001 and 1000 s, not {tau!r}.")


def _predictive_split(
    recording: Recording, members: np.ndarray, seed: int, progress: bool
) -> tuple[list[np.ndarray], tuple[float, ...]]:
    """The groups that best predict held-out spikes, and the gain of each number of groups in bits per spike."""
    if len(members) < 2 * mixture.LEAST_UNITS:
        return [members], (0.0,)
    model = mixture.Mixture(recording, members, seed)
    steps = shown(range(_MOST_GROUPS), "grouping", progress=progress)
    scores = [score for _, score in zip(steps, model.scores(), strict=False)]
    labels = model.labels(mixture.best_count(scores))
    gains = [(score.grouped - scores[0].grouped).sum() / model.spikes / np.log(2) for score in scores]
    return [members[labels == k] for k in np.unique(labels)], tuple(map(float, gains))


def _better_split(recording: Recording, groups: list[np.ndarray], seed: int) -> list[np.ndarray]:
    """As many groups that predict held-out spikes clearly better than these, if there are such."""
    members = np.concatenate(groups)
    count = len(groups)
    if count == 1 or len(members) < count * mixture.LEAST_UNITS:
        return []
    model = mixture.Mixture(recording, members, seed)
    given = model.score_of(np.repeat(np.arange(count), list(map(len, groups))))
    own = list(islice(model.scores(), count - 1, count))
    if not own or not mixture.is_clearly_better(own[0], given):
        return []
    labels = model.labels(count)
    return [members[labels == k] for k in range(count)] if labels.max() == count - 1 else []


def _embed(distances: np.ndarray) -> np.ndarray:
    """Points at the given distances (classical scaling), on which k-means equals k-means on the trains.

    Of many units, only the leading axes are kept. They hold what sets the groups apart (Ding and He 2004).
    """
    gram = np.square(distances, dtype=np.float32 if len(distances) > _MANY else float)
    gram -= gram.mean(0)
    gram -= gram.mean(1, keepdims=True)
    gram *= -0.5
    if len(gram) <= 2 * _MOST_AXES:
        values, vectors = np.linalg.eigh(gram)
    else:
        from sklearn.utils.extmath import randomized_svd

        vectors, sizes, right = randomized_svd(gram, _MOST_AXES, random_state=0)
        values = sizes * np.sign(np.einsum("ij,ji->j", vectors, right))
    return vectors * np.sqrt(np.maximum(values, 0.0))


def _k_means(points: np.ndarray, members: np.ndarray, k: int, seed: int) -> list[np.ndarray]:
    """The members in k groups, or in fewer if some of them coincide."""
    from sklearn.cluster import KMeans
    from sklearn.exceptions import ConvergenceWarning
    from threadpoolctl import threadpool_limits

    # On so few points, threads only wait for each other.
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning), threadpool_limits(1):
        found = KMeans(k, n_init=30, random_state=seed).fit_predict(points[members])
    return [members[found == i] for i in np.unique(found)]


def _best_split(distances: np.ndarray, members: np.ndarray, seed: int, progress: bool) -> list[np.ndarray]:
    points = _embed(distances)
    candidates = [(_WEAK, [members])]
    for k in shown(range(2, min(_MOST_GROUPS, len(members) - 1) + 1), "grouping", progress=progress):
        groups = _k_means(points, members, k, seed)
        labels = np.zeros(len(points), dtype=int)
        for i, group in enumerate(groups):
            labels[group] = i
        candidates.append((_silhouette(distances, labels, members), groups))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _too_few(possible: int, wanted: int) -> InputError:
    text = f"The active units form only {possible} population(s), not {wanted}. Ask for fewer."
    return InputError(text, code="populations")


def _split_types(
    distances: np.ndarray, active: dict[str, np.ndarray], n_populations: int, seed: int, progress: bool
) -> dict[str, list[np.ndarray]]:
    """Give each further group to the type whose scatter it lowers most."""
    if n_populations < len(active):
        raise InputError(
            f"The units have {len(active)} cell types ({listing(active)}), which cannot form {n_populations} "
            "population(s). Ask for more, or relabel the units with populations= (--populations).",
            code="populations",
        )

    groups = {kind: [members] for kind, members in active.items()}
    if n_populations == len(active):
        return groups
    possible = sum(max(len(members), 1) for members in active.values())
    if n_populations > possible:
        raise _too_few(possible, n_populations)
    points = _embed(distances)

    def scatter(groups: list[np.ndarray]) -> float:
        return sum(len(group) * points[group].var(axis=0).sum() for group in groups)

    @cache
    def split(kind: str, k: int) -> list[np.ndarray]:
        return _k_means(points, active[kind], k, seed) if len(active[kind]) >= k else []

    for count in shown(range(len(active), n_populations), "grouping", progress=progress):
        tried = {kind: split(kind, len(own) + 1) for kind, own in groups.items()}
        finer = {kind: found for kind, found in tried.items() if len(found) > len(groups[kind])}
        if not finer:
            raise _too_few(count, n_populations)
        kind = max(finer, key=lambda kind: scatter(groups[kind]) - scatter(finer[kind]))
        groups[kind] = finer[kind]
    return groups


def _numbered(kind: str, count: int, taken: set[str]) -> list[str]:
    stem = kind + "_" * kind[-1].isdigit()
    while taken.intersection(names := [f"{stem}{i + 1}" for i in range(count)]):
        stem += "_"
    return names


def _silhouette(distances: np.ndarray, labels: np.ndarray, members: np.ndarray) -> float:
    from sklearn.metrics import silhouette_score

    if not 1 < len(set(labels[members])) < len(members):
        return float("nan")
    among = distances if len(members) == len(distances) else distances[np.ix_(members, members)]
    return float(silhouette_score(among, labels[members], metric="precomputed"))
