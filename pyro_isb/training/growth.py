"""Learning the rate of growth from the warm start's pairs, and setting its level."""

from dataclasses import replace

import numpy as np
import torch

from pyro_isb._support.optimiser import Optimiser
from pyro_isb._support.parallel import World
from pyro_isb.equation.kernel import Kernel
from pyro_isb.model.problem import Problem
from pyro_isb.nn.rate import Rate, RateNetwork
from pyro_isb.smc.sampling import simulate_weighted
from pyro_isb.warm_start.bridges import ReferenceBridges

_BATCH, _RATE = 512, 0.02
_PATHS = 4096


def learn_rate(problem: Problem, bridges: ReferenceBridges, steps: int) -> Rate:
    """Regress the pairs' growth on the state, where each counts as much as it has grown so far.

    Under the drift that is fitted to the same pairs, that rate gives the bridges' marginals.
    """
    x, times = bridges.growth_targets(4096)[0], problem.grid.times
    lengths = [
        times[end] - times[start] for start, end in bridges.segments for _ in range(start, end)
    ]
    tables = {
        "centre": x.mean(0),
        "scale": x.std(0).maximum(problem.spread / 4),
        "segments": bridges.segment_of[bridges.can_advance],
        "units": 1 / x.new_tensor(lengths),
    }
    network = RateNetwork(tables)
    optimiser = Optimiser(network.parameters(), _RATE, steps, World())
    for _ in range(steps):
        x, step, log_mass = bridges.growth_targets(_BATCH)
        with torch.enable_grad():
            optimiser.step((network(x, step) / network.units[step] - log_mass).square().mean())
    return Rate(network.requires_grad_(False), problem.grid, torch.zeros_like(network.units))


def levelled(problem: Problem, forward: Kernel) -> Problem:
    """Shift the rate on each step so that the paths' total weight follows the sizes.

    Without sizes a learned rate keeps the total at one, and a known rate stays as it is.
    """
    growth, grid = problem.growth, problem.grid
    if growth is None or not isinstance(growth.fitted, Rate):
        return problem
    if growth.known is not None and not growth.sizes:
        return problem
    every = np.arange(len(grid.times))
    count = max(256, min(_PATHS, 2**24 // (len(every) * problem.example.numel())))
    totals = (
        simulate_weighted(problem.process(forward), count, every, None, None)[1]
        .double()
        .logsumexp(1)
    )
    misses = totals.new_tensor(np.diff(growth.log_sizes(grid.times))) - totals.diff()
    if growth.known is not None and growth.sizes:
        inside = (min(growth.sizes) < grid.midpoints) & (grid.midpoints < max(growth.sizes))
        misses = misses * misses.new_tensor(inside)
    levels = growth.fitted.levels + (misses / misses.new_tensor(grid.lengths)).to(
        growth.fitted.levels
    )
    return replace(problem, growth=replace(growth, fitted=Rate(growth.fitted.shape, grid, levels)))
