"""A program written against the second release: every name, argument and flag that it added."""

import warnings

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import pyro_isb as isb
from pyro_isb import plot
from pyro_isb.cli import main
from pyro_isb.likelihoods import Counts
from tests.release.version2 import make
from tests.support import QUICK, close


@pytest.fixture
def cells():
    model = make.BRIDGES["learned_growth"]()
    x = torch.cat([model.initial, model.observations[0].values, model.terminal]).numpy()
    obs = {"time": np.repeat([0.0, 1.0, 2.0], 80), "type": np.where(x[:, 0] > 0, "right", "left")}
    return anndata.AnnData(obs=pd.DataFrame(obs).rename(str), obsm={"X_pca": x})


def test_dynamics_and_forecasts(tmp_path):
    parts = isb.Dynamics(drift=torch.add, diffusion=0.5, growth=torch.mul)
    assert (parts.drift, parts.diffusion, parts.growth) == (torch.add, 0.5, torch.mul)
    assert isb.Dynamics(torch.add, 0.5, torch.mul).growth is torch.mul
    bridge = isb.fit(make.BRIDGES["declared"](), **QUICK | {"dynamics_steps": 40})
    assert {name: draws.shape for name, draws in bridge.posterior.items()} == dict.fromkeys(
        ("rate", "noise", "half_life"), (1000,)
    )
    assert (bridge.settings["dynamics"], bridge.settings["dynamics_steps"]) == ("relaxation", 40)
    assert bridge.settings["unexplained"] == {}
    assert bridge.history[0].power == 1
    future = bridge.forecast(num_samples=3, times=[1, 5], start=[[2.0]], start_time=1, seed=0)
    assert future.shape == (2, 3, 1)
    close(future[0], 2, 0)
    summary = bridge.summary(num_samples=100)
    assert "alone" in summary.table
    assert summary.advice.keys() == summary.causes.keys()
    axes = plt.subplots(1, 1, squeeze=False)[1][0]
    assert len(plot.forecast(bridge=bridge, until=4, dims=0, num_samples=20, seed=1, axes=axes))
    bridge.save(tmp_path / "b")
    loaded = isb.load(tmp_path / "b", dynamics=make.relaxation, growth=None)
    assert torch.equal(loaded.forecast(2, times=[4], seed=0), bridge.forecast(2, times=[4], seed=0))
    assert bridge.process().kernel.diffusion(1.0).shape == (1,)


@pytest.mark.parametrize("name", ["brownian", "linear", "neural"])
def test_the_ready_families(name):
    clouds = [(1 + t) ** 0.5 * torch.randn(200, 1) for t in range(4)]
    bridge = isb.fit(make._snapshots(clouds, dynamics=name), **QUICK | {"dynamics_steps": 400})
    own = {"matrix", "offset", "central_velocity"} if name == "linear" else set()
    assert (bridge.settings["dynamics"], bridge.posterior.keys()) == (name, {"diffusion", *own})


def test_growth_and_fates(cells):
    with warnings.catch_warnings(action="ignore"):
        model = isb.BridgeModel.from_anndata(cells, growth="learn", sizes="rows", num_steps=8)
    bridge = isb.fit(model, growth_penalty=0.5, **QUICK)
    assert bridge.settings["growth_penalty"] == 0.5
    paths, weights = bridge.sample(5, times=[1, 2], weights=True, seed=0)
    assert (paths.shape, weights.shape) == ((2, 5, 1), (2, 5))
    clouds = bridge.population(num_samples=5, times=[1], direction="backward", seed=0)
    assert bridge.growth(x=clouds, t=1.0).shape == (1, 5)
    known = {"states": [[-2.0], [2.0]], "labels": ["left", "right"]}
    fates = bridge.fates(start=[[2.0]], start_time=0, time=2, num_samples=9, seed=0, **known)
    assert fates.shape == (1, 2)
    table = bridge.transitions(data=cells, label="type", start_time=0, end_time=2, of="ancestors")
    close(table.sum().to_numpy(), 1, 1e-5)
    bridge.annotate(adata=cells, label="type")
    assert {"growth_rate", "fate", "fate_left"} <= set(cells.obs)
    assert {"velocity_pca", "fate_probabilities"} <= set(cells.obsm)
    assert list(bridge.couplings(adata=cells)) == [(0, 1), (1, 2)]
    ax = plt.subplots()[1]
    assert plot.flows(table=table, ax=ax) is ax
    cells.obsm["X_map"] = np.tile(cells.obsm["X_pca"], 2)
    assert len(plot.fates(adata=cells, basis="X_map", axes=None)) == 3


def test_a_known_rate_of_growth(tmp_path):
    def rate(x, t):
        return x[:, 0] / 4

    isb.fit(make._two_types(growth=rate), **QUICK).save(tmp_path / "b")
    close(isb.load(tmp_path / "b", growth=rate).growth([[2.0]], 1.0), 0.5, 1e-6)


def test_tracks_and_places():
    seen = isb.Observations([0, 1], [[0.0], [1.0]], individuals=["a", "a"])
    assert len(isb.BridgeModel(isb.Free(1), isb.Free(1), seen).tracks) == 1
    bridge, ax = isb.load(make.FOLDER / "tracks.safetensors"), plt.subplots()[1]
    assert bridge.paths_of(individual="a", num_samples=3, seed=0).shape == (13, 3, 2)
    assert plot.tracks(bridge, individuals=["a"], dims=None, num_samples=2, seed=0, ax=ax) is ax
    turns = bridge.unwrapped().sample(9, seed=0) - bridge.sample(9, seed=0)
    assert set((turns / 360).round().unique().abs().tolist()) == {0, 1}


def test_counts_and_free_ends():
    given = {"loadings": torch.ones(3, 1), "offsets": 1.0, "concentration": 2.0, "learn": False}
    assert Counts(num_genes=3, state_dim=1, mask=None, **given)(torch.zeros(1)).shape == (3,)
    bridge = isb.load(make.FOLDER / "counts.safetensors")
    assert bridge.model.initial.points.shape[1:] == (1,)
    drawn = bridge.predict(num_samples=5, times=[1], seed=0, name="obs", covariates=None)
    assert bridge.states_of(observations=isb.Observations([1] * 5, drawn[0])).shape == (5, 1)


def test_the_readers_new_arguments():
    table = pd.DataFrame({"t": ["2024|01|01", "2024|01|03"] * 2, "depth": 2.0, "who": list("aabb")})
    table = table.assign(lon=[1, 2, 3, 4], lat=[5, 6, 7, 9])
    options = {"time_format": "%Y|%m|%d", "sheet": None, "places": False, "individual": "who"}
    hidden = {"ends": "free", "state_dim": 2, "exposure": "depth"}
    with warnings.catch_warnings(action="ignore"):
        model = isb.BridgeModel.from_table(
            table, time="t", likelihood=isb.likelihoods.Poisson(), **options, **hidden
        )
    assert (model.time_span, model.event_shape, len(model.tracks)) == ((0, 2), (2,), 1)
    assert list(model.observations[0].covariates) == ["exposure"]


@pytest.mark.parametrize(
    "flags",
    [
        "--dynamics linear --growth learn --sizes rows --label type",
        "--dynamics mine.py:relaxation --growth mine.py:rate --sizes 0=1 2=3",
        "--likelihood counts:1 --individual none --flat",
        "--time day --clock hour --time-format %Y-%m-%d|%H:%M",
    ],
)
def test_the_commands_new_flags(flags, cells, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = cells.obs.assign(a=np.abs(4 * cells.obsm["X_pca"]).round(), hour="06:00")
    table.assign(day=[f"2024-01-0{t + 1:.0f}" for t in table.time]).to_csv("t.csv", index=False)
    (tmp_path / "mine.py").write_text(
        "from tests.release.version2.make import relaxation\nrate = lambda x, t: x[:, 0]\n"
    )
    flags = [word.replace("|", " ") for word in flags.split()]
    assert main(["fit", "t.csv", "--columns", "a", *flags, "--dry-run"]) == 0
    assert "240 rows" in capsys.readouterr().out


def test_the_command_forecasts(capsys):
    path = str(make.FOLDER / "linear.safetensors")
    assert main(["sample", path, "-n", "1", "--forecast", "4", "--dynamics", "linear"]) == 0
    assert capsys.readouterr().out.split()[1].split(",")[:2] == ["0", "4.0"]
