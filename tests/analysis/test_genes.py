"""Drivers, trends and streamlines, on a branching whose genes are known."""

import anndata
import numpy as np
import pandas as pd
import populations
import pytest
import scipy.sparse
import torch

import pyro_isb as isb
from pyro_isb.analysis.embedding import embedded_velocity
from pyro_isb.cli import main
from tests.support import QUICK, close

SHORT = QUICK | {"iterations": 0, "warm_start_steps": 300}
FIXED = {"diffusion": 0.15, "num_steps": 16}
pytestmark = pytest.mark.filterwarnings("ignore:Left out")


@pytest.fixture(scope="module")
def branching():
    adata, truth = populations.branching_genes(0, count=250)
    bridge = isb.fit(isb.BridgeModel.from_anndata(adata, **FIXED), **SHORT)
    return bridge, adata, truth, bridge.drivers(adata, label="type", among="stem")


def test_drivers_come_first_and_idle_genes_hold_zero(branching):
    up = branching[3].query("fate == 'up'").set_index("gene")
    assert set(up.index[:2]) == {"early", "responder"}
    assert up.correlation.is_monotonic_decreasing
    assert abs(up.correlation["clock"]) < 0.1
    idle = up[up.index.str.startswith("idle")]
    assert 0.04 < (idle.low * idle.high > 0).mean() < 0.15


def test_a_driver_is_the_correlation_with_the_annotated_fate_within_times(branching):
    bridge, adata, _, table = branching
    bridge.annotate(adata := adata.copy(), label="type")
    rows = adata.to_df().assign(fate=adata.obs.fate_up)[adata.obs.type == "stem"]
    expected = (rows - rows.groupby(adata.obs.time).transform("mean")).corr().fate
    up = table.query("fate == 'up'")
    close(up.correlation.to_numpy(), expected[up.gene].to_numpy(), 1e-4)


def test_trends_follow_the_truth_at_and_between_the_times(branching):
    bridge, adata, truth, _ = branching
    table = bridge.trends(adata, ["early", "late", "clock"], label="type", times=np.arange(9) / 2)
    expected = np.array([truth(row.gene, row.fate, row.time) for row in table.itertuples()])
    assert (np.abs(table["mean"] - expected) / table.gene.map(adata.to_df().std())).max() < 0.25
    assert ((table.low < expected) & (expected < table.high))[table.time % 1 == 0].mean() > 0.7
    assert len(isb.plot.trends(table)) == 3
    heat = isb.plot.trends(table, "heatmap")[1]
    assert heat.get_yticklabels()[-1].get_text() == "late"


@pytest.mark.parametrize("form", ["csr", "csc", "backed", "table"])
def test_every_form_of_the_data_gives_the_same_drivers(branching, form, tmp_path, monkeypatch):
    bridge, adata, _, expected = branching
    monkeypatch.setattr("pyro_isb.analysis.expression._ENTRIES", 2**16)
    data, mask = adata.copy(), (adata.obs.type == "stem").to_numpy()
    if form == "table":
        data = (
            data.to_df()
            .join(data.obs)
            .assign(pc1=data.obsm["X_pca"][:, 0], pc2=data.obsm["X_pca"][:, 1])
        )
    else:
        data.X = scipy.sparse.csr_matrix(data.X).asformat("csc" if form == "csc" else "csr")
    if form == "backed":
        data.write_h5ad(tmp_path / "cells.h5ad")
        data = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    found = bridge.drivers(data, label="type", among=mask).query("gene not in ['pc1', 'pc2']")
    pd.testing.assert_frame_equal(found.reset_index(drop=True), expected, atol=1e-5)


def test_raw_counts_are_normalised_and_constant_genes_are_left_out(branching):
    bridge, adata = branching[0], branching[1][:, :30].copy()
    depths = np.where(adata.obsm["X_pca"][:, 1:] > 0, 40, 4)
    adata.X = np.random.default_rng(0).poisson(depths * np.exp(adata.X / 4) * (np.arange(30) != 9))
    with pytest.warns(UserWarning, match="raw counts"), pytest.warns(UserWarning, match="idle5"):
        found = bridge.drivers(adata, label="type").query("fate == 'up'").set_index("gene")
    adata.X = 1e3 * adata.X / adata.X.sum(1, keepdims=True)
    with pytest.warns(UserWarning, match="only scaled"), pytest.warns(UserWarning, match="idle5"):
        assert (
            bridge.drivers(adata, label="type").query("fate == 'up'").gene.iloc[0]
            in found.index[:2]
        )
    assert "idle5" not in found.index
    assert found.correlation["early"] > 0.3 > found.correlation.filter(like="idle").abs().max()


def test_replicates_widen_the_intervals(branching):
    bridge, adata = branching[0], branching[1][:, :5].copy()
    adata.obs["dish"] = np.arange(adata.n_obs) % 3
    adata.X[:, 0] *= np.where(adata.obs.dish == 0, -1, 1)
    for method, genes in ((bridge.drivers, ()), (bridge.trends, ["early"])):
        tables = (method(adata, *genes, label="type", **own) for own in ({}, {"replicate": "dish"}))
        plain, wide = ((t.high - t.low)[t.gene == "early"].mean() for t in tables)
        assert wide > 3 * plain


def test_a_gene_that_responds_in_one_arm_is_found_there_only():
    parts = {k: populations.branching_genes(k, 150, 3, 3, bool(k))[0] for k in (0, 1)}
    adata = anndata.concat(parts, label="arm", index_unique="-")
    arms = isb.fit(isb.Experiment.from_anndata(adata, condition="arm", **FIXED), **SHORT)
    table = arms.drivers(adata, label="type")
    found = table.query("fate == 'up' and gene == 'responder'").set_index("condition")
    assert abs(found.correlation[0]) < 0.15 < 0.5 < found.low[1]
    assert len(isb.plot.drivers(table)) == 4
    assert len(isb.plot.trends(arms.trends(adata, "responder", label="type"))) == 2


def test_growth_weighs_the_ancestors():
    rows = populations.two_types(0, 2, 10.0).assign(type="all")
    bridge = isb.fit(isb.BridgeModel.from_table(rows, growth="learn", **FIXED), **SHORT)
    close(bridge.trends(rows, "x0", label="type")["mean"].to_numpy(), rows.x0[300:].mean(), 0.4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"genes": "Erly"}, r"nearest names are \['early'"),
        ({"genes": "early", "times": [9]}, "`times`"),
        ({"among": "steam"}, "`among` names"),
        ({"among": [True, False]}, "`among` is a mask"),
        ({"among": np.arange(1250) < 4}, "leaves 4 cells"),
        ({"layer": "counts"}, "`layer` is 'counts'"),
    ],
)
def test_bad_input_is_refused_by_name(branching, options, message):
    bridge, adata = branching[:2]
    with pytest.raises(ValueError, match=message):
        (bridge.trends if "genes" in options else bridge.drivers)(adata, label="type", **options)


def test_velocities_follow_the_embeddings_derivative():
    x, v = torch.randn(2000, 2), torch.randn(2000, 2)
    found = embedded_velocity(x, v, torch.stack([x[:, 1], (x[:, 0] / 3).exp()], 1))
    expected = torch.stack([v[:, 1], v[:, 0] * (x[:, 0] / 3).exp() / 3], 1)
    assert (found - expected).abs().mean() < 0.03


def test_the_command_writes_genes_as_text_and_streamlines(branching, tmp_path, monkeypatch):
    bridge, adata = branching[0], branching[1][:, :6].copy()
    adata.var_names = ["=early$", *adata.var_names[1:]]
    adata.obsm["X_umap"] = -adata.obsm["X_pca"][:, ::-1]
    adata.uns["type_colors"] = ["#ff0000", "#00ff00", "#0000ff"]
    adata.write_h5ad(tmp_path / "cells.h5ad")
    monkeypatch.setattr("pyro_isb.cli.fit.fit", lambda *_, **__: bridge)
    monkeypatch.setattr("pyro_isb.report.figures.of_bridge", lambda _: ())
    assert (
        main(["fit", str(tmp_path / "cells.h5ad"), "--label", "type", "--out", str(tmp_path)]) == 0
    )
    assert "'=early$" in set(pd.read_csv(tmp_path / "drivers.csv").gene) & set(
        pd.read_csv(tmp_path / "trends.csv").gene
    )
    assert (tmp_path / "streams.png").exists()
    ax = isb.plot.streams(bridge, adata, label="type")
    close(ax.collections[1].get_facecolor()[0, :3], [0, 1, 0], 0)
    bridge.annotate(adata)
    close(adata.obsm["velocity_umap"][:, 1].mean(), -1, 0.2)
