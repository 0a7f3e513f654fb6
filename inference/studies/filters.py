"""Is the Gaussian filter right? Its value and its gradient.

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
"""

from typing import Any

import numpy as np

import neulvm_ppl as nl
from inference import segments as sg
from inference import small
from inference.studies.equations import precision_at
from inference.study import Study
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.diagnosis.filter_check import constant_rate_likelihood
from neulvm_ppl.inference.geometry.expansion import expand
from neulvm_ppl.inference.geometry.starts import starting_traits
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood.filters import ParticleFilter
from neulvm_ppl.likelihood.particles import pooled
from neulvm_ppl.network.parameters import stated_sites
from neulvm_ppl.network.ready_made import ready_made

_BINS, _RUNS = 2500, 8
_REACHES = {"short": 0.05, "long": 0.5}  # of the differences, in standard deviations
_ABSENT = 0.5  # mV; stands for a weight of zero, which a positive prior cannot hold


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
    density, here = LogDensity.of(problem), expand(problem, point)
    estimates = density.by(ParticleFilter(study.size(512, 64))).log_likelihood([here.values] * _RUNS)
    found = {"particle": pooled(estimates), "error": estimates.std(ddof=1) / np.sqrt(_RUNS), "seconds": seconds}

    slope = density.evaluate(here)
    curvatures, axes = np.linalg.eigh(precision_at(density, here, 2))
    steps = (axes / np.sqrt(curvatures)).T
    for name, reach in _REACHES.items():
        rises = density(point + reach * steps) - density(point - reach * steps)
        found[name] = np.sqrt(np.mean((steps @ slope.posterior_gradient - rises / (2 * reach)) ** 2))
    return found | {"gaussian": slope.log_likelihood, "constant": constant_rate_likelihood(density.windows)}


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
