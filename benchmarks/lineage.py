"""Sections on who goes where: growth, tracks and fates."""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import ot
import pandas as pd
import populations
import simulated
import torch
from problems import data_file, timed_fit
from report import table
from simulated import snapshot_model

import pyro_isb as isb
from pyro_isb.metrics import wasserstein


def resting(seed, **options):
    torch.manual_seed(seed)
    bridge, _ = timed_fit(snapshot_model(range(4), simulated.resting_types(), **options), seed=seed)
    start, end = bridge.sample(4000, times=[0, 3], seed=seed)[..., 0] > 0
    rates = torch.stack(
        [bridge.growth([[3.0, 0.0], [-3.0, 0.0]], t) for t in np.arange(0.05, 3, 0.1)]
    )
    return {
        "paths that change type": (start != end).float().mean(),
        "difference in rates": -rates.diff().mean(),
        "warnings": len(bridge.summary().warnings),
    }


def dividing(seed, **options):
    rows = pd.read_csv(data_file("systems/dividing_cells.csv"))
    bridge, taken = timed_fit(isb.BridgeModel.from_table(rows, **options), seed=seed)
    clouds = [cloud[["x1", "x2"]].to_numpy() for _, cloud in rows.groupby("time")]
    paths, weights = bridge.sample(start=clouds[0], times=range(5), weights=True, seed=seed)
    errors = [
        ot.emd2(
            w.double().numpy() / w.double().sum().item(),
            [],
            ot.dist(x.double().numpy(), cloud, "euclidean"),
        )
        for x, w, cloud in zip(paths[1:], weights[1:], clouds[1:], strict=True)
    ]
    sizes = weights.sum(1) / torch.tensor(list(map(len, clouds)))
    return {
        "resting cells that leave": (paths[-1, paths[0].sum(1) < 1].sum(1) > 1).float().mean(),
        **{f"W1 at {t}": error for t, error in enumerate(errors, 1)},
        "worst size": (sizes - 1).abs().max(),
        "seconds": taken,
    }


def needless(make, seed):
    torch.manual_seed(seed)
    clouds, scores = make(), {}
    for label, growth in (("without", None), ("with", "learn")):
        bridge, _ = timed_fit(snapshot_model(range(len(clouds)), clouds, growth=growth), seed=seed)
        found = bridge.population(10_000, times=range(1, len(clouds)), seed=seed)
        scores[f"W2 {label}"] = np.mean(list(map(wasserstein, found, clouds[1:])))
    rates = torch.cat([bridge.growth(cloud, t) for t, cloud in enumerate(clouds[:-1])])
    return scores | {"mean size of the rate": rates.abs().mean()}


def growth(seeds):
    rows = {"resting types": partial(resting, growth="learn"), "without `growth`": resting}
    rows["dividing cells"] = partial(dividing, growth="learn", sizes="rows")
    table("Growth", rows, seeds)


def no_growth(seeds):
    rows = {
        "a moving cloud": lambda: [t + (1 + t / 3) * torch.randn(1000, 2) for t in range(4)],
        "one cloud that parts": simulated.splitting,
        "two wells": simulated.branching,
    }
    table("Needless growth", {k: partial(needless, make) for k, make in rows.items()}, seeds)


def storks_ahead(tracked, seed):
    """Each bird is left out once. From its fix every five days, predict its place five days on."""
    fixes = pd.read_csv(data_file("white_storks.csv"), parse_dates=["timestamp"])
    fixes["day"] = (fixes.timestamp - fixes.timestamp.min()) / pd.Timedelta(days=1)
    places, birds = ["location-long", "location-lat"], fixes["individual-local-identifier"]
    errors, held = [], []
    for fold in range(3):
        out = birds.isin(sorted(set(birds))[fold::3])
        with warnings.catch_warnings(action="ignore"):
            options = {} if tracked else {"individual": False}
            model = isb.BridgeModel.from_table(fixes[~out], time="day", **options)
        bridge, _ = timed_fit(model, seed=seed)
        for day in range(1, 56, 5):
            near = [
                fixes[out & ((fixes.day - t).abs() < 0.5)].groupby(birds)[places].mean()
                for t in (day, day + 5)
            ]
            now, later = (
                part.loc[near[0].index.intersection(near[1].index)].to_numpy() for part in near
            )
            x = bridge.sample(200 * len(now), start=now, start_time=day, times=[day + 5], seed=seed)
            x = x.view(200, -1, 2).numpy()
            low, high = np.quantile(x, [0.05, 0.95], axis=0)
            errors += list(np.linalg.norm(x.mean(0) - later, axis=1))
            held += list(((low < later) & (later < high)).ravel())
    return {"error in degrees": np.mean(errors), "held by 90% intervals": np.mean(held)}


def tracks(seeds):
    def turning(seed, **options):
        torch.manual_seed(seed)
        return {"turn": simulated.turning_rate(timed_fit(simulated.ring(**options), seed=seed)[0])}

    def foraging(individual, seed):
        with warnings.catch_warnings(action="ignore"):
            model = isb.BridgeModel.from_table(
                populations.foragers(seed), "time", ["east", "north"], individual=individual
            )
        bridge, _ = timed_fit(model, seed=seed)
        west = (bridge.sample(seed=seed)[..., 0] < -0.5).float().mean()
        return {"west of the nest": west, "warnings": len(bridge.summary().warnings)}

    def seal(seed):
        fixes = pd.read_csv(data_file("series/seal.csv"))
        out, places = fixes.index % 5 == 2, ["east", "north"]
        with warnings.catch_warnings(action="ignore"):
            model = isb.BridgeModel.from_table(
                fixes[~out].assign(id="seal"), "day", places, individual="id"
            )
        days, truth = fixes.day[out].to_numpy(), fixes.loc[out, places].to_numpy()
        found = timed_fit(model, seed=seed)[0].paths_of("seal", 1000, times=days, seed=seed).mean(1)
        lines = np.stack([np.interp(days, fixes.day[~out], fixes[k][~out]) for k in places], 1)
        misses = {"median error, km": found.numpy() - truth, "of straight lines": lines - truth}
        return {name: np.median(np.linalg.norm(miss, axis=1)) for name, miss in misses.items()}

    rows = {
        "foragers with IDs": partial(foraging, "bird"),
        "foragers without": partial(foraging, False),
        "a seal, without every fifth fix": seal,
        "ring": turning,
        "ring, a sixth labelled": partial(turning, labelled=10),
        "ring, through a likelihood": partial(turning, likelihood=isb.likelihoods.Gaussian(0.1)),
        "storks with tracks": partial(storks_ahead, True),
        "storks without": partial(storks_ahead, False),
    }
    table("Tracks", rows, seeds)


def fates(seeds):
    def measure(seed):
        torch.manual_seed(seed)
        clouds = simulated.branching()
        bridge, _ = timed_fit(snapshot_model(range(5), clouds), seed=seed)
        labels, scores = np.where(clouds[-1][:, 1] > 0, "up", "down"), {}
        for time in (0, 1):
            cells = clouds[time][:200]
            ends = simulated.simulate(simulated.wells, 0.3, cells.repeat(400, 1), 4 - time, 0.02)
            truth = (ends[:, 1] > 0).view(400, -1).float().mean(0).numpy()
            found = bridge.fates(cells, time, states=clouds[-1], labels=labels, seed=seed)["up"]
            scores[f"error from time {time}"] = np.abs(found - truth).mean()
        return scores

    table("Fates", {"two wells": measure}, seeds)


_FIT_AND_ANNOTATE = """
import resource, sys, time
import anndata, torch
import pyro_isb as isb

torch.set_num_threads(1)
began = time.perf_counter()
bridge = isb.fit(isb.BridgeModel.from_anndata(sys.argv[1]), seed=0, progress=False)
fitted = time.perf_counter()
bridge.annotate(anndata.read_h5ad(sys.argv[1]), label="type")
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(fitted - began, time.perf_counter() - fitted, peak * 1024 / 1e9)
"""


def write_cells(path, count):
    import anndata

    torch.manual_seed(0)
    states = torch.cat(simulated.branching(count // 5))
    states = torch.cat([states, 0.2 * torch.randn(count, 28)], 1).numpy()
    obs = {"time": np.repeat(range(5), count // 5), "type": np.where(states[:, 1] > 0, "a", "b")}
    anndata.AnnData(obs=pd.DataFrame(obs).rename(str), obsm={"X_pca": states}).write_h5ad(path)


def many_cells(seeds):
    """A new process fits and annotates each file, so its peak is the memory."""

    def measure(count, _):
        with tempfile.TemporaryDirectory() as folder:
            write_cells(path := Path(folder, "cells.h5ad"), count)
            output = subprocess.check_output([sys.executable, "-c", _FIT_AND_ANNOTATE, path])
        names = ("seconds to fit", "to annotate", "GB")
        return dict(zip(names, map(float, output.split()), strict=True))

    rows = {f"{count:,}": partial(measure, count) for count in (200_000, 1_000_000)}
    table("Many cells in 30 dimensions", rows, seeds[:1])


SECTIONS = [growth, no_growth, tracks, fates, many_cells]
