"""Individual effects, and limits of detection, against closed forms and grids."""

import pyro
import pyro.distributions as dist
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import pyro_isb as isb
from pyro_isb._support.quantiles import from_normal
from tests.support import QUICK, close, log_likelihoods, tracked_model, walkers

SHORT = {"seed": 0, "progress": False, "warm_start_steps": 20}
MEANS, LOG_SPREADS = torch.linspace(-0.5, 1.5, 201)[:, None], torch.linspace(-3.5, 0.5, 161)


def assert_agrees(bridge, log_likelihood):
    """Compare with the posterior on the grid of MEANS and LOG_SPREADS."""
    weights = (log_likelihood - MEANS**2 / 2 - (LOG_SPREADS + 1) ** 2 / 2).flatten().softmax(0)
    draws = bridge.posterior["mean"], bridge.posterior["spread"].log()
    for found, grid in zip(draws, torch.broadcast_tensors(MEANS, LOG_SPREADS), strict=True):
        mean = weights @ grid.flatten()
        deviation = (weights @ (grid.flatten() - mean) ** 2).sqrt()
        close((found.mean() - mean) / deviation, 0, 0.35)
        close(found.std() / deviation, 1, 0.25)


@pytest.fixture(scope="module")
def tracked():
    model, slopes = tracked_model()
    return isb.fit(model, **SHORT), slopes


def test_tracks_give_the_population_and_each_individual(tracked):
    bridge, slopes = tracked
    error = 0.2**2 / 14  # the variance of a slope
    total = (LOG_SPREADS.exp() ** 2 + error).sqrt()
    assert_agrees(bridge, dist.Normal(MEANS, total).log_prob(slopes[:, None, None]).sum(0))
    mean, spread = bridge.posterior["mean"][:, None], bridge.posterior["spread"][:, None]
    kept = spread**2 / (spread**2 + error)
    z = (bridge.effects["speed"] - mean - kept * (slopes - mean)) / (kept * error).sqrt()
    close(z.mean(0), 0, 0.15)
    close(z.std(0), 1, 0.15)
    assert set(bridge.posterior) == {"mean", "spread"}
    close(bridge.effects["pace"] * bridge.effects["speed"], 1, 1e-5)
    close(
        bridge.paths_of("bird 3", 400, seed=0)[-1].mean(),
        3 * bridge.effects["speed"][:, 3].mean(),
        0.03,
    )
    speed = bridge.to_arviz().posterior.speed
    close(speed.sel(individual="bird 3").mean().item(), bridge.effects["speed"][:, 3].mean(), 1e-5)
    assert bridge.summary().warnings == []


def test_a_path_keeps_its_effects_for_life(tracked, tmp_path):
    tracked[0].save(tmp_path / "bridge")
    assert torch.equal(isb.load(tmp_path / "bridge").sample(seed=0), tracked[0].sample(seed=0))
    bridge = isb.load(tmp_path / "bridge", dynamics=walkers())
    early, later = bridge.sample(times=[1], seed=1), bridge.forecast(times=[6], seed=1)
    close(later, 6 * early, 1e-3)
    close(early.std() / bridge.posterior["spread"].mean(), 1.1, 0.15)
    fast = bridge.sample(200, start=[[1.6]], start_time=2, times=[3], seed=0)
    close(fast, 2.4, 0.05)
    with pytest.raises(ValueError, match="each_individual"):
        bridge.sample(start=[[1.0]], start_time=2, direction="backward")
    with pytest.raises(ValueError, match="each_individual"):
        bridge.filter(isb.Observations([1.0], [[1.0]]))


def test_a_fit_with_effects_resumes_and_ignores_units(tmp_path):
    options = QUICK | {"iterations": None, "checkpoint": tmp_path / "checkpoint", "resume": True}
    first, second = (isb.fit(tracked_model()[0], **options) for _ in range(2))
    assert torch.equal(first.effects["speed"], second.effects["speed"])
    assert torch.equal(first.sample(seed=0), second.sample(seed=0))
    other = isb.fit(tracked_model(1000.0)[0], **QUICK | {"iterations": None})
    close(other.effects["speed"].mean(0), first.effects["speed"].mean(0), 0.02)


def test_tracks_of_states_tell_effects_from_noise():
    paths = (0.5 + 0.3 * torch.randn(15, 1) + 0.3 * torch.randn(5, 15, 1)).cumsum(0)
    times, labels = torch.arange(5).repeat_interleave(15), torch.arange(15).repeat(5)
    seen = isb.Observations(times, paths.flatten(0, 1), individuals=labels)
    options = {"time_span": (0, 4), "dynamics": walkers(0.3, None), "num_steps": 8}
    bridge = isb.fit(isb.BridgeModel(paths[0], paths[-1], seen, **options), **SHORT)
    slopes, total = (paths[-1] - paths[0]) / 4, (LOG_SPREADS.exp() ** 2 + 0.3**2 / 4).sqrt()
    assert_agrees(bridge, dist.Normal(MEANS, total).log_prob(slopes[:, None]).sum(0))


@pytest.mark.parametrize("noise", [0.1, None])
def test_anonymous_snapshots_of_exponential_growth_give_the_spread_of_its_rates(noise):
    def growth():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        spread = pyro.sample("spread", dist.LogNormal(-1.0, 1.0))
        with isb.each_individual():
            rate = pyro.sample("rate", dist.Normal(mean, spread))
        start = dist.LogNormal(0.0, 0.1)
        return isb.Dynamics(lambda x, t: rate.unsqueeze(-1) * x, diffusion=0.0, initial=start)

    def sizes(x, y=None):
        return pyro.sample("y", dist.LogNormal(x.log(), noise).to_event(1), obs=y)

    t = torch.tensor([1.0, 2.0, 3.0]).repeat_interleave(100)[:, None, None]
    variance = 0.1**2 + (noise or 0) ** 2
    y = dist.LogNormal(0.5 * t, (variance + (0.2 * t) ** 2).sqrt()).sample()
    seen = isb.Observations(t.flatten(), y[:, 0], likelihood=noise and sizes)
    options = {"dynamics": growth, "support": dist.constraints.positive, "num_steps": 12}
    bridge = isb.fit(
        isb.BridgeModel(isb.Free(1), isb.Free(1), seen, time_span=(0, 3), **options), **SHORT
    )
    deviation = (variance + (LOG_SPREADS.exp() * t) ** 2).sqrt()
    assert_agrees(bridge, dist.LogNormal(MEANS * t, deviation).log_prob(y).sum(0))


@pytest.mark.parametrize(
    ("prior", "known"),
    [
        (dist.Gamma(2.0, 3.0), scipy.stats.gamma(2, scale=1 / 3)),
        (dist.Beta(0.7, 4.0), scipy.stats.beta(0.7, 4)),
        (dist.StudentT(4.0, 1.0, 2.0), scipy.stats.t(4, 1, 2)),
        (dist.HalfNormal(2.0), scipy.stats.halfnorm(scale=2)),
    ],
)
def test_effects_can_have_any_continuous_distribution(prior, known):
    z = torch.linspace(-2.5, 2.5, 11)
    close(known.cdf(from_normal(prior, z)), torch.special.ndtr(z), 0.003)


@pytest.mark.parametrize(
    ("site", "options", "message"),
    [
        (dist.Bernoulli(0.5), {}, "'own' cannot be drawn from a Bernoulli"),
        (dist.Normal(0.0, 1.0), {"growth": "learn"}, "`growth` does not work"),
        (
            dist.Normal(0.0, 1.0),
            {"observations": isb.Observations([0.5], [[0.0]], pooling=isb.pooling.Product())},
            "Product",
        ),
    ],
)
def test_what_effects_cannot_do_is_refused_by_name(site, options, message):
    def dynamics():
        with isb.each_individual():
            own = pyro.sample("own", site)
        return isb.Dynamics(lambda x, t: own[:, None], 0.1)

    with pytest.raises(ValueError, match=message):
        isb.BridgeModel(torch.randn(9, 1), torch.randn(9, 1), dynamics=dynamics, **options)


@given(st.floats(-40, 40), st.floats(0.5, 60))
def test_a_censored_value_has_the_probability_of_its_tail(centre, df):
    x, y = torch.tensor([[centre]]).double(), torch.tensor([[-5.0], [0.5], [1.0]]).double()
    pairs = [
        (isb.likelihoods.Gaussian(2.0, lower=0, upper=1), scipy.stats.norm(x.item(), 2)),
        (isb.likelihoods.StudentT(df, 2.0, lower=0, upper=1), scipy.stats.t(df, x.item(), 2)),
    ]
    for likelihood, known in pairs:
        wanted = [known.logcdf(0), known.logpdf(0.5), known.logsf(1)]
        close(log_likelihoods(likelihood, x, y)[0], wanted, 1e-3)


def test_a_decay_that_ends_below_the_limit_of_detection_agrees_with_a_grid(tmp_path):
    def decay():
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        return isb.Dynamics(lambda x, t: -rate * x, diffusion=0.0, initial=[3.0])

    times = torch.arange(1, 25) / 8
    y = (3 * (-times).exp() + 0.2 * torch.randn(24)).clamp_min(0.4)
    assay = isb.likelihoods.Gaussian(0.2, lower=0.4)
    seen = isb.Observations(times, y, likelihood=assay, pooling=isb.pooling.Product())
    model = isb.BridgeModel(isb.Free(1), isb.Free(1), seen, time_span=(0, 3), dynamics=decay)
    isb.fit(model, **SHORT).save(tmp_path / "bridge")
    bridge, logs = isb.load(tmp_path / "bridge"), torch.linspace(-0.5, 0.5, 501)
    readings = dist.Normal(3 * (-logs.exp()[:, None] * times).exp(), 0.2)
    terms = torch.where(y > 0.4, readings.log_prob(y), readings.cdf(y).log())
    weights = (terms.sum(1) - logs**2 / 2).softmax(0)
    deviation = (weights @ (logs - weights @ logs) ** 2).sqrt()
    close((bridge.posterior["rate"].log().mean() - weights @ logs) / deviation, 0, 0.15)
    close(bridge.posterior["rate"].log().std() / deviation, 1, 0.12)
    assert (y == 0.4).sum() >= 6
    assert bridge.predict(times=[3.0], seed=0).min() == 0.4
    assert bridge.summary().warnings == []
