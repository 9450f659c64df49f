"""A program written against the first release: every documented name, argument and flag."""

import warnings

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import pyro_isb as isb
from pyro_isb import datasets, plot
from pyro_isb.cli import main
from pyro_isb.errors import (
    ConvergenceWarning,
    DivergenceError,
    FilterError,
    FormatError,
    LikelihoodError,
    TooLargeError,
    WeightCollapseWarning,
)
from pyro_isb.likelihoods import Gaussian, NegativeBinomial, Poisson, StudentT
from pyro_isb.metrics import sinkhorn_divergence, wasserstein
from pyro_isb.nn import MLP, UNet
from pyro_isb.pooling import NearestKernel, NearestSum, Pooling, Population, Product
from pyro_isb.schedules import Bilinear, Constant, Exponential
from tests.release.version1.make import FOLDER
from tests.support import QUICK, OwnNetwork, close, clouds, small_model

FIT_OPTIONS = {
    "seed": 1,
    "iterations": 2,
    "progress": False,
    "warm_start": True,
    "initial_drift": None,
    "smooth_mean": False,
    "network": MLP(event_shape=[2], width=8, depth=2),
    "schedule": Bilinear(high=2.0, low=1.0, turn=2),
    "resampler": isb.SystematicResampler(),
    "num_particles": 50,
    "steps": 4,
    "warm_start_steps": 6,
    "batch_size": 32,
    "learning_rate": 0.01,
    "refresh_every": 3,
    "loss": "paper",
    "min_ess": 0.1,
    "held_back": 0.2,
    "keep": "last",
    "patience": 3,
    "learn_likelihood": True,
    "cache_megabytes": 10,
}


def test_the_model_and_its_observations():
    seen = isb.Observations(
        times=[1.0],
        values=[[1.0, 2.0]],
        likelihood=Poisson(rate=2.0, mask=[True, True]),
        pooling=Product(),
        covariates={"exposure": [3.0]},
        name="counts",
        latent_draws=2,
    )
    model = isb.BridgeModel(
        initial=clouds()[0],
        terminal=clouds()[1],
        observations=[seen],
        time_span=(0, 2),
        diffusion=0.3,
        reference_drift=lambda x, t: -x,
        num_steps=4,
        state_names=["a", "b"],
        time_name="day",
        time_origin="2024-01-01",
        device="cpu",
    ).to(device="cpu")
    assert (model.times.tolist(), model.event_shape) == ([0, 0.5, 1, 1.5, 2], (2,))
    assert (model.grid.num_steps, model.time_origin) == (4, "2024-01-01")
    sites = pyro.poutine.trace(model).get_trace(predict=True).nodes
    assert sites["x_4"]["value"].shape == (2,)
    assert not sites["y_counts_2"]["is_observed"]
    smc = pyro.infer.SMCFilter(model, model.guide, num_particles=50, max_plate_nesting=1)
    smc.init()
    smc.step()
    assert smc.get_empirical()["x"].mean.numel() == 2


def test_fit_takes_every_option_and_reports_it(tmp_path):
    model = small_model(Gaussian(scale=0.3, learn=True))
    bridge = isb.fit(
        model=model, checkpoint=tmp_path / "c", resume=True, device="cpu", **FIT_OPTIONS
    )
    chosen = {"diffusion", "observation_noise", "epsilon", "spread"}
    assert bridge.settings.keys() >= (FIT_OPTIONS.keys() - {"progress"}) | chosen
    for name, value in FIT_OPTIONS.items():
        assert name == "progress" or callable(value) or bridge.settings[name] == value
    history = bridge.history
    assert [(item.iteration, item.direction) for item in history][:2] == [
        (1, "forward"),
        (1, "backward"),
    ]
    for item in history:
        assert len(item.ess) == len(item.sinkhorn_error) == len(item.sinkhorn_steps) == 2
        assert min(item.seconds, item.noise_factor, *item.loss) > 0
    assert np.shape(history.ess(direction="backward")) == (2, 2)
    assert (history.observation_times, list(history.scores)) == ([1, 2], [0, 1, 2])
    assert (history.best_iteration, history.stopped) == (2, "all iterations were run")
    for start in ("zero", "reference", bridge):
        assert isb.fit(model, initial_drift=start, **QUICK).settings["warm_start"] is False


def test_the_bridge(bridge, tmp_path):
    assert isinstance(bridge, isb.Bridge)
    paths = bridge.sample(
        num_samples=3, times=[1.0], start=[[2.0, 1.5]], start_time=2.0, direction="backward", seed=0
    )
    assert paths.shape == (1, 3, 2)
    assert bridge.drift(x=paths, t=1.0, direction="backward").shape == (1, 3, 2)
    assert torch.equal(bridge.times, bridge.model.times)
    assert bridge.state_names == ("east", "north")
    assert bridge().shape == (31, 2)

    seen = isb.Observations([1.0, 2.0], [[1.0, 1.5], [2.0, 1.5]], likelihood=Gaussian(0.3))
    assert len(bridge.filter(observations=seen, seed=0, num_particles=40).ess) == 2
    prior = bridge.as_model(observations=seen, initial=[[0.25, 0.0]])
    close(prior()[0], [0.25, 0], 0)
    backward = isb.ParticleFilter(bridge.as_model(), direction="backward").run(0)
    close(backward.particles[10].mean(0), [1, 1.5], 0.1)

    summary = bridge.summary(num_samples=100, seed=1)
    assert list(summary.table.columns[:3]) == ["time", "data", "rows"]
    assert {"ess", "pareto_k", "log_density", "divergence", "floor"} <= set(summary.table.columns)
    assert len(summary.warnings) == len(summary.causes)
    assert isinstance(summary.notes, list)
    assert bridge.to_arviz(times=[1.0], num_samples=8, seed=1).posterior["x"].shape == (4, 2, 1, 2)
    ranking = isb.compare(
        bridges={"a": bridge}, held_out=seen, groups=[0, 1], num_samples=9, seed=1
    )
    assert list(ranking.columns) == ["elpd", "se", "difference", "difference_se"]

    bridge.save(path=tmp_path / "b")
    code = {"network": None, "likelihood": None, "reference_drift": None}
    assert isb.load(path=tmp_path / "b", device="cpu", **code).settings == bridge.settings


def test_the_filter_and_the_resamplers():
    resampler = isb.OTResampler(
        epsilon=0.05,
        tolerance=0.01,
        max_steps=900,
        correct_shrinkage=False,
        average_up_to=4,
        block_size=64,
    )
    result = isb.ParticleFilter(
        model=small_model(Gaussian(1.0), reference_drift=lambda x, t: 0 * x),
        num_particles=40,
        resampler=resampler,
        direction="backward",
        proposal="guided",
        ess_threshold=0.9,
        noise_factor=2.0,
        min_ess=0.1,
        keep=20,
    ).run(seed=0)
    assert isinstance(result, isb.FilterResult)
    assert (result.times.shape, result.particles.shape) == ((31,), (31, 20, 2))
    assert (result.observation_times.tolist(), result.ess.shape) == ([1, 2], (2,))
    assert result.log_evidence < 0
    assert result.model.time_span == (0, 3)
    assert result.smooth(num_samples=5, seed=0).shape == (31, 5, 2)
    assert result.to_arviz(num_samples=8, seed=0).posterior["x"].shape == (4, 2, 31, 2)

    x, log_weights = torch.randn(30, 2), torch.randn(30)
    for method in (resampler, isb.SystematicResampler()):
        assert method(particles=x, log_weights=log_weights).shape == (30, 2)
    close(resampler.plan(particles=x, log_weights=log_weights).sum(1), 1 / 30, 1e-6)
    assert resampler.cost(particles=x).shape == (30, 30)


def test_likelihoods_pooling_rules_and_schedules():
    shared = {"mask": [True, False], "learn": True}
    for likelihood in (
        Gaussian(scale=0.5, transform=torch.eye(2), **shared),
        StudentT(df=3, scale=0.5, transform=torch.tanh, **shared),
        NegativeBinomial(rate=2.0, concentration=3.0, **shared),
    ):
        assert likelihood(torch.zeros(2)).shape == (2,)
        assert len(list(likelihood.parameters())) == 1

    class Flat(Pooling):
        def pool(self, blocks, log_prior):
            return torch.zeros_like(log_prior), log_prior.new_zeros(())

    for rule in (Population(), Product(), NearestKernel(h=2), NearestSum(h=2), Flat()):
        assert rule(torch.zeros(4, 3)).shape == (4,)
    bridge = isb.fit(small_model(pooling=Flat()), schedule=lambda iteration: 2.0, **QUICK)
    close(bridge.history.ess(), 64, 0.01)
    assert Constant(factor=2.0)(1) == Exponential(start=2.0, rate=1.5)(1) == 2


def test_metrics_networks_and_errors():
    x = torch.randn(20, 2)
    close(wasserstein(x=x, y=x + 1, p=1), 2**0.5, 1e-5)
    close(sinkhorn_divergence(x=x, y=x + 1, blur=0.05), 1, 0.05)
    network = UNet(event_shape=[8, 8], width=2)
    assert network(torch.zeros(3, 8, 8), torch.zeros(3)).shape == (3, 2, 8, 8)
    assert isb.fit(small_model(), network=OwnNetwork(), **QUICK).settings["network"] == "OwnNetwork"
    for kind in (LikelihoodError, FilterError, FormatError, TooLargeError):
        assert issubclass(kind, ValueError)
    assert issubclass(TooLargeError, MemoryError)
    assert issubclass(DivergenceError, RuntimeError)
    assert issubclass(ConvergenceWarning, RuntimeWarning)
    assert issubclass(WeightCollapseWarning, RuntimeWarning)


def test_plots(bridge):
    ax, axes = plt.subplots()[1], plt.subplots(1, 2)[1]
    shared = {"num_samples": 20, "seed": 1}
    assert plot.paths(bridge=bridge, dims=["east", 1], ax=ax, **shared) is ax
    assert plot.ess(bridge=bridge, ax=ax) is ax
    assert plot.drift(bridge=bridge, time=1.0, dims="north", seed=1, ax=ax) is ax
    assert len(plot.marginals(bridge=bridge, times=[1, 2], dims=0, axes=axes, **shared)) == 2
    assert len(plot.predictive_check(bridge=bridge, dim=1, name="obs", axes=axes, **shared)) == 2
    assert (
        plot.images(bridge=isb.load(FOLDER / "images.safetensors"), times=[1], ax=ax, **shared)
        is ax
    )
    assert plot.animate(bridge=bridge, dims=None, frames=2, ax=ax, **shared).to_jshtml()


@pytest.mark.parametrize(
    "name", ["shifted_gaussians", "two_circles", "two_moons", "s_curve", "benes", "flyway"]
)
def test_generated_datasets(name):
    make = getattr(datasets, name)
    assert make(observed=False, num_steps=7).grid.num_steps == 7
    assert make(likelihood=StudentT(3, 1.0), pooling=Product()).observations[0].pooling == Product()


def test_true_values_of_datasets():
    x = datasets.benes_samples(time=6.0, num_samples=5, seed=1)
    assert datasets.benes_log_density(x=x, time=6.0).shape == (5, 1)


@pytest.mark.usefixtures("data_folder")
def test_downloaded_datasets():
    assert len(datasets.embryoid_body(leave_out=2, pooling=Population()).all_snapshots) == 2
    assert len(datasets.embryoid_body_snapshots()) == 5


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = (3 * clouds(25).flatten(0, 1)).abs().round().numpy()
    stages = np.repeat(["early", "middle", "later", "last"], 25)
    frame = pd.DataFrame({"stage": stages, "a": counts[:, 0], "b": counts[:, 1]})
    frame.assign(date=np.repeat([f"0{k}/02/2024" for k in range(1, 5)], 25)).to_csv("table.csv")
    obs = pd.DataFrame({"time": np.repeat(np.arange(4.0), 25)}, index=map(str, range(100)))
    anndata.AnnData(counts, obs, obsm={"X_own": counts}).write_h5ad("cells.h5ad")
    (tmp_path / "mine.py").write_text(
        "import pyro_isb\nwide = pyro_isb.likelihoods.Gaussian(9.0)\n"
    )


@pytest.mark.usefixtures("files")
def test_the_readers():
    shared = {"bins": 0, "dayfirst": True, "pooling": Population(), "diffusion": 2.0}
    with warnings.catch_warnings(action="ignore"):
        table = isb.BridgeModel.from_table(
            table="table.csv",
            time="stage",
            columns=["b"],
            time_values={"early": 0, "middle": 1, "later": 2, "last": 5},
            decimal=".",
            encoding="utf-8",
            likelihood=Poisson(),
            to_state=np.log1p,
            **shared,
        )
        cells = isb.BridgeModel.from_anndata(
            adata="cells.h5ad", time="time", basis="X_own", columns=[1], time_values=None, **shared
        )
    assert (table.time_span, table.state_names, cells.state_names) == ((0, 5), ("b",), ("own2",))
    close(table.initial, cells.initial.log1p(), 1e-6)


@pytest.mark.usefixtures("files")
@pytest.mark.parametrize(
    "flags",
    [
        "cells.h5ad --basis X_own --bins 3",
        "table.csv --time date --monthfirst --decimal . --encoding utf-8 --columns a b",
        "table.csv --time stage --time-values early=0 middle=1 later=2 last=5",
        *(
            f"table.csv --time date --dayfirst --likelihood {name}"
            for name in ("gaussian", "gaussian:0.5", "student-t", "student-t:0.5", "mine.py:wide")
        ),
        *(
            f"cells.h5ad --basis X --likelihood {name}"
            for name in ("poisson", "negative-binomial", "negative-binomial:5")
        ),
    ],
)
def test_the_commands_flags_for_reading(flags, capsys):
    assert main(["fit", *flags.split(), "--dry-run"]) == 0
    assert "100 rows" in capsys.readouterr().out


@pytest.mark.usefixtures("files")
def test_the_commands_flags_for_fitting_and_sampling(tmp_path):
    fit = "fit table.csv --time date --dayfirst --out run --seed 1 --diffusion 1.5 --iterations 1"
    fit += " --particles 40 --num-steps 9 --quiet"
    assert main([*fit.split(), "--overwrite"]) == main([*fit.split(), "--resume"]) == 0
    figures = {"paths", "marginals", "drift", "ess", "predictive_check"}
    names = {"bridge.safetensors", "summary.txt", "arviz.nc", "checkpoint.safetensors"}
    assert {p.name for p in (tmp_path / "run").iterdir()} >= names | {f"{n}.png" for n in figures}
    settings = isb.load("run/bridge.safetensors").settings
    assert (settings["seed"], settings["diffusion"], settings["num_particles"]) == (1, 1.5, 40)
    sample = "sample run/bridge.safetensors --times 2024-02-02 2.5 --seed 1 --out p.csv --overwrite"
    for flag in ("-n", "--num-samples"):
        assert main([*sample.split(), flag, "3"]) == 0
        paths = pd.read_csv("p.csv")
        assert paths[["path", "time", "a", "b"]].shape == (6, 4)
        assert paths.time.tolist() == [1, 2.5] * 3
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
