"""Run notebooks at full size, and store their outputs in them: ``python notebooks/execute.py [NOTEBOOK...]``.

The real recording is looked for in the folder that ``NEULVM_DATA`` names, as in the studies.
"""

import os
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from inference.recordings import data_folder


def execute(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=None, record_timing=False, resources={"metadata": {"path": folder}}).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # That stream holds progress bars, and warnings with local paths, which `problems_of` shows without them.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    os.environ["NEULVM_DATA"] = str(data_folder().resolve())  # since each notebook runs in a folder of its own
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        execute(Path(name))
