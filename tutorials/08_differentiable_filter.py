# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The differentiable filter
#
# The OT resampler has exact gradients, so the log evidence can be climbed like any other loss. We
# read one individual three times at each of 80 times, and learn its dynamics and the noise.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from common import SHORT, save
from scipy.optimize import minimize

import pyro_isb as isb

torch.manual_seed(0)
TRUTH = {"decay": 1.0, "diffusion": 1.0, "noise": 0.3}
times = torch.linspace(0.5, 40, 80).repeat_interleave(3)


def model(values, parameter):
    def reading(x, y=None):
        return pyro.sample("y", dist.Normal(x, parameter("noise")).to_event(1), obs=y)

    return isb.BridgeModel(
        dist.Normal(torch.zeros(1), 1.0),
        observations=isb.Observations(
            times, values, likelihood=reading, pooling=isb.pooling.Product()
        ),
        time_span=(0, 40),
        diffusion=lambda t: parameter("diffusion"),
        reference_drift=lambda x, t: -parameter("decay") * x,
        num_steps=160,
    )


# %% [markdown]
# The model is a Pyro program, so it can simulate its own data.

# %%
simulator = model(torch.zeros(240, 1), TRUTH.get)
trace = pyro.poutine.trace(simulator).get_trace(predict=True)
hidden = trace.nodes["_RETURN"]["value"]
values = torch.cat([site["value"] for name, site in trace.nodes.items() if name.startswith("y_")])

# %% [markdown]
# On a few steps the filter warns that a surprising reading has left it one particle. Those
# gradients are noisier, and the ascent averages them out.

# %%
START = {"decay": 0.3, "diffusion": 2.0, "noise": 1.0}


def learned(name):
    return pyro.param(name, torch.tensor(START[name]), constraint=dist.constraints.positive)


smc = isb.ParticleFilter(model(values, learned), num_particles=20 if SHORT else 150)
optimiser = torch.optim.Adam([learned(name).unconstrained() for name in TRUTH], 0.1, (0.6, 0.9))
record = []
for step in range(2 if SHORT else 60):
    optimiser.param_groups[0]["lr"] = 0.12 * (1 - step / 60)
    optimiser.zero_grad()
    (-smc.run(seed=step).log_evidence).backward()
    optimiser.step()
    record.append([learned(name).item() for name in TRUTH])
print(dict(zip(TRUTH, record[-1], strict=True)))

# %% [markdown]
# One path fixes the noise well, and the decay only roughly. This model is linear, so a Kalman
# filter gives its exact likelihood, and we can see where that peaks.


# %%
def kalman_loss(logs, step=0.25):
    (decay, diffusion, noise), mean, variance, loss = np.exp(logs), 0.0, 1.0, 0.0
    for readings in values.view(80, 3).tolist():
        for _ in range(2):  # Euler steps between readings
            mean *= 1 - decay * step
            variance = (1 - decay * step) ** 2 * variance + diffusion**2 * step
        for y in readings:
            total = variance + noise**2
            loss += ((y - mean) ** 2 / total + np.log(total)) / 2
            mean, variance = mean + variance / total * (y - mean), variance * noise**2 / total
    return loss


exact = np.exp(minimize(kalman_loss, np.log(list(TRUTH.values()))).x)
print("exact:", dict(zip(TRUTH, exact.round(3).tolist(), strict=True)))

# %% [markdown]
# The learned decay, diffusion and noise are 1.71, 1.02 and 0.320. This path's exact maximum
# likelihood is at 1.60, 1.02 and 0.319, though the truth is 1, 1 and 0.3: one path is little data.
# With the learned values, the smoother recovers the hidden path.

# %%
with torch.no_grad():
    result = isb.ParticleFilter(smc.model, num_particles=100 if SHORT else 1000).run(seed=0)
low, high = result.smooth(500, seed=0)[..., 0].quantile(torch.tensor([0.05, 0.95]), 1)

_, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
for line, value in zip(left.plot(record, label=list(TRUTH)), TRUTH.values(), strict=True):
    left.axhline(value, color=line.get_color(), linestyle=":")
left.set(xlabel="gradient step", ylabel="value (dotted: truth)")
right.fill_between(result.times, low, high, alpha=0.4, label="smoothed, 90%")
right.plot(result.times, hidden, "k", linewidth=1, label="hidden path")
right.scatter(times, values, s=5, color="#d1495b", label="readings")
right.set(xlabel="time", ylabel="x")
left.legend()
right.legend()
save("differentiable_filter")
