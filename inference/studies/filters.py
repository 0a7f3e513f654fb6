"""Is the Gaussian filter right? Its value, its gradient and its size.

**Exact sum.** On four bins of one population, the noise of every bin can be integrated out by quadrature.

**Ready-made networks.** Each is simulated neuron by neuron, with 4 recorded neurons in each population, and filtered at
its true parameters, with any offsets taken from the units' rates. The particle filter's value pools 8 runs of 512
particles, with their standard error. *Gain* is the particle filter's lead over constant rates, which gives the scale on
which a difference matters.

The gradient is compared with central differences along the principal axes of the information plus the prior's
precision. Its error is the root mean square over these axes, in nats per standard deviation, which is also how far the
error moves the mode along each of them, in standard deviations. The differences reach a twentieth and a half of a
standard deviation to either side. Where only the long ones disagree, the gradient is right, but a cliff lies near: in
`single-population`, half a standard deviation doubles the weight, and the population runs away. Where both disagree,
the value is rough and its gradient of no use, as among cluster states, which `fit` hands to the particle filter.

**Size.** Circuits of 1 to 8 fully connected populations are filtered with the default number of columns, 7 and 3 for
each population, and with half of it. The loss is that of the log likelihood against 64 columns.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

import neulvm_ppl as nl
from inference import protocols, small
from inference import segments as sg
from inference.study import Study
from neulvm_ppl.compiling import compiled, on_all_cores
from neulvm_ppl.filters import gaussian
from neulvm_ppl.filters import particles as pf
from neulvm_ppl.inference.gradient.objective import local, objective_of
from neulvm_ppl.inference.particle.judge import constant_rate_likelihood
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.starts import starting_traits
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.parameters import stated_parameters, stated_sites
from neulvm_ppl.models.ready_made import ready_made
from neulvm_ppl.models.state_space import StateSpace, Values, bins_of

_BINS, _RUNS = 2500, 8
_REACHES = {"short": 0.05, "long": 0.5}  # of the differences, in standard deviations
_ABSENT = 0.5  # mV; stands for a weight of zero, which the coordinates cannot hold


@compiled("network", "particles")
def _by_particles(seed: Any, values: Values, data: Observations, network: nl.Network, particles: int) -> Array:
    space, steering = StateSpace.of(network, values, data.population), pf.no_steering(data, network)
    return pf.run_filter(jax.random.key(seed), space, bins_of(data, network), steering, particles).log_likelihood


@compiled("network", "columns")
def _by_columns(values: Values, data: Observations, network: nl.Network, columns: int) -> Array:
    space = StateSpace.of(network, values, data.population)
    return gaussian.run_filter(space, bins_of(data, network), columns).log_likelihood


def _exact() -> dict[str, float]:
    model = small.tiny_model(small.tiny_data())
    return {"exact": small.integrated_log_likelihood(*model), "gaussian": small.gaussian_estimate(*model)}


def _against_particles(study: Study, network: nl.Network) -> dict[str, Any]:
    seconds = study.size(_BINS * network.dt, small.SECONDS)
    record = {p.name: study.size(4, small.UNITS) * p.recorded for p in network.populations}
    initial = "stationary" if network.warmup else "asynchronous"
    run = nl.simulate(network, duration=seconds, level="micro", record=record, initial=initial, seed=1)
    with sg.no_warnings():
        problem = Problem.of(run, network)
    sites = {name: value or _ABSENT for name, value in stated_sites(network).items()}
    offsets = starting_traits(problem.data, problem.network)
    point = problem.with_traits(problem.points_at(sites, 1)[0], offsets)
    values, particles = local(problem, point).values, study.size(512, 64)

    def estimate(seed: int) -> Array:
        return _by_particles(seed, values, problem.data, problem.network, particles)

    estimates = np.sum(on_all_cores(estimate, range(_RUNS)), axis=(1, 2), dtype=float)
    found = {"particle": pf.pooled(estimates), "error": estimates.std(ddof=1) / np.sqrt(_RUNS)}
    with objective_of(problem) as objective:
        here = objective.slope(point)
        curvatures, axes = np.linalg.eigh(objective.precision(here, 1e4 * here.prior_precision, 2))
        steps = (axes / np.sqrt(curvatures)).T
        for name, reach in _REACHES.items():
            rises = np.array([objective.value(point + step) - objective.value(point - step) for step in reach * steps])
            found[name] = np.sqrt(np.mean((steps @ here.gradient - rises / (2 * reach)) ** 2))
        found |= {"gaussian": objective.log_likelihood(point), "constant": constant_rate_likelihood(objective.windows)}
    return found | {"seconds": seconds}


def _size(populations: int) -> dict[str, Any]:
    network = protocols.inhibited_circuit(populations)
    problem = Problem.of(protocols.with_pulses(network, 10, 10, 1), network)
    values = Values(stated_parameters(network), np.zeros(len(problem.data.population)))
    default = gaussian.columns_for(network)
    counts = (default // 2, default, 64)
    totals = on_all_cores(lambda columns: _by_columns(values, problem.data, problem.network, columns), counts)
    half, usual, most = np.sum(totals, axis=1, dtype=float)
    return {"columns": default, "loss": most - usual, "loss with half": most - half}


def run(study: Study) -> None:
    exact = study.case("exact", _exact)
    study.table("Exact sum", [{"exact": f"{exact['exact']:.3f}", "Gaussian filter": f"{exact['gaussian']:.3f}"}])
    rows = []
    for network in study.size([nl.load_network(name) for name in ready_made()], [small.TRUE]):
        case = study.case(network.name, _against_particles, study, network)
        rows.append({
            "network": network.name,
            "seconds": case["seconds"],
            "particle filter": "{particle:.1f} ± {error:.1f}".format(**case),
            "gain": f"{case['particle'] - case['constant']:.1f}",
            "Gaussian minus particle": f"{case['gaussian'] - case['particle']:+.1f}",
            "gradient against short differences": f"{case['short']:.2g}",
            "against long ones": f"{case['long']:.2g}",
        })  # fmt: skip
    study.table("Ready-made networks, in nats", rows)
    sizes = {count: study.case(f"{count} populations", _size, count) for count in study.size((1, 2, 4, 8), ())}
    study.table("Size: 10 units of each population for 10 s", [{"populations": k} | case for k, case in sizes.items()])
