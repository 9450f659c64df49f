"""Sections on the declared model: problems with exact answers, and raw counts."""

from functools import partial

import counts
import exact
from problems import timed_fit
from report import table

import pyro_isb as isb


def _errors(make_problem, **options):
    def measure(seed):
        problem = make_problem(seed)
        return problem.errors(timed_fit(problem.model, seed=seed, **options)[0], seed)

    return measure


def exact_answers(seeds):
    rows = {}
    for noise in (0.2, 0.7):
        readings = partial(_errors, lambda _, noise=noise: exact.TwoReadings(noise))
        rows[f"two readings, noise {noise}"] = readings()
        rows[f"noise {noise}, six iterations, `keep='last'`"] = readings(iterations=6, keep="last")
    rows["hidden coordinate"] = _errors(exact.HiddenCoordinate)
    rows["two modes"] = _errors(exact.TwoModes)
    rows["interval"] = _errors(lambda _: exact.OnALattice())
    table("Exact answers", rows, seeds)


def filter_needed(seeds):
    """The largest error of a mean, from three starts, with and without the filtered passes."""

    def row(problem, other):
        def measure(seed):
            def error(**options):
                return problem.errors(timed_fit(problem.model, seed=seed, **options)[0], seed)

            wrong = timed_fit(other.model, seed=seed, iterations=0)[0]
            return {
                "warm start alone": error(iterations=0)["mean"],
                "filter alone": error(warm_start=False)["mean"],
                "another model's bridge": problem.errors(wrong, seed)["mean"],
                "that, then the filter": error(initial_drift=wrong)["mean"],
            }

        return measure

    rows = {
        f"two readings, noise {noise}": row(
            exact.TwoReadings(noise), exact.TwoReadings(noise, (2.0, 0.0))
        )
        for noise in (0.2, 0.7)
    }
    wide = exact.OnALattice((0.5,), isb.likelihoods.Gaussian(1.0))
    rows["interval"] = row(exact.OnALattice(), wide)
    table("Where the filter is needed", rows, seeds)


def raw_counts(seeds):
    table("Stem cells", {"`likelihood='counts'`": counts.stem_cell_scores}, seeds)


def many_counts(seeds):
    """It comes first, since the memory is the process's peak."""
    table("20,000 cells by 2,000 genes", {"simulated": counts.large_scores}, seeds[:1])


SECTIONS = [many_counts, exact_answers, filter_needed, raw_counts]
