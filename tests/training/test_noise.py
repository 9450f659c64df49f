"""Noise that depends on the state, is correlated, or is absent."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import constraints

import pyro_isb as isb
from pyro_isb.equation.flow import Flow
from tests.support import QUICK, close, normal, varied_model

FAIR = {"seed": 0, "progress": False, "iterations": 0, "warm_start_steps": 600}


def geometric():
    growth = pyro.sample("growth", dist.Normal(0.0, 0.5))
    volatility = pyro.sample("volatility", dist.LogNormal(-1.0, 1.0))
    return isb.Dynamics(lambda x, t: growth * x, lambda x, t: volatility * x)


def geometric_paths(count, times):
    steps = times.diff(prepend=times[:1])[:, None, None]
    moves = -0.08 * steps + 0.6 * steps.sqrt() * torch.randn(len(times), count, 1)
    return (0.1 * torch.randn(count, 1) + moves.cumsum(0)).exp()


@pytest.mark.parametrize(("unit", "support"), [(1.0, constraints.positive), (1e4, None)])
def test_geometric_snapshots_give_their_volatility_and_stay_positive(unit, support, tmp_path):
    clouds = (
        unit * geometric_paths(1200, torch.arange(4.0)).unflatten(1, (4, -1)).diagonal()[:, 0].T
    )
    seen = isb.Observations([1] * 300 + [2] * 300, clouds[1:3].reshape(-1, 1))
    ends = clouds[0, :, None], clouds[3, :, None]
    model = isb.BridgeModel(*ends, seen, time_span=(0, 3), dynamics=geometric, support=support)
    bridge = isb.fit(model, **FAIR)
    close(bridge.posterior["volatility"].mean(), 0.6, 0.06)
    x = bridge.sample(2000, seed=0)[..., 0]
    assert min(x.min(), bridge.forecast(times=[9], seed=0).min()) > 0
    variances = (x.diff(dim=0) / x[:-1]) ** 2 / bridge.times.diff()[:, None]
    declared = bridge.posterior["volatility"].mean() ** 2
    for states in (x[:-1] < unit / 2, x[:-1] > 2 * unit):
        close(variances[states].mean() / declared, 1, 0.1)
    assert bridge.summary().warnings == []
    bridge.save(tmp_path / "bridge")  # on the log scale the noise is a number, and needs no code
    assert torch.equal(isb.load(tmp_path / "bridge").sample(2000, seed=0)[..., 0], x)


def test_tracks_give_a_volatility_where_no_logarithm_is_taken():
    def mirrored():
        dynamics = geometric()
        return isb.Dynamics(dynamics.drift, lambda x, t: -dynamics.diffusion(x, t))

    times = torch.arange(9.0) / 4
    paths = -geometric_paths(60, times)
    labels = torch.arange(60).repeat(9)
    seen = isb.Observations(times.repeat_interleave(60), paths.flatten(0, 1), individuals=labels)
    model = isb.BridgeModel(paths[0], paths[-1], seen, time_span=(0, 2), dynamics=mirrored)
    posterior = isb.fit(model, **QUICK | {"dynamics_steps": 100}).posterior
    close(posterior["volatility"].mean(), 0.6, 0.05)
    close(posterior["growth"].mean(), 0.1, 0.15)


def test_the_steered_bridge_of_geometric_motion_is_gaussian_in_the_logarithm(tmp_path):
    """The states are negative, so the fit does not take that logarithm itself."""
    flip = dist.transforms.AffineTransform(0.0, -1.0)
    ends = [dist.LogNormal(torch.tensor([mean]), 0.5).to_event(1) for mean in (0.0, 1.0)]
    ends = [dist.TransformedDistribution(end, [flip]) for end in ends]

    def diffusion(x, t):
        return 0.6 * x.abs()

    bridge = isb.fit(
        isb.BridgeModel(*ends, diffusion=diffusion, num_steps=50), seed=0, progress=False
    )
    covariance = (math.sqrt(0.25 + 0.6**4) - 0.36) / 2
    for direction in ("forward", "backward"):
        z = (
            bridge.sample(20_000, times=[0, 0.5, 1], direction=direction, seed=0)[..., 0]
            .abs()
            .log()
        )
        close(z[1].mean() / 0.5, 1, 0.05)
        close(z[1].var() / ((0.86 + 2 * covariance) / 4), 1, 0.06)
        close(z[::2].cov()[0, 1] / covariance, 1, 0.07)
    bridge.save(tmp_path / "bridge")
    with pytest.raises(ValueError, match="pass `diffusion` to load"):
        isb.load(tmp_path / "bridge").sample()
    loaded = isb.load(tmp_path / "bridge", diffusion=diffusion)
    assert torch.equal(loaded.sample(5, seed=0), bridge.sample(5, seed=0))


FACTOR, SIZES = torch.tensor([[1, 0], [0.8, 0.6]]), torch.tensor([1.0, 0.7])
COVARIANCE = SIZES[:, None] * (FACTOR @ FACTOR.T) * SIZES


def correlated():
    return isb.Dynamics(diffusion=SIZES, correlation=FACTOR)


def test_correlated_noise_gives_the_gaussian_bridge(tmp_path):
    model = isb.BridgeModel(
        normal([0.0, 0.0]), normal([2.0, -1.0]), dynamics=correlated, num_steps=50
    )
    isb.fit(model, **FAIR).save(tmp_path / "bridge")
    sizes, axes = torch.linalg.eigh(COVARIANCE)
    coupling = axes @ torch.diag(((sizes**2 + 4).sqrt() - sizes) / 2) @ axes.T
    for direction in ("forward", "backward"):
        x = isb.load(tmp_path / "bridge").sample(20_000, direction=direction, seed=0)
        close(x[25].T.cov(), (2 * torch.eye(2) + 2 * coupling + COVARIANCE) / 4, 0.05)
        close(torch.cat([x[0], x[-1]], 1).T.cov()[:2, 2:], coupling, 0.05)
        close(50 * x.diff(dim=0).flatten(0, 1).T.cov(), COVARIANCE, 0.05)


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
def test_the_filter_and_the_smoother_follow_correlated_noise(proposal):
    first = isb.likelihoods.Gaussian(0.5, transform=[[1.0, 0.0]])
    seen = isb.Observations([1.0], [[1.5]], likelihood=first, pooling=isb.pooling.Product())
    model = isb.BridgeModel(torch.zeros(1, 2), None, seen, dynamics=correlated, num_steps=10)
    options = {"resampler": isb.SystematicResampler(), "num_particles": 3000}
    result = isb.ParticleFilter(model, proposal=proposal, **options).run(0)
    close(result.log_evidence, dist.Normal(0, 1.25**0.5).log_prob(torch.tensor(1.5)), 0.06)
    close(
        result.smooth(500, seed=0)[[5, 10]].mean(1),
        [0.6 * COVARIANCE[0].numpy() * k for k in (1, 2)],
        0.1,
    )


def test_a_correlation_is_learned_from_tracks():
    def dynamics():
        return isb.Dynamics(diffusion=SIZES, correlation=pyro.sample("L", dist.LKJCholesky(2, 1.0)))

    paths = (SIZES * (torch.randn(5, 50, 2) @ FACTOR.T)).cumsum(0)
    times, labels = torch.arange(5).repeat_interleave(50), torch.arange(50).repeat(5)
    seen = isb.Observations(times, paths.flatten(0, 1), individuals=labels)
    model = isb.BridgeModel(
        paths[0], paths[-1], seen, time_span=(0, 4), dynamics=dynamics, num_steps=12
    )
    bridge = isb.fit(model, **QUICK | {"dynamics_steps": 100})
    draws = bridge.posterior["L"][:, 1, 0]
    close(draws.mean(), 0.8, 0.06)
    close(draws.std() / (0.36 / (200 * 1.64) ** 0.5), 1, 0.35)  # the Fisher information's
    close(bridge.forecast(4000, times=[5], start=[[0, 0]], seed=0)[0].T.cov(), COVARIANCE, 0.1)


def test_a_coordinate_with_no_noise_is_steered_through_the_other():
    def drift(x, t):
        return torch.stack([x[:, 1], 0 * x[:, 0]], 1)

    ends = normal([0.0, 0.0], 0.5), normal([1.0, 0.0], 0.5)
    model = isb.BridgeModel(*ends, diffusion=[0, 1.5], reference_drift=drift, num_steps=50)
    x = isb.fit(model, **FAIR).sample(4000, seed=0)
    close(x[25].mean(0), [0.5, 1.5], 0.06)  # the cubic of least acceleration
    close(x[-1].std(0), 0.5, 0.06)
    assert (50 * x.diff(dim=0)[..., 0] - x[:-1, :, 1]).std() < 0.2


def test_a_fit_with_all_of_these_resumes_and_knows_another_support(tmp_path):
    options = QUICK | {"checkpoint": tmp_path / "checkpoint", "resume": True, "keep": "last"}
    whole = isb.fit(varied_model(), **QUICK | {"iterations": 2, "keep": "last"})
    isb.fit(varied_model(), **options)
    resumed = isb.fit(varied_model(), **options | {"iterations": 2})
    assert torch.equal(resumed.sample(seed=0), whole.sample(seed=0))
    assert whole.sample(seed=0).min() >= 0
    assert len(whole.summary().table) == 3
    with pytest.raises(ValueError, match="support"):
        isb.fit(varied_model(support=None), **options)


def test_ends_that_nothing_can_join_are_refused():
    options = {"diffusion": 0.0, "reference_drift": lambda x, t: 1 + 0 * x, "num_steps": 10}
    with pytest.raises(ValueError, match=r"No noise reaches 'x\[0\]'.*Free"):
        isb.fit(isb.BridgeModel(normal([0.0]), normal([2.0]), **options), **QUICK)
    paths = isb.fit(isb.BridgeModel(normal([0.0]), normal([1.0]), **options), **QUICK).sample(
        seed=0
    )
    close(paths[-1] - paths[0], 1, 0.02)


def test_tracks_that_rest_in_one_place_get_noise_that_depends_on_the_state(tmp_path):
    x = [2 * torch.randn(60, 1)]
    for _ in range(10):
        x.append(x[-1] + torch.where(x[-1] > 0, 0.5, 0.05) * torch.randn(60, 1))
    times, labels = torch.arange(11).repeat_interleave(60), torch.arange(60).repeat(11)
    seen = isb.Observations(times, torch.cat(x), individuals=labels)
    model = isb.BridgeModel(x[0], x[-1], seen, time_span=(0, 10), num_steps=30)
    isb.fit(model, **FAIR | {"dynamics_steps": 80}).save(tmp_path / "bridge")
    bridge, start = isb.load(tmp_path / "bridge"), torch.tensor([[-2.0], [2.0]])
    ends = bridge.sample(2000, start=start, start_time=4, times=[5], seed=0).view(-1, 2)
    close((ends.std(0) / torch.tensor([0.05, 0.5])).log(), 0, 0.5)
    assert "noise that depends on the state" in " ".join(bridge.summary().notes)


def test_correlated_coordinates_have_their_marginal_density_beside_one_with_no_noise():
    correlation = torch.tensor([[1.0, 0.8, 0.5], [0.8, 1.0, 0.3], [0.5, 0.3, 1.0]])
    factor = torch.linalg.cholesky(correlation)
    noise = isb.Dynamics(diffusion=lambda x, t: x.abs(), correlation=factor)
    model = isb.BridgeModel(-torch.ones(1, 3), dynamics=lambda: noise, num_steps=4)
    x = torch.tensor([[0.0, 1.0, 2.0], [1.0, 0.0, 2.0], [1.0, 1.0, 2.0]])
    y = x + x * torch.randn(3, 3) / 2
    with pyro.poutine.trace() as tracer, pyro.condition(data={"x_0": x}), pyro.plate("paths", 3):
        model.process()()
    for start, end, found in zip(x, y, tracer.trace.nodes["x_1"]["fn"].log_prob(y), strict=True):
        noisy, covariance = start > 0, correlation * start.outer(start) / 4
        marginal = dist.MultivariateNormal(start[noisy], covariance[noisy][:, noisy])
        close(found, marginal.log_prob(end[noisy]), 1e-4)


def test_a_warm_start_with_no_finite_path_names_the_cause():
    options = {"diffusion": [0, 1.0], "reference_drift": lambda x, t: x.flip(1) ** 3}
    model = isb.BridgeModel(normal([9.0, 9.0]), normal([9.0, 9.0]), num_steps=10, **options)
    with pytest.raises(isb.errors.DivergenceError, match="No path.*from time 0 to 1.*`num_steps`"):
        isb.fit(model, **QUICK)


def equicorrelated_tracks(size):
    """Brownian tracks with a correlation of 0.7, and the law of their steps."""
    steps = dist.MultivariateNormal(torch.zeros(size), 0.7 + 0.3 * torch.eye(size))
    paths = steps.sample((3, 4)).cumsum(0)
    times, labels = torch.arange(3).repeat_interleave(4), torch.arange(4).repeat(3)
    seen = isb.Observations(times, paths.flatten(0, 1), individuals=labels)
    noise = isb.Dynamics(diffusion=1.0, correlation=steps.scale_tril)
    options = {"time_span": (0, 2), "num_steps": 2, "dynamics": lambda: noise}
    return isb.BridgeModel(paths[0], paths[-1], seen, **options), paths, steps


def transition_density(model, paths):
    """The density of the first steps, as the likelihood of tracks computes it."""
    flow = Flow(model.process().kernel, noisy=True)
    start, end = flow.vectors(paths[:2])
    return flow.log_density(start, flow.between(start, 0.0, 1.0), end)


@pytest.mark.parametrize("size", [12, 13, 36])
def test_the_transitions_of_many_coordinates_keep_their_correlation(size):
    model, paths, steps = equicorrelated_tracks(size)
    close(transition_density(model, paths), steps.log_prob(paths[1] - paths[0]), 1e-3)


def test_a_correlation_of_too_many_coordinates_is_not_dropped_in_silence():
    model, paths, _ = equicorrelated_tracks(37)
    with pytest.warns(UserWarning, match="`correlation` of 37 coordinates"):
        transition_density(model, paths)
