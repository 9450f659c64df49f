"""Fates and growth that neither a seed nor the order of the rows decides."""

import warnings

import anndata
import numpy as np
import pandas as pd
import populations
import pytest
import torch

import pyro_isb as isb
from benchmarks.simulated import snapshot_model
from tests.support import QUICK, close

WARM = {"progress": False, "iterations": 0, "dynamics_steps": 20}


def fit(rows, seed=0, **options):
    model = isb.BridgeModel.from_table(rows, label="type", num_steps=20, **options)
    return isb.fit(model, seed=seed, **WARM)


def test_a_doubtful_split_gives_one_answer_in_any_order_of_the_rows():
    rows = populations.two_types(1, size=4, gap=4.0, count=120)
    tables, rates = [], []
    for seed in range(3):
        shuffled = rows.sample(frac=1, random_state=seed)
        bridge = fit(shuffled, seed, growth="learn")
        table = bridge.transitions(shuffled, label="type", intervals=True, seed=seed)
        tables.append(table.set_index(["from", "to"]).loc["A", "A"])
        rates.append(bridge.growth([[0.0] * 4, [4.0, 0, 0, 0]], 0.5, intervals=True))
    found = pd.DataFrame(tables)
    assert np.ptp(found.share) < 0.04
    assert found.low.max() < found.share.min() <= found.share.max() < found.high.min()
    close(rates[1], rates[0], 0.1)


def test_growths_interval_is_that_of_the_counts_where_the_groups_are_clear():
    rows = populations.two_types(0, size=2, gap=12.0)
    counts = pd.crosstab(rows.time, rows.type).to_numpy()
    estimate, low, high = fit(rows, growth="learn").growth([[0.0, 0], [12, 0]], 0.5, intervals=True)
    draws = [np.log(np.random.default_rng(k).dirichlet(counts[k], 20_000)) for k in (0, 1)]
    close(high - low, np.ptp(np.quantile(draws[1] - draws[0], [0.05, 0.95], axis=0), axis=0), 0.03)
    close(estimate.diff(), np.diff(np.log(counts[1] / counts[0])), 1e-3)


def test_a_declared_rate_has_no_interval():
    model = isb.BridgeModel(*torch.randn(2, 50, 1), growth=lambda x, t: x[:, 0], num_steps=4)
    with pytest.raises(ValueError, match="`intervals=True` needs a rate that was learned"):
        isb.fit(model, **QUICK).growth([[0.0]], 0.5, intervals=True)


@pytest.mark.parametrize("size", [5, 40])
def test_rare_fates_keep_their_shares(size):
    random = np.random.default_rng(size)
    types = np.repeat(list("ABCD"), [360, 216, 18, 6])
    centres = 3.5 * np.eye(size)[np.unique(types, return_inverse=True)[1]]
    clouds = [random.normal(size=(600, size)) + time * centres for time in (0, 1)]
    rows = populations.as_table(clouds, [["stem"] * 600, types])
    fates = fit(rows).transitions(rows, label="type").loc["stem"]
    close(fates.to_numpy() / [0.6, 0.36, 0.03, 0.01], 1, 0.2)


def test_annotate_transitions_and_fates_agree_and_no_seed_changes_them():
    adata = populations.branching_genes(0, count=60, days=3, idle=0)[0]
    model, tables = isb.BridgeModel.from_anndata(adata, num_steps=20), []
    for seed in range(2):
        bridge = isb.fit(model, seed=seed, **WARM)
        bridge.annotate(adata, label="type", seed=seed)
        tables.append(adata.obs.fate_up.to_numpy())
    assert np.abs(tables[0] - tables[1])[:120].mean() < 0.05
    close(
        bridge.transitions(adata, label="type", seed=1).loc["stem", "up"],
        tables[1][:60].mean(),
        1e-5,
    )
    x, last = adata.obsm["X_pca"], {"labels": adata.obs.type[120:], "num_samples": 800}
    direct = bridge.fates(x[:20], 0, states=x[120:], **last)["up"]
    assert np.abs(direct - tables[1][:20]).mean() < 0.04


def test_the_intervals_of_a_trend_cover_the_ensemble():
    """Early cells lean one way or the other only if they remember, which snapshots cannot tell."""
    rows = populations.unchanging(0, count=150, days=2)
    bridge = fit(rows)
    memories = bridge.posterior["memory"].quantile(torch.tensor([0.15, 0.85])).tolist()
    overall, short, long = (
        bridge.trends(rows, "x0", label="type", times=[0], memory=memory)
        for memory in (None, *memories)
    )
    for given in (short, long):
        assert given["mean"].between(overall.low, overall.high).all()
    assert not short["mean"].between(long.low, long.high).any()


@pytest.mark.parametrize("rows", [40, 200])
def test_few_rows_do_not_block_the_memory(rows):
    for seed in range(3):
        torch.manual_seed(seed)
        model = snapshot_model(range(3), list(torch.randn(3, rows, 2)), memory=1.0, num_steps=40)
        x = isb.fit(model, seed=seed, **WARM).sample(2000, times=[0, 1], seed=0)[..., 0]
        close(x.corrcoef()[0, 1], 0.35, 0.1)


def test_tracks_from_a_table_are_fitted_without_a_warning_of_their_ends():
    x = torch.randn(4, 60, 1).cumsum(0).flatten()
    rows = pd.DataFrame({"time": np.repeat(range(4), 60), "id": list(range(60)) * 4, "x": x})
    model = isb.BridgeModel.from_table(rows, individual="id", num_steps=6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        isb.fit(model, **QUICK)
    assert [str(item.message) for item in caught if "two ends" in str(item.message)] == []


def test_annotate_writes_the_interval_of_growth():
    rows = populations.two_types(0, size=2, gap=12.0, count=60)
    adata = anndata.AnnData(obs=rows.rename(str), obsm={"X_pca": rows[["x0", "x1"]].to_numpy()})
    model = isb.BridgeModel.from_anndata(adata, growth="learn", num_steps=6)
    isb.fit(model, **QUICK).annotate(adata)
    assert adata.obs.eval("growth_rate_low < growth_rate < growth_rate_high").all()


def test_fates_are_probabilities_and_a_type_that_no_path_reaches_has_no_ancestors():
    rows = populations.two_types(0, size=2, gap=30.0, shares=(0.5, 0.5), count=60)
    bridge = fit(rows)
    far = rows.tail(5).assign(x1=500.0, type="far")
    table = bridge.transitions(
        pd.concat([rows, far], ignore_index=True), label="type", of="ancestors"
    )
    assert list(table) == ["A", "B"]
    assert table.min(axis=None) >= 0
