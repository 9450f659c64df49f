# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From an `.h5ad` file to fates, drivers and trends
#
# Which genes go with a fate before cells commit to it, and when do they rise? We use Weinreb et
# al.'s blood progenitors, from `isb.datasets.haematopoiesis()`. If they cannot be had, we simulate
# cells that lean to one of two types.

# %%

import anndata
import numpy as np
import pandas as pd
from common import SHORT, blood_cells, budget, save

import pyro_isb as isb

if (adata := blood_cells()) is None:
    random = np.random.default_rng(0)
    days = np.repeat([2, 4, 6], 30 if SHORT else 250)
    lean, states = random.normal(size=len(days)), random.normal(size=(len(days), 10)) / 2
    states[:, :2] += np.c_[days, lean + (days - 2) * np.sign(lean)]
    genes = pd.DataFrame(random.normal(size=(len(days), 40))).add_prefix("gene ").rename(str)
    genes.iloc[:, :4] += np.c_[lean, -lean, (days - 2) * (lean > 0), (days - 2) * (lean < 0)]
    types = np.where(days < 6, "undiff", np.where(lean > 0, "Monocyte", "Neutrophil"))
    obs = pd.DataFrame({"time_info": days, "state_info": types}, genes.index)
    adata = anndata.AnnData(genes, obs, obsm={"X_pca": states, "X_umap": states[:, :2]})

# %% [markdown]
# The fit sees ten principal components. The real cells also have clones, which show how much a
# cell's place says about its fate. The streamlines lie on the file's own UMAP.

# %%
options = {"clone": "X_clone"} if "X_clone" in adata.obsm else {}
model = isb.BridgeModel.from_anndata(
    adata, time="time_info", columns=range(10), label="state_info", **options
)
bridge = isb.fit(model, **budget())
print(bridge.summary())
isb.plot.streams(bridge, adata, label="state_info")
save("streams")

# %% [markdown]
# A driver correlates with a fate's probability among cells of one time. We ask only among the
# undifferentiated cells, or the mature markers would win. These are associations: the genes made
# the components that made the fates, and only an experiment can show a cause.

# %%
drivers = bridge.drivers(adata, label="state_info", among="undiff")
drivers = drivers[drivers.fate.isin(["Monocyte", "Neutrophil", "Baso"])]
isb.plot.drivers(drivers)
save("drivers")

# %% [markdown]
# A trend is a gene's mean among the ancestors of a fate, in real time.

# %%
top = drivers.groupby("fate", observed=True).head(8)
trends = bridge.trends(adata, top.gene, label="state_info", times=np.linspace(2, 6, 21))
trends = trends[trends.fate.isin(top.fate)]
isb.plot.trends(trends[trends.gene.isin(top.groupby("fate", observed=True).head(1).gene)])
save("trends")
isb.plot.trends(trends, kind="heatmap")
save("trends_map")
