"""The report's page, and its agreement with every other place that gives fates."""

import errno
import io
import re
import shlex
import sys
from html.parser import HTMLParser
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import pyro_isb as isb
from pyro_isb.cli import main, with_flags
from pyro_isb.cli.arguments import build_parser
from pyro_isb.cli.output import write_csv
from pyro_isb.diagnostics.advice import _FAULTS, _mends
from pyro_isb.report import page
from tests.fitted import kinds
from tests.support import QUICK, close, typed_cells

HOSTILE = "<img src=//x onerror=f()>$\\"
COLOURS = {HOSTILE: "#aa0000", "B": "#00aa00", "C": "#0000aa"}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Page(HTMLParser):
    """The tags, the text, and the rows of the tables of a page."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.rows = [], "", []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        self.rows += [[]] * (tag == "tr")
        if tag == "td":
            self.rows[-1].append("")

    def handle_data(self, data):
        self.text += data
        if self.tags and self.tags[-1][0] == "td" and not self.rows[-1][-1]:
            self.rows[-1][-1] = data.strip()

    @property
    def addresses(self):
        return [own[key] for _, own in self.tags for key in ("src", "href") if key in own]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """The command's results, for cells of which one type is outgrown, and another is gone."""
    folder = tmp_path_factory.mktemp("report")
    sizes = [(100, 100, 100), (220, 50, 30), (290, 10, 0)]
    rows = typed_cells([{HOSTILE: (0, 0, a), "B": (8, 0, b), "C": (0, 8, c)} for a, b, c in sizes])
    obs = rows[["time"]].assign(type=pd.Categorical(rows.type, list(COLOURS))).rename(str)
    genes = rows.filter(like="pc").set_axis(["<b>g</b>", "=h"], axis=1).rename(str)
    adata = anndata.AnnData(genes, obs, obsm={"X_pca": genes.to_numpy()})
    adata.uns["type_colors"] = list(COLOURS.values())
    adata.write_h5ad(source := folder / "<i>cells.h5ad")
    flags = "--growth learn --label type --num-steps 12 --iterations 0 --validate --quiet --seed 0"
    words = ["fit", str(source), "--out", str(folder), *flags.split()]
    assert main(words) == 0
    return folder, adata, words


def test_the_page_the_files_annotate_and_transitions_give_the_same_fates(run):
    folder, adata = run[0], run[1].copy()
    bridge = isb.load(folder / "bridge.safetensors")
    table = bridge.transitions(adata, label="type")
    assert table.dies[HOSTILE] == 0 < table.dies["B"] < 0.9 < table.dies["C"]
    close(pd.read_csv(folder / "transitions.csv", index_col=0).to_numpy(), table.to_numpy(), 1e-9)

    bridge.annotate(adata, label="type")
    fates = adata.obsm["fate_probabilities"]
    close(pd.read_csv(folder / "fates.csv").filter(like="fate_").to_numpy(), fates.to_numpy(), 1e-6)
    early = fates[adata.obs.time == 0].groupby(adata.obs.type, observed=True).mean()
    close(early.to_numpy(), table.to_numpy(), 0.02)

    long = bridge.transitions(adata, label="type", intervals=True)
    written = pd.read_csv(folder / "transition_intervals.csv")
    close(written.iloc[:, 2:].to_numpy(), long.iloc[:, 2:].to_numpy(), 1e-9)
    shown = [row[1:4] for row in Page(folder / "report.html").rows]
    for _, to, share, low, high, _ in long.query("share > 0.01").itertuples(index=False):
        assert [to, f"{share:.2f}", f"{low:.2f} to {high:.2f}"] in shown


def test_the_page_opens_with_its_verdict_keeps_names_as_text_and_needs_nothing_else(run):
    report = Page(run[0] / "report.html")
    assert all(text in report.text for text in (HOSTILE, "<i>cells.h5ad", "is no longer seen"))
    assert not {"script", "i"} & {tag for tag, _ in report.tags}
    assert len(report.addresses) > 8
    assert all(address.startswith("data:") for address in report.addresses)
    parts = ["The fit passes", "What was read", "against the data", "Validation on", "Growth and"]
    places = [report.text.index(part) for part in [*parts, "Drivers", "What was assumed", "seed"]]
    assert places == sorted(places)
    assert shlex.join(["pyro-isb", *run[2]]) in report.text
    assert "could not be drawn" not in report.text


def test_a_type_has_the_users_colour_in_every_figure(run):
    bridge, adata = isb.load(run[0] / "bridge.safetensors"), run[1]
    flows = isb.plot.flows(bridge.transitions(adata, label="type", of="population"))
    trends = isb.plot.trends(bridge.trends(adata, "=h", label="type"))[0]
    streams = isb.plot.streams(bridge, adata, basis="pca", label="type")
    assert [to_hex(bar.get_facecolor()) for bar in flows.patches[:3]] == list(COLOURS.values())
    assert [to_hex(line.get_color()) for line in trends.lines] == list(COLOURS.values())[:2]
    assert to_hex(streams.collections[1].get_facecolor()) == COLOURS["B"]
    assert {line.get_color() for line in isb.plot.paths(bridge).lines} <= set(COLOURS.values())


def test_a_figure_that_fails_costs_neither_the_report_nor_the_others(run, tmp_path, monkeypatch):
    monkeypatch.setattr(isb.plot, "marginals", lambda _: 1 / 0)
    monkeypatch.setattr(page, "_MOST_BYTES", 70_000)
    isb.load(run[0] / "bridge.safetensors").report(tmp_path / "page.html")
    report = Page(tmp_path / "page.html")
    assert "“marginals” could not be drawn. ZeroDivisionError" in report.text
    assert ["dies"] in [row[1:2] for row in report.rows]  # among the model's own labels
    assert len(report.addresses) > 3
    assert (tmp_path / "page.html").stat().st_size < 70_000


def test_resuming_on_a_full_disk_loses_nothing_and_names_the_file(run, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = {path: path.read_bytes() for path in run[0].iterdir()}
    monkeypatch.setattr(Path, "write_bytes", full)
    assert main([*run[2], "--resume"]) == 1
    assert re.search("No space left.*bridge.safetensors", capsys.readouterr().err)
    assert {path: path.read_bytes() for path in run[0].iterdir()} == before


@pytest.mark.parametrize("kind", ["series", "effects", "growth", "doses"])
def test_other_kinds_of_fit_have_a_page(kind, tmp_path):
    model = kinds.doses() if kind == "doses" else kinds.MODELS[kind]()
    fit = isb.fit(model, **QUICK | {"iterations": 0})
    fit.report(tmp_path / "page.html")
    report = Page(tmp_path / "page.html")
    assert "could not be drawn" not in report.text
    assert "isb.fit(model, seed=0, iterations=0," in report.text
    for name, draws in fit.posterior.items():
        median = np.median(draws.double())
        assert (
            name == "memory"
            or draws.dim() > 1
            or [name, f"{median:.3g}"] in [r[:2] for r in report.rows]
        )


def test_bad_arguments_are_refused_by_name(bridge, tmp_path):
    with pytest.raises(ValueError, match="`label` names a column of `data`"):
        bridge.report(tmp_path / "page.html", label="type")
    with pytest.raises(ValueError, match="`validation` must be a data frame as isb.validate"):
        bridge.report(tmp_path / "page.html", validation=[1])
    with pytest.raises(IsADirectoryError, match="`path`"):
        bridge.report(tmp_path)


def test_every_option_that_the_summary_advises_has_a_flag(bridge, network_bridge, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args(["fit", "--help"])
    flags = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    used = {name for _, names in _FAULTS.values() for name in names}
    for fit in (bridge, network_bridge):
        advice = with_flags(" ".join(_mends(fit.fitted)[name][1] for name in used))
        assert not re.findall(r"`|\w=|\(\)", advice)
        assert set(re.findall(r"--[\w-]+", advice)) <= flags


def test_standard_output_that_translates_line_ends_gets_one_for_each_row(monkeypatch):
    monkeypatch.setattr("os.linesep", "\r\n")
    monkeypatch.setattr(sys, "stdout", console := io.StringIO(newline="\r\n"))
    write_csv(pd.DataFrame({"a": [1]}), None)
    assert console.getvalue() == "a\r\n1\r\n"
