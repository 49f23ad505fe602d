"""Each notebook runs from top to bottom, in an empty folder, without a warning."""

import os
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

import mmstats

NOTEBOOKS = sorted((Path(__file__).parents[1] / "docs" / "notebooks").glob("*.ipynb"))
assert NOTEBOOKS  # An empty list of parameters would only skip.


def run(notebook, folder):
    """Execute in this interpreter and on this copy of mmstats, whatever kernels are installed."""
    manager = KernelManager(kernel_name="python3", client_class="jupyter_client.AsyncKernelClient")
    manager.kernel_spec.argv[0] = sys.executable
    environment = {**os.environ, "PYTHONPATH": str(Path(mmstats.__file__).parents[1])}
    environment.pop("MPLBACKEND", None)
    client = NotebookClient(notebook, km=manager, timeout=900, record_timing=False)
    client.execute(cwd=str(folder), env=environment, cleanup_kc=True)
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def warnings_in(outputs):
    """What was written to stderr, other than progress bars."""
    streams = (output.text for output in outputs if output.get("name") == "stderr")
    return [text for text in streams if "Warning" in text]


def test_the_seven_notebooks_are_found():
    assert len(NOTEBOOKS) == 7


def test_a_warning_is_noticed(tmp_path):
    cell = nbformat.v4.new_code_cell("import warnings; warnings.warn('beware')")
    assert "beware" in warnings_in(run(nbformat.v4.new_notebook(cells=[cell]), tmp_path))[0]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_without_warnings(path, tmp_path):
    outputs = run(nbformat.read(path, as_version=4), tmp_path)
    assert warnings_in(outputs) == []
    assert any("image/png" in output.get("data", {}) for output in outputs)
