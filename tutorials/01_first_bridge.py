# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A first bridge
#
# We carry N(0, I) to N((10, 0), I), first by the most direct random route, and then past four
# observations that lie off it.

# %%
import matplotlib.pyplot as plt
import pyro.distributions as dist
import torch
from common import budget, save

import pyro_isb as isb

initial = dist.Normal(torch.tensor([0.0, 0.0]), 1.0).to_event(1)
terminal = dist.Normal(torch.tensor([10.0, 0.0]), 1.0).to_event(1)

# %% [markdown]
# With no observations the result is the Schrödinger bridge. For Gaussian ends it has a closed
# form: with g = 1 the variance at the middle is 1.059.

# %%
free = isb.fit(isb.BridgeModel(initial, terminal, diffusion=1.0), **budget())
middle = free.sample(20_000, times=[0.5], seed=0)[0]
print("mean", middle.mean(0), "variance", middle.var(0))

# %% [markdown]
# Each observation is taken as a sighting of another member of the population, so the paths split
# between them. Their noise is chosen from the data, and can be read from the result.

# %%
sightings = isb.Observations([0.5] * 4, [[4.5, 3.0], [5.5, 3.0], [4.5, -3.0], [5.5, -3.0]])
guided = isb.fit(isb.BridgeModel(initial, terminal, sightings, diffusion=1.0), **budget())
print(guided.settings["observation_noise"])
print(guided.summary())

# %%
_, axes = plt.subplots(1, 2, figsize=(11, 3.8), sharey=True, layout="constrained")
isb.plot.paths(free, ax=axes[0]).set_title("no observations")
isb.plot.paths(guided, ax=axes[1]).set_title("four observations at t = 0.5")
save("first_bridge")
