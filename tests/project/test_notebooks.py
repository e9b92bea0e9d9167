import os

import nbclient
import nbformat
import pytest

from tests.support import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_first_cells_name_the_command_that_builds_the_wheel(path):
    assert all("`make colab`" in cell.source for cell in nbformat.read(path, 4).cells[:2])
    assert "\ncolab:" in (ROOT / "Makefile").read_text()


@pytest.mark.examples
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs_and_is_stored_without_output(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    client = nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}})
    client.execute(env=os.environ | {"COPS_SMALL": "1", "XLA_FLAGS": ""})
    assert any(cell.get("outputs") for cell in notebook.cells)
