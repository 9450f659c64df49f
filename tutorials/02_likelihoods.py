# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Writing and swapping likelihoods
#
# A likelihood is a Pyro program for one state and one observation. Here a tenth of the readings
# are wild, and we try three accounts of them.

# %%
import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from common import budget, save

import pyro_isb as isb

torch.manual_seed(0)
truth = torch.tensor([1.5, 0.5]) + 0.3 * torch.randn(600, 2)
readings = truth + torch.where(torch.rand(600, 1) < 0.1, 4.0, 0.1) * torch.randn(600, 2)
ends = dist.Normal(torch.zeros(2), 0.5).to_event(1)


def fit(values, likelihood):
    seen = isb.Observations([0.5] * len(values), values, likelihood=likelihood)
    return isb.fit(isb.BridgeModel(ends, ends, seen, diffusion=1.0), **budget(progress=False))


def error(bridge):
    return isb.metrics.wasserstein(bridge.sample(1000, times=[0.5], seed=0)[0], truth)


# %% [markdown]
# The third account is our own. Its discrete latent is summed out for us. Note the
# `unsqueeze(-1)`: the program runs on whole batches, so a scalar needs an axis to meet a vector.


# %%
def mixture(x, y=None):
    wild = pyro.sample("wild", dist.Bernoulli(0.1))
    scale = torch.where(wild.bool(), 4.0, 0.1).unsqueeze(-1)
    return pyro.sample("y", dist.Normal(x, scale).to_event(1), obs=y)


likelihoods = {
    "Gaussian": isb.likelihoods.Gaussian(0.1),
    "Student-t": isb.likelihoods.StudentT(3, 0.1),
    "mixture": mixture,
}
bridges = {name: fit(readings[:400], likelihood) for name, likelihood in likelihoods.items()}

# %% [markdown]
# Without the truth, rank them by the density that they give to readings that they have not seen.

# %%
print(isb.compare(bridges, isb.Observations([0.5] * 200, readings[400:])).round(1))
_, axes = plt.subplots(1, 3, figsize=(10, 3.4), sharex=True, sharey=True, layout="constrained")
for ax, (name, bridge) in zip(axes, bridges.items(), strict=True):
    ax.scatter(*readings[:400].T, s=6, color="#d1495b", label="readings")
    ax.scatter(*bridge.sample(times=[0.5], seed=0)[0].T, s=3, alpha=0.5, label="paths at t = 0.5")
    ax.set(title=f"{name}: W2 to the truth {error(bridge):.2f}", xlabel="x[0]")
axes[0].set_ylabel("x[1]")
axes[0].legend()
save("likelihoods")

# %% [markdown]
# An observation need not live in the state's space. Now fifty genes count each of the same cells,
# and we set their true law against a Gaussian on log counts, which gets the same loadings.

# %%
loadings = 0.6 * torch.randn(50, 2)
genes = isb.likelihoods.NegativeBinomial(lambda x: 10 * (x @ loadings.T).exp(), concentration=2.0)
counts = genes(truth[:400])
print(f"negative binomial: W2 {error(fit(counts, genes)):.3f}")
logs = ((counts + 0.5) / 10).log()
on_logs = isb.likelihoods.Gaussian(logs.std(0), transform=loadings)
print(f"Gaussian on log counts: W2 {error(fit(logs, on_logs)):.3f}")

# %% [markdown]
# The true law comes closer to the true states: a W2 of 0.15, against 0.20 on log counts.
