"""Reading the paths that a fit has stored, such as a series' smoothed ones, at any times."""

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.arrays import Times
from pyro_isb.equation.grid import TimeGrid
from pyro_isb.equation.kernel import Kernel
from pyro_isb.equation.solver import Step


def read_paths(
    paths: Tensor, draws: Tensor, grid: TimeGrid, kernel: Kernel, times: Times
) -> Tensor:
    """Return ``[len(times), len(draws), *event]`` from ``paths``, which lie on the grid."""
    fine = grid.including(times)
    wanted, known = fine.nearest(times), fine.nearest(grid.times)
    found = paths.new_empty(len(times), len(draws), *paths.shape[2:])
    for index in np.unique(wanted):
        step = int(known.searchsorted(index, "right")) - 1
        if index - known[step] <= 1:  # on the grid, or the first time within this step
            x = paths[step, draws]
        if index > known[step]:
            before, now, end = fine.times[[index - 1, index, known[step + 1]]].tolist()
            x = step_towards(kernel, x, paths[step + 1, draws], (before, now, end))
        found[torch.from_numpy(wanted == index)] = x
    return found


def step_towards(
    kernel: Kernel, x: Tensor, goal: Tensor, times: tuple[float, float, float]
) -> Tensor:
    """Draw the states at the second time, of Brownian bridges from the first to the third."""
    before, now, end = times
    share = min((now - before) / (end - before), 1.0)
    if share == 1:
        return goal
    noise = kernel.increment(x, Step(before, now, abs(now - before)), torch.randn_like(x))
    return x.lerp(goal, share) + (1 - share) ** 0.5 * noise
