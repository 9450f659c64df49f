"""Fates, tables and AnnData, on cells whose lineage is known."""

import anndata
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

import pyro_isb as isb
from benchmarks.simulated import resting_types, snapshot_model
from pyro_isb.cli import main
from tests.support import QUICK, close

SHORT = QUICK | {"iterations": 0, "warm_start_steps": 250, "dynamics_steps": 100}


@pytest.fixture(scope="module")
def cells():
    torch.manual_seed(0)
    states = torch.cat(resting_types(count=200, times=range(3))).numpy()
    obs = {
        "day": np.repeat(["D0", "D1", "D2"], 200),
        "type": np.where(states[:, 0] > 0, "T/NK", "=B"),
    }
    order = np.random.default_rng(0).permutation(600)
    adata = anndata.AnnData(obs=pd.DataFrame(obs).rename(str), obsm={"X_pca": states})[order].copy()
    with pytest.warns(UserWarning, match="Labels were read"):
        model = isb.BridgeModel.from_anndata(
            adata, time="day", growth="learn", diffusion=0.2, num_steps=12
        )
    return isb.fit(model, **SHORT), adata


def test_fates_of_a_diffusing_cloud_are_normal_probabilities():
    clouds = [(1 + t) ** 0.5 * torch.randn(3000, 1) for t in (0, 1)]
    bridge = isb.fit(snapshot_model([0, 1], clouds, diffusion=1.0, num_steps=20), **SHORT)
    start, known = [[-1.0], [0.0], [0.5]], {"states": clouds[1], "labels": clouds[1][:, 0] > 0}
    close(
        bridge.fates(start, 0, **known, num_samples=2000)[True].to_numpy(),
        norm.cdf([-1, 0, 0.5]),
        0.05,
    )
    with pytest.raises(ValueError, match=r"`labels` has shape \[2\], but there are 3000"):
        bridge.fates(start, 0, states=clouds[1], labels=["a", "b"])


def test_the_table_of_resting_types_is_diagonal_and_weighs_by_growth(cells):
    bridge, adata = cells
    for of in ("descendants", "ancestors"):
        close(bridge.transitions(adata, label="type", of=of).to_numpy(), np.eye(2), 0.04)
    table = bridge.transitions(adata, label="type", start_time=1, of="population")
    close(table.loc["T/NK", "T/NK"], (adata.obs.type[adata.obs.day == "D2"] == "T/NK").mean(), 0.04)
    assert len(isb.plot.flows(table).patches) == 4


def test_annotations_are_in_the_cells_order_and_can_be_written(cells, tmp_path):
    cells[0].save(tmp_path / "bridge")
    isb.load(tmp_path / "bridge").annotate(adata := cells[1].copy(), label="type")
    adata.write_h5ad(tmp_path / "cells.h5ad")
    adata, right = anndata.read_h5ad(tmp_path / "cells.h5ad"), adata.obsm["X_pca"][:, 0] > 0
    assert np.abs(adata.obs["fate_T_NK"] - right).mean() < 0.02
    assert ((adata.obs["fate"] == "T_NK") == right).mean() > 0.98
    close(adata.obs.growth_rate[right].mean() - adata.obs.growth_rate[~right].mean(), 0.9, 0.3)
    assert adata.obsm["velocity_pca"].shape == (600, 2)
    assert len(isb.plot.fates(adata)) == 3


def test_couplings_name_their_cells_and_keep_the_types(cells):
    found = cells[0].couplings(adata := cells[1].copy())
    assert list(found) == [("D0", "D1"), ("D1", "D2")]
    assert list(adata.obs.day.cat.categories) == ["D0", "D1", "D2"]
    for (start, end), plan in found.items():
        first, second = adata.obs.loc[plan.obs_names], adata.obs.loc[plan.var_names]
        assert (set(first.day), set(second.day), plan.shape) == ({start}, {end}, (200, 200))
        assert (
            plan.X.toarray()[first.type.to_numpy()[:, None] == second.type.to_numpy()].sum() > 0.98
        )


def test_the_command_writes_fates_with_labels_as_text(cells, tmp_path, monkeypatch):
    adata = cells[1]
    adata.obs.assign(x=adata.obsm["X_pca"][:, 0]).to_csv(tmp_path / "cells.csv", index=False)
    monkeypatch.setattr("pyro_isb.cli.fit.fit", lambda model, **_: isb.fit(model, **SHORT))
    monkeypatch.setattr("pyro_isb.report.figures.of_bridge", lambda _: ())
    flags = "--time day --growth learn --sizes 0=1 2=2 --label type --diffusion 0.2 --num-steps 12"
    assert main(["fit", str(tmp_path / "cells.csv"), "--out", str(tmp_path), *flags.split()]) == 0
    assert set(pd.read_csv(tmp_path / "fates.csv").label) == {"'=B", "T/NK"}
    close(pd.read_csv(tmp_path / "transitions.csv", index_col=0).to_numpy(), np.eye(2), 0.04)
    assert (
        main(["sample", str(tmp_path), "--times", "2", "--out", str(tmp_path / "paths.csv")]) == 0
    )
    close(pd.read_csv(tmp_path / "paths.csv").descendants.mean(), 2, 0.06)


def test_intervals_count_the_cells_and_are_wide_for_one(cells):
    adata = cells[1].copy()
    lone = adata.obs_names[(adata.obs.day == "D0") & (adata.obs.type == "=B")][0]
    adata.obs["type"] = adata.obs.type.astype(str).mask(adata.obs_names == lone, "none")
    table = cells[0].transitions(adata, label="type", intervals=True).set_index(["from", "to"])
    assert list(table) == ["share", "low", "high", "cells"]
    assert table.cells["none", "=B"] == 1
    assert table.low["none", "=B"] < 0.5 < 0.9 < table.low["T/NK", "T/NK"]
    assert table.low["=B", "=B"] < 0.6 < 0.95 < table.share["=B", "=B"]  # it may have converted
    assert table.share["none", "=B"] > 0.95


def test_the_interval_of_a_fate_that_all_cells_share_is_binomial():
    start, end = 0.01 * torch.randn(2000, 1), torch.randn(100, 1)
    rows = pd.DataFrame({"time": [0] * 2000 + [1] * 100, "x": torch.cat([start, end])[:, 0]})
    rows["type"] = np.where(rows.time == 0, "stem", np.where(rows.x > 0, "up", "down"))
    bridge = isb.fit(snapshot_model([0, 1], [start, end], diffusion=1.0, num_steps=20), **SHORT)
    up = bridge.transitions(rows, label="type", intervals=True).iloc[1]
    close(up.high - up.low, 2 * 1.645 * 0.05, 0.025)


def test_a_type_with_no_labels_is_a_fate_of_its_own(cells):
    adata = cells[1].copy()
    adata.obs["type"] = adata.obs.type.mask((adata.obs.type == "=B") & (adata.obs.day == "D2"))
    table = cells[0].transitions(adata, label="type")
    assert table.loc["=B", "unlabelled"] > 0.95
    assert table.loc["T/NK", "unlabelled"] < 0.05


def test_a_type_that_is_gone_dies():
    states = torch.randn(500, 2) / 2
    states[200:300, 0] += 6
    obs = pd.DataFrame({"time": np.repeat([0, 1], [300, 200]), "type": "stays"}).rename(str)
    obs.iloc[200:300, 1] = "goes"
    adata = anndata.AnnData(obs=obs, obsm={"X_pca": states.numpy()})
    bridge = isb.fit(isb.BridgeModel.from_anndata(adata, growth="learn", num_steps=12), **SHORT)
    bridge.annotate(adata, label="type")
    assert (adata.obs.fate[obs.type == "goes"] == "dies").mean() > 0.95
    assert not (adata.obs.fate[obs.type == "stays"] == "dies").any()
    close(adata.obs.descendants[:200].mean(), 1.5, 0.15)
    assert bridge.transitions(adata, label="type").loc["goes", "dies"] == 1


def test_the_command_takes_late_labels_and_the_word_none(tmp_path, monkeypatch, capsys):
    rows = pd.DataFrame(
        {"day": np.repeat([0, 1, 2], 40), "x": np.random.default_rng(0).normal(size=120)}
    )
    rows["type"] = np.repeat(["", "passing", "none"], 40)
    rows.to_csv(path := tmp_path / "cells.csv", index=False)
    drawn = []
    monkeypatch.setattr("pyro_isb.cli.fit.fit", lambda model, **_: isb.fit(model, **QUICK))
    monkeypatch.setattr("pyro_isb.report.figures.of_bridge", lambda _: ())
    monkeypatch.setattr("pyro_isb.plot.lineage._ribbons", lambda _, table, *__: drawn.append(table))
    flags = ["--time", "day", "--label", "type", "--num-steps", "6", "--overwrite"]
    assert main(["fit", str(path), "--out", str(tmp_path), *flags]) == 0
    assert (tmp_path / "transitions.csv").read_text().split() == ["from,none", "unlabelled,1.0"]
    assert [table.columns[0] for table in drawn] == ["passing", "none"]
    rows.assign(day=2 - rows.day).to_csv(path, index=False)
    assert main(["fit", str(path), "--out", str(tmp_path / "other"), *flags]) == 1
    assert "missing in every row of the last time" in capsys.readouterr().err
    assert not (tmp_path / "other").exists()


def test_factors_of_growth_get_a_note():
    rows = {"time": [0, 0, 1, 1], "x": [0.1, 0.2, 0.3, 0.4], "r": [1.0, 1.5, 2.0, 1.2]}
    with pytest.warns(UserWarning, match="pass their logarithm"):
        isb.BridgeModel.from_table(rows, growth="r")
