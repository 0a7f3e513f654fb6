"""Makes the notebooks small. `test_notebooks.py` runs this in their kernel, so they need no scaffolding."""

import jax
import numpy as np
from numpyro.infer import SVI

import neulvm_ppl as nl
from inference import light
from neulvm_ppl.analysis import planning, pulses
from neulvm_ppl.inference import choice, sampling_methods
from neulvm_ppl.inference.geometry.whitening import whitening_at
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.target import Target
from neulvm_ppl.inference.samplers.transport import identity

SECONDS = 2


def capped(verb, **most):
    """With each of these options at most so large, and at that value if it is not given."""

    def call(*arguments, **options):
        return verb(*arguments, **options | {name: min(options.get(name, x), x) for name, x in most.items()})

    return call


def remembered(verb):
    """Several notebooks begin with the same fit and posterior, which are made only once."""
    known = {}

    def call(spikes, network=None, **options):
        recording = spikes if isinstance(spikes, nl.Recording) else nl.recording_of(spikes)
        named = nl.network_of(spikes) if network is None else nl.load_network(network)
        key = np.concatenate(recording.spike_times).tobytes(), recording.populations, nl.network_to_toml(named)
        if key not in known:
            known[key] = verb(spikes, network, **options)
        return known[key]

    return call


def draw_from_laplace(density, mode, method, request, options):
    """In place of the samplers, which have tests of their own, and would take most of the time."""
    target, shape = Target(density, whitening_at(density.problem, mode)), request.shape
    points = target.draws(options.rng.normal(size=(np.prod(shape), target.axes)), options.rng).points
    scores = target.score(points).scores
    return mode, Chains(points.reshape(*shape, -1), scores.reshape(*shape, -1), {}, {}, identity(target.axes))


def run_briefly(self, key, steps, *arguments, run=SVI.run, **options):
    return run(self, key, min(steps, 3), *arguments, **options)


def pulse_briefly(source, predict=nl.predict_pulse, **options):
    return predict(source, **options | {"trials": 2, "draws": 2, "after": 0.4, "level": "meso"})


def first_protocol(*arguments, protocols=planning._protocols):
    return protocols(*arguments)[:1]


def few_trials():
    """Of the twin: a pulse to fit, one of each protocol that is held out, and enough repeats of one for a mean."""
    twin = light.twin(1)
    names = ["pulse 2, 10 ms", *light.HELD_OUT, *["train 2"] * 4]
    kept = [twin.protocols.tolist().index(name) for name in names]
    return twin._replace(counts=twin.counts[kept], protocols=twin.protocols[kept])


def shrink():
    trials = few_trials()
    light.is_at_hand, light.twin = lambda: False, lambda: trials
    nl.simulate = capped(nl.simulate, duration=SECONDS, trials=1)
    jax.config.update("jax_disable_most_optimizations", True)  # each program runs only a few times
    nl.fit = planning.fit = remembered(capped(nl.fit, effort=0.01, restarts=0))
    nl.sample = remembered(capped(nl.sample, ess=2, chains=2, draws=8, effort=0.01, restarts=0))
    sampling_methods.explore, choice.particles_may_help = draw_from_laplace, lambda *_: False
    nl.compare = capped(nl.compare, floor=False)
    nl.fixed_points = capped(nl.fixed_points, draws=2)
    nl.predict_pulse, pulses._LEAST_SWITCHES, planning._protocols = pulse_briefly, 0, first_protocol
    nl.plan = capped(nl.plan, duration=SECONDS)
    SVI.run = run_briefly
