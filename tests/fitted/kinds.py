"""One small problem of each kind. Most follow dx = -x dt + 0.4 dβ from N(2, 0.5²)."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyro_isb as isb
from pyro_isb.likelihoods import Counts, Gaussian

TIMES = [0.0, 0.5, 1.0, 1.5, 2.0]
SHORT = {"seed": 0, "progress": False, "warm_start_steps": 200, "dynamics_steps": 100}


def paths(count, times=TIMES, seed=0, noise=0.4, rate=1.0):
    generator = torch.Generator().manual_seed(seed)
    x = [2 + 0.5 * torch.randn(count, 1, generator=generator)]
    for gap in np.diff(times):
        kept = math.exp(-rate * gap)
        deviation = noise * math.sqrt((1 - kept**2) / (2 * rate))
        x.append(kept * x[-1] + deviation * torch.randn(count, 1, generator=generator))
    return torch.stack(x)


def relaxation():
    rate = pyro.sample("rate", dist.LogNormal(0.0, 0.5))
    return isb.Dynamics(lambda x, t: -rate * x, 0.4)


def decay():
    rate = pyro.sample("rate", dist.LogNormal(0.0, 0.5))
    return isb.Dynamics(lambda x, t: -rate * x, 0.0)


def own_rates():
    mean = pyro.sample("mean", dist.Normal(0.0, 0.5))
    with isb.each_individual():
        rate = pyro.sample("rate", dist.LogNormal(mean, 0.3))
    return isb.Dynamics(lambda x, t: -rate[:, None] * x, 0.4)


def swing():
    """The swing is over at the times 0 and 2, so snapshots there say nothing of its size."""
    size = pyro.sample("size", dist.Normal(0.0, 1.0))
    return isb.Dynamics(lambda x, t: size * torch.sin(math.pi * t) + 0 * x, 0.2)


def snapshots(shift=0.0, **options):
    clouds = [paths(200, seed=k)[k] + shift * k for k in range(5)]
    seen = isb.Observations(np.repeat(TIMES[1:-1], 200), torch.cat(clouds[1:-1]))
    return isb.BridgeModel(clouds[0], clouds[-1], seen, time_span=(0, 2), num_steps=20, **options)


def tracks(count, **options):
    labels = np.tile(np.arange(count), 5)
    seen = isb.Observations(np.repeat(TIMES, count), paths(count).flatten(0, 1), individuals=labels)
    return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, num_steps=20, **options)


def series(**options):
    times = np.linspace(0, 2, 11)
    readings = isb.Observations(
        times, paths(1, times)[:, 0], likelihood=Gaussian(0.1), pooling=isb.pooling.Product()
    )
    return isb.BridgeModel(
        isb.Free(1), isb.Free(1), readings, num_steps=20, **{"dynamics": relaxation} | options
    )


def ode():
    clouds = [paths(200, seed=k, noise=0.0)[k] for k in range(5)]
    seen = isb.Observations(np.repeat(TIMES[1:], 200), torch.cat(clouds[1:]))
    return isb.BridgeModel(
        clouds[0], isb.Free(1), seen, time_span=(0, 2), dynamics=decay, num_steps=20
    )


def counts():
    torch.manual_seed(0)
    states = torch.cat([paths(100, seed=k)[k] for k in range(5)])
    values = torch.poisson((2 + states * torch.linspace(-1, 1, 8)).exp())
    seen = isb.Observations(np.repeat(TIMES, 100), values, likelihood=Counts(8, 1))
    return isb.BridgeModel(isb.Free(1), isb.Free(1), seen, num_steps=20, diffusion=0.5)


def open_constant():
    torch.manual_seed(0)
    first, last = 0.3 * torch.randn(400, 1), math.hypot(0.3, 0.2 * 2**0.5) * torch.randn(400, 1)
    return isb.BridgeModel(first, last, time_span=(0, 2), dynamics=swing, num_steps=20)


def doses():
    return isb.Experiment({dose: snapshots(0.1 * dose, diffusion=2.0) for dose in (1, 2, 3)})


MODELS = {
    "snapshots": lambda: snapshots(dynamics=relaxation),
    "open constant": open_constant,
    "memory": lambda: snapshots(diffusion=0.1, memory=0.5),
    "growth": lambda: snapshots(diffusion=0.4, growth=growth),
    "counts": counts,
    "series": series,
    "ODE": ode,
    "tracks": lambda: tracks(12, dynamics=relaxation),
    "effects": lambda: tracks(12, dynamics=own_rates),
}


def growth(x, t):
    return x[:, 0]
