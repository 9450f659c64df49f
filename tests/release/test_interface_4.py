"""A program written against the fourth release: every name, argument and flag that it added."""

import math

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pytest

import pyro_isb as isb
from pyro_isb import plot
from pyro_isb.cli import main
from tests.release.version3 import make as third
from tests.release.version4 import make
from tests.support import QUICK, close, small_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def cells():
    random = np.random.default_rng(0)
    day, dose = np.repeat([0, 1], 120), np.tile([1, 10], 120)
    x = random.normal(size=(240, 2))
    genes = pd.DataFrame({"lean": x[:, 0], "idle": random.normal(size=240)}).rename(str)
    obs = pd.DataFrame({"day": day, "dose": dose, "type": np.where(x[:, 0] > 0, "high", "low")})
    obsm = {"X_pca": x + day[:, None], "X_umap": x[:, ::-1].copy()}
    return anndata.AnnData(genes, obs.rename(str), obsm=obsm, layers={"again": genes.to_numpy()})


def test_genes_and_their_plots(cells):
    bridge = isb.fit(isb.BridgeModel.from_anndata(cells, time="day", num_steps=6), **QUICK)
    options = {"label": "type", "layer": "again", "memory": math.inf, "seed": 0}
    drivers = bridge.drivers(data=cells, among=["high", "low"], **options)
    assert list(drivers) == ["fate", "gene", "correlation", "low", "high"]
    assert drivers.gene[drivers.fate == "high"].tolist() == ["lean", "idle"]
    trends = bridge.trends(data=cells, genes="lean", times=[0, 0.5], **options)
    assert list(trends) == ["fate", "gene", "time", "mean", "low", "high"]
    assert len(plot.drivers(table=drivers, most=2, axes=None)) == 2
    assert len(plot.trends(table=trends, kind="lines", axes=None)) == 1
    ax = plt.subplots()[1]
    assert plot.streams(bridge=bridge, adata=cells, basis="umap", label="type", ax=ax) is ax
    bridge.annotate(annotated := cells.copy())
    assert annotated.obsm["velocity_umap"].shape == (240, 2)


def test_the_genes_of_an_experiment(cells):
    experiment = isb.Experiment.from_anndata(cells, time="day", condition="dose", num_steps=4)
    arms = isb.fit(experiment, **QUICK)
    assert set(arms.drivers(data=cells, label="type", among=None, layer=None).condition) == {1, 10}
    trends = arms.trends(data=cells, genes=["lean"], label="type", times=[1], layer=None)
    assert len(trends) == 4


def test_every_method_that_draws_paths_takes_a_memory():
    bridge, memory = isb.load(make.FOLDER / "memory.safetensors"), {"memory": 0.5}
    reading = isb.Observations([1.0], [[1.0, 1.0]])
    assert bridge.population(5, times=[1], **memory).shape == (1, 5, 2)
    assert "x_12" in pyro.poutine.trace(bridge.process("forward", **memory)).get_trace()
    assert bridge.as_model(reading, **memory)().shape == (13, 2)
    assert bridge.filter(reading, num_particles=20, **memory).smooth(3).shape == (13, 3, 2)


def test_residuals_and_an_individual_at_any_times():
    series = isb.load(make.FOLDER / "series.safetensors", dynamics=third.decay)
    assert len(plot.residuals(bridge=series, name=None, axes=None)) >= 1
    walkers = isb.load(third.FOLDER / "effects.safetensors", dynamics=third.walkers)
    assert walkers.paths_of("a", 5, times=[0.7, 2.2]).shape == (2, 5, 1)


def test_the_recipe_the_time_limit_and_the_circles():
    bridge = isb.fit(small_model(diffusion=1.0), recipe="paper", max_seconds=600.0, **QUICK)
    assert (bridge.settings["loss"], bridge.settings["max_seconds"]) == ("paper", 600.0)
    close(isb.datasets.two_circles(radii=(8, 8)).terminal.norm(dim=1).mean(), 8, 0.2)


def test_the_commands_new_flags(tmp_path, capsys):
    make.cells().to_csv(path := tmp_path / "cells.csv", index=False)
    flags = "--time day --label type --clone clone --recipe paper --max-seconds 60"
    assert main(["fit", str(path), *flags.split(), "--no-compensation", "--dry-run"]) == 0
    assert "clones" in capsys.readouterr().out
