"""Death as a fate, and labels and genes that could be mistaken for one another."""

import tracemalloc

import anndata
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_isb as isb
from pyro_isb.analysis.annotation import _storable
from pyro_isb.analysis.deaths import table_of_fates
from tests.support import close, typed_cells

FIT = {"seed": 0, "iterations": 0, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:Left out")


def fitted(rows, **options):
    model = isb.BridgeModel.from_table(rows, growth="learn", label="type", num_steps=12, **options)
    return isb.fit(model, **FIT)


def intervals(bridge, rows, **options):
    table = bridge.transitions(rows, label="type", intervals=True, **options)
    return table.set_index(["from", "to"])


def as_anndata(rows):
    obs = rows[["time", "type"]].rename(str)
    return anndata.AnnData(obs=obs, obsm={"X_pca": rows.filter(like="pc").to_numpy()})


@pytest.mark.parametrize("last", [120, 50, 5000])
def test_nobody_dies_when_all_types_shrink_alike(last):
    types = {"A": (0, 0, 33), "B": (6, 0, 33), "C": (0, 6, 33)}
    rows = typed_cells([types] * 3)
    bridge = fitted(rows, sizes={0: 1000, 1: 330, 2: last})
    close(bridge.transitions(rows, label="type").to_numpy(), np.eye(3), 0.03)
    assert list(
        bridge.fates([[0.0, 6.0]], 0, states=rows.iloc[-99:, :2], labels=rows.type[-99:])
    ) == [*"ABC"]


def test_death_is_graded_and_the_survivors_keep_their_fate():
    rows = typed_cells([{"A": (0, 0, 500), "B": (7, 0, 500)}, {"A": (0, 0, 940), "B": (7, 0, 60)}])
    table = intervals(fitted(rows), rows)
    dies = table.loc["B", "dies"]
    close([dies.share, table.share["B", "B"]], [0.44, 0.56], 0.05)  # as B keeps 0.12 of its share
    assert dies.low < 0.2 < 0.5 < dies.high < 0.9
    assert table.share["A", "dies"] == 0


def test_a_label_called_dies_shares_its_column_with_the_deaths():
    rows = typed_cells([{"A": (0, 0, 80), "dies": (9, 0, 220)}, {"dies": (9, 0, 300)}])
    table = intervals(fitted(rows), rows)
    assert list(table.index) == [("A", "dies"), ("dies", "dies")]
    close(table.share.to_numpy(), 1, 1e-6)


def test_a_type_that_is_gone_dies_with_an_interval_and_a_note():
    rows = typed_cells([{"A": (0, 0, 80), "B": (9, 0, 220)}, {"B": (9, 0, 300)}])
    bridge = fitted(rows)
    dies = intervals(bridge, rows).loc["A", "dies"]
    assert dies.low < 0.1 < 0.95 < dies.share
    assert "the group of 'A' is no longer seen" in " ".join(bridge.summary().notes)
    own = bridge.fates([[0.0, 0.0], [9.0, 0.0]], 0, states=[[9.0, 0.0]], labels=["B"])
    close(own.to_numpy(), [[0, 1], [1, 0]], 0.02)


@pytest.mark.parametrize("count", [40, 150])
def test_a_type_that_may_have_ended_gets_a_note_and_an_interval_that_spans_it(count):
    middle = {"P": (4, 4, count), "T": (4, -4, count)}
    rows = typed_cells([{"stem": (0, 0, 2 * count)}, middle, {"M": (8, 4, 2 * count)}])
    bridge = fitted(rows)
    table = intervals(bridge, rows, start_time=1)
    assert table.low["T", "M"] < 0.1 < 0.9 < table.high["T", "dies"]
    assert table.low["P", "M"] > 0.85
    assert "the group of 'T' is no longer seen" in " ".join(bridge.summary().notes)


def test_types_that_travel_together_are_not_said_to_have_ended():
    rows = typed_cells([{"A": (0, 0, 99), "B": (7, 0, 99)}, {"A": (7, 0, 99), "B": (14, 0, 99)}])
    assert "no longer seen" not in " ".join(fitted(rows).summary().notes)


@given(st.lists(st.floats(0, 5), min_size=4, max_size=4), st.floats(0.01, 100))
def test_fates_sum_to_one_and_ignore_the_populations_own_growth(counts, growth):
    counts, labels = np.reshape(counts, (2, 2)), pd.Index(["a", "dies"])
    table = table_of_fates(counts * growth, growth, labels)
    close(table.sum(axis=1).to_numpy(), 1, 1e-9)
    close(table.to_numpy(), table_of_fates(counts, 1.0, labels).to_numpy(), 1e-6)


@given(st.lists(st.text("T/_|", max_size=3), max_size=8))
def test_labels_keep_distinct_names_in_a_file(labels):
    names = _storable(labels)
    assert len(set(names)) == len(labels)
    assert not any("/" in name for name in names)


@pytest.fixture(scope="module")
def branches():
    later = [{"T/NK": (3 * k, 2 * k, 60), "T_NK": (3 * k, -2 * k, 60)} for k in (1, 2)]
    rows = typed_cells([{"stem": (0, 0, 120)}, *later])
    rows.loc[rows.time == 1, "type"] = np.where(rows.pc2[rows.time == 1] > 0, "up", "down")
    adata = as_anndata(rows)
    return isb.fit(isb.BridgeModel.from_anndata(adata, num_steps=12), **FIT), adata


def test_two_labels_that_differ_by_a_slash_stay_two(branches):
    bridge, adata = branches[0], branches[1].copy()
    bridge.annotate(adata, label="type")
    close(adata.obsm["fate_probabilities"][["T|NK", "T_NK"]].sum(axis=1).to_numpy(), 1, 1e-5)


def test_fates_drivers_and_trends_look_to_an_earlier_time(branches):
    bridge, adata = branches[0], branches[1].copy()
    genes = pd.DataFrame(adata.obsm["X_pca"], adata.obs_names, ["clock", "lean"])
    adata = anndata.AnnData(genes, adata.obs, obsm=dict(adata.obsm))
    bridge.annotate(adata, label="type")
    bridge.annotate(adata, label="type", end_time=1)
    fates, times = adata.obsm["fate_probabilities"], adata.obs.time
    assert sorted(adata.obs.filter(like="fate_")) == ["fate_down", "fate_up"]
    assert fates[times == 2].isna().all(axis=None)
    expected = bridge.transitions(adata, label="type", end_time=1).loc["stem"]
    close(fates[times == 0].mean().to_numpy(), expected.to_numpy(), 1e-3)

    top = bridge.drivers(adata, label="type", end_time=1).query("fate == 'up'").iloc[0]
    close(top.correlation, fates.up[times == 0].corr(genes.lean), 1e-4)
    last = bridge.trends(adata, "lean", label="type", end_time=1).query("time == 1")
    close(
        last["mean"].to_numpy(),
        genes.lean[times == 1].groupby(adata.obs.type).mean().dropna(),
        1e-4,
    )
    with pytest.raises(ValueError, match=r"`end_time` is 1.5, but the data have the times"):
        bridge.annotate(adata, label="type", end_time=1.5)


@pytest.mark.filterwarnings("ignore:Variable names")
def test_genes_with_one_name_are_told_apart_and_bands_keep_to_their_range(branches):
    bridge, adata = branches
    values = np.c_[np.linspace(0, 1, 360) % 0.013, adata.obsm["X_pca"][:, 1].clip(0)]
    adata = anndata.AnnData(
        values, adata.obs, pd.DataFrame(index=["g", "g"]), obsm=dict(adata.obsm)
    )
    with pytest.warns(UserWarning, match=r"told apart by a suffix: \['g-1'\]"):
        top = bridge.drivers(adata, label="type").query("fate == 'T/NK'").gene.iloc[0]
    with pytest.warns(UserWarning, match="told apart"):
        trends = bridge.trends(adata, top, label="type")
    assert trends["mean"].max() > 3.5
    assert trends.low.min() >= 0


@pytest.mark.parametrize("change", ["signs", "signs of a subset", "scale"])
def test_other_coordinates_get_a_warning(branches, change):
    bridge, adata = branches[0], branches[1][:: 2 if "subset" in change else 1].copy()
    adata.obsm["X_pca"] = adata.obsm["X_pca"] * (4 if change == "scale" else np.array([1, -1]))
    with pytest.warns(UserWarning, match="do not look like the fit's coordinates"):
        bridge.annotate(adata)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_new_cells_and_subsets_get_no_such_warning(branches, seed):
    later = [{"a": (3 * k, 2 * k, 30), "b": (3 * k, -2 * k, 30)} for k in (1, 2)]
    adata = as_anndata(typed_cells([{"stem": (0, 0, 30)}, *later], seed))
    for rows in (adata, branches[1][branches[1].obs.type != "T_NK"].copy()):
        branches[0].annotate(rows)
        assert np.isfinite(rows.obsm["velocity_pca"]).all()


def test_intervals_of_many_labels_hold_no_array_of_all_their_draws(branches):
    adata = branches[1].copy()
    adata.obs["type"] = (np.arange(360) % 120).astype(str)
    tracemalloc.start()
    table = branches[0].transitions(adata, label="type", intervals=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(table) == 120**2
    assert peak < 1200 * len(table) * 8 / 2


def test_clones_that_contradict_the_fates_get_a_warning():
    torch.manual_seed(0)
    rows = typed_cells([{"a": (0, 0, 99), "b": (9, 0, 99)}, {"a": (0, 1, 99), "b": (9, 1, 99)}])
    for clones, is_faulty in ((np.arange(198)[::-1], True), (np.arange(198), False)):
        rows["clone"] = np.r_[np.arange(198), clones]
        model = isb.BridgeModel.from_table(rows, clone="clone", label="type", num_steps=8)
        assert ("fates miss the clones" in isb.fit(model, **FIT).summary().causes) == is_faulty


def test_lazy_anndata_gives_its_colours_and_clones(branches, tmp_path):
    adata = branches[1].copy()
    adata.obs["type"] = pd.Categorical(adata.obs.type)
    adata.uns["type_colors"] = colours = ["#111111", "#222222", "#333333", "#444444", "#555555"]
    adata.obsm["clones"] = np.eye(120)[np.arange(360) % 120]
    adata.write_h5ad(tmp_path / "cells.h5ad")
    lazy = anndata.experimental.read_lazy(tmp_path / "cells.h5ad")
    declared = isb.BridgeModel.from_anndata(lazy, label="type", clone="clones").declaration
    assert len(declared.clones.names) == 120
    assert declared.labels.colours == dict(zip(adata.obs.type.cat.categories, colours, strict=True))
    assert (
        len(isb.plot.streams(branches[0], lazy, basis="pca", label="type").get_legend().texts) == 5
    )
