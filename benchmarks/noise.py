"""Sections on noise that depends on the state, individual effects and limits of detection."""

import math

import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from problems import data_file, timed_fit
from report import table
from torch.distributions import constraints

import pyro_isb as isb

VOLATILITY = 0.6


def geometric():
    growth = pyro.sample("growth", dist.Normal(0.0, 0.5))
    volatility = pyro.sample("volatility", dist.LogNormal(-1.0, 1.0))
    return isb.Dynamics(lambda x, t: growth * x, lambda x, t: volatility * x)


def geometric_snapshots(seed):
    torch.manual_seed(seed)
    t = torch.arange(4.0)[:, None, None]
    deviation = (0.1**2 + VOLATILITY**2 * t).sqrt()
    clouds = dist.LogNormal((0.1 - VOLATILITY**2 / 2) * t, deviation).expand([4, 300, 1]).sample()
    seen = isb.Observations([1] * 300 + [2] * 300, clouds[1:3].flatten(0, 1))
    options = {"time_span": (0, 3), "dynamics": geometric, "support": constraints.positive}
    bridge, seconds = timed_fit(isb.BridgeModel(clouds[0], clouds[3], seen, **options), seed=seed)
    x, future = bridge.sample(4000, seed=seed)[..., 0], bridge.forecast(times=[6], seed=seed)
    ratios = (x.diff(dim=0) / x[:-1] / VOLATILITY) ** 2 / bridge.times.diff()[:, None]
    return {
        "volatility": float(bridge.posterior["volatility"].mean()),
        "least state": float(min(x.min(), future.min())),
        "steps' variance / the true one, x < 0.5": float(ratios[x[:-1] < 0.5].mean()),
        "x > 2": float(ratios[x[:-1] > 2].mean()),
        "seconds": seconds,
    }


def _errors(paths, middle, covariance, noise):
    """Relative errors against the Gaussian bridge between two ends of covariance one."""
    size = len(middle)
    variance = (2 * torch.eye(size) + 2 * covariance + noise) / 4
    found = torch.cat([paths[0], paths[2]], 1).T.cov()[:size, size:]
    return {
        "middle's mean": float((paths[1].mean(0) / middle - 1).abs().max()),
        "its variance": float((paths[1].var(0) / variance.diagonal() - 1).abs().max()),
        "ends' covariance": float((found - covariance).abs().max() / covariance.abs().max()),
    }


def _coupling(noise):
    sizes, axes = torch.linalg.eigh(noise)
    return axes @ torch.diag(((sizes**2 + 4).sqrt() - sizes) / 2) @ axes.T


def fixed_geometric(sign):
    """With the sign -1 the states are negative, so no logarithm is taken, and paths are steered."""

    def measure(seed):
        flip = dist.transforms.AffineTransform(0.0, sign)
        ends = [dist.LogNormal(torch.tensor([mean]), 0.5).to_event(1) for mean in (0.0, 1.0)]
        ends = [dist.TransformedDistribution(end, [flip]) for end in ends]
        model = isb.BridgeModel(
            *ends, diffusion=lambda x, t: VOLATILITY * x.abs(), reference_drift=lambda x, t: 0.1 * x
        )
        paths = timed_fit(model, seed=seed)[0].sample(40_000, times=[0, 0.5, 1], seed=seed)
        noise = torch.tensor([[VOLATILITY**2 / 0.25]])
        return _errors(paths.abs().log() / 0.5, torch.ones(1), _coupling(noise), noise)

    return measure


def fixed_correlated(seed):
    correlation, g = torch.tensor([[1, 0.8], [0.8, 1]]), torch.tensor([1.0, 0.7])
    dynamics = isb.Dynamics(diffusion=g, correlation=torch.linalg.cholesky(correlation))
    ends = [dist.Normal(torch.tensor(mean), 1).to_event(1) for mean in ([0.0, 0.0], [4.0, -2.0])]
    bridge = timed_fit(isb.BridgeModel(*ends, dynamics=lambda: dynamics), seed=seed)[0]
    paths, noise = bridge.sample(40_000, times=[0, 0.5, 1], seed=seed), g[:, None] * correlation * g
    return _errors(paths, torch.tensor([2.0, -1.0]), _coupling(noise), noise)


def state_noise(seeds):
    table("Geometric Brownian snapshots", {"declared": geometric_snapshots}, seeds)
    rows = {
        "geometric Brownian motion": fixed_geometric(1.0),
        "its mirror image": fixed_geometric(-1.0),
        "correlated noise": fixed_correlated,
    }
    table("Fixed ends", rows, seeds)


MEANS = {"log_ka": 0.0, "log_ke": -2.0, "log_cl": -3.0}
SPREADS = ("spread_ka", "spread_cl")


def absorption():
    ka, ke, cl = (pyro.sample(name, dist.Normal(mean, 1.0)) for name, mean in MEANS.items())
    spreads = [pyro.sample(name, dist.LogNormal(-1.0, 1.0)) for name in SPREADS]
    with isb.each_individual():
        ka = pyro.sample("ka", dist.LogNormal(ka, spreads[0]))
        cl = pyro.sample("cl", dist.LogNormal(cl, spreads[1]))
    ke = ke.exp()

    def drift(x, t):
        uptake = ka * x[:, 0]
        return torch.stack([-uptake, ke * (uptake / cl - x[:, 1])], -1)

    return isb.Dynamics(drift, diffusion=0.0, initial=[1.0, 0.0])


def assay(x, y=None, dose=None):
    return pyro.sample("y", dist.Normal(dose * x[..., 1], 0.7), obs=y)


def theophylline_quadrature(rows):
    """Return each constant's mean and standard deviation, from the curve's closed form."""

    def line(low, high, count):
        return torch.linspace(low, high, count, dtype=torch.float64)

    axes = [line(-0.6, 1.5, 22), line(-2.7, -2.2, 21), line(-3.55, -2.9, 22)]
    axes += [line(-1.4, 0.6, 20), line(-2.9, -0.7, 20)]  # the spreads' logarithms
    own = line(-1.9, 4, 120), line(-4.3, -2.3, 160)
    kernels = [
        dist.Normal(mean[:, None, None], spread.exp()[:, None]).log_prob(values).exp()
        * (values[1] - values[0])
        for mean, spread, values in zip(axes[:3:2], axes[3:], own, strict=True)
    ]
    ke, ka, cl = axes[1].exp().view(-1, 1, 1, 1), own[0].exp().view(-1, 1, 1), own[1].exp()[:, None]
    total = 0.0
    for _, subject in rows.groupby("subject"):
        t, y, dose = (torch.tensor(subject[name].to_numpy()) for name in ("time", "conc", "dose"))
        curve = dose * ka * ke / cl / (ka - ke) * ((-ke * t).exp() - (-ka * t).exp())
        likelihood = dist.Normal(curve, 0.7).log_prob(y).sum(-1).exp()
        total = total + torch.einsum("asi,eij,ctj->aecst", kernels[0], likelihood, kernels[1]).log()
    grids = torch.meshgrid(*axes, indexing="ij")
    centres = [*MEANS.values(), -1.0, -1.0]
    total = total - sum(
        (grid - centre) ** 2 / 2 for grid, centre in zip(grids, centres, strict=True)
    )
    weights, values = total.flatten().softmax(0), [*grids[:3], grids[3].exp(), grids[4].exp()]
    values = torch.stack([value.flatten() for value in values])
    means = values @ weights
    return means, ((values - means[:, None]) ** 2 @ weights).sqrt()


def theophylline(seeds):
    rows = pd.read_csv(data_file("series/theophylline.csv")).query("time > 0")
    means, deviations = theophylline_quadrature(rows)

    def measure(seed):
        options = {"covariates": {"dose": rows.dose}, "individuals": rows.subject}
        seen = isb.Observations(rows.time, rows.conc, likelihood=assay, **options)
        ends, span = (isb.Free(2), isb.Free(2)), (0, rows.time.max())
        model = isb.BridgeModel(*ends, seen, time_span=span, dynamics=absorption)
        bridge, seconds = timed_fit(model, seed=seed)
        draws = torch.stack([bridge.posterior[name] for name in (*MEANS, *SPREADS)])
        return {
            "worst mean, in standard deviations": float(
                ((draws.mean(1) - means) / deviations).abs().max()
            ),
            "worst width": float(math.expm1((draws.std(1) / deviations).log().abs().max())),
            "warnings": len(bridge.summary().warnings),
            "seconds": seconds,
        }

    print("Quadrature:", *(f"{m:.3f} ± {d:.3f}" for m, d in zip(means, deviations, strict=True)))
    table("Theophylline", {"twelve subjects": measure}, seeds)


SECTIONS = [state_noise, theophylline]
