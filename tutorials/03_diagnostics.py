# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Diagnosing a bad fit, and mending it
#
# A population splits in two on its way. We fit it badly on purpose: from a zero drift, so that one
# branch is out of reach, and with a pooling rule that does not share weight between branches.

# %%
import arviz as az
import matplotlib.pyplot as plt
import torch
from common import budget, save

import pyro_isb as isb

torch.manual_seed(0)
start, middle, end = 0.5 * torch.randn(3, 600, 2)
middle += torch.tensor([[2.0, 1.5], [2.0, -5.0]]).repeat(300, 1)
end += torch.tensor([4.0, 0.0])


def model(pooling):
    noise = isb.likelihoods.Gaussian(0.2)
    seen = isb.Observations([0.5] * 600, middle, likelihood=noise, pooling=pooling)
    return isb.BridgeModel(start, end, seen, diffusion=1.0, state_names=["east", "north"])


bad = isb.fit(model(isb.pooling.NearestKernel(1)), **budget(initial_drift="zero", iterations=4))
print(bad.summary())

# %% [markdown]
# The summary names the fault and the mend: `Population` pooling and the warm start, which are the
# defaults.

# %%
good = isb.fit(model(isb.pooling.Population()), **budget(iterations=4))
print(good.summary())

# %% [markdown]
# The ESS alone would not have told us. It rises in the bad fit too, since the paths come to agree
# with the branch that they found. The predictive check shows the branch that they missed.

# %%
_, axes = plt.subplots(2, 3, figsize=(12, 6.5), layout="constrained")
for row, name, bridge in zip(axes, ("bad", "mended"), (bad, good), strict=True):
    isb.plot.paths(bridge, ax=row[0]).set_title(name)
    isb.plot.ess(bridge, ax=row[1])
    isb.plot.predictive_check(bridge, dim=1, axes=row[2])
save("diagnosis")

# %% [markdown]
# All of it is in the ArviZ export. `ess_bulk` there measures autocorrelation between draws, and
# ours are independent. The filter's ESS, 1 / Σ w², is in `sample_stats`.

# %%
data = good.to_arviz(times=[0.5])
print(az.summary(data))
print(data.sample_stats["filter_ess"].to_series().unstack("direction").round())
