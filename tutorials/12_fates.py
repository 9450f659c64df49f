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
# Blood progenitors on days 2, 4 and 6 (Weinreb et al.), from `haematopoiesis.h5ad` in the folder
# `PYRO_ISB_DATA`. Without that file we simulate cells that choose between two types.

# %%
import os
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from common import OUTPUT, SHORT, budget, save

import pyro_isb as isb

source = Path(os.environ.get("PYRO_ISB_DATA", ""), "haematopoiesis.h5ad")
if source.is_file() and not SHORT:
    adata = anndata.read_h5ad(source)
else:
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
isb.plot.flows(bridge.transitions(adata, label="state_info", start_time=4, of="population"))
save("flows")

# %% [markdown]
# `annotate` writes each cell's velocity, growth rate and fates into the AnnData, where
# `scanpy.pl.umap(adata, color=["fate_Monocyte", "growth_rate"])` finds them.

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
