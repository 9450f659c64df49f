"""Entropic optimal transport by matrix-vector Sinkhorn steps.

A step costs two matrix-vector products, far less than a log-domain step. The scalings are absorbed
into the potentials before they can overflow (Schmitzer, 2019), ε is lowered in stages, and the
steps are over-relaxed (Thibault et al., 2021).
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

_CHECK_EVERY = 5
_ABSORB_ABOVE = 8.0  # size of a log-scaling
_STAGE_RATIO = 4.0
_MOMENTUM = 0.85
_MOMENTUM_REACH = 0.18  # larger corrections are not extrapolated, which keeps the steps monotone


@dataclass(frozen=True, eq=False)
class Solution:
    """A plan whose rows are exact, and whose columns miss their weights by ``error`` in L1."""

    transition: Tensor  # (N, M) each row sums to one: softmax(potential + log_weights - cost)
    potential: Tensor  # (M,)
    error: float
    steps: int


def squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """Return ``|x_i - y_j|²`` for centred points ``[N, d]`` and ``[M, d]``."""
    return torch.addmm(y.square().sum(1), x, y.T, alpha=-2).add_(x.square().sum(1, keepdim=True))


@torch.no_grad()
def solve(
    cost: Tensor,
    weights: Tensor,
    *,
    tolerance: float,
    max_steps: int,
    potential: Tensor | None = None,
) -> Solution:
    """Transport equal masses on the rows of ``cost`` ``[N, M]`` to ``weights`` ``[M]``.

    ``cost`` is in units of ε, and ``weights`` are positive and sum to one. A starting
    ``potential`` replaces the stages. Every stage meets the tolerance, since mass crosses between
    clusters only while ε is large.
    """
    stages = 0
    if potential is None:
        potential = (cost - cost.amin(1, keepdim=True)).amin(0)
        sample = cost[:: max(1, len(cost) // 64)] - potential
        roughness = float((sample - sample.amin(1, keepdim=True)).mean())
        stages = max(0, math.ceil(math.log(max(roughness, 1.0) / 8, _STAGE_RATIO)))
    kernel = torch.empty_like(cost)
    steps = 0
    for stage in range(stages, -1, -1):
        coarseness = _STAGE_RATIO**stage
        budget = (max_steps - steps) // (stage + 1)
        while True:
            _fill_kernel(kernel, cost, potential, coarseness)
            log_scaling, error, taken = _scale(kernel, weights, tolerance, budget)
            potential = potential + coarseness * log_scaling
            steps, budget = steps + taken, budget - taken
            if error <= tolerance or budget <= 0:
                break
    kernel.mul_(weights * log_scaling.exp())
    return Solution(kernel.div_(kernel.sum(1, keepdim=True)), potential, error, steps)


def _fill_kernel(kernel: Tensor, cost: Tensor, potential: Tensor, coarseness: float) -> None:
    """Absorb the potential. The floor keeps products clear of denormal numbers, which are slow."""
    floor = -45.0 if kernel.dtype == torch.float32 else -300.0
    torch.add(potential / coarseness, cost, alpha=-1 / coarseness, out=kernel)
    kernel.sub_(kernel.amax(1, keepdim=True)).clamp_min_(floor).exp_()


def _scale(kernel: Tensor, weights: Tensor, goal: float, budget: int) -> tuple[Tensor, float, int]:
    """Step until the goal is met, the budget is spent, or the scalings need absorbing."""
    log_v = torch.zeros_like(weights)
    log_u = -torch.mv(kernel, weights).log()
    log_rows = math.log(len(kernel))
    step = 0
    while True:
        step += 1
        column_sums = torch.mv(kernel.T, (log_u - log_rows).exp())
        log_v = _relax(log_v, -column_sums.log()).clamp(-3 * _ABSORB_ABOVE, 3 * _ABSORB_ABOVE)
        row_sums = torch.mv(kernel, weights * log_v.exp())
        log_u = _relax(log_u, -row_sums.log())
        if step % _CHECK_EVERY == 0 or step >= budget:
            columns = torch.mv(kernel.T, 1 / (len(kernel) * row_sums)) * log_v.exp()
            error = float((weights * (columns - 1).abs()).sum())
            if error <= goal or step >= budget or log_v.abs().max() > _ABSORB_ABOVE:
                return log_v, error, step


def _relax(current: Tensor, target: Tensor) -> Tensor:
    return target.add((target - current).clamp_(-_MOMENTUM_REACH, _MOMENTUM_REACH), alpha=_MOMENTUM)
