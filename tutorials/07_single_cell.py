# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A single-cell time course, and the fates of chosen cells
#
# Embryoid body cells at five times, in five principal components (Moon et al., 2019). No cell is
# seen twice. The data are downloaded once, or read from the folder in `PYRO_ISB_DATA`.

# %%
import matplotlib.pyplot as plt
import torch
from common import budget, save

import pyro_isb as isb

cells = isb.datasets.embryoid_body_snapshots()
bridge = isb.fit(isb.datasets.embryoid_body(), **budget())
print(bridge.summary())
isb.plot.marginals(bridge, dims=["pc1", "pc2"])
save("cells")

# %% [markdown]
# To ask what becomes of a cell, continue it many times from its own time. To ask where a cell came
# from, run backward. Both answers are the least-effort transport between the snapshots. They know
# nothing of division or death, and their width is set by the diffusion.

# %%
_, axes = plt.subplots(1, 2, figsize=(10, 4.2), sharex=True, sharey=True, layout="constrained")
for ax, time, direction in zip(axes, (1, 4), ("forward", "backward"), strict=True):
    ax.scatter(*torch.cat(cells)[::4, :2].T, s=2, color="0.85")
    ranked = cells[time][cells[time][:, 1].argsort()]
    for colour, share in zip(("C0", "C1", "C2"), (0.05, 0.5, 0.95), strict=True):
        cell = ranked[int(share * len(ranked))]
        paths = bridge.sample(30, start=cell, start_time=time, direction=direction, seed=0)
        ax.plot(paths[..., 0], paths[..., 1], color=colour, linewidth=0.5, alpha=0.5)
        ax.scatter(*cell[:2], color=colour, edgecolors="k", zorder=3)
    ax.set(title=f"three cells of time {time}, {direction}", xlabel="pc1", ylabel="pc2")
save("fates")
