"""From raw counts to states and back to genes, against the simulation's truth."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import pyro_isb as isb
from pyro_isb.cli import main
from pyro_isb.likelihoods import Counts
from tests.support import QUICK, close, normal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OPTIONS = QUICK | {"warm_start_steps": 300, "num_particles": 200}


@pytest.fixture(scope="module")
def cells():
    torch.manual_seed(0)
    times = torch.tensor([0.0, 1.0, 2.0]).repeat_interleave(150)
    states = 0.5 * torch.randn(450, 2) + torch.stack([times - 1, (times == 1).float()], 1)
    genes = Counts(30, 2, loadings=0.6 * torch.randn(30, 2), offsets=0.5, concentration=5.0)
    counts = genes(states)
    counts[:, 7] = 0
    table = pd.DataFrame(counts.numpy(), columns=[f"gene{k}" for k in range(30)])
    return table.assign(time=times), states


def declared(table):
    return isb.BridgeModel.from_table(table, likelihood="counts", state_dim=2, num_steps=30)


@pytest.fixture(scope="module")
def fitted(cells, tmp_path_factory):
    path, model = tmp_path_factory.mktemp("counts") / "checkpoint", declared(cells[0])
    return isb.fit(model, checkpoint=path, **OPTIONS), model, path


def explained(found, truth):
    found = np.c_[found, np.ones(len(found))]
    return 1 - np.linalg.lstsq(found, truth)[1].sum() / len(truth) / truth.numpy().var(0).sum()


def test_states_genes_and_dispersions_are_recovered(cells, fitted):
    (table, truth), (bridge, model, _) = cells, fitted
    states = bridge.states_of(model.observations[0])
    assert explained(states, truth) > 0.85
    close(states.var(0), 0.9, 0.15)
    predicted = bridge.predict(4000, times=[0, 1, 2], seed=0)
    real = torch.tensor(table.groupby("time").mean().to_numpy())
    assert predicted.shape == (3, 4000, 30)
    close(predicted.mean(1).sum(1) / real.sum(1), 1, 0.1)
    assert (predicted.mean(1) - real).abs().mean() < 0.1 * real.mean()
    assert 3 < bridge.model.observations[0].likelihood.concentration.median() < 9


def test_it_is_saved_resumed_checked_exported_and_drawn(cells, fitted, tmp_path):
    bridge, model, checkpoint = fitted
    expected = bridge.predict(20, times=[0.5], seed=0)
    bridge.save(tmp_path / "bridge")
    loaded = isb.load(tmp_path / "bridge")
    resumed = isb.fit(declared(cells[0]), checkpoint=checkpoint, resume=True, **OPTIONS)
    model.observations[0].likelihood.loadings.mul_(0)  # the bridge's decoder is its own
    for other in (loaded, resumed, bridge):
        assert torch.equal(other.predict(20, times=[0.5], seed=0), expected)
    assert loaded.summary(num_samples=500).warnings == []
    assert loaded.to_arviz(num_samples=8).posterior_predictive["y"].shape == (4, 2, 450, 30)
    assert len(isb.plot.predictive_check(loaded, dim="gene3")) == 3


def test_given_ends_set_the_states_units(cells):
    inner = cells[0][cells[0].time == 1].drop(columns="time")
    seen = isb.Observations([1.0] * 150, inner, likelihood=Counts(30, 2))
    ends = normal([100.0, 0.0], 5.0), normal([120.0, 0.0], 5.0)
    model = isb.BridgeModel(*ends, seen, time_span=(0, 2), num_steps=10)
    bridge = isb.fit(model, **OPTIONS | {"iterations": 0})
    close(bridge.sample(times=[1.0], seed=0)[0].mean(0), [110, 0], 1.5)
    close(bridge.predict(times=[1.0], seed=0).sum(-1).mean() / inner.sum(axis=1).mean(), 1, 0.1)


def test_a_sparse_layer_is_read_with_library_sizes(cells, tmp_path, capsys):
    table = cells[0].copy()
    table.iloc[3, :-1] = 0
    counts = scipy.sparse.csr_matrix(table.iloc[:, :-1].to_numpy())
    adata = anndata.AnnData(counts.log1p(), table[["time"]].rename(str), layers={"counts": counts})
    with pytest.warns(UserWarning, match="read from 'counts'.*Dropped 1 rows with no positive"):
        model = isb.BridgeModel.from_anndata(adata, likelihood="counts", columns=range(20))
    (seen,) = model.observations
    assert (model.event_shape, seen.values.shape) == ((5,), (449, 20))
    close(seen.covariates["exposure"][:3], table.iloc[:3, :-1].sum(axis=1).to_numpy(), 0)
    with pytest.raises(ValueError, match="is not a count"):
        isb.BridgeModel.from_anndata(adata, basis="X", likelihood="counts")
    adata.write_h5ad(tmp_path / "cells.h5ad")
    assert main(["fit", str(tmp_path / "cells.h5ad"), "--likelihood", "counts:3", "--dry-run"]) == 0
    assert "449 rows" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": "count"}, "`likelihood` must be 'counts'"),
        ({"likelihood": "counts", "state_dim": 31}, "more than the 30 genes"),
        ({"likelihood": "counts", "ends": "given"}, "`ends` must be 'free'"),
        ({"state_dim": 2}, "`state_dim` needs"),
        ({"ends": "free", "to_state": np.log1p}, "`to_state`"),
    ],
)
def test_options_that_contradict_are_refused(cells, options, message):
    with pytest.raises(ValueError, match=message):
        isb.BridgeModel.from_table(cells[0], **options)
