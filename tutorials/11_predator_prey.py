# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Predator and prey: from priors to a forecast
#
# Each year we count the hares and lynx of 100 valleys, never the same valleys twice. We know the
# form of the equations, but none of their constants.

# %%
import arviz as az
import pyro
import pyro.distributions as dist
import torch
from common import budget, save

import pyro_isb as isb


def lotka_volterra(x, rates):
    hares, lynx = x.unbind(-1)
    birth, loss, gain, death = rates
    return torch.stack([hares * (birth - loss * lynx), lynx * (gain * hares - death)], -1)


# %% [markdown]
# The dynamics are a Pyro program of no arguments. Its priors say little: each rate is 1, within a
# factor of about seven.


# %%
def predator_prey():
    rates = pyro.sample("rates", dist.LogNormal(0.0, 1.0).expand([4]).to_event(1))
    noise = pyro.sample("noise", dist.LogNormal(-2.0, 1.0))
    return isb.Dynamics(drift=lambda x, t: lotka_volterra(x, rates), diffusion=noise)


# %% [markdown]
# The first census is the start. The later ones are placeholders, which `simulate` fills in under
# rates that the fit then has to find.

# %%
torch.manual_seed(0)
first, years = torch.tensor([5.0, 4.0]) + 0.2 * torch.randn(100, 2), torch.arange(1, 9)
later = isb.Observations(years.repeat_interleave(100), first.repeat(8, 1))
names = {"state_names": ["hares", "lynx"], "time_name": "year"}
blank = isb.BridgeModel(
    first, isb.Free(2), later, time_span=(0, 8), dynamics=predator_prey, **names
)
model = blank.simulate({"rates": [1.0, 0.4, 0.1, 0.4], "noise": 0.05}, seed=0)
bridge = isb.fit(model, **budget())
print(bridge.summary())

# %% [markdown]
# In the summary, `alone` is near `floor`: the equations explain each census from the one before.
# The constants have a posterior, which ArviZ shows.

# %%
data = bridge.to_arviz(times=[8])
print(az.summary(data, var_names=["rates", "noise"], kind="stats"))
for ax in az.plot_pair(data, var_names=["rates"], figsize=(8, 7), textsize=10).flat:
    ax.locator_params(nbins=3)
save("constants")

# %% [markdown]
# A forecast follows the equations, with the constants drawn from that posterior.

# %%
print(bridge.forecast(1000, times=[9, 10], seed=0).mean(1))
isb.plot.forecast(bridge, until=16)
save("forecast")
