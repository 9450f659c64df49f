"""Growth beside moscot, and CellRank on our couplings: `make peers`.

Those two run in another Python, whose path is the argument, on files that this script writes.
"""

import json
import pickle
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import anndata
import conversion
import numpy as np
import pandas as pd
import populations
import real_cells
import real_individuals
import simulated
import torch
from problems import data_file, timed_fit
from report import seconds, table

import pyro_isb as isb


def as_anndata(times, states):
    obs = pd.DataFrame({"time": pd.Categorical(times)}, map(str, range(len(times))))
    return anndata.AnnData(states, obs, obsm={"X_pca": states})


def share_that_leaves(couplings, groups):
    """Chain the couplings' rows, and return how much of the first group ends outside it."""
    mass = groups[0] / groups[0].sum()
    for matrix in couplings:
        mass = (mass / matrix.sum(1).clip(1e-300)) @ matrix
    return float(mass[~groups[-1]].sum())


def peer(folder, task):
    script = Path(__file__).with_name("moscot_side.py")
    subprocess.run([sys.argv[1], script, task, folder], check=True, stdout=subprocess.DEVNULL)
    return json.loads((folder / "result.json").read_text())


def growth(adata, resting, folder):
    adata.write_h5ad(folder / "cells.h5ad")
    groups = [resting[adata.obs.time == time] for time in adata.obs.time.cat.categories]
    scores = {
        name: share_that_leaves(list(map(np.array, plans)), groups)
        for name, plans in peer(folder, "moscot").items()
    }
    for name, option in (("pyro-isb", None), ('pyro-isb, `growth="learn"`', "learn")):
        bridge, _ = timed_fit(isb.BridgeModel.from_anndata(adata, growth=option), seed=0)
        plans = [plan.X.toarray() for plan in bridge.couplings(adata).values()]
        scores[name] = share_that_leaves(plans, groups)
    return scores


def individuals(problem, folder):
    """Score moscot's couplings as our paths are: from the fitted cell nearest to each other one."""
    rows, columns, _ = problem
    as_anndata(rows.time.to_numpy(), rows[columns].to_numpy(float)).write_h5ad(
        folder / "cells.h5ad"
    )
    clouds = {time: part[columns].to_numpy(float) for time, part in rows.groupby("time")}
    plans = [np.array(plan) for plan in peer(folder, "moscot")["moscot"]]
    plans = dict(
        zip(clouds, (p / p.sum(1, keepdims=True).clip(1e-300) for p in plans), strict=False)
    )

    def predict(start, end, x):
        first, second = (plans[time] for time in clouds if start <= time < end)
        shares = (first @ second)[((x[:, None] - clouds[start]) ** 2).sum(2).argmin(1)]
        chosen = torch.multinomial(torch.tensor(shares) + 1e-30, real_individuals.DRAWS, True)
        return clouds[end][chosen.T.numpy()]

    return real_individuals.scores(problem, predict)


def moscot_plans(rows, x, folder):
    as_anndata(rows, x).write_h5ad(folder / "cells.h5ad")
    return {name: list(map(np.array, plans)) for name, plans in peer(folder, "moscot").items()}


def blood(size, folder, seed):
    """Return the share of the monocytes that moscot converts, where no cell changes its type."""
    rows = populations.dealt_unevenly(conversion.blood(), seed, size)
    groups = [(rows.type[rows.time == time] == "Monocyte").to_numpy() for time in (0, 1)]
    plans = moscot_plans(rows.time.to_numpy(), rows.filter(like="x").to_numpy(), folder)
    return {name: share_that_leaves(own, groups) for name, own in plans.items()}


def clones(size, folder):
    adata, scores = conversion.blood(), {}
    days = adata.obs.time_info.astype(int).to_numpy()
    types = pd.get_dummies(adata.obs.state_info.astype(str)).astype(float)
    for name, plans in moscot_plans(days, np.array(adata.obsm["X_pca"][:, :size]), folder).items():
        fates = types.copy()
        for day, plan in zip((4, 2), plans[::-1], strict=True):
            later = plan @ fates[days == day + 2].to_numpy()
            fates[days == day] = later / later.sum(1, keepdims=True).clip(1e-300)
        scores[name] = conversion.clone_scores(adata, lambda _, fates=fates: fates)
    return scores


def speed(folder, seed):
    """Time a fit of the blood and one table of transitions, on either side."""
    adata = real_cells.labelled("blood")
    adata.write_h5ad(folder / "cells.h5ad")
    real_cells.fit_cells(adata, seed, iterations=0)  # for the imports
    ours = seconds(lambda: real_cells.fit_cells(adata, seed).transitions(adata, label="type"))
    return peer(folder, "timing") | {"pyro-isb": ours}


def cellrank(folder):
    adata = anndata.read_h5ad(data_file("haematopoiesis.h5ad"))
    days = {"2": "D6", "4": "D8", "6": "D10"}  # as text, the last one would sort first
    adata.obs["time_info"] = adata.obs.time_info.astype(str).map(days)
    model = isb.BridgeModel.from_anndata(adata, time="time_info", columns=range(10), growth="learn")
    bridge, _ = timed_fit(model, seed=0)
    bridge.annotate(adata, label="state_info")
    couplings = bridge.couplings(adata)
    for number, coupling in enumerate(couplings.values()):
        coupling.write_h5ad(folder / f"coupling {number}.h5ad")
    (folder / "keys.pickle").write_bytes(pickle.dumps(list(couplings)))
    genes = adata.uns["genes"] = list(conversion.GRANULE_GENES)
    adata.write_h5ad(folder / "cells.h5ad")
    drivers = bridge.drivers(adata, label="state_info", among="undiff")
    order = drivers.gene[drivers.fate == "Neutrophil"].tolist()
    return peer(folder, "cellrank") | {f"our rank of {g}": order.index(g) + 1 for g in genes}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    types = torch.cat(simulated.resting_types()).numpy()
    cells = pd.read_csv(data_file("systems/dividing_cells.csv"))
    dividing = cells[["x1", "x2"]].to_numpy()
    cases = {
        "resting types": (as_anndata(np.repeat(range(4), 1000), types), types[:, 0] < 0),
        "dividing cells": (as_anndata(cells.time, dividing), dividing.sum(1) < 1),
    }
    with tempfile.TemporaryDirectory() as name:
        table("Seconds for the blood", {"": partial(speed, Path(name))}, range(3))
        rows = {key: lambda _, case=case: growth(*case, Path(name)) for key, case in cases.items()}
        table("Share of the resting group that leaves it", rows, [0])
        rows = {f"{size} components": partial(blood, size, Path(name)) for size in (10, 40)}
        table("Monocytes that moscot converts", rows, [0])
        rows = {f"{k} components": lambda _, k=k: clones(k, Path(name)) for k in (10, 40)}
        table("moscot's Brier score on the clones", rows, [0])
        problems = real_individuals.problems()
        rows = {k: lambda _, p=p: individuals(p, Path(name)) for k, p in problems.items()}
        table("moscot on real individuals", rows, [0])
        table(
            "CellRank's fates against ours, and drivers",
            {"blood": lambda _: cellrank(Path(name))},
            [0],
        )
