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
    monkeypatch.setattr("pyro_isb.cli.fit._write_reports", lambda *_: None)
    flags = "--time day --growth learn --sizes 0=1 2=2 --label type --diffusion 0.2 --num-steps 12"
    assert main(["fit", str(tmp_path / "cells.csv"), "--out", str(tmp_path), *flags.split()]) == 0
    assert set(pd.read_csv(tmp_path / "fates.csv").label) == {"'=B", "T/NK"}
    close(pd.read_csv(tmp_path / "transitions.csv", index_col=0).to_numpy(), np.eye(2), 0.04)
    assert (
        main(["sample", str(tmp_path), "--times", "2", "--out", str(tmp_path / "paths.csv")]) == 0
    )
    close(pd.read_csv(tmp_path / "paths.csv").descendants.mean(), 2, 0.06)
