"""The protocol by which a circuit is judged on mouse visual cortex under light on its PV cells.

Settings may be chosen on the areas VISp and VISrl, and VISl is only scored. A method learns from the single pulses and
from the cosine at the middle level. It then predicts, from the light alone, the two other cosines and the three trains.
Its score for a population is the share of the variance that it explains in the mean rates of those five protocols, over
whole trials and in bins of 20 ms. The trials without light are left out, since they may overlap the others.

The file has no cell types. The units with narrow waveforms count as PV, and all others as E. Those labels are
model-labelled, from a figure of the classes in the repository that holds the file.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

import neulvm_ppl as nl
from inference.recordings import data_folder, path_of
from neulvm_ppl.recording import measures

FILE = "visual-cortex/perturb.npz"
AREAS = {"VISp": range(52), "VISrl": range(52, 127), "VISl": range(127, 205)}
POPULATIONS = ("E", "PV")
HELD_OUT = ("cosine 1.3", "cosine 2", "train 1.3", "train 1.7", "train 2")
LEVELS = (1.3, 1.7, 2.0)
ONSET = 0.5  # s into a trial
LENGTH = 1.5  # s of a trial
BIN = 0.01  # s, of the file's counts
SCORED_BINS = 2  # of those in one of the score

_NARROW = (
    *(1, 4, 7, 13, 15, 19, 26, 34, 36, 40),
    *(53, 58, 63, 74, 80, 92, 93, 106, 112, 118, 124, 126),
    *(143, 148, 153, 181, 190, 196, 197, 202),
)
_SPACING = 2.0  # s from one trial to the next, on the clock that we give them
_COSINE_STEP = 0.004  # s
_TWIN_UNITS = {"E": 20, "PV": 8}
_TWIN = nl.Network(
    populations=(
        nl.Population(name="E", size=400, threshold=5.0, u_rest=7.0, tau_mem=0.015, tau_syn=0.012),
        nl.Population(name="PV", size=100, threshold=5.0, u_rest=6.0, tau_mem=0.008, tau_syn=0.003),
    ),
    connections=(
        nl.Connection(source=("E",), target=("E",), weight=30.0),
        nl.Connection(source=("E",), target=("PV",), weight=50.0),
        nl.Connection(source=("PV",), target=("E",), weight=-15.0),
        nl.Connection(source=("PV",), target=("PV",), weight=-10.0),
    ),
    gains=(nl.Gain(stimulus="light", target=("PV",), weight=3.0),),
    opsins=(nl.Opsin(stimulus="light", full_level=2.0, light_threshold=0.5, tau_opsin=0.005),),
)


class Trials(NamedTuple):
    """The lit trials of one area."""

    counts: np.ndarray  # (trial, unit, bin)
    populations: np.ndarray  # (unit,)
    protocols: np.ndarray  # the name of each trial's, (trial,)
    pulses: dict[str, np.ndarray]  # for each protocol, the (start, stop, level) of its light within a trial

    @property
    def epochs(self) -> np.ndarray:
        """The start and the stop of each trial, (trial, 2)."""
        return _SPACING * np.arange(len(self.protocols))[:, None] + [0, LENGTH]

    @property
    def light(self) -> nl.Stimulus:
        placed = zip(self.protocols, self.epochs[:, 0], strict=True)
        pulses = np.concatenate([self.pulses[name] + [start, start, 0] for name, start in placed])
        return nl.Stimulus("light", *pulses.T)

    def rates(self, protocol: str, trials: slice = slice(None)) -> np.ndarray:
        """The mean over some of a protocol's trials in Hz, (population, bin)."""
        mean = self.counts[self.protocols == protocol][trials].mean(0) / BIN
        return np.array([mean[self.populations == name].mean(0) for name in POPULATIONS])

    def recording(self) -> nl.Recording:
        """With each protocol as a condition, so that ``hold_out=HELD_OUT`` leaves what may be fitted."""
        return nl.read(
            self.counts,
            bin_width=BIN,
            axes="trial,unit,time",
            epochs=self.epochs,
            conditions=self.protocols.tolist(),
            populations=self.populations.tolist(),
            stimuli=self.light,
        )


def protocol(kind: str, level: float, duration: float) -> tuple[str, np.ndarray]:
    """The name and the pulses, from the file's columns. Its own array of the light widens them to whole bins."""
    shape: np.ndarray | float = 1.0
    if kind == "pulse":
        name, starts, width = f"pulse {level:g}, {1e3 * duration:g} ms", np.arange(1.0), duration
    elif kind == "fast_pulses":
        name, starts, width = f"train {level:g}", np.arange(0, 0.95, 0.1), 0.0025
    else:
        name, starts, width = f"cosine {level:g}", np.arange(0, duration, _COSINE_STEP), _COSINE_STEP
        shape = np.sin(np.pi * (starts + width / 2) / duration) ** 2
    return name, np.column_stack([ONSET + starts, ONSET + starts + width, np.full(len(starts), level) * shape])


def is_at_hand() -> bool:
    return (data_folder() / FILE).exists()


def trials_of(area: str) -> Trials:
    with np.load(path_of(FILE)) as file:
        lit = file["level"] > 0
        each = list(map(protocol, file["stimulus_name"][lit], file["level"][lit], file["duration"][lit]))
        counts = file["z"][lit][:, AREAS[area]]
    populations = np.where(np.isin(AREAS[area], _NARROW), "PV", "E")
    return Trials(counts, populations, np.array([name for name, _ in each]), dict(each))


def twin(repeats: int = 10) -> Trials:
    """Such trials of a simulated circuit that inhibition stabilises, neuron by neuron."""
    forms = [("pulse", 0.01), ("fast_pulses", 1.0), ("raised_cosine", 1.0)]
    pulses = dict(protocol(kind, level, duration) for kind, duration in forms for level in LEVELS)
    blank = Trials(np.zeros(0), np.zeros(0), np.tile(list(pulses), repeats), pulses)
    run = nl.simulate(_TWIN, duration=blank.epochs[-1, 1], level="micro", record=_TWIN_UNITS, stimuli=[blank.light])
    recording = nl.recording_of(run)
    edges = blank.epochs[:, :1] + BIN * np.arange(round(LENGTH / BIN) + 1)
    counts = np.stack([np.diff(np.searchsorted(train, edges)) for train in recording.spike_times], 1)
    return blank._replace(counts=counts, populations=np.array(recording.populations))


def _scored(rates: Mapping[str, np.ndarray]) -> np.ndarray:
    """The held-out protocols end to end, (population, bin of the score)."""
    return measures.rebin(np.hstack([rates[name] for name in HELD_OUT]), SCORED_BINS)


def explained(recorded: Mapping[str, np.ndarray], predicted: Mapping[str, np.ndarray]) -> np.ndarray:
    """The score of each population, from the rates (population, bin) of each held-out protocol."""
    return np.array(list(map(measures.explained, _scored(recorded), _scored(predicted))))


def score(trials: Trials, predicted: Mapping[str, np.ndarray]) -> np.ndarray:
    """That of a prediction, against the mean of all trials."""
    return explained({name: trials.rates(name) for name in HELD_OUT}, predicted)


def score_of_halves(trials: Trials) -> np.ndarray:
    """That of every other trial, against the rest."""
    return explained(*({name: trials.rates(name, slice(first, None, 2)) for name in HELD_OUT} for first in (0, 1)))
