from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
each_notebook = pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)


def pictures(notebook):
    cells = (cell for cell in notebook.cells if cell.cell_type == "code")
    return [sum("image/png" in output.get("data", {}) for output in cell.outputs) for cell in cells]


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One kernel for all notebooks, so that they share their compilations. Each starts from no names."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT))
        patch.delenv("MPLBACKEND")
        patch.chdir(tmp_path_factory.mktemp("notebooks"))
        client = NotebookClient(nbformat.v4.new_notebook(), kernel_name="python3", timeout=900)
        with client.setup_kernel():
            client.nb.cells.append(nbformat.v4.new_code_cell("from tests.small_notebooks import shrink; shrink()"))
            client.execute_cell(client.nb.cells[0], 0)
            yield client


@pytest.mark.notebooks
@each_notebook
def test_a_notebook_runs_and_draws_the_pictures_that_it_was_stored_with(kernel, path):
    stored = pictures(nbformat.read(path, as_version=4))
    kernel.nb = nbformat.read(path, as_version=4)
    kernel.nb.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    for index, cell in enumerate(kernel.nb.cells):
        kernel.execute_cell(cell, index)
    assert pictures(kernel.nb)[1:] == stored
    assert max(stored) == 1


@each_notebook
def test_a_notebook_is_stored_as_one_whole_run_without_its_warnings(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1)), "run notebooks/execute.py"
    assert not [output for cell in cells for output in cell.outputs if output.get("name") == "stderr"]
