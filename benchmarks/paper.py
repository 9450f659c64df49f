"""The paper's tables, with the settings of its authors' code and its full budget of steps."""

import math
from functools import cache, partial

import numpy as np
import problems
import torch
from problems import fitted, timed_fit
from report import main, table

import pyro_isb as isb
from pyro_isb.datasets import embryoid_body, embryoid_body_snapshots, flyway, two_circles
from pyro_isb.metrics import wasserstein
from pyro_isb.pooling import NearestKernel
from pyro_isb.schedules import Bilinear, Constant, Exponential


def cells(seeds):
    """g² = 2, 400 time steps, the nearest cell, and a noise of 1 and then 0.7."""
    settings = {"diffusion": 2**0.5, "num_steps": 400}
    seen = {"likelihood": isb.likelihoods.Gaussian(0.7), "pooling": NearestKernel(1)}

    def scores(bridge, seed):
        """Time 0 is reached by the backward drift, as the forward paths start on it."""
        start = bridge.sample(1000, times=[0], direction="backward", seed=seed)[0]
        found = {"W2 at 0": wasserstein(start, embryoid_body_snapshots()[0])}
        found |= problems.embryoid_scores(bridge, seed)
        return found | {"mean of 1 to 4": np.mean(list(found.values())[1:])}

    def schedule(iteration):
        return 1 / 0.7 if iteration == 1 else 1.0

    published = partial(embryoid_body, **settings, **seen)
    rows = {
        "the paper's recipe": fitted(published, scores, recipe="paper", schedule=schedule),
        "our defaults": fitted(embryoid_body, scores),
    }
    table("Single cells", rows, seeds)


def benes(seeds):
    model, row = problems.benes_model, partial(fitted, scores=problems.benes_scores, timed=False)
    free = partial(model, observed=False, reference_drift=lambda x, t: x.tanh())
    recipe = {"recipe": "paper", "iterations": 3, "schedule": Constant()}
    rows = {
        "no observations, the paper's recipe": row(free, **recipe, initial_drift="reference"),
        "the paper's recipe": row(partial(model, pooling=NearestKernel(10)), **recipe),
        "our defaults": row(model),
    }
    table("Beneš", rows, seeds)


def ess(seeds):
    """The forward filter's ESS of 1,000 particles on the two circles."""

    def falling(t):
        return math.sqrt(2 * (1 - 0.999 * float(t)))

    circles = partial(two_circles, radii=(8, 10), diffusion=falling)
    rising, model = Exponential(1.0, 1.25), circles(pooling=NearestKernel(3))

    @cache
    def unobserved(seed):
        return timed_fit(circles(observed=False), seed=seed)[0]

    def by_iteration(values):
        return {str(iteration): value for iteration, (value,) in enumerate(values, 1)}

    def no_learning(seed):
        run = partial(unobserved(seed).filter, model.observations, seed=seed)
        return by_iteration(run(noise_factor=rising(k)).ess for k in range(1, 7))

    def recipe(schedule, seed):
        # Half-iterations from an earlier bridge take 30% of the rate: the paper's 0.001.
        options = {"initial_drift": unobserved(seed), "schedule": schedule, "learning_rate": 0.0033}
        return by_iteration(timed_fit(model, seed=seed, recipe="paper", **options)[0].history.ess())

    def defaults(seed):
        bridge = timed_fit(circles(), seed=seed, iterations=6, schedule=rising)[0]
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

    recipe = {
        "recipe": "paper",
        "iterations": 12,
        "refresh_every": 1000,
        "schedule": Bilinear(14, 0.7, 6),
    }

    def from_bridge(seed):
        start = timed_fit(flyway(observed=False, **settings), seed=seed)[0]
        return scores(timed_fit(model, seed=seed, **recipe | {"initial_drift": start})[0], seed)

    rows = {
        "no observations": fitted(partial(flyway, observed=False, **settings), scores, False),
        "the paper's recipe, from zero, with no observations and 500 steps": fitted(
            partial(flyway, observed=False, **settings), scores, False, **recipe, steps=500
        ),
        "the paper's recipe, from zero": fitted(lambda: model, scores, False, **recipe),
        "the paper's recipe, from the bridge without observations": from_bridge,
        "our defaults": fitted(partial(flyway, **settings), scores, False),
    }
    table("Initial drift", rows, seeds)


if __name__ == "__main__":
    main(__doc__, {section.__name__: section for section in (cells, benes, ess, initial_drift)})
