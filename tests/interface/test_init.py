import errno
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.recording.light import opsin_chances


def trains(*rates, seconds=4.0):
    rng = np.random.default_rng(0)
    return [np.cumsum(0.005 + rng.exponential(1 / rate, int(rate * seconds))) for rate in rates]


def suggested(ran):
    words = shlex.split(ran.out.splitlines()[-1])
    return words[words.index("fit") :]


def test_the_printed_command_hands_the_groups_to_the_fit(neulvm, fitted, monkeypatch):
    nl.Recording("abcde", [1e3 * t for t in trains(5, 5, 40, 40, 9)]).to_csv("my spikes.csv")
    flags = ["--time-unit", "ms", "--units", "a,b,c,d", "--stop", 2, "--groups", 2]
    ran = neulvm("init", "my spikes.csv", *flags, "--out", "net.toml")
    assert ran.status == 0 and Path("net-groups.png").exists() and "# adaptation" in Path("net.toml").read_text()
    forgetful = neulvm("fit", "my spikes.csv", *flags[:-2], "--network", "net.toml", "--out", "a.nc")
    assert forgetful.status == 1 and "add --populations net-units.csv" in forgetful.err
    binned = []

    def bin_only(spikes, network, **_):  # a fit of this network would take a minute to compile
        binned.append(nl.bin_recording(spikes, nl.load_network(network)))
        return nl.load(fitted)

    monkeypatch.setattr(nl, "fit", bin_only)
    assert neulvm(*suggested(ran)).status == 0
    recording = binned[0].recording
    assert recording.populations == ("P1", "P1", "P2", "P2") and recording.duration == 2
    assert "--overwrite" in neulvm("init", "my spikes.csv", *flags, "--out", "net.toml").err
    assert suggested(neulvm("init", "my spikes.csv", *flags, "--out", "net.toml", "--overwrite"))[-1] == "net-fit-2.nc"


def test_a_long_recording_is_fitted_whole(neulvm):
    nl.Recording("a", [500 + trains(5, seconds=300)[0]]).to_csv("long.csv")
    words = suggested(neulvm("init", "long.csv", "--out", "net.toml"))
    assert "--stop" not in words and nl.load_network("net.toml").adapts


def test_signs_come_only_from_labels_that_state_them(tmp_path):
    signs = dict.fromkeys(["E1", "L5 pyramidal", "brunel-ex"], "excitatory")
    signs |= dict.fromkeys(["I", "PV+", "Interneuron"], "inhibitory")
    signs |= dict.fromkeys(["layer I", "cells in V1", "non-pyramidal", "PV-", "narrow", "exc or inh"], "mixed")
    recording = nl.Recording(range(len(signs)), trains(*[5] * len(signs)), list(signs))
    assert {p.name: p.sign for p in nl.init(recording, tmp_path / "n.toml").network.populations} == signs


def test_awkward_names_survive_both_files(tmp_path):
    units, labels = ["#1", "007", 'a,"b"', "7"], ['x"y\\', "$ä$ {0}", "#c; d", "2"]
    recording = nl.Recording(units, trains(5, 5, 5, 5), labels)
    start = nl.init(recording, tmp_path / "n.toml")
    again = nl.read(recording.with_populations(None), populations=start.units_file)
    assert again.populations == tuple(labels)
    assert nl.bin_recording(again, nl.load_network(start.network_file)).network == start.network


@pytest.mark.parametrize(("interval", "dt"), [(0.01, 0.004), (0.0025, 0.002), (0.0012, 0.001)])
def test_bursts_get_a_finer_step(tmp_path, interval, dt):
    bursts = (0.1003 * np.arange(1, 40)[:, None] + interval * np.arange(3)).ravel()
    start = nl.init([bursts], tmp_path / "n.toml")
    binned = nl.bin_recording(start.grouping.recording, start.network)
    assert start.network.dt == dt and not binned.merged.any() and not binned.refractory.any()


@pytest.mark.parametrize("depth", [0.0, 0.3])
def test_a_shared_input_is_left_out_only_if_the_units_clearly_share_nothing(tmp_path, depth):
    rng = np.random.default_rng(0)
    times = [np.sort(rng.uniform(0, 30, 400)) for _ in range(100)]
    kept = [train[2 * rng.random(len(train)) < 1 + depth * np.sin(2 * np.pi * train)] for train in times]
    start = nl.init(nl.Recording(range(100), kept, ["E"] * 100), tmp_path / "n.toml")
    assert bool(start.network.shared_inputs) == (depth > 0)


def test_formulas_are_inert_in_the_table_of_units(tmp_path):
    recording = nl.Recording(["=1+1", "@SUM(A1)", "a "], trains(5, 5, 5), ["+E", "+E", "-I"])
    start = nl.init(recording, tmp_path / "n.toml")
    assert '"\'=1+1","\'+E"' in start.units_file.read_text()
    assert nl.read(recording.with_populations(None), populations=start.units_file).populations == ("+E", "+E", "-I")


def test_a_failed_write_leaves_none_of_the_files(neulvm, monkeypatch):
    nl.Recording("ab", trains(5, 5)).to_csv("s.csv")
    write = Path.write_bytes

    def write_little(path, content):
        if len(content) > 20_000:
            raise OSError(errno.EFBIG, "File too large")
        return write(path, content)

    monkeypatch.setattr(Path, "write_bytes", write_little)
    ran = neulvm("init", "s.csv", "--out", "net.toml")
    assert ran.status == 1 and ran.err.count("\n") == 1 and "net-groups.png" in ran.err
    assert [path.name for path in Path().iterdir()] == ["s.csv"]


def test_a_picture_of_a_sample_keeps_every_unit_in_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr("neulvm_ppl.scaffolding._MOST_DRAWN", 2)
    start = nl.init(nl.Recording("abcde", trains(5, 5, 5, 5, 5), list("EEEEI")), tmp_path / "n.toml")
    assert start.picture_file.read_bytes().startswith(b"\x89PNG") and start.units_file.read_text().count("\n") == 6


def lit(**stimuli):
    pulses = [nl.Stimulus(name, [1.0, 2.0], [1.1, 2.1], 1.0, target=target) for name, target in stimuli.items()]
    return nl.Recording("abcd", trains(5, 5, 9, 9), ["E", "E", "PV", "PV"], [[0, 8]], stimuli=pulses)


def gains_of(network):
    return {(gain.stimulus, *gain.target) for gain in network.gains if isinstance(gain.weight, nl.Free)}


def test_no_guess_is_written_as_known(tmp_path):
    for population in nl.init(lit(), tmp_path / "n.toml").network.populations:
        for key in ("size", "tau_syn", "delay", "bend", "direct", "after_fast", "after_slow", "offset_sd"):
            assert isinstance(getattr(population, key), nl.Free)


def test_every_stimulus_gets_a_free_gain_on_its_targets(tmp_path):
    recording = lit(light=None, click=None, laser="E", PV=None)
    network = nl.init(recording, tmp_path / "n.toml", targets={"light": "PV"}).network
    assert gains_of(network) == {("light", "PV"), ("click", "E"), ("click", "PV"), ("laser", "E"), ("PV", "PV")}
    binned = nl.bin_recording(recording, network)
    assert binned.network == network and not binned.observations.timeline.external.any()


def test_the_command_takes_targets(neulvm):
    lit().to_csv("spikes.csv")
    Path("light.csv").write_text("name,start,stop\nlight,1,1.1\nclick,2,2.1\n")
    words = "init", "spikes.csv", "--stimuli", "light.csv", "--out", "net.toml"
    assert "as in light=PV" in neulvm(*words, "--target", "PV").err
    assert neulvm(*words, "--target", "light=PV", "--target", "click=E,PV").status == 0
    assert gains_of(nl.load_network("net.toml")) == {("light", "PV"), ("click", "E"), ("click", "PV")}


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({"ligth": "PV"}, "did you mean 'light'"),
        ({"light": "SST"}, "no population 'SST'"),
        ({"light": []}, "one or more"),
        ("PV", "must be a dict"),
    ],
)
def test_wrong_targets_are_refused_and_leave_no_file(tmp_path, targets, message):
    with pytest.raises(nl.InputError, match=message):
        nl.init(lit(light=None), tmp_path / "n.toml", targets=targets)
    assert not list(tmp_path.iterdir())


def test_spikes_that_are_held_out_shape_neither_the_groups_nor_the_file(neulvm):
    early, late = trains(5, 5, 40, 40, seconds=9), trains(300, 5, 300, 5, seconds=3)
    both = [np.append(a[a < 8], 8 + b[b < 2]) for a, b in zip(early, late, strict=True)]
    nl.Recording("abcd", both).to_csv("spikes.csv")
    flags = ["spikes.csv", "--groups", 2, "--start", 0, "--stop"]
    words = suggested(neulvm("init", *flags, 10, "--hold-out", "time", "--out", "aside.toml"))
    assert words[words.index("--hold-out") + 1] == "time"
    neulvm("init", *flags, 8, "--out", "early.toml")
    neulvm("init", *flags, 10, "--out", "whole.toml")
    for ending in (".toml", "-units.csv"):
        aside, early, whole = (Path(f"{name}{ending}").read_text() for name in ("aside", "early", "whole"))
        assert aside == early != whole
    start = nl.init(nl.read("spikes.csv", start=0, stop=10), "again.toml", groups=2, hold_out="time")
    assert start.grouping.recording.duration == 10 and start.grouping.labels == ("P1", "P1", "P2", "P2")


def lit_cells(answering, levels):
    """Ten Poisson units at 10 Hz. Light triples the rate of so many, and halves that of the others."""
    rng = np.random.default_rng(0)
    onsets = np.arange(0.2, 60, 0.5)
    trains = []
    for k in range(10):
        times = np.sort(rng.uniform(0, 60, rng.poisson(1800)))
        is_lit = (times - 0.2) % 0.5 < 0.1
        trains.append(times[rng.random(len(times)) < np.where(is_lit, 1 if k < answering else 1 / 6, 1 / 3)])
    light = nl.Stimulus("light", onsets, onsets + 0.1, np.resize(levels, len(onsets)))
    return nl.Recording(list("abcdefghij"), trains, ["PV"] * 10, [[0, 60]], stimuli=[light])


@pytest.mark.filterwarnings("ignore::neulvm_ppl.DataWarning")
@pytest.mark.parametrize(
    ("answering", "levels", "freed", "full_level"),
    [
        (10, [1], set(), None),
        (5, [1], {"without_opsin"}, 1),
        (10, [0.5, 1, 2], {"light_threshold", "slow"}, 1),
        (5, [1.3, 1.7, 2], {"without_opsin", "light_threshold", "slow"}, 2),
    ],
)
def test_light_gets_the_terms_that_its_levels_and_its_units_need(tmp_path, answering, levels, freed, full_level):
    network = nl.init(lit_cells(answering, levels), tmp_path / "net.toml", progress=False).network
    assert {slot.field for slot in free_slots(network)} & {"without_opsin", "light_threshold", "slow"} == freed
    assert [opsin.full_level for opsin in network.opsins] == [full_level] * bool(freed)


@pytest.mark.filterwarnings("ignore::neulvm_ppl.DataWarning")
@pytest.mark.parametrize(("inhibits", "having"), [(False, [1] * 4 + [0] * 6), (True, [0] * 7 + [1] * 3)])
def test_the_units_that_have_the_opsin_are_told_from_the_others(tmp_path, inhibits, having):
    recording = lit_cells(4, [1])
    if inhibits:  # seven units do not answer, and three are silenced
        steady = [np.sort(np.random.default_rng(k).uniform(0, 60, 3000)) for k in range(10)]
        silenced = [train[(train - 0.2) % 0.5 > 0.1] for train in steady[7:]]
        recording = replace(recording, spike_times=[*steady[:7], *silenced])
    network = nl.init(recording, tmp_path / "net.toml", progress=False).network
    np.testing.assert_allclose(nl.bin_recording(recording, network).observations.seen.has_opsin, having, atol=0.01)


def test_a_unit_that_light_silences_does_not_make_the_other_dark_ones_look_lit():
    rng = np.random.default_rng(0)
    onsets = np.arange(0.2, 60, 0.5)
    trains = []
    for factor in (0.01, 0.6, 0.65, 0.7, 0.8, 0.8, 0.95, 0.95, 1.7, 1.8):
        times = np.sort(rng.uniform(0, 60, 6000))
        trains.append(times[2 * rng.random(6000) < np.where((times - 0.2) % 0.5 < 0.1, factor, 1)])
    light = nl.Stimulus("light", onsets, onsets + 0.1)
    chances = opsin_chances(nl.Recording(list("abcdefghij"), trains, epochs=[[0, 60]]), light)
    assert (chances > 0.5).tolist() == [False] * 8 + [True] * 2


def thinned(log_rates, seconds=60):
    """One population of Poisson units, given each one's log rate in Hz as a function of time."""
    rng = np.random.default_rng(0)
    times = [np.sort(rng.uniform(0, seconds, 60 * seconds)) for _ in log_rates]
    kept = [t[60 * rng.random(len(t)) < np.exp(own(t))] for t, own in zip(times, log_rates, strict=True)]
    return nl.Recording(range(len(kept)), kept, ["E"] * len(kept), [[0, seconds]])


def bursting():
    plain = thinned([lambda t: 2] * 12)
    trains = [np.sort(np.r_[t, (t + 0.008)[: len(t) * (k % 2) : 2]]) for k, t in enumerate(plain.spike_times)]
    return nl.Recording(plain.units, trains, plain.populations)


@pytest.mark.filterwarnings("ignore::neulvm_ppl.DataWarning")
@pytest.mark.parametrize(
    ("make", "freed", "patterns"),
    [
        (lambda: thinned([lambda t, k=k: 1 + k / 10 + 0.5 * np.sin(7 * t) for k in range(20)]), set(), 0),
        (lambda: thinned([lambda t, k=k: 2 + k / 12 * np.sin(7 * t) for k in range(20)]), {"gain_sd"}, 1),
        (lambda: thinned([lambda t, k=k: 2 + (k % 3 - 1) * (t - 30) / 70 for k in range(12)]), {"tuning_sd"}, 0),
        (bursting, {"post_spike_sd"}, 0),
    ],
    ids=["alike", "gains", "drift", "bursts"],
)
def test_the_units_get_the_traits_that_their_spikes_ask_for(tmp_path, make, freed, patterns):
    recording = make()
    network = nl.init(recording, tmp_path / "net.toml", progress=False).network
    found = {slot.field for slot in free_slots(network)} & {"gain_sd", "post_spike_sd", "tuning_sd"}
    assert found >= freed and bool(found) == bool(freed)
    assert sum(one.name.startswith("pattern") for one in network.shared_inputs) == patterns
    bumps = nl.bin_recording(recording, network).observations.timeline.tuning
    assert bumps[[0, len(bumps) // 2, -1]].round().tolist() == (np.eye(3).tolist() if network.tunings else [[]] * 3)


@pytest.mark.parametrize("memory", [0.0, 0.3])
def test_several_populations_adapt_if_short_intervals_are_followed_by_long_ones(tmp_path, memory):
    noise = np.random.default_rng(0).standard_normal((4, 401))
    spikes = np.cumsum(0.1 * np.exp(0.4 * (noise[:, 1:] - memory * noise[:, :-1])), axis=1)
    network = nl.init(nl.Recording("abcd", spikes, ["E", "E", "PV", "PV"]), tmp_path / "net.toml").network
    assert network.adapts == (memory > 0)


@pytest.mark.parametrize(("rates", "groups"), [(np.repeat([6, 19, 24], 3), 3), (np.geomspace(6, 24, 9), 1)])
def test_steady_units_part_only_if_their_rates_fall_on_exact_levels(tmp_path, rates, groups):
    rng = np.random.default_rng(0)
    spikes = [np.cumsum(rng.gamma(6, 1 / 6 / rate, 1000)) for rate in rates]
    start = nl.init(nl.Recording(range(9), [t[t < 20] for t in spikes]), tmp_path / "net.toml", progress=False)
    assert start.grouping.labels == tuple(f"P{1 + k * groups // 9}" for k in range(9))
    assert ("3 levels" in start.grouping.reason) == (groups == 3)
    assert start.grouping.reason[:40] in start.network_file.read_text()
