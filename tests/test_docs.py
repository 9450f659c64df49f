"""The manual's examples run, and its links lead somewhere."""

import math
import re

import pytest
import torch

from tests.support import ROOT, close

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def run(*blocks):
    names = {}
    exec("\n".join(blocks), names)
    return names


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_first_example_finds_its_rate_and_forecasts():
    names = run(examples("README.md")[0])
    close(names["rate"].mean(), 1.0, 0.1)
    close(names["future"].mean(), 3 * math.exp(-2), 0.1)


@pytest.mark.usefixtures("data_folder")
def test_the_single_cell_example_gives_the_stated_accuracy_and_a_quiet_summary(capsys):
    bridge = run(examples("README.md")[1])["bridge"]
    printed = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    row = re.search(r"^\| pyro-isb \|(.*)", PAGES[0].read_text(encoding="utf-8"), re.MULTILINE)
    close(torch.tensor(printed), [float(cell) for cell in row[1].split("|")[:4]], 0.04)
    assert bridge.summary().warnings == []


def test_the_examples_of_likelihoods_run_in_order():
    names = run(*examples("docs/likelihoods.md"))
    assert names["paths"].shape[1:] == (100, 2)
    assert all(parameter.grad.abs().sum() > 0 for parameter in names["noise"].parameters())


def test_the_example_of_dynamics_finds_its_rate():
    names = run(*examples("docs/dynamics.md"))
    close(names["rate"].mean(), 1, 0.1)
    assert names["future"].shape == (2, 500, 1)


def test_the_example_of_constants_finds_them():
    names = run(*examples("docs/posterior.md"))
    close(torch.stack([names["rate"].mean(), 4 * names["noise"].mean()]), [1, 0.4], 0.15)


def test_the_example_of_effects_finds_their_mean():
    close(run(*examples("docs/states.md"))["typical"].mean(), 0.5, 0.07)


def test_the_example_of_an_experiment_predicts_a_dose():
    names = run(*examples("docs/experiments.md"))
    close(torch.stack([names["measured"].mean(), names["between"].mean()]), [4, 5.9], 0.25)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_name_files_and_headings_that_exist(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
