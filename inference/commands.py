"""The command line as a user runs it: in a process and a folder of its own, with its own store of compiled code."""

import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


def environment_of(source: Path, folder: Path) -> dict[str, str]:
    """That of a new user, with the package in ``source`` and any cache in ``folder``."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "OPENBLAS_"))}
    return environment | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": str(folder / "cache")}


def run_command(folder: Path, *words: Any, source: Path = ROOT, **variables: str) -> str:
    """What ``neulvm WORDS`` prints in ``folder``, with the package in ``source`` and any further ``variables``."""
    environment = environment_of(source, folder) | variables
    command = [sys.executable, "-P", "-m", "neulvm_ppl", *map(str, words)]
    ran = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    if ran.returncode:
        raise RuntimeError(f"neulvm {words[0]} ended with status {ran.returncode}: {ran.stderr[-2000:]}")
    return ran.stdout


def cpu_seconds() -> float:
    """Of all commands that have ended."""
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
