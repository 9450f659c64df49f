# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A Bayesian workflow: priors, simulation, a fit, and NUTS as its check
#
# Twelve subjects get a drug, and clear it at rates that depend on their weight. Before any real
# data come in, we check that the priors are sensible, and that the design can recover the
# constants.

# %%
import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from common import SHORT, budget, save
from pyro.infer import MCMC, NUTS, Predictive

import pyro_isb as isb

# %% [markdown]
# ## Priors
#
# Each subject's rate scatters about a power of its weight. The weight is a covariate: an effect
# whose value is known. The concentrations are placeholders so far.


# %%
def clearance():
    typical = pyro.sample("typical", dist.LogNormal(-0.7, 0.4))
    power = pyro.sample("power", dist.Normal(0.0, 1.0))
    with isb.each_individual():
        centre = typical * (isb.covariate("weight") / 70) ** power
        rate = pyro.sample("rate", dist.LogNormal(centre.log(), 0.2))
    return isb.Dynamics(lambda x, t: -rate[:, None] * x, diffusion=0.0, initial=[10.0])


hours, weights = [0.5, 1.0, 2.0, 4.0], np.linspace(45, 110, 12)
design = isb.Observations(
    np.tile(hours, 12),
    torch.zeros(48, 1),
    likelihood=isb.likelihoods.Gaussian(dist.LogNormal(-1.0, 0.5)),
    individuals=np.repeat(np.arange(12), 4),
    covariates={"weight": np.repeat(weights, 4)},
)
ends = isb.Free(1), isb.Free(1)
blank = isb.BridgeModel(*ends, design, time_span=(0, 4), dynamics=clearance, num_steps=4)

# %% [markdown]
# ## The prior predictive
#
# `generative()` is a plain Pyro program of all the subjects, so `Predictive` draws whole studies.

# %%
pyro.set_rng_seed(0)
prior = Predictive(blank.generative(), num_samples=500, parallel=True)(predict=True)
readings = prior["y_obs"].reshape(-1, 4)  # by hour

# %% [markdown]
# ## Simulated data
#
# `simulate` returns a model with one such study as its rows, and with the `truth` behind them.

# %%
model = blank.simulate({"typical": 0.6, "power": 0.75}, seed=0)
(seen,) = model.observations

ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
for level, alpha in ((0.9, 0.2), (0.5, 0.35)):
    band = readings.quantile(torch.tensor([(1 - level) / 2, (1 + level) / 2]), 0)
    ax.fill_between(hours, *band, color="C0", alpha=alpha, linewidth=0, label=f"prior, {level:.0%}")
points = ax.scatter(seen.times, seen.values, 14, seen.covariates["weight"], label="simulated")
plt.colorbar(points, label="weight, kg")
ax.set(xlabel="hours", ylabel="concentration")
ax.legend()
save("prior_predictive")

# %% [markdown]
# ## The fit, and the same model under NUTS
#
# `fit` integrates the subjects' effects out. NUTS samples them, which is slower, and shares none of
# that machinery.

# %%
bridge = isb.fit(model, **budget() | {"iterations": 0})
draws = 10 if SHORT else 300
chain = MCMC(
    NUTS(model.generative(), max_tree_depth=2 if SHORT else 5),
    draws,
    warmup_steps=draws // 2,
    disable_progbar=True,
)
chain.run()

# %% [markdown]
# ## ArviZ
#
# The two posteriors should agree with each other, and hold the truth.

# %%
names = ["typical", "power", "scale"]
results = {
    "fit": bridge.to_arviz(times=[0]),
    "NUTS": az.convert_to_inference_data(
        {k: x[None].numpy() for k, x in chain.get_samples().items()}
    ),
}
for data in results.values():
    print(az.summary(data, var_names=names, kind="stats"))

axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")[1]
for ax, name in zip(axes, names, strict=True):
    for method, data in results.items():
        ax.plot(*az.kde(data.posterior[name].values.ravel()), label=method)
    ax.axvline(model.truth[name], color="black", linestyle=":", label="truth")
    ax.set(xlabel=name, yticks=[])
axes[0].legend()
save("fit_and_nuts")
