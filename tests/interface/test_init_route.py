"""The README's route from a table of spikes to a fit, with nothing left out or replaced."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import neulvm_ppl as nl

SECONDS, CONDITIONS = 4.0, ["control", "drug"]
CELLS = nl.Population(name="E", size=300, threshold=4.0, u_rest=7.0, tau_mem=0.012, offset_sd=0.4)
TRUE = nl.Network(
    populations=[CELLS],
    shared_inputs=[nl.SharedInput(name="state", target="E", strength=0.6, tau=0.2)],
    conditions={"drug": {"threshold[E]": 5.0}},
    micro_dt=0.001,
)


@pytest.mark.routes
def test_init_and_fit_find_a_shared_input_the_offsets_and_a_drug(neulvm):
    run = nl.simulate(TRUE, duration=SECONDS, level="micro", record=12, trials=2, conditions=CONDITIONS, seed=1)
    recording = nl.recording_of(run)
    recording.to_csv("spikes.csv")
    pd.DataFrame(recording.epochs, columns=["start", "stop"]).assign(condition=CONDITIONS).to_csv("t.csv", index=False)

    written = neulvm("init", "spikes.csv", "--epochs", "t.csv", "--out", "net.toml")
    # As the file's comments offer: traits, and the parameters that may differ under the drug.
    offered = r'(?m)^# (?=gain_sd|post_spike_sd|\[conditions\]|"drug")'
    Path("net.toml").write_text(re.sub(offered, "", Path("net.toml").read_text()))
    words = shlex.split(written.out.splitlines()[-1])
    assert neulvm(*words[words.index("fit") :]).status == 0

    fit = nl.load(words[-1])
    assert fit.attrs["converged"] and {"offset", "unit_gain", "post_spike"} <= set(fit["posterior"].data_vars)
    inferred = fit["latent/activity"].values.reshape(2, -1, 25).mean(2)
    truth = run["latent/activity"].values.reshape(2, -1, 25).mean(2)
    assert np.corrcoef(inferred.ravel(), truth.ravel())[0, 1] > 0.85
    np.testing.assert_allclose(inferred.mean(1), truth.mean(1), rtol=0.2)
    assert nl.summary(fit).loc["strength[common->E]", "5%"] > 0.1
    counts = list(map(len, recording.spike_times))
    assert np.corrcoef(fit["posterior/offset"].values.ravel(), counts)[0, 1] > 0.8
