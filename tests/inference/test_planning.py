import numpy as np
import pytest

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.analysis import planning
from neulvm_ppl.likelihood import derivatives
from neulvm_ppl.network.parameters import with_values

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")

SIZE = {"duration": small.SECONDS, "record": small.UNITS, "progress": False}


@pytest.fixture(scope="module")
def planned():
    return nl.plan(small.TRUE, drive={"E": (-0.01, 2)}, **SIZE)


def test_a_plan_takes_the_input_that_tells_and_keeps_to_its_duty(planned):
    pulses = planned.stimuli
    assert set(pulses["amplitude"]) == {2}
    assert (pulses["stop"] - pulses["start"]).sum() == pytest.approx(0.2 * small.SECONDS)
    assert (pulses["start"].values[1:] > pulses["stop"].values[:-1]).all()
    weight = planned.intervals.loc["J[E->E]"]
    assert weight["width"] < 0.8 * weight["width without"]


def test_a_rehearsal_gets_about_the_widths_that_were_foreseen(planned):
    table = nl.rehearse(planned, progress=False)
    assert table["truth"].tolist() == [7.5, 3.6, 7.0]
    np.testing.assert_allclose(np.log(table["width"] / table["foreseen"]), 0, atol=0.5)


def test_a_protocol_that_the_filter_cannot_follow_is_not_chosen(monkeypatch):
    information = derivatives.information

    def failing_under_inhibition(window, *arguments):
        found = information(window, *arguments)
        return found._replace(shared=np.nan * found.shared) if (window.data.timeline.external < 0).any() else found

    monkeypatch.setattr(derivatives, "information", failing_under_inhibition)
    assert set(nl.plan(small.TRUE, drive={"E": (-2, 2)}, **SIZE).stimuli["amplitude"]) == {2}
    with pytest.raises(nl.InputError, match="cannot be foreseen"):
        nl.plan(small.TRUE, drive={"E": -2}, **SIZE)


def test_a_plan_keeps_away_from_stimuli_under_which_the_likelihood_is_rough():
    excitable = with_values(small.TRUE, {"J[E->E]": 13.0, "u_rest[E]": 4.0})
    found = nl.plan(excitable, drive={"E": (-2, 10)}, **SIZE)
    amplitudes = found.stimuli["amplitude"]
    assert (amplitudes == -2).sum() >= (amplitudes == 10).sum()  # inhibition goes with any excitation
    assert found.intervals.loc["J[E->E]", "width"] > 0.5  # twelve seconds of single neurons cannot tell more


def test_both_signs_may_follow_each_other_within_the_duty():
    protocols = planning._protocols({"E": (-1, 3)}, small.TRUE, 2, 0.2)
    (rebound,) = [one for one in protocols if one.amplitudes == (-1, 3)]
    assert rebound.pulses(0, 0.4, 0.2) == [
        ("E", 0, 0.02, -1),
        ("E", 0.02, 0.04, 3),
        ("E", 0.2, 0.22, -1),
        ("E", 0.22, 0.24, 3),
    ]


def test_the_table_of_stimuli_reads_back_from_a_file(planned, tmp_path):
    planned.stimuli.to_csv(tmp_path / "light.csv", index=False)
    (light,) = nl.read({"a": [0.5, 1.9]}, stimuli=tmp_path / "light.csv").stimuli
    assert (light.name, light.stop.tolist()) == ("E", planned.stimuli["stop"].tolist())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"drive": {"PV": 2}}, "names no population or stimulus 'PV'"),
        ({"drive": {"E": 0}}, "is zero"),
        ({"drive": {"E": (1, "strong")}}, "must be a finite number"),
        ({"drive": ["E"]}, "must map populations"),
        ({"drive": {"E": 2}, "parameters": "J[E->I]"}, r"did you mean 'J\[E->E\]'"),
        ({"drive": {"E": 2}, "duty": 0.005}, "raise it to 0.01"),
        ({"drive": {"E": 2}, "stimuli": nl.Stimulus("E", 0, 1)}, "leave one out"),
    ],
)
def test_a_plan_that_cannot_be_made_is_refused(options, words):
    with pytest.raises(nl.InputError, match=words):
        nl.plan(small.TRUE, **SIZE | options)


def test_a_silent_network_is_refused():
    with pytest.raises(nl.InputError, match="never fire in 2 s"):
        nl.plan(with_values(small.TRUE, {"threshold[E]": 30.0}), drive={"E": 2}, **SIZE)
