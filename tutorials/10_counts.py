# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From raw counts to genes along a path
#
# No normalising, and no principal components: `likelihood="counts"` learns a few hidden coordinates
# together with the map from them to each gene's counts. The data are 41 genes in mouse embryonic
# stem cells (Semrau et al.), from the folder in `PYRO_ISB_DATA`; without it we simulate some.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import torch
from common import SHORT, budget, save

import pyro_isb as isb

source = Path(os.environ.get("PYRO_ISB_DATA", ""), "stem_cell_counts.csv")
if source.is_file() and not SHORT:
    table, genes = pd.read_csv(source), ["Pou5f1", "Dnmt3b", "Sparc"]
else:
    torch.manual_seed(0)
    hours = torch.tensor([0.0, 48.0, 96.0]).repeat_interleave(30 if SHORT else 300)
    states = 0.4 * torch.randn(len(hours), 2) + torch.stack([hours / 48 - 1, 0 * hours], 1)
    counts = isb.likelihoods.Counts(20, 2, loadings=torch.randn(20, 2))(states)
    table = pd.DataFrame(counts.numpy()).add_prefix("gene").assign(hours=hours.numpy())
    genes = list(table.columns[:3])

model = isb.BridgeModel.from_table(table, time="hours", likelihood="counts")
bridge = isb.fit(model, **budget())
print(bridge.summary())

# %% [markdown]
# `states_of` places each cell among the hidden coordinates. `predict` goes the other way, and draws
# counts at any time. The fitted likelihood gives the expected counts along single paths.

# %%
(cells,) = bridge.model.observations
times = torch.linspace(*model.time_span, 49)
paths = bridge.sample(25, times=times, seed=0)
expected = cells.likelihood.mean(paths)  # [times, paths, genes]
population = bridge.predict(2000, times=times, seed=0).mean(1)

figure, axes = plt.subplots(1, 4, figsize=(13, 3.3), layout="constrained")
dots = axes[0].scatter(*bridge.states_of(cells)[:, :2].T, c=cells.times, s=4)
axes[0].set(xlabel="x[0]", ylabel="x[1]", title="the cells' states")
figure.colorbar(dots, ax=axes[0], label="hours")
for ax, gene in zip(axes[1:], genes, strict=True):
    column = cells.columns.index(gene)
    ax.plot(times, expected[..., column], color="C0", alpha=0.3, linewidth=0.7)
    ax.plot(times, population[:, column], color="k", label="predicted mean")
    ax.plot(table.groupby("hours")[gene].mean(), "o", color="#d1495b", label="observed mean")
    ax.set(title=gene, xlabel="hours", ylabel="counts")
axes[1].legend()
save("counts")
