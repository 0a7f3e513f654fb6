"""The command line as a user runs it: in a process and a folder of its own, with its own store of compiled code."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

_ROOT = Path(__file__).parents[1]


def run_command(folder: Path, *words: Any, **variables: str) -> str:
    """What ``neulvm WORDS`` prints in ``folder``, in a new user's environment with any further ``variables``."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "OPENBLAS_"))}
    environment |= {"PYTHONPATH": str(_ROOT), "XDG_CACHE_HOME": str(folder / "cache"), **variables}
    command = [sys.executable, "-P", "-m", "neulvm_ppl", *map(str, words)]
    ran = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    if ran.returncode:
        raise RuntimeError(f"neulvm {words[0]} ended with status {ran.returncode}: {ran.stderr[-2000:]}")
    return ran.stdout
