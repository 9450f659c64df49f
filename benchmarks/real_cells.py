"""Real cells in tens of dimensions: speed, fidelity, seeds, rare fates and left-out times."""

import subprocess
import sys
import tempfile
import warnings
from functools import partial
from itertools import combinations
from pathlib import Path

import anndata
import numpy as np
import ot
import pandas as pd
import problems
import torch
from peers import OTCFM
from problems import data_file, timed_fit
from report import peak_gigabytes, seconds, table

import pyro_isb as isb
from pyro_isb.metrics import wasserstein

LABELLED = {
    "blood": ("haematopoiesis.h5ad", "time_info", "state_info"),
    "reprogramming": ("reprogramming.h5ad", "day", "type"),
}


def labelled(name):
    """Return the cells as AnnData whose columns are called `time` and `type`."""
    file, time, label = LABELLED[name]
    adata = anndata.read_h5ad(data_file(file))
    adata.obs = pd.DataFrame({"time": adata.obs[time].astype(int), "type": adata.obs[label]})
    return adata


def fit_cells(adata, seed, **options):
    with warnings.catch_warnings(action="ignore"):
        return timed_fit(isb.BridgeModel.from_anndata(adata, growth="learn"), seed=seed, **options)[
            0
        ]


def unit(seed=0):
    """Return U, the seconds that OT-CFM takes on the embryoid body."""
    return OTCFM(dict(enumerate(isb.datasets.embryoid_body_snapshots())), seed).seconds


def cell_speed(seeds):
    """U is measured again beside each seed, since the host's speed varies."""
    adata = labelled("blood")
    fit_cells(adata, 0, iterations=0)  # for the imports

    def measure(seed):
        u = unit(seed)
        blood = seconds(lambda: fit_cells(adata, seed).transitions(adata, label="type"))
        embryoid = timed_fit(isb.datasets.embryoid_body(), seed=seed)[1]
        taken = {"blood": blood, "embryoid body": embryoid}
        return {"U": u} | taken | {f"{name} / U": value / u for name, value in taken.items()}

    table("Seconds for real cells", {"": measure}, seeds)


def fidelity(name, seed, **options):
    """Hold out three cells in ten, and tell them from 300 paths at each later time."""
    from sklearn.ensemble import ExtraTreesClassifier
    from sklearn.metrics import roc_auc_score

    adata = labelled(name)
    is_held = np.random.default_rng(seed).random(adata.n_obs) < 0.3
    x, times = np.array(adata.obsm["X_pca"]), adata.obs.time.to_numpy()
    bridge, later = fit_cells(adata[~is_held].copy(), seed, **options), np.unique(times)[1:]
    scores = []
    for time, paths in zip(later, bridge.population(3000, times=later, seed=seed), strict=True):
        held, paths = x[is_held & (times == time)], paths.numpy()
        is_real = np.repeat([0, 1], [300, len(held)])
        trees = ExtraTreesClassifier(120, bootstrap=True, oob_score=True, random_state=seed)
        votes = trees.fit(np.r_[paths[:300], held], is_real).oob_decision_function_[:, 1]
        variances = [paths.var(0).sum() / rows.var(0).sum() for rows in (x[times == time], held)]
        scores.append([roc_auc_score(is_real, votes), *variances])
    names = "AUC", "variance / all cells'", "/ held-out cells'"
    return dict(zip(names, np.mean(scores, 0), strict=True))


def stability(name, seeds, shuffle):
    """Return half the L1 distance between a cell's fates in two fits, as a mean over the cells."""
    original, tables = labelled(name), []
    for seed in seeds:
        order = np.random.default_rng(seed).permutation(original.n_obs)
        adata = (original[order] if shuffle else original).copy()
        fit_cells(adata, 0 if shuffle else seed).annotate(adata, label="type", seed=seed)
        tables.append(adata.obsm["fate_probabilities"].loc[original.obs_names])
    is_early = original.obs.time < original.obs.time.max()
    gaps = [(a - b)[is_early].abs().sum(axis=1).mean() / 2 for a, b in combinations(tables, 2)]
    return max(gaps)


def shares(name, seed):
    """Return the worst relative error of a fate of 1% or more, and the summary's warnings."""
    adata = labelled(name)
    bridge = fit_cells(adata, seed)
    fates = bridge.transitions(adata, label="type", of="population").sum()
    truth = adata.obs.type[adata.obs.time == adata.obs.time.max()].value_counts(normalize=True)
    errors = (fates / truth - 1)[truth.index[truth >= 0.01]].abs()
    return {"worst fate's error": errors.max(), "warnings": len(bridge.summary().warnings)}


def real_cells(seeds):
    table("Fidelity", {name: partial(fidelity, name) for name in LABELLED}, seeds)
    table("Rare fates and the summary", {name: partial(shares, name) for name in LABELLED}, seeds)

    def measure(name, _):
        return {
            "between seeds": stability(name, range(3), shuffle=False),
            "between orders": stability(name, range(3), shuffle=True),
        }

    table(
        "A cell's fates: the worst of three pairs", {k: partial(measure, k) for k in LABELLED}, [0]
    )


def time_courses():
    """Return each set's clouds by time, in at most ten components."""
    endoderm, cells = pd.read_csv(data_file("endoderm.csv")), labelled("reprogramming")
    blood = labelled("blood")
    counts = pd.read_csv(data_file("stem_cell_counts.csv"))
    logs = np.log1p(counts.iloc[:, 1:].to_numpy(float))
    components = (logs - logs.mean(0)) @ np.linalg.svd(logs - logs.mean(0), False)[2][:10].T
    sets = {
        "endoderm": (endoderm.hour, endoderm.filter(like="pc").to_numpy()),
        "reprogramming": (cells.obs.time, cells.obsm["X_pca"][:, :10]),
        "blood": (blood.obs.time, blood.obsm["X_pca"][:, :10]),
        "stem cells": (counts.iloc[:, 0], components),
    }
    return {"embryoid body": dict(enumerate(isb.datasets.embryoid_body_snapshots()))} | {
        name: {t: torch.tensor(x[(times == t).to_numpy()]).float() for t in np.unique(times)}
        for name, (times, x) in sets.items()
    }


def straight_transport(first, last, share, random):
    """Return 600 points on the straight lines between exact optimal pairs."""
    first, last = (x.double().numpy()[random.permutation(len(x))[:2000]] for x in (first, last))
    plan = ot.emd([], [], ot.dist(first, last), numItermax=10**7)
    sources, targets = np.divmod(random.choice(plan.size, 600, p=plan.ravel()), plan.shape[1])
    return (1 - share) * first[sources] + share * last[targets]


def left_out_scores(clouds, seed, **options):
    from simulated import snapshot_model

    times, random, scores = list(clouds), np.random.default_rng(seed), []
    for before, time, after in zip(times, times[1:], times[2:], strict=False):
        kept = [float(t) for t in times if t != time]
        bridge = timed_fit(snapshot_model(kept, [clouds[t] for t in kept]), seed=seed, **options)[0]
        share = (time - before) / (after - before)
        ours = bridge.sample(600, times=[time], seed=seed)[0].numpy()
        straight = straight_transport(clouds[before], clouds[after], share, random)
        distances = [wasserstein(x, clouds[time], p=1) for x in (ours, straight)]
        variances = [x.var(0).sum() / clouds[time].numpy().var(0).sum() for x in (ours, straight)]
        scores.append([distances[0] / distances[1], *variances])
    names = "W1 / straight transport's", "variance / the cells'", "straight transport's"
    return dict(zip(names, np.mean(scores, 0), strict=True))


def left_out_times(seeds):
    rows = {name: partial(left_out_scores, clouds) for name, clouds in time_courses().items()}
    table("Left-out times", rows, seeds)


def _large_course(path):
    """Write 100,000 cells at ten times: a stem from which six types part, in 50 components."""
    random = np.random.default_rng(0)
    times, kinds = np.repeat(np.arange(10), 10_000), random.integers(0, 6, 100_000)
    maturity = (times / 9 + 0.15 * random.normal(size=len(times)) - 0.2).clip(0, 1)
    directions = random.normal(size=(6, 50)) * np.exp(-np.arange(50) / 10)
    x = 5 * maturity[:, None] * directions[kinds] + random.standard_t(8, (len(times), 50))
    types = np.where(maturity > 0.3, np.char.add("type ", kinds.astype(str)), "stem")
    obs = pd.DataFrame({"time": times, "type": types}).rename(str)
    anndata.AnnData(obs=obs, obsm={"X_pca": x.astype(np.float32)}).write_h5ad(path)


def hundred_thousand(seeds):
    """A new process fits and annotates the file, so its peak is the memory."""

    def measure(seed):
        with tempfile.TemporaryDirectory() as folder:
            _large_course(path := Path(folder, "cells.h5ad"))
            output = subprocess.check_output([sys.executable, __file__, path, str(seed)])
        names = "seconds to fit", "to annotate", "peak GB", "file MB"
        scores = dict(zip(names, map(float, output.split()), strict=True))
        return scores | {"both / U": (scores[names[0]] + scores[names[1]]) / unit(seed)}

    table("100,000 cells in 50 components at ten times", {"": measure}, seeds)


def beyond_the_closed_form(seeds):
    """What the ISB's iterations add, where the closed form is right and where it is not."""

    def cells(seed, **options):
        bridge = timed_fit(isb.datasets.embryoid_body(), seed=seed, **options)[0]
        return np.mean(list(problems.embryoid_scores(bridge, seed).values()))

    def new_reading(seed, **options):
        """A Gaussian bridge is given a reading of 1.5 ± 0.5, whose exact posterior is known."""
        model = partial(problems.gaussian_model, 1, 0.0)
        bridge = timed_fit(model(), seed=seed, iterations=0)[0]
        if options["iterations"]:
            noise, alone = isb.likelihoods.Gaussian(0.5), isb.pooling.Product()
            seen = isb.Observations([0.5], [[1.5]], likelihood=noise, pooling=alone)
            bridge = timed_fit(model(observations=seen), seed=seed, initial_drift=bridge)[0]
        return abs(bridge.sample(10_000, times=[0.5], seed=seed).mean() - _pulled_mean(1.5, 0.5))

    def row(score):
        return lambda seed: {
            "closed form": score(seed, iterations=0),
            "with iterations": score(seed, iterations=3, keep="last"),
        }

    rows = {
        "embryoid body: mean W2": row(cells),
        "blood: AUC": row(lambda seed, **options: fidelity("blood", seed, **options)["AUC"]),
        "two circles: share of the ends on a ring": row(
            lambda seed, **options: problems.circles_scores(
                timed_fit(isb.datasets.two_circles(), seed=seed, **options)[0], seed
            )["on a ring"]
        ),
        "a bridge that is given a new reading: error of the mean": row(new_reading),
    }
    table("Beyond the closed form", rows, seeds)


def _pulled_mean(reading, noise):
    """Return the mean of a Brownian bridge's middle between ends of mean 0, given the reading."""
    return reading * 0.25 / (0.25 + noise**2)


SECTIONS = [cell_speed, real_cells, left_out_times, hundred_thousand, beyond_the_closed_form]

if __name__ == "__main__":
    torch.set_num_threads(1)
    adata = anndata.read_h5ad(sys.argv[1])
    fits = []
    fitting = seconds(
        lambda: fits.append(
            timed_fit(isb.BridgeModel.from_anndata(adata), seed=int(sys.argv[2]))[0]
        )
    )
    annotating = seconds(lambda: fits[0].annotate(adata, label="type"))
    fits[0].save(saved := Path(sys.argv[1]).with_suffix(".safetensors"))
    print(fitting, annotating, peak_gigabytes(), saved.stat().st_size / 1e6)
