"""Sections on experiments with several arms."""

import time
import warnings

import numpy as np
import pandas as pd
from problems import data_file, timed_fit
from report import peak_gigabytes, table
from scipy.stats import wasserstein_distance

import pyro_isb as isb


def genotypes(seed, shares=(0.1, 0.9), cells=150):
    """Cells move by (1, ±1.5, 0) a day. Each genotype has its own share that go up."""
    random, parts = np.random.default_rng(seed), []
    for name, share in zip(("wild type", "knock-out"), shares, strict=True):
        for day in (0, 2, 4):
            up = random.random(cells) < share
            x = random.normal(size=(cells, 3)) + day * np.c_[up * 0 + 1, 3 * up - 1.5, up * 0]
            kind = np.where(up, "up", "down") if day else "stem"
            parts.append(
                pd.DataFrame(x, columns=[*"xyz"]).assign(day=day, genotype=name, type=kind)
            )
    return pd.concat(parts, ignore_index=True)


def fitted(rows, seed, **options):
    with warnings.catch_warnings(action="ignore"):
        return timed_fit(isb.Experiment.from_table(rows, **options), seed=seed)


def contrast(seed, shares):
    rows = genotypes(seed, shares)
    arms = fitted(rows, seed, time="day", condition="genotype")[0]
    with warnings.catch_warnings(action="ignore"):
        return arms.contrast(rows, "knock-out", "wild type", label="type").set_index("to").loc["up"]


def two_genotypes(seeds):
    def effect(seed):
        up = contrast(seed, (0.1, 0.9))
        return {"wild type": up.b, "knock-out": up.a, "holds 0.8": up.low < 0.8 < up.high}

    def no_effect(_):
        found = [contrast(seed, (0.5, 0.5)) for seed in range(20)]
        return {"intervals that exclude zero": np.mean([up.low * up.high > 0 for up in found])}

    table("Two genotypes", {"fates of 0.1 and 0.9": effect}, seeds)
    table("Twenty experiments with no effect", {"fates of 0.5": no_effect}, seeds[:1])


def mean_w1(bridge, rows, columns, seed):
    times = sorted(set(rows.time))
    paths = bridge.sample(4000, times=times, seed=seed).numpy()
    return np.mean(
        [
            wasserstein_distance(x[:, k], rows[rows.time == t][name])
            for t, x in zip(times, paths, strict=True)
            for k, name in enumerate(columns)
        ]
    )


def left_out(rows, columns, doses, **options):
    def measure(seed):
        scores = {}
        for dose in doses:
            kept = rows[(rows.dose != dose) | (rows.time == 0) & bool(options)]
            arms = fitted(kept, seed, columns=columns, condition="dose", **options)[0]
            truth = rows[(rows.dose == dose) & (rows.time > 0)]
            scores[f"dose {dose:g}"] = mean_w1(arms.at(dose), truth, columns, seed)
        return scores | {"mean": np.mean(list(scores.values()))}

    return measure


def nfkb():
    return pd.read_csv(data_file("tracked/nfkb.csv.gz")).query("dose > 0").drop(columns="cell")


def dusp1_doses(seeds):
    rows = pd.read_csv(data_file("dusp1_doses.csv.gz"))
    later = rows.dose.isin([0.3, 1, 10, 100]) & rows.time.isin([30, 50, 75, 90, 120, 180])
    rows, columns = rows[later | (rows.time == 0)], ["nuclear", "cytoplasmic"]
    table("A dose left out", {"DUSP1": left_out(rows, columns, (1, 10), shared_start=True)}, seeds)


def nfkb_doses(seeds):
    def sparse(seed):
        rows = nfkb()
        hidden = (rows.dose == 1) & ~rows.time.isin([0, 30, 60])
        arms = fitted(rows[~hidden], seed, condition="dose")[0]
        return {"W1 at the other times": mean_w1(arms[1], rows[hidden], ["log_nfkb"], seed)}

    table("A dose left out", {"NF-κB": left_out(nfkb(), ["log_nfkb"], (0.1, 1, 4))}, seeds[:1])
    table("An arm seen at three times", {"NF-κB, dose 1": sparse}, seeds[:1])


def ten_arms(seeds):
    """Run it by itself, since the memory is the process's peak; also under torchrun."""

    def measure(seed):
        rows, began = nfkb(), time.perf_counter()
        fitted(rows[rows.dose == 1], seed, condition="dose")
        one, (arms, ten) = time.perf_counter() - began, fitted(rows, seed, condition="dose")
        score = np.mean(
            [mean_w1(arms[d], part, ["log_nfkb"], 0) for d, part in rows.groupby("dose")]
        )
        return {"one arm, seconds": one, "ten": ten, "W1": score, "GB": peak_gigabytes()}

    table("Ten arms", {"NF-κB": measure}, seeds[:1])


SECTIONS = [two_genotypes, dusp1_doses, nfkb_doses, ten_arms]
