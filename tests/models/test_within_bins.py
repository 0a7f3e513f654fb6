"""The corrections for where spikes lie within their bins, each against the same thing in continuous time."""

import jax.numpy as jnp
import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import synapses
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.network.parameters import stated_parameters

DT, FINE = 0.004, 200  # s, and the fine steps in one bin
CELL = nl.Population(name="A", size=1000, threshold=3.0, u_rest=12.0, tau_mem=0.016, t_ref=DT)


def test_a_fast_regular_neuron_has_the_hazard_of_its_binned_intervals():
    network, ages = nl.Network(populations=[CELL]), np.arange(1, 10)
    since = (np.arange(10 * FINE) + 0.5) * DT / FINE - CELL.t_ref
    hazard = (since > 0) * np.exp(-CELL.u_rest * np.expm1(-since / CELL.tau_mem) - CELL.threshold)
    exact = -np.diff(np.log(np.exp(-np.cumsum(hazard) * DT / FINE).reshape(-1, FINE).mean(1)))

    grid = make_grid(network)
    dyn = eq.dynamics(stated_parameters(network), grid)
    cohort, found = eq.newborn(jnp.ones((1, 1)), None, None, dyn), []
    for age in ages:
        cohort, firing = eq.expose(cohort, (1 - dyn.leak) * dyn.u_rest, age, dyn, grid)
        found.append(firing.p_fire.item())
    assert exact[-1] > 3  # expected spikes in a bin
    np.testing.assert_allclose(found[2:], -np.expm1(-exact[2:]), rtol=0.01)


@pytest.mark.parametrize("delay", [0.0, 0.001, 0.004, 0.009])
def test_white_counts_give_the_voltage_its_true_power_and_never_act_early(delay):
    cell, link = CELL.replace(tau_syn=0.006, delay=delay), nl.Connection(source="A", target="A", weight=1.0)
    grid = make_grid(nl.Network(populations=[cell], connections=[link]))
    decay, taps, same_bin = synapses.kernels(np.full((1, 1), cell.tau_syn), None, grid)
    omega = 2 * np.pi * np.array([10, 20, 30])
    lag = np.exp(-1j * omega * DT)
    charge = sum(tap.item() * lag ** (k + 1) for k, tap in enumerate(taps) if tap is not None) / (1 - decay[0] * lag)
    # The voltage sums the charge, and then a bin's own count takes the place of the last one.
    voltage = charge / (1 - lag) + (0 if same_bin is None else same_bin.item() * (1 - lag))
    exact = np.exp(-1j * omega * delay) / (1 + 1j * omega * cell.tau_syn) / (1j * omega * DT)
    np.testing.assert_allclose(voltage, exact * np.sinc(omega * DT / 2 / np.pi), rtol=0.02)
    assert all(tap is None for tap in taps[: max(int(delay / DT) - 1, 0)])


def test_neurons_born_while_the_activity_falls_are_ahead():
    grid, rise = make_grid(nl.Network(populations=[CELL])), jnp.ones((1, 1))
    within = (np.arange(FINE) + 0.5) / FINE - 0.5
    earlier = -np.average(within, weights=1 - 0.4 * within)
    assert eq.head_start([0.06, 0.1, 0.14], rise, grid).item() == pytest.approx(earlier / 2, rel=0.02)
    assert eq.head_start([0.1] * 3, rise, grid).item() == 0
    assert eq.head_start([0.0] * 3, rise, grid).item() == 0
