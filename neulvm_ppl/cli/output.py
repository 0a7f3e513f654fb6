"""Where the commands write, and what they print."""

import itertools
import os
import shlex
import shutil
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
import xarray as xr

import neulvm_ppl as nl
from neulvm_ppl.errors import InferenceWarning, InputError
from neulvm_ppl.runtime import files
from neulvm_ppl.runtime.files import CheckpointWarning, PathLike, is_result


def check_outputs(
    outputs: Iterable[PathLike | None], inputs: Iterable[str], *, overwrite: bool, plot: str | None = None
) -> None:
    """Before any work: every output can be written, and is neither an input nor another output."""
    files.check_outputs([path for path in (*outputs, plot) if path is not None], inputs, overwrite=overwrite)
    if plot is not None:
        from neulvm_ppl.plots.style import check_picture

        check_picture(plot, overwrite=overwrite)


def check_result_name(out: str) -> None:
    if not is_result(out):
        raise InputError(f"{out} must end in .nc, by which the other commands know a result")


def unused_result_name(stem: PathLike) -> str:
    """STEM.nc, or else STEM-2.nc and so on: the first that neither a file nor a checkpoint has."""
    names = (f"{stem}-{k}.nc" if k > 1 else f"{stem}.nc" for k in itertools.count(1))
    return next(name for name in names if not Path(name).exists() and not Path(f"{name}.checkpoint").exists())


def save(result: xr.DataTree, out: str, *, overwrite: bool) -> str:
    """Save a result, and return its file. That is another than ``out`` if a different result took that meanwhile."""
    try:
        nl.save(result, out, overwrite=overwrite)
    except InputError as error:
        if error.code != "exists":
            raise
        with suppress(InputError):
            if nl.load(out).identical(result):
                return out
        other = unused_result_name(Path(out).with_suffix(""))
        warnings.warn(f"another program has written {out} meanwhile, so this result goes to {other}", stacklevel=1)
        return save(result, other, overwrite=False)
    return out


@contextmanager
def noting(kept: str) -> Iterator[None]:
    """If a write fails within, or the user interrupts, the message goes on to say what is ``kept``."""
    try:
        yield
    except (OSError, InputError, KeyboardInterrupt) as error:
        if not isinstance(error, InputError) or error.code in ("unwritable", "no_workers"):
            error.add_note(kept)
        raise


def draw(name: str, path: PathLike | None, *arguments: object, overwrite: bool) -> None:
    """Save the plot ``name`` if one is wanted; only then is Matplotlib loaded."""
    if path is None:
        return
    from neulvm_ppl.plots.style import save_figure

    try:
        save_figure(getattr(nl.plots, name)(*arguments), path, overwrite=overwrite)
    except InputError as error:
        if error.code != "exists":
            raise
        warnings.warn(f"another program has written {path} meanwhile, and that picture stays", stacklevel=1)


def command_line(*words: object) -> str:
    """A command that works in the shell which this one came from."""
    program = ["neulvm"] if shutil.which("neulvm") else [sys.executable, "-m", "neulvm_ppl"]
    if launcher := os.environ.get("NEULVM_LAUNCHER"):
        program = [launcher]
    return shlex.join(map(str, [*program, *words]))


def _number(value: float) -> str:
    return f"{value:.1f}" if abs(value) >= 1000 else f"{value:.4g}"


def print_table(table: pd.DataFrame) -> None:
    # The name of the index goes into the corner, where it needs no line of its own.
    print(table.rename_axis(index=None, columns=table.index.name).to_string(float_format=_number, na_rep=""))


def print_written(*paths: PathLike | None) -> None:
    print(f"Wrote {', '.join(str(path) for path in paths if path is not None)}")


@contextmanager
def problems_held_back() -> Iterator[None]:
    """Hide the warning that lists a result's problems, which `print_estimates` shows, but not a checkpoint's."""
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        warnings.simplefilter("default", CheckpointWarning)
        yield


def _print_connections(result: xr.DataTree) -> None:
    from neulvm_ppl.analysis.wiring import for_reading, may_be_input, stored_connections  # loads JAX

    if (table := stored_connections(result)) is not None:
        print("The probability that each connection exists, and its weight in mV:")
        print_table(for_reading(table))
        if may_be_input(table).any():
            print(
                "Without a stimulus, even a sure weight may stand for an unrecorded input, so none is called present."
            )


def print_estimates(result: xr.DataTree) -> None:
    if len(table := nl.summary(result)):
        print("Parameters (voltages and weights in mV, times in s):")
        print_table(table)
        if result.attrs["kind"] == "fit" and "sd" in table:
            print("The estimate is the mode. Its sd and its 90 % interval are from Laplace's approximation.")
    _print_connections(result)
    verdict = "converged" if result.attrs["converged"] else "did NOT converge"
    problems = nl.problems_of(result)
    print(f"The {result.attrs['kind']} {verdict}.{' Take note:' if problems else ''}")
    for problem in problems:
        print(f"  - {problem}")
