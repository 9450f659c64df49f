"""Every tutorial runs as a script in its short mode, and opens as a notebook."""

import re
import runpy
import sys

import jupytext
import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT, coarse_grids

TUTORIALS = sorted((ROOT / "tutorials").glob("[0-9]*.py"))


def runs():
    """Yield each script on its own stand-ins, and on the real data if it can read them."""
    for script in [ROOT / "tutorials/demo.py", *TUTORIALS]:
        source = script.read_text(encoding="utf-8")
        if "embryoid_body" not in source:  # which has no stand-in, and would download
            yield pytest.param(script, False, id=script.stem)
        if "PYRO_ISB_DATA" in source:
            yield pytest.param(script, True, id=f"{script.stem}-real", marks=pytest.mark.data)


@pytest.mark.parametrize(("script", "is_real"), list(runs()))
def test_it_runs_and_draws_its_figures(script, is_real, tmp_path, monkeypatch):
    source = script.read_text(encoding="utf-8")
    figures = set(re.findall(r'^save\("(\w+)"\)', source, re.MULTILINE))
    if not is_real:
        monkeypatch.delenv("PYRO_ISB_DATA", raising=False)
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
