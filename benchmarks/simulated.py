"""Simulated populations with known laws, for the benchmarks and the tests."""

import math

import pyro
import pyro.distributions as dist
import torch

import pyro_isb as isb


def simulate(drift, diffusion, x, duration, step=0.01):
    """Move states by midpoint steps."""
    for _ in range(round(duration / step)):
        x = x + step * drift(x + step / 2 * drift(x)) + diffusion * step**0.5 * torch.randn_like(x)
    return x


def snapshot_model(times, clouds, **options):
    """Return the model whose ends are the first and the last cloud."""
    inner = [float(t) for t, cloud in zip(times[1:-1], clouds[1:-1], strict=True) for _ in cloud]
    seen = isb.Observations(inner, torch.cat(clouds[1:-1])) if inner else ()
    return isb.BridgeModel(clouds[0], clouds[-1], seen, time_span=(times[0], times[-1]), **options)


def turn(x):
    return torch.stack([-x[:, 1], x[:, 0]], 1)


def rotation(times, count=300):
    """Fresh individuals at each time, which turn about the origin at the rate one."""
    start, spread = torch.tensor([2.0, 0.0]), torch.tensor([0.5, 0.15])
    return [simulate(turn, 0.1, start + spread * torch.randn(count, 2), t) for t in times]


def spiral():
    """A decay, a turn and a diffusion, with priors that are centred well away from the truth."""
    decay = pyro.sample("decay", dist.LogNormal(0.3, 1.0))
    rate = pyro.sample("turn", dist.Normal(0.0, 2.0))
    noise = pyro.sample("noise", dist.LogNormal(0.0, 1.0))
    return isb.Dynamics(lambda x, t: rate * turn(x) - decay * x, noise)


def linear_system(seed, noise=None, count=200, **options):
    """Return a model of `spiral`, and its true constants. With `noise`, both ends are free."""
    torch.manual_seed(seed)
    truth, times = {"decay": 0.5, "turn": 1.0, "noise": 0.4}, [0.0, 0.5, 1.0, 1.5, 2.0]
    start, options = torch.tensor([2.0, 1.0]), {"dynamics": spiral} | options
    clouds = [
        simulate(lambda x: turn(x) - x / 2, 0.4, start + 0.3 * torch.randn(count, 2), t, 0.005)
        for t in times
    ]
    if noise is None:
        return snapshot_model(times, clouds, **options), truth
    values, likelihood = torch.cat(clouds), isb.likelihoods.Gaussian(noise)
    seen = isb.Observations(
        torch.tensor(times).repeat_interleave(count), likelihood(values), likelihood=likelihood
    )
    return isb.BridgeModel(isb.Free(2), isb.Free(2), seen, time_span=(0, 2), **options), truth


def resting_types(rate=0.9, count=1000, times=range(4)):
    """Types at (±3, 0). The right one starts as a fifth of the population, and grows at `rate`."""
    shares = [1 / (1 + 4 * math.exp(-rate * t)) for t in times]
    sides = [torch.where(torch.rand(count, 1) < share, 3.0, -3.0) for share in shares]
    return [side * torch.tensor([1.0, 0.0]) + 0.4 * torch.randn(count, 2) for side in sides]


def splitting(count=500, times=range(4)):
    """One cloud that really parts in two, which then move on."""
    sides = [torch.where(torch.rand(count) < 0.4, 1.0, -1.0) for _ in times]
    centres = [
        torch.stack([t + 0 * side, 1.5 * t * side], 1) for t, side in zip(times, sides, strict=True)
    ]
    return [centre + 0.3 * torch.randn(count, 2) for centre in centres]


def ring(labelled=60, likelihood=None, **options):
    """Sixty individuals on a circle of radius 2, which turns by 0.8; seen through noise 0.1."""
    times, labels = torch.arange(6.0).repeat_interleave(60), torch.arange(60.0).repeat(6)
    angles = 2 * math.pi * torch.rand(60).repeat(6) + 0.8 * times
    values = 2 * torch.stack([angles.cos(), angles.sin()], 1) + 0.1 * torch.randn(360, 2)
    labels[labels >= labelled] = torch.nan
    seen = isb.Observations(times, values, likelihood=likelihood, individuals=labels)
    ends = (values[:60], values[-60:]) if likelihood is None else (isb.Free(2), isb.Free(2))
    return isb.BridgeModel(*ends, seen, time_span=(0, 5), **options)


def turning_rate(bridge, seed=0):
    """The mean angle by which paths turn in one unit of time."""
    paths = torch.view_as_complex(bridge.sample(1000, times=range(6), seed=seed))
    return (paths[1:] / paths[:-1]).angle().mean()


def wells(x):
    """Cells move along the first axis, and settle at ±1 on the second."""
    return torch.stack([torch.ones_like(x[:, 0]), x[:, 1] - x[:, 1] ** 3], 1)


def branching(count=1000, times=range(5)):
    return [simulate(wells, 0.3, 0.3 * torch.randn(count, 2), t, 0.02) for t in times]
