"""Random stimuli, covariates and trials, written in each layout, read back as they were."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import neulvm_ppl as nl

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")

PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "samples": 30_000}
TIMES = ["start", "stop", "duration", "time"]
FORMS = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 2**32 - 1),
        "unit": st.sampled_from(list(PER_SECOND)),
        "header": st.sampled_from(["{} ({})", "{}_{}", "{} [{}]", "{}"]),
        "marks": st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "end": st.sampled_from(["stop", "duration"]),
    }
)


def experiment(rng):
    """Trials, pulses, samples and spikes on the clock of one session."""
    count, length = rng.integers(3, 7), rng.uniform(2, 5)
    starts = rng.uniform(0, 100) + np.arange(count) * length * rng.uniform(1.1, 2)
    trials = pd.DataFrame({"trial": np.arange(count) + rng.integers(2), "start": starts, "stop": starts + length})
    trials["condition"] = rng.choice(["früh", "spät"], count)
    own = np.repeat(np.arange(count), 2)
    onsets = starts[own] + length * (rng.uniform(0.1, 0.3, 2 * count) + np.tile([0, 0.5], count))
    light = pd.DataFrame(
        {"trial": trials["trial"].values[own], "start": onsets, "stop": onsets + rng.uniform(0.01, 0.2)}
    )
    light["power (µW)"] = rng.uniform(1, 9, len(light))
    own = np.repeat(np.arange(count), 40)
    times = starts[own] + np.tile(np.arange(40) / 40, count) * length
    speed = pd.DataFrame({"trial": trials["trial"].values[own], "time": times, "speed": rng.normal(size=len(own))})
    trains = [np.sort(rng.uniform(starts[0], starts[-1] + length, 200)) for _ in range(2)]
    return {"epochs": trials, "stimuli": light, "covariates": speed}, trains


def in_layout(tables, layout):
    """On the session's clock; counted from each trial; or among the rows of another session."""
    starts = tables["epochs"].set_index("trial")["start"]
    for name, table in tables.items():
        table = table.copy()
        if layout == "by trial" and name != "epochs":
            for column in table.columns.intersection(TIMES):
                table[column] -= starts[table["trial"]].values
        elif layout == "by session":
            table = pd.concat([table.assign(session="other")[:2], table.assign(session="ours")])
        yield name, table.drop(columns="trial") if layout == "plain" else table


def write(table, path, form):
    if form["end"] == "duration" and "stop" in table:
        table = table.assign(stop=table["stop"] - table["start"]).rename(columns={"stop": "duration"})
    times = table.columns.intersection(TIMES)
    table = table.assign(**{column: table[column] * PER_SECOND[form["unit"]] for column in times})
    table = table.rename(columns={column: form["header"].format(column, form["unit"]) for column in times})
    table.to_csv(path, index=False, sep=form["marks"][0], decimal=form["marks"][1], encoding=form["encoding"])
    return path


@pytest.mark.parametrize("layout", ["plain", "with trials", "by trial", "by session"])
def test_random_tables_read_back(layout, tmp_path):
    @settings(max_examples=20, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
    @given(FORMS)
    def round_trip(form):
        tables, trains = experiment(np.random.default_rng(form["seed"]))
        files = {name: write(table, tmp_path / f"{name}.csv", form) for name, table in in_layout(tables, layout)}
        spikes = [train * PER_SECOND[form["unit"]] for train in trains]
        clock = {"time_unit": form["unit"], "sample_rate": 30_000}
        found = nl.read({"ours": spikes}, sessions=True, **clock, **files)
        light, speed = found.stimuli
        np.testing.assert_allclose(found.epochs, tables["epochs"][["start", "stop"]])
        assert list(found.conditions) == list(tables["epochs"]["condition"])
        np.testing.assert_allclose(
            np.transpose([light.start, light.stop, light.amplitude]), tables["stimuli"].iloc[:, 1:]
        )
        times = tables["covariates"]["time"].values
        np.testing.assert_allclose(speed.amplitude, tables["covariates"]["speed"])
        np.testing.assert_allclose(speed.start[1:], (times[1:] + times[:-1]) / 2)

    round_trip()
