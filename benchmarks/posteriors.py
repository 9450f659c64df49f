"""Sections on the posterior of the constants."""

import os
import signal
from collections import Counter, defaultdict
from dataclasses import replace
from functools import partial

import calibration as simulated
import five_problems
import generated
import nonlinear
import numpy as np
import pandas as pd
import series
import torch
import untuned
from problems import data_file, timed_fit
from real_cells import unit
from report import peak_gigabytes, table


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


def untuned_posteriors(seeds):
    def row(file, make, refer, linear):
        data = pd.read_csv(data_file(f"series/{file}.csv")) if file else untuned.anonymous_rows()
        draws, _ = refer(data)

        def measure(seed):
            bridge, seconds = timed_fit(make(data), seed=seed)
            found = {k: x if k in linear else x.log() for k, x in bridge.posterior.items()}
            return {
                "worst quantile": series.disagreement(found, draws),
                "warnings": len(bridge.summary().warnings),
                "seconds": seconds,
                "peak GB": peak_gigabytes(),
            }

        return measure

    table("Models of other kinds", {k: row(*v) for k, v in untuned.PROBLEMS.items()}, seeds)


def _case_seeds(first):
    """Return PYRO_ISB_CASES seeds, or a hundred, from PYRO_ISB_FIRST_CASE or ``first`` on."""
    first = int(os.environ.get("PYRO_ISB_FIRST_CASE", first))
    return range(first, first + int(os.environ.get("PYRO_ISB_CASES", 100)))


def generated_models(_):
    """Linear-Gaussian models against the closed form. Each failure is printed."""
    counts, times = Counter(), []
    for case in map(generated.Case.draw, _case_seeds(1200)):
        misses, complaints, seconds = generated.judge(case)
        is_right = max(misses.values()) < 0.5
        if complaints or not is_right:
            print(case, misses, complaints, flush=True)
        counts["right" if is_right else "wrong", "warns" if complaints else "quiet"] += 1
        times.append(seconds)
    row = {" and ".join(key): count for key, count in sorted(counts.items())}
    row |= {"median seconds": np.median(times), "most seconds": max(times)}
    table("Generated models", {"": lambda _: row}, [0])


def nonlinear_problems(seeds):
    u, misses = unit(), defaultdict(list)

    def row(problem):
        reference = problem.reference()

        def measure(seed):
            bridge, seconds = timed_fit(problem.model(), seed=seed)
            scores = {"worst quantile": problem.miss(bridge, reference), "seconds / U": seconds / u}
            misses[problem.file].append(scores)
            return scores | {
                "warnings": len(bridge.summary().warnings),
                "peak GB": peak_gigabytes(),
            }

        return measure

    table("Five nonlinear problems", {k: row(v) for k, v in five_problems.PROBLEMS.items()}, seeds)
    worst = {k: lambda _, v=v: pd.DataFrame(v).max().to_dict() for k, v in misses.items()}
    table("The worst of their seeds", worst, [0])


def many_rows(seeds):
    """Generated models' snapshots with 50 rows each, and with ten times as many."""

    def measure(number, _):
        cases = (replace(nonlinear.Case.draw(number), per_time=count) for count in (50, 500))
        few, many = (nonlinear.timed_fit(case)[2] for case in cases)
        return {"200 rows": few, "2,000": many, "ratio": many / few, "peak GB": peak_gigabytes()}

    numbers = {"states": 13, "noisy rows": 15, "noisy rows in the plane": 5068}
    table("Seconds", {k: partial(measure, v) for k, v in numbers.items()}, seeds[:1])


class _OutOfTime(BaseException):
    """Not an `Exception`, which the fit's probes of the user's code would catch."""


def _stop(*_):
    raise _OutOfTime


def generated_nonlinear(_):
    """Each model is printed. A fit passes only within 1 U, and is stopped soon after."""
    counts, u = Counter(), unit()
    signal.signal(signal.SIGALRM, _stop)
    for seed in _case_seeds(7000):
        case = nonlinear.Case.draw(seed)
        try:
            signal.setitimer(signal.ITIMER_REAL, 1.25 * u)
            fit = nonlinear.timed_fit(case)
        except _OutOfTime:
            print(case, "stopped", flush=True)
            counts["stopped",] += 1
            continue
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
        bridge, complaints, seconds = fit
        constants, state = case.misses(bridge, case.reference())
        print(case, f"{constants:.2f} {state:.3f} {seconds / u:.2f} U", complaints, flush=True)
        is_right = constants < 0.5 and state < 0.125
        counts["right" if is_right else "wrong", "warns" if complaints else "quiet"] += 1
        counts["passes",] += is_right and not complaints and seconds < u
    row = {" and ".join(key): count for key, count in sorted(counts.items())}
    table("Generated nonlinear models", {"": lambda _: row}, [0])


SECTIONS = [
    known_posteriors,
    untuned_posteriors,
    generated_models,
    nonlinear_problems,
    generated_nonlinear,
    long_series,
    many_rows,
    dosing,
    calibration,
]
