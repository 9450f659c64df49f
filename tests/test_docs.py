"""The manual's examples run, and its links lead somewhere."""

import doctest
import re
import runpy
import shlex
from functools import wraps
from unittest.mock import patch

import anndata
import numpy as np
import pytest
import torch

import pyro_isb as isb
from pyro_isb.cli import main
from pyro_isb.fitting import fit
from tests.support import QUICK, ROOT, close, coarse_grids

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFERENCE = runpy.run_path(str(ROOT / "docs/_tools/reference.py"))
LISTED = {k: v for section in REFERENCE["listed"]().values() for k, v in section.items()}


def examples(page, language="python"):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


@wraps(fit)
def short_fit(model, **options):
    steps = min(options.get("warm_start_steps", 100), 100)
    return fit(model, **options | QUICK | {"warm_start_steps": steps})


def run(*blocks):
    names = {}
    exec("\n".join(blocks), names)
    return names


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_first_example_parts_at_the_observations_and_meets_its_end():
    middle, end = run(examples("README.md")[0])["paths"]
    close((middle[:, 1] > 0).float().mean(), 0.5, 0.15)
    assert middle[:, 1].abs().mean() > 1.5  # with no observations it would be 0.9
    close(end.mean(0), [10, 0], 0.2)


@pytest.mark.usefixtures("data_folder")
def test_the_single_cell_example_gives_the_stated_accuracy_and_a_quiet_summary():
    names = run(examples("README.md")[1])
    w1, text = names["table"].pivot_table("w1", "method", "time"), PAGES[0].read_text("utf-8")
    for method in w1.index:
        row = re.search(rf"^\| [^|]*`{method}`[^|]*\|(.*)", text, re.MULTILINE)
        close(w1.loc[method].to_numpy(), [float(cell) for cell in row[1].split("|")[:3]], 0.04)
    assert isb.fit(names["model"], seed=0, progress=False).summary().warnings == []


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


@pytest.fixture(scope="module")
def assumed():
    """The names that the examples assume, from short fits."""
    with patch.object(isb, "fit", short_fit), coarse_grids():
        return run(*examples("docs/api.md"))


@pytest.fixture
def names(assumed, tmp_path, monkeypatch):
    """Those names, in a folder with the files that the examples read, and with short fits."""
    monkeypatch.setattr(isb, "fit", short_fit)
    monkeypatch.setattr("pyro_isb.validation.fit", short_fit)
    monkeypatch.chdir(tmp_path)
    adata = assumed["adata"].copy()
    adata.X, adata.obs["cell_type"] = None, adata.obs.type
    counts = np.random.default_rng(0).poisson(3.0, (len(adata), 6)).astype("f4")
    anndata.AnnData(counts, adata.obs, obsm=dict(adata.obsm)).write_h5ad("cells.h5ad")
    assumed["cells"].assign(day=lambda rows: 2 * rows.day).to_csv("cells.csv")
    with coarse_grids():
        yield assumed | {"adata": adata}


def test_each_problem_of_the_first_page_gets_its_answer(names):
    cells, arms, tracks, series, paper = map(run, examples("docs/start.md"))
    last = cells["cells"].query("day == 4").type.value_counts(normalize=True)
    close(cells["fates"].share.to_numpy(), last[cells["fates"]["to"]].to_numpy(), 0.08)
    assert last["muscle"] > 0.65
    close(arms["between"].mean(), 5.9, 0.3)
    close(tracks["third"][[0, -1]].norm(dim=2).mean(), 6, 0.5)
    close(series["bridge"].posterior["beta"].median(), 1.73, 0.1)
    close((paper["middle"][..., 1] > 0).float().mean(), 0.5, 0.15)
    assert paper["middle"][..., 1].abs().mean() > 1.5  # with no observations it would be 0.9


def guide(page, names):
    exec("\n".join(examples(f"docs/{page}.md")), names)
    return names


def test_the_examples_of_data_read_the_counts(names):
    (seen,) = guide("data", names)["model"].observations
    assert np.array_equal(seen.values, anndata.read_h5ad("cells.h5ad").X)


def test_the_examples_of_diagnostics_export_the_paths_and_rank_both_fits(names):
    guide("diagnostics", names)
    close(names["data"].posterior.x.sel(state="pc1").mean(("chain", "draw")).values, [1, 2], 0.2)
    assert set(names["ranking"].index) == {"gaussian", "student"}
    assert names["ranking"].elpd.is_monotonic_decreasing


def test_the_examples_of_files_save_and_resume_the_same_paths(names):
    paths = names["bridge"].sample(5, seed=0)
    assert torch.equal(guide("files", names)["bridge"].sample(5, seed=0), paths)
    assert torch.equal(isb.load("bridge.safetensors").sample(5, seed=0), paths)


def test_the_examples_of_lineage_keep_the_population_and_read_the_clones(names):
    guide("lineage", names)
    close(names["descendants"].mean(1), 1, 0.1)
    close(names["snapshot"][0, :, 0].mean(), 1.5, 0.2)
    assert len(names["seen"].individuals.labels) == 4
    assert len(names["model"].declaration.clones.names) == 80


def test_the_examples_of_genes_find_the_coordinate_that_defines_the_types(names):
    guide("genes", names)
    assert names["drivers"].query("fate == 'high'").gene.iloc[0] == "pc2"
    last = names["trends"].query("gene == 'pc2' and time == 2").set_index("fate")["mean"]
    expected = names["cells"].query("day == 2").groupby("type").pc2.mean()
    close(last[expected.index].to_numpy(), expected.to_numpy(), 1e-4)


def test_the_example_of_the_report_puts_the_validation_on_the_page(names, tmp_path):
    w1 = guide("report", names)["validation"].set_index("method").w1
    assert w1["bridge"] < w1["previous"]
    assert "Validation on left-out times" in (tmp_path / "report.html").read_text("utf-8")


def test_the_example_of_the_recipe_runs_the_published_algorithm(names):
    bridge = guide("method", names)["bridge"]
    assert (bridge.settings["loss"], bridge.history.warm_start_loss) == ("paper", [])
    close(bridge.model.terminal.norm(dim=1).quantile(torch.tensor([0.25, 0.75])), [8, 10], 0.05)


def test_every_page_with_python_is_run():
    run_here = "README api data diagnostics dynamics files likelihoods lineage method posterior"
    expected = {*run_here.split(), "genes", "report", "start", "states"}
    assert {page.stem for page in PAGES if examples(page)} == expected


def test_the_commands_run_and_the_scripts_and_targets_exist(names, monkeypatch):
    monkeypatch.setattr("pyro_isb.cli.fit.fit", short_fit)
    monkeypatch.setattr("pyro_isb.report.figures.of_bridge", lambda _: ())
    lines = "".join(block for page in PAGES for block in examples(page, "sh")).splitlines()
    targets = re.findall(r"^([\w-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    for words in (shlex.split(line, comments=True) for line in lines):
        if words[0] == "pyro-isb":
            assert main([*words[1:], "--overwrite"]) == 0, words
        assert words[0] != "make" or words[1] in targets
        assert all((ROOT / word).exists() for word in words if re.fullmatch(r"\w+/\w+\.py", word))


def test_the_reference_lists_every_public_name():
    public = set()
    for name in set(isb.__all__) - {"__version__"}:
        item = getattr(isb, name)
        own = [k for k, v in vars(item).items() if isinstance(v, type)] if name == "errors" else []
        parts = own or getattr(item, "__all__", None)
        public |= {f"{name}.{part}" for part in parts} if parts else {name}
    assert {f"pyro_isb.{name}" for name in public} <= LISTED.keys()
    for kind in (isb.Bridge, isb.Bridges, isb.Experiment):
        members = {name for name in vars(kind) if not name.startswith("_")}
        assert members == set(LISTED[f"pyro_isb.{kind.__name__}"])


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=[pytest.mark.data] * ("embryoid" in path or "haemato" in path))
        for path in LISTED
        if ".errors." not in path
    ],
)
def test_the_docstrings_have_examples_that_run(path, names):
    owner = REFERENCE["resolved"](path)
    members = [getattr(owner, name) for name in LISTED[path]]
    for item in (owner, *filter(callable, members)):
        test = doctest.DocTestParser().get_doctest(item.__doc__, dict(names), path, None, 0)
        failed, attempted = doctest.DocTestRunner().run(test)
        assert (failed, attempted > 0) == (0, True), item


def test_a_tutorials_notebook_needs_no_other_file(tmp_path, monkeypatch):
    monkeypatch.setenv("PYRO_ISB_SHORT", "1")
    monkeypatch.setenv("PYRO_ISB_OUTPUT", str(tmp_path))
    gallery = runpy.run_path(str(ROOT / "docs/_tools/gallery.py"))
    cells = gallery["notebook_of"](ROOT / "tutorials/01_first_bridge.py").cells
    with coarse_grids():
        run(*(cell.source for cell in cells if cell.cell_type == "code"))
    assert (tmp_path / "first_bridge.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_name_files_and_headings_that_exist(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
