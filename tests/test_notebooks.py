"""The notebooks run, and print the right numbers. Run this file to store their outputs."""

import re
import sys

import nbformat
import pytest
from helpers import ROOT
from nbclient import NotebookClient

pytestmark = pytest.mark.slow
PATHS = sorted(ROOT.glob("notebooks/*.ipynb"))
# For each notebook, what comes before a number that it prints last, and the range of that number.
EXPECTED = {
    "01_quick_start": {"fun": (0.045674, 0.045675), "Every result is within": (0, 1e-7)},
    "02_circle_packing": {"fun +min": (-0.148205, -0.148204)},  # the best known, for ten discs
    "03_mpc": {"inside the clearance:": (1, 8), "at the end:": (0, 0.2)},
    "04_learning": {
        r"centre: \[": (0.95, 1.05),
        r"centre: \[ *\S+": (0.45, 0.55),
        "exact gradient ends at the goal": (5.999, 6.001),
        "smoothed gradient ends at the goal": (0.49, 0.51),
    },
    "05_trajectory": {"the peak acceleration is": (0.495, 0.505)},
    # The truth, give or take two standard errors.
    "06_fit": {r"(?=500 of 500)": (500, 500), "clearance:": (0.226, 0.274), "dose:": (6.9, 9.1)},
    "07_beam": {"limited-memory method made it": (5, 20), "no iterate used more than": (0.39, 0.4)},
}


def executed(path):
    return NotebookClient(nbformat.read(path, 4), timeout=250, record_timing=False).execute()


def check(notebook, expected):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    text = "".join(output.get("text", "") for output in outputs)
    for words, (low, high) in expected.items():
        assert low <= float(re.findall(words + r" *(-?\d[-\d.e]*\d)", text)[-1]) <= high, text
    assert "nan" not in re.findall("[a-z]+", text.lower())
    assert any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)
def test_notebook_as_stored_and_as_run(path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    check(nbformat.read(path, 4), EXPECTED[path.stem])
    check(executed(path), EXPECTED[path.stem])


if __name__ == "__main__":
    for path in PATHS:
        if path.stem in sys.argv[1:] or not sys.argv[1:]:
            nbformat.write(executed(path), path)
