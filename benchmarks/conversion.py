"""Sections on growth against conversion, on controls, on clones, and on genes."""

import tracemalloc
import warnings
from functools import partial

import anndata
import numpy as np
import pandas as pd
import populations
import scipy.sparse
import simulated
import torch
from problems import data_file, timed_fit
from report import seconds, table

import pyro_isb as isb

GRANULE_GENES = ("Elane", "Mpo", "Prtn3", "Ctsg")


def blood():
    return anndata.read_h5ad(data_file("haematopoiesis.h5ad"))


def fitted(rows, seed, **options):
    with warnings.catch_warnings(action="ignore"):
        return timed_fit(isb.BridgeModel.from_table(rows, label="type", **options), seed=seed)[0]


def verdict(bridge, rows, pair):
    shares = bridge.transitions(rows, label="type", intervals=True).set_index(["from", "to"])
    blames = any("growth" in text for text in bridge.summary().warnings)
    return shares.loc[pair], shares.share[[a == b for a, b in shares.index]].min(), blames


def changing_shares(seeds):
    def measure(make, pair, seed):
        rows = make(seed)
        plain, _, warns = verdict(fitted(rows, seed), rows, pair)
        _, stay, _ = verdict(fitted(rows, seed, growth="learn"), rows, pair)
        found = {"convert without growth": plain.share, "its low end": plain.low, "warns": warns}
        return found | {"stay with growth": stay}

    def converting(growth, seed):
        rows, truth = populations.conversion(seed)
        found, _, blames = verdict(fitted(rows, seed, growth=growth), rows, ("A", "B"))
        return {"truth": truth, "low": found.low, "high": found.high, "blames growth": blames}

    dealt, rows = partial(populations.dealt_unevenly, blood()), {}
    for size in (10, 40):
        rows[f"blood, {size}"] = partial(measure, partial(dealt, size=size), ("Monocyte", "Baso"))
    for size in (2, 10, 30):
        make = partial(populations.two_types, size=size)
        rows[f"5 sd apart, {size}"] = partial(measure, make, ("A", "B"))
    rows |= {f"conversion, growth={g!r}": partial(converting, g) for g in (None, "learn")}
    table("Growth against conversion", rows, seeds)


def controls(_):
    quick = {"progress": False, "iterations": 0}

    def learned(seed):
        model = isb.BridgeModel.from_table(populations.unchanging(seed).drop(columns="type"))
        return "memory" not in isb.fit(model, seed=seed, warm_start_steps=1, **quick).posterior

    def excluded(seed):
        rows = populations.placebo(seed)
        experiment = isb.Experiment.from_table(rows, condition="arm", num_steps=20)
        arms = isb.fit(experiment, seed=seed, warm_start_steps=300, **quick)
        found = arms.contrast(rows, "a", "b", label="type")
        return ((found.low > 0) | (found.high < 0)).mean()

    with warnings.catch_warnings(action="ignore"):
        row = {"controls given dynamics": sum(map(learned, range(40)))}
        row["placebo intervals without zero"] = np.mean(list(map(excluded, range(40))))
    table("Forty controls", {"": lambda _: row}, [0])


def clone_scores(adata, fates):
    """Return the Brier scores of the early undifferentiated cells whose clones reach day 6.

    `fates(hidden)` gives all the cells' fates, from a fit without the barcodes of those cells.
    """
    matrix, late = adata.obsm["X_clone"].toarray(), (adata.obs.time_info == "6").to_numpy()
    clones, types = matrix.argmax(1), pd.get_dummies(adata.obs.state_info[late].astype(str))
    truth = types[matrix[late].any(1)].groupby(clones[late & matrix.any(1)]).mean()
    scored = ~late & (adata.obs.state_info == "undiff") & np.isin(clones, truth.index)
    squares = []
    for fold in range(5):
        rows = (scored & matrix.any(1) & (clones % 5 == fold)).to_numpy()
        found = fates(clones % 5 == fold)[rows].reindex(columns=truth.columns, fill_value=0)
        squares.extend(((found.to_numpy() - truth.loc[clones[rows]].to_numpy()) ** 2).sum(1))
    return np.mean(squares)


def clones(seeds):
    def real(size, seed):
        adata = blood()

        def fates(hidden, **options):
            own = adata.copy()
            own.obsm["X_clone"] = own.obsm["X_clone"].multiply(~hidden[:, None]).tocsr()
            with warnings.catch_warnings(action="ignore"):
                model = isb.BridgeModel.from_anndata(
                    own, "time_info", columns=range(size), **options
                )
            timed_fit(model, seed=seed)[0].annotate(own, label="state_info")
            return own.obsm["fate_probabilities"]

        plain = fates(np.zeros(adata.n_obs, bool))
        shares = adata.obs.state_info[adata.obs.time_info == "6"].value_counts(normalize=True)
        return {
            "with `clone`": clone_scores(adata, partial(fates, clone="X_clone")),
            "without": clone_scores(adata, lambda _: plain),
            "ignoring the cell": clone_scores(adata, lambda _: 0 * plain + shares[plain.columns]),
        }

    def simulated_sisters(correlation, seed):
        bridge = fitted(populations.sisters(seed, correlation), seed, clone="clone")
        x = bridge.sample(4000, times=[0, 1], seed=seed)[..., 0]
        return {"the paths' correlation": x.corrcoef()[0, 1]}

    rows = {f"{size} components": partial(real, size) for size in (10, 40)}
    rows |= {f"sisters at {r}": partial(simulated_sisters, r) for r in (0.1, 0.5, 0.9)}
    table("Clones", rows, seeds)


def many_times(seeds):
    def measure(seed):
        torch.manual_seed(seed)
        times = np.linspace(0, 4, 15)
        x = torch.cat(simulated.branching(1600, times))
        x = torch.cat([x, 0.2 * torch.randn(len(x), 28)], 1).numpy()
        obs = {"time": times.repeat(1600), "type": np.where(x[:, 1] > 0, "up", "down")}
        adata = anndata.AnnData(obs=pd.DataFrame(obs).rename(str), obsm={"X_pca": x})
        bridge, fitting = timed_fit(isb.BridgeModel.from_anndata(adata), seed=seed)
        annotating, errors = seconds(lambda: bridge.annotate(adata, label="type")), []
        for number in range(0, 14, 3):
            rows, last = slice(1600 * number, 1600 * number + 30), slice(-1600, None)
            whole = bridge.fates(x[rows], times[number], states=x[last], labels=obs["type"][last])
            errors.append(np.abs(whole["up"].to_numpy() - adata.obs.fate_up[rows]).mean())
        return {"seconds to fit": fitting, "to annotate": annotating, "error": np.mean(errors)}

    table("24,000 cells at 15 times", {"30 dimensions": measure}, seeds)


def genes(seeds):
    def simulated_branching(seed):
        adata, truth = populations.branching_genes(seed)
        bridge = timed_fit(isb.BridgeModel.from_anndata(adata), seed=seed)[0]
        up = bridge.drivers(adata, label="type", among="stem").query("fate == 'up'")
        idle, names = up[up.gene.str.startswith("idle")], ["early", "late", "clock"]
        found = bridge.trends(adata, names, label="type", times=np.arange(9) / 2)
        misses = found["mean"] - [truth(row.gene, row.fate, row.time) for row in found.itertuples()]
        return {
            "drivers in the first two": up.gene[:2].isin(["early", "responder"]).sum(),
            "idle intervals without zero": (idle.low * idle.high > 0).mean(),
            "worst trend, in sd": (misses.abs() / found.gene.map(adata.to_df().std())).max(),
        }

    def real(seed):
        adata = blood()
        bridge = timed_fit(
            isb.BridgeModel.from_anndata(adata, "time_info", columns=range(10)), seed=seed
        )[0]
        found = bridge.drivers(adata, label="state_info", among="undiff")
        order = found.gene[found.fate == "Neutrophil"].tolist()
        return {f"rank of {gene}": order.index(gene) + 1 for gene in GRANULE_GENES}

    def large(seed):
        small = populations.branching_genes(seed, count=20_000, idle=0)[0]
        block = scipy.sparse.random(1000, 20_000, 0.05, "csr", np.float32, seed)
        adata = anndata.AnnData(scipy.sparse.vstack([block] * 100), small.obs, obsm=small.obsm)
        bridge = timed_fit(isb.BridgeModel.from_anndata(adata), seed=seed)[0]
        fates = seconds(lambda: bridge.annotate(adata, label="type"))
        taken = seconds(lambda: bridge.drivers(adata, label="type"))
        tracemalloc.start()
        bridge.drivers(adata, label="type")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return {
            "seconds beyond the fates": taken - fates,
            "GB of arrays beyond the data": peak / 1e9,
        }

    table("Genes", {"a branching": simulated_branching, "blood": real}, seeds)
    table("Drivers of 100,000 cells by 20,000 genes", {"5% filled": large}, seeds[:1])


SECTIONS = [genes, changing_shares, controls, clones, many_times]
