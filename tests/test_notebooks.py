"""Every notebook runs from top to bottom, on its small settings."""

import re
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_executed_small_and_with_no_path_of_a_machine(path):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        images = [
            output.data.pop("image/png") for output in cell.outputs if "image/png" in output.get("data", ())
        ]
        assert cell.execution_count and len(images) == ("jjm.plots." in cell.source), "run `make notebooks`"
        assert all(len(image) < 80_000 for image in images)
        assert not re.search(r"\.py:\d|site-packages|(?<![\w<])/\w+/\w+/", str(cell.outputs))


@pytest.mark.slow
def test_the_notebooks_run_and_show_their_figures(tmp_path, monkeypatch):
    """They share a kernel, so that they share its compiled programs, but none of their variables."""
    monkeypatch.setenv("JJM_SMALL", "1")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    assert len(NOTEBOOKS) == 7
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
