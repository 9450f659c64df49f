# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Theophylline: individuals that differ in their constants
#
# Twelve subjects each took one dose of theophylline, and its concentration in their blood was
# measured ten times (R's `Theoph`). All follow one law, each with a rate of absorption and a
# clearance of its own. If `PYRO_ISB_DATA` does not hold `series/theophylline.csv`, we simulate such
# a table.

# %%
import os
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from common import SHORT, budget, save

import pyro_isb as isb

# %% [markdown]
# Sites inside `each_individual()` are drawn once for each subject, and have one value for each of
# the states that the drift gets. So has a covariate, whose value is known: here the dose, which is
# in the gut at the start.


# %%
def absorption():
    typical_ka = pyro.sample("typical_ka", dist.LogNormal(0.0, 1.0))
    typical_cl = pyro.sample("typical_cl", dist.LogNormal(-3.0, 1.0))
    ke = pyro.sample("ke", dist.LogNormal(-2.0, 1.0))
    spread = pyro.sample("spread", dist.LogNormal(-torch.ones(2), 1.0).to_event(1))
    with isb.each_individual():
        ka = pyro.sample("ka", dist.LogNormal(typical_ka.log(), spread[0]))
        cl = pyro.sample("cl", dist.LogNormal(typical_cl.log(), spread[1]))
        dose = isb.covariate("dose")

    def drift(x, t):
        gut, blood = x.unbind(-1)
        return torch.stack([-ka * gut, ke * (ka * gut / cl - blood)], -1)

    return isb.Dynamics(drift, diffusion=0.0, initial=[dose, 0.0])


def assay(x, y=None):
    return pyro.sample("y", dist.Normal(x[..., 1], 0.7), obs=y)


# %%
def model_of(table):
    table = table.query("subject <= 2 and time < 4") if SHORT else table
    rows = {"covariates": {"dose": table.dose}, "individuals": table.subject}
    seen = isb.Observations(table.time, table.conc, likelihood=assay, **rows)
    return isb.BridgeModel(isb.Free(2), isb.Free(2), seen, time_span=(0, 25), dynamics=absorption)


path = Path(os.environ.get("PYRO_ISB_DATA", "."), "series", "theophylline.csv")
if path.is_file():
    model = model_of(pd.read_csv(path).query("time > 0"))
else:
    hours = [0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]
    design = pd.MultiIndex.from_product([range(1, 13), hours], names=["subject", "time"])
    blank = model_of(design.to_frame(index=False).assign(dose=4.5, conc=0.0))
    truth = {"typical_ka": 1.6, "typical_cl": 0.04, "ke": 0.085, "spread": [0.6, 0.2]}
    model = blank.simulate(truth, seed=0)
bridge = isb.fit(model, **budget() | {"iterations": 0})

# %% [markdown]
# The population's constants are in `bridge.posterior`, and each subject's own in `bridge.effects`.
# ArviZ gets both, with the subjects' labels.

# %%
print(az.summary(bridge.to_arviz(times=[0]), var_names=["typical_ka", "ke", "spread", "ka"]))

# %% [markdown]
# `paths_of` draws one subject's curve under the posterior.

# %%
figure, axes = plt.subplots(3, 4, figsize=(10, 6), sharex=True, sharey=True, layout="constrained")
(seen,) = model.observations
for number, (ax, subject) in enumerate(zip(axes.flat, bridge.individuals, strict=False)):
    rows = seen.individuals.codes == number
    curves = bridge.paths_of(subject, 200, seed=0)[..., 1]
    ax.fill_between(bridge.times, *curves.quantile(torch.tensor([0.05, 0.95]), 1), alpha=0.5)
    ax.scatter(seen.times[rows], seen.values[rows], 10, "black")
    ax.set_title(f"subject {subject}", fontsize="medium")
figure.supxlabel("hours")
figure.supylabel("concentration, mg/l")
save("theophylline_subjects")

# %% [markdown]
# `sample` draws new subjects, each with effects of its own and the dose of an observed one.
# `forecast` continues the same ones.

# %%
later = torch.linspace(25, 40, 31)
curves = torch.cat([bridge.sample(seed=0), bridge.forecast(times=later, seed=0)])[..., 1]
hours = torch.cat([bridge.times, later])
ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
ax.fill_between(hours, *curves.quantile(torch.tensor([0.05, 0.95]), 1), alpha=0.3, label="90% band")
ax.plot(hours, curves[:, ::125], color="C0", linewidth=0.7)
ax.set(xlabel="hours", ylabel="concentration, mg/l", title="A new subject")
ax.legend()
save("theophylline_new_subject")
