"""Shared inputs, plastic synapses and free time constants: both simulators against theory."""

import jax
import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.models import synapses
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.network.files import network_from_toml
from neulvm_ppl.network.parameters import stated_sites, with_values
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.recording.measures import rebin
from neulvm_ppl.results import parameter_dataset

LEVELS = pytest.mark.parametrize("level", ["meso", "micro"])
RATE, WEIGHT, RELEASE, TAU = 20.0, 400.0, 0.2, 0.25
# A fast membrane without a refractory period fires at exp(drive - threshold), so a log rate shows the drive.
CELL = nl.Population(name="source", size=400, threshold=-np.log(RATE), u_rest=0, tau_mem=0.0005, t_ref=0)
TARGETS = {
    "static": {},
    "depressed": {"release": RELEASE, "tau_depression": nl.Free(value=TAU)},
    "facilitated": {"release": RELEASE, "tau_facilitation": TAU / 5},
}
NETWORK = nl.Network(
    populations=[
        CELL.replace(tau_syn=nl.Free(value=0.008)),
        *(CELL.replace(name=name, threshold=0.0, u_rest=-2.0) for name in TARGETS),
        *(CELL.replace(name=name, threshold=-2.0) for name in ("with", "against")),
    ],
    connections=[nl.Connection(source="source", target=name, weight=WEIGHT, **keys) for name, keys in TARGETS.items()],
    shared_inputs=[nl.SharedInput(name="state", target=["with", "against"], strength=[0.6, -0.3], tau=0.1)],
    micro_dt=0.0005,
    memory=0.02,
)


@pytest.fixture(scope="module")
def rates():
    runs = {level: nl.simulate(NETWORK, level=level, duration=40, record=0) for level in ("meso", "micro")}
    return {level: run["latent/activity"][0] for level, run in runs.items()}


@LEVELS
def test_plasticity_scales_the_drive_as_poisson_spikes_predict(rates, level):
    drive = np.log(rates[level].mean("time")) + 2
    raised = RELEASE * RATE * TAU / 5
    expected = {"depressed": 1 / (1 + RELEASE * RATE * TAU), "facilitated": (RELEASE + raised) / (1 + raised) / RELEASE}
    for name, efficacy in expected.items():
        assert drive.sel(population=name) / drive.sel(population="static") == pytest.approx(efficacy, rel=0.05)


@pytest.mark.parametrize("level", ["meso", "micro", "fixed point"])
def test_regular_spikes_find_their_synapses_more_rested_than_poisson_spikes_do(level):
    dead_time, hazard, release, tau = 0.05, 100, 0.4, 0.05
    plastic = {"depressed": {"tau_depression": tau}, "facilitated": {"tau_facilitation": tau}}
    links = [nl.Connection(source="source", target="static", weight=WEIGHT)]
    links += [links[0].replace(target=name, release=release, **keys) for name, keys in plastic.items()]
    source = CELL.replace(threshold=-np.log(hazard), t_ref=dead_time)
    network = nl.Network(populations=[source, *NETWORK.populations[1:4]], connections=links, memory=0.064)
    if level == "fixed point":
        rate = nl.fixed_points(network)["rate"][0]
    else:
        rate = nl.simulate(network, level=level, duration=20, record=0)["latent/activity"][0].mean("time")
    drive = np.log(rate.values[1:]) + 2
    kept = np.exp(-dead_time / tau) * hazard / (hazard + 1 / tau)  # the Laplace transform of the intervals
    expected = np.array([1 - kept, 1]) / (1 - (1 - release) * kept)
    np.testing.assert_allclose(drive[1:] / drive[0], expected, rtol=0.03)  # Poisson spikes would give 0.75 and 1.37


@LEVELS
def test_a_shared_input_has_its_strength_its_sign_and_its_time_constant(rates, level):
    first, second = np.log(rebin(rates[level].sel(population=["with", "against"]).values, 5))
    for lag in (1, 5):  # bins of 20 ms; at lag 0 the counts' own noise would join in
        own, other = (np.cov(first[lag:], series[:-lag])[0, 1] for series in (first, second))
        assert own == pytest.approx(0.6**2 * np.exp(-0.02 * lag / 0.1), abs=0.05)
        assert other / own == pytest.approx(-0.5, abs=0.08)


@pytest.mark.parametrize("scheme", ["midpoint", "euler"])
@pytest.mark.parametrize(("dt", "tau", "delay"), [(0.004, 0.002, 0.0), (0.004, 0.01, 0.005), (0.0002, 0.25, 0.0013)])
def test_a_free_time_constant_gives_the_kernel_of_a_fixed_one(scheme, dt, tau, delay):
    def response(tau_syn):
        network = nl.Network(populations=[CELL.replace(tau_syn=tau_syn, delay=delay)], scheme=scheme)
        kernels = synapses.kernels(np.full((1, 1), tau, np.float32), None, make_grid(network, dt))
        return np.ravel([np.zeros((1, 1)) if tap is None else tap for tap in kernels.taps])

    fixed, lost = response(tau), -np.expm1(-dt / tau)
    assert fixed.sum() == pytest.approx(lost, rel=1e-9)  # which gives the kernel an area of 1
    np.testing.assert_allclose(response(nl.Free()), fixed, atol=1e-3 * lost)


def test_steady_resources_stay_as_they_are():
    constants = synapses.plasticity(
        np.array([0.1, 1.0]), np.array([0.2, 0.0]), np.array([0.5, 0.0]), make_grid(NETWORK)
    )
    steady = synapses.amid_poisson_spikes(0.08, constants)
    after = synapses.resources_step(steady, 0.08, constants)
    np.testing.assert_allclose(*jax.device_get([after, steady]), rtol=1e-5)
    assert synapses.efficacy(steady, constants)[1] == 1


def test_the_new_parameters_pass_through_a_file_and_a_result():
    shared = nl.SharedInput(name="state", target=["with", "against"], strength=nl.Free(value=0.5), tau=nl.Free(value=1))
    network = with_values(NETWORK.replace(shared_inputs=[shared]), {"strength[state->against]": -0.2})
    assert network_from_toml(nl.network_to_toml(network)) == network
    assert stated_sites(network) == {
        "tau_syn[source]": 0.008,
        "strength[state->with]": 0.5,
        "strength[state->against]": -0.2,
        "tau_shared[state]": 1,
        "tau_depression[source->depressed]": TAU,
    }
    assert [slot.prior.is_positive for slot in free_slots(network)[1:3]] == [True, False]
    drawn = parameter_dataset(network, stated_sites(network), (1, 1))
    assert drawn["strength"].sel(population="against", shared_input="state").item() == pytest.approx(-0.2)
    assert drawn["tau_depression[source->depressed]"].attrs["units"] == "s"
    assert "shared_inputs" not in nl.network_to_toml(NETWORK.replace(shared_inputs=[]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: nl.SharedInput(name="s", target=["A", "B"], strength=[1.0]), "1 strengths for 2 targets"),
        (lambda: nl.SharedInput(name="s", target="A", strength=-1), "first strength cannot be negative"),
        (lambda: nl.SharedInput(name="s", target="A", tau=0), "give it in seconds"),
        (lambda: nl.SharedInput(name="s", target="A", tau={"prior": "normal(1, 1)"}), "must be positive"),
        (lambda: NETWORK.replace(shared_inputs=[{"name": "s", "target": "wiht"}]), "did you mean 'with'"),
        (lambda: NETWORK.replace(shared_inputs=2 * NETWORK.shared_inputs), "share a name"),
        (lambda: nl.Connection(source="A", target="A", tau_depression=0.2), "needs release"),
        (lambda: nl.Connection(source="A", target="A", release=0.5), "needs release, and tau_depression"),
        (lambda: nl.Connection(source="A", target="A", release=2, tau_depression=1), "at most 1"),
        (lambda: nl.Connection(source="A", target="A", release={"prior": "gamma(1, 1)"}, tau_depression=1), "0 to 1"),
        (lambda: CELL.replace(tau_syn={"value": 5}), "below 1"),
        (lambda: nl.simulate(NETWORK, duration=1, level="micro", heterogeneity=nl.Heterogeneity(J=1)), "plastic"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(nl.InputError, match=message):
        make()
