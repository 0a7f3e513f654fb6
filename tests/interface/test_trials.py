"""A fit of the tiny network that keeps one of two trials aside. Each has the shape of the other tests' fits."""

from pathlib import Path

import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.cli import main
from neulvm_ppl.cli.arguments import make_parser

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")

ONSETS = np.arange(0.1, 1.9, 0.24)


@pytest.fixture(scope="module")
def whole(tiny):
    light = nl.Stimulus(tiny.name, ONSETS, ONSETS + 0.08, 3.0)
    run = nl.simulate(tiny.network, duration=2, trials=2, record=6, stimuli=light, level="micro", seed=3)
    nl.save(run, tiny.folder / "two.nc")
    (tiny.folder / "two.csv").write_text("start,stop,condition\n0,2,seen\n2,4,unseen\n")
    return nl.read(run, epochs=tiny.folder / "two.csv")


@pytest.fixture(scope="module")
def fit(tiny, whole):
    words = [tiny.folder / "two.nc", "--epochs", tiny.folder / "two.csv", "--network", tiny.network, "--restarts", 0]
    assert main(list(map(str, ["fit", *words, "--hold-out", "unseen", "--out", tiny.folder / "half.nc"]))) == 0
    return nl.load(tiny.folder / "half.nc")


def test_what_is_kept_aside_is_stored_and_has_no_say_in_the_fit(fit, whole, tiny):
    aside = nl.recording_of(fit, held_out=True)
    assert aside.epochs.tolist() == [[2, 4]] and nl.recording_of(fit).epochs.tolist() == [[0, 2]]
    np.testing.assert_array_equal(aside.spike_times[0], whole.select(start=2).spike_times[0])
    alone = nl.fit(whole.select(stop=2), tiny.network, restarts=0, progress=False)
    np.testing.assert_allclose(nl.summary(fit), nl.summary(alone), rtol=1e-6)
    with pytest.raises(nl.InputError, match="kept no spikes aside"):
        nl.score(alone)
    assert set(nl.compare([fit, alone], floor=False)["score"]) == {"held-out"}


def test_the_score_and_the_report_need_no_other_spikes(fit, whole, tiny, neulvm):
    assert nl.score(fit, progress=False).equals(nl.score(fit, whole.select(start=2), progress=False))
    assert "smoothing" in neulvm("score", tiny.folder / "half.nc", "--quiet").out
    assert neulvm("report", tiny.folder / "half.nc", "--out", "page.html").status == 0
    page = Path("page.html").read_text("utf-8")
    assert 'id="responses"' in page and 'id="scores"' in page and "held-out mean responses" in page
    assert "misfit of the responses" in page and tiny.name not in page


def test_the_recorded_response_is_the_mean_over_events_and_the_model_predicts_it(fit, whole):
    found = nl.responses(fit, nl.recording_of(fit, held_out=True), before=0.04, after=0.16, bin_width=0.02)
    (curve,) = found.curves.values()
    lags = np.concatenate(whole.spike_times)[:, None] - (2 + ONSETS)
    counts = np.histogram(lags, np.linspace(-0.04, 0.16, 11))[0]
    np.testing.assert_allclose(curve["recorded"][0], counts / (6 * len(ONSETS) * 0.02), rtol=0.03)
    assert ((curve["low"] <= curve["recorded"]) & (curve["recorded"] <= curve["high"])).mean() >= 0.7
    (row,) = found.table.to_dict("records")
    assert row["events"] == len(ONSETS) and row["explained"] > max(0.7, row["halves"] - 0.05)


def test_the_check_of_the_responses_fails_where_the_pulses_are_said_to_be_elsewhere(fit):
    def is_ok(result):
        return nl.predictive_checks(result).table.query("kind == 'response'")["ok"].item()

    shifted = fit.copy(deep=True)
    for edge in ("pulse_start", "pulse_stop"):
        shifted[f"recording/{edge}"].values[:] += 0.04
    assert is_ok(fit) and not is_ok(shifted)


def test_the_activity_by_trial_is_that_of_the_result_and_ends_with_the_trial(fit):
    (found,) = nl.activity_by_trial(fit, align={"lick": [0.4, 1.96]}, before=0.02, after=0.08, bin_width=0.004).values()
    np.testing.assert_allclose(found["activity"][0, 0], fit["latent/activity"][0, 0, 95:120], rtol=1e-4)
    np.testing.assert_allclose(found["recorded"][0, 0], fit["observed_data/spikes"][:, 95:120].mean("unit") / 0.004)
    assert np.isnan(found["activity"][1, 0]).values.tolist() == [False] * 15 + [True] * 10
    assert len(nl.plots.trials({"lick": found}).get_axes()) == 2


def test_the_activity_stands_beside_the_recorded_rate(fit):
    (axes,) = nl.plots.activity(fit, bin_width=0.1).get_axes()
    (dots,) = (line for line in axes.lines if line.get_linestyle() == "None")
    assert dots.get_ydata().mean() == pytest.approx(float(fit["observed_data/spikes"].mean()) / 0.004)


@pytest.mark.parametrize("words", [["--quiet", "new.csv"], ["new.csv", "--quiet"]])
def test_the_spikes_to_score_may_stand_before_or_after_a_flag(words):
    assert make_parser().parse_args(["score", "fit.nc", *words]).spikes == ["new.csv"]
