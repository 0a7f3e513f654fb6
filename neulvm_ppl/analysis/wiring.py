"""`connections`: which connections exist."""

from itertools import compress, product

import numpy as np
import pandas as pd
import xarray as xr

from neulvm_ppl import results
from neulvm_ppl.analysis.sources import mode_of
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference.uncertainty.model_reduction import SURE, ModelReduction, connection_dataset
from neulvm_ppl.models.timeline import own_inputs
from neulvm_ppl.network.slots import free_slots, presence

_COLUMNS = {"probability": "probability", "weight": "median", "5%": "low", "95%": "high"}


def _verdict(probability: float, *, is_mimicked: bool) -> str:
    if probability < 1 - SURE:
        return "absent"
    return "present" if probability > SURE and not is_mimicked else "cannot tell"


def open_to_mimicry(result: xr.DataTree) -> set[str]:
    """The populations in which an unrecorded input that comes a little late would look just like a connection.

    Those are all that the network gives such an input, unless the recording has a stimulus to tell the two apart.
    """
    network = results.network_of(result)
    if result.attrs["kind"] == results.META_ANALYSIS:
        return set(compress(network.names, np.asarray(result[results.CONNECTIONS]["may_be_input"])))
    targets = {target for shared in network.shared_inputs for target in shared.target}
    if not targets:  # then the recording need not be unpacked
        return targets
    inputs = *results.recording_of(result).stimuli, *own_inputs(network)
    return targets if all(one.is_covariate for one in inputs) else set()


def _reduction_of(result: xr.DataTree) -> tuple[xr.Dataset, bool]:
    """The group ``connections``, and whether the fit behind it failed a check."""
    if results.CONNECTIONS in result.children:
        return result[results.CONNECTIONS].to_dataset(), results.has_failed(result)
    problem, mode = mode_of(result)
    wiring = ModelReduction(problem, mode, np.random.default_rng(0))
    found = connection_dataset(problem.network, wiring.estimate(), wiring.laplace_draws(), is_short=mode.is_short)
    return found, bool(mode.failures)


def connections(result: results.ResultLike) -> pd.DataFrame:
    """For each connected pair of populations, the probability that the connection exists.

    Before the spikes are seen, each free weight is zero or else follows its prior, by default at even odds.

    Parameters
    ----------
    result
        A fit, a posterior, a meta-analysis, or its file. A fit by the methods "joint" or "paper", or by an earlier
        release, is first taken on to the mode, which may take as long as a fit.

    Returns
    -------
    A row for each pair. ``source`` acts on ``target``. The ``verdict`` is "present" above a ``probability`` of 0.9,
    "absent" below 0.1, "cannot tell" between them, and "assumed" where the network leaves no doubt. Without any
    stimulus, a weight onto a population with a shared input is never "present", since that input may be behind it.
    The ``weight`` in mV and its ``5%`` and ``95%`` are those of `summary`. ``attrs["failed"]`` says that the fit behind
    the table did not converge. If it ended short of the mode, each free weight has NaN and "cannot tell".
    """
    result = results.load(result)
    if result.attrs["kind"] == "simulation":
        raise InputError("a simulation's connections are known; give a result of fit or sample")
    found, failed = _reduction_of(result)
    network = results.network_of(result)
    open_links = {slot.place[1] for slot in free_slots(network) if presence(network, slot) < 1}
    mimicked = open_to_mimicry(result)
    rows = []
    for k, link in enumerate(network.connections):
        for source, target in product(link.source, link.target):
            pair = found.sel(source=source, target=target)
            row = {column: float(pair[name]) for column, name in _COLUMNS.items()}
            verdict = _verdict(row["probability"], is_mimicked=target in mimicked) if k in open_links else "assumed"
            rows.append({"source": source, "target": target, "verdict": verdict} | row)
    table = pd.DataFrame(rows, columns=["source", "target", "probability", "verdict", "weight", "5%", "95%"])
    table.attrs = {"failed": failed}
    return table


def stored_connections(result: xr.DataTree) -> pd.DataFrame | None:
    """The ``result``'s `connections` with free weights, labelled as in ``E->PV``; None if none is stored."""
    if results.CONNECTIONS not in result.children:
        return None
    table = connections(result)
    free = table[table["verdict"] != "assumed"]
    return free.set_index(free["source"] + "->" + free["target"]) if len(free) else None


def may_be_input(table: pd.DataFrame) -> pd.Series:
    """For each row of a ``table`` of `connections`, whether a shared input may be behind a sure weight."""
    return (table["verdict"] == "cannot tell") & (table["probability"] > SURE)


def for_reading(table: pd.DataFrame) -> pd.DataFrame:
    """A ``table`` of `stored_connections` as it is printed."""
    return table.drop(columns=["source", "target"]).round({"probability": 2})
