# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Lynx and hare: one noisy series, from priors to a forecast
#
# The Hudson's Bay Company counted the pelts that it bought each year from 1900 to 1920. We take
# them as noisy readings of two populations that follow Lotka and Volterra's equations, as in Stan's
# case study. If `PYRO_ISB_DATA` does not hold `series/lynx_hare.csv`, we simulate such a table.

# %%
import math
import os
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from common import budget, save

import pyro_isb as isb

# %% [markdown]
# The model is two Pyro programs. The first says how the populations move and where they start. The
# second says how they are counted. Its `isb.constant` is one pair of numbers for all the years,
# where a plain `pyro.sample` would be drawn anew for each.


# %%
def predator_prey():
    birth, death = (pyro.sample(name, dist.LogNormal(0.0, 0.5)) for name in ("birth", "death"))
    loss, gain = (pyro.sample(name, dist.LogNormal(-3.0, 1.0)) for name in ("loss", "gain"))
    start = pyro.sample("start", dist.LogNormal(math.log(10), 1.0).expand([2]).to_event(1))

    def drift(x, t):
        hare, lynx = x.unbind(-1)
        return torch.stack([(birth - loss * lynx) * hare, (gain * hare - death) * lynx], -1)

    return isb.Dynamics(drift, diffusion=0.0, initial=start)


def pelts(x, y=None):
    sigma = isb.constant("sigma", dist.LogNormal(-torch.ones(2), 1.0))
    return pyro.sample("y", dist.LogNormal(x.log(), sigma).to_event(1), obs=y)


def model_of(years, counts):
    seen = isb.Observations(years, counts, likelihood=pelts, pooling=isb.pooling.Product())
    ends = isb.Free(2), isb.Free(2)
    return isb.BridgeModel(
        *ends, seen, dynamics=predator_prey, state_names=["hare", "lynx"], time_name="year"
    )


# %% [markdown]
# A model can simulate rows of its own, which gives the stand-in.

# %%
path = Path(os.environ.get("PYRO_ISB_DATA", "."), "series", "lynx_hare.csv")
if path.is_file():
    table = pd.read_csv(path)
else:
    truth = {"birth": 0.55, "death": 0.8, "loss": 0.028, "gain": 0.024, "start": [34.0, 6.0]}
    blank = model_of(range(1900, 1921), torch.ones(21, 2))
    counts = blank.simulate(truth | {"sigma": 0.25}, seed=0).observations[0].values
    table = pd.DataFrame(counts.numpy(), columns=["hare", "lynx"]).assign(year=range(1900, 1921))

bridge = isb.fit(model_of(table.year, table[["hare", "lynx"]]), **budget() | {"iterations": 0})
print(bridge.summary())

# %% [markdown]
# The posterior comes from four separately weighted samples, so ArviZ's R-hat tells whether
# they agree. `bridge.log_evidence` would compare this model with another.

# %%
data, rates = bridge.to_arviz(times=[1920]), ["birth", "death", "loss", "gain"]
print(az.summary(data, var_names=[*rates, "sigma"]))
az.plot_pair(data, var_names=rates)
plt.gcf().set_size_inches(9, 8)
save("pelts_constants")

# %% [markdown]
# Each smoothed path has its own draw of the constants, and the forecast continues it under that
# draw. The bands are those of the populations; `bridge.predict` adds the noise of counting.

# %%
for ax, name in zip(isb.plot.forecast(bridge, until=1935), ["hare", "lynx"], strict=True):
    ax.scatter(table.year, table[name], 12, "black")
save("pelts_forecast")
