"""Where the commands write, and what they print."""

import os
import shlex
import shutil
import sys
from collections.abc import Iterable

import pandas as pd
import xarray as xr

import neulvm_ppl as nl
from neulvm_ppl.errors import InputError
from neulvm_ppl.files import PathLike, check_writable, is_result


def check_outputs(
    outputs: Iterable[PathLike | None], inputs: Iterable[str], *, overwrite: bool, plot: str | None = None
) -> None:
    """Before any work: every output can be written, and is neither an input nor another output."""
    taken = {os.path.realpath(path) for path in inputs if os.path.exists(path)}
    for path in (path for path in (*outputs, plot) if path is not None):
        if os.path.realpath(path) in taken:
            raise InputError(f"{path} is also an input or another output of this command; choose another name")
        taken.add(os.path.realpath(path))
        check_writable(path, overwrite=overwrite)
    if plot is not None:
        from neulvm_ppl.plots.style import check_picture

        check_picture(plot, overwrite=overwrite)


def check_result_name(out: str) -> None:
    if not is_result(out):
        raise InputError(f"{out} must end in .nc, by which the other commands know a result")


def draw(name: str, path: PathLike | None, *arguments: object, overwrite: bool) -> None:
    """Save the plot ``name`` if one is wanted; only then is Matplotlib loaded."""
    if path is not None:
        from neulvm_ppl.plots.style import save_figure

        save_figure(getattr(nl.plots, name)(*arguments), path, overwrite=overwrite)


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


def print_estimates(result: xr.DataTree) -> None:
    if len(table := nl.summary(result)):
        print("Parameters, in mV (tau_mem in s):")
        print_table(table)
    verdict, problems = "converged" if result.attrs["converged"] else "did NOT converge", nl.problems_of(result)
    print(f"The {result.attrs['kind']} {verdict}.{' Take note:' * bool(problems)}")
    for problem in problems:
        print(f"  - {problem}")
