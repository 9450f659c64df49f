"""A program written against the third release: every name, argument and flag that it added."""

import math
import warnings
from importlib import import_module

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_isb as isb
from pyro_isb import plot
from pyro_isb.cli import main
from pyro_isb.diagnostics.summary import Summary
from pyro_isb.history import HalfIteration, History
from tests.release.version3 import make
from tests.support import QUICK, close

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def load(name):
    return isb.load(make.FOLDER / f"{name}.safetensors", dynamics=make.PROGRAMS.get(name))


@pytest.fixture(scope="module")
def cells():
    day, dose = np.repeat([0, 1], 120), np.tile([1, 10], 120)
    x = np.random.default_rng(0).normal(5 + day * np.log10(dose), 0.25)[:, None]
    obs = {"day": day, "dose": dose, "dish": np.arange(240) // 2 % 2}
    obs["type"] = np.where(x[:, 0] > 5.5, "high", "low")
    return anndata.AnnData(obs=pd.DataFrame(obs).rename(str), obsm={"X_pca": x})


def test_constants_starts_breaks_and_limits():
    def dynamics():
        level = isb.constant(name="level", prior=dist.Normal(0.0, 1.0))
        start = torch.stack([level, level])
        return isb.Dynamics(None, 0.1, None, initial=start, breaks=[0.5], correlation=torch.eye(2))

    assay = isb.likelihoods.Gaussian(dist.LogNormal(-2.0, 0.1), lower=-5.0, upper=5.0)
    seen = isb.Observations(
        [0, 1], torch.ones(2, 2), likelihood=assay, pooling=isb.pooling.Product()
    )
    model = isb.BridgeModel(isb.Free(2), isb.Free(2), seen, dynamics=dynamics, num_steps=4)
    bridge = isb.fit(model, posterior="laplace", **QUICK)
    assert bridge.posterior.keys() == {"level", "scale"}
    assert bridge.settings["posterior"] == "laplace"
    assert math.isfinite(bridge.log_evidence)
    assert (type(bridge.history), type(bridge.history[0])) == (History, HalfIteration)
    assert isinstance(bridge.summary(num_samples=100), Summary)
    assert isb.likelihoods.StudentT(4.0, 9.0, lower=0.0, upper=1.0)(torch.zeros(50)).max() == 1


def test_effects_and_individuals():
    bridge = load("effects")
    assert (bridge.individuals, bridge.effects["speed"].shape) == (list("abcd"), (1000, 4))
    with isb.each_individual():
        assert pyro.sample("speed", dist.Normal(0.0, 1.0)).shape == ()


def test_memory_supports_and_transforms(tmp_path):
    def noise(x, t):
        return x.sqrt() / 4

    ends = 1 + torch.rand(2, 40, 1)
    options = {"support": dist.constraints.positive, "diffusion": noise, "num_steps": 4}
    isb.fit(isb.BridgeModel(*ends, memory=0.5, **options), **QUICK).save(tmp_path / "b")
    bridge = isb.load(tmp_path / "b", diffusion=noise)
    close(bridge.posterior["memory"], 0.5, 0)
    for memory in (0.1, math.inf, dist.LogNormal(0.0, 1.0), torch.ones(7)):
        assert bridge.sample(7, memory=memory, seed=0).min() > 0
    known = {"states": [[1.0], [2.0]], "labels": ["low", "high"]}
    assert bridge.fates([[1.5]], 0.0, memory=0.1, num_samples=9, **known).shape == (1, 2)
    assert load("transform").sample(seed=0).min() > 0
    close(isb.metrics.energy_distance(x=ends[0], y=ends[0] + 9), 17.4, 0.5)


def test_experiments(cells, tmp_path):
    design = {"condition": "dose", "replicate": "dish", "shared_start": True, "num_steps": 4}
    experiment = isb.Experiment.from_anndata(adata=cells, time="day", basis="X_pca", **design)
    table = cells.obs.assign(a=cells.obsm["X_pca"])
    assert list(isb.Experiment.from_table(table, time="day", columns=["a"], **design)) == [1, 10]
    assert list(isb.Experiment(arms=dict(experiment))) == [1, 10]

    arms = isb.fit(experiment, **QUICK)
    assert isinstance(arms, isb.Bridges)
    assert (list(arms), arms.dynamics, list(arms.posterior)) == ([1, 10], None, ["memory"])
    assert arms.at(value=3).sample(5, times=[1]).shape == (1, 5, 1)
    assert arms.snapshots_at(value=3, times=[1]).shape == (1, 1000, 1)
    options = {"start_time": 0, "end_time": 1, "of": "descendants", "memory": 1.0, "seed": 0}
    contrast = arms.contrast(data=cells, a=10, b=1, label="type", **options)
    assert {"from", "to", "a", "b", "difference", "low", "high", "replicates"} == set(contrast)
    intervals = arms[1].transitions(cells, label="type", intervals=True, memory=1.0)
    assert list(intervals) == ["from", "to", "share", "low", "high", "cells"]
    arms.annotate(adata=(annotated := cells.copy()), label="type")
    assert "fate_high" in annotated.obs
    assert set(arms.summary(num_samples=100).table.condition) == {"1", "10"}
    assert arms.to_arviz(num_samples=8).posterior.x.dims[0] == "condition"
    arms.save(path=tmp_path / "arms")
    assert list(isb.load(tmp_path / "arms")) == [1, 10]

    ax = plt.subplots()[1]
    assert len(plot.arms(bridges=arms, dim=0, num_samples=50, seed=0, axes=None)) == 2
    assert plot.dose_response(bridges=arms, time=1, dim=0, ax=ax) is ax
    assert plot.contrast(table=contrast, most=3, ax=ax) is ax


def test_the_commands_new_flags(cells, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    sheet = []
    for (day, dose, dish), rows in cells.obs.groupby(["day", "dose", "dish"]):
        name = f"{day}_{dose}_{dish}.csv"
        pd.DataFrame({"a": cells[rows.index].obsm["X_pca"][:, 0]}).to_csv(name, index=False)
        sheet.append({"file": name, "time": day, "dose": dose, "dish": dish})
    pd.DataFrame(sheet).to_csv("sheet.csv", index=False)
    flags = "--files file --condition dose --replicate dish --shared-start --transform log"
    assert main(["fit", "sheet.csv", *flags.split(), "--dry-run"]) == 0
    assert "Arm 10" in capsys.readouterr().out
    with warnings.catch_warnings(action="ignore"):
        assert isb.BridgeModel.from_table("sheet.csv", files="file").state_names == ("a",)

    arms = str(make.FOLDER / "arms.safetensors")
    assert main(["sample", arms, "-n", "1", "--times", "2", "--condition", "drug"]) == 0
    close(float(capsys.readouterr().out.split()[1].split(",")[2]), 6, 1)


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("bridge", "Bridge"),
        ("diagnostics.comparison", "compare"),
        ("experiments.bridges", "Bridges"),
        ("model.dynamics", "Dynamics"),
        ("storage.saving", "load"),
        ("training.fit", "fit"),
    ],
)
def test_the_modules_that_held_public_names_still_give_them(module, name):
    assert getattr(import_module(f"pyro_isb.{module}"), name) is getattr(isb, name)
