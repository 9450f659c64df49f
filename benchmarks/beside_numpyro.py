"""The sampler beside NumPyro's NUTS, which runs in the Python whose path is the argument."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import series
import torch
import untuned
from five_problems import PROBLEMS
from problems import data_file, timed_fit
from report import table


def measure(name, make, columns, seed):
    file = data_file(f"{name}.csv")
    bridge, seconds = timed_fit(make(pd.read_csv(file)), seed=seed)
    ess = float(bridge.to_arviz().sample_stats["ess"])
    script = Path(__file__).with_name("numpyro_side.py")
    line = map(str, [sys.argv[1], script, Path(name).name, file, ess, seed, *columns])
    theirs, their_ess = map(float, subprocess.check_output(list(line)).split())
    row = {"our ESS": ess, "our seconds": seconds, "NUTS's ESS": their_ess, "its seconds": theirs}
    return row | {"ratio": theirs / seconds}


if __name__ == "__main__":
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # JAX has no setting for one thread
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    rows = {
        "lynx and hare": partial(
            measure, "series/lynx_hare", series.lynx_and_hare, ["hare", "lynx"]
        ),
        "UK drivers": partial(measure, "series/uk_drivers", untuned.uk_drivers, ["log_casualties"]),
    }
    hopping = partial(measure, "nonlinear/hopping", lambda _: PROBLEMS["hopping"].model(), ["y"])
    table("Beside NumPyro", rows, [0])
    table("Hopping, at three seeds", {"": hopping}, range(3))
