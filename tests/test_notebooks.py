import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient

# Something that each notebook prints only if its solves went right.
EXPECTED = {
    "01_quick_start": "Every result is within 1e-07",
    "02_circle_packing": "min -0.148204",  # the best known packing of ten discs
    "03_mpc": "45 of 45 lanes converged",
    "04_learning": "learned centre: [",
    "05_trajectory": "the peak acceleration is 0.50",
    "06_fit": "500 of 500 refits converged",
}


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    notebook = NotebookClient(nbformat.read(path, 4), timeout=250).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert EXPECTED[path.stem] in "".join(output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
