# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The ISB at work
#
# By default a warm start does most of a fit. Here there is none: we run the published algorithm
# from a zero drift, and watch it learn. Paths go from N(0, 0.3²) to N(2, 0.3²), and pass two
# observations on the way.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyro.distributions as dist
import torch
from common import SHORT, budget, save

import pyro_isb as isb

start, end = (dist.Normal(torch.tensor([mean]), 0.3).to_event(1) for mean in (0.0, 2.0))
times, values = [0.3, 0.65], [[-1.3], [2.3]]
noise, nearest = isb.likelihoods.Gaussian(0.3), isb.pooling.NearestKernel(1)
seen = isb.Observations(times, values, likelihood=noise, pooling=nearest)
model = isb.BridgeModel(start, end, seen, diffusion=1.2, num_steps=60)

# %% [markdown]
# Each iteration filters forward and fits the backward drift to the result, and then does the
# reverse. A checkpoint lets us stop after some iterations, look, and go on. `recipe="paper"` takes
# 5,000 steps for each drift; 600 do here.

# %%
bridges = {}
with tempfile.TemporaryDirectory() as folder:
    options = budget(recipe="paper", steps=600, checkpoint=Path(folder, "fit"), resume=True)
    for count in (1, 2) if SHORT else (1, 2, 6):
        bridges[count] = isb.fit(model, **options | {"iterations": count})

# %% [markdown]
# The top row has the paths that the next forward pass learns from. With no drift, the filter has
# to move them a long way at each observation, and they miss the end. Later the drift, in the
# bottom row, turns them ahead of time, and the filter has little left to do.

# %%
passes = {0: isb.ParticleFilter(model, num_particles=500).run(0)}
passes |= {
    k: b.filter(seen, num_particles=500, noise_factor=1.25**k, seed=0) for k, b in bridges.items()
}
figure = plt.figure(figsize=(3 * len(passes), 5.2), layout="constrained")
axes = figure.subplots(2, len(passes), sharex=True, sharey=True)
clock, places = np.linspace(0.01, 0.99, 50), torch.linspace(-3, 4, 60)
for (count, result), (top, bottom) in zip(passes.items(), axes.T, strict=True):
    paths = result.particles[..., 0]
    top.plot(result.times, paths[:, :60], color="C0", alpha=0.35, linewidth=0.6)
    top.set_title(f"after {count} iteration{'s' * (count != 1)}\nESS {min(result.ess):.0f} of 500")
    drift = torch.zeros(len(clock), len(places))
    if count:
        drift = torch.stack([bridges[count].drift(places[:, None], t)[:, 0] for t in clock])
    mesh = bottom.pcolormesh(clock, places, drift.T, cmap="coolwarm", vmin=-15, vmax=15)
    for ax in (top, bottom):
        ax.scatter(times, values, 50, "black", marker="X", zorder=3)
    bottom.set(xlabel="time", ylim=(-3, 4))
axes[0, 0].set_ylabel("filtered paths")
axes[1, 0].set_ylabel("state")
figure.colorbar(mesh, ax=axes[1], label="forward drift")
save("iterations")

# %% [markdown]
# The ESS counts the particles that keep their weight at an observation. It rises as the drift
# learns, and also because the recipe widens the observations' noise by a quarter each time. That
# keeps the passes from multiplying in the same observations until all the paths are one.

# %%
isb.plot.ess(bridges[max(bridges)])
save("iterations_ess")
