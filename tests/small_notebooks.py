"""Makes the notebooks small. `test_notebooks.py` runs this in their kernel, so they need no scaffolding."""

from functools import partial

import jax
import numpy as np
from numpyro.infer import SVI
from scipy.io import savemat

import neulvm_ppl as nl
from neulvm_ppl.analysis import planning
from neulvm_ppl.inference import sampling
from neulvm_ppl.inference.estimate import Budget
from neulvm_ppl.inference.frame import frame_at
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.targets import GaussianTarget

SECONDS, AT_ONCE = 2, 1e-6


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


def draw_from_laplace(problem, mode, options, settings):
    """In place of the samplers, which have tests of their own, and would take most of the time."""
    target, frame = GaussianTarget(problem, options.journal), frame_at(problem, mode)
    shape = settings["chains"], settings["draws"]
    points = frame.points(*(options.rng.normal(size=(*shape, axes.shape[1])) for axes in (frame.active, frame.passive)))
    scores = target(np.vstack(points))["scores"].reshape(*shape, -1)
    return target, mode, Chains(points, scores, {}, {})


def select_little(self, select=nl.Recording.select, **options):
    if options.get("start") is not None and options.get("stop") is not None:
        options["stop"] = min(options["stop"], options["start"] + SECONDS)
    return select(self, **options)


def run_briefly(self, key, steps, *arguments, run=SVI.run, **options):
    return run(self, key, min(steps, 3), *arguments, **options)


def pulse_briefly(source, predict=nl.predict_pulse, **options):
    return predict(source, **options | {"trials": 2, "draws": 2, "after": 0.4, "level": "meso"})


def first_protocol(*arguments, protocols=planning._protocols):
    return protocols(*arguments)[:1]


def write_recording():
    """In place of the hippocampus, of which the notebook takes two stretches."""
    trains = nl.recording_of(nl.simulate("shared-input", duration=SECONDS, record=8, seed=1)).spike_times
    cells = np.empty(len(trains), object)
    cells[:] = [np.concatenate([train + 200, train + 260.001]) for train in trains]
    savemat("all_unit.mat", {"unit_t": cells})


def shrink():
    write_recording()
    nl.simulate = capped(nl.simulate, duration=SECONDS, trials=1)
    jax.config.update("jax_disable_most_optimizations", True)  # each program runs only a few times
    nl.fit = planning.fit = remembered(capped(nl.fit, effort=0.1, restarts=0, time_limit=AT_ONCE))
    nl.sample = remembered(capped(nl.sample, ess=2, chains=2, draws=8))
    sampling.Budget, sampling._explore = partial(Budget, AT_ONCE), draw_from_laplace
    nl.compare = capped(nl.compare, floor=False)
    nl.fixed_points = capped(nl.fixed_points, draws=2)
    nl.predict_pulse, planning._protocols = pulse_briefly, first_protocol
    nl.plan = capped(nl.plan, duration=SECONDS)
    nl.Recording.select, SVI.run = select_little, run_briefly
