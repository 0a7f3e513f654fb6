"""How many spikes should a fit's intervals trust?

A fit [weighs](../../docs/fitting.md#what-the-intervals-mean) the likelihood of n spikes by N / (N + n), for the error of the
population equations. This study chooses N. It has five networks from each family of [coverage](coverage.md), with other
true values than there. Each is simulated neuron by neuron for two minutes, and 60 neurons are recorded.

The score is that of [the study of the equations](equations.md); were they exact, it would average the number of
parameters. An interval is centred one Newton step from the truth, which stands in for a fit. The equations' corrections
for times within a bin were chosen on many of these networks too, so the page is a test of neither those nor N.
"""  # noqa: E501

from typing import Any

import numpy as np
import pandas as pd

from inference import segments as sg
from inference import varied
from inference.studies.equations import precision_at
from inference.study import Study
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.geometry.expansion import expand
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.network.parameters import stated_sites

_TRUSTED = (np.inf, 800_000, 400_000, 200_000, 100_000, 50_000)  # spikes


def _errors(member: varied.Member) -> dict[str, Any]:
    """The score, and each parameter's error in standard deviations under each of the `_TRUSTED` numbers of spikes."""
    with sg.no_warnings():
        problem = Problem.of(member.long_run(), member.family.template)
    truth, spikes = stated_sites(member.network), np.count_nonzero(problem.data.spikes)
    density, here = LogDensity.of(problem), expand(problem, problem.points_at(truth, 1)[0])
    slope, precision = density.slope(here), precision_at(density, here, len(density.windows))
    sites, gradient = here.slopes["sites"], here.gradient_from(slope.gradient)
    prior = here.prior_precision @ np.eye(len(precision))
    step, errors = sites @ np.linalg.solve(precision, slope.posterior_gradient), []
    for trusted in _TRUSTED:
        coarse = prior + (precision - prior) / (1 + spikes / trusted)
        errors.append(step / np.sqrt(np.diag(sites @ np.linalg.solve(coarse, sites.T))))
    score = gradient @ np.linalg.solve(precision, gradient)
    return {"family": member.family.name, "spikes": spikes, "score": score, "names": list(truth), "errors": errors}


def run(study: Study) -> None:
    members = varied.in_turn(study, study.size(15, 1), varied.TUNING_SEED)
    cases = pd.DataFrame([study.case(member.label, _errors, member) for member in members])
    rows = [
        {"family": family, "parameters": len(some["names"].iloc[0])}
        | {"thousands of spikes": f"{some.spikes.min() / 1000:.0f} to {some.spikes.max() / 1000:.0f}"}
        | {"scores": ", ".join(f"{score:.0f}" for score in some.score)}
        for family, some in cases.groupby("family", sort=False)
    ]
    study.table("The score test", rows)
    kinds = [name.partition("[")[0] for names in cases["names"] for name in names]
    covered = pd.DataFrame(np.abs(np.hstack(list(cases.errors))).T < 1.645, kinds)
    shares = pd.concat([covered.groupby(level=0).mean(), covered.mean().to_frame("**all**").T]).T
    labels = [f"{trusted:,}" if trusted < np.inf else "no allowance" for trusted in _TRUSTED]
    study.table("The 90 % intervals cover", shares.map("{:.0%}".format).set_axis(labels).reset_index(names="N"))
