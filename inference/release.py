"""The last release, which the studies of speed run beside today's code. It needs this project's git history."""

import io
import subprocess
import tarfile
from pathlib import Path

import neulvm_ppl as nl
from inference.commands import ROOT

RELEASE = "d6a2980"


def sources(folder: Path) -> dict[str, Path]:
    """The source of "release", which is unpacked in ``folder``, and that of "today"."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        raise nl.InputError(f"this study needs commit {RELEASE}; run it in a clone with the whole history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "release", filter="data")
    return {"release": folder / "release", "today": ROOT}
