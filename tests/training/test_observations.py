"""What observations do to a default fit."""

import math

import pytest
import torch

import pyro_isb as isb
from benchmarks.exact import gaussian_answer
from pyro_isb.likelihoods import Gaussian, Poisson, StudentT
from pyro_isb.metrics import wasserstein
from tests.support import QUICK, close, clouds, normal

SHORT = {"warm_start_steps": 400, "steps": 50, "num_particles": 300}


def fit_through(values, likelihood, scale=0.5, **options):
    """Fit N(0, scale² I) to itself through values at t = 0.5; return the middle and the end."""
    seen = isb.Observations([0.5] * len(values), values, likelihood=likelihood)
    ends = normal([0.0, 0.0], scale)
    bridge = isb.fit(
        isb.BridgeModel(ends, ends, seen, diffusion=1.0, num_steps=40),
        seed=0,
        progress=False,
        **options,
    )
    return bridge.sample(4000, times=[0.5, 1], seed=0)


def likeliest_normal(counts):
    """The mean and spread of the log rates that explain each column best, by EM on a grid."""
    x = torch.linspace(-2, 4, 400)
    likelihoods, log_prior = torch.distributions.Poisson(5 * x.exp()).log_prob(counts[..., None]), 0
    for _ in range(100):
        shares = (likelihoods + log_prior).softmax(2).mean(0)
        mean = (shares * x).sum(1, keepdim=True)
        variance = (shares * (x - mean) ** 2).sum(1, keepdim=True)
        log_prior = -((x - mean) ** 2) / (2 * variance)
    return mean[:, 0], variance[:, 0].sqrt()


def test_counts_recover_the_latent_mean_and_spread():
    counts = torch.poisson(5 * (torch.tensor([1.5, 0.5]) + 0.3 * torch.randn(400, 2)).exp())
    middle, end = fit_through(counts, Poisson(5), iterations=0)
    mean, spread = likeliest_normal(counts)
    close(middle.mean(0), mean, 0.05)
    close(middle.std(0), spread, 0.06)
    close(end.mean(0), 0, 0.1)


@pytest.mark.parametrize("how", ["transform", "nan"])
def test_an_unobserved_coordinate_stays_as_it_was(how):
    values = 2 + 0.3 * torch.randn(300, 1)
    if how == "nan":
        middle, _ = fit_through(torch.cat([values, math.nan * values], 1), None, **SHORT)
    else:
        middle, _ = fit_through(values, Gaussian(0.1, transform=[[1, 0]]), **SHORT)
    close(middle.mean(0), [2, 0], 0.1)
    close(middle[:, 0].std(), 0.3, 0.07)
    close(middle[:, 1].var(), 0.125 + math.sqrt(1.25) / 4, 0.06)


def test_student_t_resists_gross_outliers():
    truth = torch.tensor([1.0, 0.0]) + 0.3 * torch.randn(300, 2)
    values = truth + 0.1 * torch.randn(300, 2)
    values[:30] += 8 * torch.randn(30, 2)
    errors = [
        wasserstein(fit_through(values, likelihood, iterations=0, **SHORT)[0, :1000], truth)
        for likelihood in (StudentT(3, 0.1), Gaussian(0.1))
    ]
    assert errors[0] < 0.5 * errors[1]


def test_one_observation_pulls_without_collapse_however_long_the_fit():
    options = SHORT | {"iterations": 6, "keep": "last"}
    middle, end = fit_through([[1.5, 0.0]], Gaussian(0.4), scale=1.0, **options)
    ends = [([k], [0.0], [[1.0]]) for k in (0, 2)]
    mean, covariance = gaussian_answer([0, 0.5, 1], 1.0, ends, [(1, 1.5, 0.4)])
    close(middle.mean(0), [mean[1, 0], 0], 0.08)
    close(middle.std(0), covariance[1, 0, 1, 0].sqrt(), 0.05)
    close(end.std(0), 1, 0.12)


def test_two_circles_come_out_distinct():
    model = isb.datasets.two_circles()
    bridge = isb.fit(model, seed=0, progress=False, iterations=0, warm_start_steps=800)
    middle, end = bridge.sample(2000, times=[0.5, 1], seed=0)
    shares = [((end.norm(dim=1) - radius).abs() < 0.5).float().mean() for radius in (5, 10)]
    assert 0.4 < min(shares) < max(shares) < 0.6
    assert torch.cdist(middle, model.observations[0].values).amin(1).median() < 1.2


def test_the_papers_recipe_raises_the_ess():
    seen = isb.Observations(
        [0.5], [[1.5]], likelihood=Gaussian(0.3), pooling=isb.pooling.NearestKernel(1)
    )
    bridge = isb.fit(
        isb.BridgeModel(normal([0.0]), normal([0.0]), seen, diffusion=1.0, num_steps=40),
        seed=0,
        progress=False,
        iterations=3,
        steps=150,
        num_particles=400,
        initial_drift="zero",
        loss="paper",
        schedule=isb.schedules.Constant(),
        resampler=isb.OTResampler(correct_shrinkage=False),
    )
    (first,), _, (last,) = bridge.history.ess()
    assert last > 2 * first


def test_units_do_not_matter():
    def paths(scale, shift, clock):
        first, second, _, last = scale * clouds().double() + shift
        seen = isb.Observations([clock] * len(second), second)
        model = isb.BridgeModel(first, last, seen, time_span=(0, 3 * clock), num_steps=30)
        bridge = isb.fit(model, **QUICK | {"warm_start_steps": 100})
        return (bridge.sample(500, times=[clock / 2, 2 * clock], seed=0) - shift) / scale

    plain = paths(1, 0, 1)
    for units in ((1000, 10_000, 365), (1e-6, 0, 1e-4)):
        assert (paths(*units) - plain).abs().mean() < 0.03


def test_the_mean_follows_a_curve_only_where_the_reference_is_open():
    def height(**options):
        times = torch.tensor([1.0, 3.0]).repeat_interleave(200)
        noise = 0.2 * torch.randn(400, 2)
        seen = isb.Observations(times, torch.stack([3 * times, times * (4 - times)], 1) + noise)
        model = isb.BridgeModel(
            noise, noise + torch.tensor([12, 0]), seen, time_span=(0, 4), **options
        )
        bridge = isb.fit(model, seed=0, progress=False, iterations=0, warm_start_steps=50)
        return bridge.sample(times=[2.0], seed=0)[0, :, 1].mean()

    close(height(diffusion=0.1), 3, 0.06)
    close(height(), 4, 0.2)


def test_the_noise_is_learned_inside_fit():
    likelihood = Gaussian(1.0, learn=True)
    values = 0.4 + 0.25 * torch.randn(100, 1)
    seen = isb.Observations(
        [0.5] * 100, values, likelihood=likelihood, pooling=isb.pooling.Product()
    )
    model = isb.BridgeModel(normal([0.0]), normal([0.0]), seen, num_steps=20)
    bridge = isb.fit(model, learn_likelihood=True, **QUICK | {"warm_start_steps": 50})
    close(likelihood.scale, 0.25, 0.04)
    close(bridge.settings["observation_noise"]["obs"], likelihood.scale.item(), 1e-6)


def test_individuals_seen_at_their_own_times_keep_to_their_branch():
    def population(t):
        side = 2.0 * torch.randint(2, t.shape) - 1
        noise = 0.3 * torch.randn(len(t), 2)
        return torch.stack([4 * t, 2 * side * (math.pi * t).sin()], 1) + noise

    times = torch.randint(1, 60, (600,)) / 60
    seen = isb.Observations(times, population(times))
    model = isb.BridgeModel(population(torch.zeros(300)), population(torch.ones(300)), seen)
    bridge = isb.fit(model, **QUICK | {"iterations": 0, "warm_start_steps": 600})
    heights = bridge.sample(times=torch.linspace(0.3, 0.7, 41), seed=0)[..., 1]
    # Following the branches' shares in every snapshot of ten would take about four crossings.
    assert (heights.sign().diff(dim=0) != 0).sum(0).float().mean() < 1
    close(heights[20].abs().median(), 2, 0.2)
    table = bridge.summary(num_samples=500).table
    assert len(table) < 25
    assert table.rows[table.data == "obs"].sum() == 600


def test_one_track_keeps_its_detail():
    times = torch.linspace(0.02, 0.98, 25)
    track = (4 * math.pi * times).sin()[:, None]
    seen = isb.Observations(times, track, likelihood=Gaussian(0.03))
    model = isb.BridgeModel(normal([0.0], 0.1), normal([0.0], 0.1), seen, diffusion=1.0)
    bridge = isb.fit(model, seed=0, progress=False, iterations=0, warm_start_steps=200)
    close(bridge.sample(times=times, seed=0).mean(1), track, 0.06)
