"""Raw counts: a real table of stem cells, and a large simulated AnnData."""

import time
import warnings

import anndata
import numpy as np
import pandas as pd
import scipy.sparse
from problems import data_file, timed_fit
from report import peak_gigabytes

import pyro_isb as isb


def stem_cell_scores(seed, **options):
    """Hold out every fifth row; the totals are the worst ratio of predicted to real, over times."""
    table = pd.read_csv(data_file("stem_cell_counts.csv"))
    held, genes = np.arange(len(table)) % 5 == 0, table.drop(columns="hours")
    with warnings.catch_warnings(action="ignore"):
        model = isb.BridgeModel.from_table(table[~held], time="hours", likelihood="counts")
    bridge, seconds = timed_fit(model, seed=seed, **options)
    ranking = isb.compare({"fit": bridge}, isb.Observations(table.hours[held], genes[held]))
    totals = genes.sum(axis=1).groupby(table.hours)
    real = totals.mean()
    predicted = bridge.predict(4000, times=real.index, seed=seed).sum(-1).mean(1).numpy()
    return {
        "per held-out cell": ranking.elpd.iloc[0] / held.sum(),
        "error of the total count": np.abs(predicted / real - 1).max(),
        "the data's own standard error": (totals.sem() / real).mean(),
        "warnings": len(bridge.summary().warnings),
        "seconds": seconds,
    }


def simulated_cells(cells=20_000, genes=2000, seed=0):
    """Five times of a population that splits in five dimensions; return it with the true states."""
    random = np.random.default_rng(seed)
    times = np.repeat(np.arange(5.0), cells // 5)
    states = 0.5 * random.normal(size=(cells, 5))
    states[:, 0] += 0.6 * (times - 2)
    states[:, 1] += 0.4 * times * random.choice([-1, 1], cells)
    loadings, offsets = 0.3 * random.normal(size=(5, genes)), random.normal(-2, 1.2, genes)
    blocks = []
    for part in np.array_split(states, max(1, cells // 1000)):
        means = np.exp(part @ loadings + offsets + 0.4 * random.normal(size=(len(part), 1)))
        counts = random.poisson(means * random.gamma(5, 1 / 5, means.shape))
        blocks.append(scipy.sparse.csr_matrix(counts.astype(np.float32)))
    obs = pd.DataFrame({"time": times}, index=map(str, range(cells)))
    return anndata.AnnData(
        obs=obs, layers={"counts": scipy.sparse.vstack(blocks)}, shape=(cells, genes)
    ), states


def large_scores(seed):
    """Time reading and fitting; R² is of the true states, regressed on `states_of` 2,000 cells."""
    adata, states = simulated_cells(seed=seed)
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        model = isb.BridgeModel.from_anndata(adata, likelihood="counts")
    bridge = isb.fit(model, seed=seed, progress=False)
    scores = {"seconds": time.perf_counter() - began, "GB": peak_gigabytes()}
    some = isb.Observations(adata.obs.time[::10], adata.layers["counts"][::10])
    found = np.c_[bridge.states_of(some).numpy(), np.ones(len(some))]
    residual = np.linalg.lstsq(found, states[::10])[1].sum() / len(some)
    return scores | {
        "R²": 1 - residual / states.var(0).sum(),
        "warnings": len(bridge.summary().warnings),
    }
