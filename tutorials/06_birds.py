# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Bird migration, in degrees and days
#
# Nothing needs rescaling. First an invented flyway: three breeding areas, three wintering areas,
# and five sightings off the straight route.

# %%
import os
from pathlib import Path

import matplotlib.pyplot as plt
from common import SHORT, budget, save

import pyro_isb as isb

_, axes = plt.subplots(1, 2, figsize=(11, 4.2), sharex=True, sharey=True, layout="constrained")
for ax, observed in zip(axes, (False, True), strict=True):
    bridge = isb.fit(isb.datasets.flyway(observed=observed), **budget())
    isb.plot.paths(bridge, ax=ax).set_title("five sightings" if observed else "no sightings")
save("flyway")

# %% [markdown]
# The last sighting is alone at its time, so it stands for the whole population, and every path
# passes near it.
#
# Now real birds. Name any Movebank export in `MOVEBANK_CSV`. Our figure shows 15 white storks
# (Fiedler et al., 2019, doi:10.5441/001/1.ck04mn78). `from_table` finds the location columns, turns
# the time stamps into days, bins them, follows each bird by its ID, and says so.

# %%
export = os.environ.get("MOVEBANK_CSV") or Path(
    os.environ.get("PYRO_ISB_DATA", ""), "white_storks.csv"
)
if Path(export).is_file():
    birds = isb.fit(isb.BridgeModel.from_table(export, time="timestamp"), **budget())
    isb.plot.marginals(birds)
    save("storks")
    isb.plot.tracks(birds, birds.individuals[:1] if SHORT else None)  # each bird's path, smoothed
    save("stork_tracks")
else:
    print(f"There is no {export}. Set MOVEBANK_CSV to fit real birds.")
