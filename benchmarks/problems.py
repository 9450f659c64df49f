"""The benchmark problems and their scores, shared by every script here."""

import math
import os
import time
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch

import pyro_isb as isb
from pyro_isb.metrics import wasserstein
from pyro_isb.training import constants


def data_file(name):
    path = Path(os.environ.get("PYRO_ISB_DATA", "."), name)
    if not path.is_file():
        raise SystemExit(f"Set PYRO_ISB_DATA to the folder that holds {name} (docs/benchmarks.md).")
    return path


def timed_fit(model, **options):
    began = time.perf_counter()
    bridge = isb.fit(model, progress=False, **options)
    return bridge, time.perf_counter() - began


def posterior_only(model, seed):
    """Return the draws of the constants that `fit` gives, without the stages that follow them."""
    learn, found = constants.learn, {}

    def learn_and_stop(*arguments):
        found.update(learn(*arguments).estimate.draws)
        raise InterruptedError

    with patch.object(constants, "learn", learn_and_stop), suppress(InterruptedError):
        isb.fit(model, seed=seed, progress=False, iterations=0, warm_start_steps=1)
    return found


def embryoid_scores(bridge, seed):
    cells = isb.datasets.embryoid_body_snapshots()
    paths = bridge.sample(1000, times=[1, 2, 3, 4], seed=seed)
    return {f"W2 at {t}": wasserstein(paths[t - 1], cells[t]) for t in (1, 2, 3, 4)}


def leave_one_out_scores(seed, **options):
    cells, scores = isb.datasets.embryoid_body_snapshots(), {}
    for t in (1, 2, 3):
        bridge, _ = timed_fit(isb.datasets.embryoid_body(leave_out=t), seed=seed, **options)
        moved = bridge.sample(start=cells[t - 1], start_time=t - 1, times=[t], seed=seed)[0]
        scores[f"W1 at {t}"] = wasserstein(moved, cells[t], p=1)
    return scores | {"mean": np.mean(list(scores.values()))}


class Storks:
    """Snapshots of all fixes within a day; `scale`, `shift` and `clock` change the units."""

    def __init__(self, scale=1.0, shift=0.0, clock=1.0):
        table = pd.read_csv(data_file("white_storks.csv"), parse_dates=["timestamp"])
        self.days = ((table.timestamp - table.timestamp.min()) / pd.Timedelta(days=1)).to_numpy()
        self.places = scale * table[["location-long", "location-lat"]].to_numpy() + shift
        self.scale, self.clock, self.end = scale, clock, self.days.max()

    def snapshot(self, day):
        return self.places[np.abs(self.days - day) <= 1]

    def model(self, observed=True, pooling=None):
        days = [k * self.end / 8 for k in range(1, 8)]
        clouds = [self.snapshot(day) for day in days]
        times = self.clock * np.repeat(days, [len(cloud) for cloud in clouds])
        observations = isb.Observations(times, np.concatenate(clouds), pooling=pooling)
        return isb.BridgeModel(
            self.snapshot(0),
            self.snapshot(self.end),
            observations if observed else (),
            time_span=(0, self.clock * self.end),
        )

    def scores(self, bridge, seed):
        days = np.arange(3, 53, 7) * self.end / 56
        paths = bridge.sample(1000, times=self.clock * days, seed=seed)
        errors = [wasserstein(x, self.snapshot(day)) for x, day in zip(paths, days, strict=True)]
        return {"mean W2": np.mean(errors) / self.scale}


def benes_model(**options):
    table = pd.read_csv(data_file("benes_observations.csv"))
    return isb.datasets.benes(table["time"], table[["x"]].to_numpy(), **options)


def benes_scores(bridge, seed):
    """The average is over every grid time but the first; the last is scored as (x - 3) / 5."""
    times = bridge.times[1:].tolist()
    paths = bridge.sample(1000, times=times, seed=seed)
    paths[-1] = (paths[-1] - 3) / 5
    losses = [
        -float(isb.datasets.benes_log_density(x, t).mean())
        for x, t in zip(paths, times, strict=True)
    ]
    middle = bridge.sample(1000, times=[6.0], seed=seed)[0]
    return {
        "average": np.mean(losses),
        "middle": -float(isb.datasets.benes_log_density(middle, 6.0).mean()),
        "end": losses[-1],
        "W2, middle": wasserstein(middle, isb.datasets.benes_samples(6.0, 5000)),
        "upper mode": float((middle > 0).float().mean()),
    }


def circles_scores(bridge, seed):
    middle, end = bridge.sample(1000, times=[0.5, 1.0], seed=seed)
    inner, outer = (float(((end.norm(dim=1) - r).abs() < 0.5).float().mean()) for r in (5, 10))
    seen = isb.datasets.two_circles().observations[0].values
    return {
        "on a ring": inner + outer,
        "inner share": inner / max(inner + outer, 1e-9),
        "to observation": float(torch.cdist(middle, seen).amin(1).median()),
    }


def gaussian_model(dimensions=2, shift=10.0, diffusion=1.0, decay=0.0, **options):
    """N(0, I) to N((shift, 0, ...), I), under the reference drift -decay x."""
    means = torch.zeros(2, dimensions)
    means[1, 0] = shift
    drift = (lambda x, t: -decay * x) if decay else None
    ends = [dist.Normal(mean, 1.0).to_event(1) for mean in means]
    return isb.BridgeModel(*ends, diffusion=diffusion, reference_drift=drift, **options)


def gaussian_errors(bridge, seed, shift=10.0, diffusion=1.0, decay=0.0):
    """The largest errors, over coordinates, against the closed form at t = 0.5 and 1."""
    theta = decay or 1e-6
    noise = diffusion**2 * -math.expm1(-2 * theta) / (2 * theta) * math.exp(theta)
    covariance = (math.sqrt(noise**2 + 4) - noise) / 2
    weight = math.sinh(theta / 2) / math.sinh(theta)
    variance = 2 * weight**2 * (1 + covariance) + diffusion**2 * math.tanh(theta / 2) / (2 * theta)
    start, middle, end = bridge.sample(40_000, times=[0, 0.5, 1], seed=seed)
    goal = torch.zeros(start.shape[1])
    goal[0] = shift
    found = ((start - start.mean(0)) * (end - end.mean(0))).mean(0)
    errors = {
        "means": torch.cat([middle.mean(0) - weight * goal, end.mean(0) - goal]),
        "middle variance": middle.var(0) - variance,
        "end variance": end.var(0) - 1,
        "covariance": found - covariance,
    }
    return {name: float(error.abs().max()) for name, error in errors.items()}


def detour_scores(seed):
    """Fifty dimensions, observed at t = 0.5 as N(1, 0.7² I); errors of that marginal's moments."""
    values = 1 + 0.7 * torch.randn(1000, 50, generator=torch.Generator().manual_seed(seed))
    scores = {}
    for name, seen in (("with", isb.Observations([0.5] * 1000, values)), ("without", ())):
        bridge, _ = timed_fit(gaussian_model(50, 2.0, observations=seen), seed=seed)
        middle = bridge.sample(5000, times=[0.5], seed=seed)[0]
        scores[f"RMS mean error, {name}"] = (middle.mean(0) - 1).square().mean().sqrt()
        scores[f"variance / 0.49, {name}"] = middle.var(0).mean() / 0.49
    return scores


def fitted(make_model, scores, timed=True, **options):
    """Return a measurement: fit ``make_model()`` with a seed, and score the result."""

    def measure(seed):
        bridge, taken = timed_fit(make_model(), seed=seed, **options)
        return scores(bridge, seed) | ({"seconds": taken} if timed else {})

    return measure
