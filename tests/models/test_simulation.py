"""Both simulators: against renewal theory, against each other, and their options."""

import numpy as np
import pytest
from scipy import integrate, signal

import neulvm_ppl as nl
from neulvm_ppl.errors import InputError
from neulvm_ppl.models.binning import bin_recording
from neulvm_ppl.network.fields import Free
from neulvm_ppl.network.parameters import with_values
from neulvm_ppl.network.schema import Connection, Gain, Network, Population, Pulse
from neulvm_ppl.recording.measures import rebin
from neulvm_ppl.recording.recording import Stimulus
from neulvm_ppl.simulation.micro import Heterogeneity

LEVELS = pytest.mark.parametrize("level", ["meso", "micro"])
SIZE, THRESHOLD, U_REST, TAU_MEM, T_REF = 200, 8.0, 12.0, 0.015, 0.004
CELL = Population(name="A", size=SIZE, threshold=THRESHOLD, u_rest=Free(value=U_REST), tau_mem=TAU_MEM, t_ref=T_REF)
# A is plain, B has a pulse of its own, C listens to a stimulus, D adapts, and the units of E differ.
UNCOUPLED = Network(
    populations=[
        CELL,
        CELL.replace(name="B", input=[Pulse(start=3, stop=6, amplitude=2), Pulse(start=22, stop=25, amplitude=2)]),
        CELL.replace(name="C"),
        CELL.replace(name="D", adaptation=0.3, tau_adaptation=0.3),
        CELL.replace(name="E", u_rest=8.0, offset_sd=0.5),
    ],
    gains=[Gain(stimulus="light", target="C", weight=-4.0)],
    micro_dt=0.001,
)
STIMULI = [Stimulus("light", 3, 6, 0.5), Stimulus("B", 10, 13, -2.0)]
AGE = np.arange(0, 3, 1e-4)


def survival(drive):
    voltage = -drive * np.expm1(-(AGE - T_REF) / TAU_MEM)
    return np.exp(-integrate.cumulative_trapezoid(np.exp(voltage - THRESHOLD) * (AGE >= T_REF), AGE, initial=0))


def renewal_rate(drive):
    return 1 / integrate.trapezoid(survival(drive), AGE)


def activity(result, name, start=0, stop=None):
    return result["latent/activity"].sel(population=name, time=slice(start, stop)).values


def trains(result, name):
    recording = nl.recording_of(result)
    return [t for t, label in zip(recording.spike_times, recording.populations, strict=True) if label == name]


@pytest.fixture(scope="module")
def runs():
    options = {"duration": 20, "trials": 4, "record": {"A": 20, "B": 1, "C": 1, "D": 20, "E": SIZE}, "stimuli": STIMULI}
    return {level: nl.simulate(UNCOUPLED, level=level, **options) for level in ("meso", "micro")}


@LEVELS
def test_rate_and_intervals_are_those_of_a_renewal_process(runs, level):
    assert activity(runs[level], "A").mean() == pytest.approx(renewal_rate(U_REST), rel=0.01)
    intervals = np.concatenate([np.diff(train) for train in trains(runs[level], "A")])
    # Spikes sit on a grid, so compare halfway between its points.
    for age in (np.arange(40) + 0.5) * 0.004 if level == "meso" else (np.arange(160) + 0.5) * 0.001:
        assert (intervals > age).mean() == pytest.approx(np.interp(age, AGE, survival(U_REST)), abs=0.015)


@LEVELS
def test_the_spectrum_is_that_of_a_renewal_process(runs, level):
    frequency, power = signal.welch(activity(runs[level], "A"), fs=250, nperseg=250)
    frequency, power = frequency[2:-1], power.mean(0)[2:-1]
    transform = np.exp(-2j * np.pi * frequency[:, None] * AGE[1:]) @ -np.diff(survival(U_REST))
    theory = 2 * renewal_rate(U_REST) / SIZE * (1 - abs(transform) ** 2) / abs(1 - transform) ** 2
    for low, high in [(2, 10), (10, 20), (20, 40), (40, 125)]:
        band = (frequency >= low) & (frequency < high)
        assert power[band].mean() == pytest.approx(theory[band].mean(), rel=0.12)


@LEVELS
@pytest.mark.parametrize(("name", "start", "change"), [("B", 3, 2), ("B", 7, 0), ("B", 10, -2), ("C", 3, -2)])
def test_pulses_stimuli_and_gains_shift_the_drive(runs, level, name, start, change):
    found = activity(runs[level], name, start + 0.5, start + 3).mean()
    assert found == pytest.approx(renewal_rate(U_REST + change), rel=0.03)


def test_adaptation_is_the_same_at_both_levels(runs):
    meso, micro = (activity(runs[level], "D").mean() for level in ("meso", "micro"))
    assert micro < 0.7 * renewal_rate(U_REST)
    assert meso == pytest.approx(micro, rel=0.05)
    meso, micro = (np.concatenate([np.diff(t) for t in trains(runs[level], "D")]) for level in ("meso", "micro"))
    assert (meso.mean(), meso.std()) == pytest.approx((micro.mean(), micro.std()), rel=0.05)
    assert np.corrcoef(meso[1:], meso[:-1])[0, 1] == pytest.approx(np.corrcoef(micro[1:], micro[:-1])[0, 1], abs=0.03)


@LEVELS
def test_offsets_spread_the_rates_around_the_populations(runs, level):
    rates = np.array([len(train) for train in trains(runs[level], "E")]) / 80
    assert np.log(rates).std() == pytest.approx(0.5, abs=0.1)
    assert rates.mean() == pytest.approx(renewal_rate(8.0), rel=0.12)
    assert activity(runs[level], "E").mean() == pytest.approx(renewal_rate(8.0), rel=0.12)


@LEVELS
def test_trials_differ_and_their_recording_repeats_the_input(runs, level):
    plain = activity(runs[level], "A")
    assert plain.shape == (4, 5000) and abs(np.corrcoef(plain)[0, 1]) < 0.1
    timeline = bin_recording(nl.recording_of(runs[level]), UNCOUPLED).observations.timeline
    for given in (timeline.external, timeline.stimulus):
        by_trial = given[timeline.elapsed >= 0].reshape(4, 5000, -1)
        assert by_trial.any()
        np.testing.assert_allclose(by_trial, np.tile(by_trial[0], (4, 1, 1)), atol=1e-6)


def test_heterogeneity_scatters_the_neurons():
    """A fires steadily into B. Scattered synapses shift each neuron's drive by tau_mem rate sqrt(size) sd."""
    target = CELL.replace(name="B", u_rest=10.0)
    network = Network(populations=[CELL, target], connections=[Connection(source="A", target="B", weight=1.0)])
    network, drive = network.replace(micro_dt=0.001), 10 + TAU_MEM * renewal_rate(U_REST)
    slope = np.log(renewal_rate(drive + 0.5) / renewal_rate(drive - 0.5))

    def spread(**sds):
        result = nl.simulate(network, duration=15, level="micro", record=SIZE, heterogeneity=Heterogeneity(**sds))
        return [np.log([len(train) for train in trains(result, name)]).std() for name in "AB"]

    unwired, wired = spread(J=20.0)
    assert unwired < 0.05
    assert wired == pytest.approx(slope * TAU_MEM * renewal_rate(U_REST) * 20 / np.sqrt(SIZE), rel=0.2)
    assert spread(J=1e-6, u_rest=0.5)[1] == pytest.approx(slope * 0.5, rel=0.2)
    assert spread(J=1e-6, threshold=0.5)[1] == pytest.approx(slope * 0.5, rel=0.2)
    assert spread(J=1e-6, tau_mem=0.004)[0] > 2 * unwired


def cluster_run(level, weight, **options):
    network = with_values(nl.load_network("cluster-states"), {"J[E->E]": weight})
    return activity(nl.simulate(network, duration=1.5, level=level, record=0, **options), "E")[0]


def clusters_in(rate):
    """Volleys per spike of a neuron."""
    frequency, power = signal.periodogram(rate, fs=1000, nfft=4000)
    return frequency[frequency < 100][power[frequency < 100].argmax()] / rate.mean()


@LEVELS
def test_the_weight_chooses_the_cluster_state(level):
    assert not cluster_run(level, 58, initial="asynchronous", initial_rate=20)[-500:].any()
    for weight, clusters in [(59.7, 3), (61, 2), (64, 1)]:
        rate = cluster_run(level, weight, initial="asynchronous")
        if clusters == 3:  # the only weight here at which 20 Hz is near a fixed point
            assert rate[:100].mean() == pytest.approx(20, rel=0.15) and rate[:100].std() < 10
        assert clusters_in(rate[-500:]) == pytest.approx(clusters, rel=0.1)


@LEVELS
def test_a_cluster_start_is_in_that_state_at_once(level):
    for weight, clusters, rate in [(59.3, 4, 18.5), (60, 3, 25), (61, 2, 37.5)]:
        first = cluster_run(level, weight, initial=clusters, initial_rate=rate)[:250]
        assert clusters_in(first) == pytest.approx(clusters, rel=0.1)
        assert first.std() > first.mean()


def test_a_seed_repeats_a_run():
    first, again, other = (cluster_run("meso", 61, initial="asynchronous", seed=seed) for seed in (3, 3, 4))
    assert (first == again).all() and (first != other).any()


def test_a_coupled_network_is_the_same_at_both_levels():
    meso, micro = (
        nl.simulate("excitatory-inhibitory", duration=30, level=level, record=0)["latent/activity"].values[0]
        for level in ("meso", "micro")
    )
    np.testing.assert_allclose(meso.mean(1), micro.mean(1), rtol=0.03)
    np.testing.assert_allclose(rebin(meso, 5).std(1), rebin(micro, 5).std(1), rtol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": -1}, "duration must be a finite number above 0"),
        ({"duration": 0.001}, "at least one step"),
        ({"duration": 1e9}, "simulate in parts"),
        ({"level": "macro"}, "level must be one of meso, micro"),
        ({"initial": "steady"}, "initial must be one of"),
        ({"initial": 2}, "not defined with adaptation"),
        ({"record": 500}, "record for A"),
        ({"record": {"a1": 1}}, "names no population"),
        ({"heterogeneity": Heterogeneity(J=1)}, "needs level='micro'"),
        ({"stimuli": [Stimulus("ligth", 0, 1)]}, "did you mean 'light'"),
        ({"source": UNCOUPLED.replace(micro_dt=0.003), "level": "micro"}, "multiple of micro_dt"),
        ({"source": Network(populations=[Population(name="A", size=9)])}, "has no value to simulate with"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        nl.simulate(**{"source": UNCOUPLED, "duration": 1, **options})
