"""Small problems, and independent truths to test against."""

import math
import os
import sys
from pathlib import Path
from unittest.mock import patch

import flowio
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

import pyro_isb as isb
from pyro_isb.model import arguments

ROOT = Path(__file__).parents[1]
QUICK = {
    "seed": 0,
    "iterations": 1,
    "progress": False,
    "warm_start_steps": 20,
    "dynamics_steps": 10,
    "steps": 10,
    "num_particles": 64,
}


def coarse_grids():
    """Return a patch under which models take few time steps, for examples on a token budget."""
    whole = arguments.as_grid
    return patch.object(arguments, "as_grid", lambda seen, span, n: whole(seen, span, min(n, 16)))


def run_script(script, arguments, environment, log):
    """Run a script in a new process, with its stderr in the file `log`."""
    os.environ |= environment
    sys.argv[1:] = arguments
    with log.open("w") as file:
        os.dup2(file.fileno(), 2)
    exec(script, {})


def normal(mean, scale=1.0, dtype=torch.float32):
    return dist.Normal(torch.tensor(mean, dtype=dtype), scale).to_event(1)


def clouds(count=300, seed=0):
    """Four snapshots of a population that moves along an arc."""
    generator = torch.Generator().manual_seed(seed)
    centres = torch.tensor([[0.0, 0.0], [1.0, 1.5], [2.0, 1.5], [3.0, 0.0]])
    return centres[:, None] + 0.4 * torch.randn(4, count, 2, generator=generator)


def typed_cells(snapshots, seed=0):
    """Return a table of Gaussian types, given (x, y, count) by type for each time."""
    random = np.random.default_rng(seed)
    parts = [
        pd.DataFrame(random.normal([x, y], 0.7, (count, 2)), columns=["pc1", "pc2"]).assign(
            time=time, type=name
        )
        for time, types in enumerate(snapshots)
        for name, (x, y, count) in types.items()
    ]
    return pd.concat(parts, ignore_index=True)


def small_model(likelihood=None, pooling=None, **options):
    first, second, third, last = clouds()
    times = torch.tensor([1.0, 2.0]).repeat_interleave(len(second))
    seen = isb.Observations(
        times, torch.cat([second, third]), likelihood=likelihood, pooling=pooling
    )
    defaults = {"time_span": (0, 3), "num_steps": 30, "state_names": ["east", "north"]}
    return isb.BridgeModel(first, last, seen, **defaults | options)


def walkers(diffusion=0.0, initial=(0.0,)):
    """Each individual has a steady speed of its own."""

    def dynamics():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        spread = pyro.sample("spread", dist.LogNormal(-1.0, 1.0))
        with isb.each_individual():
            speed = pyro.sample("speed", dist.Normal(mean, spread))
        pyro.deterministic("pace", 1 / speed)
        return isb.Dynamics(lambda x, t: speed[:, None], diffusion, initial=initial)

    return dynamics


def tracked_model(unit=1.0):
    torch.manual_seed(0)
    times, speeds = torch.tensor([1.0, 2.0, 3.0]), 0.5 + 0.3 * torch.randn(10, 1)
    y = speeds * times + 0.2 * torch.randn(10, 3)
    ruler = isb.likelihoods.Gaussian(0.2 * unit, transform=[[unit]])
    labels = [f"bird {k}" for k in range(10) for _ in times]
    seen = isb.Observations(
        times.repeat(10), unit * y.view(-1, 1), likelihood=ruler, individuals=labels
    )
    ends = isb.Free(1), isb.Free(1)
    return isb.BridgeModel(
        *ends, seen, time_span=(0, 3), dynamics=walkers(), num_steps=9
    ), y @ times / 14


def varied_model(support=dist.constraints.positive):
    """A support, a censored instrument, and correlated noise that depends on the state."""
    torch.manual_seed(0)
    factor, x = torch.tensor([[1, 0], [0.6, 0.8]]), [1.5 + 0.3 * torch.randn(100, 2)]
    for _ in range(10):
        x.append((x[-1] + (x[-1] / 10).sqrt() / 2 * (torch.randn(100, 2) @ factor.T)).abs())
    ruler = isb.likelihoods.Gaussian(0.2, upper=1.7)
    seen = isb.Observations([0.5] * 100, x[5] + 0.2 * torch.randn(100, 2), likelihood=ruler)
    noise = isb.Dynamics(diffusion=lambda x, t: x.sqrt() / 2, correlation=factor)
    options = {"support": support, "num_steps": 10}
    return isb.BridgeModel(x[0], x[-1], seen, dynamics=lambda: noise, **options)


def log_likelihoods(likelihood, x, values, **options):
    """Return the matrix L[i, j] that the filter would pool."""
    seen = isb.Observations(
        torch.full((_length(values),), 0.5), values, likelihood=likelihood, **options
    )
    (snapshot,) = isb.BridgeModel(x, observations=seen, diffusion=1.0).all_snapshots
    return torch.cat(list(snapshot.log_likelihoods(x)), 1)


def _length(values):
    return len(next(iter(values.values())) if isinstance(values, dict) else values)


READINGS = {0.25: [0.9], 0.5: [0.2, 0.6], 0.8: [-0.4], 1.0: [0.3]}


def linear_model(decay=0.7, diffusion=0.8, noise=0.5, readings=READINGS, dtype=torch.float32):
    """dx = -decay x dt + diffusion dβ from N(0, 1), read with Gaussian noise."""
    times = [time for time, values in readings.items() for _ in values]
    values = torch.tensor([[y] for values in readings.values() for y in values], dtype=dtype)
    likelihood = noise if callable(noise) else isb.likelihoods.Gaussian(noise)
    return isb.BridgeModel(
        normal([0.0], dtype=dtype),
        normal([0.0], dtype=dtype),
        isb.Observations(times, values, likelihood=likelihood, pooling=isb.pooling.Product()),
        diffusion=diffusion,
        reference_drift=lambda x, t: -decay * x,
        num_steps=20,
    )


def kalman(times, decay=0.7, diffusion=0.8, noise=0.5, readings=READINGS, variance=1.0):
    """Return filtered means and variances, the log evidence, and smoothed means and variances."""
    mean, variance, evidence = torch.tensor([0.0, variance, 0.0], dtype=torch.float64)
    filtered, predicted = [], []
    for before, time in zip([times[0], *times[:-1]], times, strict=True):
        factor = 1 - decay * (time - before)
        mean, variance = factor * mean, factor**2 * variance + diffusion**2 * abs(time - before)
        predicted.append((mean, variance, factor))
        for y in readings.get(round(time, 9), []):
            total = variance + noise**2
            evidence = evidence - ((y - mean) ** 2 / total + (2 * math.pi * total).log()) / 2
            mean, variance = mean + variance / total * (y - mean), variance * noise**2 / total
        filtered.append(torch.stack([mean, variance]))
    smoothed = [filtered[-1]]
    for (m, v), (next_m, next_v, factor) in zip(filtered[-2::-1], predicted[:0:-1], strict=True):
        gain, (later_m, later_v) = v * factor / next_v, smoothed[0]
        smoothed.insert(
            0, torch.stack([m + gain * (later_m - next_m), v + gain**2 * (later_v - next_v)])
        )
    return torch.stack(filtered), evidence, torch.stack(smoothed)


def moments(paths):
    """Return the mean and variance of the first coordinate, by time."""
    return torch.stack([paths[..., 0].mean(1), paths[..., 0].var(1)], 1).double()


def close(found, expected, tolerance):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    found = torch.as_tensor(found).detach().double()
    torch.testing.assert_close(found, expected.expand_as(found), atol=tolerance, rtol=0)


class OwnNetwork(torch.nn.Module):
    def __init__(self, width=16):
        super().__init__()
        self.inner, self.outer = torch.nn.Linear(3, width), torch.nn.Linear(width, 2)

    def forward(self, x, t):
        return self.outer(self.inner(torch.cat([x, t[:, None]], 1)).tanh())


def write_fcs(path, rows):
    """Write a data frame as a cytometer would: under its own channels' names, with a clock."""
    events = rows.assign(Time=range(len(rows))).to_numpy(float).ravel().tolist()
    channels = [*(f"FL{number}-A" for number in range(rows.shape[1])), "Time"]
    with path.open("wb") as file:
        flowio.create_fcs(file, events, channels, [*rows.columns, ""])
