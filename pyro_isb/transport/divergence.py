"""The Sinkhorn divergence (Feydy et al., 2019).

GeomLoss takes one step for each value of ε, which ends before mass has crossed between distant
groups unless ε falls very slowly. Here the steps go on until the plan's marginals are right.
"""

import math

import torch
from torch import Tensor

from pyro_isb.transport import sinkhorn

_TOLERANCE, _MOST_STEPS = 3e-3, 4000
_SYMMETRIC_STEPS = 12  # each at least halves the error
_SINGLE_UP_TO = 1e5  # cost, in units of ε


def divergence(x: Tensor, y: Tensor) -> float:
    """Return the divergence between centred, flat clouds, for ε = 1."""
    shift = x.mean(0) - y.mean(0)
    x, y = x - x.mean(0), y - y.mean(0)
    if 2 * max(float(cloud.square().sum(1).max()) for cloud in (x, y)) < _SINGLE_UP_TO:
        x, y = x.float(), y.float()
    cost = sinkhorn.squared_distances(x, y).div_(2)
    weights = torch.full_like(cost[0], 1 / len(y))
    column = sinkhorn.solve(cost, weights, tolerance=_TOLERANCE, max_steps=_MOST_STEPS).potential
    cost.sub_(column)
    least = cost.amin(1, keepdim=True)
    row = least[:, 0] - _kernel(cost.sub_(least)).mean(1).log()
    between = float(row.double().mean() + column.double().mean())
    return float(shift.square().sum()) / 2 + max(between - _own(x) - _own(y), 0.0)


def _own(x: Tensor) -> float:
    """Return half the entropic cost from a cloud to itself."""
    cost = sinkhorn.squared_distances(x, x).div_(2).clamp_min_(0).fill_diagonal_(0)
    kernel, scaling = _kernel(cost), torch.ones_like(x[:, 0])
    for _ in range(_SYMMETRIC_STEPS):
        scaling = (scaling / kernel.mv(scaling)).sqrt()
    return float(scaling.double().log().mean()) + math.log(len(x)) / 2


def _kernel(cost: Tensor) -> Tensor:
    return cost.clamp_max_(45).neg_().exp_()  # clear of denormal numbers, which are slow
