"""Every notebook runs from top to bottom, on its small settings."""

from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_without_outputs(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)


@pytest.mark.slow
def test_the_notebooks_run_and_show_their_figures(tmp_path, monkeypatch):
    """They share a kernel, so that they share its compiled programs, but none of their variables."""
    monkeypatch.setenv("JJM_SMALL", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    assert len(NOTEBOOKS) == 5
    kernel = KernelManager(
        kernel_name="python3", client_class="jupyter_client.asynchronous.AsyncKernelClient"
    )
    kernel.start_kernel(cwd=str(tmp_path))
    try:
        for path in NOTEBOOKS:
            notebook = nbformat.read(path, 4)
            notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
            client = NotebookClient(notebook, km=kernel, timeout=900)
            client.execute()
            client.kc.stop_channels()
            nbformat.write(notebook, tmp_path / path.name)  # to look at
            for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
                shown = [kind for output in cell.outputs for kind in output.get("data", ())]
                assert shown.count("image/png") == ("jjm.plots." in cell.source), cell.source
                assert "could not be drawn" not in str(cell.outputs)
    finally:
        kernel.shutdown_kernel(now=True)
