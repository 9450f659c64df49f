"""The paper's Beneš and ESS tables and its ablation of the initial drift.

Its single-cell table is embryoid_body.py.
"""

from functools import cache, partial

import problems
import torch
from problems import fitted, paper_recipe, timed_fit
from report import main, table

import pyro_isb as isb
from pyro_isb.datasets import flyway, two_circles
from pyro_isb.metrics import wasserstein
from pyro_isb.pooling import NearestKernel
from pyro_isb.schedules import Bilinear, Constant, Exponential


def benes(seeds):
    model, row = problems.benes_model, partial(fitted, scores=problems.benes_scores, timed=False)
    free = partial(model, observed=False, reference_drift=lambda x, t: x.tanh())
    rows = {
        "no observations, the paper's recipe": row(
            free, **paper_recipe(3, initial_drift="reference")
        ),
        "the paper's recipe": row(partial(model, pooling=NearestKernel(10)), **paper_recipe(3)),
        "our defaults": row(model),
    }
    table("Beneš", rows, seeds)


def ess(seeds):
    """The forward filter's ESS of 1,000 particles on the two circles."""
    rising, model = Exponential(1.0, 1.25), two_circles(pooling=NearestKernel(1))

    @cache
    def unobserved(seed):
        return timed_fit(two_circles(observed=False), seed=seed)[0]

    def by_iteration(values):
        return {str(iteration): value for iteration, (value,) in enumerate(values, 1)}

    def no_learning(seed):
        run = partial(unobserved(seed).filter, model.observations, seed=seed)
        return by_iteration(run(noise_factor=rising(k)).ess for k in range(1, 7))

    def recipe(schedule, seed):
        options = paper_recipe(
            6, initial_drift=unobserved(seed), schedule=schedule, learning_rate=0.0033
        )
        return by_iteration(timed_fit(model, seed=seed, **options)[0].history.ess())

    def defaults(seed):
        bridge = timed_fit(two_circles(), seed=seed, iterations=6, schedule=rising)[0]
        return by_iteration(bridge.history.ess())

    rows = {
        "rising noise, no learning": no_learning,
        "constant noise, the paper's recipe": partial(recipe, Constant()),
        "rising noise, the paper's recipe": partial(recipe, rising),
        "rising noise, our defaults": defaults,
    }
    table("ESS by iteration", rows, seeds)


def initial_drift(seeds):
    """The flyway. The paper's g² = 0.05 on a square of side 5 is 0.2 degrees per root day here."""
    settings = {"diffusion": 0.2, "likelihood": isb.likelihoods.Gaussian(1.0)}
    model = flyway(pooling=NearestKernel(1), **settings)

    def scores(bridge, seed):
        paths = bridge.sample(times=[item.time for item in model.all_snapshots] + [60], seed=seed)
        gaps = [
            torch.cdist(item.rows.values, x).quantile(0.1, 1).mean()
            for item, x in zip(model.all_snapshots, paths, strict=False)
        ]
        return {
            "to sightings": sum(gaps) / len(gaps),
            "W2 at the end": wasserstein(paths[-1], model.terminal),
        }

    recipe = paper_recipe(12, 300, schedule=Bilinear(14, 0.7, 6))

    def from_bridge(seed):
        start = timed_fit(flyway(observed=False, **settings), seed=seed)[0]
        return scores(timed_fit(model, seed=seed, **recipe | {"initial_drift": start})[0], seed)

    rows = {
        "no observations": fitted(partial(flyway, observed=False, **settings), scores, False),
        "the paper's recipe, from zero": fitted(lambda: model, scores, False, **recipe),
        "the paper's recipe, from the bridge without observations": from_bridge,
        "our defaults": fitted(partial(flyway, **settings), scores, False),
    }
    table("Initial drift", rows, seeds)


if __name__ == "__main__":
    main(__doc__, {section.__name__: section for section in (benes, ess, initial_drift)})
