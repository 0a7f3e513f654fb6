"""The Gaussian filter's step is that of the equations: a narrow belief moves by their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.likelihood.guide import Gaussian
from neulvm_ppl.likelihood.propagation import Belief, propagate, with_variance
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import stepping
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.state_space import StateSpace, Values, bins_of
from neulvm_ppl.network.parameters import stated_parameters

HUGE = 10**7  # neurons, whose noise keeps the belief narrow
CELL = small.TRUE.populations[0].replace(size=HUGE)
PLAIN = small.TRUE.replace(populations=[CELL], past_spread=1e-3)
RICH = PLAIN.replace(
    populations=[
        CELL.replace(adaptation=0.3, tau_adaptation=0.1, without_opsin=0.4),
        CELL.replace(name="I", sign="inhibitory", delay=0.005, bend=0.5, direct=0.2, after_fast=-1, after_slow=0.3),
    ],
    connections=[
        nl.Connection(
            source="E", target=("E", "I"), weight=7.0, release=0.3, tau_depression=0.1, tau_facilitation=0.05
        ),
        nl.Connection(source="I", target="E", weight=-5.0, slow=0.6),
    ],
    gains=[nl.Gain(stimulus="light", target="E", weight=1.5)],
    opsins=[nl.Opsin(stimulus="light", light_threshold=0.3, tau_opsin=0.005, fading=0.5)],
    memory=0.1,
    shared_inputs=[nl.SharedInput(name="state", target="E", strength=1e-3, tau=0.1)],
)


@pytest.mark.parametrize("network", [PLAIN, RICH], ids=["plain", "with every term"])
def test_the_columns_are_the_derivatives_of_the_equations(network, unoptimised):
    names = network.names
    light = [nl.Stimulus("light", 0.02, 0.06, 1.0)] * len(network.opsins)
    recording = nl.Recording(names, [[0.002, 0.03, 0.07]] * len(names), names, [[0, 0.1]], stimuli=light)
    traits = jnp.append(jnp.zeros(len(names)), jnp.full(len(names) * len(light), -0.3))
    data = nl.bin_recording(recording, network).observations
    space = StateSpace.of(network, Values(stated_parameters(network), traits), data.population)
    bins, (start, membranes) = bins_of(data, network), space.initial(1)
    direction = np.random.default_rng(0).standard_normal((len(bins.age), space.noise_size, 1))

    def by_equations(noise):
        return jax.lax.scan(lambda state, x: space.advance(*state, *x), (start, membranes), (bins, noise))[1]

    exact, slopes = jax.device_get(jax.jvp(by_equations, (0 * direction,), (direction,)))
    belief = Belief(start, jax.tree.map(jnp.zeros_like, with_variance(start, None)), membranes)
    guide = Gaussian.standard(1)
    found = jax.device_get(jax.lax.scan(lambda last, x: propagate(space, last, guide, *x), belief, (bins, direction)))[
        1
    ]

    scored = np.asarray(bins.scored)
    np.testing.assert_allclose(found.mean.activity, exact.activity, rtol=0.01)
    np.testing.assert_allclose(found.mean.log_hazard[scored], exact.log_hazard[scored], atol=0.01)
    assert np.std(found.columns.activity - slopes.activity) < 0.05 * np.std(slopes.activity)
    error = (found.columns.log_hazard - slopes.log_hazard)[scored]
    assert np.std(error) < 0.05 * np.std(slopes.log_hazard[scored])


def test_a_long_silence_does_not_multiply_a_small_population(unoptimised):
    network = small.TRUE.uncoupled().replace(populations=[CELL.replace(size=31, u_rest=-5.0)])
    data = nl.bin_recording(nl.Recording(["1"], [[0.01]], ["E"], [[0, 5]]), network).observations
    space = StateSpace.of(network, Values(stated_parameters(network), jnp.zeros(1)), data.population)
    start, membranes = space.initial(1)
    belief = Belief(start, jax.tree.map(jnp.zeros_like, with_variance(start, None)), membranes)
    guide, noise = Gaussian.standard(1), jnp.zeros((space.noise_size, 1))
    end, _ = jax.lax.scan(lambda last, now: propagate(space, last, guide, now, noise), belief, bins_of(data, network))
    assert end.mean.populations.cohorts.mass.sum() == pytest.approx(30, abs=3)


def test_nor_does_it_where_the_counts_are_given(unoptimised):
    network = small.TRUE.uncoupled().replace(populations=[CELL.replace(size=30, u_rest=-5.0)])
    timeline = nl.bin_recording(nl.Recording(["1"], [[0.01]], ["E"], [[0, 5]]), network).observations.timeline
    grid = make_grid(network)
    dyn = eq.dynamics(stated_parameters(network), grid)
    counts = np.resize(np.float32([0.2, -0.2]), (len(timeline.prescribed), 1, 1))
    counts[timeline.prescribed] = 1

    def step(state, inputs):
        now, count = inputs
        return stepping.step(state, now, count, jnp.zeros((0, 1)), None, dyn, grid)[0], None

    end, _ = jax.lax.scan(step, stepping.empty_state(grid, 1), (timeline, counts))
    assert end.cohorts.mass.sum() == pytest.approx(30, abs=3)


def test_the_correction_stays_smooth_after_a_volley_of_all_neurons():
    grid = make_grid(PLAIN)._replace(size=100.0)

    def rate(variance):
        return eq.correction_rate(eq.Totals(100.0, 50.0, variance, 0.81 * variance, 25.0), grid)

    assert (rate(0.0), rate(10.0)) == pytest.approx((0.5, 0.9), rel=1e-3)
    assert jax.grad(rate)(0.0) < 1e3
