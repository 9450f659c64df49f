"""Fit the embryoid body time course, and print W2 to the real cells with the time taken."""

from functools import partial

from problems import embryoid_scores, fitted, paper_embryoid_model, paper_recipe
from report import main, peak_gigabytes, table

from pyro_isb.datasets import embryoid_body


def scores(seeds):
    rows = {
        "defaults": fitted(embryoid_body, embryoid_scores),
        "no observations": fitted(partial(embryoid_body, observed=False), embryoid_scores),
        "the paper's recipe": fitted(paper_embryoid_model, embryoid_scores, **paper_recipe(6, 500)),
    }
    table("Embryoid body", rows, seeds)
    print(f"\nPeak memory: {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main(__doc__, {"scores": scores}, seeds=1)
