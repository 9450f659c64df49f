"""The plan is decided before any work, and the fit keeps to it."""

import re

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_isb as isb
from pyro_isb.training import run
from pyro_isb.training.options import Options
from pyro_isb.training.plan import Task, make_plan
from tests.fitted import kinds
from tests.support import QUICK, close, small_model


@pytest.mark.parametrize(
    ("model", "stages"),
    [
        (lambda: kinds.snapshots(diffusion=1.0), ["closed form between", "Fit the drifts"]),
        (kinds.snapshots, ["dynamics brownian, linear, neural on the snap", "closed", "Fit the"]),
        (
            lambda: kinds.snapshots(diffusion=1.0, growth="learn"),
            ["closed form between", "rate of growth", "Fit the"],
        ),
        (kinds.series, ["Guess the states", "'relaxation'", "a path of the series", "no drift"]),
        (kinds.ode, ["Guess the states", "'decay'", "a path of a new individual", "no drift"]),
        (kinds.counts, ["states to counts", "Guess the states", "free ends", "closed", "Fit the"]),
        (
            lambda: kinds.tracks(60),
            ["Guess", "held-back tracks", "free", "Fit", "by the tracks", "with memory"],
        ),
    ],
)
def test_each_kind_of_model_has_its_stages(model, stages):
    lines = [stage.description for stage in make_plan(model(), Options()).stages]
    assert [words in line for words, line in zip(stages, lines, strict=True)] == [True] * len(lines)


@pytest.mark.parametrize("kind", [*kinds.MODELS, "learned growth", "rival"])
def test_the_stages_that_run_are_those_that_are_printed(kind, monkeypatch):
    others = {
        "learned growth": lambda: kinds.snapshots(diffusion=1.0, growth="learn"),
        "rival": lambda: kinds.tracks(12),
    }
    model, ran = (kinds.MODELS | others)[kind](), []

    def recorded(task, function):
        return lambda *arguments: ran.append(task) or function(*arguments)

    for task, function in list(run.PREPARATIONS.items()):
        monkeypatch.setitem(run.PREPARATIONS, task, recorded(task, function))
    monkeypatch.setattr(run.stages, "train_drifts", recorded(Task.DRIFTS, run.stages.train_drifts))
    monkeypatch.setattr(run, "narrow_memory", recorded(Task.MEMORY, run.narrow_memory))
    monkeypatch.setattr(run, "compare_with_rival", recorded(Task.RIVAL, lambda _, own, *__: own))
    budgets = {"iterations": 0, "warm_start_steps": 1, "dynamics_steps": 10}
    isb.fit(model, seed=0, progress=False, **budgets)

    plan = make_plan(model, Options(**budgets))
    descriptions = {stage.task: stage.description for stage in plan.stages}
    printed = re.findall(r"^\d+\. (.*)", plan.describe(), re.MULTILINE)
    assert [descriptions[task] for task in ran] == printed


def cubic():
    rate = pyro.sample("rate", dist.LogNormal(0.0, 0.5))
    return isb.Dynamics(lambda x, t: -rate * x**3, 0.4)


@pytest.mark.parametrize(
    ("model", "probes", "estimator"),
    [
        (kinds.series, "noise, and a Kalman filter seems to be exact", "individual's readings"),
        (lambda: kinds.series(dynamics=cubic), "only an approximation", "individual's readings"),
        (kinds.ode, "have no noise.", "synthetic likelihood of the snapshots."),
        (kinds.MODELS["snapshots"], "have noise.", "and then particles"),
        (kinds.MODELS["tracks"], "have noise.", "between tracked states."),
    ],
)
def test_the_plan_prints_its_probes_and_its_estimator(model, probes, estimator):
    *_, first, second = make_plan(model(), Options()).describe().splitlines()
    assert probes in first
    assert estimator in second


def test_both_candidates_for_tracks_have_the_options_as_given():
    plan = make_plan(kinds.tracks(60), Options(iterations=2, keep="last"))
    assert [(p.settings.iterations, p.settings.keep) for p in (plan, plan.rival)] == [
        (2, "last")
    ] * 2
    bridge = isb.fit(plan.model, **QUICK | {"iterations": 2, "keep": "last"})
    assert (bridge.history.iterations, bridge.history.best_iteration) == (2, 2)


def test_what_only_a_drift_could_honour_is_refused_for_a_series(bridge):
    with pytest.raises(ValueError, match="Drop `initial_drift`"):
        isb.fit(kinds.series(), initial_drift=bridge)
    with pytest.raises(ValueError, match="`memory` does not work with one series"):
        isb.fit(kinds.series(memory=1.0))


def test_a_fit_leaves_its_model_as_it_was_declared():
    model = kinds.snapshots(dynamics=kinds.relaxation)
    before = dict(vars(model))
    assert isb.fit(model, **QUICK).model is model
    assert all(vars(model)[name] is value for name, value in before.items())


def test_arms_with_no_dynamics_share_the_constant_of_their_likelihood():
    def arm(seed):
        torch.manual_seed(seed)
        ruler = isb.likelihoods.Gaussian(dist.LogNormal(-1.0, 1.0))
        rows = torch.cat([0.1 * torch.randn(40, 1) + 0.5 * torch.randn(40, 1)])
        seen = isb.Observations([0.5] * 40, rows, likelihood=ruler)
        return isb.BridgeModel(*(0.1 * torch.randn(2, 100, 1)), seen, num_steps=10)

    arms = isb.fit(isb.Experiment({"a": arm(0), "b": arm(1)}), **QUICK | {"dynamics_steps": 40})
    assert torch.equal(arms["a"].posterior["scale"], arms["b"].posterior["scale"])
    close(arms.posterior["scale"].median(), 0.5, 0.1)


def test_the_papers_recipe_is_its_ten_arguments_and_yields_to_any_of_them():
    model, short = small_model(diffusion=1.0), {"iterations": 2, "steps": 5, "num_particles": 50}
    published = {
        "initial_drift": "zero",
        "learning_rate": 0.002,
        "loss": "paper",
        "schedule": isb.schedules.Exponential(1.0, 1.25),
        "resampler": isb.OTResampler(0.01, correct_shrinkage=False),
        "min_ess": 0.0,
        "held_back": 0.0,
        "keep": "last",
    }
    fits = [
        isb.fit(model, seed=0, progress=False, **short, **own)
        for own in ({"recipe": "paper"}, published)
    ]
    assert torch.equal(*(bridge.sample(5, seed=0) for bridge in fits))
    settings = isb.fit(model, recipe="paper", warm_start=True, loss="exact", **QUICK).settings
    assert (settings["warm_start"], settings["loss"], settings["keep"]) == (True, "exact", "last")
    with pytest.raises(ValueError, match="`recipe` must be 'paper'"):
        isb.fit(model, recipe="published")
