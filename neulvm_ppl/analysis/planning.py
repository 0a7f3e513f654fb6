"""`plan` and `rehearse`: what an experiment would tell, and which stimuli would make it tell more."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from neulvm_ppl import checks, results
from neulvm_ppl.analysis.sources import Circuit, CircuitLike
from neulvm_ppl.analysis.summary import summary
from neulvm_ppl.errors import DataWarning, InputError
from neulvm_ppl.inference import design
from neulvm_ppl.inference.density import LogDensity, Runner
from neulvm_ppl.inference.fitting import fit
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood.gaussian import STRETCH
from neulvm_ppl.likelihood.windows import Window, excerpt, windows_of
from neulvm_ppl.models.gains import with_stated_centres
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.network.fields import suggestion
from neulvm_ppl.network.parameters import stated_sites
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.recording.names import as_names
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.runtime.journal import Journal
from neulvm_ppl.simulation.simulate import as_stimuli, recorded_counts, simulate

_WIDTHS = (0.02, 0.08, 0.4)  # s of a pulse: from about a membrane's time to steady input
_TRYOUT = 10.0  # s; about a window, in which each protocol is tried and so must have room
_BYTES_PER_CELL = 65  # for a unit or an age in one bin: 25 in the simulation, and 40 in the gradient
_COLUMNS = ["name", "start", "stop", "amplitude"]


class Plan(NamedTuple):
    """An experiment.

    ``stimuli`` has a row for each pulse, with the columns name, start, stop and amplitude. ``intervals`` has a row for
    each free parameter: its assumed ``value``, and the ``width`` of the 90 % interval that a fit should give. If there
    are stimuli, ``width without`` is that from spontaneous activity of the same length. ``network`` holds the assumed
    values, and ``covariates`` those of the given stimuli that are no pulses.
    """

    stimuli: pd.DataFrame
    intervals: pd.DataFrame
    network: Network
    duration: float
    record: int | Mapping[str, int]
    covariates: Sequence[Stimulus]


class _Protocol(NamedTuple):
    """A train of equal events. In each, one pulse for each of the ``amplitudes`` follows the last without a gap."""

    name: str
    amplitudes: tuple[float, ...]
    width: float

    def period(self, duty: float) -> float:
        return len(self.amplitudes) * self.width / duty

    def pulses(self, start: float, stop: float, duty: float) -> list[tuple[str, float, float, float]]:
        events = np.arange(start, stop - duty * self.period(duty) + 1e-9, self.period(duty))
        onsets = [(t + k * self.width, amplitude) for t in events for k, amplitude in enumerate(self.amplitudes)]
        return [(self.name, round(t, 6), round(t + self.width, 6), amplitude) for t, amplitude in onsets]


def _protocols(drive: object, network: Network, duration: float, duty: float) -> list[_Protocol]:
    known = list(dict.fromkeys([*network.names, *(gain.stimulus for gain in network.gains)]))
    if not isinstance(drive, Mapping) or not drive:
        raise InputError("drive must map populations to their strongest inputs in mV, as in {'E': 3, 'PV': (-2, 3)}")
    found = []
    for name, limits in drive.items():
        if name not in known:
            raise InputError(f"drive names no population or stimulus {name!r}; {suggestion(str(name), known)}")
        amplitudes = {checks.finite(f"the drive of {name}", limit) for limit in np.array(limits, object).ravel()} - {0}
        if not amplitudes:
            raise InputError(f"the drive of {name} is zero; give the strongest input of either sign, or leave it out")
        found += [_Protocol(name, (amplitude,), width) for amplitude in sorted(amplitudes) for width in _WIDTHS]
        low, high = min(amplitudes), max(amplitudes)
        if low < 0 < high:  # a change of sign is the largest step there is
            found += [_Protocol(name, pair, min(_WIDTHS)) for pair in ((low, high), (high, low))]
    room = min(duration, _TRYOUT)
    if not (found := [protocol for protocol in found if protocol.period(duty) <= room]):
        raise InputError(f"not even one pulse in {room:g} s fits into this duty; raise it to {min(_WIDTHS) / room:.2g}")
    return found


def _chosen(parameters: object, network: Network) -> list[str]:
    """The names of those ``parameters``; by default of the free weights, or of all if no weight is free."""
    names = [slot.name for slot in free_slots(network)]
    chosen = [] if parameters is None else as_names(parameters)
    for name in set(chosen) - set(names):
        raise InputError(f"parameters names no free parameter {name!r}; {suggestion(name, names)}")
    return chosen or [slot.name for slot in free_slots(network) if slot.field == "J"] or names


def _check_size(network: Network, seconds: float, record: int | Mapping[str, int]) -> None:
    units = sum(recorded_counts(record, network, np.array([pop.usual_size for pop in network.populations])))
    cells = seconds / network.dt * (units + network.memory / network.dt * len(network.names))
    remedy = "lower duration or record; the intervals of a longer experiment narrow as the root of its duration"
    checks.memory(_BYTES_PER_CELL * cells, "this plan", remedy)


class _Planner(NamedTuple):
    network: Network
    record: int | Mapping[str, int]
    covariates: list[Stimulus]
    progress: bool
    rng: np.random.Generator

    def problem(self, duration: float, pulses: Sequence[Stimulus] | pd.DataFrame) -> Problem:
        seed = int(self.rng.integers(2**31))
        stimuli = [*as_stimuli(pulses), *self.covariates]
        run = simulate(self.network, duration=duration, record=self.record, stimuli=stimuli, seed=seed)
        recording = results.recording_of(run)
        if not any(map(len, recording.spike_times)):
            raise InputError(
                f"the recorded neurons never fire in {duration:g} s of this network, so there is nothing to plan from; "
                "record more of them or for longer, or raise u_rest if the circuit is not meant to be silent"
            )
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # about spikes that the user never sees
            return Problem.of(recording, self.network)

    def widths(self, problem: Problem) -> pd.Series:
        with LogDensity.of(problem, runner=Runner(Journal(progress=self.progress))).stage("Intervals") as density:
            draws = design.expected_draws(density, stated_sites(self.network), self.rng)
        return pd.Series({s.name: np.ptp(np.quantile(draws[s.name], [0.05, 0.95])) for s in free_slots(self.network)})

    def shares(self, protocols: list[_Protocol], chosen: list[str], duty: float, like: Problem) -> np.ndarray:
        """Each protocol is tried for one window of the length that ``like`` has, which spares a compilation."""
        length = len(windows_of(like.data, like.network)[0].data.spikes)
        seconds = length * self.network.dt
        lead = STRETCH * (make_grid(self.network).past // STRETCH + 1)
        rows = [row for k, one in enumerate(protocols) for row in one.pulses(k * seconds, (k + 1) * seconds, duty)]
        probe = self.problem(len(protocols) * seconds, pd.DataFrame(rows, columns=_COLUMNS))
        firsts = probe.binned.inside.argmax() + length * np.arange(len(protocols))
        windows = [Window(excerpt(probe.data, probe.network, k, length), k, slice(lead, length)) for k in firsts]
        repeats = like.binned.inside.sum() / (length - lead)
        with LogDensity.of(probe, runner=Runner(Journal(progress=self.progress))).stage("Stimuli") as density:
            return design.best_shares(density.on(windows), stated_sites(self.network), chosen, repeats)

    def schedule(self, protocols: list[_Protocol], shares: np.ndarray, duration: float, duty: float) -> pd.DataFrame:
        """Short blocks in random order, so that a slow drift of the recording favours no protocol."""
        block = max(protocol.period(duty) for protocol in protocols)
        count = int(np.ceil(duration / block))
        order = self.rng.permutation(np.searchsorted(np.cumsum(shares), (np.arange(count) + 0.5) / count))
        spans = [(k * block, min((k + 1) * block, duration)) for k in range(count)]
        rows = [row for k, span in zip(order, spans, strict=True) for row in protocols[k].pulses(*span, duty)]
        return pd.DataFrame(rows, columns=_COLUMNS)


def plan(
    source: CircuitLike,
    *,
    duration: float,
    record: int | Mapping[str, int],
    drive: Mapping[str, float | tuple[float, float]] | None = None,
    parameters: str | Sequence[str] | None = None,
    duty: float = 0.2,
    stimuli: Stimulus | Sequence[Stimulus] | pd.DataFrame = (),
    seed: int = 0,
    progress: bool = True,
) -> Plan:
    """Foresee the intervals of an experiment, and with ``drive`` choose its stimuli.

    Parameters
    ----------
    source
        A network with values, a fit, or a posterior, whose central draw is assumed. The future fit has its priors.
    duration, record
        The seconds of the experiment, and its recorded neurons in each population or by population.
    drive
        The populations that can be driven, each with its strongest input in mV, or a pair of those for both signs:
        ``{"E": 3, "PV": (-2, 3)}``. The name of a stimulus for which the network has gains does too.
    parameters
        Those whose intervals the stimuli should narrow; by default all free weights.
    duty
        The share of the time for which a pulse is on.
    stimuli
        In place of ``drive``, your own, as for `simulate`. Covariates among them go with ``drive`` too.
    seed, progress
        As for `fit`.

    Examples
    --------
    >>> found = plan("excitatory-inhibitory", duration=60, record=20, drive={"I": (-2, 2)}, parameters="J[I->E]")
    >>> found.stimuli.to_csv("light.csv", index=False)
    """
    network = Circuit.of(source).network.replace(conditions={})
    stimuli = as_stimuli(stimuli)
    duration = checks.positive("duration", duration)
    duty = checks.positive("duty", duty, 1.0)
    if not free_slots(network):
        raise InputError("the network has no free parameter, so there is nothing to learn; free one")
    covariates = [one for one in stimuli if one.is_covariate]
    pulses = [one for one in stimuli if not one.is_covariate]
    network = with_stated_centres(network, [one.name for one in covariates])
    if drive is not None and pulses:
        raise InputError("drive chooses the stimuli, so it does not go with stimuli of your own; leave one out")
    protocols = [] if drive is None else _protocols(drive, network, duration, duty)
    _check_size(network, max(duration, len(protocols) * _TRYOUT), record)
    chosen = _chosen(parameters, network)
    planner = _Planner(network, record, covariates, progress, np.random.default_rng(checks.seed(seed)))
    spontaneous = planner.problem(duration, [])
    if protocols:
        shares = planner.shares(protocols, chosen, duty, spontaneous)
        pulses = list(as_stimuli(planner.schedule(protocols, shares, duration, duty)))
    sites = stated_sites(network)
    intervals = pd.DataFrame({"value": {slot.name: slot.sign * sites[slot.name] for slot in free_slots(network)}})
    if pulses:
        intervals["width"] = planner.widths(planner.problem(duration, pulses))
    intervals["width without" if pulses else "width"] = planner.widths(spontaneous)
    return Plan(as_table(pulses), intervals, network, duration, record, covariates)


def as_table(stimuli: Sequence[Stimulus]) -> pd.DataFrame:
    """The form of `Plan.stimuli`: a row for each pulse, in the order of time."""
    rows = [(one.name, *pulse) for one in stimuli for pulse in zip(one.start, one.stop, one.amplitude, strict=True)]
    return pd.DataFrame(rows, columns=_COLUMNS).sort_values("start", kind="stable", ignore_index=True)


def rehearse(planned: Plan, *, level: str = "micro", seed: int = 0, progress: bool = True) -> pd.DataFrame:
    """Simulate the ``planned`` experiment, and fit it without knowing the assumed values.

    ``level`` and ``seed`` go to `simulate`, and ``progress`` to `fit`.

    Returns
    -------
    For each free parameter the ``truth``, the fit's ``estimate``, ``5%`` and ``95%``, whether they have ``covered`` the
    truth, their ``width``, and the width that was ``foreseen``. ``attrs["failed"]`` says that the fit did not converge.
    """
    if not isinstance(planned, Plan):
        raise InputError("rehearse takes what plan returns")
    stimuli = [*as_stimuli(planned.stimuli), *planned.covariates]
    run = simulate(
        planned.network, duration=planned.duration, record=planned.record, stimuli=stimuli, level=level, seed=seed
    )
    found = fit(run, planned.network, progress=progress)
    table = summary(found).reindex(index=planned.intervals.index, columns=["estimate", "5%", "95%"])
    table.insert(0, "truth", planned.intervals["value"])
    table["covered"] = table["truth"].between(table["5%"], table["95%"])
    table["width"] = table["95%"] - table["5%"]
    table["foreseen"] = planned.intervals["width"]
    table.attrs = {"failed": results.has_failed(found)}
    return table
