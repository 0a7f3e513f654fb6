"""Requests beyond the limits, in a process whose memory and processor time are capped."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux keeps to a cap on memory")

CAPPED = """
import resource, sys
import numpy as np
import neulvm_ppl as nl
resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9, 3 * 10**9))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
fit = nl.load(sys.argv[1])
for call in sys.argv[2:]:
    try:
        eval(call)
    except nl.InputError as error:
        print(error)
"""
HUGE = "nl.Network(populations=[nl.Population(name='E', size=10**8, threshold=5, u_rest=5, tau_mem=0.01)])"
NAMES = "list(map(str, range(100)))"
WIDE = f"""nl.Network(populations=[dict(name=a, size=9) for a in {NAMES}],
    connections=[dict(source=a, target=b) for a in {NAMES} for b in {NAMES}])"""
REFUSALS = {
    f"nl.fit(nl.Recording({NAMES}, [[0.5]] * 100, {NAMES}), {WIDE})": "10,300 free parameters",
    "nl.plan('cluster-states', duration=9000, record=130)": "this plan would take",
    "nl.plan('winner-take-all', duration=1e9, record=3, drive={'I': 2})": "this plan would take",
    "nl.infer_activity(fit, samples=10**9)": "samples must be",
    "nl.infer_activity(fit, [np.arange(0.1, 100, 0.11)], samples=10**5)": "samples would take",
    "nl.simulate('winner-take-all', duration=1e7)": "this simulation would take",
    "nl.predict_response('winner-take-all', [], duration=1e6)": "this simulation would take",
    "nl.predict_pulse(fit, target='active', amplitude=1, draws=10**9)": "draws must be",
    f"nl.to_nest({HUGE})": "in NEST would take",
}


def test_oversized_requests_are_refused():
    fit = Path(__file__).parents[1] / "models" / "released" / "fit.nc"
    ran = subprocess.run([sys.executable, "-c", CAPPED, fit, *REFUSALS], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    for words, message in zip(REFUSALS.values(), ran.stdout.splitlines(), strict=True):
        assert words in message
