# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Thin shapes
#
# The paper's three problems in the plane. Each starts from a Gaussian, passes a few observations,
# and ends on a thin curve. The last step adds noise of g √Δ, so g falls towards the thin end.

# %%
import matplotlib.pyplot as plt
from common import OUTPUT, SHORT, budget, save

import pyro_isb as isb

problems = [isb.datasets.two_circles, isb.datasets.two_moons, isb.datasets.s_curve]
bridges = [isb.fit(problem(), **budget()) for problem in problems]

# %%
_, axes = plt.subplots(3, 5, figsize=(11, 7), sharex="row", sharey="row", layout="constrained")
for row, bridge in zip(axes, bridges, strict=True):
    isb.plot.marginals(bridge, times=[0, 0.25, 0.5, 0.75, 1], axes=row)
save("shapes")

# %% [markdown]
# The drift pulls the cloud onto the rings, and the animation shows the whole way.

# %%
_, ax = plt.subplots(figsize=(5, 4.6), layout="constrained")
isb.plot.drift(bridges[0], 0.9, ax=ax)
save("circles_drift")
animation = isb.plot.animate(bridges[0], frames=3 if SHORT else 50)
animation.save(OUTPUT / "circles.gif", writer="pillow", dpi=60)
