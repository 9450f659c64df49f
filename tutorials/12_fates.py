# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From AnnData to growth and fates
#
# Blood progenitors on days 2, 4 and 6 (Weinreb et al.), from `isb.datasets.haematopoiesis()`. If
# they cannot be had, we simulate cells that choose between two types.

# %%
import math

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import OUTPUT, SHORT, blood_cells, budget, save

import pyro_isb as isb

if (adata := blood_cells()) is None:
    random = np.random.default_rng(0)
    days = np.repeat([2, 4, 6], 25 if SHORT else 250)
    side, states = random.choice([-1, 1], len(days)), random.normal(size=(len(days), 10))
    states[:, :2] += (days[:, None] - 2) * np.c_[np.ones(len(days)), side]
    types = np.where(days == 2, "undiff", np.where(side > 0, "Monocyte", "Neutrophil"))
    obs = pd.DataFrame({"time_info": days, "state_info": types}, map(str, range(len(days))))
    adata = anndata.AnnData(obs=obs, obsm={"X_pca": states})

model = isb.BridgeModel.from_anndata(adata, time="time_info", columns=range(10), growth="learn")
bridge = isb.fit(model, **budget())
print(bridge.summary())

# %% [markdown]
# Which type on day 4 becomes which on day 6? `of="ancestors"` asks the reverse.

# %%
print(bridge.transitions(adata, label="state_info", start_time=4).round(2))
shares = {"label": "state_info", "of": "population"}
isb.plot.flows([bridge.transitions(adata, start_time=t, end_time=t + 2, **shares) for t in (2, 4)])
save("flows")

# %% [markdown]
# Snapshots cannot tell how soon a cell forgets its place among its neighbours, so every answer is
# an average over a wide prior on that `memory`. The intervals cover it, and the sampling of cells.
# Single values show what it changes: with a short memory, a cell's place says less about its fate.

# %%
print(bridge.transitions(adata, label="state_info", start_time=4, intervals=True).round(2))
axes = plt.subplots(1, 3, figsize=(11, 3.2), sharey=True, layout="constrained")[1]
for ax, memory in zip(axes, [math.inf, None, 1.0], strict=True):
    bridge.annotate(adata, label="state_info", memory=memory)
    early = adata.obsm["fate_probabilities"][adata.obs.time_info.astype(float) == 2]
    ax.hist(early.max(axis=1), np.linspace(0, 1, 21))
    ax.set(title="the prior" if memory is None else f"memory={memory}", xlabel="likeliest fate")
axes[0].set_ylabel("cells of day 2")
save("memory")

# %% [markdown]
# `annotate` writes each cell's velocity, growth rate and fates into the AnnData, where
# `scanpy.pl.umap(adata, color=["fate_Monocyte", "growth_rate"])` finds them. Here no separate
# group changes its share, so the growth rate is zero throughout.

# %%
bridge.annotate(adata, label="state_info")
isb.plot.fates(adata)
save("cell_fates")
adata.write_h5ad(OUTPUT / "annotated.h5ad")

# %% [markdown]
# CellRank takes our couplings as they are:
# `cellrank.kernels.RealTimeKernel(adata, "time_info", bridge.couplings(adata))`.

# %%
print(bridge.couplings(adata))

# %% [markdown]
# Does the bridge predict day 4 without seeing it? The report puts that beside the fates, on one
# page that can be sent on.

# %%
validation = isb.validate(model, **budget())
print(validation.round(2))
bridge.report(OUTPUT / "report.html", adata, label="state_info", validation=validation)
