"""Real tracked cells with their IDs hidden: how well do paths foretell each cell's own future?"""

import math
import warnings

import numpy as np
import pandas as pd
from problems import data_file, timed_fit
from report import table

import pyro_isb as isb

DRAWS = 200


def signalling(name):
    """Return the rows to fit, their coordinates, and the other cells' moves over two times."""
    rows = pd.read_csv(data_file(f"tracked/{name}.csv.gz"))
    rows = rows[rows.dose == 1] if name == "nfkb" else rows
    columns = ["log_nfkb"] if name == "nfkb" else ["ERK", "AKT"]
    fitted = rows.cell.isin(rows.cell.unique()[::2])
    held = {time: part.set_index("cell")[columns] for time, part in rows[~fitted].groupby("time")}
    times, moves = sorted(held), []
    for start, end in zip(times[::2], times[2::2], strict=False):
        both = held[start].index.intersection(held[end].index)
        moves.append((start, end, *(held[t].loc[both].to_numpy() for t in (start, end))))
    return rows[fitted], columns, moves


def nuclei():
    rows, columns = pd.read_csv(data_file("tracked/worm_nuclei.csv")), ["x", "y", "z"]
    by_time = {time: part.set_index("nucleus") for time, part in rows.groupby("time")}
    times, moves = sorted(by_time), []
    for start, middle, end in zip(times[::2], times[1::2], times[2::2], strict=False):
        ancestors = by_time[end].ancestor.map(by_time[middle].ancestor).dropna()
        first, last = by_time[start].loc[ancestors], by_time[end].loc[ancestors.index]
        moves.append((start, end, first[columns].to_numpy(float), last[columns].to_numpy(float)))
    return rows, columns, moves


def crps(draws, truth):
    """Return the mean over individuals, by coordinate, for draws ``[m, n, d]``."""
    ranked, count = np.sort(draws, 0), len(draws)
    within = ((2 * np.arange(count) - count + 1)[:, None, None] * ranked).sum(0)
    return (np.abs(draws - truth).mean(0) - within / count / (count - 1)).mean(0)


def scores(problem, predict):
    """``predict(start, end, states)`` gives draws ``[m, n, d]`` of the later states."""
    (rows, columns, moves), ours, blind, held = problem, [], [], []
    for start, end, first, last in moves:
        draws, later = predict(start, end, first), rows[rows.time == end][columns].to_numpy(float)
        ours.append(crps(draws, last))
        blind.append(crps(later[:, None], last))
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        held.append(((low <= last) & (last <= high)).mean())
    return {"relative CRPS": np.mean(ours) / np.mean(blind), "held by 90% intervals": np.mean(held)}


def fitted(problem, tracked=0, **options):
    def measure(seed):
        rows, columns, _ = problem
        if tracked:
            rows = rows.assign(cell=rows.cell.where(rows.cell.isin(rows.cell.unique()[:tracked])))
        with warnings.catch_warnings(action="ignore"):
            individual = "cell" if tracked else None
            model = isb.BridgeModel.from_table(rows, "time", columns, individual=individual)
        bridge, seconds = timed_fit(model, seed=seed)

        def predict(start, end, x):
            where = {"start": x, "start_time": start, "times": [end]}
            return (
                bridge.sample(DRAWS * len(x), **where, seed=seed, **options)
                .view(DRAWS, *x.shape)
                .numpy()
            )

        memory = bridge.posterior.get("memory")
        known = {
            "median memory": math.nan if memory is None else memory.median(),
            "seconds": seconds,
        }
        return scores(problem, predict) | known

    return measure


def problems():
    return {
        "NF-κB": signalling("nfkb"),
        "ERK and AKT": signalling("erk_akt"),
        "worm nuclei": nuclei(),
    }


def real_individuals(seeds):
    found = problems()
    rows = {name: fitted(problem) for name, problem in found.items()}
    rows["NF-κB, 30 tracked"] = fitted(found["NF-κB"], 30)
    rows["NF-κB, all tracked"] = fitted(found["NF-κB"], 10**6)
    rows |= {f"{name}, memory=math.inf": fitted(p, memory=math.inf) for name, p in found.items()}
    table("Real individuals behind snapshots", rows, seeds)


SECTIONS = [real_individuals]
