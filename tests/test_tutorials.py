"""Every tutorial runs as a script in its short mode, and opens as a notebook."""

import re
import runpy
import sys

import jupytext
import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT, coarse_grids

TUTORIALS = sorted((ROOT / "tutorials").glob("[0-9]*.py"))


@pytest.mark.parametrize("script", [ROOT / "tutorials/demo.py", *TUTORIALS], ids=lambda p: p.stem)
def test_it_runs_and_draws_its_figures(script, tmp_path, request, monkeypatch):
    source = script.read_text(encoding="utf-8")
    figures = set(re.findall(r'^save\("(\w+)"\)', source, re.MULTILINE))
    if "embryoid_body" in source:
        request.getfixturevalue("data_folder")  # or it would download
    for name in ("MNIST_FOLDER", "MNIST_BUDGET", "MOVEBANK_CSV"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PYRO_ISB_SHORT", "1")
    monkeypatch.setenv("PYRO_ISB_OUTPUT", str(tmp_path))
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.delitem(sys.modules, "common", raising=False)  # which reads the environment
    with coarse_grids():
        runpy.run_path(str(script), run_name="__main__")
    assert figures
    for name in figures:
        assert plt.imread(tmp_path / f"{name}.png").std() > 0.01


@pytest.mark.parametrize("script", TUTORIALS, ids=lambda path: path.stem)
def test_it_opens_as_a_notebook(script):
    cells = jupytext.read(script).cells
    assert cells[0].cell_type == "markdown"
    assert cells[0].source.startswith("# ")
    assert sum(cell.cell_type == "code" for cell in cells) >= 2
