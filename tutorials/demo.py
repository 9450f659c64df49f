"""`make demo`: fit the two circles, print the ESS of each iteration, and draw the paths."""

import matplotlib.pyplot as plt
from common import budget, save

import pyro_isb as isb

bridge = isb.fit(isb.datasets.two_circles(), **budget(iterations=3))
print(bridge.summary())

_, axes = plt.subplots(1, 3, figsize=(11, 3.7), sharex=True, sharey=True, layout="constrained")
isb.plot.marginals(bridge, times=[0.5, 1.0], axes=axes[:2])
isb.plot.paths(bridge, num_samples=100, ax=axes[2]).set_title("paths", fontsize="medium")
for ax in axes:
    ax.set(xlim=(-14, 14), ylim=(-14, 14), aspect="equal")
save("two_circles")
