# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The Beneš SDE: judging a fit against a known marginal
#
# `dx = tanh(x) dt + dβ` splits into two modes. It runs out to t = 6 and back, and we see ten
# individuals at ten times. The bridge knows nothing of the drift.

# %%
import matplotlib.pyplot as plt
import torch
from common import budget, save

import pyro_isb as isb

bridges = {
    "no observations": isb.fit(isb.datasets.benes(observed=False), **budget()),
    "100 observations": isb.fit(isb.datasets.benes(), **budget()),
}

# %% [markdown]
# The paper scores the negative log density of the samples. That rewards collapse onto one mode, so
# read W2 and the share of each mode beside it.

# %%
truth, lattice = isb.datasets.benes_samples(6.0), torch.linspace(-15, 15, 300)
_, axes = plt.subplots(1, 3, figsize=(12, 3.6), sharey=True, layout="constrained")
for ax, (name, bridge) in zip(axes, bridges.items(), strict=False):
    middle = bridge.sample(times=[6.0], seed=0)[0]
    print(
        f"{name}: negative log density {-isb.datasets.benes_log_density(middle, 6.0).mean():.2f}, "
        f"W2 {isb.metrics.wasserstein(middle, truth):.2f}, "
        f"upper mode {(middle > 0).float().mean():.0%}"
    )
    isb.plot.paths(bridge, ax=ax).set_title(name)
    axes[2].hist(middle[:, 0], 30, density=True, orientation="horizontal", alpha=0.5, label=name)
axes[2].plot(isb.datasets.benes_log_density(lattice, 6.0).exp(), lattice, "k", label="truth")
axes[2].set(title="t = 6", xlabel="density")
axes[2].legend(fontsize="small")
save("benes")
