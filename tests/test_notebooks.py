from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
SLOW = {"3-comparison"}  # it samples a second network
# Several notebooks begin with the same posterior, which is sampled only once.
REMEMBER = """
import neulvm_ppl as nl

def sample_once(spikes, network, sample=nl.sample, known={}, **options):
    key = repr(([train.tolist() for train in spikes.spike_times], spikes.populations, network, options))
    if key not in known:
        known[key] = sample(spikes, network, **options)
    return known[key]

nl.sample = sample_once
"""


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One kernel for all notebooks, so that they share their compilations. Each starts from no names."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NEULVM_QUICK", "1")
        patch.chdir(tmp_path_factory.mktemp("notebooks"))
        client = NotebookClient(nbformat.v4.new_notebook(), kernel_name="python3", timeout=900)
        with client.setup_kernel():
            client.nb.cells.append(nbformat.v4.new_code_cell(REMEMBER))
            client.execute_cell(client.nb.cells[0], 0)
            yield client


@pytest.mark.parametrize(
    "path", [pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW)) for path in NOTEBOOKS]
)
def test_a_notebook_runs_and_shows_each_plot_once(kernel, path):
    kernel.nb = nbformat.read(path, as_version=4)
    kernel.nb.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    plots = 0
    for index, cell in enumerate(kernel.nb.cells):
        kernel.execute_cell(cell, index)
        if cell.cell_type == "code" and "nl.plots." in cell.source:
            plots += 1
            assert sum("image/png" in output.get("data", {}) for output in cell.outputs) == 1
    assert plots
