"""What every study shares: cases that are saved as they finish, and a section of tables and figures."""

import hashlib
import importlib
import inspect
import json
import multiprocessing
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import neulvm_ppl as nl
from inference.pages import write_section
from neulvm_ppl.runtime.files import atomic


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    return float(f"{value:.7g}") if isinstance(value, float) else value


def mean_sd(values: Any, digits: int = 2) -> str:
    values = np.asarray(values, dtype=float)
    spread = f" ± {values.std(ddof=1):.{digits}f}" if values.size > 1 else ""
    return f"{values.mean():.{digits}f}{spread}"


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    # Linux hands a child the peak of its parent, so there the process's own record is read.
    status = Path("/proc/self/status")
    if status.exists() and (own := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(own[1]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def in_fresh_process[T](work: Callable[..., T], *arguments: Any) -> T:
    """So that its time includes all compilation, and its `peak_gigabytes` are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def timed(work: Callable[[], Any], repeats: int = 3) -> dict[str, float]:
    """CPU seconds of a call, and what the first call took beyond that."""
    times = []
    for _ in range(repeats + 1):
        began = time.process_time()
        jax.block_until_ready(work())
        times.append(time.process_time() - began)
    return {"seconds": min(times[1:]), "compile": max(times[0] - min(times[1:]), 0)}


def _commit() -> str:
    """The commit of the code that runs, if git can tell."""
    try:
        command = ["git", "describe", "--always", "--dirty", "--exclude", "*"]
        return subprocess.check_output(command, cwd=Path(__file__).parent, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def code_key(*paths: Path) -> str:
    """A hash of the code that measures: the package, the ready-made networks, the studies' helpers and ``paths``."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    patterns = ("neulvm_ppl/**/*.py", "models/*.toml", "inference/*.py", "inference/baselines/*.py")
    for path in [*(path for pattern in patterns for path in sorted(root.glob(pattern))), *paths]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


def files_of(study: str) -> list[Path]:
    """A study's own file, and those of the studies that it imports."""
    path = Path(__file__).parent / "studies" / f"{study}.py"
    imported = re.findall(r"^from inference\.studies(?:\.| import )(\w+)", path.read_text("utf-8"), re.MULTILINE)
    return [path, *(other for name in imported for other in files_of(name))]


def warnings_of(result: xr.DataTree) -> str:
    return "; ".join(problem.rstrip(".") for problem in nl.problems_of(result)) or "none"


def codes_of(result: xr.DataTree) -> list[str]:
    return [problem.code for problem in nl.problems_of(result)]


def markdown_table(table: pd.DataFrame) -> str:
    def line(cells: Any) -> str:
        return "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |"

    return "\n".join([line(table.columns), "|---" * table.shape[1] + "|", *map(line, table.itertuples(index=False))])


@dataclass
class Study:
    """One run of a study. Finished cases wait in ``cache``, so an interrupted run resumes."""

    name: str
    quick: bool
    cache: Path
    out: Path
    cases: dict[str, Any] = field(default_factory=dict)
    sections: list[str] = field(default_factory=list)

    def size[T](self, full: T, quick: T) -> T:
        return quick if self.quick else full

    @cached_property
    def _own_folder(self) -> str:
        return f"{self.name}-{code_key(*files_of(self.name))}"

    def _cached(self, label: str, suffix: str) -> Path:
        return self.cache / (re.sub(r"[^\w.=/-]+", "_", label) + suffix)

    def shared(self, label: str, measure: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
        """``measure(*arguments)`` as plain numbers and lists, computed once for all studies that use its label."""
        path = self._cached(label, ".json")
        if not path.exists():
            began = time.perf_counter()
            text = json.dumps(_plain(measure(*arguments)))
            with atomic(path, overwrite=True) as draft:
                draft.write_text(text)
            print(f"{label} ({time.perf_counter() - began:.0f} s)", flush=True)
        return json.loads(path.read_text())

    def case(self, label: str, measure: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
        """A `shared` measurement that is this study's own, and is stored beside its page."""
        self.cases[label] = self.shared(f"{self._own_folder}/{label}", measure, *arguments)
        return self.cases[label]

    def result(self, label: str, compute: Callable[..., xr.DataTree], *arguments: Any, **options: Any) -> xr.DataTree:
        """A simulation, fit or posterior, computed once and shared by all studies that use its label."""
        path = self._cached(f"results/{label}", ".nc")
        if not path.exists():
            began = time.perf_counter()
            result = compute(*arguments, **options)
            result.attrs["seconds"] = time.perf_counter() - began
            nl.save(result, path, overwrite=True)
        return nl.load(path)

    def headline(self, *cells: str) -> None:
        """One row of the table that the study ``headline`` gathers."""
        columns = ("result", "the paper", "ours, the paper's method", "ours, best method", "trivial baseline")
        row = dict(zip(columns, cells, strict=True))
        self.cases.setdefault("headline", []).append(row)

    def text(self, paragraph: str) -> None:
        self.sections.append(paragraph)

    def table(self, title: str, rows: Any) -> None:
        self.sections.append(f"### {title}\n\n{markdown_table(pd.DataFrame(rows))}")

    def figure(self, name: str, caption: str, figure: Figure) -> None:
        place = f"figures/{self.name}-{name}.png"
        (self.out / place).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / place, dpi=110)
        plt.close(figure)
        self.sections.append(f"![{caption}]({place})\n\n{caption}")

    def carry_out(self) -> Path:
        """Run the study's module, and write its docstring and its findings on its page, with every case beside it."""
        module = importlib.import_module(f"inference.studies.{self.name}")
        module.run(self)
        place = f"cases/{self.name}.json"
        cases = ",\n".join(f"{json.dumps(label)}: {json.dumps(case)}" for label, case in self.cases.items())
        with atomic(self.out / place, overwrite=True) as draft:
            draft.write_text(f"{{\n{cases}\n}}\n", encoding="utf-8")
        title, _, method = (inspect.getdoc(module) or "").partition("\n")
        origin = f"Written by `python -m inference {self.name}` at commit {_commit()}; [every case]({place})."
        text = "\n\n".join([f"## {title.rstrip('.')}", method.strip(), *self.sections, origin])
        return write_section(self.out, self.name, text)
