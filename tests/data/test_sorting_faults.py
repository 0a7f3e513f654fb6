"""Artefacts, copies and absences are found, and the circuit's own responses are left alone."""

import numpy as np
import pytest

import neulvm_ppl as nl
from tests.data.outcomes import codes, counts, words

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")

ONSETS = np.arange(0.5, 120, 2) + 0.00137
LIGHT = nl.Stimulus("light", ONSETS, ONSETS + 0.01)
FAULTS = {"artefacts", "duplicate_units", "absent_units"}


def poisson(units=6, seed=0):
    rng = np.random.default_rng(seed)
    return [np.sort(rng.uniform(0, 120, 900 + 10 * k)) for k in range(units)]


def with_spikes(trains, times, jitter, units=range(6)):
    rng = np.random.default_rng(1)
    return [np.sort(np.append(t, rng.normal(times, jitter))) if k in units else t for k, t in enumerate(trains)]


@pytest.mark.parametrize(
    ("times", "units"),
    [
        (ONSETS + 1e-4, range(6)),
        (ONSETS - 3e-4, [2]),
        (np.append(ONSETS, LIGHT.stop) + 5e-4, [0, 1]),
        (ONSETS[::2], range(6)),
    ],
)
def test_spikes_at_the_edges_of_pulses_are_left_out(times, units):
    spoilt = with_spikes(poisson(), times, 4e-5, units)
    recording = nl.read(spoilt, stimuli=LIGHT)
    assert counts(recording) == pytest.approx(list(map(len, poisson())), abs=3) and "artefacts" in codes(recording)
    assert counts(nl.read(nl.read(spoilt), stimuli=LIGHT)) == counts(recording)
    assert counts(nl.read(spoilt, stimuli=LIGHT, quality="all")) == list(map(len, spoilt))


@pytest.mark.parametrize(("latency", "jitter"), [(0.0015, 2e-4), (0.002, 6e-4), (0.005, 0.002)])
def test_tagged_neurons_are_no_artefacts(latency, jitter):
    assert FAULTS.isdisjoint(codes(nl.read(with_spikes(poisson(), ONSETS + latency, jitter), stimuli=LIGHT)))


@pytest.mark.parametrize("step", [0.001, 0.004])
def test_volleys_on_a_grid_are_no_faults(step):
    rng = np.random.default_rng(0)
    volleys = np.append(ONSETS, rng.uniform(0, 120, 600)) // step
    trains = [np.unique(volleys[rng.random(len(volleys)) < 0.85] + 0.5) * step for _ in range(6)]
    assert FAULTS.isdisjoint(codes(nl.read(trains, stimuli=LIGHT)))


def test_a_cluster_that_was_saved_twice_stays_once():
    trains = poisson()
    trains.append(trains[0][5:] + 1e-4)
    recording = nl.read(trains)
    assert len(recording.units) == 6 and "'6' of '0'" in words(recording, "duplicate_units")
    assert len(nl.read(trains, quality="all").units) == 7 and nl.read(trains, units=[0, 6]).units == ("0", "6")


def test_a_copy_of_part_of_a_unit_never_reaches_a_fit():
    trains = poisson()
    trains.append(np.sort(np.append(trains[1][::2], poisson(1, seed=5)[0][::12])))
    recording = nl.Recording.from_dataset(nl.read(trains, stop=10).to_dataset())
    assert recording.copies == {"6": "1"} and recording.select(units=["0", "6"]).copies == {}
    assert nl.bin_recording(recording, nl.load_network("single-population")).recording.units == tuple("012345")


def test_units_that_come_or_go_have_their_rate_while_they_are_there():
    first, *others = poisson()
    parted = [first[first < 60], first[first >= 60], others[0][np.abs(others[0] - 60) > 30], *others[1:]]
    rows = nl.read(parted).summary()["per_unit"]
    assert [row["observed"] for row in rows[:4]] == pytest.approx([60, 60, 60, 120], abs=1)
    assert [row["rate"] for row in rows] == pytest.approx([7.7] * 7, rel=0.1)
    assert nl.read(parted, stop=30).summary()["per_unit"][1]["observed"] == 0
    assert nl.read(parted, quality="all").unit_intervals is None


@pytest.mark.parametrize(
    "options",
    [
        {"epochs": [[0, 60], [60, 120]], "conditions": ["control", "drug"]},
        {"stimuli": nl.Stimulus("light", 60, 120)},
        {"populations": list("IIEEEEEEE")},
    ],
)
def test_units_that_the_experiment_or_the_circuit_may_have_silenced_stay_observed(options):
    trains = [train[train < 60] if k < 2 else train for k, train in enumerate(poisson(9))]
    recording = nl.read(trains, **options)
    assert recording.unit_intervals is None and "'0', '1'" in words(recording, "silenced_units")
