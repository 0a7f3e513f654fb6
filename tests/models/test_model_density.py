"""The NumPyro model: against the paper's equations, and against its own simulator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import compute_log_probs
from scipy import stats

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import meso
from neulvm_ppl.models.binning import bin_recording
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.neulvm import PopulationCounts, model
from neulvm_ppl.network.fields import Free
from neulvm_ppl.network.parameters import assemble, stated_parameters, stated_sites
from neulvm_ppl.network.schema import Connection, Gain, Network, Population, Pulse, SharedInput
from neulvm_ppl.recording.recording import Recording, Stimulus
from tests.models import transcription

pytestmark = pytest.mark.usefixtures("unoptimised")
WEIGHTS = [[6.0, -12.0, 3.0], [10.0, -8.0, 5.0], [2.0, -9.0, 7.0]]


def circuit(size, **settings):
    names = "ABC"[:size]
    populations = [
        Population(
            name=name,
            size=(400, 200, 300)[k],
            sign="inhibitory" if k == 1 else "excitatory",
            threshold=Free(value=4.0 + k if size > 1 else 6.5),  # alone, A has no inhibition
            u_rest=Free(value=8.0 + 1.2 * k),
            tau_mem=Free(value=0.01 + 0.001 * k),
            t_ref=(0.004, 0.0, 0.008)[k],
            tau_syn=(0.003, 0.006, 0.004)[k],
            delay=(0.008, 0.0, 0.004)[k],
            input=[Pulse(start=0.1 * k + 0.05, stop=0.4, amplitude=1.0)],
        )
        for k, name in enumerate(names)
    ]
    connections = [
        Connection(source=source, target=target, weight=Free(value=WEIGHTS[t][s]))
        for t, target in enumerate(names)
        for s, source in enumerate(names)
    ]
    gains = [Gain(stimulus="light", target="A", weight=Free(value=-1.5))]
    return Network(populations=populations, connections=connections, gains=gains, **settings)


def two_trials(network, units=2):
    """Any spikes at least 12 ms apart; one unit stays silent for longer than the memory."""
    rng = np.random.default_rng(0)
    labels = np.repeat(network.names, units)
    trains = [np.cumsum(0.012 + rng.exponential(0.05, 60)) for _ in labels]
    trains[0] = trains[0][trains[0] > 0.25]
    light = Stimulus("light", [0.21, 1.1], [0.3, 1.2], [1.0, 0.5])
    recording = Recording(range(len(labels)), trains, labels, [[0, 0.5], [1, 1.3]], stimuli=[light])
    return bin_recording(recording, network)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_density_and_gradient_are_the_papers(size):
    network = circuit(size, scheme="euler", memory=0.14, warmup=0.04)
    binned, sites = two_trials(network), stated_sites(network)
    live = ~binned.observations.timeline.prescribed
    per_hz = make_grid(network).size[:, 0] * network.dt
    counts = np.random.default_rng(1).normal(18, 3, (len(live), size)) * per_hz * live[:, None]
    past_rate = np.linspace(12, 22, 2 * size).reshape(2, size)

    def fast(sites, counts):
        values = {**sites, "counts": counts, "past_rate": past_rate}
        terms, _ = compute_log_probs(model, (network, binned.observations), {}, values)
        return terms["counts"] + terms["spikes"] - (~live).sum() * size * stats.norm.logpdf(0)

    with jax.enable_x64():
        value, (by_site, by_counts) = jax.jit(jax.value_and_grad(fast, argnums=(0, 1)))(sites, counts)
        parameters, pull_back = jax.vjp(jax.jit(lambda sites: assemble(network, sites)), sites)
        expected, slopes = transcription.value_and_grad(binned, memory=1.0)(parameters, counts, past_rate)
        (expected_by_site,) = pull_back(slopes[0])
    np.testing.assert_allclose(value, expected, rtol=1e-5)
    np.testing.assert_allclose(by_counts, slopes[1], rtol=1e-4, atol=1e-4)
    for name in sites:
        np.testing.assert_allclose(by_site[name], expected_by_site[name], rtol=1e-3, err_msg=name)


@pytest.fixture(scope="module")
def rich():
    """The default scheme with everything on: delays, feedback in a bin, inputs, plasticity, unlike units, trials."""
    network = circuit(2, memory=0.06, warmup=0.04)
    slow = {"tau_syn": Free(value=0.004), "adaptation": 0.1, "tau_adaptation": Free(value=0.3)}
    populations = [p.replace(offset_sd=0.5, **slow) for p in network.populations]
    first, *others = network.connections
    connections = [first.replace(release=0.3, tau_depression=Free(value=0.1), tau_facilitation=0.05), *others]
    shared = SharedInput(name="state", target=network.names, strength=Free(value=0.4), tau=0.05)
    return two_trials(
        network.replace(populations=populations, connections=connections, shared_inputs=[shared]), units=4
    )


def test_the_density_recovers_the_noise_that_the_simulator_drew(rich):
    network, timeline, key = rich.network, rich.observations.timeline, jax.random.key(0)
    grid, past = make_grid(network), np.full((len(timeline.trial), 2), 12.0)

    @jax.jit
    def there_and_back(key):
        dyn = eq.dynamics(stated_parameters(network), grid)
        shared = jnp.sin(jnp.arange(len(past)) / 9)[:, None, None]
        counts, around = meso.draw_counts(key, past, timeline, dyn, grid, batch=1, binomial=False, shared=shared)
        paths, counts = PopulationCounts(network, dyn, past, timeline, shared[..., 0]), counts[..., 0]
        return paths.standardize(counts)[0], jax.random.normal(key, past.shape), around, paths.respond(counts).around

    found, drawn, stepped, responded = there_and_back(key)
    live = ~timeline.prescribed
    np.testing.assert_allclose(np.asarray(found)[live], np.asarray(drawn)[live], atol=1e-3)
    for one, other in zip(jax.tree.leaves(stepped), jax.tree.leaves(responded), strict=True):
        np.testing.assert_allclose(np.asarray(one)[live, :, 0], np.asarray(other).T[live], atol=1e-3)


def test_the_log_jacobian_is_that_of_the_whole_map():
    network = circuit(3, memory=0.02, warmup=0.0)
    recording = Recording("abc", [[0.01]] * 3, list("ABC"), [[0, 0.024]])
    timeline = bin_recording(recording, network).observations.timeline
    counts = np.random.default_rng(0).uniform(10, 30, (len(timeline.trial), 3))

    def standardize(counts):
        dyn = eq.dynamics(stated_parameters(network), make_grid(network))
        noise, log_jacobian = PopulationCounts(network, dyn, jnp.full(counts.shape, 15.0), timeline).standardize(counts)
        return noise, log_jacobian

    jacobian, claimed = jax.jit(jax.jacfwd(standardize, has_aux=True))(counts)
    assert np.abs(np.asarray(jacobian)[-1, 0, -1, 1]) > 0.01  # the populations do interact within a bin
    sign, log_determinant = np.linalg.slogdet(np.reshape(jacobian, (counts.size, -1)).astype(float))
    assert sign == 1
    assert claimed == pytest.approx(log_determinant, abs=1e-3)


def test_predictive_draws_the_process_that_the_density_describes(rich):
    network, data = rich.network, rich.observations

    def score(draw):
        sites = handlers.trace(handlers.substitute(model, draw)).get_trace(network, data._replace(spikes=None))
        log_hazard, scored = sites["spikes"]["fn"].log_hazards(draw["spikes"])
        total = sum(site["fn"].log_prob(site["value"]) for site in sites.values() if site["type"] == "sample")
        return sites["counts"]["fn"].standardize(draw["counts"])[0], -jnp.expm1(-jnp.exp(log_hazard)), scored, total

    @jax.jit
    def draw_and_score(key):
        draws = Predictive(model, num_samples=200)(key, network, data._replace(spikes=None))
        return draws, jax.lax.map(score, draws)

    draws, (noise, p_fire, scored, total) = jax.tree.map(np.asarray, draw_and_score(jax.random.key(1)))
    assert np.isfinite(total).all()
    assert stats.kstest(draws["threshold[A]"], stats.norm(8, 10).cdf).pvalue > 0.01
    assert (draws["J"][:, :, 0] > 0).all() and (draws["J"][:, :, 1] < 0).all()
    assert draws["activity"].min() >= 0 and draws["activity"].max() <= 1 / network.dt + 1e-3
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.01
    assert not draws["spikes"][:, ~rich.inside].any()
    for low, high in [(0, 0.02), (0.02, 0.2), (0.2, 0.8), (0.8, 1)]:
        chosen = scored & (p_fire >= low) & (p_fire <= high)
        p = p_fire[chosen].astype(float)
        assert abs(draws["spikes"][chosen].sum() - p.sum()) < 4 * np.sqrt((p * (1 - p)).sum())


def test_spikes_that_the_model_forbids_cost_a_finite_amount():
    network = Network(populations=[Population(name="E", size=50, t_ref=0.02)], warmup=0.0)
    times = [0.05, 0.0505, 0.058, 0.1, 0.15, 0.2]
    with pytest.warns(UserWarning, match="share a 4 ms bin.*inside the refractory period"):
        data = bin_recording(Recording(["a"], [times]), network).observations

    @jax.jit
    @jax.value_and_grad
    def density(values):
        return sum(compute_log_probs(model, (network, data), {}, values)[0].values())

    for threshold, count in [(5.0, 2.0), (-200.0, -3.0), (200.0, 0.0), (5.0, 80.0)]:
        values = {"threshold[E]": threshold, "u_rest[E]": 8.0, "tau_mem[E]": 0.01, "past_rate": np.full((1, 1), 10.0)}
        found = density({**values, "counts": np.full((len(data.spikes), 1), count)})
        assert all(np.isfinite(x).all() for x in jax.tree.leaves(found))
