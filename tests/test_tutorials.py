"""Every tutorial runs as a script in its short mode, and opens as a notebook."""

import os
import re
import subprocess
import sys

import jupytext
import matplotlib.pyplot as plt
import pytest

from tests.support import ROOT

TUTORIALS = sorted((ROOT / "tutorials").glob("[0-9]*.py"))


@pytest.mark.parametrize("script", [ROOT / "tutorials/demo.py", *TUTORIALS], ids=lambda p: p.stem)
def test_it_runs_and_draws_its_figures(script, tmp_path, request):
    source = script.read_text(encoding="utf-8")
    figures = set(re.findall(r'^save\("(\w+)"\)', source, re.MULTILINE))
    if "embryoid_body" in source:
        request.getfixturevalue("data_folder")  # or it would download
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("MNIST", "MOVEBANK"))}
    environment |= {"PYRO_ISB_SHORT": "1", "PYRO_ISB_OUTPUT": str(tmp_path), "MPLBACKEND": "Agg"}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert figures
    for name in figures:
        assert plt.imread(tmp_path / f"{name}.png").std() > 0.01


@pytest.mark.parametrize("script", TUTORIALS, ids=lambda path: path.stem)
def test_it_opens_as_a_notebook(script):
    cells = jupytext.read(script).cells
    assert cells[0].cell_type == "markdown"
    assert cells[0].source.startswith("# ")
    assert sum(cell.cell_type == "code" for cell in cells) >= 2
