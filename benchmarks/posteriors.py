"""Sections on the posterior of the constants."""

from functools import partial

import calibration as simulated
import numpy as np
import pandas as pd
import series
import torch
from problems import data_file, timed_fit
from report import table


def _agreement(bridge, seconds, found, draws, evidence):
    return {
        "worst quantile": series.disagreement(found, draws),
        "log evidence, error": abs(bridge.log_evidence - evidence),
        "warnings": len(bridge.summary().warnings),
        "seconds": seconds,
    }


def known_posteriors(seeds):
    def row(file, make, refer):
        data = pd.read_csv(data_file(f"series/{file}.csv"))
        reference = refer(data)

        def measure(seed):
            bridge, seconds = timed_fit(make(data), seed=seed)
            found = bridge.posterior
            if "day 6" in reference[0]:
                found["day 6"] = bridge.sample(times=[6], seed=seed)[0, :, 1]
            return _agreement(bridge, seconds, found, *reference)

        return measure

    def modes(seed):
        model = series.two_modes(pd.read_csv(data_file("series/theophylline.csv")))
        bridge, seconds = timed_fit(model, seed=seed)
        ka, ke = bridge.posterior["log_ka"], bridge.posterior["log_ke"]
        first = {
            "share": (ka > ke).float().mean(),
            "log ka": ka[ka > ke].mean(),
            "its sd": ka[ka > ke].std(),
        }
        return first | {"warnings": len(bridge.summary().warnings), "seconds": seconds}

    rows = {
        "Nile": row("nile", series.nile, series.nile_reference),
        "influenza": row("influenza", series.influenza, series.influenza_reference),
        "lynx and hare": row("lynx_hare", series.lynx_and_hare, series.lynx_and_hare_reference),
        "two modes": modes,
    }
    table("Series with known posteriors", rows, seeds)


def long_series(seeds):
    def measure(count, seed):
        values = series.relaxing_readings(count, seed)
        draws, evidence, means, deviations = series.long_series_reference(values)
        bridge, seconds = timed_fit(series.long_series(values), seed=seed)
        x = bridge.sample(times=range(count), seed=seed)[..., 0].numpy()
        paths = {
            "mean, worst": np.abs(x.mean(1) - means).max(),
            "sd / exact": (x.std(1) / deviations).mean(),
        }
        return _agreement(bridge, seconds, bridge.posterior, draws, evidence) | paths

    table("A long series", {f"{n} readings": partial(measure, n) for n in (100, 1000)}, seeds)


def dosing(seeds):
    def measure(make, declare_breaks, seed):
        torch.manual_seed(seed)
        bridge, seconds = timed_fit(make(declare_breaks), seed=seed)
        found = {name: draws.median() for name, draws in bridge.posterior.items()}
        return found | {"warnings": len(bridge.summary().warnings), "seconds": seconds}

    rows = {
        f"{make.__name__}, {'with' if declared else 'without'} `breaks`": partial(
            measure, make, declared
        )
        for make in (simulated.infusions, simulated.unknown_onset)
        for declared in (True, False)
    }
    table("Dosing", rows, seeds)


def calibration(seeds):
    """A hundred data sets each, whose constants are drawn from the priors."""

    def measure(individuals, count, _):
        ranks = torch.stack([simulated.ranks(seed, individuals, count) for seed in range(100)])
        return dict(
            zip(simulated.PRIORS, ((ranks - 0.5).abs() < 0.45).float().mean(0), strict=True)
        )

    rows = {"a series of 16": partial(measure, 1, 16), "5 snapshots of 50": partial(measure, 50, 5)}
    table("Held by 90% intervals", rows, seeds[:1])


SECTIONS = [known_posteriors, long_series, dosing, calibration]
