"""`make docs` runs the notebooks, and fails if a cell does."""

import nbformat
import pytest

from tests.support import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_first_cells_name_the_command_that_builds_the_wheel(path):
    assert all("`make colab`" in cell.source for cell in nbformat.read(path, 4).cells[:2])
    assert "\ncolab:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_is_stored_without_output(path):
    assert not any(cell.get("outputs") for cell in nbformat.read(path, 4).cells)
