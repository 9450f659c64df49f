"""Experiments: arms stay apart, share their constants, and predict doses between them."""

import anndata
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_isb as isb
from tests.support import QUICK, close, normal

pytestmark = pytest.mark.filterwarnings("ignore:Left out|The labels|The arms .* replicates")
SHORT = QUICK | {"iterations": 0, "warm_start_steps": 150}


def genotypes(shares, cells=120):
    """Each replicate of each genotype has its own share of cells that go up."""
    random, parts = np.random.default_rng(0), []
    for name, own in shares.items():
        for replicate, share in enumerate(own):
            up = np.arange(cells) < share * cells
            rows = {
                "x": 6 * up - 3 + random.normal(size=cells) / 2,
                "type": np.where(up, "up", "down"),
            }
            parts.append(pd.DataFrame(rows).assign(day=2, genotype=name, mouse=replicate))
    start = {"x": random.normal(size=300), "type": "stem", "day": 0, "genotype": "untreated"}
    return pd.concat([pd.DataFrame(start), *parts], ignore_index=True)


@pytest.fixture(scope="module")
def mice():
    rows = genotypes({"=wt": (0.1, 0.1, 0.1), "ko/1": (0.6, 0.8, 1.0)})
    options = {"condition": "genotype", "replicate": "mouse", "num_steps": 20}
    return isb.fit(isb.Experiment.from_table(rows, "day", **options), **SHORT), rows


def test_each_arm_has_its_own_fates_and_replicates_widen_their_contrast(mice):
    arms, rows = mice
    assert list(arms) == ["=wt", "ko/1"]
    close(arms["ko/1"].transitions(rows, label="type").loc["stem", "up"], 0.8, 0.06)
    up = arms.contrast(rows, "ko/1", "=wt", label="type").set_index("to").loc["up"]
    close(up.difference, 0.7, 0.07)
    close(up.difference - up.low, 2.92 * 0.2 / 3**0.5, 0.05)  # Student's t for three mice
    assert up.replicates == 3
    with pytest.warns(UserWarning, match="only the sampling of cells"):
        table = arms.contrast(rows, "ko/1", "=wt", label="type", replicate=None)
    assert (table.high - table.low).max() < 0.2
    assert len(isb.plot.contrast(table).get_yticklabels()) == 2


def test_the_results_of_all_arms_go_to_one_file_table_and_anndata(mice, tmp_path):
    mice[0].save(tmp_path / "arms")
    arms, rows = isb.load(tmp_path / "arms"), mice[1]
    assert torch.equal(arms["ko/1"].sample(9, seed=0), mice[0]["ko/1"].sample(9, seed=0))
    assert set(arms.summary(num_samples=200).table.condition) == {"=wt", "ko/1"}
    x = arms.to_arviz(times=[2], num_samples=400).posterior.x
    close(x.sel(condition="=wt").mean().item(), -2.4, 0.4)
    adata = anndata.AnnData(obs=rows.rename(str), obsm={"X_pca": rows[["x"]].rename(str)})
    arms.annotate(adata, label="type")
    close(adata.obs.fate_up[adata.obs.day == 0].mean(), 0.45, 0.06)  # the mean of both arms
    assert (adata.obs.fate == adata.obs.type)[adata.obs.day == 2].all()
    assert len(isb.plot.arms(arms)) == 2
    with pytest.raises(ValueError, match="labels are numbers"):
        arms.at(0.5)


def doses(values, times=(0, 1, 2, 3, 4)):
    """The response is a pulse whose height and width grow with the log of the dose."""
    levels = torch.special.ndtri((torch.arange(200) + 0.5) / 200).numpy()
    return pd.concat(
        pd.DataFrame(
            {"x": np.log(dose) * np.sin(t * np.pi / 4) * (1 + levels / 10) + levels / 2}
        ).assign(time=t, dose=dose)
        for dose in values
        for t in times
    )


def test_doses_between_are_interpolated_and_a_sparse_arm_borrows_its_course():
    rows = pd.concat([doses([1, 100]), doses([10], (0, 4))])
    arms = isb.fit(isb.Experiment.from_table(rows, condition="dose", num_steps=20), **SHORT)
    for dose, bridge in ((10, arms[10]), (30, arms.at(30))):
        middle = bridge.sample(2000, times=[2], seed=0)
        close(middle.mean(), np.log(dose), 0.1)
        close(middle.std(), 0.5 + np.log(dose) / 10, 0.1)
    assert arms.at(10) is arms[10] is arms["10"]
    notes = " ".join(arms.summary(num_samples=200).notes)
    assert "Arm 10: The course at the times 1, 2, 3 is borrowed" in notes
    assert "Left out, each arm" in notes
    with pytest.warns(UserWarning, match="outside the measured range"):
        close(arms.snapshots_at(0, times=[2]).mean(), 0, 0.05)
    assert isb.plot.dose_response(arms, 2).get_xscale() == "log"


def uptake(dose):
    top, half = (pyro.sample(name, dist.LogNormal(0.0, 1.0)) for name in ("top", "half"))
    start = dist.Normal(0.0, 0.3)
    return isb.Dynamics(lambda x, t: top * dose / (half + dose), diffusion=0.3, initial=start)


def test_a_saturating_response_has_one_posterior_and_predicts_a_third_dose(tmp_path):
    t, dose = torch.tensor([1.0, 2.0]).repeat_interleave(40).repeat(2), torch.tensor([0.5, 4.0])
    dose, deviation = dose.repeat_interleave(80), (0.09 + 0.09 * t + 0.09).sqrt()
    y = 2 * dose / (1 + dose) * t + deviation * torch.randn(160)
    options = {"time_span": (0, 2), "dynamics": uptake, "num_steps": 10}
    models = {
        value: isb.BridgeModel(
            isb.Free(1),
            isb.Free(1),
            isb.Observations(
                t[dose == value], y[dose == value], likelihood=isb.likelihoods.Gaussian(0.3)
            ),
            **options,
        )
        for value in (0.5, 4.0)
    }
    with pytest.raises(ValueError, match="only an Experiment"):
        isb.fit(models[0.5])
    isb.fit(isb.Experiment(models), **SHORT | {"dynamics_steps": 400}).save(tmp_path / "arms")
    arms = isb.load(tmp_path / "arms", dynamics=uptake)
    logs = torch.cartesian_prod(torch.linspace(0.4, 1, 121), torch.linspace(-0.8, 0.8, 121))
    means = logs[:, :1].exp() * dose / (logs[:, 1:].exp() + dose) * t
    weights = (dist.Normal(means, deviation).log_prob(y).sum(1) - logs.square().sum(1) / 2).softmax(
        0
    )
    widths = (weights @ (logs - weights @ logs) ** 2).sqrt()
    draws = torch.stack([arms.posterior["top"], arms.posterior["half"]], 1).log()
    close((draws.mean(0) - weights @ logs) / widths, 0, 0.3)
    close(draws.std(0) / widths, 1, 0.2)
    close(arms.at(1.5).sample(times=[2], seed=0).mean(), 2.4, 0.15)
    close(arms.at(1.5).forecast(times=[4], seed=0).mean(), 4.8, 0.3)
    assert arms.to_arviz(times=[2]).posterior.top.dims == ("chain", "draw")
    with pytest.raises(ValueError, match="pass `dynamics` to load"):
        isb.load(tmp_path / "arms").at(1.5)


def test_a_checkpoint_goes_on_from_the_arm_at_which_it_stopped(tmp_path):
    experiment = isb.Experiment.from_table(doses([1, 2, 3], (0, 1)), condition="dose", num_steps=5)
    options = QUICK | {"checkpoint": tmp_path / "run", "resume": True, "seed": None}
    whole = isb.fit(experiment, **options)
    finished = (tmp_path / "run.0").stat().st_mtime_ns
    (tmp_path / "run.2").unlink()
    resumed = isb.fit(experiment, **options)
    assert all(torch.equal(resumed[k].sample(5, seed=0), whole[k].sample(5, seed=0)) for k in whole)
    assert (tmp_path / "run.0").stat().st_mtime_ns == finished
    with pytest.raises(ValueError, match="has the arms"):
        isb.fit(isb.Experiment({1: experiment[1]}), **options)


def test_counts_have_one_decoder_in_all_arms():
    counts = torch.poisson((torch.randn(120, 1) * torch.randn(6) / 2 + 1).exp())
    rows = pd.DataFrame(counts.numpy()).rename(columns="g{}".format)
    rows = rows.assign(time=[0, 1] * 60, drug=np.repeat(["a", "none"], 60), sex="f")
    options = {"condition": ["drug", "sex"], "likelihood": "counts", "state_dim": 1, "num_steps": 4}
    arms = isb.fit(isb.Experiment.from_table(rows, **options), **QUICK)
    assert list(arms) == [("a", "f"), ("none", "f")]
    first, second = (bridge.model.observations[0].likelihood.loadings for bridge in arms.values())
    assert torch.equal(first, second)
    assert first.abs().max() > 0.1


def test_a_single_model_names_the_design_and_leaves_it_out():
    with pytest.warns(
        UserWarning, match=r"\['dose'\] look like an experiment's design.*Experiment"
    ):
        assert isb.BridgeModel.from_table(doses([0.5, 1.5])).state_names == ("x",)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (isb.BridgeModel(normal([0.0])), "'b' has data at one time"),
        (isb.BridgeModel(normal([0.0, 0.0]), normal([0.0, 0.0])), "different coordinates"),
    ],
)
def test_bad_arms_are_refused_by_name(other, message):
    with pytest.raises(ValueError, match=message):
        isb.Experiment({"a": isb.BridgeModel(normal([0.0]), normal([0.0])), "b": other})


@pytest.mark.parametrize(
    "options", [{"individual": "cell"}, {"growth": "learn"}, {"transform": "log"}]
)
def test_arms_work_with_tracks_growth_and_other_units(options, tmp_path):
    rows = doses([1, 100], (0, 2)).iloc[::4]
    rows = rows.assign(
        x=1e4 + 100 * rows.x, time=60 * rows.time, cell=rows.index + rows.dose * 1000
    )
    experiment = isb.Experiment.from_table(
        rows, columns="x", condition="dose", num_steps=8, **options
    )
    isb.fit(experiment, **SHORT | {"warm_start_steps": 60}).save(tmp_path / "arms")
    arms = isb.load(tmp_path / "arms")
    close(arms.at(10).sample(times=[120], seed=0).mean(), 1e4 + 100 * np.log(10), 15)
    assert len(arms.summary(num_samples=100).table) == 4 + 4 * ("individual" in options)
