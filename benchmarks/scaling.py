"""Time and peak memory at the usual size and ten times that. Each case has its own process."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import problems
import simulated
import torch
from report import main, peak_gigabytes, seconds, table

import pyro_isb as isb


def more_cells(factor, copies=1):
    """The real cells, repeated with a little noise, and turned into ``5 * copies`` dimensions."""
    torch.manual_seed(0)
    turn = torch.linalg.qr(torch.randn(5 * copies, 5))[0].T if copies > 1 else torch.eye(5)
    clouds = [cloud.repeat(factor, 1) @ turn for cloud in isb.datasets.embryoid_body_snapshots()]
    return [cloud + 0.1 * (factor * copies > 1) * torch.randn_like(cloud) for cloud in clouds]


def fit_case(cells=1, dimensions=5, num_steps=100, **options):
    first, *inner, last = more_cells(cells, dimensions // 5)
    times = torch.cat([torch.full((len(cloud),), k + 1.0) for k, cloud in enumerate(inner)])

    def run():
        seen = isb.Observations(times, torch.cat(inner))
        model = isb.BridgeModel(first, last, seen, time_span=(0, 4), num_steps=num_steps)
        isb.fit(model, seed=0, progress=False, **options)

    return {"seconds": seconds(run)}


def resampling_case(count):
    x = torch.randn(count, 2)
    return {"seconds": seconds(lambda: isb.OTResampler()(x, -(x - 1).square().sum(1) / 2))}


def table_case(path):
    warnings.simplefilter("ignore")
    return {
        "seconds": seconds(
            lambda: isb.fit(isb.BridgeModel.from_table(path), seed=0, progress=False)
        )
    }


def reading_case(path):
    return {"seconds": seconds(lambda: isb.BridgeModel.from_anndata(path))}


def writing_case(path, layers):
    """Write the real cells as ``X_pca``, beside dense layers of 5,000 genes."""
    import anndata

    clouds = isb.datasets.embryoid_body_snapshots()
    obs = pd.DataFrame({"time": np.repeat(range(5), list(map(len, clouds)))}).rename(str)
    genes = {f"layer {k}": np.ones((len(obs), 5000), np.float32) for k in range(layers)}
    anndata.AnnData(
        obs=obs, obsm={"X_pca": torch.cat(clouds).numpy()}, layers=genes, shape=(len(obs), 5000)
    ).write_h5ad(path)
    return {"file GB": Path(path).stat().st_size / 1e9}


def shared_fit(model, **options):
    """Time a fit after the process group has started, and check that the ranks agree."""
    problems.timed_fit(isb.datasets.two_circles(), iterations=0, warm_start_steps=1)
    bridge, taken = problems.timed_fit(model, **options)
    weights = torch.nn.utils.parameters_to_vector(bridge.forward_drift.parameters())
    if torch.distributed.is_initialized():
        firsts = weights.clone()
        torch.distributed.broadcast(firsts, 0)
        assert torch.equal(weights, firsts), "the ranks' weights differ"
    return bridge, {"seconds": taken}


def cells_case(seed):
    bridge, timing = shared_fit(isb.datasets.embryoid_body(), seed=seed, iterations=2)
    return problems.embryoid_scores(bridge, seed) | timing


def posterior_case(seed):
    """Noisy snapshots of a spiral, whose constants take most of the time."""
    return shared_fit(simulated.linear_system(seed, noise=0.3)[0], seed=seed)[1]


def short_case(seed):
    return shared_fit(isb.datasets.embryoid_body(), seed=seed)[1]


def images_case(seed):
    """A short warm start of the U-Net. Its time does not depend on what the images show."""
    torch.manual_seed(0)
    model = isb.BridgeModel(torch.randn(500, 28, 28), torch.rand(500, 28, 28), num_steps=20)
    return shared_fit(model, seed=seed, iterations=0, warm_start_steps=400)[1]


def in_process(case, launcher=(), threads=None, **arguments):
    command = [sys.executable, *launcher, __file__, "--case", case.__name__, json.dumps(arguments)]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads or torch.get_num_threads())}
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def sizes(seeds):
    def fit_row(**arguments):
        return lambda seed: in_process(fit_case, **arguments)

    rows = {
        "usual, two iterations": fit_row(iterations=2),
        "10,000 particles": fit_row(iterations=2, num_particles=10_000),
        "1,000 steps": fit_row(iterations=2, num_steps=1000),
        "168,190 cells": fit_row(iterations=2, cells=10),
        "50 dimensions": fit_row(iterations=2, dimensions=50),
        "usual, stopping by itself": fit_row(),
        "168,190 cells, stopping by itself": fit_row(cells=10),
        "resampling 2,000 particles": lambda seed: in_process(resampling_case, count=2000),
        "resampling 20,000 particles": lambda seed: in_process(resampling_case, count=20_000),
    }
    with tempfile.TemporaryDirectory() as folder:
        path, clouds = str(Path(folder, "cells.csv")), more_cells(60)
        frame = pd.DataFrame(torch.cat(clouds).numpy(), columns=list("abcde"))
        frame.assign(time=np.repeat(range(5), list(map(len, clouds)))).to_csv(path, index=False)
        rows[f"reading and fitting {len(frame):,} rows"] = lambda seed: in_process(
            table_case, path=path
        )
        table("Sizes", rows, seeds[:1])


def reading(seeds):
    def measure(layers, seed):
        with tempfile.TemporaryDirectory() as folder:
            path = str(Path(folder, "cells.h5ad"))
            written = in_process(writing_case, path=path, layers=layers)
            return written | in_process(reading_case, path=path)

    rows = {f"beside {count} layers": partial(measure, count) for count in (0, 2)}
    table("Reading X_pca", rows, seeds[:1])


def ranks(seeds):
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]

    def row(case, launcher):
        return lambda seed: in_process(case, launcher, threads=1, seed=seed)

    cases = {
        "Ranks: embryoid body, by default": short_case,
        "Ranks: embryoid body, two iterations": cells_case,
        "Ranks: a posterior": posterior_case,
        "Ranks: images": images_case,
    }
    for title, case in cases.items():
        rows = {"one rank": row(case, ()), "two ranks": row(case, torchrun)}
        one, two = (means["seconds"] for means in table(title, rows, seeds).values())
        print(f"\nSpeed-up, with one thread per rank: {one / two:.2f}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        result = globals()[sys.argv[2]](**json.loads(sys.argv[3]))
        if os.environ.get("RANK", "0") == "0":
            print(json.dumps(result | {"peak GB": peak_gigabytes()}))
    else:
        main(__doc__, {"sizes": sizes, "reading": reading, "ranks": ranks})
