"""Learning the growth rate from the warm start's coupling, and normalising it to the sizes."""

import numpy as np
import torch
from torch import Tensor

from pyro_isb._support.optimiser import Optimiser
from pyro_isb.model.problem import Problem
from pyro_isb.model.process import Process
from pyro_isb.nn.rate import Rate, RateNetwork
from pyro_isb.smc.sampling import simulate_weighted
from pyro_isb.warm_start.bridges import ReferenceBridges

_BATCH_SIZE = 512
_LEARNING_RATE = 0.02
_STEPS_BETWEEN_DEADLINE_CHECKS = 50
_MAX_TARGETS = 2**15  # for the regression of the rate
_MAX_PATHS = 4096  # simulated to estimate the total mass


def learn_rate(problem: Problem, bridges: ReferenceBridges, steps: int) -> Rate:
    """Fit a network for the growth rate ``r(x, t)`` by ``steps`` gradient steps of least squares.

    ``bridges`` are paths of the reference SDE pinned at pairs of states, which an unbalanced
    coupling draws from consecutive observed times. The loss is ``E (T r(x, t) − G)²``, where ``x``
    is such a path's state at ``t``, ``T`` is the time between its pair, and ``G`` is the pair's
    change in log mass. Pairs are drawn in proportion to their mass at ``t``, so with the drift that
    is fitted to the same pairs, this rate reproduces the marginals of ``bridges``.
    """
    x, grid_steps, log_growth = bridges.growth_targets(
        min(_MAX_TARGETS, 2**24 // problem.example.numel())
    )
    times = problem.grid.times
    segment_lengths = [
        times[end] - times[start] for start, end in bridges.segments for _ in range(start, end)
    ]
    tables = {
        "centre": x.mean(0),
        "scale": x.std(0).maximum(problem.spread / 4),
        "segments": bridges.segment_of[bridges.can_advance],
        "units": 1 / x.new_tensor(segment_lengths),
    }
    network = RateNetwork(tables)
    optimiser = Optimiser(network.parameters(), _LEARNING_RATE, steps)
    while optimiser.done < optimiser.steps:
        rows = torch.randint(len(x), (_BATCH_SIZE,), device=x.device)
        step = grid_steps[rows]
        with torch.enable_grad():
            residuals = network(x[rows], step) / network.units[step] - log_growth[rows]
            optimiser.step(residuals.square().mean())
        if optimiser.done % _STEPS_BETWEEN_DEADLINE_CHECKS == 0:
            optimiser.keep_to_deadline("the rate of growth")
    return Rate(network.requires_grad_(False), problem.grid, torch.zeros_like(network.units))


def normalised_rate(problem: Problem, process: Process) -> dict[str, Tensor]:
    """Return the growth rate's tensors, offset so that the total mass follows the population sizes.

    With ``W`` the total weight of paths simulated from ``process`` and ``N`` the user's population
    size, step ``k`` of length ``Δ[k]`` adds ``(log(N[k+1] / N[k]) − log(W[k+1] / W[k])) / Δ[k]`` to
    the rate. A rate that the user gave is offset only between the first and last size. Without
    sizes, a learned rate keeps the total constant. The result is empty if there is no growth, or if
    the closed-form bridge between Gaussian mixtures gives the rate.
    """
    growth, grid = problem.growth, problem.grid
    if growth is None or not isinstance(growth.fitted, Rate):  # the closed form needs no offset
        return {}
    tensors = growth.fitted.tensors()
    if growth.known is not None and not growth.sizes:
        return tensors
    indices = np.arange(len(grid.times))
    count = max(256, min(_MAX_PATHS, 2**24 // (len(indices) * problem.example.numel())))
    log_mass = simulate_weighted(process, count, indices, None, None)[1].double().logsumexp(1)
    log_deficit = log_mass.new_tensor(np.diff(growth.log_sizes(grid.times))) - log_mass.diff()
    if growth.known is not None and growth.sizes:
        inside = (min(growth.sizes) < grid.midpoints) & (grid.midpoints < max(growth.sizes))
        log_deficit = log_deficit * log_deficit.new_tensor(inside)
    levels = tensors["levels"]
    return tensors | {
        "levels": levels + (log_deficit / log_deficit.new_tensor(grid.lengths)).to(levels)
    }
