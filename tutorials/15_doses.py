# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Doses: an experiment with several arms
#
# The Munsky group counted transcripts of DUSP1 in fixed cells, at several times after a dose of
# dexamethasone. Each dose is an arm: no cell moves from one to another. We fit three doses, and
# predict a fourth that the fit never sees. If `PYRO_ISB_DATA` does not hold `dusp1_doses.csv.gz`,
# we simulate such a table.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import SHORT, budget, save

import pyro_isb as isb

minutes = [0, 50, 120] if SHORT else [0, 30, 50, 75, 90, 120, 180]
path = Path(os.environ.get("PYRO_ISB_DATA", "."), "dusp1_doses.csv.gz")
if path.is_file():
    cells = pd.read_csv(path)
else:
    random = np.random.default_rng(0)
    plan = [(t, dose) for t in minutes for dose in (0.3, 1, 10, 100)]
    cells = pd.DataFrame(np.repeat(plan, 300, axis=0), columns=["time", "dose"])
    response, size = cells.dose / (5 + cells.dose), random.gamma(6, 1 / 6, len(cells))
    pulse = cells.time / 50 * np.exp(1 - cells.time / 50)
    cells["nuclear"] = random.poisson(size * (20 + 60 * response * pulse))
    cells["cytoplasmic"] = random.poisson(size * (40 + 90 * response * np.tanh(cells.time / 80)))
cells = cells[cells.time.isin(minutes) & (cells.dose.isin([0.3, 1, 10, 100]) | (cells.time == 0))]
cells = cells.sample(600, random_state=0) if SHORT else cells
hidden = (cells.dose == 10) & (cells.time > 0)

# %% [markdown]
# `condition` names the column that tells the arms apart. No cell has felt the drug at minute 0, so
# `shared_start` lets every arm start from all the cells of that time.

# %%
genes = ["nuclear", "cytoplasmic"]
experiment = isb.Experiment.from_table(
    cells[~hidden], columns=genes, condition="dose", shared_start=True
)
arms = isb.fit(experiment, **budget())
isb.plot.arms(arms, dim="cytoplasmic")
save("dose_arms")

# %% [markdown]
# `arms[100]` is an ordinary `Bridge`. The summary checks each arm, and ends with the error of
# predicting each one from the others: the best guide to how far `at` can be trusted.

# %%
print(arms.summary())

# %% [markdown]
# `at` gives a bridge for a dose that was not measured. Here it stands beside the hidden cells.

# %%
predicted = arms.at(10).sample(2000, times=minutes, seed=0)
figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
for k, (ax, gene) in enumerate(zip(axes, genes, strict=False)):
    low, middle, high = np.quantile(predicted[..., k], [0.25, 0.5, 0.75], axis=1)
    ax.fill_between(minutes, low, high, alpha=0.3, label="predicted quartiles")
    ax.plot(minutes, middle)
    seen = cells[hidden].groupby("time")[gene].quantile([0.25, 0.5, 0.75]).unstack()
    ax.vlines(seen.index, seen[0.25], seen[0.75], "black", label="hidden cells")
    ax.scatter(seen.index, seen[0.5], 15, "black")
    ax.set(xlabel="minutes", ylabel=gene, title="10 nM")
axes[0].legend()
isb.plot.dose_response(arms, 120, dim="cytoplasmic", ax=axes[2])
save("dose_prediction")
