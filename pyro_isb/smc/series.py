"""Reading the paths that a fit keeps, such as a series' smoothed ones, at any times."""

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb._support.memory import require_memory
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import Step


def read_paths(
    paths: Tensor, draws: Tensor, grid: TimeGrid, kernel: Kernel, times: Times
) -> Tensor:
    """Return ``[len(times), len(draws), *event]`` from ``paths``, which lie on the grid.

    Between two grid times, a path is a Brownian bridge with the kernel's noise.
    """
    fine = grid.including(times)
    request = f"{len(draws):,} samples x {len(times):,} times"
    require_memory(
        4 * len(times) * len(draws) * kernel.example.nbytes, request, "Lower `num_samples`."
    )
    wanted, known = fine.nearest(times), fine.nearest(grid.times)
    found = paths.new_empty(len(times), len(draws), *paths.shape[2:])
    for index in np.unique(wanted):
        step = int(known.searchsorted(index, "right")) - 1
        if known[step] == index:
            x = paths[step, draws]
        else:
            if index - 1 == known[step]:  # the first time that is asked for within this step
                x = paths[step, draws]
            before, now, end = fine.times[[index - 1, index, known[step + 1]]].tolist()
            share = float((now - before) / (end - before))
            noise = kernel.increment(x, Step(before, now, now - before), torch.randn_like(x))
            x = x.lerp(paths[step + 1, draws], share) + (1 - share) ** 0.5 * noise
        found[torch.from_numpy(wanted == index)] = x
    return found
