"""``neulvm demo``: the paper's winner-take-all experiment, from spikes to a picture."""

from pathlib import Path

import numpy as np
import xarray as xr

import neulvm_ppl as nl
from neulvm_ppl.cli import output
from neulvm_ppl.errors import InputError
from neulvm_ppl.recording.measures import rebin, smooth

_NETWORK = "winner-take-all"
_DURATION = 10.0
_RIVALS = ["E1", "E2"]
_SEED = 2  # the lead changes within these 10 s
_FILES = ("truth.nc", "spikes.csv", "fit.nc", "overview.png")
_SIGMAS = np.geomspace(0.004, 1.0, 25)  # s


def _is_the_demos(truth: Path) -> bool:
    try:
        return bool(nl.load(truth).attrs.get("demo"))
    except InputError:
        return False


def _print_scores(result: xr.DataTree, truth: xr.DataTree) -> None:
    dt = nl.network_of(result).dt
    inferred, true = (np.asarray(r["latent/activity"].sel(population=_RIVALS))[0] for r in (result, truth))
    labels = np.asarray(result["constant_data/unit_population"])
    recorded = np.stack([np.asarray(result["observed_data/spikes"])[labels == name].mean(0) for name in _RIVALS])

    def r(estimate: np.ndarray, bins: int) -> float:
        return np.corrcoef(rebin(estimate, bins).ravel(), rebin(true, bins).ravel())[0, 1]

    print("Correlation with the true activity of E1 and E2:")
    for bins in (1, 10):
        smoother = max(r(smooth(recorded, sigma, dt), bins) for sigma in _SIGMAS)
        width = f"{1e3 * bins * dt:2.0f} ms"
        print(f"  in {width} bins: r = {r(inferred, bins):.3f}; best Gaussian smoother {smoother:.3f}")


def demo(*, out: str = "demo", overwrite: bool, progress: bool) -> None:
    """Simulate 1,000 neurons, infer their activity and wiring from 9 of them, and draw both."""
    truth_file, spike_file, fit_file, picture = files = [Path(out) / name for name in _FILES]
    if _is_the_demos(truth_file):
        overwrite = True
        print(f"Replacing the last demo's {', '.join(_FILES)} in {out}")
    output.check_outputs(files, [], overwrite=overwrite)
    what = f"{_DURATION:g} s of {_NETWORK}"
    print(f"Simulating {what} neuron by neuron, and recording 9 of its 1,000 neurons", flush=True)
    truth = nl.simulate(_NETWORK, duration=_DURATION, level="micro", record=3, seed=_SEED)
    truth.attrs["demo"] = 1
    nl.save(truth, truth_file, overwrite=overwrite)
    nl.recording_of(truth).to_csv(spike_file, overwrite=overwrite)
    print(f"Fitting {spike_file}", flush=True)
    with output.problems_held_back():
        result = nl.fit(spike_file, _NETWORK, start=0, stop=_DURATION, progress=progress)
    nl.save(result, fit_file, overwrite=overwrite)
    output.draw("overview", picture, result, truth, overwrite=overwrite)
    output.print_estimates(result)
    _print_scores(result, truth)
    output.print_written(*files)
    print("For a page on how well nine neurons determine each parameter, and on how well the model fits, run:")
    print(output.command_line("report", fit_file, "--out", Path(out) / "report.html"))
