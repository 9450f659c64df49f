"""Learning the rate of growth from the warm start's pairs, and setting its level."""

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.optimiser import Optimiser
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process
from pyro_isb.nn.rate import Rate, RateNetwork
from pyro_isb.smc.sampling import simulate_weighted
from pyro_isb.warm_start.bridges import ReferenceBridges

_BATCH, _RATE = 512, 0.02
_STEPS_BETWEEN_CLOCKS = 50
_PATHS, _TARGETS = 4096, 2**15


def learn_rate(problem: Problem, bridges: ReferenceBridges, steps: int) -> Rate:
    """Regress the pairs' growth on the state, where each counts as much as it has grown so far.

    Under the drift that is fitted to the same pairs, that rate gives the bridges' marginals.
    """
    x, on_steps, growth = bridges.growth_targets(min(_TARGETS, 2**24 // problem.example.numel()))
    times = problem.grid.times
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
    optimiser = Optimiser(network.parameters(), _RATE, steps)
    while optimiser.done < optimiser.steps:
        rows = torch.randint(len(x), (_BATCH,), device=x.device)
        step = on_steps[rows]
        with torch.enable_grad():
            optimiser.step(
                (network(x[rows], step) / network.units[step] - growth[rows]).square().mean()
            )
        if optimiser.done % _STEPS_BETWEEN_CLOCKS == 0:
            optimiser.keep_to_deadline("the rate of growth")
    return Rate(network.requires_grad_(False), problem.grid, torch.zeros_like(network.units))


def levelled(problem: Problem, process: Process) -> dict[str, Tensor]:
    """Return the rate's tensors, shifted on each step so that the total weight follows the sizes.

    Without sizes a learned rate keeps the total at one, and a known rate stays as it is.
    """
    growth, grid = problem.growth, problem.grid
    if growth is None or not isinstance(growth.fitted, Rate):  # the closed form's is level already
        return {}
    tensors = growth.fitted.tensors()
    if growth.known is not None and not growth.sizes:
        return tensors
    every = np.arange(len(grid.times))
    count = max(256, min(_PATHS, 2**24 // (len(every) * problem.example.numel())))
    totals = simulate_weighted(process, count, every, None, None)[1].double().logsumexp(1)
    misses = totals.new_tensor(np.diff(growth.log_sizes(grid.times))) - totals.diff()
    if growth.known is not None and growth.sizes:
        inside = (min(growth.sizes) < grid.midpoints) & (grid.midpoints < max(growth.sizes))
        misses = misses * misses.new_tensor(inside)
    levels = tensors["levels"]
    return tensors | {"levels": levels + (misses / misses.new_tensor(grid.lengths)).to(levels)}
