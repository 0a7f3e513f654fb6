from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import neulvm_ppl as nl
from neulvm_ppl import results
from neulvm_ppl.analysis import dynamics
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import steady, stepping
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.network.parameters import stated_parameters, stated_sites, with_values

# One structure for most tests, so that they share its compiled code.
CIRCUIT = nl.load_network("excitatory-inhibitory").replace(memory=0.06)
CALM = with_values(CIRCUIT, {"J[E->E]": 2})
SITES = ("J[E->E]", "J[E->I]", "J[I->E]", "J[I->I]", "u_rest[E]", "u_rest[I]")
PARADOXICAL = with_values(CIRCUIT, dict(zip(SITES, (18, 31, 13, 20, 10, 9), strict=True)))
BISTABLE = with_values(CIRCUIT, dict(zip(SITES, (21, 22, 7, 18, 3, 0), strict=True)))
OSCILLATING = with_values(CIRCUIT, dict(zip(SITES, (21, 47, 21, 3, 13, 8), strict=True)))
RINGING = (19.4, 30.5, 20.7, 16.0, 8.4, 7.1)
E, I = CIRCUIT.populations  # noqa: E741
RICH = CIRCUIT.replace(
    populations=[E.replace(adaptation=0.5, tau_adaptation=0.3), I],
    connections=[CIRCUIT.connections[0].replace(release=0.3, tau_depression=0.2), *CIRCUIT.connections[1:]],
)
UNLIKE = RICH.replace(populations=[RICH.populations[0], I.replace(offset_sd=1.0)])


def activity(network, seconds=4, **options):
    return nl.simulate(network, duration=seconds, record=0, **options)["latent/activity"].values[0]


def test_a_fixed_point_and_its_response_are_those_of_the_neurons():
    point = nl.fixed_points(PARADOXICAL).isel(point=0)
    lower, upper = (activity(PARADOXICAL, level="micro", stimuli=[nl.Stimulus("I", -5, 5, x)]).mean(1) for x in (-1, 1))
    assert point["stable"] and point["inhibition_stabilised"]
    np.testing.assert_allclose(point["rate"], (lower + upper) / 2, rtol=0.1)
    measured = (upper - lower) / 2
    assert np.linalg.norm(point["response"].sel(driven="I") - measured) < 0.1 * np.linalg.norm(measured)
    assert upper[1] < lower[1]


def test_weak_excitation_needs_no_inhibition():
    points = nl.fixed_points(CALM)
    assert points["stable"].values.tolist() == [True]
    assert not points["inhibition_stabilised"].item()
    assert points["response"].sel(population="I", driven="I") > 0


def test_a_shared_input_raises_the_rates_as_it_does_those_of_the_neurons():
    state = nl.SharedInput(name="state", target="E", strength=2.5, tau=0.05, strength_sd=1e-3)
    noisy = CALM.replace(shared_inputs=[state])
    point = nl.fixed_points(noisy).isel(point=0)
    np.testing.assert_allclose(point["noiseless_rate"], nl.fixed_points(CALM)["noiseless_rate"][0], rtol=1e-3)
    assert point["rate"][0] > 1.5 * point["noiseless_rate"][0]
    np.testing.assert_allclose(point["rate"], activity(noisy, 20, level="micro").mean(1), rtol=0.2)


def test_a_rhythm_that_noise_sets_off_enlarges_the_response():
    ringing = with_values(CIRCUIT, dict(zip(SITES, RINGING, strict=True)))
    point = nl.fixed_points(ringing).isel(point=0).sel(population="I", driven="I")
    pulses = ([nl.Stimulus("I", -5, 20, x)] for x in (-0.25, 0.25))
    lower, upper = (activity(ringing, 16, level="micro", stimuli=stimuli)[1].mean() for stimuli in pulses)
    assert point["response"] == pytest.approx(2 * (upper - lower), rel=0.25)
    assert point["response"] < 1.5 * point["noiseless_response"] < 0


def test_two_stable_points_have_a_saddle_between_them():
    points = nl.fixed_points(BISTABLE)
    assert points["stable"].values.tolist() == [True, False, True]
    assert points["frequency"][1] == 0


def test_an_unstable_point_has_about_the_frequency_of_the_rhythm():
    points = nl.fixed_points(OSCILLATING)
    assert not points["stable"][0]
    rate = activity(OSCILLATING)[0]
    peak = np.fft.rfftfreq(len(rate), CIRCUIT.dt)[np.abs(np.fft.rfft(rate - rate.mean())).argmax()]
    assert points["frequency"][0].item() == pytest.approx(peak, rel=0.15)


def test_a_step_of_the_equations_keeps_the_steady_state_under_adaptation_and_depression(unoptimised):
    rate, grid = jnp.asarray(nl.fixed_points(RICH)["noiseless_rate"].values[0]), make_grid(RICH)
    dyn, none = eq.dynamics(stated_parameters(RICH), grid), jnp.zeros(0)
    state = steady.state_at(rate, jnp.zeros(2), dyn, grid)
    now = Timeline(False, 0, 0, jnp.zeros(2), *[none] * 5)
    after, _ = stepping.step(state, now, state.recent[0], none[:, None], lambda moments: moments.mean, dyn, grid)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-5), after, state)


@pytest.fixture(scope="module")
def mixed():
    """A posterior of which a quarter is paradoxical, a quarter bistable and a quarter oscillating."""
    networks = [PARADOXICAL, BISTABLE, OSCILLATING, CALM]
    sites = {name: np.array([stated_sites(one)[name] for one in networks]) for name in stated_sites(CIRCUIT)}
    groups = {"posterior": results.parameter_dataset(CIRCUIT, sites, (1, 4))}
    groups["latent"] = results.activity_dataset(CIRCUIT, np.zeros(1), np.array([[[1.0, 15.0]]]))
    return results.make_result("posterior", CALM, None, groups, settings={}, seed=0)


def test_the_probabilities_count_the_draws(mixed):
    points = nl.fixed_points(mixed)
    assert points["probability_stable"] == 0.75
    assert points["probability_bistable"] == points["probability_inhibition_stabilised"] == 0.25
    assert points["probability_paradoxical"].values.tolist() == [0, 0.25]
    assert np.isnan(points["drawn_rate"][2]).all()
    assert points["drawn_rate"][1, 0] < 2
    assert "P(bistable) = 0.25" in nl.plots.fixed_points(points).axes[0].get_title()


def test_the_points_of_a_posterior_are_those_of_a_draw_and_not_of_its_medians(mixed):
    medians = with_values(CIRCUIT, {name: np.median(x) for name, x in results.sites_of(mixed).items()})
    rates = [nl.fixed_points(source, draws=1)["rate"].values[0] for source in (mixed, medians, PARADOXICAL)]
    np.testing.assert_allclose(rates[0], rates[2], rtol=1e-3)
    assert not np.allclose(rates[0], rates[1], rtol=0.05)


def test_the_predicted_response_settles_at_the_new_fixed_point(mixed):
    light = nl.Stimulus("I", 0.2, 0.6, 1.0)
    prediction = nl.predict_response(mixed, light, duration=0.6, trials=20)
    point = nl.fixed_points(PARADOXICAL).isel(point=0)
    late = prediction["activity"].isel(draw=0).sel(time=slice(0.35, None)).mean("time")
    np.testing.assert_allclose(late, point["rate"] + point["response"].sel(driven="I"), rtol=0.1)
    assert prediction["stimulated"].values.tolist() == [False] * 50 + [True] * 100
    xr.testing.assert_allclose(prediction["median"], prediction["activity"].median("draw"))
    assert len(nl.plots.response(prediction).axes) == 2


def test_a_point_that_the_noise_never_stays_at_has_no_rate(monkeypatch):
    monkeypatch.setattr(dynamics, "with_noise", lambda *_: (np.full(2, np.nan), np.full((2, 2), np.nan)))
    points = nl.fixed_points(CALM)
    assert points["rate"].isnull().all() and points["noiseless_rate"].notnull().all()
    assert "without noise" in nl.plots.fixed_points(points).axes[0].get_xticklabels()[0].get_text()


def test_a_pulse_is_predicted_only_from_a_recording_with_enough_switches():
    def fit_with(switches):
        fit, time = nl.simulate("winner-take-all", duration=0.1), np.arange(250 * (switches + 1))
        first = 10.0 + 10 * (-1) ** (time // 250)
        fit["latent"] = results.activity_dataset(
            nl.network_of(fit), 0.004 * time, np.array([[first, 20 - first, first]]).mT
        )
        fit.attrs["kind"] = "fit"
        return fit

    pulse = {"target": "silent", "amplitude": 10, "after": 0.4, "trials": 10}
    with pytest.raises(nl.InputError, match="changes 9 time"):
        nl.predict_pulse(fit_with(9), **pulse)
    assert nl.predict_pulse(fit_with(10), **pulse)["switch_probability"].item() > 0.5


def test_a_pulse_is_refused_before_a_network_is_built_for_each_draw(mixed, monkeypatch):
    monkeypatch.setattr("neulvm_ppl.analysis.sources.with_draw", pytest.fail)
    with pytest.raises(nl.InputError, match="target must be one of"):
        nl.predict_pulse(mixed, target="nobody", amplitude=10)


def test_a_volley_is_followed_at_a_finer_step():
    # Neuron by neuron, about one such pulse in four brings a switch. In steps of 4 ms, most would.
    prediction = nl.predict_pulse("winner-take-all", target="active", amplitude=40, after=0.6, trials=60)
    assert prediction["switch_probability"].item() < 0.45
    np.testing.assert_allclose(np.diff(prediction["time"]), 0.004)
    assert 0.7 < prediction["response"].max() * 0.004 <= 1


def test_what_has_no_fixed_points_to_give_is_refused():
    with pytest.raises(nl.InputError, match="has no value"):
        nl.fixed_points(nl.Network(populations=[nl.Population(name="E", size=10)]))
    with pytest.raises(nl.InputError, match="differs in a condition 'drug'"):
        nl.fixed_points(CALM, condition="drug")
    with pytest.raises(nl.InputError, match="lower memory"):
        nl.fixed_points(CALM.replace(memory=5))


def _rates_in_nest(network, level, seconds, stimuli=()):
    groups = nl.to_nest(network, level=level, duration=seconds, stimuli=stimuli)
    import nest

    recorders = [nest.Create("spike_recorder") for _ in groups]
    for group, recorder in zip(groups.values(), recorders, strict=True):
        nest.Connect(group, recorder)
    nest.Simulate(1000 * seconds)
    counts = [(recorder.events["times"] > 1000).sum() for recorder in recorders]
    return np.divide(counts, [p.size for p in network.populations]) / (seconds - 1)


@pytest.mark.skipif(find_spec("nest") is None, reason="needs the extra 'nest'")
@pytest.mark.parametrize(
    ("network", "level"),
    [
        (PARADOXICAL, "micro"),
        (UNLIKE, "micro"),
        (RICH.replace(connections=CIRCUIT.connections), "meso"),
    ],
)
def test_a_network_fires_in_nest_as_it_does_here(network, level):
    drive = [nl.Stimulus("E", -5, 5, 3.0)]
    ours = activity(network, level="micro", stimuli=drive).mean(1)
    np.testing.assert_allclose(_rates_in_nest(network, level, 4, drive), ours, rtol=0.06)


def test_what_nest_cannot_hold_is_refused():
    with pytest.raises(nl.InputError, match="no plastic synapses"):
        nl.to_nest(RICH, level="meso")
    with pytest.raises(nl.InputError, match="no gains"):
        nl.to_nest(CALM.replace(populations=[E.replace(gain_sd=0.3), I]))
    with pytest.raises(nl.InputError, match="for how many seconds"):
        nl.to_nest("shared-input")
