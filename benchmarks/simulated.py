"""Simulated populations with known laws, for the benchmarks and the tests."""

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
