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
# the states that the drift gets. The law is linear, so the state is per unit of dose, and the assay
# multiplies by each row's dose.


# %%
def absorption():
    typical_ka = pyro.sample("typical_ka", dist.LogNormal(0.0, 1.0))
    typical_cl = pyro.sample("typical_cl", dist.LogNormal(-3.0, 1.0))
    ke = pyro.sample("ke", dist.LogNormal(-2.0, 1.0))
    spread = pyro.sample("spread", dist.LogNormal(-torch.ones(2), 1.0).to_event(1))
    with isb.each_individual():
        ka = pyro.sample("ka", dist.LogNormal(typical_ka.log(), spread[0]))
        cl = pyro.sample("cl", dist.LogNormal(typical_cl.log(), spread[1]))

    def drift(x, t):
        gut, blood = x.unbind(-1)
        return torch.stack([-ka * gut, ke * (ka * gut / cl - blood)], -1)

    return isb.Dynamics(drift, diffusion=0.0, initial=[1.0, 0.0])


def assay(x, y=None, dose=None):
    return pyro.sample("y", dist.Normal(dose * x[..., 1], 0.7), obs=y)


# %%
path = Path(os.environ.get("PYRO_ISB_DATA", "."), "series", "theophylline.csv")
if path.is_file():
    table = pd.read_csv(path).query("time > 0")
else:
    torch.manual_seed(0)
    hours = torch.tensor([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
    ka, cl = 1.6 * (0.6 * torch.randn(12, 1)).exp(), 0.04 * (0.2 * torch.randn(12, 1)).exp()
    curves = 4.5 * ka * 0.085 / cl / (ka - 0.085) * ((-0.085 * hours).exp() - (-ka * hours).exp())
    rows = {"subject": torch.arange(1, 13).repeat_interleave(10), "time": hours.repeat(12)}
    table = pd.DataFrame(
        rows | {"conc": (curves + 0.7 * torch.randn(12, 10)).flatten(), "dose": 4.5}
    )
table = table.query("subject <= 2 and time < 4") if SHORT else table

rows = {"covariates": {"dose": table.dose}, "individuals": table.subject}
seen = isb.Observations(table.time, table.conc, likelihood=assay, **rows)
model = isb.BridgeModel(isb.Free(2), isb.Free(2), seen, time_span=(0, 25), dynamics=absorption)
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
for ax, (subject, own) in zip(axes.flat, table.groupby("subject"), strict=False):
    curves = own.dose.iloc[0] * bridge.paths_of(subject, 200, seed=0)[..., 1]
    ax.fill_between(bridge.times, *curves.quantile(torch.tensor([0.05, 0.95]), 1), alpha=0.5)
    ax.scatter(own.time, own.conc, 10, "black")
    ax.set_title(f"subject {subject}", fontsize="medium")
figure.supxlabel("hours")
figure.supylabel("concentration, mg/l")
save("theophylline_subjects")

# %% [markdown]
# `sample` draws new subjects, each with effects of its own. `forecast` continues the same ones.

# %%
later = torch.linspace(25, 40, 31)
curves = 4.5 * torch.cat([bridge.sample(seed=0), bridge.forecast(times=later, seed=0)])[..., 1]
hours = torch.cat([bridge.times, later])
ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
ax.fill_between(hours, *curves.quantile(torch.tensor([0.05, 0.95]), 1), alpha=0.3, label="90% band")
ax.plot(hours, curves[:, ::125], color="C0", linewidth=0.7)
ax.set(xlabel="hours", ylabel="concentration, mg/l", title="A new subject who takes 4.5 mg/kg")
ax.legend()
save("theophylline_new_subject")
